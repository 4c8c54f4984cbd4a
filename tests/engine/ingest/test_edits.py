"""A dropped mistake leaves the numbers of a run that never had it."""

import shutil

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.archives import ReadOptions
from streamst.engine.fitting import fit, schedule
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.stream import view_of
from tests.faults import PERIODS, QUICK, clean, faulty
from tests.stores.test_released import KEPT


def assert_same_numbers(found, expected):
    xr.testing.assert_equal(found.forecast(3), expected.forecast(3))
    xr.testing.assert_equal(found.weights(), expected.weights())
    assert found.alerts() == expected.alerts()
    for key in ("first", "last", "steps", "skill"):
        assert found.status()[key] == expected.status()[key]


def without(fields, period, site=slice(None)):
    fields = fields.copy(deep=True)
    fields["temp"][period, site] = np.nan
    return fields


def one_value(fields):
    wrong = fields.copy(deep=True)
    wrong["temp"][30, 4] += 1.0
    return wrong, without(fields, 30, 4), {"start": "2002-07", "end": "2002-07", "variables": "temp", "sites": "S4"}


def middle_period(fields):
    wrong = fields.copy(deep=True)
    wrong["temp"][30] += 3.0
    return wrong, fields.drop_isel(time=30), {"start": "2002-07", "end": "2002-07"}


def first_period(fields):
    return fields, fields.isel(time=slice(1, None)), {"start": "2000-01", "end": "2000-01"}


def mistyped_year(fields):
    stray = fields.isel(time=[-1]).assign_coords(time=xr.date_range("2007-01", periods=1))
    return xr.concat([fields, stray], "time"), fields, {"start": "2007-01"}


@pytest.mark.parametrize("mistake", [one_value, middle_period, first_period, mistyped_year])
@pytest.mark.parametrize("mode", ["hold", "report", "off"])
def test_a_dropped_mistake_gives_the_numbers_of_a_run_without_it(mistake, mode, tmp_path):
    fields, config = clean(44), {"quality.mode": mode} | ({} if mode == "hold" else QUICK)
    wrong, right, edit = mistake(fields.isel(time=slice(42)))
    stream, expected = streamst.replay(wrong, tmp_path, config=config), streamst.replay(right, config=config)
    assert stream.drop(**edit) == (1 if mistake is one_value else 20)
    assert_same_numbers(stream, expected)
    assert_same_numbers(reopened := streamst.open_stream(tmp_path), expected)
    for each in (reopened, expected):
        each.update(fields.isel(time=slice(42, None)))
    xr.testing.assert_allclose(reopened.forecast(3), expected.forecast(3), rtol=1e-9)


@pytest.mark.parametrize("mistake", [one_value, middle_period, first_period, mistyped_year])
def test_drop_and_accept_undo_each_other(mistake, tmp_path):
    wrong, right, edit = mistake(clean(42))
    stream = streamst.replay(wrong, tmp_path, config=(config := QUICK | {"quality.mode": "off"}))
    count = stream.drop(**edit)
    assert stream.drop(**edit) == 0
    assert streamst.open_stream(tmp_path).accept(**edit) == count
    assert_same_numbers(stream, streamst.replay(wrong, config=config))
    assert stream.drop(**edit) == count
    assert_same_numbers(stream, streamst.replay(right, config=config))


def test_a_long_dropped_span_counts_as_a_gap_when_a_station_later_falls_silent():
    stream = streamst.replay(faulty(), config=QUICK)
    stream.drop("2002-01", "2002-06")
    assert_same_numbers(stream, streamst.replay(faulty().drop_isel(time=range(24, 30)), config=QUICK))


def test_an_accepted_value_loses_its_flag_and_moves_the_forecast():
    fields = clean(42)
    fields["temp"][-1, 0] = 85.0
    stream = streamst.replay(fields, config=QUICK)
    before = stream.forecast()["temp_mean"][0, 0]
    assert stream.accept("2003-06", "2003-06", variables=["temp"], sites=["007"]) == 1
    assert stream.flags("2003-06")["temp_flag"][0, 0] == 0
    assert stream.forecast()["temp_mean"][0, 0] > before + 1


@pytest.mark.parametrize("mistake", [one_value, middle_period])
def test_a_correction_is_free_of_the_drop_and_the_same_mistake_again_is_not(mistake, tmp_path):
    wrong, right, edit = mistake(fields := clean(42))
    stream = streamst.replay(wrong, tmp_path, config=QUICK)
    stream.drop(**edit)
    assert stream.update(wrong).skipped == 42
    assert_same_numbers(stream, streamst.replay(right, config=QUICK))
    stream.update(fields)
    assert_same_numbers(stream, streamst.replay(fields, config=QUICK))


