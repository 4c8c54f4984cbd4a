"""Loops over the writer: the replay of an archive, and the rebuild of a stream under another config."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamst.archives import Archive, ReadOptions, Sources, open_archive
from streamst.engine.config import Config, notes_on
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.resources import threads_for
from streamst.engine.state.runner import Progress, Runner
from streamst.errors import InputError, option
from streamst.fields.limits import check_periods
from streamst.online.covariates import IN_TIME, covariate_variables


@dataclass(frozen=True)
class Intake:
    """What a replay or an update did with its fields, and what was understood of its files.

    `late_periods` are those of the new fields that came after a later one. `joined` names the new stations.
    `flagged` counts, by reason, the values that were flagged in the periods that it learned from.
    """

    new: int = 0
    revised: int = 0
    skipped: int = 0
    notes: tuple[str, ...] = ()
    revised_periods: tuple[str, ...] = ()
    late_periods: tuple[str, ...] = ()
    joined: tuple[str, ...] = ()
    flagged: Mapping[str, int] = field(default_factory=dict)


def open_for(writer: StreamWriter, sources: Sources, variables: Sequence[str] | None, options: ReadOptions) -> Archive:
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
    return open_archive(sources, chosen or None, like=like, frequency=config.frequency, options=options)


def ingest(writer: StreamWriter, archive: Archive, until: str | None, progress: Progress | None) -> Intake:
    """Log an archive's changes, and learn from them. It is read whole first, so a bad one changes nothing."""
    calendar, periods = archive.schema.calendar, archive.periods
    writer.check(archive.schema)
    if until is not None:
        periods = periods[periods <= calendar.parse(until, end=True)]
    if not len(periods) and not writer.log:
        first = calendar.label(archive.periods[0])
        raise InputError(f"{archive.name} starts in {first}, after {option('until')}; choose a later period")
    check_periods(archive.name, calendar, periods, list(writer.log.periods) if writer.log else [])
    changed = [each.period for each in archive.fields(periods) if writer.change(each, archive.covers)]
    intake = _summarise(writer, archive, len(periods), changed)

    with threads_for(archive.schema.domain.size):
        run = _Run(writer, max(changed[-1:] + ([writer.log.last] if writer.log else [])), progress)
        if changed:
            writer.fit_due()
        for each in archive.fields(np.array(changed, int)):
            writer.add(each, archive.schema, archive.covers)
            run.reach(each.period)
        # Even with nothing new, a rewind that was cut short is finished, and a stale snapshot is replaced.
        run.reach(run.last)
    if writer.unsaved:
        writer.commit()
    flagged: Counter[str] = Counter()
    for (_, reason), count in writer.flagged.items():
        flagged[reason] += count
    return replace(intake, flagged=dict(flagged.most_common()))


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
        return entries, *tables, settings.quality, settings.transforms, covariate_variables(settings, log.schema)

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

    def reach(self, until: int) -> None:
        for period in self.writer.learn(until):
            if self.writer.log and period == self.writer.log.recorded:
                self.writer.fit_due()
            self.start = period - 1 if self.start is None else self.start
            if self.progress:
                self.progress(period - self.start, self.last - self.start)
            if self.commits and period < self.last and self.writer.commit_due:
                self.writer.commit()


def _summarise(writer: StreamWriter, archive: Archive, offered: int, changed: list[int]) -> Intake:
    """What logging the `changed` periods will amount to."""
    log, label, domain = writer.log, archive.schema.calendar.label, archive.schema.domain
    revised = [period for period in changed if period in writer]
    late = [period for period in changed if log and period < log.last and period not in writer]
    return Intake(
        new=len(changed) - len(revised),
        revised=len(revised),
        skipped=offered - len(changed),
        notes=(*archive.notes, *notes_on(writer.config, archive.schema)),
        revised_periods=tuple(map(label, revised)),
        late_periods=tuple(map(label, late)),
        joined=domain.identities[writer.sites :] if log and changed and domain.size > writer.sites else (),
    )
