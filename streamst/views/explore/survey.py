"""Two passes over an archive, in memory that does not grow with its length.

The first finds the means, the gaps and the seasonal cycles. The second averages the anomalies, and keeps a sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from streamst.archives import Archive
from streamst.errors import InputError
from streamst.fields import Field, Schema, Variable
from streamst.fields.areas import relative_areas
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.views.explore.cycles import Regression, departures, seasonal_design, standardised
from streamst.views.explore.sections import Section, bands

MOST_DRAWN = 8  # variables
MOST_COLUMNS = 600  # along a time axis
MOST_SERIES = 40_000  # that have a seasonal cycle fitted
SAMPLE_SITES, SAMPLE_VALUES = 400, 3_000_000
BLOCK_VALUES = 500_000


@dataclass(frozen=True, eq=False)
class Totals:
    """Of each site and variable, over the whole record."""

    counts: Array
    totals: Array
    least: Array  # of each variable
    most: Array

    def add(self, values: Array) -> Array:
        """Take in a field, and return how many values each variable has in it."""
        present = np.isfinite(values)
        np.add(self.counts, present, out=self.counts)
        np.add(self.totals, values, out=self.totals, where=present)
        np.fmin(self.least, np.fmin.reduce(values), out=self.least)
        np.fmax(self.most, np.fmax.reduce(values), out=self.most)
        return present.sum(0)


@dataclass(frozen=True, eq=False)
class AnomalySample:
    periods: range
    sites: Array
    anomalies: Array  # standardised, (periods, variables drawn, sites)


@dataclass(frozen=True, eq=False)
class Survey:
    """All but the tally is of the variables `drawn`. A column is a run of `step` periods."""

    name: str
    notes: list[str]
    schema: Schema
    periods: range
    tally: Totals
    drawn: list[int]
    step: int
    seasonal: bool  # whether the record was long enough to remove a cycle
    averaged: int  # how many sites the sections cover
    missing: Array  # (columns, variables): a share of the sites that ever report
    level: Section  # of the values, at all the sites together
    sections: list[Section]  # of anomalies; the first has all the sites in one band
    sample: AnomalySample

    @property
    def variables(self) -> list[Variable]:
        return [self.schema.variables[index] for index in self.drawn]

    @property
    def edges(self) -> Array:
        """Of the columns, on an axis that counts periods."""
        return np.r_[self.periods[:: self.step], self.periods.stop] - 0.5

    def has_anomalies(self, row: int) -> bool:
        return any(np.nan_to_num(each.means[..., row]).any() for each in self.sections)


def survey(archive: Archive, until: str | None = None, progress: Callable[[int, int], None] | None = None) -> Survey:
    schema, held, done = archive.schema, _held(archive, until), count(1)
    domain, q, periods = schema.domain, len(schema.variables), range(held[0], held[-1] + 1)
    step = _step(len(periods), schema.calendar.frequency)
    lengths = np.bincount(np.arange(len(periods)) // step)
    sites = np.sort(np.random.default_rng(0).permutation(domain.size)[: max(MOST_SERIES // q, SAMPLE_SITES)])
    design = seasonal_design(schema.calendar, periods)

    def fields() -> Iterator[Field]:
        for field in archive.fields(held):
            yield field
            if progress:
                progress(next(done), 2 * len(held))

    tally = Totals(np.zeros((domain.size, q), np.int32), np.zeros((domain.size, q)), *np.full((2, q), np.nan))
    reported, cycles = np.zeros((len(lengths), q)), Regression(len(sites) * q, design.shape[1])

    def tallied() -> Iterator[Field]:
        for field in fields():
            reported[(field.period - periods.start) // step] += tally.add(field.values)
            yield field

    for times, values in _blocks(tallied(), periods, sites, q):
        cycles.add(design[times], values.reshape(len(times), -1))

    drawn = _drawn(tally)
    coefficients = cycles.coefficients().reshape(-1, len(sites), q)[..., drawn]
    counts, areas = tally.counts[sites][:, drawn].sum(1), relative_areas(domain)[sites]
    banded = bands(domain, sites)
    level, *sections = (Section(each, areas, len(lengths), len(drawn)) for each in (banded[0], *banded))
    kept = _best_sites(counts)
    window = _fullest(reported[:, drawn].sum(1), step, len(periods), SAMPLE_VALUES // max(len(kept) * len(drawn), 1))
    sample = np.full((len(window), len(drawn), len(kept)), np.nan)
    for times, values in _blocks(fields(), periods, sites, q) if drawn else ():
        values = values[..., drawn]
        anomalies = departures(values, np.tensordot(design[times], coefficients, 1))
        level.add(times // step, values)
        for section in sections:
            section.add(times // step, anomalies)
        inside = (times >= window.start) & (times < window.stop)
        sample[times[inside] - window.start] = values[inside][:, kept].swapaxes(1, 2)

    sampled = periods[window.start : window.stop]
    for row, index in enumerate(drawn if len(kept) else ()):
        sample[:, row] = standardised(sample[:, row], schema.variables[index], schema.calendar, sampled)
    missing = 1 - reported[:, drawn] / (lengths[:, None] * (tally.counts[:, drawn] > 0).sum(0))
    found = (tally, drawn, step, design.shape[1] > 1, len(sites), missing, level, sections)
    return Survey(archive.name, archive.notes, schema, periods, *found, AnomalySample(sampled, sites[kept], sample))


def _held(archive: Archive, until: str | None) -> Array:
    calendar, held = archive.schema.calendar, archive.periods
    if until is not None and not len(held := held[held <= calendar.parse(until, end=True)]):
        raise InputError(f"{archive.name} starts in {calendar.label(archive.periods[0])}; give a later --until")
    check_periods(archive.name, calendar, held)
    return held


def _step(periods: int, frequency: str) -> int:
    """The periods in a column. Months go in parts of a year, or in whole years."""
    least = -(-periods // MOST_COLUMNS)
    if frequency == "daily":
        return least
    return next((each for each in (1, 2, 3, 4, 6) if each >= least), 12 * -(-least // 12))


def _blocks(fields: Iterator[Field], periods: range, sites: Array, q: int) -> Iterator[tuple[Array, Array]]:
    """Runs of fields at some sites: their times from the first period, and values (times, sites, variables)."""
    rows = ((field.period - periods.start, field.values[sites]) for field in fields)
    while block := list(islice(rows, int(np.clip(BLOCK_VALUES // (len(sites) * q), 1, 1000)))):
        times, values = zip(*block, strict=True)
        yield np.array(times), np.array(values, float)


def _drawn(tally: Totals) -> list[int]:
    """The variables with the most values, in the archive's order. Those that vary go first."""
    counts = tally.counts.sum(0)
    ranked = np.lexsort((-counts, ~(tally.most > tally.least)))[:MOST_DRAWN]
    return sorted(ranked[counts[ranked] > 0].tolist())


def _best_sites(counts: Array) -> Array:
    """Sites at random, from the fuller half of those with data if there are plenty."""
    having = np.flatnonzero(counts)
    if len(having) > 2 * SAMPLE_SITES:
        having = having[counts[having] >= np.median(counts[having])]
    return np.sort(np.random.default_rng(0).permutation(having)[:SAMPLE_SITES])


def _fullest(reported: Array, step: int, periods: int, most: int) -> range:
    """The latest of the runs of `most` periods that have the most values, which are counted by column."""
    if periods <= most:
        return range(periods)
    held = np.convolve(reported, np.ones(max(most // step, 1)), "valid")
    start = min(step * int(np.flatnonzero(held == held.max())[-1]), periods - most)
    return range(start, start + most)
