"""One stream's end of a topic: messages in, commits and alerts out."""

import logging
import time
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamst.engine.config import notes_on
from streamst.engine.ingest.edits import take_requests
from streamst.engine.ingest.outside import PredictorRow, check_not_far_ahead, log_input, reserved_names
from streamst.engine.ingest.revision import final_variables, padded, revise
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.state.alert_records import Alert
from streamst.errors import InputError
from streamst.fields import Calendar, Field, Run
from streamst.service.ingest.awaiting_domains import AwaitingDomains
from streamst.service.ingest.domain_registry import DomainRegistry
from streamst.service.ingest.offsets import MessageId, OffsetTracker
from streamst.service.ingest.shard_buffer import LoggedField, ShardBuffer
from streamst.service.ingest.waiting_inputs import WaitingInputs
from streamst.service.messages.codec import Message, decode
from streamst.service.messages.framing import BadMessage
from streamst.service.messages.schemas import DomainMessage, PredictorsMessage, RunMessage, ShardMessage
from streamst.store import Membership, Where, locate

logger = logging.getLogger("streamst")

MAX_PENDING_BYTES = 64 * 2**20


class Refusal(NamedTuple):
    """A message that had waited for its domain, and then could not be used."""

    message_id: MessageId
    value: bytes
    reason: str


