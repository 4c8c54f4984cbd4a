"""Stations that join change the members, but not what was recorded of the earlier ones."""

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.state import runner
from streamst.online.model import Model
from tests.archives_made import assert_same, stacked, stations, weather


def grown(first, config, store=None):
    """A stream of 10 periods at its first stations, and another that goes on with a wider network."""
    values, positions = weather(16, q=1, n=8)
    positions[first:] += 2000
    data = stations(values, positions)
    early = data.isel(time=slice(10), station=slice(first))
    stream = streamst.replay(early, store, config=config)
    stream.update(data.isel(time=slice(10, None)))
    return streamst.replay(early, config=config), stream


@pytest.mark.parametrize(("first", "config"), [(1, {}), (4, {}), (4, {"anomalies": "none"})])
def test_earlier_weights_keep_their_periods_and_their_names(first, config, tmp_path):
    before, stream = grown(first, config, tmp_path)
    expected, found = before.weights(), stream.weights()
    assert found.sizes["time"] == 16 and before.status()["members"] != stream.status()["members"]
    assert_same(found[list(expected)].sel(time=expected.time, member=expected.member), expected, 1e-6)
    np.testing.assert_allclose(found.a_weight.sum("member"), 1, atol=1e-6)
    latest = stream.status()["weights"]["a"]
    np.testing.assert_allclose(found.a_weight[-1, 0].sel(member=list(latest)), list(latest.values()), atol=1e-6)


def test_an_earlier_span_is_scored_with_the_members_that_it_had():
    before, stream = grown(4, {})
    assert_same(stream.score(end="2000-10", leads=[1]), before.score(leads=[1]))


def network(frequency="MS", steps=46, before=40, n=22, founders=20):
    """A network's first periods, and the rest, in which a few more stations among the others report."""
    values, positions = weather(steps, q=2, n=n, missing=0.05, per_year=12 if frequency == "MS" else 365)
    values[before - 10 :] += 4  # a shift, whose levels are in the state
    positions[founders:] = positions[: n - founders] + 30
    data = stations(values, positions, frequency=frequency)
    return data.isel(time=slice(before), station=slice(founders)), data.isel(time=slice(before, None))


def joined(early, late, config, monkeypatch, store=None):
    """The stream once the late fields have come, and how many steps they took."""
    stream, steps, step = streamst.replay(early, store, config=config), [], Model.step
    with monkeypatch.context() as patch:
        patch.setattr(Model, "step", lambda *arguments: steps.append(1) or step(*arguments))
        stream.update(late)
    return stream, len(steps)


def rebuilt(early, late, config, monkeypatch):
    """The stream as if it had been rebuilt from its first field when the stations joined."""
    with monkeypatch.context() as patch:
        patch.setattr(runner, "widened", lambda *_: None)
        stream, steps = joined(early, late, config, patch)
    assert steps == early.sizes["time"] + late.sizes["time"]
    return stream


@pytest.mark.parametrize("more", [{}, {"dynbps.tile": 12}])
def test_a_station_joins_with_no_earlier_step_and_gives_the_numbers_of_a_rebuild(more, monkeypatch):
    fields, config = network(), {"members": ["climatology", "persistence", "dynbps"]} | more
    stream, steps = joined(*fields, config, monkeypatch)
    expected = rebuilt(*fields, config, monkeypatch)
    assert steps == 6 and stream.alerts() and stream.alerts() == expected.alerts()
    assert_same(stream.forecast(3), expected.forecast(3), 1e-6)


@pytest.mark.parametrize("sizes", [("MS", 46, 40), ("D", 130, 120)])
def test_members_that_fill_a_silent_station_s_gaps_come_close_to_a_rebuild(sizes, monkeypatch):
    early, late = network(*sizes)
    stream, steps = joined(early, late, {}, monkeypatch)
    found, expected = stream.forecast(3), rebuilt(early, late, {}, monkeypatch).forecast(3)
    assert steps == late.sizes["time"]
    apart = np.abs(stacked(found, "mean") - stacked(expected, "mean")) / stacked(expected, "sd")
    assert apart[..., :20].max() < 0.03 and apart.max() < 0.1


def test_a_join_gives_the_same_bits_after_a_restart_a_rewind_and_a_rebuild(tmp_path):
    early, late = network(steps=20, before=17)
    running = streamst.replay(early)
    running.update(late)
    expected = running.forecast(2)
    streamst.replay(early, tmp_path)
    for fields in (late.isel(time=[0]) + 1, late.isel(time=[1, 2]), late):
        streamst.open_stream(tmp_path).update(fields)
    xr.testing.assert_identical(streamst.open_stream(tmp_path).forecast(2), expected)
    streamst.open_stream(tmp_path).rebuild()
    xr.testing.assert_identical(streamst.open_stream(tmp_path).forecast(2), expected)
    assert_same(streamst.open_stream(tmp_path).score(leads=[1]), running.score(leads=[1]))


@pytest.mark.parametrize(("config", "n", "away"), [({}, 25, 0), ({}, 21, 900), ({"members": "dynbps"}, 21, 0)])
def test_many_stations_a_far_one_or_the_paper_s_model_call_for_a_rebuild(config, n, away, monkeypatch):
    early, late = network(steps=6, before=5, n=n)
    late = late.assign_coords(x=late.x.copy(data=late.x.values + away * (np.arange(n) >= 20)))
    assert joined(early, late, config, monkeypatch)[1] == 6
