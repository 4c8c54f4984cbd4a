import numpy as np
import pytest
from scipy.stats import norm

import streamst
from replay.benchmarks.skill import chronos2, reference
from replay.benchmarks.skill.crps import crps
from replay.benchmarks.skill.site_baselines import LEVELS, Record, yearly_forecasts


def monthly(values):
    return Record(values, *np.divmod(np.arange(len(values)), 12))


@pytest.fixture(scope="module")
def archive():
    return streamst.simulate(sites=4, periods=66, variables=1)


def test_the_crps_of_many_quantiles_is_that_of_the_distribution():
    levels = (np.arange(2000) + 0.5) / 2000
    assert crps(norm.ppf(levels), levels, np.array(0.0)) == pytest.approx((2**0.5 - 1) / np.pi**0.5, rel=1e-3)


@pytest.mark.parametrize("lead", [1, 2])
def test_the_baselines_reach_the_scores_of_an_autoregression(lead):
    values = np.random.default_rng(0).normal(size=(480, 60))
    for period in range(1, len(values)):
        values[period] = 0.8 * values[period - 1] + 0.6 * values[period]
    values += 5 * np.cos(np.arange(480) * np.pi / 6)[:, None]
    # A calibrated normal's pinball loss at a level is its sd times the density there.
    expected = 2 * norm.pdf(norm.ppf(LEVELS)).mean() * np.array([1, 1, (1 - 0.64**lead) ** 0.5])
    np.testing.assert_allclose(reference.baseline_scores(monthly(values), lead)[:, 240:].mean((1, 2)), expected, 0.04)


def test_the_baselines_know_nothing_after_their_origin():
    values = np.random.default_rng(0).normal(size=(72, 3))
    changed = values + 9 * (np.arange(72) > 57)[:, None]
    (periods, before), (_, after) = (next(yearly_forecasts(monthly(each), 3)) for each in (values, changed))
    assert periods == slice(60, 72)
    np.testing.assert_array_equal(before[:, 0], after[:, 0])
    assert not np.allclose(before[2, 1], after[2, 1])


def test_the_recipe_scores_the_hindcast_from_the_sixth_year(archive, tmp_path, capsys):
    archive.to_netcdf(tmp_path / "own.nc")
    reference.main([str(tmp_path / "own.nc")])
    *_, rival, ratio, _ = capsys.readouterr().out.splitlines()[1].split()
    quantiles = streamst.replay(archive).hindcast(start="2005-01", quantiles=LEVELS.tolist())["temp_quantile"]
    miss = archive["temp"] - quantiles
    expected = (abs(miss) + (2 * quantiles["quantile"] - 1) * miss).mean().item()
    assert float(rival) * float(ratio) == pytest.approx(expected, rel=2e-3)


def test_a_pretrained_rival_sees_a_sites_past_and_is_scored_on_the_same_cases(archive):
    def latest(pasts, lead):
        return np.array([past[:, -1:] + 0 * LEVELS for past in pasts])

    ours, theirs = chronos2.compare(archive, latest, lead=2, cases=1000, seed=0).scores["temp"]
    (skill,) = reference.skills(archive, streamst.replay(archive).hindcast(2, quantiles=LEVELS.tolist()), 2)
    assert ours.mean() == pytest.approx(skill.crps)
    assert theirs.mean() == pytest.approx(abs(archive["temp"] - archive["temp"].shift(time=2))[60:].mean().item())
