import numpy as np
import pytest

import streamst
from streamst.inference import subdomain
from tests.archives_made import assert_same, stacked, stations, weather
from tests.engine.test_default_model import AWKWARD, awkward

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def inside(found, truth, cells=...):
    low, _, high = stacked(found, "quantile")
    return ((truth > low) & (truth < high))[cells].mean()


def test_gaps_are_filled_with_honest_intervals_and_the_first_year_as_well_as_the_last():
    truth, positions = weather(72, n=70)
    gaps = np.random.default_rng(1).random(truth.shape) < 0.15
    found = streamst.replay(stations(np.where(gaps, np.nan, truth), positions)).smooth(noise=True)
    errors = np.where(gaps, stacked(found, "mean") - truth, np.nan)
    first, last = (np.sqrt(np.nanmean(errors[years] ** 2)) for years in (slice(24), slice(-24, None)))
    assert max(first, last) < 0.5  # against 1.04 for the seasonal cycle alone, and 0.3 for the noise
    assert first < 1.12 * last
    assert 0.86 < inside(found, truth, gaps) < 0.94


@pytest.fixture(scope="module")
def hills():
    truth, positions = weather(60, n=130, q=1)
    rng = np.random.default_rng(2)
    height = rng.uniform(0, 2000, 130)
    truth += -0.0065 * height + 0.4 * rng.normal(size=130)
    stream = streamst.replay(stations(truth[:54, :, :70], positions[:70], elevation=height[:70]))
    return stream, truth[..., 70:], {"x": positions[70:, 0], "y": positions[70:, 1], "elevation": height[70:]}


def test_the_cycle_is_carried_to_new_places_and_its_error_is_in_the_interval(hills):
    stream, truth, places = hills
    with_height = stream.smooth(at=places, noise=True)
    without = stream.smooth(at={"x": places["x"], "y": places["y"]}, noise=True)
    assert np.sqrt(np.mean((stacked(with_height, "mean") - truth[:54]) ** 2)) < 0.75
    assert without.a_sd.mean() > 3 * with_height.a_sd.mean()
    assert 0.84 < inside(with_height, truth[:54]) < 0.96
    assert 0.8 < inside(without, truth[:54]) < 0.99
    assert 0.8 < inside(stream.forecast(6, at=places), truth[54:]) < 0.99


@pytest.mark.parametrize("query", ["smooth", "forecast"])
def test_draws_agree_with_the_quantiles_and_with_area_means(hills, query):
    stream, _, places = hills
    ask = (lambda **more: stream.smooth("2002-01", "2002-03", **more)) if query == "smooth" else stream.forecast
    found, area = ask(at=places, draws=4000, seed=0), ask(at=places, region="all")
    below = (found.a_draws < found.a_quantile).mean(["draw", "time", "site"])
    np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=0.015)
    # A region's forecast is calibrated on its own past errors, and not through the draws.
    tolerance = 0.1 if query == "smooth" else 0.25
    np.testing.assert_allclose(found.a_draws.mean("site").std("draw"), area.a_sd[:, 0], rtol=tolerance)
    np.testing.assert_allclose(found.a_mean.mean("site"), area.a_mean[:, 0], rtol=1e-9)


def test_a_place_with_a_station_gets_that_stations_answer():
    archive = stations(*weather(30, missing=0.1))
    stream, places = streamst.replay(archive), {"x": [archive.x[3], 1.0], "y": [archive.y[3], 1.0]}
    for ask in (stream.smooth, stream.forecast):
        np.testing.assert_allclose(ask(at=places).a_quantile[..., 0], ask().a_quantile[..., 3], rtol=1e-9)


def test_a_bounded_run_in_changes_little(monkeypatch):
    stream = streamst.replay(stations(*weather(300, n=30, q=1, missing=0.1)))
    near = stream.smooth("2012-01", "2012-12")
    monkeypatch.setitem(subdomain.CONTEXT, "monthly", 300)
    whole = stream.smooth("2012-01", "2012-12")
    assert np.sqrt((((near.a_mean - whole.a_mean) / whole.a_sd) ** 2).mean()) < 0.25


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_do_not_matter(factor):
    archive, places = stations(*weather(30, missing=0.1)), {"x": [1.0, 500.0], "y": [1.0, 500.0]}
    plain, scaled = streamst.replay(archive), streamst.replay(archive * factor)
    assert_same(scaled.smooth() / factor, plain.smooth(), 1e-6)
    assert_same(scaled.forecast(at=places) / factor, plain.forecast(at=places), 1e-6)


@pytest.mark.parametrize("config", [{}, {"anomalies": "none"}])
@pytest.mark.parametrize("kind", [*AWKWARD, "one field"])
def test_awkward_data_give_finite_answers(kind, config):
    archive = awkward(kind).isel(time=slice(1 if kind == "one field" else None))
    stream, places = streamst.replay(archive, config=config), {"x": [1.0, 500.0], "y": [1.0, 500.0]}
    more = {"draws": 3, "seed": 0}
    for found in (
        stream.smooth(**more),
        stream.smooth(at=places, region="all", **more),
        stream.forecast(at=places, **more),
    ):
        for name, values in found.items():
            assert (np.isfinite(values) == archive[name[0]].notnull().any()).all(), name


def test_the_masked_cells_of_a_grid_stay_masked():
    archive = streamst.simulate(sites=30, periods=14, variables=1, grid=True)
    archive = archive.where(archive.lat > archive.lat.min())
    name = next(iter(archive))
    for values in streamst.replay(archive).smooth(draws=2, include="latent").values():
        assert (values.notnull() == archive[name].notnull()).all()


def test_lost_regions_and_periods_have_honest_intervals_though_the_field_is_smoother_than_the_model():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 1000, (60, 2))
    waves = np.cos(positions @ rng.normal(size=(2, 12)) / 900 + rng.uniform(0, 7, 12)).T
    truth = (rng.normal(size=(180, 12)) @ waves + 0.05 * rng.normal(size=(180, 60)))[:, None]
    period, region = np.zeros((2, *truth.shape), bool)
    period[5::7], region[1::7, :, positions[:, 0] > 500] = True, True
    found = streamst.replay(stations(np.where(period | region, np.nan, truth), positions)).smooth(noise=True)
    assert 0.8 < inside(found, truth, period) < 0.97
    assert inside(found, truth, region) > 0.82
