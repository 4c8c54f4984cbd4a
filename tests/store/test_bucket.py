"""What only a bucket can do to a store: fail a request, lose a reply, ignore a condition, and let a writer sleep."""

import logging
import math
import traceback

import pytest
import xarray as xr

import streamst
from replay.benchmarks.seaweed import KEY_ID, SECRET_KEY
from streamst.cli import main
from streamst.errors import StoreError
from streamst.store import Commit, Fenced, Locked, Unreachable, Writer, locate
from streamst.store.bucket import Bucket
from tests.faults import QUICK
from tests.store.generations import MEMBER, assert_whole, build, commit_period, contents, strays, whole_count

LATER = (MEMBER[0], MEMBER[1] + 1)


@pytest.fixture
def store(bucket_url):
    return locate(bucket_url)


@pytest.fixture
def impatient(proxy, monkeypatch):
    """obstore itself repeats nothing, and so takes no pauses."""
    monkeypatch.setattr("streamst.buckets.RETRY_SECONDS", 0)


@pytest.mark.slow
def test_a_lost_reply_to_any_one_put_loses_and_doubles_nothing(store, proxy, impatient):
    build(store / "first", 1)  # which tries the server's conditions, as later writers do not

    def two_writers(location):
        for period in range(2):
            with Writer(location) as writer:
                commit_period(writer, period)

    proxy.requests.clear()
    two_writers(store / "clean")
    for index in range(sum(request.method == "PUT" for request in proxy.requests)):
        proxy.fail("lost reply", "PUT", after=index)
        two_writers(store / str(index))
        assert proxy.faults[-1].times == 0
        assert whole_count(store / str(index)) == 2 and not strays(store / str(index))


@pytest.mark.parametrize("fault", ["503", "503 after", "lost reply", "timeout"])
def test_a_commit_comes_through_faults_in_its_files_and_its_manifest(store, proxy, monkeypatch, fault):
    with Writer(build(store, 7)) as writer:
        monkeypatch.setenv("AWS_READ_TIMEOUT", "400ms" if fault == "timeout" else "30s")
        for method, path in [("GET", "log-"), ("PUT", "snapshot-"), ("PUT", "manifest.json")]:
            proxy.fail(fault, method, path)
        commit_period(writer, 7)
        monkeypatch.delenv("AWS_READ_TIMEOUT")
        commit_period(writer, 8)
    assert [each.times for each in proxy.faults] == [0, 0, 0]
    assert whole_count(store) == 9 and not strays(store)


@pytest.mark.parametrize(("fault", "periods"), [("503", 2), ("lost reply", 3)])
def test_an_outage_from_the_manifests_put_on_leaves_a_whole_commit(store, proxy, impatient, fault, periods):
    with Writer(build(store, 2), MEMBER) as writer, pytest.raises(Unreachable, match=str(store)):
        proxy.fail(fault, "PUT", "manifest.json")
        proxy.fail("503", after=2, times=math.inf)
        commit_period(writer, 2)
    proxy.faults.clear()
    with Writer(store, MEMBER) as writer:
        assert assert_whole(writer.view()) == periods
        commit_period(writer, periods)
    assert whole_count(store) == periods + 1 and not strays(store)


@pytest.mark.parametrize("count", [0, 2])
def test_a_manifest_that_lands_after_a_conflict_with_itself_finds_its_files(store, proxy, impatient, count):
    with Writer(build(store, count)) as writer, pytest.raises(Unreachable, match="under way"):
        proxy.fail("409", "PUT", "manifest.json$")
        commit_period(writer, count)
    proxy.land()
    assert whole_count(store) == count + 1


@pytest.mark.parametrize("heeded", [0, 1, 2], ids=["all", "after the lease", "If-Match"])
def test_a_server_that_ignores_conditions_is_refused(store, proxy, monkeypatch, heeded):
    before = contents(build(store, 1))
    monkeypatch.setattr("streamst.store.locks._trusted", set())
    proxy.fail("no conditions", "PUT", after=heeded, times=math.inf)
    with pytest.raises(StoreError, match="ignores the conditions"):
        Writer(store)
    assert contents(store) == before


@pytest.mark.parametrize("membership", [None, ("another group", 9), (MEMBER[0], MEMBER[1] - 1)])
def test_only_a_member_of_the_holders_group_who_is_not_behind_takes_a_store_over(store, membership):
    with Writer(store, MEMBER) as writer:
        with pytest.raises(Locked):
            Writer(store, membership)
        commit_period(writer, 0)


