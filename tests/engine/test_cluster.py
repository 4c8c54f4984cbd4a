"""On a real cluster of two worker processes."""

import logging
import os
import signal

import pytest
import xarray as xr

import streamst
from streamst.engine import distributed as cluster
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import assert_one_message, attempt, saved

pytest.importorskip("distributed")

TILED = {"dynbps.tile": 20, "members": ["climatology", "dynbps"], "alerts.detector": "none"}
ARCHIVE = stations(*weather(20, n=40, missing=0.05))


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster, "cores", lambda: 2)
        with cluster.connect("local") as connected:
            yield connected


def busy(client):
    return len({task["worker"] for task in client.get_task_stream()})


def test_chains_on_a_cluster_give_the_draws_of_one_process(client):
    config = {"mcmc": {"chains": 2, "warmup": 2, "draws": 4}, "predictive_process.knots": 2}
    client.get_task_stream()
    found = streamst.fit("predictive-process", ARCHIVE, config=config, cluster=client.scheduler.address)
    assert busy(client)
    xr.testing.assert_identical(found, streamst.fit("predictive-process", ARCHIVE, config=config, workers=1))


def test_each_archive_becomes_a_stream_and_a_bad_one_stops_no_other(client, tmp_path):
    paths = [saved(ARCHIVE.isel(station=slice(size)), tmp_path / f"{size}.nc") for size in (3, 5)]
    more = ("--stores", tmp_path / "root", "--set", "anomalies=none", "--cluster", client.scheduler.address)
    outcome = attempt("replay", tmp_path / "absent.nc", *paths, *more)
    assert (outcome.status, outcome.err.startswith("absent: "), outcome.out.count("20 new fields")) == (2, True, 2)
    for path in paths:
        expected = streamst.replay(path, config={"anomalies": "none"}).forecast()
        assert_same(streamst.open_stream(tmp_path / "root" / path.stem).forecast(), expected)


def test_tiles_give_the_forecast_of_one_process_though_a_worker_is_killed(client, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", 1e9)
    streamst.replay(ARCHIVE, tmp_path, config=TILED, until="2000-06")
    victims = list(client.run(os.getpid).values())[:1]

    def progress(done, total):
        if done == 7 and victims:
            assert busy(client) == 2
            os.kill(victims.pop(), signal.SIGKILL)

    client.get_task_stream()
    with caplog.at_level(logging.WARNING, "streamst"):
        stream = streamst.replay(ARCHIVE, tmp_path, cluster=client.scheduler.address, progress=progress)
    assert caplog.text.count("a worker was lost") == 1
    assert (stream.last_intake.new, stream.last_intake.skipped) == (14, 6)
    assert_same(stream.forecast(3), streamst.replay(ARCHIVE, config=TILED).forecast(3))


def test_a_request_that_no_cluster_could_serve_is_refused(tmp_path):
    path = saved(ARCHIVE, tmp_path / "a.nc")
    assert_one_message(attempt("replay", path, "--store", tmp_path / "s", "--cluster", "odd://x"), "no Dask scheduler")
    assert_one_message(attempt("replay", path), "--store DIR")
    assert_one_message(attempt("replay", path, tmp_path / "a.zarr", "--stores", tmp_path), "rename one")
    with pytest.raises(streamst.InputError, match="needs a store"):
        streamst.replay(ARCHIVE, cluster="local")
