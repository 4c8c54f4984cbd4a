"""Opening an archive for a stream, and refusing one that it cannot use.

Taking fields in: which are new, which revise the past, and when to commit.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamst.archives import Archive, ReadOptions, Sources, open_archive
from streamst.engine.config import Config, left_out
from streamst.engine.fitting import schedule
from streamst.engine.resources import check_model_fits
from streamst.engine.state.alert_records import with_events
from streamst.engine.state.log import Checkpoint, StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.fields import Field, Schema
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.online.covariates import IN_TIME
from streamst.online.plan import Plan


def open_for(
    sources: Sources,
    variables: Sequence[str] | None,
    config: Config,
    like: Schema | None,
    options: ReadOptions | None = None,
) -> Archive:
    """Variables that the config uses as covariates are read too, whether or not they were asked for."""
    chosen = list(variables or ())
    if chosen and (others := [name for name in config.dynbps.covariates if name not in (*IN_TIME, *chosen)]):
        if like is None:
            with open_archive(sources, chosen, frequency=config.frequency, options=options) as first:
                of_sites = first.schema.domain.covariates
        else:
            of_sites = like.domain.covariates
        chosen += [name for name in others if name not in of_sites]
    archive = open_archive(sources, chosen or None, like=like, frequency=config.frequency, options=options)
    try:
        check_model_fits(config, archive.schema)
        Plan.first(config, archive.schema, archive.schema.domain.size)
    except InputError:
        archive.close()
        raise
    archive.notes += left_out(config, archive.schema)
    return archive


Progress = Callable[[int, int], None]

# A crash costs at most this much work, and commits take a small share of the time.
COMMIT_SECONDS = 10.0


@dataclass(frozen=True)
class Intake:
    """What a replay or an update did with its fields, and what was understood of its files.

    `late_periods` are those of the new fields that came after a later one. `joined` names the new stations.
    """

    new: int = 0
    revised: int = 0
    skipped: int = 0
    notes: tuple[str, ...] = ()
    revised_periods: tuple[str, ...] = ()
    late_periods: tuple[str, ...] = ()
    joined: tuple[str, ...] = ()


def changes(runner: Runner, archive: Archive, periods: Array) -> Iterator[Field]:
    """The archive's fields that the log lacks or has otherwise. What a file does not speak of stays as logged."""
    if not len(periods):
        return
    log = runner.log
    known = [period for period in periods.tolist() if period in log.periods]
    logged = log.rows("log", known[0], known[-1] + 1) if known else iter(())
    is_known = set(known)
    for field in archive.fields(periods):
        if field.period not in is_known:
            yield field
            continue
        before = next(values for period, values in logged if period == field.period)
        if merged := revision(field, before, archive.covers):
            yield merged


def revision(field: Field, logged: Array, covers: Callable[[int], Array]) -> Field | None:
    """The field laid over the logged values of its period, or None if that changes nothing."""
    before = np.full(field.values.shape, np.nan, logged.dtype)
    before[: len(logged)] = logged
    if np.array_equal(field.values, before, equal_nan=True):
        return None
    values = np.where(covers(field.period), field.values, before)
    return None if np.array_equal(values, before, equal_nan=True) else Field(field.period, values)


def summarise(log: StreamLog, archive: Archive, offered: int, changed: list[int]) -> Intake:
    """What logging the `changed` periods will amount to."""
    label, domain, known = log.schema.calendar.label, archive.schema.domain, log.schema.domain.size
    revised = [period for period in changed if period in log.periods]
    late = [period for period in changed if log.periods and period < log.last and period not in log.periods]
    return Intake(
        new=len(changed) - len(revised),
        revised=len(revised),
        skipped=offered - len(changed),
        notes=tuple(archive.notes),
        revised_periods=tuple(map(label, revised)),
        late_periods=tuple(map(label, late)),
        joined=domain.identities[known:] if changed and domain.size > known else (),
    )


def catch_up(runner: Runner, latest: Checkpoint | None, until: int) -> Iterator[Checkpoint]:
    """Step from the head, or from the nearest saved position if there is none, and record each step."""
    log, started = runner.log, time.perf_counter()
    for checkpoint in runner.walk(latest or runner.nearest(until), until):
        # The periods between a snapshot and a revision are stepped again, but their alerts stand.
        if checkpoint.period > log.recorded and (events := (*checkpoint.missed, *checkpoint.state.watch.events)):
            variables, known = runner.model(checkpoint.plan).variables, checkpoint.state.known
            log.alerts = with_events(log.alerts, events, checkpoint.period, log.schema, variables, known)
        log.record(checkpoint, runner.summary(checkpoint), time.perf_counter() - started)
        yield checkpoint
        started = time.perf_counter()


def take(
    runner: Runner,
    latest: Checkpoint | None,
    archive: Archive,
    until: int | None,
    save: Callable[[], None],
    progress: Progress | None,
) -> tuple[Checkpoint | None, Intake]:
    """Log an archive's changes and learn from them. It is read whole first, so a bad one changes nothing."""
    log = runner.log
    periods = archive.periods if until is None else archive.periods[archive.periods <= until]
    if not len(periods) and not log.periods:
        first = log.schema.calendar.label(archive.periods[0])
        raise InputError(f"{archive.name} starts in {first}, after --until; choose a later period")
    check_periods(archive.name, log.schema.calendar, periods, list(log.periods))
    changed = np.array([field.period for field in changes(runner, archive, periods)], int)
    intake = summarise(log, archive, len(periods), changed.tolist())
    if log.recorded < log.last:
        latest = None  # A rewind was cut short. A query may have stepped past that point, but it recorded nothing.
    elif not len(changed):
        if runner.nearest(log.last).period == log.last:
            return latest, intake
        latest = None  # The latest snapshot is damaged or out of date. Unless one is saved, every reader rebuilds it.
    last = max([*changed[-1:].tolist(), *([log.last] if log.periods else [])])
    saved, start = time.monotonic(), None

    def retrain() -> None:
        for entry in schedule.due(log):
            # Stations that have been declared but have not yet joined would be unknown to the member.
            if log.sites_at(log.recorded) == log.schema.domain.size:
                schedule.retrain(runner, latest or runner.at(log.recorded), entry)

    def reach(period: int) -> None:
        nonlocal latest, saved, start
        for latest in catch_up(runner, latest, period):  # noqa: B020
            if latest.period == log.recorded:
                retrain()
            start = latest.period - 1 if start is None else start
            if progress:
                progress(latest.period - start, last - start)
            if log.due(time.monotonic() - saved, COMMIT_SECONDS) and latest.period < last:
                save()
                saved = time.monotonic()

    if log.periods:
        retrain()
    for field in changes(runner, archive, changed):
        log.add_field(field, archive.schema)
        if latest and latest.period >= field.period:
            latest = None
        reach(field.period)
    reach(last)
    save()
    return latest, intake
