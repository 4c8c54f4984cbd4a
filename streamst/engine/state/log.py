"""All that a stream has been given and has saved: the last commit, and what has come since."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from heapq import merge
from typing import Any

import numpy as np

from streamst.engine.config import Config, given_keys, resolve
from streamst.engine.state.alert_records import Alert
from streamst.engine.state.fit_log import FitLog
from streamst.engine.state.snapshots import StaleSnapshot, pack, unpack
from streamst.fields import Field, Schema
from streamst.maths.arrays import Array
from streamst.online.events import Event
from streamst.online.model import State
from streamst.online.plan import Plan
from streamst.store import Bundle, Commit, DamagedSnapshot, Row, Writer
from streamst.store.thinning import ANCHOR_SPACING

logger = logging.getLogger("streamst")

# Between commits, the earlier states that are kept and the fields that wait may each take this many bytes.
CHECKPOINT_BYTES, UNSAVED_BYTES = 2**27, 2**28
# Commits that take longer than this are spaced out in proportion.
QUICK_SECONDS = 0.5


@dataclass(frozen=True)
class Checkpoint:
    """The stream as it stood after a period."""

    plan: Plan
    state: State
    # What a state that was rebuilt for this period had found just before it. The old one may not have got so far.
    missed: tuple[Event, ...] = ()

    @property
    def period(self) -> int:
        return self.state.period


class StreamLog:
    """Every position that it holds is that of a clean run over the fields that it holds."""

    def __init__(self, config: Config, schema: Schema, commit: Commit | None = None) -> None:
        self.config, self.schema, self.commit = config, schema, commit
        self.periods: set[int] = set(commit.periods("log").tolist()) if commit else set()
        self.first, self.last = min(self.periods, default=0), max(self.periods, default=-1)
        # From which period how many sites had been declared.
        self.joined: list[list[int]] = commit.manifest.notes["sites"] if commit else []
        # The history holds up to here. It stops short of the log in a commit made in the middle of a rewind.
        self.recorded: int = commit.manifest.notes.get("recorded", self.last) if commit else self.last
        # Those raised up to `recorded`, oldest first. The list is replaced and never changed, since a commit shares it.
        self.alerts: list[Alert] = commit.manifest.notes.get("alerts", []) if commit else []
        # A fading mean of the time that the writer took for a step.
        self.step_seconds: float | None = commit.manifest.notes.get("step_seconds") if commit else None
        self.fits = FitLog(commit)
        self._saved_schema = schema if commit else None
        self._rows: dict[str, dict[int, Array]] = {"log": {}, "history": {}}
        self._positions: dict[int, Checkpoint] = {}
        self._void_from: int | None = None
        self._unreadable: set[int] = set()
        self._unsaved_bytes, self._save_seconds = 0, 0.0

    @classmethod
    def of(cls, commit: Commit) -> "StreamLog":
        bundle = commit.schema()
        return cls(resolve(given_keys(commit.manifest.config)), Schema.from_arrays(bundle.arrays, bundle.attrs), commit)

    def sites_at(self, period: int) -> int:
        return max((count for since, count in self.joined if since <= period), default=self.joined[0][1])

    def add_field(self, field: Field, schema: Schema) -> None:
        """Take a field, new or revised. Whatever was learned from its period on no longer holds."""
        period, sites = field.period, schema.domain.size
        if not self.joined or sites > self.joined[-1][1]:
            self.joined = [*(entry for entry in self.joined if entry[0] < period), [period, sites]]
            self.schema = schema
        elif reporting := np.flatnonzero(np.isfinite(field.values).any(1))[-1:].tolist():
            # A late field can show that a station was there earlier than was known.
            needed = min(count for _, count in self.joined if count > reporting[0])
            if needed > self.sites_at(period):
                earlier = [entry for entry in self.joined if entry[0] < period] or [[period - 1, self.joined[0][1]]]
                self.joined = [*earlier, [period, needed], *(entry for entry in self.joined if entry[1] > needed)]
        if period <= self.last:
            self.alerts = [alert for alert in self.alerts if schema.calendar.parse(alert["period"]) < period]
            self._positions = {at: each for at, each in self._positions.items() if at < period}
            self._void_from = period if self._void_from is None else min(self._void_from, period)
        self.recorded = min(self.recorded, period - 1) if self.periods else period - 1
        self.first, self.last = (min(self.first, period), max(self.last, period)) if self.periods else (period, period)
        self.periods.add(period)
        self._rows["log"][period] = field.values
        self._unsaved_bytes += field.values.nbytes

    def record(self, checkpoint: Checkpoint, summary: Array, seconds: float) -> None:
        """Keep a step's result, and a few earlier ones to rewind to."""
        self.step_seconds = seconds if self.step_seconds is None else 0.9 * self.step_seconds + 0.1 * seconds
        self._rows["history"][checkpoint.period] = summary
        self.recorded = max(self.recorded, checkpoint.period)
        spaced = sorted(at for at in self._positions if at % ANCHOR_SPACING == 0 and at < checkpoint.period)[-2:]
        if checkpoint.period - 1 in spaced:
            room = CHECKPOINT_BYTES // max(pack(checkpoint).nbytes, 1)
            # A stream in memory has no snapshots, and a long one must not rewind to its start for a late field.
            least = self.commit is None and self._unsaved_bytes > UNSAVED_BYTES
            spaced = spaced[::-1][: max(room, least)][::-1]
        self._positions = {at: self._positions[at] for at in spaced} | {checkpoint.period: checkpoint}

    def rows(self, series: str, start: int, stop: int) -> Iterator[tuple[int, Array]]:
        """The periods from `start` up to `stop` that have a row, in order."""
        pending = self._rows[series]
        if series == "history":
            stop = max(start, min(stop, self.recorded + 1))
        wanted = range(start, stop) if stop - start < len(pending) else sorted(pending)
        recent = [(period, pending[period]) for period in wanted if start <= period < stop and period in pending]
        if self.commit is None or len(recent) == stop - start:
            return iter(recent)
        superseded = {period for period, _ in recent}
        saved = (row for row in self.commit.rows(series, start, stop) if row.period not in superseded)
        return merge(((row.period, row.arrays["values"]) for row in saved), recent, key=lambda row: row[0])

    def fields(self, start: int, stop: int) -> Iterator[Array | None]:
        """The values of every period from `start` up to `stop`: None for one that never came."""
        period = start
        for logged, values in self.rows("log", start, stop):
            yield from [None] * (logged - period)
            yield values
            period = logged + 1
        yield from [None] * (stop - period)

    def saved_positions(self, until: int) -> Iterator[Checkpoint]:
        """The positions at hand for periods up to `until`, latest first."""
        stored = self.commit.snapshot_periods if self.commit else []
        valid = {at for at in stored if self._void_from is None or at < self._void_from} - self._unreadable
        for period in sorted((at for at in valid | set(self._positions) if at <= until), reverse=True):
            if period in self._positions:
                yield self._positions[period]
            elif self.commit:
                try:
                    yield unpack(self.commit.snapshot(period))
                except DamagedSnapshot as error:
                    logger.warning("%s; rebuilding it from the log", error)
                    self._unreadable.add(period)
                except StaleSnapshot:
                    logger.info("a snapshot is from another version of streamst; rebuilding it from the log")
                    self._unreadable.add(period)

    @property
    def unsaved(self) -> bool:
        return bool(self._rows["log"] or self._rows["history"] or self.fits.unsaved)

    def due(self, waited: float, least: float) -> bool:
        """Whether to commit in the middle of a run, `waited` seconds after the last commit.

        That is after `least` seconds, or later where commits are slow, or at once if too many fields are waiting.
        """
        return waited > least * max(1.0, self._save_seconds / QUICK_SECONDS) or self._unsaved_bytes > UNSAVED_BYTES

    def save(
        self, writer: Writer, offsets: dict[str, int] | None = None, notes: Mapping[str, Any] | None = None
    ) -> None:
        """Commit all that has come since the last commit. Offsets and notes that are not given stay as they are."""
        started = time.monotonic()
        others = {**(self.commit.manifest.notes if self.commit else {}), **(notes or {})}
        own = {
            "sites": self.joined,
            "recorded": self.recorded,
            "alerts": self.alerts,
            "step_seconds": self.step_seconds,
        }
        attempts, fits = self.fits.to_save()
        writer.commit(
            config=self.config.model_dump(mode="json"),
            notes=others | own | {"fits": attempts},
            schema=None if self.schema is self._saved_schema else Bundle(*self.schema.to_arrays()),
            offsets=offsets,
            rows=fits
            | {name: [Row(at, {"values": row}) for at, row in rows.items()] for name, rows in self._rows.items()},
            snapshots={period: pack(checkpoint) for period, checkpoint in self._positions.items()},
            drop_snapshots_from=self._void_from,
            drop_snapshots=self._unreadable,
        )
        # The old commit is not closed: rows may still be being read from it. It closes when nothing holds it.
        self.commit, self._saved_schema = Commit.open(writer.path), self.schema
        self._rows, self._positions = {"log": {}, "history": {}}, {}
        self._void_from, self._unreadable, self.fits = None, set(), FitLog(self.commit)
        self._unsaved_bytes, self._save_seconds = 0, time.monotonic() - started
