"""kafka-python's consumer, with its faults mended.

This is the only file that uses the client's private attributes, and the reason why `pyproject.toml` names one exact
version of it. To raise that version, run `tests/service/kafka`, and delete what the client has since mended.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kafka import KafkaConsumer, TopicPartition, codec, errors
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecordBatch

from streamst.errors import InputError

_CODECS = {"python-snappy": codec.has_snappy, "lz4": codec.has_lz4, "zstandard": codec.has_zstd}
_NO_LEADER = -1
_JOIN_MS = 500


@dataclass(frozen=True)
class Undecodable:
    """What a poll gives in the place of a batch that cannot be decoded. `offset` is the last that it stands for."""

    topic: str
    partition: int
    offset: int
    value: bytes  # the batch, as the broker sent it
    reason: str
    key: None = None


class _Batches:
    """The batches of one fetch, with the latest kept at hand."""

    def __init__(self, records: Any) -> None:
        self._records = records
        self.raw = b""
        self._latest: Any = None

    def next_batch(self) -> Any:
        self.raw, self._latest = self._records._next_slice, None
        self._latest = self._records.next_batch()
        return self._latest

    def end(self, offset: int) -> int:
        """The offset after the latest batch. If its header cannot be trusted, only `offset` itself is given up."""
        if isinstance(self._latest, DefaultRecordBatch) and DefaultRecordBatch(self.raw).validate_crc():
            return max(int(self._latest.next_offset), offset)
        return offset + 1


class _Records(Fetcher.PartitionRecords):
    """One partition's part of a fetch. The client's own never ends once a batch has raised, and so hangs the poll."""

    def __init__(self, failed_at: dict[TopicPartition, int], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._failed_at = failed_at

    def _unpack_records(self, partition: TopicPartition, records: Any, *deserializers: Any) -> Iterator[Any]:
        batches = _Batches(records)
        try:
            yield from super()._unpack_records(partition, batches, *deserializers)
        except Exception as error:  # Each codec has errors of its own.
            self.next_fetch_offset: int = max(self.next_fetch_offset, self.fetch_offset)
            first = self.next_fetch_offset
            # The harm may have been done on the way, so it is fetched once more before it is given up.
            if self._failed_at.get(partition) == first:
                self.next_fetch_offset = end = batches.end(first)
                if end > first:
                    reason = f"the batch at offsets {first:,} to {end - 1:,} cannot be decoded ({error!r})"
                    yield Undecodable(partition.topic, partition.partition, end - 1, bytes(batches.raw), reason)
            self._failed_at[partition] = first
            self.drain()


class MendedConsumer(KafkaConsumer):
    """A consumer that survives a bad batch, finishes its joins, and tells when it is fenced or lacks a leader."""

    def __init__(self, **config: Any) -> None:
        # Without its codec, a sound batch would be given up.
        if missing := [name for name, is_there in _CODECS.items() if not is_there()]:
            raise InputError(f"compressed messages cannot be read; run `pip install {' '.join(missing)}`")
        super().__init__(**config)
        self.fenced = False  # another consumer has taken this one's group_instance_id
        self._failed_at: dict[TopicPartition, int] = {}
        self._fetcher.PartitionRecords = self._fetched
        self._handle_offsets = self._fetcher._handle_list_offsets_response
        self._fetcher._handle_list_offsets_response = self._notice_new_leader
        self._handle_heartbeat = self._coordinator._handle_heartbeat_response
        self._coordinator._handle_heartbeat_response = self._notice_fencing

    def records(self, timeout_ms: int) -> list[Any]:
        """One poll's records, in order within each partition."""
        coordinator = self._coordinator
        # The client forgets for good a join that new metadata started, if a poll ends in the middle of it.
        if coordinator.rejoining:
            coordinator.request_rejoin()
        records = [record for batch in self.poll(timeout_ms).values() for record in batch]
        # It also throws away a join that ends between two polls, and starts another rebalance.
        if coordinator.rejoining:
            coordinator.request_rejoin()
            self.poll(_JOIN_MS)
        return records

    def next_offset(self, partition: TopicPartition) -> int:
        """As `position`, which can wait for the broker, and can take the news of a truncation from the next poll."""
        return int(self._subscription.assignment[partition].position.offset)

    def has_leader(self, partition: TopicPartition) -> bool:
        """Asked for the offsets of a partition that has none, the client raises a KeyError or waits in vain."""
        if leaderless := self._cluster.leader_for_partition(partition) == _NO_LEADER:
            self._cluster.request_update()
        return not leaderless

    def _fetched(self, offset: int, partition: TopicPartition, *arguments: Any, **options: Any) -> _Records:
        records = _Records(self._failed_at, offset, partition, *arguments, **options)
        # At an empty fetch the client forgets the epoch of the last record, without which it sees no truncation.
        records.leader_epoch = self._subscription.assignment[partition].position.leader_epoch
        return records

    def _notice_new_leader(self, response: Any) -> Any:
        """The client would go on asking the old leader for offsets, until its metadata expired."""
        offsets, to_retry = self._handle_offsets(response)
        if to_retry:
            self._cluster.request_update()
        return offsets, to_retry

    def _notice_fencing(self, response: Any, *arguments: Any) -> None:
        """The client would only stop its heartbeats, and go on reading."""
        self.fenced |= response.error_code == errors.FencedInstanceIdError.errno
        self._handle_heartbeat(response, *arguments)
