"""`flags`, `values`, `drop` and `accept`, and what the other commands say of flags and of stations."""

import csv
import html
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.ingest.writer import StreamWriter
from streamst.views.pages import Picture
from streamst.views.wording import fault
from tests.cli.commands import assert_one_message, attempt, run, saved
from tests.faults import QUICK, clean, faulty


@pytest.fixture
def stream(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return streamst.replay(faulty(), "s", config=QUICK)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_flags_are_counted_and_listed_with_what_was_expected(stream):
    lines = run("flags", "--store", "s", "--from", "2003-05", "--to", "2003-07").out.splitlines()
    assert lines[0] == "2 values flagged from 2003-05 to 2003-07."
    period, site, variable, value, expected, reason = lines[-2].split()
    assert (period, site, variable, value, reason) == ("2003-05", "007", "temp", "85", "impossible")
    assert float(expected) == pytest.approx(clean()["temp"][40, 0], abs=4)
    found = json.loads(run("flags", "--store", "s", "--from", "2003-07", "--to", "2003-07", "--json").out)
    assert found["counts"] == {"temp": {"impossible": 1}, "dewpoint": {}}
    assert [(each["site"], each["value"]) for each in found["flagged"]] == [("=1+1", -120)]


def test_a_retired_station_does_not_hide_what_the_checks_found(stream):
    stream.drop("2003-01", sites="S5")
    said = run("flags", "--store", "s").out
    assert "-120" in said
    assert "S5" not in said


def test_a_csv_of_flags_has_the_flagged_values_alone_and_ids_as_text(stream):
    run("flags", "--store", "s", "--from", "2003-05", "--to", "2003-07", "-o", "flags.csv")
    assert [(row["site"], row["reason"]) for row in rows_of("flags.csv")] == [
        ("'007", "impossible"),
        ("'=1+1", "impossible"),
    ]
    assert "0 flagged values" in run("flags", "--store", "s", "--to", "2000-02", "-o", "flags.csv").out
    assert rows_of("flags.csv") == []


@pytest.mark.parametrize("command", ["values", "flags"])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_what_is_written_replays_with_the_same_numbers(stream, command, suffix):
    run(command, "--store", "s", "-o", f"out.{suffix}")
    again = streamst.replay(f"out.{suffix}", config=QUICK)
    xr.testing.assert_equal(again.forecast(3), stream.forecast(3))


def test_a_csv_of_values_replays_with_the_same_values(stream):
    run("values", "--store", "s", "-o", "out.csv")
    again = streamst.replay("out.csv", config=QUICK)
    assert any("flags, which are not applied" in note for note in again.last_intake.notes)
    np.testing.assert_array_equal(again.values()["dewpoint"].sel(station=faulty().station), faulty()["dewpoint"])


@pytest.mark.parametrize("config", [None, QUICK])
def test_filled_values_are_the_good_ones_and_estimates_of_the_rest(config, tmp_path):
    streamst.replay(fields := faulty(), tmp_path / "s", config=config)
    run("values", "--store", tmp_path / "s", "--filled", "-o", tmp_path / "out.nc")
    found = xr.load_dataset(tmp_path / "out.nc")
    estimated = (found["temp_filled"] == 1).values
    np.testing.assert_array_equal(estimated, fields["temp"].isnull().values | (found["temp_flag"] > 0).values)
    np.testing.assert_array_equal(found["temp"].values[~estimated], fields["temp"].values[~estimated])
    np.testing.assert_array_equal(found["temp_sd"] > 0, estimated)
    assert found["temp"][40, 0] == pytest.approx(clean()["temp"][40, 0], abs=4)


def test_a_grid_is_listed_and_edited_by_the_names_that_flags_gives(tmp_path):
    fields = streamst.simulate(sites=12, periods=6, grid=True)
    fields["temp"][4, 1, 2] = 500.0
    stream = streamst.replay(fields, tmp_path / "s", config=QUICK)
    run("flags", "--store", tmp_path / "s", "-o", tmp_path / "flags.csv")
    (row,) = rows_of(tmp_path / "flags.csv")
    assert (float(row["lat"]), float(row["lon"])) == (fields.lat[1], fields.lon[2])
    (record,) = json.loads(run("flags", "--store", tmp_path / "s", "--json").out)["flagged"]
    run("accept", "--store", tmp_path / "s", "--from", "2000-05", "--to", "2000-05", "--site", record["site"])
    assert not stream.values()["temp_flag"].any()


def test_a_variable_named_like_a_flag_keeps_its_values():
    fields = clean(6).rename(dewpoint="temp_expected")
    found = streamst.replay(fields, config=QUICK).flags()
    np.testing.assert_array_equal(found["temp_expected"], fields["temp_expected"])
    assert "temp_expected_" in found


@pytest.mark.parametrize(
    "words", ["--from 2004-11", "--from 2004-02 --to 2004-03 --var temp", "--from 2004-02 --site S5"]
)
def test_a_drop_prints_the_command_that_undoes_it(stream, words):
    before = stream.forecast()
    said = run("drop", "--store", "s", *words.split()).out
    assert said.startswith("Dropped ")
    assert not stream.forecast().equals(before)
    assert ("retired    S5, from 2004-02" in run("status", "--store", "s").out) == ("S5" in words)
    assert run(*shlex.split(said.rpartition(": streamst ")[2])).out.startswith("Accepted ")
    xr.testing.assert_equal(stream.forecast(), before)


def test_a_refusal_names_the_flags_of_the_command(stream):
    assert_one_message(attempt("drop", "--store", "s", "--from", "2000-01"), "--to, --var or --site,")


def test_an_edit_of_a_held_store_waits_for_the_next_writer(stream):
    with StreamWriter(Path("s"), {}):
        assert "a request is left" in run("drop", "--store", "s", "--from", "2004-12").out
    assert "waiting    1 edit" in run("status", "--store", "s").out
    stream.update(clean(62).isel(time=[61]))
    assert stream.values("2004-12")["dewpoint_flag"][:, 0].values.tolist() == [7, 0, 0]
    assert not list(Path("s").glob("*.edit"))


@pytest.mark.parametrize(
    ("until", "mode", "words"),
    [
        ("2000-06", "hold", "No value was flagged."),
        ("2003-07", "hold", "flagged and held out (impossible: 2"),
        ("2003-07", "report", "flagged but not held out"),
        ("2000-06", "off", "turn it on with: streamst rebuild"),
    ],
)
@pytest.mark.parametrize("where", ["--store", "--stores"])
def test_every_replay_says_what_it_flagged(until, mode, words, where, tmp_path):
    settings = ["--set", "members=climatology", "--set", f"quality.mode={mode}", "--until", until]
    assert words in run("replay", saved(faulty(), tmp_path / "a.nc"), where, tmp_path / "s", *settings).out


def test_the_alerts_of_stations_are_told_apart_and_their_ids_stay_text(monkeypatch, tmp_path):
    monkeypatch.setattr(Picture, "of", lambda figure, title, reading: Picture(title, reading, "", 1, 1))
    streamst.replay(faulty().drop_isel(time=30), store := tmp_path / "s", config=QUICK)
    lines = run("alerts", "--store", store).out.splitlines()
    assert "temp at station <b>Aachen</b> has fallen silent, since 2004-01" in lines[0]
    assert lines[1] == ""
    assert "outage" in lines[2]
    assert lines[-1] == f"{len(lines) - 3} regional alerts and 1 station alert."
    run("report", "--store", store, "--var", "temp", "-o", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<b>Aachen" not in page
    assert "<b>Aachen</b></th><td>2004-04</td>" in html.unescape(page)
    assert "The latest regional one" in page


@pytest.mark.parametrize(
    ("cause", "size", "units", "words"),
    [
        ("step", -2.134, "K", "reads 2.13 K too low"),
        ("step", 9984.0, None, "reads 9980 too high"),
        ("drift", 0.5, "1", "has drifted, and reads 0.5 too high"),
        ("stuck", 1013.0, "hPa", "is stuck at 1013 hPa"),
        ("blocked", 0.0, "mm", "stays at zero, as if blocked"),
        ("unit", 0.0, "degC", "seems to be in another unit, and reads far off"),
    ],
)
def test_each_fault_is_put_in_words(cause, size, units, words):
    assert fault({"cause": cause, "size": size, "units": units}) == words