class Receiver:
    """Turns messages into fields, runs and predictors for its `writer`, and commits them with their offsets.

    It holds the store's lock until `close`. The store comes to exist at the first commit that has a field.
    A source, such as "topic/3", must deliver in order of offset. `now` is in seconds, on any one clock.
    """

    def __init__(
        self,
        store: Where,
        given: Mapping[str, Any],
        *,
        wait_seconds: float = 600.0,
        max_pending_bytes: int = MAX_PENDING_BYTES,
        membership: Membership | None = None,
    ) -> None:
        location = locate(store)
        self._name, self._look_at = location.name, 0.0
        self.writer = writer = StreamWriter(location, given, membership=membership)
        saved = writer.committed.notes.get("receiver", {})
        self._offsets = OffsetTracker(writer.committed.offsets, saved.get("sources", {}))
        self._domains = DomainRegistry(writer, saved.get("domains", {}))
        self._shards = ShardBuffer(wait_seconds, max_pending_bytes)
        self._waiting = WaitingInputs()
        self._awaiting, self._wait_seconds = AwaitingDomains(), wait_seconds
        self._refusals: list[Refusal] = []
        self._sent: set[str] = set(saved.get("sent", []))
        self._changed = False

    @property
    def pending_bytes(self) -> int:
        return self._shards.nbytes

    @property
    def dirty(self) -> bool:
        """Whether a commit would save anything. Before the first field it would not."""
        return self.writer.unsaved or (self._changed and self.writer.schema is not None)

    def offset(self, source: str) -> int | None:
        """The committed offset from which to read a source."""
        return self._offsets.offsets.get(source)

    def held(self, source: str) -> int | None:
        """The earliest offset whose effect is not yet committed. Refused and repeated shards have none."""
        return self._offsets.held(source, self._unfinished())

    def receive(self, source: str, offset: int, value: bytes | None, now: float, *, trimmed: bool = False) -> None:
        """Take a message, unless its offset was handled before. One that raises `BadMessage` is handled too.

        A `trimmed` source has lost its earliest messages, so one that names an unknown domain waits for it.
        """
        again = self._offsets.is_awaited(source, offset)
        if not again and not self._offsets.is_new(source, offset):
            return
        try:
            message = decode(value)
            if trimmed and not isinstance(message, DomainMessage) and message.domain not in self._domains:
                self._await_domain(message.domain, (source, offset), value or b"", now)
            else:
                self._add(message, (source, offset), now, again)
        except InputError as error:
            self._handled(source, offset)
            raise (error if isinstance(error, BadMessage) else BadMessage(str(error))) from None
        self._handled(source, offset)

    def expire(self, now: float) -> None:
        """Take as they are the unfinished fields that have waited long enough, or that do not fit."""
        self._log_incomplete(self._shards.overdue(now))

    def refusals(self, now: float) -> list[Refusal]:
        """The messages that have waited for their domains in vain, each once. Ask before each commit.

        A stream with no field has nothing but these messages, so there they wait for as long as it takes.
        """
        if self.writer.schema is not None:
            self._add_awaiting(self._awaiting.take(lambda each: now >= each.since + self._wait_seconds), now)
        found, self._refusals = self._refusals, []
        return found

    def take_edits(self) -> bool:
        """Log the edits that `drop` and `accept` have left in the store, and say whether there were any."""
        store, log = self.writer.store, self.writer.log
        if store is None or log is None or time.monotonic() < self._look_at:
            return False
        self._look_at = time.monotonic() + store.poll_seconds
        return take_requests(store, log)

    def commit(self) -> None:
        """Save fields, state, alerts and offsets as one. After an error, close and open the store again."""
        if self.dirty:
            offsets, sources = self._offsets.to_save(self._unfinished())
            note = {"sources": sources, "domains": self._domains.to_save(), "sent": sorted(self._sent)}
            self.writer.commit(offsets, {"receiver": note})
            self._offsets.committed(offsets)
            self._changed = False

    def unsent(self) -> list[Alert]:
        """The committed alerts that have not been delivered. One that a rewind raises again is not sent again."""
        return deepcopy(
            [alert for alert in self.writer.committed.notes.get("alerts", []) if alert["id"] not in self._sent]
        )

    def mark_sent(self, ids: Iterable[str]) -> None:
        if fresh := set(ids) - self._sent:
            self._sent |= fresh
            self._changed = True

    def close(self) -> None:
        """Release the lock. What is not committed is forgotten, as after a crash."""
        self.writer.close()
        self._waiting.close()
        self._awaiting.close()
        if self.writer.log and self.writer.log.commit:
            self.writer.log.commit.close()

    def _handled(self, source: str, offset: int) -> None:
        self._offsets.handled(source, offset)
        self._changed = True

    def _unfinished(self) -> list[MessageId]:
        parts = (self._shards, self._domains, self._waiting, self._awaiting)
        refused = (each.message_id for each in self._refusals)
        return [*(message_id for part in parts for message_id in part.message_ids), *refused]

    def _add(self, message: Message, message_id: MessageId, now: float, accepted_before: bool) -> None:
        if isinstance(message, DomainMessage):
            self._domains.declare(message, message_id)
            self._offsets.took_effect([message_id])
            self._add_awaiting(self._awaiting.take(lambda each: each.domain == message.id), now)
        elif isinstance(message, ShardMessage):
            self._add_shard(message, message_id, now, accepted_before)
        else:
            self._add_outside(message, message_id, accepted_before)

    def _await_domain(self, domain: str, message_id: MessageId, value: bytes, now: float) -> None:
        if not self._awaiting:
            logger.warning(
                "%s: domain '%s' is not known, and may have been lost to retention; its messages wait until it is "
                "sent again",
                self._name,
                domain,
            )
        if not self._awaiting.add(message_id, domain, value, now):
            raise InputError(
                f"domain '{domain}' has not been declared, and no more messages can wait; send it, then this again"
            )

    def _add_awaiting(self, messages: Iterable[tuple[MessageId, bytes]], now: float) -> None:
        """Take messages that have waited, as if they had just come."""
        for message_id, value in messages:
            self._changed = True
            try:
                self._add(decode(value), message_id, now, accepted_before=False)
            except InputError as error:
                self._refusals.append(Refusal(message_id, value, str(error)))

    def _add_shard(self, shard: ShardMessage, message_id: MessageId, now: float, accepted_before: bool) -> None:
        placed, whole, schema = self._domains.place(shard)
        if not accepted_before:
            self.writer.check_period(placed.period, schema.calendar, self._shards.periods)
        shape = (schema.domain.size, len(schema.variables))
        partial = self._shards.add(placed, message_id, now, shape, self._logged(placed.period))
        self._domains.used(shard.domain)
        if partial.covered[whole].all():
            self._log(placed.period)
        elif self._shards.overfull:
            self._log_incomplete(self._shards.overdue())

    def _add_outside(
        self, message: RunMessage | PredictorsMessage, message_id: MessageId, accepted_before: bool
    ) -> None:
        item: Run | PredictorRow
        if isinstance(message, PredictorsMessage):
            item = self._domains.place_predictors(message)
        elif message.model.lower() in reserved_names(self.writer.config):
            raise InputError(f"'{message.model}' is the name of one of streamst's own members; give the model another")
        else:
            item = self._domains.place_run(message)
        if (log := self.writer.log) and not accepted_before:
            check_not_far_ahead(item, log.schema.calendar, log.last)
        self._domains.used(message.domain)
        # What an unfinished message says of the stream's own sites is committed, and may since have been revised.
        self._log_outside(item, message_id, self.writer.sites if accepted_before else 0)

    def _log_outside(self, item: Run | PredictorRow, message_id: MessageId, logged_sites: int) -> None:
        """Log an input, but for a run's first `logged_sites`. What the stream has no place for yet waits."""
        if (log := self.writer.log) is None:
            self._waiting.add(item, message_id)
            return
        if isinstance(item, Run):
            item.mean[:, :, :logged_sites] = np.nan
            if np.isfinite(item.mean[:, :, self.writer.sites :]).any():
                self._waiting.add(item, message_id)
        log_input(log, item)
        self._offsets.took_effect([message_id])

    def _logged(self, period: int) -> LoggedField | None:
        if (log := self.writer.log) is None or period not in self.writer:
            return None
        return LoggedField(log.logged(period), final_variables(log, period), log.preliminary.get(period, frozenset()))

    def _log_incomplete(self, periods: list[int]) -> None:
        for period in periods:
            if period not in self.writer:
                label = self._domains.schema_for(1).calendar.label(period)
                logger.warning("%s: not all of %s came; it is taken as it is, with gaps", self._name, label)
            self._log(period)

    def _log(self, period: int) -> None:
        partial = self._shards.remove(period)
        if partial.message_ids:
            schema = self._domains.schema_for(len(partial.values))
            for note in notes_on(self.writer.config, schema) if self.writer.schema is None else ():
                logger.warning("%s: %s", self.writer.store, note)
            revision = revise(self.writer.log, Field(period, padded(partial.values, schema.domain.size)))
            if revision.field:
                self._warn(period, revision.blanked, schema.calendar)
            sites = self.writer.sites
            self.writer.add(
                period, replace(revision, preliminary=partial.preliminary), schema, lambda _: partial.covered
            )
            self._offsets.took_effect([*partial.message_ids, *self._domains.pop_joined()])
            if self.writer.sites > sites:
                waited, self._waiting = self._waiting, WaitingInputs()
                for item, message_id in waited.drain():
                    self._log_outside(item, message_id, sites)

    def _warn(self, period: int, blanked: int, calendar: Calendar) -> None:
        """Warn of what a producer may not have meant by a field that is about to be logged."""
        if blanked:
            logger.warning(
                "%s: the nulls sent for %s withdraw %d logged value%s; to correct only the values that are sent, "
                'publish with --patch ("patch": true in a shard)',
                self._name,
                calendar.label(period),
                blanked,
                "s" * (blanked > 1),
            )
        if self.writer.log and (warning := self.writer.far_ahead(period, self.writer.log.last, calendar)):
            logger.warning("%s: %s (stop the consumer first, since it holds the store)", self._name, warning)
