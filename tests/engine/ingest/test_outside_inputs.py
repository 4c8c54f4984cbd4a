"""Runs and predictors reach the log by a replay or an update, once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.engine.state.outside_inputs import PREDICTORS
from streamst.engine.stream import log_of
from streamst.errors import InputError
from tests.cli.commands import assert_one_message, attempt, contents, run, saved
from tests.forecasts_made import QUICK, logged, observed, plain

INITS = ["2019-12-30", "2020-01-02", "2020-01-06"]


def predictors(stream, name):
    log = log_of(stream)
    return {log.schema.calendar.label(at): row.tolist() for at, row in log.rows(PREDICTORS + name, 0, 10**6)}


def index(values, start="2019-11-01"):
    return xr.Dataset({"nino": ("time", values)}, {"time": pd.date_range(start, periods=len(values), freq="MS")})


def test_a_store_takes_runs_later_and_a_second_replay_changes_nothing(tmp_path):
    store, given = tmp_path / "store", plain(INITS)
    path = saved(given, tmp_path / "runs.nc")
    assert_one_message(attempt("replay", "--forecasts", path, "--store", store), "no archive")
    streamst.replay(observed(), store, config=QUICK)
    assert "3 new runs, 0 revised" in run("replay", "--forecasts", f"gfs={path}", "--store", store).out
    before = contents(store)
    intake = streamst.replay(observed(), store, forecasts={"gfs": given}).last_intake
    assert (intake.new_runs, intake.skipped_runs) == (0, 3) and contents(store) == before

    given.temp[1] += 1
    stream = streamst.open_stream(store)
    assert stream.update(forecasts={"gfs": given.isel(lead=[0])}).revised_runs == 1
    given.temp[1, 1] -= 1
    fresh = streamst.replay(observed(), forecasts={"gfs": given}, config=QUICK)
    np.testing.assert_allclose(*(logged(each)["gfs", INITS[1]].mean for each in (stream, fresh)), rtol=1e-6)
    xr.testing.assert_allclose(stream.forecast(2), fresh.forecast(2))


def test_until_leaves_later_runs_out():
    stream = streamst.replay(observed(), forecasts=plain(INITS), until="2020-01-02", config=QUICK)
    assert [init for _, init in logged(stream)] == INITS[:2]


def test_models_are_named_by_the_user_or_the_file_and_never_as_members():
    one = plain(INITS[:1])
    two = one.expand_dims(model=["GFS v16", "modes"])

    def names(forecasts):
        return sorted(model for model, _ in logged(streamst.replay(observed(), forecasts=forecasts, config=QUICK)))

    assert names([two, one.assign_attrs(source_id="ICON")]) == ["GFS-v16", "ICON", "modes-forecast"]
    assert names({"x": two, "y": one}) == ["x-GFS-v16", "x-modes", "y"]
    with pytest.raises(InputError, match="own members"):
        names({"multi-model": one})


def test_indices_are_logged_from_before_the_stream_and_a_month_is_known_on_its_last_day():
    monthly = streamst.replay(observed("MS"), predictors=index([1.0, np.nan, 3]), config=QUICK)
    assert predictors(monthly, "nino") == {"2019-11": [1], "2020-01": [3]}
    assert monthly.update(predictors=index([4.0], "2020-02-01")).predictor_periods == 1
    daily = streamst.replay(observed(), predictors={"enso": index([1.0, 2])}, config=QUICK)
    assert predictors(daily, "enso") == {"2019-11-30": [1], "2019-12-31": [2]}
    with pytest.raises(InputError, match="another name"):
        daily.update(predictors={"enso": index([1.0, 2]).rename(nino="other")})


def test_a_field_gives_the_same_area_means_whatever_its_gaps_and_order():
    coords = {"time": observed("MS").time, "lat": np.arange(-10.0, 11, 2), "lon": np.arange(150.0, 200, 2)}
    field = xr.Dataset({"sst": (("time", "lat", "lon"), np.random.default_rng(0).normal(size=(4, 11, 25)))}, coords)
    field.sst[0] = np.where(field.sst[0] > 0, 7, np.nan)
    stream = streamst.replay(observed("MS"), predictors=field, config=QUICK)
    before = predictors(stream, "sst")
    assert before["2020-01"] == pytest.approx([7] * 24)
    stream.update(predictors=field.isel(lat=slice(None, None, -1), time=[2, 3]))
    assert predictors(stream, "sst")["2020-04"] == pytest.approx(before["2020-04"])
