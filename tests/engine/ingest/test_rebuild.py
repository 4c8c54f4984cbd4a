"""A changed config, applied to a store from its own log."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import streamst
from streamst.engine.resources import threads_for
from streamst.online import settings
from streamst.store import Commit, Writer
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import run

VALUES, POSITIONS = weather(70, 2, 10, missing=0.05)
VALUES[55:, 0] += 6
ARCHIVE = stations(VALUES, POSITIONS)
CHEAP = {"members": ["climatology", "persistence"]}


def assert_alike(found, expected):
    for query in ("weights", "forecast", "hindcast"):
        assert_same(getattr(found, query)(), getattr(expected, query)())
    assert found.alerts() == expected.alerts()
    assert found.config == expected.config


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "change",
    [{"members": None}, {"stacking.leads": [1, 4]}, {"covariates": ["b"]}, {"alerts.detector": "none"}],
    ids=str,
)
def test_a_rebuilt_stream_is_the_one_that_the_new_config_would_have_given(change, stored, tmp_path):
    stream = streamst.replay(ARCHIVE.isel(time=slice(66)), tmp_path if stored else None, config=CHEAP)
    assert stream.alerts()
    stream.rebuild(change)
    stream.update(ARCHIVE)
    assert_alike(streamst.open_stream(tmp_path) if stored else stream, streamst.replay(ARCHIVE, config=CHEAP | change))


def test_set_changes_single_keys_and_a_file_is_the_whole_config(tmp_path):
    store, file = tmp_path / "store", tmp_path / "new.toml"
    streamst.replay(ARCHIVE, store, config=CHEAP)
    assert "stacking.window is now 7, and was 120" in run("rebuild", "--store", store, "--set", "stacking.window=7").out
    assert streamst.open_stream(store).config.members == CHEAP["members"]
    file.write_text('members = ["persistence"]')
    run("rebuild", "--store", store, "--config", file)
    assert_alike(streamst.open_stream(store), streamst.replay(ARCHIVE, config=file))


def test_readers_see_the_old_stream_until_the_one_commit_and_a_failure_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", -1)
    stream = streamst.replay(ARCHIVE.isel(time=slice(20)), tmp_path, config=CHEAP)
    with Writer(tmp_path) as writer, Commit.open(tmp_path) as commit:
        writer.commit(config=commit.manifest.config, notes=commit.manifest.notes | {"other": 1}, offsets={"a/0": 5})
    reader, before, seen = streamst.open_stream(tmp_path), stream.forecast(), []

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stream.rebuild({"members": "modes"}, progress=interrupt)
    with pytest.raises(streamst.InputError, match="'nothing' is not in the data"):
        stream.rebuild({"covariates": "nothing"})
    assert_same(stream.forecast(), before)
    stream.rebuild({"members": "modes"}, progress=lambda *_: seen.append(reader.forecast().equals(before)))
    assert seen == [True] * 20
    assert reader.status()["members"] == ["local", "modes"]
    with Commit.open(tmp_path) as commit:
        assert (commit.manifest.offsets, commit.manifest.notes["other"]) == ({"a/0": 5}, 1)


def test_a_store_keeps_its_members_when_the_default_changes(tmp_path, monkeypatch):
    members = streamst.replay(ARCHIVE, tmp_path, until="2001-01").status()["members"]
    monkeypatch.setattr(settings, "DEFAULT_MEMBERS", ("climatology",))
    stream = streamst.replay(ARCHIVE, tmp_path)
    stream.rebuild({"stacking.window": 5})
    assert streamst.open_stream(tmp_path).status()["members"] == members
    stream.rebuild({"members": None})
    assert streamst.open_stream(tmp_path).status()["members"] == ["climatology"]


@pytest.mark.parametrize("leads", [[1], [1, 7, 30]])
def test_the_leads_that_have_weights_are_a_setting(leads):
    stream = streamst.replay(ARCHIVE, config={"stacking.leads": leads})
    assert stream.weights()["lead"].values.tolist() == stream.score()["lead"].values.tolist() == leads
    # Each lead is learned on its own, so the first does not depend on the others.
    assert_same(stream.forecast(), streamst.replay(ARCHIVE).forecast(), 1e-6)
    assert np.isfinite(stream.forecast(40).a_quantile).all()
    with pytest.raises(streamst.InputError, match="leads must begin with 1"):
        stream.rebuild({"stacking.leads": [2, 3]})


def test_a_covariate_of_dynbps_is_still_forecast_if_dynbps_is_no_member():
    stream = streamst.replay(ARCHIVE, config=CHEAP | {"dynbps.covariates": ["b"]})
    assert_same(stream.forecast(), streamst.replay(ARCHIVE, config=CHEAP).forecast())
    assert "'b' is in dynbps.covariates, but dynbps is not a member" in stream.last_intake.notes[-1]


def test_a_stack_without_dynbps_gives_draws_that_keep_the_correlation_of_its_errors():
    values, positions = weather(200, 1, 10)
    stream = streamst.replay(stations(values, positions), config=CHEAP)
    drawn = np.corrcoef(stream.forecast(draws=3000, seed=0).a_draws[:, 0].T)
    anomalies = values[:, 0] - 6 * np.cos(2 * np.pi * np.arange(200) / 12)[:, None]
    assert np.abs(drawn - np.corrcoef((anomalies[1:] - 0.55 * anomalies[:-1]).T)).mean() < 0.1
    beside = stream.forecast(at={"x": positions[:1, 0] + [0, 1], "y": positions[[0, 0], 1]}, draws=500, seed=0)
    assert np.corrcoef(beside.a_draws[:, 0].T)[0, 1] > 0.9


def test_two_streams_in_two_threads_leave_the_linear_algebra_its_threads():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()

    def second():
        with threads_for(1):
            entered.set()
            leave.wait()

    with threadpool_limits(2, "blas"):
        before, other = threads(), threading.Thread(target=second)
        with threads_for(1):
            other.start()
            entered.wait()
            during = threads()
        leave.set()
        other.join()
        assert (before, during, threads()) == ({2}, {1}, {2})
