"""A consumer whose stores are in a bucket."""

import math
import re
import time

import pytest

import streamst
from replay.benchmarks.kafka.harness import Trial, assert_as_replayed, messages, until
from replay.benchmarks.kafka.mock_cluster import mock_cluster
from replay.benchmarks.kafka.rivals import contest, trial_on
from streamst.store import Writer
from tests.faults import QUICK


@pytest.fixture
def trial(bootstrap, tmp_path, bucket_url):
    return Trial(bootstrap, tmp_path, bucket_url)


@pytest.fixture(scope="module")
def archive():
    return streamst.simulate(sites=4, periods=12)


def test_two_consumers_that_are_killed_and_paused_end_as_a_replay(bucket_url, tmp_path):
    with mock_cluster() as cluster:
        counts = contest(trial_on(cluster, tmp_path, bucket_url), ["long pause", "kill"], ["north", "east"], 48)
    assert counts["alerts, each once in its store"] > 0


def test_a_stream_that_was_taken_over_is_waited_for_and_loses_nothing(trial, consuming, archive, caplog):
    caplog.set_level("INFO")
    batch = messages("s", archive)
    trial.send(batch[:7])
    with consuming(given=QUICK) as consumer:
        until(lambda: trial.stored() == 7)
        with Writer(trial.store("s"), (trial.topic, 10**6)):
            trial.send(batch[7:])
            until(lambda: "taken over" in caplog.text)
            assert trial.stored() == 7
        until(lambda: trial.stored() == len(batch), 30)
    assert not consumer.tally.set_aside
    assert_as_replayed(trial.store("s"), archive, QUICK)


@pytest.mark.parametrize("path", ["", r"\.progress"], ids=["all", "progress"])
def test_an_outage_at_the_start_and_another_later_lose_nothing(
    trial, consuming, archive, proxy, monkeypatch, caplog, path
):
    monkeypatch.setattr("streamst.buckets.RETRY_SECONDS", 0)
    batch = messages("s", archive)
    trial.send(batch[:7])
    proxy.fail("503", path=path, times=3)
    with consuming(given=QUICK) as consumer:
        until(lambda: proxy.faults[0].times == 0)
        until(lambda: trial.stored() == 7)
        proxy.fail("503", path=path, times=math.inf)
        caplog.clear()
        trial.send(batch[7:])
        until(lambda: "answered 503" in caplog.text)
        proxy.faults.clear()
        until(lambda: trial.stored() == len(batch), 30)
    assert not consumer.tally.set_aside
    assert_as_replayed(trial.store("s"), archive, QUICK)


def test_a_field_takes_five_puts_in_any_stream_and_an_idle_turn_no_request(trial, consuming, proxy, monkeypatch):
    monkeypatch.setattr("streamst.store.bucket.Bucket.poll_seconds", math.inf)
    monkeypatch.setattr("streamst.store.locks.LEASE_SECONDS", 3600)
    monkeypatch.setattr("streamst.store.segments.MAX_ROWS", 1)  # so that there are many segments, and no merges
    batch = messages("s", streamst.simulate(sites=4, periods=51))

    def requests_until_saved(part):
        proxy.requests.clear()
        trial.send(part)
        until(lambda: re.search(r"manifest.json.* PUT \S+/.progress", "".join(seen())))
        return seen()

    def seen():
        return [f" {each.method} {each.path}" for each in proxy.requests if "?delete" not in each.path]

    with consuming(given=QUICK):
        for start, stop in [(0, 2), (4, 50)]:
            trial.send(batch[start:stop])
            until(lambda stop=stop: trial.stored() == stop)
            requests_until_saved([batch[stop]])
            requests = requests_until_saved([batch[stop + 1]])
            assert len(requests) == 5, requests
        time.sleep(0.6)
        assert seen() == requests
