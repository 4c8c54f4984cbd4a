"""The consumer's loop, and its place in its group.

The main thread polls and a worker does the rest, so that no step is too slow for the group.
"""

import logging
import math
import re
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from streamst.engine.resources import threads_for
from streamst.errors import InputError
from streamst.service.kafka.assignment import Assignment
from streamst.service.kafka.clients import Settings, quiet_clients
from streamst.service.kafka.metrics import Metrics, Tally
from streamst.service.kafka.partition_offsets import Partition, SavedOffsets
from streamst.service.kafka.sinks import AlertOutbox, DeadLetters, Sinks, Webhook
from streamst.store import Membership, Unreachable

_TIMEOUT_MS = 3000
_CHECK_SECONDS = 2.0
_JOIN_SECONDS = 60.0
_POLL_MS = 200
_LINGER_SECONDS = 5.0
_PARTITIONS = 4  # of a topic of fields that is missing
_TLS_OR_SASL = re.compile("SSL|Sasl")  # in the name or the text of an error
log = logging.getLogger(__name__)
T = TypeVar("T")


class Outage:
    """Says once that the broker is gone, once if TLS or SASL then turns out to fail, and once that it is back."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self.on = metrics, False
        self._said = ""

    def begin(self, message: str) -> None:
        if not self.on or (_TLS_OR_SASL.search(message) and not _TLS_OR_SASL.search(self._said)):
            log.warning(f"{message}; trying again until it works")
            self._said = message
        self.on = True
        self._metrics.broker_up.set(0)

    def end(self) -> None:
        if self.on:
            log.info("the broker answers now")
        self.on = False
        self._metrics.broker_up.set(1)


class GroupMember(ConsumerRebalanceListener):
    """A consumer's place in its group. Everything that touches the Kafka consumer is here, on the main thread."""

    def __init__(self, settings: Settings, metrics: Metrics, outage: Outage) -> None:
        self._topic, self._cluster, self._metrics, self._outage = settings.topic, settings.cluster, metrics, outage
        self._client = settings.cluster.consumer(settings.group)
        self.assigned: list[TopicPartition] | None = None  # None while the group decides
        self.membership: Membership | None = None  # as of the last assignment
        self.stale = False  # what was worked out from the last assignment no longer holds
        self._reading: set[TopicPartition] = set()  # those of `assigned` that had a leader when reading began
        self._leaderless: set[TopicPartition] = set()
        self._truncated: dict[int, int] = {}  # the first offset that the broker has lost, by partition
        self._interrupted = False  # a poll failed, and may have dropped records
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
        self.membership = self._group, self._client.group_metadata().generation_id
        self._metrics.assignments.inc()
        self._metrics.lag.clear()

    def broker_answers(self) -> bool:
        return self._bounds() is not None

    def begin(self) -> dict[int, tuple[int, int]] | None:
        """Start afresh on the partitions that have a leader, and give their bounds; None if that cannot be done yet."""
        if self.assigned is None or (bounds := self._bounds()) is None:
            return None
        self._reading = {each for each in self.assigned if each.partition in bounds}
        self.stale = False
        for number in bounds.keys() & self._truncated.keys():
            # New messages may have filled the lost offsets since, and must not be taken for those already stored.
            first, end = bounds[number]
            bounds[number] = first, min(end, self._truncated.pop(number))
        return bounds

    def check_fencing(self) -> None:
        if self._client.fenced:
            raise InputError(
                f"another consumer joined the group {self._group} with this one's group_instance_id "
                f"({self._cluster.settings.get('group_instance_id')}), and took its place; give each its own"
            )

    def poll(self, *, paused: bool, milliseconds: int = 0) -> list[Any]:
        """Stay in the group, and unless `paused`, fetch."""
        self._metrics.health.polled()
        self._client.pause(*self.assigned or [])
        if not (paused or self.stale):
            self._client.resume(*self._reading)
        records: list[Any] = []
        try:
            records = self._client.records(max(milliseconds, 10))
        except errors.OffsetOutOfRangeError:
            self.stale = True  # Starting afresh finds what was lost, and reports it.
        except errors.LogTruncationError as error:
            self._report_truncation(error.divergent_offsets)
        except errors.FencedInstanceIdError:
            self._client.fenced = True
        except errors.KafkaError as error:
            if (complaint := self._cluster.why(error)) != self._complaint and not self._outage.on:
                log.warning(f"reading {self._topic} failed, and is tried again: {complaint}")
            self._complaint, self._interrupted = complaint, True
            time.sleep(0.5)
        self.stale |= self._client.fenced
        return [] if self.stale else records

    def _report_truncation(self, divergent: Mapping[TopicPartition, OffsetAndMetadata | None]) -> None:
        self.stale = True
        for partition, point in divergent.items():
            self._truncated[partition.partition] = point.offset if point else 0
            self._metrics.truncations.inc()
            where = f"offset {point.offset:,}" if point else "an unknown offset"
            log.error(
                f"{self._topic}/{partition.partition} was truncated at {where}: its new leader lacks messages that "
                "were read. The stores keep them, but one that is restored from a backup would not get them again"
            )

    def _led(self) -> list[TopicPartition]:
        """The assigned partitions that have a leader. Says once of each other that it has none."""
        assigned = self.assigned or []
        leaderless = {each for each in assigned if not self._client.has_leader(each)}
        for each in sorted(leaderless - self._leaderless):
            log.warning(f"{self._topic}/{each.partition} has no leader; its streams wait, and the others go on")
        self._leaderless = leaderless
        self._metrics.leaderless.set(len(leaderless))
        return [each for each in assigned if each not in leaderless]

    def _bounds(self) -> dict[int, tuple[int, int]] | None:
        """The first and the end offset of each partition that has a leader, or None if the broker does not say."""
        if not (led := self._led()) and not self._cluster.listens():
            self._outage.begin(self._cluster.why_unreachable())
            return None
        try:
            first = self._client.beginning_offsets(led, _TIMEOUT_MS) if led else {}
            end = self._client.end_offsets(led, _TIMEOUT_MS) if led else {}
        except (errors.KafkaError, KeyError) as error:
            # A KeyError is the client's word for a leader that went during the request.
            if self._led() == led and not isinstance(error, KeyError):
                self._outage.begin(self._cluster.why_unreachable(error))
            time.sleep(0.2)
            return None
        self._outage.end()
        return {each.partition: (first[each], end[each]) for each in led}

    def lag(self) -> int | None:
        """The messages that wait on the broker. A poll is silent about an outage, so this is also what finds one."""
        self._check_at = time.monotonic() + _CHECK_SECONDS
        if self.assigned is None:
            if not self._cluster.listens():
                self._outage.begin(self._cluster.why_unreachable())
            return None
        if (bounds := self._bounds()) is None:
            return None
        total = 0
        for number, (_, end) in bounds.items():
            partition = TopicPartition(self._topic, number)
            self.stale |= partition not in self._reading  # It has a leader at last.
            if self.stale:
                return None
            lag = end - self._client.next_offset(partition)
            self.stale |= lag < 0
            self._metrics.lag.labels(str(number)).set(max(lag, 0))
            total += abs(lag)
        return None if self._leaderless else total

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

    def pass_over_markers(self, partitions: Mapping[int, Partition]) -> None:
        """Once all that was polled has been taken, count as read the offsets that held no message."""
        if not (self.stale or self._interrupted):
            for number, partition in partitions.items():
                partition.pass_over(self._client.next_offset(TopicPartition(self._topic, number)))

    def follow(self, partitions: Mapping[int, Partition]) -> None:
        """Seek where the stores ask, and tell the broker how far they have come."""
        if self.stale:
            return
        for number, partition in partitions.items():
            if partition.moved or self._interrupted:
                self._client.seek(TopicPartition(self._topic, number), partition.position)
                partition.moved = False
        self._interrupted = False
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


