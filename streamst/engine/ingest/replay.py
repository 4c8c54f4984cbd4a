"""Loops over the writer: the replay of an archive, and the rebuild of a stream under another config."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from streamst.archives import Archive, ReadOptions, Sources, open_archive
from streamst.engine.config import Config, notes_on
from streamst.engine.ingest.outside import OutsideInputs, OutsideSources, log_input
from streamst.engine.ingest.revision import Revision, revise
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.resources import threads_for
from streamst.engine.state.runner import Progress, Runner
from streamst.errors import InputError, WriteError, option
from streamst.fields.calendar import PeriodLike
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.online.covariates import IN_TIME, covariate_variables

WARNING = "warning: "  # begins a note on what the user may not have meant
# An archive is read once to check it and once to learn from it, unless its changes take no more than so many bytes.
HELD_BYTES = 2**24


@dataclass(frozen=True)
class Intake:
    """What a replay or an update did with its fields, and what was understood of its files.

    `late_periods` are those of the new fields that came after a later one. `joined` names the new stations.
    `flagged` counts, by reason, the values that were flagged in the periods that it learned from.
    The runs of outside models are counted apart, and `predictor_periods` are those that were new or revised.
    """

    new: int = 0
    revised: int = 0
    skipped: int = 0
    notes: tuple[str, ...] = ()
    revised_periods: tuple[str, ...] = ()
    late_periods: tuple[str, ...] = ()
    joined: tuple[str, ...] = ()
    flagged: Mapping[str, int] = field(default_factory=dict)
    new_runs: int = 0
    revised_runs: int = 0
    skipped_runs: int = 0
    predictor_periods: int = 0


def open_for(
    writer: StreamWriter, sources: Sources, variables: Sequence[str] | None, options: ReadOptions, patch: bool
) -> Archive:
    """An archive, read as the writer's stream needs it. Covariates are read too, whether or not they were asked for."""
    config, like, chosen = writer.config, writer.schema, list(variables or ())
    others = [name for name in (*config.dynbps.covariates, *config.covariates) if name not in (*IN_TIME, *chosen)]
    if chosen and others:
        if like is None:
            with open_archive(sources, chosen, frequency=config.frequency, options=options) as first:
                of_sites = first.schema.domain.covariates
        else:
            of_sites = like.domain.covariates
        chosen += [name for name in dict.fromkeys(others) if name not in of_sites]
    return open_archive(
        sources,
        chosen or None,
        like=like,
        frequency=config.frequency,
        options=options,
        match="patch" if patch else "part",
    )


def take_in(
    writer: StreamWriter,
    sources: "Sources | None",
    outside: OutsideSources,
    options: ReadOptions,
    variables: Sequence[str] | None = None,
    until: "PeriodLike | None" = None,
    patch: bool = False,
    progress: Progress | None = None,
) -> Intake:
    """Log what is new in some fields, forecasts and predictors, and learn from it. A bad file changes nothing."""
    with ExitStack() as stack:
        archive = None if sources is None else stack.enter_context(open_for(writer, sources, variables, options, patch))
        schema = archive.schema if archive else writer.schema
        if schema is None or not (archive or outside):
            raise InputError(
                "no archive was given, and a new stream begins with observed fields; name at least one file or folder"
                if outside
                else f"nothing was given; name an archive, {option('forecasts')} or {option('predictors')}"
            )
        last = np.inf if until is None else schema.calendar.parse(until, end=True)
        inputs = stack.enter_context(OutsideInputs(outside, schema, writer.config, options, (-np.inf, last)))
        if writer.log:
            inputs.check_predictors({name: each["series"] for name, each in writer.log.predictors.items()})
        inputs.check_dates(
            max([*(archive.periods[-1:] if archive else ()), *([writer.log.last] if writer.log else ())])
        )
        if archive:
            intake = _ingest(writer, archive, inputs, until, patch, progress)
        else:
            assert writer.log
            with threads_for(writer.sites), _stopping_midway(writer):
                intake = _Run(writer, writer.log.last, progress, inputs=inputs).finish(Intake())
    if writer.unsaved:
        writer.commit()
    flagged: Counter[str] = Counter()
    for (_, reason), count in writer.flagged.items():
        flagged[reason] += count
    return replace(intake, notes=(*intake.notes, *dict.fromkeys(inputs.notes)), flagged=dict(flagged.most_common()))


