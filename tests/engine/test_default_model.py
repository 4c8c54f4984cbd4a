import numpy as np
import pytest
import xarray as xr

import streamst
from tests.archives_made import assert_same, stacked, stations, weather

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("steps", [1, 2, 40])
def test_units_do_not_matter(factor, steps):
    archive = stations(*weather(steps, missing=0.1))
    assert_same(streamst.replay(archive * factor).forecast(14) / factor, streamst.replay(archive).forecast(14))


@pytest.mark.parametrize("config", [{}, {"members": "dynbps"}, {"anomalies": "none"}, {"stacking.weights": "site"}])
@pytest.mark.parametrize("lead", [1, 4])
def test_a_hindcast_is_the_forecast_of_a_stream_that_stops_before_it(config, lead):
    values, positions = weather(30, missing=0.03)
    values[:14, 1, :6] = np.nan  # The variables part at first and are joined later, which rebuilds the state.
    archive = stations(values, positions)
    hindcast = streamst.replay(archive, config=config).hindcast(lead)
    assert hindcast.sizes["time"] == 30 - lead
    for stop in (1, 11, 12, 24, 30 - lead):
        stood = streamst.replay(archive.isel(time=slice(stop)), config=config).forecast(lead).isel(time=[-1])
        assert_same(hindcast.sel(time=stood.time), stood)


AWKWARD = [
    *("constant site", "constant variable", "twins", "twins among many", "empty periods", "one site"),
    *("missing first value", "missing first value among many", "empty variable and site", "wild value"),
]


def awkward(kind):
    values, positions = weather(30, n=100 if kind.endswith("many") else 8)
    if kind.startswith("constant site"):
        values[:, :, 0], values[:, 0, 1] = 3.5, 0.0
    elif kind == "constant variable":
        values[:, 0], values[:, 1] = 0.0, 271.3
    elif kind.startswith("twins"):
        positions[1] = positions[0]
    elif kind == "empty periods":
        values[[0, 9, -1]] = np.nan
    elif kind.startswith("missing first value"):
        values[0, :, 2] = values[0, 0, 3] = np.nan
    elif kind == "one site":
        values, positions = values[..., :1], positions[:1]
    elif kind == "empty variable and site":
        values[:, 1] = values[:, :, 4] = np.nan
    elif kind == "wild value":
        values[20, 0, 0] = 1e20
    return stations(values, positions)


@pytest.mark.parametrize("config", [{}, {"anomalies": "none"}])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_give_a_finite_forecast_wherever_there_are_data(kind, config):
    archive = awkward(kind)
    found = streamst.replay(archive, config=config).forecast(3, draws=4, seed=0)
    for name, values in found.items():
        has_data = archive[name[0]].notnull().any("time")
        assert (np.isfinite(values) == has_data).all(), name


def test_a_constant_site_is_forecast_to_stay_so():
    found = streamst.replay(awkward("constant site")).forecast(3).isel(station=0)
    np.testing.assert_allclose(found.a_quantile, 3.5, atol=0.05)


def test_a_skipped_period_is_a_period_with_no_data():
    archive = stations(*weather(20))
    blank = archive.where(archive.time != archive.time[7])
    assert_same(streamst.replay(archive.drop_isel(time=7)).forecast(2), streamst.replay(blank).forecast(2))


def test_variables_with_different_masks_are_filtered_apart():
    values, positions = weather(13, q=3)
    values[:, 0, :7] = values[:, 1:, 7:] = np.nan
    assert streamst.replay(stations(values, positions)).status()["groups"] == [["a"], ["b", "c"]]


def test_forecasts_are_calibrated_and_near_the_best_possible():
    values, positions = weather(360, q=1, n=25, rho=0.7, nugget=0.0)
    stream = streamst.replay(stations(values, positions))
    assert stream.status()["skill"]["a"] == pytest.approx(1 - np.sqrt(1 - 0.7**2), abs=0.08)
    found = stream.hindcast(start="2008-01")
    low, _, high = stacked(found, "quantile")
    assert 0.87 < ((values[96:] > low) & (values[96:] < high)).mean() < 0.93
    assert np.sqrt(np.mean((stacked(found, "mean") - values[96:]) ** 2)) < 1.08 * np.sqrt(1 - 0.7**2)


def test_draws_agree_with_the_quantiles_and_keep_the_dependence():
    values, positions = weather(120, rho=0.8, nugget=0.0)
    found = streamst.replay(stations(values, positions)).forecast(2, draws=4000, seed=3)
    below = (found.a_draws < found.a_quantile).mean(["draw", "time", "station"])
    np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=0.015)
    here = found.isel(station=0)
    distance = np.linalg.norm(positions[0] - positions[1])
    # Each site's correlation is that of its own hundred errors, which is rough.
    assert xr.corr(found.a_draws[:, 0], found.b_draws[:, 0], "draw").mean() == pytest.approx(0.6, abs=0.15)
    assert xr.corr(here.a_draws[:, 0], here.a_draws[:, 1]) == pytest.approx(0.62, abs=0.12)
    assert xr.corr(here.a_draws[:, 0], found.a_draws[:, 0, 1]) == pytest.approx(np.exp(-distance / 800), abs=0.25)


def test_a_grid_comes_back_in_its_own_order_and_units():
    archive = streamst.simulate(sites=30, periods=5, grid=True).transpose("lon", "time", "lat")
    name = next(iter(archive))
    found = streamst.replay(archive).forecast(2)[f"{name}_quantile"]
    assert (found.dims, found.units) == (("quantile", "time", "lon", "lat"), archive[name].units)