def run(settings: Settings, stop: threading.Event, metrics: Metrics | None = None) -> Tally:
    """Consume until `stop` is set, or until the topic has been idle for `settings.exit_when_idle` seconds."""
    metrics = metrics or Metrics()
    outage = Outage(metrics)
    with ExitStack() as stack:
        stack.enter_context(quiet_clients())
        if settings.metrics_port is not None:
            stack.enter_context(metrics.served(settings.metrics_host, settings.metrics_port))
        stack.enter_context(threads_for(0))
        if not (clients := _connect(settings, metrics, outage, stop)):
            return metrics.tally
        producer, group = clients
        stack.callback(producer.close, timeout=1)
        stack.callback(group.close)
        webhook = None
        if settings.webhook:
            webhook = stack.enter_context(closing(Webhook(settings.webhook, settings.webhook_token)))
        outbox = AlertOutbox(producer, settings.alerts_topic, webhook)
        sinks = Sinks(DeadLetters(producer, settings.dead_letter_topic), outbox, metrics)
        worker = stack.enter_context(ThreadPoolExecutor(1, "streams"))
        _Loop(settings, group, sinks, worker, stop).run()
    return metrics.tally


def _connect(
    settings: Settings, metrics: Metrics, outage: Outage, stop: threading.Event
) -> tuple[Any, GroupMember] | None:
    cluster = settings.cluster
    while not stop.is_set():
        metrics.health.polled()
        try:
            if cluster.listens():
                risks = cluster.ensure_topics(
                    {settings.topic: _PARTITIONS, settings.alerts_topic: 1, settings.dead_letter_topic: 1}
                )
                with ExitStack() as undo:
                    producer = cluster.producer()
                    undo.callback(producer.close, timeout=0)
                    group = GroupMember(settings, metrics, outage)
                    undo.pop_all()
                outage.end()
                for risk in risks:
                    log.warning(risk)
                return producer, group
            outage.begin(cluster.why_unreachable())
        except (errors.KafkaError, OSError) as error:
            outage.begin(cluster.why_unreachable(error))
        stop.wait(1.0)
    return None