def test_a_lease_that_has_run_out_passes_to_anyone(store, monkeypatch):
    with Writer(build(store, 1)) as sleeper, monkeypatch.context() as patch:
        patch.setattr("streamst.store.locks.Lease._keep", lambda _: None)
        patch.setattr("streamst.store.locks.LEASE_SECONDS", -1)
        with Writer(store), pytest.raises(Fenced):
            commit_period(sleeper, 1)


@pytest.mark.parametrize("commits", [0, 2], ids=["successor idle", "successor at work"])
@pytest.mark.parametrize(("count", "step"), [(0, 0), (0, 3), (0, 4), (7, 0), (7, 1), (7, 2)])
def test_a_writer_that_wakes_after_losing_its_store_changes_nothing(store, grace, monkeypatch, count, step, commits):
    """It falls asleep before one of the puts of its commit."""
    successors, left, puts = [], {}, iter(range(100))

    def sleeping(put):
        def sleep_then_put(*arguments):
            if not successors and next(puts) == step:
                successors.append(None)
                successors.append(Writer(store, LATER))
                for period in range(count, count + commits):
                    commit_period(successors[-1], period)
                left.update(contents(store))
            return put(*arguments)

        return sleep_then_put

    with Writer(build(store, count), MEMBER) as sleeper, pytest.raises(Fenced):
        for name in ("replace", "swap"):
            monkeypatch.setattr(Bucket, name, sleeping(getattr(Bucket, name)))
        commit_period(sleeper, count)
    after = contents(store)
    for name in ("manifest.json", "writer.json"):
        assert after.get(name) == left.get(name)
    assert not any(".zip" in name for name in after.keys() - left.keys())
    with successors[-1] as successor:
        commit_period(successor, count + commits)
    assert whole_count(store) == count + commits + 1


def test_a_reader_outlasts_merges_by_the_grace_period_and_is_then_told_to_ask_again(store, grace, monkeypatch):
    with Writer(build(store, 7)) as writer, Commit.open(store) as view:
        commit_period(writer, 7)
        assert assert_whole(view) == 7
        monkeypatch.setattr("streamst.store.draft.time", type("Later", (), {"time": lambda: 2**40}))
        commit_period(writer, 8)
        with pytest.raises(StoreError, match="ask again"):
            list(view.rows("log"))


@pytest.mark.parametrize("trouble", ["wrong key", "no such bucket", "503", "lost reply"])
def test_keys_and_endpoint_reach_no_file_log_or_error(store, proxy, impatient, monkeypatch, capfd, caplog, trouble):
    caplog.set_level(logging.DEBUG)
    archive, url = streamst.simulate(sites=4, periods=3), str(store)
    streamst.replay(archive, url, config=QUICK)
    assert main(["status", "--store", url]) == 0
    with Writer(store):
        seen = [str(contents(store))]
    if trouble == "wrong key":
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", f"{SECRET_KEY}-wrong")
    elif trouble == "no such bucket":
        url = "s3://missing/s"
    else:
        proxy.fail(trouble, times=math.inf)
    with pytest.raises(streamst.StreamstError, match=url) as raised:
        streamst.open_stream(url).forecast()
    assert main(["status", "--store", url]) != 0
    seen += [*traceback.format_exception(raised.value), caplog.text, *capfd.readouterr()]
    for secret in (KEY_ID, SECRET_KEY, proxy.endpoint.removeprefix("http://")):
        assert secret not in "".join(seen)


def test_one_more_field_and_a_forecast_take_no_more_requests_in_a_long_stream(store, proxy, grace, monkeypatch):
    # So the long stream has as many segments as one of a large grid.
    monkeypatch.setattr("streamst.store.segments.MAX_ROWS", 16)
    archive, counts = streamst.simulate(sites=4, periods=403), {}
    for periods in (147, 403):
        url = str(store / str(periods))
        streamst.replay(archive.isel(time=slice(periods - 1)), url, config=QUICK)
        proxy.requests.clear()
        streamst.replay(archive.isel(time=[periods - 1]), url)
        adding = len(proxy.requests)
        proxy.requests.clear()
        forecast = streamst.open_stream(url).forecast(3)
        counts[periods] = adding, len(proxy.requests)
    xr.testing.assert_equal(forecast, streamst.replay(archive, config=QUICK).forecast(3))
    assert counts[403] == counts[147]
    assert counts[403][0] <= 20 and counts[403][1] <= 5
