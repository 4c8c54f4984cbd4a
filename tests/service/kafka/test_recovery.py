"""A consumer among crashes, rivals, outages and stores that are not as it left them."""

import json
import os
import random
import shutil
import signal
import threading
import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, TopicPartition
from kafka.coordinator.consumer import ConsumerCoordinator

import streamst
from replay.benchmarks.kafka.broker import free_port, local_broker
from replay.benchmarks.kafka.harness import CRASHES, Trial, assert_as_replayed, messages, read, send, shifted, until
from replay.benchmarks.speed.kafka import Gauges
from streamst.engine.ingest.writer import StreamWriter
from streamst.errors import MemberError
from streamst.service.kafka.consumer import GroupMember
from streamst.service.kafka.partition_offsets import Partition, SavedOffsets
from streamst.service.messages.codec import decode
from streamst.store import Writer, locate
from tests.service.by_hand import shard

QUICK = {"members": ["climatology"]}
QUICKLY = ("--set", "members=[climatology]")


@pytest.fixture(scope="module")
def archive():
    return streamst.simulate(sites=4, periods=12, variables=1)


def send_in_line(trial, batch):
    send(trial.bootstrap, trial.topic, batch, partitions=1)


def delete_before(trial, offset):
    with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
        admin.delete_records({TopicPartition(trial.topic, 0): offset})


def test_kills_and_a_crash_at_each_point_of_a_commit_change_nothing_on_a_disordered_topic(trial):
    rng, archive = random.Random(1), shifted()
    queue = messages("a", archive, rng)
    tenth = len(queue) // 10
    for part in range(3):
        trial.kill_at_random(queue[part * 2 * tenth : (part + 1) * 2 * tenth], rng)
    trial.send([(b"a", b"broken"), *queue[6 * tenth :]])
    trial.crash_at_each_point()
    assert trial.finish({"a": archive}) > 0
    letters = read(trial.bootstrap, f"{trial.topic}.dead-letters")
    assert {each["key"] for each in letters} == {"a", "../x"}
    assert len({(each["partition"], each["offset"]) for each in letters}) == 1 + len(CRASHES)


def test_a_consumer_waits_for_a_broker_outlasts_its_restart_and_stops_cleanly(tmp_path, archive):
    queue = messages("a", archive)
    with local_broker(tmp_path / "broker") as broker:
        trial = Trial(broker.bootstrap, tmp_path)
        trial.send(queue[:6])
        broker.stop()
        with trial.consumer(*QUICKLY) as process:
            until(lambda: "cannot be reached" in process.said())
            broker.start()
            until(lambda: trial.stored() == 6)
            broker.stop()
            until(lambda: process.said().count("trying again") == 2)
            broker.start()
            trial.send(queue[6:])
            until(lambda: trial.stored() == len(queue))
            process.terminate()
            process.join(120)
            assert process.exitcode == 0
    usual = ("info: ", "Read ", "warning: the replication factor")
    assert [line for line in process.said().splitlines() if not line.startswith(usual)] == 2 * [
        f"warning: the broker at {broker.bootstrap} cannot be reached; trying again until it works"
    ]
    assert_as_replayed(trial.root / "a", archive, QUICK)


def test_a_second_consumer_takes_its_share_and_hands_it_back_on_ctrl_c(trial, consuming, archive):
    queues = [messages(name, archive) for name in "abcd"]

    def feed(part):
        before, batch = trial.stored(), [message for queue in queues for message in queue[part]]
        trial.send(batch)
        until(lambda: trial.stored() > before)

    def all_hold(steps):
        return all(streamst.open_stream(trial.root / name).status()["steps"] == steps for name in "abcd")

    trial.send(message for queue in queues for message in queue[:4])
    with consuming(given=QUICK) as first:
        until(lambda: first.tally.steps == 12)
        with trial.consumer(*QUICKLY, group=trial.topic) as second:
            until(lambda: "reading" in second.said())
            feed(slice(4, 8))
            until(lambda: all_hold(7))
            os.kill(second.pid, signal.SIGINT)
            feed(slice(8, None))
            second.join(120)
            assert second.exitcode == 0
            assert "Read 0 messages" not in second.said()
        until(lambda: all_hold(12))
    for name in "abcd":
        assert_as_replayed(trial.root / name, archive, QUICK)