def _ingest(
    writer: StreamWriter,
    archive: Archive,
    inputs: OutsideInputs,
    until: "PeriodLike | None",
    patch: bool,
    progress: Progress | None,
) -> Intake:
    """Log an archive's changes, and learn from them. It is read whole first, so a bad one changes nothing.

    The gaps of a `patch` leave logged values alone.
    """
    calendar, periods = archive.schema.calendar, archive.periods
    writer.check(archive.schema)
    if until is not None:
        periods = periods[periods <= calendar.parse(until, end=True)]
    if not len(periods) and not writer.log:
        first = calendar.label(archive.periods[0])
        raise InputError(f"{archive.name} starts in {first}, after {option('until')}; choose a later period")
    check_periods(archive.name, calendar, periods, list(writer.log.periods) if writer.log else [])

    def revisions(chosen: Array) -> Iterator[tuple[int, Revision]]:
        for each in archive.fields(chosen):
            early = archive.preliminary(each.period)
            yield each.period, revise(writer.log, each, archive.covers, patch=patch, preliminary=early)

    effects = _Effects()
    for period, revision in revisions(periods):
        effects.count(writer, period, revision)
    changed, intake = effects.changed, _summarise(writer, archive, len(periods), effects)
    if writer.runner and changed:
        writer.runner.incoming = effects.size
        writer.runner.check_resumes(changed[0] - 1)
    if writer.log:
        writer.log.remember_reading(archive.schema.variables)
    for period, revision in effects.confirmed.items():
        writer.add(period, revision, archive.schema, archive.covers)

    with threads_for(archive.schema.domain.size), _stopping_midway(writer):
        run = _Run(writer, max(changed[-1:] + ([writer.log.last] if writer.log else [])), progress, inputs=inputs)
        if changed:
            writer.fit_due()
        for period, revision in effects.held or revisions(np.array(changed, int)):
            writer.add(period, revision, archive.schema, archive.covers)
            assert writer.runner
            writer.runner.incoming = effects.size
            run.take(period)
            run.reach(period)
        return run.finish(intake)


@contextmanager
def _stopping_midway(writer: StreamWriter) -> Iterator[None]:
    """An InputError promises that nothing was changed. One that comes once something was becomes a WriteError."""
    generation, in_memory = writer.committed.generation, writer.log is not None and writer.store is None
    try:
        yield
    except InputError as error:
        if not in_memory and writer.committed.generation == generation:
            raise
        assert writer.log
        recorded = writer.log.recorded if in_memory else writer.committed.notes["recorded"]
        raise WriteError(
            f"stopped midway, since {error}. {writer.store or 'The stream'} is whole, and has learned the fields up to "
            f"{writer.log.schema.calendar.label(recorded)}; the same replay carries on from there"
        ) from error


def relearn(writer: StreamWriter, progress: Progress | None, commits: bool = True) -> None:
    """Learn all that has been logged and not yet learned, and commit."""
    assert writer.log
    with threads_for(writer.sites):
        _Run(writer, writer.log.last, progress, commits).reach(writer.log.last)
    writer.commit()


def rebuild(writer: StreamWriter, config: Config, progress: Progress | None) -> None:
    """Learn the whole log again under a config, and replace the state in one commit. Until then readers see the old.

    A retrained model keeps its fits if all that they depended on stays the same. Otherwise it is refitted on schedule.
    """
    assert writer.log
    log, writer.config = writer.log, config
    writer.check(log.schema)

    def basis(settings: Config, model: str) -> tuple[object, ...]:
        entries = [entry.model_dump(exclude={"timeout"}) for entry in settings.retrain if entry.model == model]
        tables = settings.mcmc, getattr(settings, model.replace("-", "_"))
        return entries, *tables, settings.transforms, covariate_variables(settings, log.schema)

    refitted = {each.model for each in log.attempts if basis(config, each.model) != basis(log.config, each.model)}
    writer.runner = Runner(log.under(config, refitted))
    relearn(writer, progress, commits=False)


