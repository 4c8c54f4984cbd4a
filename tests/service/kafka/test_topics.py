"""What other producers and operators do to a topic: compression, damage, transactions, compaction and twins."""

import base64
import struct
from contextlib import closing

import pytest
from crc32c import crc32c
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition
from kafka.consumer import fetcher

import streamst
from replay.benchmarks.kafka.harness import assert_as_replayed, messages, read, send, until
from streamst.cli import main
from streamst.errors import InputError
from streamst.service.kafka.clients import Cluster

QUICK = {"members": ["climatology"]}
CHECKSUM, ATTRIBUTES, RECORDS = 17, 21, 61  # where each starts in a batch


@pytest.fixture(scope="module")
def archive():
    return streamst.simulate(sites=40, periods=8, variables=1)


def send_as_one_batch(trial, batch, **settings):
    send(trial.bootstrap, trial.topic, [], partitions=1)
    with closing(KafkaProducer(bootstrap_servers=trial.bootstrap, linger_ms=10_000, **settings)) as producer:
        futures = [producer.send(trial.topic, value, key) for key, value in batch]
        producer.flush()
    assert all(future.succeeded() for future in futures)


def test_batches_of_every_codec_are_read(trial, drain, archive):
    queue = messages("a", archive)
    for part, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        # Sent twice, the messages shrink, and so are not left uncompressed.
        send_as_one_batch(trial, 2 * queue[2 * part : 2 * part + 3], compression_type=codec)
    assert drain(given=QUICK).dead_letters == 0
    assert_as_replayed(trial.root / "a", archive, QUICK)


def test_an_install_that_lacks_a_codec_is_refused(trial, monkeypatch):
    monkeypatch.setattr("streamst.service.kafka.mended_client._CODECS", {"lz4": lambda: False})
    with pytest.raises(InputError, match="pip install lz4"):
        Cluster(trial.bootstrap).consumer("group")


def test_batches_that_cannot_be_decoded_become_dead_letters_and_reading_goes_on(trial, drain, archive, monkeypatch):
    parse, fetches = fetcher.MemoryRecords, []

    def damage(batch):
        (offset,) = struct.unpack_from(">q", batch)
        fetches.append(offset)
        if offset == 3:  # It claims to be zstd, under a sound checksum.
            batch[ATTRIBUTES + 1] |= 4
            struct.pack_into(">I", batch, CHECKSUM, crc32c(batch[ATTRIBUTES:]))
        if offset == 5 or (offset == 7 and fetches.count(7) == 1):  # on the disk, and once on the way
            batch[RECORDS] ^= 1
        return batch

    def damaged(fetched):
        """The broker takes no bad batch, so the harm is done as the bytes arrive."""
        rest, batches = bytearray(fetched or b""), []
        while rest:
            size = 12 + struct.unpack_from(">i", rest, 8)[0]
            batches, rest = [*batches, rest[:size]], rest[size:]
        return parse(b"".join(damage(batch) for batch in batches[:1]))

    queue, doomed = messages("a", archive), [(b"a", b"doomed")] * 2
    for batch in (queue[:3], doomed, doomed, queue[3:]):
        send_as_one_batch(trial, batch)
    with monkeypatch.context() as patch:
        patch.setattr(fetcher, "MemoryRecords", damaged)
        assert drain(given=QUICK).dead_letters == 3
    assert_as_replayed(trial.root / "a", archive, QUICK)
    letters = read(trial.bootstrap, f"{trial.topic}.dead-letters")
    assert [each["reason"].partition(" cannot be decoded")[0] for each in letters] == [
        f"the batch at offsets {first} to {last}" for first, last in [(3, 4), (5, 5), (6, 6)]
    ]
    assert all(b"doomed" in base64.b64decode(each["value_base64"]) for each in letters)


def test_aborted_messages_are_not_learned_and_markers_are_neither_lag_nor_loss(trial, drain, archive, caplog):
    send(trial.bootstrap, trial.topic, [], partitions=1)
    with closing(KafkaProducer(bootstrap_servers=trial.bootstrap, transactional_id=trial.topic)) as producer:
        producer.init_transactions()
        for data, end in ((archive, producer.commit_transaction), (archive + 1, producer.abort_transaction)):
            producer.begin_transaction()
            for future in [producer.send(trial.topic, value, key) for key, value in messages("a", data)]:
                future.get(120)
            end()
    assert drain(given=QUICK).messages == 9
    assert_as_replayed(trial.root / "a", archive, QUICK)

    partition, end = TopicPartition(trial.topic, 0), 2 * (9 + 1)
    with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
        assert admin.list_group_offsets(trial.topic)[trial.topic][partition].offset == end
        admin.delete_records({partition: end})
    drain(given=QUICK)
    assert "lost to retention" not in caplog.text


def test_both_commands_warn_of_compaction_and_of_a_single_replica(trial, drain, archive, tmp_path, caplog, capsys):
    with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
        admin.create_topics({trial.topic: {"num_partitions": 1, "configs": {"cleanup.policy": "compact,delete"}}})
    drain()
    archive.to_netcdf(path := tmp_path / "fields.nc")
    assert main(["publish", str(path), "--bootstrap", trial.bootstrap, "--topic", trial.topic]) == 0
    for said in (caplog.text, " ".join("".join(capsys.readouterr()).split())):
        assert f"the topic {trial.topic} is compacted" in said
        assert f"the replication factor is 1 for {trial.topic}" in said
        assert "alerts is compacted" not in said


def test_a_consumer_whose_twin_takes_its_place_ends_with_the_reason(trial, consuming, archive):
    twins, queue = {"group_instance_id": "twin", "heartbeat_interval_ms": 100}, messages("a", archive)
    trial.send(queue[:5])
    with pytest.raises(InputError, match=r"group_instance_id \(twin\)"), consuming(twins, given=QUICK) as first:
        until(lambda: first.tally.steps == 4)
        with consuming(twins, given=QUICK):
            until(first.future.done)
            trial.send(queue[5:])
            until(lambda: trial.stored() == len(queue))
    assert_as_replayed(trial.root / "a", archive, QUICK)