def test_a_group_that_gives_no_partitions_is_reported_once(trial, consuming, caplog, monkeypatch):
    polls = []
    monkeypatch.setattr("streamst.service.kafka.consumer._JOIN_SECONDS", 0.0)
    monkeypatch.setattr("kafka.KafkaConsumer.poll", lambda *_: polls.append(time.sleep(0.01)) or {})
    with consuming():
        until(lambda: len(polls) > 10)
    assert caplog.text.count(f"the group {trial.topic} is slow") == 1


def test_a_join_that_new_partitions_start_and_that_outlasts_a_poll_is_finished(trial, consuming, monkeypatch):
    assign, gauges = ConsumerCoordinator._perform_assignment, Gauges(port := free_port())

    def slowly(coordinator, *given):
        shares = assign(coordinator, *given)
        time.sleep(0.3)
        return shares

    send_in_line(trial, [])
    with consuming({"metadata_max_age_ms": 200}, metrics_port=port):
        until(lambda: gauges.count("consumer_lag") == 1)
        monkeypatch.setattr(ConsumerCoordinator, "_perform_assignment", slowly)
        with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
            admin.create_partitions({trial.topic: 2})
        until(lambda: gauges.count("consumer_lag") == 2)


def test_a_step_slower_than_the_poll_interval_causes_no_rebalance(trial, consuming, archive, monkeypatch):
    work, slept, gauges = StreamWriter.advance, threading.Event(), Gauges(port := free_port())

    def slowly(writer, seconds):
        if not slept.is_set():
            time.sleep(4)
            slept.set()
        return work(writer, seconds)

    monkeypatch.setattr(StreamWriter, "advance", slowly)
    queue = messages("a", archive)
    trial.send(queue[:6])
    with consuming(
        {"max_poll_interval_ms": 2500, "heartbeat_interval_ms": 250}, given=QUICK, metrics_port=port
    ) as consumer:
        until(lambda: gauges.value("assignments_total"))
        assignments = gauges.value("assignments_total")
        until(slept.is_set)
        trial.send(queue[6:])
        until(lambda: consumer.tally.steps == 12)
        assert gauges.value("assignments_total") == assignments
    assert consumer.tally.messages == len(queue)


def test_offsets_lost_to_retention_are_reported_once_and_a_dormant_stream_reports_none(trial, drain, archive, caplog):
    queue = messages("busy", archive)
    send_in_line(trial, [*messages("dormant", archive)[:3], *queue[:5]])
    drain(given=QUICK)
    delete_before(trial, 8)
    assert drain(given=QUICK).messages == 0
    assert "lost" not in caplog.text

    send_in_line(trial, queue[5:])
    delete_before(trial, 10)
    assert drain(given=QUICK).messages == len(queue) - 7
    assert drain(given=QUICK).messages == 0
    assert caplog.text.count("lost") == caplog.text.count("offsets 8 to 9 were lost to retention") == 1


def test_shards_that_outlive_their_domain_are_learned_when_it_comes_again(trial, drain, archive):
    head, *shards = messages("a", archive)
    too_long = json.dumps(shard(domain=decode(head[1]).id, temp=[1] * 999)).encode()
    send_in_line(trial, [head, *shards, (b"a", too_long)])
    delete_before(trial, 1)
    assert drain(given=QUICK).dead_letters == 0
    send_in_line(trial, [head])
    drain(given=QUICK)
    assert_as_replayed(trial.root / "a", archive, QUICK)
    (letter,) = read(trial.bootstrap, f"{trial.topic}.dead-letters")
    assert (letter["offset"], letter["key"], letter["size"]) == (len(shards) + 1, "a", len(too_long))


def test_stores_that_were_restored_or_deleted_win_over_the_brokers_offset(trial, drain, archive, tmp_path):
    queue = messages("restored", archive)
    send_in_line(trial, [*messages("deleted", archive), *queue[:5]])
    drain(given=QUICK)
    shutil.copytree(trial.root / "restored", tmp_path / "backup")
    send_in_line(trial, queue[5:])
    drain(given=QUICK)
    shutil.rmtree(trial.root / "restored")
    shutil.copytree(tmp_path / "backup", trial.root / "restored")
    assert drain(given=QUICK).messages == len(queue) - 5
    shutil.rmtree(trial.root / "deleted")
    drain(given=QUICK)
    for name in ("restored", "deleted"):
        assert_as_replayed(trial.root / name, archive, QUICK)


