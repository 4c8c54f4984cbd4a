"""The bounds on what the server holds: its queues, its time and its open streams."""

import asyncio
import shutil

import pytest

import streamst
from streamst.errors import MemberError
from streamst.service.http import worker, worker_pools
from streamst.service.http.worker_pools import WorkerPool


def test_a_full_lane_and_a_long_query_are_refused_by_name(monkeypatch, tmp_path):
    monkeypatch.setattr(worker_pools, "MAX_WAITING", 1)
    monkeypatch.setattr(worker_pools, "MAX_SECONDS", 0.05)  # less than a worker takes to start

    async def two_at_once():
        pool, job = WorkerPool(1, 0), worker.QueryJob(str(tmp_path), "status")
        try:
            return await asyncio.gather(pool.run(job), pool.run(job), return_exceptions=True)
        finally:
            pool.close()

    long, extra = asyncio.run(two_at_once())
    assert (long.status, extra.status) == (422, 503)
    assert "limit of 0.05 s" in long.detail


@pytest.mark.parametrize(("method", "kept"), [("status", "ac"), ("skill", "ba")])
def test_the_streams_that_clients_used_last_stay_open(monkeypatch, tmp_path, method, kept):
    monkeypatch.setattr(worker, "OPEN_STREAMS", 2)
    streamst.replay(streamst.simulate(sites=4, periods=3, variables=1), tmp_path / "a")
    for name in "bc":
        shutil.copytree(tmp_path / "a", tmp_path / name)
    handler = worker.QueryHandler()
    for name, asked in (("a", "status"), ("b", "status"), ("a", "status"), ("c", method)):
        assert handler.reply(worker.QueryJob(str(tmp_path / name), asked))[0] == 200
    assert list(handler.streams) == [str(tmp_path / name) for name in kept]


def test_a_members_fault_is_a_500_with_its_message(monkeypatch, tmp_path):
    def fail(*_, **__):
        raise MemberError("the member 'mine' gave NaN")

    streamst.replay(streamst.simulate(sites=4, periods=3, variables=1), tmp_path / "a")
    monkeypatch.setattr(streamst.Stream, "forecast", fail)
    reply = worker.QueryHandler().reply(worker.QueryJob(str(tmp_path / "a"), "forecast"))
    assert reply == (500, b"the member 'mine' gave NaN")
