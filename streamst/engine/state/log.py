"""A stream's log: all that it has been given, and the record of its steps, as of the last commit and since."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from heapq import merge
from typing import Any, Literal

import numpy as np

from streamst.engine.config import Config, stored_config
from streamst.engine.state import format_1, snapshots
from streamst.engine.state.alert_records import Alert
from streamst.engine.state.snapshots import Checkpoint, SnapshotCache, pack
from streamst.errors import StoreError
from streamst.fields import Field, Schema, Variable
from streamst.maths.arrays import Array
from streamst.online.members import member_versions
from streamst.online.members.outside import NotInstalled
from streamst.online.quality.flags import Edit, Flag
from streamst.store import Bundle, Commit, Row, Writer

Arrays = Mapping[str, Array]
# The inputs: the fields, and a user's marks on their values. Each model's fits are a series too.
FIELDS, EDITS = "log", "edits"
# What is derived from them: the mean weights after each step, and the flags of the periods that have any.
HISTORY, FLAGS = "history", "flags"
# And the latest forecasts, in series whose names begin with this; see `issued`.
ISSUED = "issued-"
# The inputs that wait for a commit may take this many bytes.
UNSAVED_BYTES = 2**28
# Of each model, so many of the fits that were not promoted stay on record.
KEPT_FAILURES = 5

Outcome = Literal["promoted", "not converged", "failed", "timed out"]


@dataclass(frozen=True)
class Attempt:
    """One refit of a batch model, whatever came of it."""

    model: str
    first: int
    last: int  # the window's periods
    outcome: Outcome
    detail: str
    seconds: float
    effect: int | None = None  # the first period that is learned under it


class StreamLog:
    """The inputs of a stream, each under its kind and the first period that may use it, and what was derived from them.

    There is one rule for every kind of input: `add` voids all that was derived from its period on. So each checkpoint
    that the log holds is that of a clean run over the inputs that it holds.
    """

    def __init__(self, config: Config, schema: Schema, commit: Commit | None = None) -> None:
        notes = commit.manifest.notes if commit else {}
        self.config, self.schema, self.commit = config, schema, commit
        self._periods_of: dict[str, set[int]] = {}
        self.received, self._edited, self._flagged = map(self.periods_of, (FIELDS, EDITS, FLAGS))
        # What is known of each outside model and each set of predictors; see `outside_inputs`.
        self.models: dict[str, list[list[int]]] = notes.get("models", {})
        self.predictors: dict[str, dict[str, Any]] = notes.get("predictors", {})
        # The periods that have a field, leaving out those that were dropped whole.
        self.periods = self.received - set(notes.get("void", ()))
        # From which period each retired cell, as a site and a variable, is dropped as it comes.
        self.retired: dict[tuple[int, int], int] = {(site, v): since for site, v, since in notes.get("retired", ())}
        # For each period that has any, the indices of the variables whose values are preliminary. No step reads it.
        self.preliminary = {
            int(period): frozenset(map(schema.names.index, names)) for period, names in notes.get("preliminary", ())
        }
        # The files of the requests for edits that have been taken up, until they are seen to be gone.
        self.requests: list[str] = notes.get("requests", [])
        # A store from before quality control goes without, until it is rebuilt.
        self.predates_quality = commit is not None and "quality" not in commit.manifest.config
        self.first, self.last = min(self.periods, default=0), max(self.periods, default=-1)
        # From which period how many sites had been declared.
        self.joined: list[list[int]] = notes.get("sites", [])
        self.attempts = [Attempt(**each) for each in notes.get("fits", [])]
        # The history holds up to here. It stops short of the fields in a commit made in the middle of a rewind.
        self.recorded: int = notes.get("recorded", self.last)
        # Those raised up to `recorded`, oldest first. The list is replaced and never changed, since a commit shares it.
        self.alerts: list[Alert] = notes.get("alerts", [])
        # An exponentially weighted mean of the time that the writer took for a step.
        self.step_seconds: float | None = notes.get("step_seconds")
        self.snapshots = SnapshotCache(commit)
        self.unsaved, self.unsaved_bytes = False, 0
        self._saved_schema = schema if commit else None
        self._rows: dict[str, dict[int, Arrays]] = {}
        self._dropped: set[str] = set()

    @classmethod
    def of(cls, commit: Commit) -> "StreamLog":
        manifest, bundle = commit.manifest, commit.schema()
        schema = Schema.from_arrays(bundle.arrays, bundle.attrs)
        stored = format_1.config(manifest.config, schema) if manifest.format_version == 1 else manifest.config
        config = stored_config({"quality": {"mode": "off"}, **stored})
        retrained = [entry.model for entry in config.retrain]
        members = [name for name in manifest.notes.get("members", format_1.MEMBERS) if name not in retrained]
        return cls(config if config.members else config.with_default_members(members), schema, commit)

    def under(self, config: Config, refitted: set[str]) -> "StreamLog":
        """The same inputs under another config, with nothing derived from them, and without the fits of some models."""
        log = copy(self)
        vars(log).pop("versions", None)
        log.config, log.snapshots = config, SnapshotCache(self.commit)
        log.attempts = [each for each in self.attempts if each.model not in refitted]
        log.predates_quality, log._flagged = False, set()
        log._dropped = {HISTORY, FLAGS, *self.series_of(ISSUED), *map(_fits_of, refitted)}
        log._rows = {kind: dict(rows) for kind, rows in self._rows.items() if kind not in log._dropped}
        log._rewind(self.first)
        return log

    @cached_property
    def versions(self) -> dict[str, int]:
        """Those of the members, as they are installed."""
        try:
            return member_versions(self.config)
        except NotInstalled as error:
            store = self.commit.location if self.commit else "the stream"
            raise StoreError(
                f"{store} cannot be used until it is rebuilt with other `members`, since {error}"
            ) from None

    @property
    def unfinished_note(self) -> str | None:
        """What a reader is told of a commit that was made in the middle of a rewind, and so lacks the later alerts."""
        if self.recorded >= self.last:
            return None
        since, last = map(self.schema.calendar.label, (max(self.recorded + 1, self.first), self.last))
        return (
            f"the fields from {since} to {last} are logged but not yet learned, so their alerts are missing; "
            "if no writer is at work on them, run the interrupted command again"
        )

    def periods_of(self, kind: str) -> set[int]:
        """The periods that have a row of one kind."""
        if kind not in self._periods_of:
            self._periods_of[kind] = set(self.commit.periods(kind).tolist() if self.commit else ())
        return self._periods_of[kind]

    def series_of(self, prefix: str) -> set[str]:
        """The kinds of row whose names begin with a prefix."""
        saved = self.commit.manifest.series.keys() - self._dropped if self.commit else ()
        return {kind for kind in (*saved, *self._rows) if kind.startswith(prefix)}

    def drop(self, kind: str) -> None:
        """Forget all the rows of a kind that is derived."""
        self._rows.pop(kind, None)
        self._periods_of[kind] = set()
        self._dropped.add(kind)

    def add(self, kind: str, period: int, arrays: Arrays) -> None:
        """Log an input, in the place of any of its kind and period."""
        self._rewind(period)
        self.derive(kind, period, arrays)

    def derive(self, kind: str, period: int, arrays: Arrays) -> None:
        """Keep a row on which no step depends."""
        self._rows.setdefault(kind, {})[period] = arrays
        self.periods_of(kind).add(period)
        self.unsaved_bytes += sum(each.nbytes for each in arrays.values())

    def _rewind(self, period: int) -> None:
        if period <= self.last:
            self.alerts = [alert for alert in self.alerts if self.schema.calendar.parse(alert["period"]) < period]
            self.snapshots.drop_from(period)
        self.recorded = min(self.recorded, period - 1) if self.periods else period - 1
        self.unsaved = True

    def get(self, kind: str, period: int) -> Arrays | None:
        """The input of one kind and period, if there is one."""
        if (found := self._rows.get(kind, {}).get(period)) is not None or kind in self._dropped:
            return found
        return self.commit.row(kind, period) if self.commit else None

    def rows(self, kind: str, start: int, stop: int) -> Iterator[tuple[int, Array]]:
        """The `values` of each period from `start` up to `stop` that has a row of this kind, in order."""
        pending = self._rows.get(kind, {})
        if kind == HISTORY:
            stop = max(start, min(stop, self.recorded + 1))
        wanted = range(start, stop) if stop - start < len(pending) else sorted(pending)
        recent = [(at, pending[at]["values"]) for at in wanted if start <= at < stop and at in pending]
        if self.commit is None or kind in self._dropped or len(recent) == stop - start:
            return iter(recent)
        superseded = {period for period, _ in recent}
        saved = (row for row in self.commit.rows(kind, start, stop) if row.period not in superseded)
        return merge(((row.period, row.arrays["values"]) for row in saved), recent, key=lambda row: row[0])

    def remember_reading(self, variables: tuple[Variable, ...]) -> None:
        """Keep how the stream's variables are to be read from files. Nothing that is learned depends on a change."""
        if [each.reading for each in variables] != [each.reading for each in self.schema.variables]:
            self.schema, self.unsaved = replace(self.schema, variables=variables), True

    def add_field(self, field: Field, schema: Schema) -> None:
        """Log a field, new or revised. `schema` is the stream's, or that with more stations."""
        period, sites = field.period, schema.domain.size
        if not self.joined or sites > self.joined[-1][1]:
            self.joined = [*(entry for entry in self.joined if entry[0] < period), [period, sites]]
            self.schema = schema
        elif self.sites_at(period) < sites and len(reporting := np.flatnonzero(np.isfinite(field.values).any(1))):
            # A late field can show that a station was there earlier than was known.
            needed = min(count for _, count in self.joined if count > reporting[-1])
            if needed > self.sites_at(period):
                earlier = [entry for entry in self.joined if entry[0] < period] or [[period - 1, self.joined[0][1]]]
                self.joined = [*earlier, [period, needed], *(entry for entry in self.joined if entry[1] > needed)]
        self._carry_edits(field)
        self.add(FIELDS, period, {"values": field.values})
        self.first, self.last = (min(self.first, period), max(self.last, period)) if self.periods else (period, period)
        self.periods.add(period)

    def widen_from_start(self, schema: Schema) -> None:
        """Take a schema with more stations, as if all had been declared with the first field."""
        self._rewind(self.first)
        self.schema, self.joined = schema, [[self.first, schema.domain.size]]

    def mark_preliminary(self, period: int, variables: frozenset[int]) -> None:
        """Note which of a period's variables are preliminary, in the place of any that were."""
        if variables != self.preliminary.pop(period, frozenset()):
            self.unsaved = True
        if variables:
            self.preliminary[period] = variables

    def sites_at(self, period: int) -> int:
        """How many sites had been declared by a period."""
        if period >= self.joined[-1][0]:
            return self.joined[-1][1]
        return max((count for since, count in self.joined if since <= period), default=self.joined[0][1])

    def logged(self, period: int) -> Array:
        """The values of a period that was received, over the sites that there were then."""
        row = self.get(FIELDS, period)
        assert row
        return row["values"]

    def received_fields(self, start: int, stop: int) -> Iterator[Array | None]:
        """The values of every period from `start` up to `stop` as they came: None for one that never did."""
        if stop == start + 1 and (row := self._rows.get(FIELDS, {}).get(start)):
            return iter([row["values"]])  # as at each step of a replay
        return self._each_period(FIELDS, start, stop)

    def fields(self, start: int, stop: int) -> Iterator[Array | None]:
        """The same as the model is given them, without the values that are held out. They must have been flagged."""
        rows = zip(range(start, stop), self.received_fields(start, stop), self.flags(start, stop), strict=True)
        return (self.without(values, flags) if period in self.periods else None for period, values, flags in rows)

    def without(self, values: Array | None, flags: Array | None) -> Array | None:
        """A field less the values that its flags hold out. In the mode "report" only a user's drops do."""
        if values is None or flags is None:
            return values
        return np.where(flags > 0 if self.config.quality.mode == "hold" else flags == Flag.DROPPED, np.nan, values)

    def flags(self, start: int, stop: int) -> Iterator[Array | None]:
        """Each period's flags, (sites, variables), or None if it has none."""
        return self._each_period(FLAGS, start, stop)

    def keep_flags(self, period: int, found: Array, sites: int) -> Array | None:
        """Note the flags (variables, sites) of a period's field, in the place of any that a rewind has voided.

        Gives them as `flags` does, over the so many sites that the field was logged with.
        """
        if period not in self._flagged and not np.count_nonzero(found):
            return None
        flags = np.zeros((sites, len(found)), np.uint8)
        flags[: found.shape[1]] = found.T[:sites]
        self._rows.setdefault(FLAGS, {})[period] = {"values": flags}
        self._flagged.add(period)
        return flags

    def _each_period(self, kind: str, start: int, stop: int) -> Iterator[Array | None]:
        period = start
        for logged, values in self.rows(kind, start, stop):
            yield from [None] * (logged - period)
            yield values
            period = logged + 1
        yield from [None] * (stop - period)

    def is_edited(self, period: int) -> bool:
        return period in self._edited

    def edits(self, period: int) -> Array:
        """A user's marks on a period's values, (sites, variables), or one `Edit.NONE` for all."""
        row = self.get(EDITS, period) if period in self._edited else None
        return row["values"] if row else np.zeros((1, 1), np.int8)

    @staticmethod
    def is_void(came: Array, marks: Array) -> bool:
        """Whether these marks drop a field whole, given a mask of its values."""
        return bool(((marks == Edit.DROP) | ~came).all() if came.any() else (marks == Edit.DROP).all())

    def add_edits(self, marks: Mapping[int, Array], standing: set[int]) -> None:
        """Log some periods' new marks. The stream then runs from the first to the last of the `standing` periods."""
        for period, each in marks.items():
            self.add(EDITS, period, {"values": each})
        first, last = min(standing), max(standing)
        if first != self.first:
            self._rewind(min(first, self.first))
            self.recorded = first - 1
        if last < self.last:
            self._rewind(last + 1)
            self.attempts = [each for each in self.attempts if each.last <= last]
            self.joined = [[min(since, last + 1), count] for since, count in self.joined]
        self.periods, self.first, self.last = standing, first, last

    def retire(self, cells: Iterable[Sequence[int]], since: int | None) -> None:
        """Drop whatever these cells, as sites and variables, report from a period on. None ends that."""
        for site, variable in cells:
            before = self.retired.pop((site, variable), None)
            if since is not None:
                self.retired[site, variable] = since if before is None else min(before, since)
        self.unsaved = True

    def _carry_edits(self, field: Field) -> None:
        """An edit was of the value that stood, so a revised value is free of it. A retired cell stays dropped."""
        period, values = field.period, field.values
        if period not in self._edited and not self.retired:
            return
        marks = np.zeros(values.shape, np.int8)
        if period in self._edited and period in self.periods:
            before = self.logged(period)
            now = values[: len(before)]
            marks[: len(before)] = self.edits(period) * ((now == before) | (np.isnan(now) & np.isnan(before)))
        for (site, variable), since in self.retired.items():
            if since <= period and site < len(marks) and marks[site, variable] != Edit.ACCEPT:
                marks[site, variable] = Edit.DROP
        if period in self._edited or marks.any():
            self.add(EDITS, period, {"values": marks})

    def add_attempt(self, attempt: Attempt, learned: Arrays | None) -> None:
        """Put a refit on record. What a promoted one has learned is an input, so no rewind changes it."""
        own = [each for each in self.attempts if each.model == attempt.model]
        # A fit that is replaced before it takes effect is needed by nothing.
        replaced = [each for each in own if each.effect is not None and each.effect == attempt.effect]
        dropped = [*replaced, *[each for each in (*own, attempt) if each.effect is None][:-KEPT_FAILURES]]
        self.attempts = [*(each for each in self.attempts if each not in dropped), attempt]
        self.unsaved = True
        if attempt.effect is not None and learned is not None:
            self.add(_fits_of(attempt.model), attempt.effect, learned)

    def promoted(self, model: str) -> Attempt | None:
        """A model's latest fit that was promoted."""
        return next((each for each in self.attempts[::-1] if each.model == model and each.effect is not None), None)

    def learned(self, attempt: Attempt) -> Arrays:
        if attempt.effect is None or (found := self.get(_fits_of(attempt.model), attempt.effect)) is None:
            raise StoreError(f"{self.commit and self.commit.location} lacks a fit of {attempt.model}; restore a backup")
        return found

    def record(self, checkpoint: Checkpoint, weights: Array, seconds: float) -> None:
        """Keep the result of a step."""
        self.step_seconds = seconds if self.step_seconds is None else 0.9 * self.step_seconds + 0.1 * seconds
        self._rows.setdefault(HISTORY, {})[checkpoint.period] = {"values": weights}
        self.recorded, self.unsaved = max(self.recorded, checkpoint.period), True
        # A stream in memory has no snapshots, and a long one must not rewind to its start for a late field.
        self.snapshots.keep(checkpoint, least=self.commit is None and self.unsaved_bytes > UNSAVED_BYTES)

    def save(self, writer: Writer, offsets: dict[str, int] | None, notes: Mapping[str, Any]) -> None:
        """Commit all that has come since the last commit. Offsets and notes that are not given stay as they are."""
        own = {
            "members": self.versions,
            "sites": self.joined,
            "void": sorted(self.received - self.periods),
            "retired": [[*cell, since] for cell, since in self.retired.items()],
            "preliminary": [
                [period, [self.schema.names[index] for index in sorted(variables)]]
                for period, variables in sorted(self.preliminary.items())
            ],
            "requests": self.requests,
            "models": self.models,
            "predictors": self.predictors,
            "recorded": self.recorded,
            "alerts": self.alerts,
            "step_seconds": self.step_seconds,
            "fits": [asdict(each) for each in self.attempts],
        }
        stamp = {"model_version": snapshots.MODEL_VERSION, "members": self.versions}
        writer.commit(
            config=self.config.model_dump(mode="json", exclude={"quality": True} if self.predates_quality else None),
            notes={**(self.commit.manifest.notes if self.commit else {}), **notes, **own},
            schema=None if self.schema is self._saved_schema else Bundle(*self.schema.to_arrays()),
            offsets=offsets,
            rows={kind: [Row(at, dict(row)) for at, row in rows.items()] for kind, rows in self._rows.items()},
            snapshots={period: pack(each, **stamp) for period, each in self.snapshots.unsaved.items()},
            drop_snapshots=self.snapshots.void,
            drop_series=self._dropped,
        )
        # The old commit is not closed: rows may still be being read from it. It closes when nothing holds it.
        self.commit, self._saved_schema = writer.view(), self.schema
        self.snapshots = SnapshotCache(self.commit, self.snapshots.newest)
        self._rows, self._dropped = {}, set()
        self.unsaved, self.unsaved_bytes = False, 0


def _fits_of(model: str) -> str:
    return f"fit-{model}"
