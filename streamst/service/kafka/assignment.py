"""The work on one assignment of partitions: messages to streams, steps, and commits. It runs on the worker thread."""

import gc
import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from streamst.engine.ingest.writer import StreamWriter
from streamst.errors import StreamstError
from streamst.service.ingest.receiver import Receiver
from streamst.service.kafka.clients import Settings
from streamst.service.kafka.mended_client import Undecodable
from streamst.service.kafka.metrics import Metrics
from streamst.service.kafka.partition_offsets import Partition, SavedOffsets
from streamst.service.kafka.sinks import Sinks
from streamst.service.messages.codec import stream_name
from streamst.service.messages.framing import BadMessage
from streamst.store import Fenced, Locked, Membership, Unreachable

# A store that is held or out of reach is tried again after this share of the wait so far, but no sooner than this.
_RETRY_SHARE, _RETRY_SECONDS = 0.25, 0.25
_FAULT_RETRY_SECONDS = 600.0
# In a rebalance the last owner lets go within moments, and that is not worth a word.
_QUIET_SECONDS = 5.0
TURN_SECONDS = 0.5
COMMIT_SECONDS = 2.0
_COMMIT_SHARE = 0.1  # of the time, under a backlog
_GARBAGE_SHARE = 0.02
_UNCOMMITTED_BYTES = 64 * 2**20
_ACKNOWLEDGE_SECONDS = 5.0
log = logging.getLogger(__name__)


@dataclass
class _SetAside:
    waits: bool  # for another writer or for the bucket, with no fault of its own
    retry_at: float
    since: float = field(default_factory=time.monotonic)
    told: bool = False


class OpenStreams:
    """The streams that a consumer has open, and those that it has set aside. One stream's fault stays its own."""

    def __init__(
        self, settings: Settings, partitions: Mapping[int, Partition], metrics: Metrics, membership: Membership | None
    ) -> None:
        self._settings, self._partitions, self._metrics = settings, partitions, metrics
        self._membership = membership
        self.open: dict[str, Receiver] = {}  # the least recently used first
        self._partitions_of: dict[str, set[int]] = {}
        self._set_aside: dict[str, _SetAside] = {}

    @property
    def waiting(self) -> bool:
        """Whether a stream has undelivered messages, and a store that another writer holds or that is out of reach."""
        undelivered = {name for partition in self._partitions.values() for name in partition.undelivered}
        return any(aside.waits and name in undelivered for name, aside in self._set_aside.items())

    def receiver(self, name: str, number: int) -> Receiver | None:
        """The stream's receiver, for a message of partition `number`; None while the stream is set aside."""
        self._partitions_of.setdefault(name, set()).add(number)
        if name in self.open:
            self.open[name] = self.open.pop(name)
        elif name not in self._set_aside:
            self._open(name)
        return self.open.get(name)

    def retry(self) -> None:
        now = time.monotonic()
        due = {name: aside.retry_at for name, aside in self._set_aside.items() if aside.retry_at <= now}
        for name in sorted(due, key=due.__getitem__):
            self._open(name)
            if time.monotonic() > now + TURN_SECONDS:
                break  # A bucket that does not answer takes long over each.
        self._metrics.streams.set(len(self.open))
        self._metrics.set_aside.set(len(self._set_aside))

    @contextmanager
    def isolating(self, name: str) -> Iterator[None]:
        """Set the stream aside if its store, a member or anything else fails. What it had not committed comes again."""
        try:
            yield
        except Exception as error:
            for number in self._partitions_of[name]:
                self._partitions[number].mark_for_redelivery(name, self._partitions[number].safe)
            if name in self.open:
                self._release(name)
            if isinstance(error, Fenced):
                log.info(f"another writer has taken over the stream '{name}'")
            (self._await_store if isinstance(error, Locked | Unreachable) else self._await_repair)(name, error)

    def over_limit(self) -> bool:
        return len(self.open) > self._settings.max_open_streams

    def evict(self, keep: set[str]) -> None:
        """Close the least recently used streams that have nothing in hand, until the rest are within the limit."""
        sources = [partition.source for partition in self._partitions.values()]
        for name, receiver in list(self.open.items()):
            if not self.over_limit():
                return
            busy = receiver.dirty or receiver.writer.behind or any(receiver.held(each) is not None for each in sources)
            if not (busy or receiver.writer.training) and name not in keep:
                self._release(name)
                del self._partitions_of[name]

    def close(self) -> None:
        for name in list(self.open):
            self._release(name)

    def _release(self, name: str) -> None:
        self._metrics.scored(name, {})
        with suppress(StreamstError, OSError):
            self.open.pop(name).close()

    def _open(self, name: str) -> None:
        settings = self._settings
        with self.isolating(name):
            try:
                receiver = Receiver(
                    settings.root / name,
                    settings.given,
                    wait_seconds=settings.wait_seconds,
                    membership=self._membership,
                )
            except (Locked, Unreachable) as error:
                self._await_store(name, error)
                return
            self.open[name] = receiver
            receiver.take_edits()
            self._set_aside.pop(name, None)
            self._metrics.tally.set_aside.pop(name, None)
            for partition in self._partitions.values():
                partition.redeliver(name, receiver.offset(partition.source) or 0)

    def _await_store(self, name: str, error: Exception) -> None:
        now = time.monotonic()
        aside = self._set_aside.setdefault(name, _SetAside(True, now))
        pause = min(_RETRY_SHARE * (now - aside.since), self._settings.root.poll_seconds)
        aside.waits, aside.retry_at = True, now + max(pause, _RETRY_SECONDS)
        held = isinstance(error, Locked)
        if not aside.told and (not held or now - aside.since > _QUIET_SECONDS):
            aside.told = True
            log.warning(f"the stream '{name}' waits for its store: {str(error).partition('; ')[0] if held else error}")

    def _await_repair(self, name: str, error: Exception) -> None:
        reason = str(error) if isinstance(error, StreamstError) else f"{type(error).__name__}: {error}"
        if self._metrics.tally.set_aside.get(name) != reason:
            log.error(f"the stream '{name}' is set aside, and its messages stay on the topic: {reason}")
        self._metrics.tally.set_aside[name] = reason
        self._set_aside[name] = _SetAside(waits=False, retry_at=time.monotonic() + _FAULT_RETRY_SECONDS)


