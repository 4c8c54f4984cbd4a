"""One stream's long-lived writer: messages in, commits and alerts out."""

import logging
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from streamst.engine.config import notes_on
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.state.alert_records import Alert
from streamst.errors import InputError
from streamst.fields import Field
from streamst.service.assembly import Assembly
from streamst.service.bookmarks import Bookmarks, Mark
from streamst.service.declarations import Declarations
from streamst.service.wire import BadMessage, DomainMessage, ShardMessage, decode

logger = logging.getLogger("streamst")

MAX_PENDING_BYTES = 64 * 2**20


class Receiver:
    """Holds the store's lock until `close`. The store comes to exist at the first commit that has a field.

    A source, such as "topic/3", must deliver in order of offset. `now` is in seconds, on any one clock.
    """

    def __init__(
        self,
        store: Path,
        given: Mapping[str, Any],
        *,
        wait_seconds: float = 600.0,
        max_pending_bytes: int = MAX_PENDING_BYTES,
    ) -> None:
        self._name = Path(store).name
        self._feed = feed = StreamWriter(Path(store), given)
        saved = feed.committed.notes.get("receiver", {})
        self._bookmarks = Bookmarks(feed.committed.offsets, saved.get("sources", {}))
        self._declarations = Declarations(feed, saved.get("domains", {}))
        self._assembly = Assembly(wait_seconds, max_pending_bytes)
        self._sent: set[str] = set(saved.get("sent", []))
        self._changed = False

    @property
    def behind(self) -> int:
        """Periods that are logged but not yet learned."""
        return self._feed.behind

    @property
    def steps(self) -> int:
        return self._feed.steps

    @property
    def step_seconds(self) -> float:
        return self._feed.step_seconds

    @property
    def skill(self) -> dict[str, float]:
        """The running skill against climatology, of each variable that has one."""
        return self._feed.skill

    @property
    def pending_bytes(self) -> int:
        return self._assembly.nbytes

    @property
    def dirty(self) -> bool:
        """Whether a commit would save anything. Before the first field it would not."""
        return self._feed.unsaved or (self._changed and self._feed.schema is not None)

    @property
    def last(self) -> str | None:
        return self._feed.last

    def offset(self, source: str) -> int | None:
        """The committed offset from which to read a source."""
        return self._bookmarks.offsets.get(source)

    def held(self, source: str) -> int | None:
        """The earliest offset whose effect is not yet committed. Refused and repeated shards have none."""
        return self._bookmarks.held(source, self._unfinished())

    def receive(self, source: str, offset: int, value: bytes | None, now: float) -> None:
        """Take a message, unless its offset was handled before. One that raises `BadMessage` is handled too."""
        again = self._bookmarks.is_awaited(source, offset)
        if not again and not self._bookmarks.is_new(source, offset):
            return
        try:
            message = decode(value)
            if isinstance(message, DomainMessage):
                self._declarations.declare(message, (source, offset))
                self._bookmarks.took_effect([(source, offset)])
            else:
                self._gather(message, (source, offset), now, again)
        except InputError as error:
            self._handled(source, offset)
            raise (error if isinstance(error, BadMessage) else BadMessage(str(error))) from None
        self._handled(source, offset)

    def expire(self, now: float) -> None:
        """Take as they are the unfinished fields that have waited long enough, or that do not fit."""
        self._give_up(self._assembly.overdue(now))

    def work(self, seconds: float) -> bool:
        """Learn for about so long, at least one step if any is due, and say whether that has caught up."""
        return self._feed.advance(seconds)

    @property
    def training(self) -> bool:
        return self._feed.training

    def tend(self) -> None:
        """Take up a background fit that has ended, or start one that is due."""
        self._feed.poll_fits()

    def commit(self) -> None:
        """Save fields, state, alerts and offsets as one. After an error, close and open the store again."""
        if self.dirty:
            offsets, sources = self._bookmarks.to_save(self._unfinished())
            note = {"sources": sources, "domains": self._declarations.to_save(), "sent": sorted(self._sent)}
            self._feed.commit(offsets, {"receiver": note})
            self._bookmarks.committed(offsets)
            self._changed = False

    def unsent(self) -> list[Alert]:
        """The committed alerts that have not been delivered. One that a rewind raises again is not sent again."""
        return deepcopy(
            [alert for alert in self._feed.committed.notes.get("alerts", []) if alert["id"] not in self._sent]
        )

    def mark_sent(self, ids: Iterable[str]) -> None:
        if fresh := set(ids) - self._sent:
            self._sent |= fresh
            self._changed = True

    def close(self) -> None:
        """Release the lock. What is not committed is forgotten, as after a crash."""
        self._feed.close()
        if self._feed.log and self._feed.log.commit:
            self._feed.log.commit.close()

    def _handled(self, source: str, offset: int) -> None:
        self._bookmarks.handled(source, offset)
        self._changed = True

    def _unfinished(self) -> list[Mark]:
        return [*self._assembly.marks, *self._declarations.marks]

    def _gather(self, shard: ShardMessage, mark: Mark, now: float, accepted_before: bool) -> None:
        piece, whole, schema = self._declarations.place(shard)
        if not accepted_before:
            self._feed.check_period(piece.period, schema.calendar, self._assembly.periods)
        shape = (schema.domain.size, len(schema.variables))
        gathering = self._assembly.add(piece, mark, now, shape, self._feed.logged(piece.period))
        self._declarations.used(shard.domain)
        if gathering.covered[whole].all():
            self._log(piece.period)
        elif self._assembly.overfull:
            self._give_up(self._assembly.overdue())

    def _give_up(self, periods: list[int]) -> None:
        for period in periods:
            if period not in self._feed:
                label = self._declarations.schema_for(1).calendar.label(period)
                logger.warning("%s: not all of %s came; it is taken as it is, with gaps", self._name, label)
            self._log(period)

    def _log(self, period: int) -> None:
        gathering = self._assembly.remove(period)
        if gathering.marks:
            schema = self._declarations.schema_for(len(gathering.values))
            for note in notes_on(self._feed.config, schema) if self._feed.schema is None else ():
                logger.warning("%s: %s", self._feed.store, note)
            self._feed.add(Field(period, gathering.values), schema)
            self._bookmarks.took_effect([*gathering.marks, *self._declarations.settle()])
