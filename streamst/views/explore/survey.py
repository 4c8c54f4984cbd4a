"""The statistics of an archive, from two passes in memory that does not grow with its length.

The first finds the means, the gaps and the seasonal cycles, which are fitted to the whole record at once. The second
averages the anomalies, and keeps a sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from scipy.sparse import csr_array

from streamst.archives import Archive
from streamst.errors import InputError, option
from streamst.fields import Calendar, Domain, Field, Schema, Variable
from streamst.fields.domain import relative_areas
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROUNDING, apply, best_root, could_be_amount
from streamst.online.covariates import harmonics
from streamst.views.figures import edges_around
from streamst.views.maps import eastings

MOST_BANDS = 180
MOST_DRAWN = 8  # variables
MOST_COLUMNS = 600  # along a time axis
MOST_SERIES = 40_000  # that have a seasonal cycle fitted
SAMPLE_SITES, SAMPLE_VALUES = 400, 3_000_000
BLOCK_VALUES = 500_000
# Enough to settle what the values leave open, such as the winter of a station that reports only in summer.
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands of sites, grouped along the role "x" or "y", or in their order ("site"), or all together ("all")."""

    role: str
    edges: Array
    of_site: Array


def bands(domain: Domain, sites: Array) -> list[Bands]:
    """All the sites together, and then bands along each direction in which they differ."""
    along = {"site": sites + 1.0}
    if domain.placed:
        along = {"y": domain.axes["lat" if domain.geographic else "y"][sites], "x": eastings(domain)[sites]}
    found = [Bands("all", np.array([0, 1]), np.zeros(len(sites), int))]
    for role, places in along.items():
        if len(distinct := np.unique(places)) < 2:
            continue
        if len(distinct) <= (MOST_BANDS if role == "site" or 2 * len(distinct) <= len(sites) else 3):
            edges = edges_around(distinct)
        else:
            count = int(np.clip(len(sites) ** 0.5 * (0.7 if domain.is_grid else 1.3), 3, MOST_BANDS))
            edges = np.linspace(distinct[0], distinct[-1], count + 1)
        found.append(Bands(role, edges, np.searchsorted(edges[1:-1], places, "right")))
    return found


class Section:
    """A Hovmöller diagram's weighted means (columns, bands, variables), gathered block by block."""

    def __init__(self, bands: Bands, weights: Array, columns: int, variables: int) -> None:
        self.role, self.edges = bands.role, bands.edges
        shape = (len(bands.edges) - 1, len(weights))
        self._summing = csr_array((weights, (bands.of_site, np.arange(len(weights)))), shape)
        self._sums = np.zeros((2, columns, shape[0], variables))

    def add(self, columns: Array, values: Array) -> None:
        """`values` is (periods, sites, variables), and `columns` says where each period goes."""
        by_site = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        present = np.isfinite(by_site)
        for sums, each in zip(self._sums, (np.where(present, by_site, 0.0), present), strict=True):
            np.add.at(sums, columns, (self._summing @ each).reshape(-1, len(values), values.shape[2]).swapaxes(0, 1))

    @property
    def means(self) -> Array:
        return self._sums[0] / np.where(self._sums[1] > 0, self._sums[1], np.nan)


@dataclass(frozen=True, eq=False)
class Totals:
    """Counts and sums of each site and variable, over the whole record."""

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
    """Anomalies at some sites and periods, for correlations and variograms."""

    periods: range
    sites: Array
    anomalies: Array  # standardised, (periods, variables drawn, sites)


@dataclass(frozen=True, eq=False)
class Survey:
    """What the page shows of an archive. All but `tally` is of the variables `drawn`. A column is `step` periods."""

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
        raise InputError(
            f"{archive.name} starts in {calendar.label(archive.periods[0])}; give a later {option('until')}"
        )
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


def seasonal_design(calendar: Calendar, periods: range) -> Array:
    """A constant and the model's harmonics, (periods, k). A short record has fewer, and under a year it has none."""
    years = len(periods) / calendar.per_year
    order = 0 if years < 0.95 else 3 if calendar.frequency == "daily" else 2 if years < 4 else 5
    return np.c_[np.ones(len(periods)), harmonics(calendar, np.array(periods), order)]


class Regression:
    """Least squares for many series with gaps, gathered block by block. The design's first column is a constant."""

    def __init__(self, series: int, k: int) -> None:
        self._gram, self._moments = np.zeros((series, k, k)), np.zeros((series, k))

    def add(self, design: Array, values: Array) -> "Regression":
        """`design` is (periods, k) and `values` (periods, series)."""
        present = np.isfinite(values)
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        self._gram += (present.T @ products).reshape(self._gram.shape)
        self._moments += np.where(present, values, 0.0).T @ design
        return self

    def coefficients(self) -> Array:
        """(k, series), with NaN for a series that has fewer than two values for each."""
        k = self._moments.shape[1]
        enough, found = self._gram[:, 0, 0] >= 2 * k, np.full(self._moments.shape, np.nan)
        gram = self._gram[enough] + _RIDGE * np.diag(np.arange(k) > 0)
        found[enough] = np.linalg.solve(gram, self._moments[enough, :, None])[..., 0]
        return found.T


def departures(values: Array, fitted: Array) -> Array:
    """Rounding must not pass for weather where a series is constant."""
    anomalies = values - fitted
    return np.where(np.abs(anomalies) <= 1e-8 * np.abs(values), 0.0, anomalies)


def standardised(values: Array, variable: Variable, calendar: Calendar, periods: range) -> Array:
    """Values (periods, sites) as the default model treats them: a root of an amount, less the cycle and a trend, over
    a standard deviation that follows the time of year. A series that does not vary is NaN."""
    season = seasonal_design(calendar, periods)
    least, most = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if could_be_amount(variable) and least >= -ROUNDING * most:
        values = apply(values[None].astype(float), (best_root(values.astype(float), season[:, :5], 1),))[0]
    long = len(periods) >= 4 * calendar.per_year
    design = np.c_[season, np.linspace(-1, 1, len(periods))] if long else season
    anomalies = departures(values, _fitted(design, values))
    squares = np.square(anomalies)
    variance = _fitted(season[:, :1], squares)
    if long:
        variance = np.maximum(_fitted(season[:, :5], squares), 0.2 * variance)
        # In a month that is always dry, the only anomaly is the error of the fitted cycle.
        months = calendar.month(np.array(periods))
        for rows in (months == month for month in range(12)):
            variance[rows] *= np.fmax.reduce(values[rows]) > np.fmin.reduce(values[rows])
    return anomalies / np.sqrt(np.where(variance > 0, variance, np.nan))


def _fitted(design: Array, values: Array) -> Array:
    return design @ Regression(values.shape[1], design.shape[1]).add(design, values).coefficients()
