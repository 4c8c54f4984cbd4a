"""The one writer of a stream. A replay, `Stream.update`, a rebuild and the Kafka consumer all go through it."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from streamst.engine.config import resolve
from streamst.engine.fitting import schedule
from streamst.engine.ingest.revision import Revision
from streamst.engine.resources import check_model_fits, threads_for
from streamst.engine.state import issued
from streamst.engine.state.alert_records import failure_note, station_alert, with_events
from streamst.engine.state.log import UNSAVED_BYTES, StreamLog
from streamst.engine.state.runner import Runner
from streamst.engine.state.snapshots import Checkpoint
from streamst.errors import InputError, command, dialect
from streamst.fields import Calendar, Schema
from streamst.fields.limits import FAR_AHEAD, LONGEST_GAP_YEARS, check_size
from streamst.maths.arrays import Array
from streamst.maths.derived import keeping
from streamst.online.members.dynbps.tiled import TileExecutor
from streamst.online.planning.choose import first_plan
from streamst.online.quality.flags import Flag
from streamst.store import Commit, DerivedFiles, Location, Manifest, Membership, Writer, is_store, read_generation

# In a long run a crash costs at most this much work. Commits that take longer than the second are spaced out in
# proportion, so that they take a small share of the time.
COMMIT_SECONDS, QUICK_SECONDS = 10.0, 0.5


def current(store: Location, runner: Runner | None, executor: TileExecutor | None = None) -> Runner:
    """A runner over the store's last commit: this one, unless another writer has committed since."""
    commit = runner.log.commit if runner else None
    if runner and commit and read_generation(store) == (commit.manifest.identity, commit.manifest.generation):
        return runner
    return Runner(StreamLog.of(Commit.open(store)), executor)