class Assignment:
    """The partitions that the group has given to this consumer, and their streams, until the next rebalance."""

    def __init__(
        self,
        settings: Settings,
        bounds: Mapping[int, tuple[int, int]],
        saved: SavedOffsets,
        sinks: Sinks,
        membership: Membership | None,
    ) -> None:
        """`bounds` has the first and the end offset that the broker holds of each partition."""
        self._settings, self._metrics = settings, sinks.metrics
        self._dead_letters, self._outbox = sinks.dead_letters, sinks.outbox
        self.partitions = {n: Partition(settings.root, settings.topic, n, *ends, saved) for n, ends in bounds.items()}
        self.streams = OpenStreams(settings, self.partitions, self._metrics, membership)
        self._commit_at, self._bytes = time.monotonic() + COMMIT_SECONDS, 0
        self._collect_at = self._commit_at
        self._save_at = 0.0
        self.busy = False  # no more messages should be read yet
        # A store may have steps or alerts left over, and no message to call for them.
        for number, partition in self.partitions.items():
            for name in sorted({*partition.stores, *partition.undelivered}):
                if self.streams.receiver(name, number):
                    self._offer_alerts(name)
                    self.streams.evict(self._outbox.streams())

    def turn(self, records: Sequence[Any], *, idle: bool = False, overdue: bool = False) -> None:
        """Take messages in, step for a short while, and commit if it is due. `overdue` takes unfinished fields."""
        now = time.monotonic()
        # Before the messages, so that a correction which was sent after a drop is not dropped.
        self._take_edits()
        for record in records:
            self._take(record, now)
        self._metrics.read(len(records))
        self._refuse_awaiting(math.inf if overdue else now)
        self._expire(math.inf if overdue else now)
        caught_up = self._advance(now + TURN_SECONDS)
        self.busy = not (self._dead_letters.flush(_ACKNOWLEDGE_SECONDS) and caught_up)
        full = self._bytes > _UNCOMMITTED_BYTES or self.streams.over_limit()
        if (idle and caught_up) or full or time.monotonic() >= self._commit_at:
            self.commit()
        self._deliver()
        self._poll_fits()
        self.streams.retry()
        for partition in self.partitions.values():
            self._metrics.lost.inc(partition.lost)
            partition.lost = 0

    def commit(self) -> None:
        """Dead letters, then stores, then progress files. Alerts and the broker's offsets follow from these."""
        if not self._dead_letters.flush(_ACKNOWLEDGE_SECONDS):
            return
        began, receivers = time.monotonic(), self.streams.open
        for name in [name for name, receiver in receivers.items() if receiver.dirty]:
            with self.streams.isolating(name), self._metrics.commit_seconds.time():
                receivers[name].commit()
                for partition in self.partitions.values():
                    if offset := receivers[name].offset(partition.source):
                        partition.stores[name] = offset
            self._offer_alerts(name)
            self._collect_garbage()
        self._save_progress()
        self.streams.evict(self._outbox.streams())
        now = time.monotonic()
        self._commit_at, self._bytes = now + max(COMMIT_SECONDS, (now - began) / _COMMIT_SHARE), 0

    def close(self, linger: float = 0.0) -> None:
        """Commit, give alerts `linger` seconds to arrive, and free the stores."""
        try:
            self.commit()
            deadline = time.monotonic() + linger
            self._deliver()
            while len(self._outbox) and time.monotonic() < deadline:
                time.sleep(0.02)
                self._deliver()
            self.commit()
        finally:
            self._outbox.abandon()
            self.streams.close()

    def _save_progress(self) -> None:
        """An older progress file is still true, and only makes a restart read more, so this can wait for the bucket."""
        if time.monotonic() < self._save_at:
            return
        try:
            for partition in self.partitions.values():
                held = [receiver.held(partition.source) for receiver in self.streams.open.values()]
                partition.save(min([partition.position, *(offset for offset in held if offset is not None)]))
        except Unreachable as error:
            if not self._save_at:
                log.warning(f"{error}; progress is saved once it works")
            self._save_at = time.monotonic() + self._settings.root.poll_seconds
        else:
            self._save_at = 0.0

    def _collect_garbage(self) -> None:
        """Arrays can linger in a reference cycle, and Python's collector counts objects, not their bytes."""
        if time.monotonic() >= self._collect_at:
            began = time.thread_time()
            gc.collect()
            self._collect_at = time.monotonic() + (time.thread_time() - began) / _GARBAGE_SHARE

    def _take(self, record: Any, now: float) -> None:
        partition = self.partitions[record.partition]
        if partition.moved:
            return  # Reading has gone back for a stream, and this message will come again.
        try:
            if isinstance(record, Undecodable):
                raise BadMessage(record.reason)
            name = stream_name(record.key)
        except BadMessage as error:
            if record.offset >= partition.keys_checked:
                self._dead_letter(record, error)
        else:
            receiver = self.streams.receiver(name, record.partition)
            if partition.moved:
                return
            if receiver is None:
                partition.mark_for_redelivery(name, record.offset)
            else:
                with self.streams.isolating(name):
                    try:
                        receiver.receive(partition.source, record.offset, record.value, now, trimmed=partition.trimmed)
                    except BadMessage as error:
                        self._dead_letter(record, error)
                self._bytes += len(record.value or b"")
        partition.position = record.offset + 1
        partition.keys_checked = max(partition.keys_checked, partition.position)

    def _take_edits(self) -> None:
        for name, receiver in list(self.streams.open.items()):
            with self.streams.isolating(name):
                if receiver.take_edits():
                    self._commit_at = 0.0

    def _dead_letter(self, record: Any, error: BadMessage) -> None:
        self._dead_letters.post(record, str(error))
        self._metrics.refused()

    def _refuse_awaiting(self, now: float) -> None:
        """Make dead letters of the messages that have waited for their domains in vain."""
        numbers = {partition.source: number for number, partition in self.partitions.items()}
        for name, receiver in list(self.streams.open.items()):
            with self.streams.isolating(name):
                for (source, offset), value, reason in receiver.refusals(now):
                    place = {"topic": self._settings.topic, "partition": numbers[source], "offset": offset}
                    self._dead_letter(SimpleNamespace(**place, key=name.encode(), value=value), BadMessage(reason))

    def _expire(self, now: float) -> None:
        receivers = self.streams.open
        sizes = {name: receiver.pending_bytes for name, receiver in receivers.items()}
        excess = sum(sizes.values()) - self._settings.max_pending_bytes
        for name in sorted(filter(sizes.__getitem__, sizes), key=sizes.__getitem__, reverse=True):
            with self.streams.isolating(name):
                receivers[name].expire(math.inf if excess > 0 else now)
            excess -= sizes[name]
        self._metrics.pending_bytes.set(sum(receiver.pending_bytes for receiver in receivers.values()))

    def _advance(self, deadline: float) -> bool:
        receivers = self.streams.open
        behind = [name for name, receiver in receivers.items() if receiver.writer.behind]
        for name in behind:
            # To the back of the line, so that a long rewind takes turns with the other streams.
            receivers[name] = receivers.pop(name)
            writer = receivers[name].writer
            with self.streams.isolating(name):
                steps, seconds, flagged = writer.steps, writer.step_seconds, writer.flagged.copy()
                writer.advance(TURN_SECONDS)
                self._metrics.stepped(writer.steps - steps, writer.step_seconds - seconds)
                self._report_flags(name, writer, writer.flagged - flagged)
            if time.monotonic() > deadline:
                break
        return not any(receivers[name].writer.behind for name in behind if name in receivers)

    def _report_flags(self, name: str, writer: StreamWriter, flagged: Mapping[tuple[str, str], int]) -> None:
        """Count the values that some steps flagged, and log those that the user did not drop."""
        self._metrics.flagged(name, flagged)
        found = [f"{variable} {reason}: {n:,}" for (variable, reason), n in flagged.items() if reason != "dropped"]
        if found and writer.log:
            until = writer.log.schema.calendar.label(writer.log.recorded)
            log.warning(f"{name}: values were flagged in the fields up to {until} ({', '.join(found)}); see `flags`")

    def _poll_fits(self) -> None:
        for name, receiver in list(self.streams.open.items()):
            with self.streams.isolating(name):
                receiver.writer.poll_fits()

    def _offer_alerts(self, name: str) -> None:
        if receiver := self.streams.open.get(name):
            with self.streams.isolating(name):
                self._outbox.offer(name, receiver.unsent())
                self._metrics.scored(name, receiver.writer.skill)

    def _deliver(self) -> None:
        for name, ids in self._outbox.collect().items():
            self._metrics.delivered(len(ids))
            if receiver := self.streams.open.get(name):
                with self.streams.isolating(name):
                    receiver.mark_sent(ids)
        self._metrics.unsent.set(len(self._outbox))