def test_a_partition_that_starts_again_is_not_taken_for_one_already_read(tmp_path, caplog):
    Partition(locate(tmp_path), "t", 0, 0, 90, SavedOffsets({}, {0: None})).save(90)
    progress = SavedOffsets.read(locate(tmp_path), "t", [0]).progress
    anew = Partition(locate(tmp_path), "t", 0, 0, 5, SavedOffsets({"a": {"t/0": 90}}, progress))
    assert (anew.position, anew.source, anew.stores) == (0, "t/0#1", {})
    assert "was read to 90" in caplog.text


def test_a_damaged_or_differing_store_stops_no_other_and_catches_up_once_mended(trial, drain, archive):
    streamst.replay(archive, trial.root / "differing", until="2000-03", config={"members": ["persistence"]})
    streamst.replay(archive, trial.root / "damaged", until="2000-03", config=QUICK)
    manifest = trial.root / "damaged/manifest.json"
    whole = manifest.read_bytes()
    manifest.write_bytes(whole[:50])
    send_in_line(trial, [each for name in ("differing", "damaged", "sound") for each in messages(name, archive)])
    assert set(drain(given=QUICK).set_aside) == {"differing", "damaged"}
    assert_as_replayed(trial.root / "sound", archive, QUICK)

    manifest.write_bytes(whole)
    assert not drain().set_aside
    assert_as_replayed(trial.root / "damaged", archive, QUICK)
    assert_as_replayed(trial.root / "differing", archive, {"members": ["persistence"]})


def test_a_stream_whose_member_fails_stops_no_other_and_loses_nothing(trial, drain, archive, monkeypatch, caplog):
    step, reason = StreamWriter.advance, "the member 'mine' gave NaN"

    def failing(writer, seconds):
        if writer.sites == 3 and writer.last >= "2000-06":
            raise MemberError(reason)
        return step(writer, seconds)

    faulty = streamst.simulate(sites=3, periods=12, variables=1)
    queue = messages("faulty", faulty)
    with monkeypatch.context() as patch:
        patch.setattr(StreamWriter, "advance", failing)
        send_in_line(trial, [*queue[:8], *messages("sound", archive), *queue[8:]])
        assert drain(given=QUICK).set_aside == {"faulty": reason}
    assert caplog.text.count(reason) == 1
    assert_as_replayed(trial.root / "sound", archive, QUICK)

    assert not drain(given=QUICK).set_aside
    assert_as_replayed(trial.root / "faulty", faulty, QUICK)


def test_a_locked_store_is_waited_for_while_the_others_go_on(trial, consuming, archive):
    send_in_line(trial, [*messages("locked", archive), *messages("free", archive)])
    writer = Writer(trial.root / "locked")
    with consuming(given=QUICK, exit_when_idle=0) as consumer:
        with writer:
            until(lambda: consumer.tally.steps == 12)
        consumer.future.result(120)
    for name in ("locked", "free"):
        assert_as_replayed(trial.root / name, archive, QUICK)


def test_offsets_that_another_consumer_stores_during_a_start_are_not_taken_for_a_new_topic(
    trial, drain, archive, monkeypatch, caplog
):
    batch, begin = messages("s", archive), GroupMember.begin

    def pause_while_another_consumes(group):
        monkeypatch.setattr(GroupMember, "begin", begin)
        bounds = begin(group)
        if bounds is None:
            monkeypatch.setattr(GroupMember, "begin", pause_while_another_consumes)
        else:
            trial.send(batch[4:])
            drain(given=QUICK, group="another")
        return bounds

    trial.send(batch[:4])
    monkeypatch.setattr(GroupMember, "begin", pause_while_another_consumes)
    assert drain(given=QUICK).steps == 0
    assert "made anew" not in caplog.text
    assert_as_replayed(trial.root / "s", archive, QUICK)