@dataclass
class _Loop:
    settings: Settings
    group: GroupMember
    sinks: Sinks
    worker: ThreadPoolExecutor
    stop: threading.Event
    _bucket_down: bool = False

    def run(self) -> None:
        group, finished = self.group, False
        while not (finished or self.stop.is_set()):
            group.check_fencing()
            if (assignment := self._take_up()) is None:
                group.poll(paused=True, milliseconds=_POLL_MS)
                group.watch()
                continue
            places = [f"{each.label} from offset {each.position:,}" for each in assignment.partitions.values()]
            log.info(f"reading {', '.join(places)}" if places else "standing by: there is no partition to read")
            finished = self._read(assignment)
            self._await(partial(assignment.close, 0.2 if group.stale else _LINGER_SECONDS))
            group.follow(assignment.partitions)

    def _take_up(self) -> Assignment | None:
        """The work on the assigned partitions, or None while the group, the broker or the bucket is not ready."""
        group, assigned = self.group, self.group.assigned
        if assigned is None or not group.broker_answers():
            return None
        saved = self._saved_offsets([each.partition for each in assigned])
        if saved is None or group.assigned is not assigned or (bounds := group.begin()) is None:
            return None
        return self._await(partial(Assignment, self.settings, bounds, saved, self.sinks, group.membership))

    def _saved_offsets(self, numbers: list[int]) -> SavedOffsets | None:
        try:
            saved = self._await(partial(SavedOffsets.read, self.settings.root, self.settings.topic, numbers))
        except Unreachable as error:
            if not self._bucket_down:
                log.warning(f"{error}; trying again until it works")
            self._bucket_down = True
            self.stop.wait(0.5)
            return None
        self._bucket_down = False
        return saved

    def _read(self, assignment: Assignment) -> bool:
        """Until the assignment ends or a stop is asked for. True if it ended because all was read."""
        group, idle_limit, heard = self.group, self.settings.exit_when_idle, time.monotonic()
        while not (group.stale or self.stop.is_set()):
            group.follow(assignment.partitions)
            group.watch()
            busy = assignment.busy
            records = group.poll(paused=busy, milliseconds=0 if busy else _POLL_MS)
            if group.stale:
                break
            heard = time.monotonic() if records else heard
            quiet = idle_limit is not None and not records and time.monotonic() - heard >= idle_limit
            ending = quiet and not assignment.streams.waiting and group.lag() == 0
            # The turn that ends a long piece of work commits only if the next poll finds nothing.
            self._await(partial(assignment.turn, records, idle=not (records or busy), overdue=ending))
            group.pass_over_markers(assignment.partitions)
            unread = any(partition.moved for partition in assignment.partitions.values())
            if ending and not (assignment.busy or assignment.streams.waiting or unread or group.stale):
                return True
        return False

    def _await(self, job: Callable[[], T]) -> T:
        future = self.worker.submit(copy_context().run, job)  # so that its errors name flags
        with self.sinks.metrics.health.working():
            while not wait([future], 0.25 if self.group.assigned is not None else 0).done:
                self.group.poll(paused=True)
        return future.result()