class StreamWriter:
    """A stream held open for inputs. Logging, learning and committing are separate acts.

    It holds the store's lock until `close`, and what is not committed by then is forgotten, as after a crash. With no
    store the stream is in memory. `runner` is one that is already open, and is None until the first field.
    """

    def __init__(
        self,
        store: Location | None,
        given: Mapping[str, Any],
        runner: Runner | None = None,
        executor: TileExecutor | None = None,
        membership: Membership | None = None,
    ) -> None:
        with ExitStack() as on_failure:
            self._files = on_failure.enter_context(Writer(store, membership)) if store else None
            self.runner = current(store, runner, executor) if store and (runner or is_store(store)) else runner
            self.config = resolve(given, self.log.config if self.log else None, store)
            on_failure.pop_all()
        self.store, self._executor = store, executor
        self._background = schedule.BackgroundFits(store) if store else None
        self._committed_at, self._commit_seconds = time.monotonic(), 0.0
        self.steps, self.step_seconds = 0, 0.0
        # The values flagged in this writer's steps, by variable and reason. A rewind flags its periods again.
        self.flagged: Counter[tuple[str, str]] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._background and self._files:
            self._background.close()
            self._files.close()

    @property
    def derived(self) -> DerivedFiles | None:
        """Where the arrays that this writer's steps derive are kept for the next."""
        return self._files.derived if self._files else None

    @property
    def log(self) -> StreamLog | None:
        return self.runner.log if self.runner else None

    @property
    def schema(self) -> Schema | None:
        return self.log.schema if self.log else None

    @property
    def sites(self) -> int:
        return self.schema.domain.size if self.schema else 0

    @property
    def last(self) -> str | None:
        return self.log.schema.calendar.label(self.log.last) if self.log else None

    @property
    def behind(self) -> int:
        """The periods that are logged but not yet learned."""
        return self.log.last - self.log.recorded if self.log else 0

    @property
    def unsaved(self) -> bool:
        return self.log is not None and self.log.unsaved

    @property
    def committed(self) -> Manifest:
        """The last commit's notes and offsets, which are empty before the first."""
        return self.log.commit.manifest if self.log and self.log.commit else Manifest(identity="", generation=0)

    @property
    def skill(self) -> dict[str, float]:
        """Each variable's running skill, as of the latest checkpoint at hand. One that has none yet is left out."""
        if self.runner is None:
            return {}
        latest = self.runner.nearest(self.runner.log.last)
        found = self.runner.model(latest.plan).skill(latest.state)
        return {name: each for name, each in found.items() if each is not None}

    def __contains__(self, period: int) -> bool:
        return self.log is not None and period in self.log.periods

    def check(self, schema: Schema) -> None:
        """Refuse a schema that could be logged but never learned from."""
        if self.config.frequency not in (None, frequency := schema.calendar.frequency):
            raise InputError(f"its fields are {frequency}, but the setting 'frequency' is {self.config.frequency}")
        check_model_fits(self.config, schema)
        first_plan(self.config, schema, schema.domain.size)

    def check_period(self, period: int, calendar: Calendar, expected: Sequence[int]) -> None:
        """Refuse a single period that is far from all those logged or `expected`."""
        if known := [*expected, *((self.log.first, self.log.last) if self.log else ())]:
            nearest = min(max(period, min(known)), max(known))
            if abs(period - nearest) > LONGEST_GAP_YEARS * calendar.per_year:
                cure = "check the date"
                # Only a stream with no true field refuses the true ones, and `drop` would leave nothing of it.
                if max(known) - min(known) < calendar.per_year:
                    cure += (
                        f". If it is the stream '{self.store and self.store.name}' that began with a mistyped year, "
                        "it has no true field to keep: send the fields again under a new stream name"
                    )
                raise InputError(
                    f"{calendar.label(period)} is more than {LONGEST_GAP_YEARS} years "
                    f"{'ahead of' if period > nearest else 'before'} the stream's {calendar.label(nearest)}; {cure}"
                )
            check_size("with this period", max(period, *known) - min(period, *known) + 1, 0, 0)

    def far_ahead(self, period: int, end: int, calendar: Calendar) -> str | None:
        """The warning for a field that comes far past the stream's `end`, with the way to take it back."""
        if period - end < FAR_AHEAD[calendar.frequency]:
            return None
        label, unit = calendar.label(period), "months" if calendar.frequency == "monthly" else "days"
        return (
            f"{label} is {period - end:,} {unit} after {calendar.label(end)}, the field before it, and forecasts now "
            "start later by as much. If its date is mistyped, take it back with: "
            + dialect(python=f"Stream.drop({label!r})", shell=command("drop", store=self.store, start=label))
        )

    def add(self, period: int, revision: Revision, schema: Schema, covered: Callable[[int], Array]) -> None:
        """Log what a revision changes. `schema` is the stream's, or that with more stations.

        `covered` gives the cells that a period's source spoke of. If those are all of new stations, and the period is
        not past the end, it is their history: the stream is then learned as if it had had them from its start.
        """
        if revision.field:
            grows = self.log and period <= self.log.last and schema.domain.size > self.sites
            if self.log and grows and not covered(period)[: self.sites].any():
                self.log.widen_from_start(schema)
            self.runner = self.runner or Runner(StreamLog(self.config, schema), self._executor)
            self.runner.log.add_field(revision.field, schema)
        if self.log:
            self.log.mark_preliminary(period, revision.preliminary)

    def learn(self, until: int, end: int | None = None) -> Iterator[int]:
        """Step from the latest checkpoint that still holds, record each step, and yield its period.

        `end` is the last period of the whole run, if that goes on past `until`.
        """
        assert self.runner
        runner, log, started = self.runner, self.runner.log, time.perf_counter()
        for checkpoint in runner.advance(runner.nearest(min(log.recorded, until)), until):
            # The periods between a snapshot and a revision are stepped again, but their alerts stand.
            if checkpoint.period > log.recorded and (events := (*checkpoint.missed, *checkpoint.state.monitor.events)):
                variables, known = runner.model(checkpoint.plan).spec.variables, checkpoint.state.known
                log.alerts = with_events(log.alerts, events, checkpoint.period, log.schema, variables, known)
            if checkpoint.period > log.recorded:
                self._report_faults(checkpoint)
                issued.keep(runner, checkpoint, until if end is None else end)
            log.record(checkpoint, runner.mean_weights(checkpoint), seconds := time.perf_counter() - started)
            self.steps, self.step_seconds = self.steps + 1, self.step_seconds + seconds
            yield checkpoint.period
            started = time.perf_counter()

    def _report_faults(self, checkpoint: Checkpoint) -> None:
        """Count what quality control flagged in a new step, raise its stations' alerts, and warn of failed members."""
        assert self.log and checkpoint.verdict
        log, flags = self.log, checkpoint.verdict.flags
        for failure in checkpoint.state.failures:
            if failure.period == checkpoint.period:
                note = failure_note(failure, log.config, log.schema.calendar)
                logging.getLogger("streamst").warning("%s: %s", self.store or "the stream", note)
        for name, row in zip(log.schema.names, flags, strict=True) if np.count_nonzero(flags) else ():
            counts = enumerate(np.bincount(row).tolist())
            self.flagged.update({(name, Flag(flag).name.lower()): count for flag, count in counts if flag and count})
        if checkpoint.quality and checkpoint.quality.events and log.config.alerts.detector != "none":
            raised = (station_alert(each, checkpoint.period, log.schema) for each in checkpoint.quality.events)
            log.alerts = [*log.alerts, *{alert["id"]: alert for alert in raised}.values()]

    def advance(self, seconds: float) -> bool:
        """Learn for about so long, at least one step if any is due, and say whether that has caught up."""
        if self.log and self.behind:
            deadline = time.perf_counter() + seconds
            with threads_for(self.sites), keeping(self.derived):
                for _ in self.learn(self.log.last):
                    if time.perf_counter() >= deadline:
                        break
        return not self.behind

    def fit_due(self) -> None:
        """Make the fits that are due, and wait for them."""
        for entry in schedule.due(self.runner.log) if self.runner else ():
            assert self.runner and self.log
            # Stations that have been declared but have not yet joined would be unknown to the member.
            if self.log.sites_at(self.log.recorded) == self.sites:
                schedule.retrain(self.runner, self.log.recorded, entry)

    def poll_fits(self) -> None:
        """Take up a fit that has ended in the background, or start one that is due. It never waits."""
        if self._background and self.log:
            self._background.poll(self.log)

    @property
    def training(self) -> bool:
        return self._background is not None and self._background.busy

    @property
    def commit_due(self) -> bool:
        """Whether to commit in the middle of a long run: it is time, or too many inputs are waiting."""
        spacing = COMMIT_SECONDS * max(1.0, self._commit_seconds / QUICK_SECONDS)
        crowded = self.log is not None and self.log.unsaved_bytes > UNSAVED_BYTES
        return crowded or time.monotonic() - self._committed_at > spacing

    def commit(self, offsets: dict[str, int] | None = None, notes: Mapping[str, Any] | None = None) -> None:
        """Save the inputs, the state, the alerts and these offsets and notes, as one."""
        if self._files and self.log:
            started = time.monotonic()
            self.log.save(self._files, offsets, notes or {})
            self._committed_at = time.monotonic()
            self._commit_seconds = self._committed_at - started
