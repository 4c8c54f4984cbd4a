"""Each layout of forecasts gives the runs that were worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.errors import InputError
from tests.cli.commands import assert_one_message, attempt, run, saved
from tests.forecasts_made import QUICK, logged, observed, plain

START = np.datetime64("2020-01-01", "ns")
RAIN = {"name": "precip", "units": "mm"}


def only(forecasts, fields=None, **options):
    stream = streamst.replay(observed() if fields is None else fields, forecasts=forecasts, config=QUICK, **options)
    (((_, init), found),) = logged(stream).items()
    return init, found.leads.tolist(), found.mean[:, 0, 0].tolist()


def series(name, values, lead, leads, lead_attrs, attrs, start=START, start_name="forecast_reference_time"):
    coords = {start_name: [start], lead: (lead, leads, lead_attrs)}
    return xr.Dataset({name: ((start_name, lead), [np.array(values, float)], attrs)}, coords)


def hourly(name, values, hours, start=START, **attrs):
    return series(name, values, "forecast_period", hours, {"units": "hours"}, attrs, start)


def test_the_plain_layout_keeps_the_mean_and_sd_of_the_leads_from_1():
    given = plain(["2020-01-02"], leads=(0, 1, 2, 3))
    given.temp[0, 2], given.temp[0, 3, 0] = np.nan, np.nan
    found = logged(streamst.replay(observed(), forecasts=given, config=QUICK))["forecast", "2020-01-02"]
    assert found.leads.tolist() == [1, 3]
    np.testing.assert_allclose(found.mean[:, 0], given.temp[0, [1, 3]].mean("member"), rtol=1e-6)
    np.testing.assert_allclose(found.spread[:, 0], given.temp[0, [1, 3]].std("member", ddof=1), rtol=1e-5)


def test_rain_is_summed_up_in_square_roots():
    given = plain(["2020-01-02"], leads=[1]).rename(temp="tp")
    given["tp"] = given.tp.copy(data=np.tile([[-0.001], [0.009], [0.036]], (1, 1, 1, 2))).assign_attrs(units="m")
    (found,) = logged(streamst.replay(observed(**RAIN), forecasts=given, config=QUICK)).values()
    np.testing.assert_allclose([found.mean[0, 0, 0], found.spread[0, 0, 0]], [9, 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("dating", "expected"),
    [("plain", ("2020-01", [1], [6])), ("start", ("2019-12", [1, 2], [5, 6])), ("end", ("2019-12", [1], [6]))],
)
def test_leads_from_0_need_the_flag(dating, expected):
    given = series("temp", [5, 6], "lead", [0, 1], {"units": "months"}, {}, start_name="init")
    with pytest.raises(InputError, match="dating='start'"):
        only(given, observed("MS"))
    assert only(given, observed("MS"), dating=dating) == expected


def test_daily_steps_at_midnight_need_bounds_or_the_flag():
    given = hourly("temp", [5, 6], [24, 48])
    with pytest.raises(InputError, match="no bounds"):
        only(given)
    assert only(given, dating="end") == ("2019-12-31", [1, 2], [5, 6])
    given.coords["forecast_period_bnds"] = ("forecast_period", "edge"), [[24, 48], [48, 72]]
    assert only(given) == ("2019-12-31", [2, 3], [5, 6])


def test_instants_make_whole_days_only_and_a_noon_start_has_seen_its_day():
    hours = np.arange(0, 49, 6)
    given = hourly("t2m", 273.15 + hours, hours, START + np.timedelta64(12, "h"), units="K")
    assert only(given) == ("2020-01-01", [1], [pytest.approx(21, abs=1e-4)])


def test_running_totals_are_undone_and_others_are_added():
    hours = [12, 24, 36, 48, 60]
    running = hourly("tp", [0.001, 0.004, 0.004, 0.013, 0.02], hours, units="m")
    assert only(running, observed(**RAIN)) == ("2019-12-31", [1, 2], pytest.approx([4, 9]))
    assert only(hourly("tp", [1, 3, 0, 9, 7], hours, units="mm"), observed(**RAIN))[2] == pytest.approx([4, 9])


def test_a_monthly_rate_becomes_the_total_of_its_own_month():
    given = series("tprate", [1e-3 / 86400] * 2, "forecastMonth", [1, 2], {}, {"units": "m s**-1"})
    assert only(given, observed("MS", **RAIN)) == ("2019-12", [1, 2], pytest.approx([31, 29]))
    with pytest.raises(InputError, match="fill no day"):
        only(given, observed(**RAIN))


def test_days_make_whole_months():
    given = series("temp", np.arange(45), "L", np.arange(45) + 0.5, {"units": "days"}, {}, start_name="S")
    assert only(given, observed("MS")) == ("2019-12", [1], pytest.approx([15]))


def test_anomalies_are_only_scaled():
    given = series("tas", [1], "lead", [1], {}, {"units": "K", "long_name": "anomaly"}, start_name="init")
    assert only(given, observed(units="degF"))[2] == pytest.approx([1.8])


def test_a_grid_is_bilinear_across_the_meridian_and_nearest_beside_a_mask():
    lat, lon = np.array([52.0, 50.0]), np.arange(0.0, 360, 2)
    values = lat[:, None] + (lon + 180) % 360 - 180
    values[0, 5] = np.nan
    coords = {"init": [START], "lead": [1], "lat": lat, "lon": lon}
    given = xr.Dataset({"temp": (("init", "lead", "lat", "lon"), values[None, None])}, coords)
    places = {"lat": ("station", [50.5, 51.8, 60.0]), "lon": ("station", [-0.5, 10.5, 0.0])}
    fields = observed().isel(station=[0, 1, 1]).assign_coords(station=list("abc"), **places)
    (found,) = logged(streamst.replay(fields, forecasts=given, config=QUICK)).values()
    np.testing.assert_allclose(found.mean[0, 0], [50, 64, np.nan], rtol=1e-6)


def test_stations_are_matched_by_id_or_else_by_place():
    given = plain(["2020-01-01"])
    turned = given.isel(station=[1, 0])
    assert only(turned.drop_vars(["lat", "lon"])) == only(turned.assign_coords(station=["x", "y"])) == only(given)


def test_a_table_is_dated_by_its_valid_dates(tmp_path):
    rows = "issue_date,valid_date,station,value\n2020-01-02,2020-01-03,a,5\n2020-01-02,2020-01-05,a,6\n"
    (path := tmp_path / "runs.csv").write_text(rows)
    assert only(path) == ("2020-01-02", [1, 3], [5, 6])
    assert "2020-01-03 to 2020-01-05" in run("inspect", path).out
    path.write_text(rows + "2020-01-02,2020-01-02,a,4\n")
    assert_one_message(attempt("inspect", path), "runs.csv", "--dating start")
    assert only(path, dating="start") == ("2020-01-01", [1, 2, 4], [4, 5, 6])
    path.write_text("issue,valid,temp (K)\n2020-01,2020-02,278.15\n2020-01,2020-03,279.15\n")
    assert only(path, observed("MS")) == ("2020-01", [1, 2], pytest.approx([5, 6], abs=1e-4))


@pytest.mark.parametrize(
    "steps",
    [{"0-12": 1, "0-24": 4, "0-48": 13, "0-60": 20}, {"0-6": 1, "0-12": 1, "12-24": 3, "24-36": 2, "24-48": 9}],
)
def test_grib_totals_in_a_file_for_each_step(tmp_path, steps):
    from tests.archives.files.test_grib import total, write

    for span, millimetres in steps.items():
        write(tmp_path / f"{span}.grib", [(millimetres, total(20200101, span))])
    fields = observed(**RAIN).assign_coords(lat=("station", [51.0, 50.0]), lon=("station", [0.0, 1.0]))
    fields.precip.attrs["units"] = "m"
    assert only(tmp_path, fields / 1000) == ("2019-12-31", [1, 2], pytest.approx([4, 9], rel=1e-3))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign(temp=d.temp.assign_attrs(units="hPa")), "cannot be turned"),
        (lambda d: d.assign(temp=d.temp.where(d.lead < 2, np.inf)), "infinite"),
        (lambda d: d.expand_dims(level=[500, 850]), "several values along 'level'"),
        (lambda d: d.assign_coords(lead=d.lead.assign_attrs(units="weeks")), "are weeks"),
        (lambda d: d.assign_coords(station=["x", "y"], lat=d.lat.variable + 5), "covers none"),
        (lambda d: d.assign_coords(init=pd.to_datetime(["2020-01-01", "2020-01-01"])), "same date twice"),
        (lambda d: d.rename(init="time"), "no dates of runs"),
    ],
)
def test_a_bad_file_is_named_and_nothing_is_stored(tmp_path, change, words):
    fields = saved(observed(), tmp_path / "observed.nc")
    path = saved(change(plain(["2020-01-01", "2020-01-02"])), tmp_path / "runs.nc")
    assert_one_message(attempt("replay", fields, "--forecasts", path, "--store", tmp_path / "s"), "runs.nc", words)
    assert not (tmp_path / "s" / "manifest.json").exists()


def test_lagged_starts_in_grib_belong_to_their_indexing_date(reference_data):
    pytest.importorskip("eccodes")
    path = reference_data / "forecasts/as-saved/forecast_monthly_ukmo.grib"
    (model,) = json.loads(run("inspect", path, "--json").out)["models"].values()
    assert (model["runs"], model["first"], model["last"], model["leads"]) == (2, "2015-12", "2016-01", [1, 2, 3])
    np.testing.assert_allclose(model["first_run"]["means"]["t2m"], [280.111, 280.339, 282.419], atol=1e-3)


def test_iris_layout_gives_the_runs_of_the_plain_one(reference_data):
    folder = reference_data / "forecasts"
    fields = xr.load_dataset(folder / "mjo_observed.nc").isel(time=slice(3))
    found, expected = (
        logged(streamst.replay(fields, forecasts=folder / name, config=QUICK))
        for name in ("as-saved/GMAO-GEOS-V2p1.RMM1.nc", "mjo_forecast.nc")
    )
    assert found.keys() == expected.keys() and len(found) == 510
    assert all(found[key].same_as(each) for key, each in expected.items())


@pytest.mark.parametrize(("name", "words"), [("cansipsv2_hcst.nc", "3 months"), ("CESM-DP-LE.SST.global.nc", "years")])
def test_seasons_and_years_are_refused(reference_data, name, words):
    path = reference_data / "forecasts/as-saved" / name
    assert_one_message(attempt("inspect", path), name, words)
    with pytest.raises(InputError, match=words):
        only(
            path,
            observed("MS", name="prec", units="").assign_coords(lat=("station", [0, 1]), lon=("station", [70, 71])),
        )


def test_a_single_run_is_shown_both_as_an_archive_and_as_forecasts(tmp_path):
    from tests.archives.files.test_grib import total, write

    path = write(tmp_path / "run.grib", [(1, total(20200101, "0-24")), (2, total(20200101, "24-48"))])
    found = json.loads(run("inspect", path, "--json").out)
    assert (found["first"], found["models"]["ecmf"]["first"]) == ("2020-01-01", "2019-12-31")
    assert "also be read as forecasts" in run("inspect", path).out