def test_a_retired_station_stays_dropped_has_no_forecast_and_is_not_called_silent(tmp_path):
    fields, retired = faulty(), ["<b>Aachen</b>", "S5"]
    assert [each["sites"] for each in streamst.replay(fields, config=QUICK).alerts() if each.get("cause") == "silent"]
    streamst.replay(fields.isel(time=slice(46)), tmp_path, config=QUICK).drop("2003-09", sites=retired)
    (stream := streamst.open_stream(tmp_path)).update(fields)
    assert (stream.values("2003-09")["temp_flag"].sel(station="S5") == 7).all()
    assert not [each for each in stream.alerts() if each["kind"] == "station"]
    missing = stream.forecast()["temp_mean"][0].isnull()
    assert missing["station"][missing].values.tolist() == retired

    stream.drop("2004-06", sites="S5")
    assert [each["since"] for each in stream.status()["quality"]["retired"]] == ["2003-09"] * 2
    stream.accept("2003-09", sites="S5")
    assert stream.forecast()["temp_mean"].sel(station="S5").notnull().all()


def test_a_retired_stations_accepted_value_outlasts_a_revision_of_its_field():
    stream = streamst.replay(fields := clean(30), config=QUICK)
    stream.drop("2002-01", sites="S5")
    stream.accept("2002-03", "2002-03", sites="S5")
    fields["temp"][26, 0] += 0.1
    assert stream.update(fields).revised == 1
    assert stream.values("2002-02", "2002-04")["temp_flag"].sel(station="S5").values.tolist() == [7, 0, 7]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"start": "2000-01"}, "narrow it with `end`, `variables` or `sites`"),
        ({"start": "2000-03", "end": "2000-02"}, "swap"),
        ({"start": "2001-01"}, "no field from 2001-01 on.*2000-01 to 2000-06"),
        ({"start": "2000-03", "sites": ["Aachen"]}, "no site 'Aachen'.*<b>Aachen"),
        ({"start": "2000-03", "variables": ["tmp"]}, "no variable 'tmp'.*'temp'"),
        ({"start": "2000-03", "sites": []}, "no site was named"),
    ],
)
def test_an_edit_that_cannot_be_made_is_refused_even_while_the_store_is_held(edit, words, tmp_path):
    stream = streamst.replay(clean(6), tmp_path, config=QUICK)
    with pytest.raises(streamst.InputError, match=words):
        stream.drop(**edit)
    with StreamWriter(tmp_path, {}), pytest.raises(streamst.InputError, match=words):
        stream.drop(**edit)
    assert not stream.values()["temp_flag"].any()


@pytest.mark.parametrize("kept", [each for each in KEPT if each.parent.name == "format-1"], ids=lambda path: path.name)
def test_an_older_store_takes_edits_and_gains_quality_control_at_its_first_rebuild(kept, tmp_path):
    stream = streamst.open_stream(store := shutil.copytree(kept, tmp_path / "store"))
    status, before = stream.status(), stream.forecast()
    name, last = status["variables"][0], status["last"]
    assert stream.drop(last) > 0
    assert streamst.open_stream(store).status()["steps"] == status["steps"] - 1
    stream.accept(last)
    xr.testing.assert_allclose(stream.forecast(), before, rtol=1e-4, atol=1e-4)

    means = {key: key.removesuffix("_mean") for key in before if key.endswith("_mean")}
    wrong = before[list(means)].rename(means)
    wrong[name].values.flat[np.flatnonzero(wrong[name].notnull())[0]] = 1e6
    assert not stream.update(wrong).flagged
    assert stream.status()["quality"]["mode"] == "off"
    stream.rebuild()
    assert streamst.open_stream(store).status()["quality"]["mode"] == "hold"
    assert stream.values()[f"{name}_flag"][-1].any()


def test_smoothing_scores_fits_and_refits_leave_flagged_values_out(tmp_path):
    found = streamst.replay(faulty(), tmp_path / "found")
    flags = found.values()
    blanked = faulty()
    for name in ("temp", "dewpoint"):
        blanked[name] = blanked[name].where(flags[f"{name}_flag"].values == 0)
    expected = streamst.replay(blanked, tmp_path / "expected", config={"quality.mode": "off"})
    assert blanked["temp"][40, 0].isnull()
    xr.testing.assert_allclose(found.smooth("2003-01", "2003-12"), expected.smooth("2003-01", "2003-12"), atol=1e-6)
    scores = [each.score("2003-01", leads=[1])[["crps", "count"]] for each in (found, expected)]
    xr.testing.assert_allclose(*scores, atol=1e-6)

    record = fit._read(tmp_path / "found", None, None, None, found.config, ReadOptions())
    np.testing.assert_array_equal(record.values[..., 0], blanked["temp"])
    with view_of(found) as view, view_of(expected) as other:
        window = range(view.log.first, view.log.first + PERIODS)
        tasks = [schedule.FitTask.of(each.runner, "harmonics", window) for each in (view, other)]
    np.testing.assert_array_equal(*(task.record.values for task in tasks))
