"""A consumer's place in its group. Everything that touches the Kafka consumer is here, on the main thread."""

import logging
import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from streamst.service.kafka.clients import Settings
from streamst.service.kafka.metrics import Metrics
from streamst.service.kafka.partition_offsets import Partition

_TIMEOUT_MS = 3000
_CHECK_SECONDS = 2.0
_JOIN_SECONDS = 60.0
log = logging.getLogger(__name__)


class Outage:
    """Says once that the broker is gone, and once that it is back."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self.on = metrics, False

    def begin(self, message: str) -> None:
        if not self.on:
            log.warning(f"{message}; trying again until it works")
        self.on = True
        self._metrics.broker_up.set(0)

    def end(self) -> None:
        if self.on:
            log.info("the broker answers now")
        self.on = False
        self._metrics.broker_up.set(1)


class GroupMember(ConsumerRebalanceListener):
    def __init__(self, settings: Settings, metrics: Metrics, outage: Outage) -> None:
        self._topic, self._cluster, self._metrics, self._outage = settings.topic, settings.cluster, metrics, outage
        self._client = settings.cluster.consumer(settings.group)
        self.assigned: list[TopicPartition] | None = None  # None while the group decides
        self.stale = False  # what was worked out from the last assignment no longer holds
        self._committed: dict[int, int] = {}
        self._check_at, self._complaint = 0.0, ""
        self._group, self._join_by = settings.group, time.monotonic() + _JOIN_SECONDS
        self._client.subscribe([settings.topic], listener=self)

    # These run on the client's I/O thread, inside a poll, and must not wait for anything.
    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        self.assigned, self.stale, self._join_by = None, True, time.monotonic() + _JOIN_SECONDS

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._client.pause(*assigned)
        for partition in assigned:
            # Any position will do until the stores have spoken; with none, the client would ask for the group's.
            self._client.seek(partition, 0)
        self.assigned, self.stale, self._committed = sorted(assigned), True, {}
        self._metrics.assignments.inc()
        self._metrics.lag.clear()

    def poll(self, *, paused: bool, milliseconds: int = 0) -> list[Any]:
        """Stay in the group, and unless `paused`, fetch."""
        (self._client.pause if paused or self.stale else self._client.resume)(*self.assigned or [])
        # kafka-python 3.0 forgets for good a join that new metadata started, if a poll ends in the middle of it.
        if (coordinator := self._client._coordinator).rejoining:
            coordinator.request_rejoin()
        records: list[Any] = []
        try:
            for batch in self._client.poll(max(milliseconds, 10)).values():
                records += batch
            # kafka-python throws away a join that ends between two polls, and starts another rebalance.
            if coordinator.rejoining:
                coordinator.request_rejoin()
                self._client.poll(500)
        except (errors.OffsetOutOfRangeError, errors.LogTruncationError):
            self.stale = True  # Starting afresh finds what was lost, and reports it.
        except errors.KafkaError as error:
            if (complaint := self._cluster.why(error)) != self._complaint and not self._outage.on:
                log.warning(f"reading {self._topic} failed, and is tried again: {complaint}")
            self._complaint = complaint
            time.sleep(0.5)
        return [] if self.stale else records

    def bounds(self) -> dict[int, tuple[int, int]] | None:
        """The first and the end offset of each partition, or None if the broker does not say."""
        assigned = self.assigned or []
        try:
            first = self._client.beginning_offsets(assigned, _TIMEOUT_MS) if assigned else {}
            end = self._client.end_offsets(assigned, _TIMEOUT_MS) if assigned else {}
        except errors.KafkaError as error:
            self._outage.begin(self._cluster.why_unreachable(error))
            time.sleep(0.2)
            return None
        self._outage.end()
        return {each.partition: (first[each], end[each]) for each in assigned}

    def lag(self) -> int | None:
        """The messages that wait on the broker. A poll is silent about an outage, so this is also what finds one."""
        self._check_at = time.monotonic() + _CHECK_SECONDS
        if not self.assigned and not self._cluster.listens():
            self._outage.begin(self._cluster.why_unreachable())
            return None
        if self.assigned is None or (bounds := self.bounds()) is None:
            return None
        total = 0
        for partition in self.assigned:
            try:
                position = self._client.position(partition, _TIMEOUT_MS)
            except errors.KafkaError:
                return None
            lag = bounds[partition.partition][1] - (position or 0)
            self.stale |= lag < 0
            self._metrics.lag.labels(str(partition.partition)).set(max(lag, 0))
            total += abs(lag)
        return total

    def watch(self) -> None:
        if time.monotonic() >= self._check_at:
            self.lag()
        if self._outage.on:
            self._join_by = time.monotonic() + _JOIN_SECONDS
        elif self.assigned is None and time.monotonic() > self._join_by:
            self._join_by = math.inf
            log.warning(
                f"the group {self._group} is slow to share out its partitions; the broker may be waiting for a "
                "member that crashed. If this lasts, choose another --group, which loses nothing"
            )

    def follow(self, partitions: Mapping[int, Partition]) -> None:
        """Seek where the stores ask, and tell the broker how far they have come."""
        if self.stale:
            return
        for number, partition in partitions.items():
            if partition.moved:
                self._client.seek(TopicPartition(self._topic, number), partition.position)
                partition.moved = False
        self.commit({number: partition.safe for number, partition in partitions.items()})

    def commit(self, offsets: dict[int, int]) -> None:
        """Only tools that watch the group's lag read these offsets, so a failure costs nothing."""
        if offsets != self._committed and self.assigned and not self._outage.on:
            named = {TopicPartition(self._topic, n): OffsetAndMetadata(offset, "", -1) for n, offset in offsets.items()}
            with suppress(errors.KafkaError):
                self._client.commit(named, timeout_ms=1000)
                self._committed = offsets

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._client.close(autocommit=False, timeout_ms=2000)
