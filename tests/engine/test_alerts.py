"""Alerts in a stream and its store."""

import json

import numpy as np
import pytest

import streamst
from replay.benchmarks.skill import alerts as benchmark
from streamst.engine.state.alert_records import region, with_events
from streamst.fields import Calendar, Domain, Schema, Variable
from streamst.online.events import Event
from tests.archives_made import stations, weather

STRICT = {"alerts.years_per_false_alarm": 200}


@pytest.fixture(scope="module")
def fields():
    """`b` jumps in January 2006, and the field of May 2004 never comes."""
    values, positions = weather(90, rho=0.3)
    values[72:, 1] += 7
    return stations(values, positions).drop_isel(time=52)


@pytest.fixture(scope="module")
def clean(fields):
    return streamst.replay(fields, config=STRICT).alerts()


def test_alerts_are_json_in_the_inputs_own_terms(fields, clean):
    assert json.loads(json.dumps(clean, allow_nan=False)) == clean
    assert [(each["variable"], each["kind"], each["onset"], each["sign"]) for each in clean] == [
        ("a", "outage", "2004-05", -1),
        ("b", "outage", "2004-05", -1),
        ("b", "shift", "2006-01", 1),
    ]
    assert len({each["id"] for each in clean}) == 3
    assert "2006-01" <= clean[-1]["period"] <= "2006-04"
    assert clean[0]["region"]["bounds"]["x"] == [float(fields.x.min()), float(fields.x.max())]
    assert (clean[0]["region"]["name"], clean[0]["region"]["sites"]) == ("the whole domain", 12)


def test_alerts_do_not_depend_on_units(fields, clean):
    assert streamst.replay(fields * 1024, config=STRICT).alerts() == clean


def test_alerts_are_identical_after_restarts(fields, clean, tmp_path):
    for until in ("2004-04", "2004-06", "2006-01", "2006-02", "2006-03", None):
        streamst.replay(fields, tmp_path / "store", until=until, config=STRICT)
    assert streamst.open_stream(tmp_path / "store").alerts() == clean


def test_a_late_field_withdraws_its_outage_and_leaves_later_alerts_single(fields, tmp_path):
    late = fields.isel(time=[40]).assign_coords(time=[np.datetime64("2004-05-01", "ns")])
    stream = streamst.replay(fields, tmp_path / "store", config=STRICT)
    stream.update(late)
    in_order = streamst.replay(fields.merge(late, join="outer", compat="no_conflicts"), config=STRICT).alerts()
    assert [each["kind"] for each in in_order] == ["shift"]
    assert streamst.open_stream(tmp_path / "store").alerts() == in_order


def test_a_rewind_that_is_cut_short_ends_with_the_alerts_of_a_clean_run(fields, clean, tmp_path, monkeypatch):
    wrong = fields.copy(deep=True)
    wrong["a"][50] += 1
    streamst.replay(wrong, tmp_path / "store", config=STRICT)

    def crash(done, _):
        if done == 12:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", 0.0)
        streamst.replay(fields, tmp_path / "store", progress=crash)
    assert streamst.replay(fields, tmp_path / "store").alerts() == clean


@pytest.mark.parametrize("joins", [72, 73, 74, 80])
def test_a_station_that_joins_leaves_earlier_alerts_standing_and_single(fields, joins):
    stream = streamst.replay(fields.isel(time=slice(joins), station=slice(11)), config=STRICT)
    before = stream.alerts()
    stream.update(fields.isel(time=slice(joins, None)))
    assert stream.alerts()[: len(before)] == before
    assert [each["kind"] for each in stream.alerts()] == ["outage", "outage", "shift"]


def test_an_event_that_a_rebuilt_state_finds_again_is_not_raised_twice():
    schema = Schema(Calendar("monthly"), Domain.from_sites({"x": [0], "y": [0]}), (Variable("a"),))
    alerts, known = [], np.ones((1, 1), bool)
    for period, kind, onset in [(24002, "shift", 24000), (24004, "variance", 24001), (24040, "shift", 24038)]:
        alerts = with_events(alerts, [Event(0, kind, onset, known[0], 2.0)], period, schema, ["a"], known)
    assert [each["period"] for each in alerts] == ["2000-03", "2003-05"]


@pytest.mark.parametrize(
    ("longitudes", "bounds", "centre"), [([170, 179, -160, 0], [170, -160], -177), ([350, 5, 20, 180], [350, 20], 5)]
)
def test_a_region_may_straddle_the_meridian_at_which_longitudes_start_again(longitudes, bounds, centre):
    found = region(Domain.from_sites({"lat": [-3, 0, 6, 50], "lon": longitudes}), np.arange(4) < 3, 4)
    assert found["bounds"] == {"lat": [-3, 6], "lon": bounds}
    assert found["centre"] == {"lat": 1, "lon": centre}


def test_pinatubo_shows_in_aerosol_and_stratospheric_temperature(reference_data):
    alerts = streamst.replay(reference_data / "merra2_pinatubo_monthly.nc").alerts()
    assert sum(each["period"] < "1991-06" for each in alerts) <= 1
    for variable, latest in [("aod", "1991-08"), ("t50", "1991-10")]:
        (alert,) = (each for each in alerts if each["variable"] == variable and "1991-06" <= each["period"] < "1995")
        assert (alert["kind"], alert["sign"]) == ("shift", 1)
        assert alert["period"] <= latest


def test_the_benchmark_runs_at_a_small_size(capsys):
    assert benchmark.main(["--quick"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("over the budget", "median delay", "adwin", "page-hinkley", "kswin"))
