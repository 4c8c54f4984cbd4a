import numpy as np
import pytest
import scoringrules
from scipy.signal import lfilter
from scipy.stats import mannwhitneyu

from streamst.maths import verification
from streamst.maths.verification import Cases, Tally


def test_the_climates_scores_are_the_fair_ones_of_its_years():
    rng = np.random.default_rng(0)
    sample, values = rng.gamma(2, size=(12, 1, 30)), rng.gamma(2, size=30)
    gappy = np.concatenate([np.full((2, 1, 30), np.nan), sample])
    expected = scoringrules.crps_ensemble(values, sample[:, 0].T, estimator="fair", backend="numpy")
    np.testing.assert_allclose(verification.climate_crps(gappy, values), expected)
    share, came = (sample[:, 0] > 2).mean(0), 1.0 * (values > 2)
    fair = (share - came) ** 2 - share * (1 - share) / 11
    np.testing.assert_allclose(verification.climate_brier(gappy > 2, np.isfinite(gappy), came), fair, atol=1e-12)


def test_days_that_repeat_their_year_add_nothing_to_a_climate():
    sample, values = np.random.default_rng(0).normal(size=(5, 1, 9)), np.zeros(9)
    found = verification.climate_crps(sample.repeat(15, 1), values)
    np.testing.assert_allclose(found, verification.climate_crps(sample, values))


def test_a_calibrated_forecast_with_a_floor_is_reliable_and_has_a_flat_pit():
    rng, size = np.random.default_rng(0), 20_000
    chances, level = rng.random(size), rng.random(size)
    dry = level < chances
    pit = np.array([np.where(dry, 0, level), np.where(dry, chances, level)])
    tally = Tally(1, 1, 1, 1, 500)
    tally.add(0, np.zeros(size, int), Cases(np.ones((2, 1, size)), chances[None], 1.0 * dry[None], pit))
    shares, inside = tally.pit()
    np.testing.assert_allclose([*shares[0], inside[0]], [0.1] * 10 + [0.9], atol=0.006)
    count, said, came = tally.reliability()
    np.testing.assert_array_equal(count[0, 0], np.histogram(chances, 10, (0, 1))[0])
    np.testing.assert_allclose(came, said, atol=0.03)
    area = mannwhitneyu(chances[dry], chances[~dry]).statistic / dry.sum() / (~dry).sum()
    assert tally.roc_area().item() == pytest.approx(area, abs=1e-4)


def coverage(periods, window, rho, shortest, trials=1000):
    """How often the interval holds zero, for two forecasts that are equally good, at sites that vary together."""
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(3, periods + 60, trials, 4))
    noise = lfilter(np.ones(window), [1, -rho], noise + noise[..., :1], axis=1)[:, 60:]
    own, climate = np.abs(noise[0] - 0.5 * noise[1:]).sum(-1)
    edges = np.flatnonzero(np.diff(verification.blocks_of(periods, shortest), prepend=-1))
    low, high = verification.skill_interval(np.add.reduceat(own, edges), np.add.reduceat(climate, edges))
    return np.mean((low < 0) & (high > 0))


@pytest.mark.parametrize("case", [(336, 3, 0.3, 12), (60, 3, 0.3, 12), (336, 6, 0.8, 18), (730, 14, 0.75, 42)])
def test_the_interval_holds_a_skill_of_zero_nine_times_in_ten(case):
    assert 0.85 < coverage(*case) < 0.94


def test_too_few_blocks_give_no_interval():
    assert np.isnan(verification.skill_interval(np.ones((4, 2)), np.ones((4, 2)))).all()
