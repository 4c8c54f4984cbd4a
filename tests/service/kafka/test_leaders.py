"""A consumer on a cluster of three brokers, whose leaders come and go."""

from contextlib import closing
from types import SimpleNamespace

import pytest
from kafka import TopicPartition
from kafka.cluster import ClusterMetadata
from kafka.consumer.fetcher import Fetcher

import streamst
from replay.benchmarks.kafka.broker import free_port
from replay.benchmarks.kafka.harness import Trial, assert_as_replayed, messages, until
from replay.benchmarks.speed.kafka import Gauges
from streamst.service.kafka.clients import Cluster

pytest.importorskip("confluent_kafka")
from replay.benchmarks.kafka.mock_cluster import CLIENT, NO_LEADER, mock_cluster

QUICK = {"members": ["climatology"]}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("streamst.service.kafka.consumer._CHECK_SECONDS", 0.1)
    with mock_cluster() as cluster:
        yield cluster


@pytest.fixture
def trial(cluster, tmp_path):
    trial = Trial(cluster.bootstrap, tmp_path)
    for suffix in ("", ".alerts", ".dead-letters"):
        cluster.create(trial.topic + suffix, 2)
    return trial


def send(trial, partition, batch):
    with closing(Cluster(trial.bootstrap, CLIENT).producer()) as producer:
        for future in [producer.send(trial.topic, value, key, partition=partition) for key, value in batch]:
            future.get(120)


def test_a_partition_with_no_leader_holds_up_no_other_and_is_read_once_it_has_one(cluster, trial, consuming, caplog):
    archive, gauges = streamst.simulate(sites=3, periods=6, variables=1), Gauges(port := free_port())
    served, waiting = messages("served", archive), messages("waiting", archive)
    send(trial, 0, served)
    send(trial, 1, waiting[:4])
    cluster.set_leader(trial.topic, 1, NO_LEADER)
    with consuming(CLIENT, given=QUICK, metrics_port=port) as consumer:
        until(lambda: consumer.tally.steps == 6 or consumer.future.done())
        assert gauges.value("partitions_leaderless") == gauges.value("broker_up") == 1
        cluster.set_leader(trial.topic, 1, 2)
        until(lambda: consumer.tally.steps == 9)

        cluster.set_leader(trial.topic, 1, NO_LEADER)
        until(lambda: gauges.value("partitions_leaderless") == 1)
        cluster.set_leader(trial.topic, 1, 3)
        send(trial, 1, waiting[4:])
        until(lambda: consumer.tally.steps == 12)
    assert caplog.text.count(f"{trial.topic}/1 has no leader") == 2
    assert "replication" not in caplog.text
    for name in ("served", "waiting"):
        assert_as_replayed(trial.root / name, archive, QUICK)


def test_offsets_are_asked_of_the_new_leader_though_nothing_is_being_fetched(cluster, trial):
    partition = TopicPartition(trial.topic, 0)
    send(trial, 0, [(b"a", b"one")])
    with closing(Cluster(trial.bootstrap, CLIENT).consumer("group")) as client:
        for broker in (1, 2):
            cluster.set_leader(trial.topic, 0, broker)
            assert client.end_offsets([partition], 20_000) == {partition: 1}


def test_a_truncated_log_is_reported_and_its_offsets_are_read_anew(cluster, trial, consuming, caplog, monkeypatch):
    answers = iter([3])

    async def where_the_epoch_ended(fetcher, _, positions):
        """The mock can neither lose messages nor take this request, so the new leader's answer is made up."""
        end = SimpleNamespace(partition=0, error_code=0, leader_epoch=1, end_offset=next(answers, len(queue)))
        answer = SimpleNamespace(topics=[SimpleNamespace(topic=trial.topic, partitions=[end])])
        return fetcher._handle_offset_for_leader_epoch_response(answer, positions)

    monkeypatch.setattr(Fetcher, "_send_offset_for_leader_epoch_request", where_the_epoch_ended)
    archive = streamst.simulate(sites=3, periods=6, variables=1)
    cluster.set_leader(trial.topic, 0, 1)
    send(trial, 0, queue := messages("a", archive))
    with consuming(CLIENT, given=QUICK) as consumer:
        until(lambda: trial.stored() == len(queue))
        cluster.set_leader(trial.topic, 0, 2)
        # The client ignores the epochs of a broker before Kafka 2.4, which the mock has to pass for.
        monkeypatch.setattr(ClusterMetadata, "leader_epoch_for_partition", lambda _, each: -1 if each.partition else 2)
        until(lambda: consumer.tally.messages == 2 * len(queue))
    assert caplog.text.count(f"{trial.topic}/0 was truncated at offset 3") == 1
    assert_as_replayed(trial.root / "a", archive, QUICK)
