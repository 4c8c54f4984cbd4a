"""A single series, and sites with no coordinates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import streamst
from streamst.errors import InputError
from streamst.inference.no_coordinates import filtered
from tests.cli.commands import assert_one_message, attempt, run, saved

IDS = ["007", "b", "c", "d"]
RHO, SHARED = 0.8, 0.9


def network(periods=150):
    """AR(1) anomalies of unit variance. The first two stations are correlated by SHARED, and the others not at all."""
    shocks = np.random.default_rng(1).normal(size=(periods, 4))
    shocks[:, 1] = SHARED * shocks[:, 0] + np.sqrt(1 - SHARED**2) * shocks[:, 1]
    values = (
        lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], shocks, axis=0) + 5 * np.sin(np.arange(periods) * np.pi / 6)[:, None]
    )
    times = pd.date_range("2000-01", periods=periods, freq="MS")
    return xr.Dataset({"temp": (("time", "station"), values)}, {"time": times, "station": IDS})


SHORT = network(14)
PLACED = SHORT.assign_coords(lat=("station", [50.0, 51, 52, 53]), lon=("station", [7.0, 9, 8, 6]))


@pytest.fixture(scope="module")
def stream():
    data = network()
    data.temp[20:130:5] = np.nan
    return streamst.replay(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (SHORT, "no coordinates"),
        (SHORT.isel(station=0, drop=True), "single series"),
        (PLACED.isel(station=0), "single"),
    ],
)
def test_every_command_works_and_the_user_is_told_what_is_left_out(tmp_path, data, cause):
    store = ("--store", tmp_path / "store")
    for said in (run("replay", saved(data, tmp_path / "in.nc"), *store).out, run("status", *store).out):
        assert cause in said
        assert "spatial members (dynbps and modes) are left out" in said
    assert streamst.open_stream(store[1]).status()["members"] == ["climatology", "persistence", "local", "seasonal-lim"]
    run("forecast", *store, "--horizon", 2, "--draws", 3, "-o", tmp_path / "forecast.csv")
    run("forecast", *store, "--region", "all", "-o", tmp_path / "region.nc")
    run("smooth", *store, "--draws", 2, "-o", tmp_path / "smooth.nc")
    run("hindcast", *store, "-o", tmp_path / "hindcast.csv")
    run("weights", *store, "-o", tmp_path / "weights.csv")
    run("score", *store)
    table = pd.read_csv(tmp_path / "forecast.csv")
    assert len(table) == 2 * data.sizes.get("station", 1)
    assert table.notna().all(axis=None)
    assert xr.load_dataset(tmp_path / "smooth.nc").temp_draws.notnull().all()


def test_draws_keep_the_dependence_between_stations_and_leads(stream):
    draws = stream.forecast(2, draws=2000, seed=0).temp_draws.values
    across = np.corrcoef(draws[:, 0].T)
    assert across[0, 1] == pytest.approx(SHARED, abs=0.1)
    assert abs(across[2, 3]) < 0.2
    assert np.corrcoef(draws[:, :, 2].T)[0, 1] == pytest.approx(RHO / np.sqrt(1 + RHO**2), abs=0.15)


def test_a_gap_is_filled_from_both_sides_with_an_honest_spread(stream):
    found = stream.smooth(noise=True, draws=400, seed=0).isel(time=slice(20, 130, 5))
    best = np.sqrt((1 - RHO**2) / (1 + RHO**2))  # the sd of an AR(1) value given its two neighbours
    assert float(np.sqrt(np.square(found.temp_mean - network().temp).mean())) < 1.25 * best
    assert float(found.temp_sd.mean()) == pytest.approx(best, rel=0.3)
    assert float((found.temp_draws.std("draw") / found.temp_sd).mean()) == pytest.approx(1, abs=0.05)


def test_the_filter_of_one_series_is_the_conditional_of_its_joint_gaussian():
    values, seen = np.array([0.3, np.nan, -1.0, 2.0]), [0, 2, 3]
    signal = 0.7 * 0.6 ** np.abs(np.arange(4)[:, None] - np.arange(4))
    gain = np.linalg.solve(signal[np.ix_(seen, seen)] + 0.3 * np.eye(3), signal[3, seen])
    *_, (_, _, mean, variance) = filtered(values, np.array(0.7), np.array(0.6))
    assert (mean, variance) == pytest.approx((gain @ values[seen], 0.7 - gain @ signal[3, seen]))


def test_a_later_file_is_matched_by_id_and_may_bring_a_station():
    whole = SHORT.copy(deep=True)
    whole.temp[:10, 3] = np.nan
    stream = streamst.replay(SHORT.isel(time=slice(10), station=slice(3)))
    assert stream.update(SHORT.isel(time=slice(10, None), station=[3, 2, 0, 1])).joined == ("d",)
    xr.testing.assert_allclose(stream.forecast(2), streamst.replay(whole).forecast(2))


def test_stations_that_have_places_take_a_later_file_with_ids_alone():
    stream = streamst.replay(PLACED.isel(time=slice(2), station=slice(3)))
    assert stream.update(SHORT.isel(time=slice(3), station=[2, 0, 1])).revised == 0
    with pytest.raises(InputError, match=r"station d is new .* no coordinates"):
        stream.update(SHORT)


def test_sites_with_neither_ids_nor_places_must_stay_as_they_were():
    bare = SHORT.drop_vars("station")
    stream = streamst.replay(bare.isel(time=slice(2)))
    assert stream.update(bare.isel(time=slice(3))).new == 1
    with pytest.raises(InputError, match="give both the same station ids"):
        stream.update(bare.isel(station=slice(3)))


def test_a_shift_is_reported_with_no_place():
    data = network(90)
    data.temp[80:] += 8
    region = streamst.replay(data).alerts()[-1]["region"]
    assert region == {"name": "the whole domain", "bounds": {}, "centre": {}, "sites": 4}


def test_what_needs_places_is_refused_in_plain_words(stream, tmp_path):
    for ask in (
        lambda: stream.forecast(at={"lat": [1], "lon": [2]}),
        lambda: stream.smooth(region="0,1,0,1"),
        lambda: stream.smooth(include="latent"),
        lambda: streamst.fit("mv-stdm", SHORT),
        lambda: streamst.replay(SHORT, config={"retrain": [{"model": "mv-stdm"}]}),
    ):
        with pytest.raises(InputError, match="have no coordinates"):
            ask()
    path = saved(SHORT, tmp_path / "in.nc")
    assert_one_message(
        attempt("replay", path, "--store", tmp_path / "s", "--set", "members=dynbps"), "DYNBPS", "--sites"
    )


def test_the_annual_cycle_of_a_single_daily_series_is_fitted():
    days = np.arange(730)
    cycle = 10 * np.cos(2 * np.pi * days / 365)
    values = cycle + np.random.default_rng(0).normal(size=730)
    series = xr.Dataset({"temp": ("time", values)}, {"time": pd.date_range("2001", periods=730)})
    fitted = streamst.fit("harmonics", series, config={"mcmc": {"chains": 1, "warmup": 20, "draws": 20}}, workers=1)
    assert np.abs(fitted["temp_mean"].values - cycle).mean() < 0.5