@dataclass
class _Run:
    """The steps up to a last period, with the fits and commits that fall due on the way."""

    writer: StreamWriter
    last: int
    progress: Progress | None
    commits: bool = True
    start: int | None = None
    inputs: OutsideInputs | None = None
    counts: Counter[str] = field(default_factory=Counter)

    def take(self, until: float) -> None:
        """Log the runs and predictors up to a period."""
        for item in self.inputs.until(until) if self.inputs else ():
            assert self.writer.log
            self.counts[log_input(self.writer.log, item)] += 1
            if self.writer.commit_due:
                self.writer.commit()

    def finish(self, intake: Intake) -> Intake:
        """Log and learn all that is left, and add the counts of runs and predictors to those of the fields."""
        self.take(np.inf)
        # Even with nothing new, a rewind that was cut short is finished, and a stale snapshot is replaced.
        self.reach(self.last)
        counts: dict[str, Any] = {name: count for name, count in self.counts.items() if name}
        return replace(intake, **counts)

    def reach(self, until: int) -> None:
        for period in self.writer.learn(until, self.last):
            if self.writer.log and period == self.writer.log.recorded:
                self.writer.fit_due()
            self.start = period - 1 if self.start is None else self.start
            if self.progress:
                self.progress(period - self.start, self.last - self.start)
            if self.commits and period < self.last and self.writer.commit_due:
                assert self.writer.log
                self.writer.log.snapshots.look_ahead(self.last)
                self.writer.commit()


@dataclass
class _Effects:
    """What an archive's fields would do to the log, period by period."""

    changed: list[int] = field(default_factory=list)
    confirmed: dict[int, Revision] = field(default_factory=dict)  # the same values, which are now final
    blanked: dict[int, int] = field(default_factory=dict)
    overruled: list[int] = field(default_factory=list)
    size: int = 0  # of the changed fields, in bytes
    held: list[tuple[int, Revision]] = field(default_factory=list)  # all the changes, or none if they are too large

    def count(self, writer: StreamWriter, period: int, revision: Revision) -> None:
        if revision.field:
            self.changed.append(period)
            self.size += revision.field.values.nbytes
            if self.size <= HELD_BYTES:
                self.held.append((period, revision))
            else:
                self.held.clear()
        elif writer.log and revision.preliminary != writer.log.preliminary.get(period, frozenset()):
            self.confirmed[period] = revision
        if revision.blanked:
            self.blanked[period] = revision.blanked
        if revision.overruled:
            self.overruled.append(period)


def _notes(writer: StreamWriter, archive: Archive, effects: _Effects) -> Iterator[str]:
    """Notes on what the user may not have meant, and on preliminary data."""
    calendar = archive.schema.calendar

    def span(periods: Collection[int]) -> str:
        first, last = calendar.label(min(periods)), calendar.label(max(periods))
        return first if first == last else f"{len(periods):,} periods from {first} to {last}"

    if count := sum(effects.blanked.values()):
        yield (
            f"{WARNING}{archive.name}: its gaps withdraw {count:,} logged value{'s' * (count > 1)}, in "
            f"{span(effects.blanked)}. If that was not meant, replay the earlier file again, "
            f"and then this one with {option('patch', True)}"
        )
    if effects.overruled:
        yield f"{archive.name}: its data for {span(effects.overruled)} are preliminary; the logged final values stay"
    if effects.confirmed:
        yield f"{archive.name}: its final data confirm the preliminary values of {span(effects.confirmed)}"
    # A new stream's history may well have long gaps, so there only a last field that stands alone is suspect.
    log, changed = writer.log, effects.changed
    ends = [log.last, *(period for period in changed if period > log.last)] if log else changed[-2:]
    warnings = [each for end, period in pairwise(ends) if (each := writer.far_ahead(period, end, calendar))]
    yield from (WARNING + each for each in dict.fromkeys(warnings[:1] + warnings[-1:]))


def _summarise(writer: StreamWriter, archive: Archive, offered: int, effects: _Effects) -> Intake:
    """What logging the changed periods will amount to."""
    changed = effects.changed
    log, label, domain = writer.log, archive.schema.calendar.label, archive.schema.domain
    revised = [period for period in changed if period in writer]
    late = [period for period in changed if log and period < log.last and period not in writer]
    return Intake(
        new=len(changed) - len(revised),
        revised=len(revised),
        skipped=offered - len(changed),
        notes=(*archive.notes, *notes_on(writer.config, archive.schema), *_notes(writer, archive, effects)),
        revised_periods=tuple(map(label, revised)),
        late_periods=tuple(map(label, late)),
        joined=domain.identities[writer.sites :] if log and changed and domain.size > writer.sites else (),
    )
