"""Smoothing, new places and area means on tiles, against the same stream taken whole."""

import numpy as np
import pytest
from scipy.special import ndtr

import streamst
from streamst.errors import InputError
from streamst.inference import area_means, subdomain
from streamst.maths.tiling import representatives
from streamst.online.forecast import Forecast
from tests.archives_made import stacked, stations

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PERIODS, SITES, LOST = 26, 110, 23
EVERYWHERE = "all"


def archive():
    """Weather as wide as the domain, with gaps and a lost period; and places where it was not read."""
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 1000, (SITES + 20, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(positions[:, None] - positions, axis=-1) / 1000))
    values = rng.normal(size=(PERIODS, 1, len(root))) @ root.T + 0.2 * rng.normal(size=(PERIODS, 1, len(root)))
    values = values[..., :SITES]
    values[rng.random(values.shape) < 0.05] = values[LOST] = np.nan
    return values, positions[:SITES], {"x": positions[SITES:, 0], "y": positions[SITES:, 1]}


def replayed(values, positions, anomalies="seasonal", **dynbps):
    candidates = {"alpha": [0.97], "range": [1000.0], "rho": [0.3, 0.6]}
    return streamst.replay(stations(values, positions), config={"anomalies": anomalies, "dynbps": candidates | dynbps})


@pytest.fixture(scope="module", params=["seasonal", "none"])
def pair(request):
    values, positions, places = archive()
    whole = replayed(values, positions, request.param)
    start = str(stations(values, positions).time.values[LOST - 1])[:7]
    return whole, replayed(values, positions, request.param, backend="tiles", tile=50), places, start


def assert_near(tiled, whole, mean, sd):
    assert np.sqrt(np.square((tiled.a_mean - whole.a_mean) / whole.a_sd).mean(skipna=False)) < mean
    assert abs(np.log(tiled.a_sd / whole.a_sd).mean(skipna=False)) < sd


def test_tiles_smooth_and_forecast_as_the_whole_does(pair):
    whole, tiled, places, start = pair
    assert_near(tiled.smooth(start, noise=True), whole.smooth(start, noise=True), 0.2, 0.1)
    assert_near(tiled.smooth(start, at=places), whole.smooth(start, at=places), 0.3, 0.15)
    assert_near(tiled.forecast(2, at=places), whole.forecast(2, at=places), 0.2, 0.1)


def test_area_means_and_draws_keep_the_correlation_between_tiles(pair):
    """Tiles taken as independent would halve the sd in the lost period, and taken as one would double the others."""
    whole, tiled, _, start = pair
    expected = whole.smooth(start, region=EVERYWHERE).a_sd.values[:, 0]
    assert tiled.smooth(start, region=EVERYWHERE).a_sd.values[:, 0] == pytest.approx(expected, rel=0.2)
    found = tiled.smooth(start, draws=400, seed=1)
    assert found.a_draws.mean("station").std("draw").values == pytest.approx(expected, rel=0.25)
    assert (found.a_draws.std("draw") / found.a_sd).mean() == pytest.approx(1, abs=0.06)
    ahead = [each.forecast(region=EVERYWHERE).a_sd.item() for each in (tiled, whole)]
    assert ahead[0] == pytest.approx(ahead[1], rel=0.2)


def test_a_place_has_one_answer_whatever_else_is_asked_and_however_the_log_is_read(pair, monkeypatch):
    _, tiled, places, start = pair
    together = tiled.smooth(start, at=places)
    monkeypatch.setattr(subdomain, "READ_AT_ONCE", 1)
    alone = tiled.smooth(start, at={axis: values[:1] for axis, values in places.items()})
    for statistic in ("mean", "sd"):
        np.testing.assert_allclose(stacked(alone, statistic), stacked(together, statistic)[..., :1], rtol=1e-6)


def test_only_the_tiles_at_the_places_are_smoothed(pair):
    _, tiled, _, start = pair
    ticks = []
    tiled.smooth(start, at={"x": [1.0, 999.0], "y": [1.0, 999.0]}, progress=lambda *tick: ticks.append(tick))
    assert ticks == [(1, 2), (2, 2)]


@pytest.mark.parametrize("asked", [{"include": ["sigma"]}, {"candidate": "step"}])
def test_what_tiles_cannot_give_is_refused(pair, asked):
    with pytest.raises(InputError, match="smoothed in tiles"):
        pair[1].smooth(**asked)


def test_a_variable_with_its_own_mask_is_answered_there_and_an_amount_is_never_negative():
    values, positions, _ = archive()
    west = positions[:, 0] < 250
    values = np.concatenate([values, np.where(west, np.exp(values), np.nan)], 1)[:14]
    stream = replayed(values, positions, backend="tiles", tile=50)
    found = stream.smooth(draws=3, seed=0)
    assert np.isfinite(found.a_draws).all()
    assert (found.b_draws.values[..., west] >= 0).all()
    for answer in (stream.smooth(region=EVERYWHERE), stream.forecast(region=EVERYWHERE, draws=2)):
        assert (answer.b_sd > 0).all()


def test_a_sample_of_places_keeps_small_sums_and_stands_for_large_ones():
    positions = np.random.default_rng(0).uniform(0, 1, (5000, 2))
    sums = np.array([positions[:, 0], np.arange(5000) < 7, np.zeros(5000)])
    picked, weights = representatives(positions, sums, 100, 1000)
    assert len(picked) <= 107
    np.testing.assert_allclose(weights[1], picked < 7)
    smooth = np.sin(3 * positions).sum(1)
    np.testing.assert_allclose(weights @ smooth[picked], sums @ smooth, rtol=0.01)


def test_an_area_forecast_from_a_sample_has_the_sd_of_the_whole_sum():
    rng = np.random.default_rng(0)
    positions, sd, mean = rng.uniform(0, 1, (1200, 2)), rng.uniform(0.5, 2, 1200), rng.normal(size=1200)
    correlation = 0.8 * np.exp(-np.linalg.norm(positions[:, None] - positions, axis=-1) / 0.3) + 0.2 * np.eye(1200)
    forecast = Forecast(np.ones((1, 1, 1, 1)), mean[None, None, None], sd[None, None, None], np.array([1e6]), (0,))
    means = area_means.AreaMeans(forecast, positions, np.full((1, 1, 1200), 1 / 1200))
    root = np.linalg.cholesky(correlation[np.ix_(means.picked, means.picked)])
    draws = means.draws(lambda count, rng: ndtr(rng.normal(size=(count, 1, 1, len(root))) @ root.T), 8000, rng)
    assert means.mean.item() == pytest.approx(mean.mean())
    assert draws.mean() == pytest.approx(mean.mean(), abs=0.03)
    assert draws.std() == pytest.approx(np.sqrt(sd @ correlation @ sd) / 1200, rel=0.03)


def test_an_area_forecast_follows_how_its_places_have_moved_together_and_not_the_kernel():
    """With independent sites of unit variance, the mean's sd is 1/√n. The only range on offer says about 0.7."""
    values = np.random.default_rng(3).normal(size=(60, 1, 40))
    stream = replayed(values, archive()[1][:40], backend="tiles", tile=25)
    assert 0.8 / 40**0.5 < stream.forecast(region=EVERYWHERE).a_sd.item() < 1.8 / 40**0.5
