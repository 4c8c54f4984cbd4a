import json
import os
import signal
import time

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.store import Writer, is_store, read_generation
from tests.cli.commands import assert_one_message, attempt, contents, finish, forecast_of, run, saved, spawn

PERIODS = 60
# Commit after every step, and let even a small grid have all the threads.
EAGER = """
from streamst.engine import resources
from streamst.engine.ingest import writer
writer.COMMIT_SECONDS, resources.MANY_SITES = 0.0, 0
"""


@pytest.fixture(scope="module")
def fields():
    # A regular grid has repeated eigenvalues, so its eigenbasis is not the same from run to run.
    fields = streamst.simulate(sites=256, periods=PERIODS, grid=True)
    for name in fields.data_vars:
        fields[name][2::3, 3, 4] = np.nan
    return fields


@pytest.fixture(scope="module")
def archive(fields, tmp_path_factory):
    return saved(fields, tmp_path_factory.mktemp("resuming") / "fields.nc")


@pytest.fixture(scope="module")
def expected(archive):
    store = archive.with_name("whole")
    run("replay", archive, "--store", store)
    assert status_of(store)["backend"] == ["spectral"]
    return forecast_of(store)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


def status_of(store):
    return json.loads(run("status", "--store", store, "--verify", "--json").out)


def assert_same_forecast(store, expected):
    assert status_of(store)["steps"] == PERIODS
    xr.testing.assert_allclose(forecast_of(store), expected, rtol=1e-6, atol=1e-6)


def commits(store):
    return read_generation(store)[1] if is_store(store) else 0


def signal_after_commits(archive, store, count, number, delay=0.0, threads=1):
    goal = commits(store) + count
    prelude = f"import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{EAGER}"
    with spawn("replay", archive, "--store", store, prelude=prelude, threads=threads) as writer:
        while writer.poll() is None and commits(store) < goal:
            time.sleep(0.002)
        time.sleep(delay)
        writer.send_signal(number)
        return finish(writer)


def test_a_replay_in_parts_reads_only_the_new_fields_and_ends_the_same(fields, archive, store, expected):
    run("replay", archive, "--store", store, "--until", "2000-01")
    assert "24 new fields, 1 already" in run("replay", archive, "--store", store, "--until", "2002-01").out
    month = saved(fields.isel(time=[25]), store.with_name("month.nc"))
    assert ": 1 new field." in run("replay", month, "--store", store).out
    run("replay", archive, "--store", store)
    assert_same_forecast(store, expected)
    before = contents(store)
    assert f"0 new fields, {PERIODS} already stored" in run("replay", archive, "--store", store).out
    assert contents(store) == before


def test_a_replay_killed_at_random_moments_and_resumed_on_other_threads_ends_the_same(archive, store, expected):
    rng, steps = np.random.default_rng(11), []
    for threads in (2, 1, 2):
        outcome = signal_after_commits(
            archive, store, rng.integers(1, 7), signal.SIGKILL, rng.uniform(0, 0.06), threads
        )
        assert outcome.status == -signal.SIGKILL, outcome.err
        steps.append(status_of(store)["steps"])
    assert 0 < steps[0] < steps[1] < steps[2] < PERIODS
    run("replay", archive, "--store", store)
    assert_same_forecast(store, expected)


def test_ctrl_c_ends_a_replay_cleanly_and_it_carries_on(archive, store, expected):
    outcome = signal_after_commits(archive, store, 2, signal.SIGINT)
    assert outcome.status == 130
    assert outcome.err.startswith("interrupted")
    assert "Traceback" not in outcome.err
    run("replay", archive, "--store", store)
    assert_same_forecast(store, expected)


@pytest.mark.parametrize("wrapper", [SystemError, ImportError, streamst.InputError])
def test_ctrl_c_that_comes_out_as_another_error_is_still_an_interruption(archive, store, monkeypatch, wrapper):
    def step(*_):
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt as interrupt:
            raise wrapper("returned a result with an exception set") from interrupt

    monkeypatch.setattr("streamst.online.model.Model.step", step)
    outcome = attempt("replay", archive, "--store", store)
    assert (outcome.status, outcome.err[:11]) == (130, "interrupted")


def test_a_second_writer_is_told_who_the_first_is_and_readers_carry_on(archive, store):
    run("replay", archive, "--store", store, "--until", "2000-03")
    with Writer(store):
        before = contents(store)
        assert_one_message(finish(spawn("replay", archive, "--store", store)), str(store), f"pid {os.getpid()}")
        assert contents(store) == before
        assert attempt("status", "--store", store).status == 0


def test_a_full_disk_leaves_the_last_commit_whole(archive, store, expected):
    run("replay", archive, "--store", store, "--until", "2003-12")
    before = contents(store)
    # Room for the log and the history, but not for a snapshot, so that the commit fails part way.
    limit = max(map(len, before.values())) // 2
    prelude = f"import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    assert_one_message(finish(spawn("replay", archive, "--store", store, prelude=prelude)), str(store), status=1)
    assert contents(store) == before
    run("replay", archive, "--store", store)
    assert_same_forecast(store, expected)
