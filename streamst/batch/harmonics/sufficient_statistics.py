"""Daily values reduced, once, to what a regression on the harmonics needs of each site and year."""

from dataclasses import dataclass

import numpy as np

from streamst.fields import Calendar
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

TERMS = ("cos1", "sin1", "cos2", "sin2")
WELL_COVERED = 360 / 2 / 4  # a quarter of the information that a whole year has on a coefficient


@dataclass(frozen=True)
class Year:
    number: int
    length: int  # days in the calendar
    rows: slice  # of the record, which may hold only a part of the year
    design: Array  # (those rows, 4)


def split_years(calendar: Calendar, periods: range) -> list[Year]:
    first, last = months_and_days(calendar.name, np.array([periods[0], periods[-1]]))[0] // 12
    numbers = np.arange(first, last + 2)
    starts = day_numbers(calendar.name, numbers * 12, np.ones_like(numbers)).tolist()
    years = []
    for number, start, stop in zip(numbers.tolist(), starts, starts[1:], strict=False):
        low, high = max(start, periods.start), min(stop, periods.stop)
        angle = 2 * np.pi * np.arange(low - start, high - start) / (stop - start)
        design = np.column_stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])
        years.append(Year(number, stop - start, slice(low - periods.start, high - periods.start), design))
    return years


@dataclass(frozen=True)
class SufficientStatistics:
    """The sums that equation 3.1 needs. Each is (years, variables, ..., sites), so loops over sites vectorise.

    The values y and the design X are both centred on the days that were observed, which is what remains when an
    intercept with a flat prior is integrated out.
    """

    count: Array
    level: Array  # the mean of y
    centre: Array  # (4,): the mean of X
    gram: Array  # (4, 4): X'X
    cross: Array  # (4,): X'y
    squares: Array  # y'y
    axes: Array  # (4, 4): the eigenvectors of X'X, as columns
    strengths: Array  # (4,): its eigenvalues, rising

    @classmethod
    def of(cls, values: Array, years: list[Year], used: Array) -> "SufficientStatistics":
        """Of values (days, sites, variables), the series in the mask `used`. Sites with none of them are dropped."""
        sites = used.any(1)
        parts = [_reduce(np.where(used, values[year.rows], np.nan)[:, sites], year.design) for year in years]
        return cls(*(np.ascontiguousarray(np.moveaxis(np.array(each), 1, -1)) for each in zip(*parts, strict=True)))

    @property
    def freedom(self) -> Array:
        return np.maximum(self.count - 1, 0)

    def along_axes(self, vectors: Array) -> Array:
        return np.einsum("lvabs,lvas->lvbs", self.axes, vectors)

    def from_axes(self, vectors: Array) -> Array:
        return np.einsum("lvabs,lvbs->lvas", self.axes, vectors)

    def residual_squares(self, coefficients: Array) -> Array:
        pull = np.einsum("lvabs,lvbs->lvas", self.gram, coefficients) - 2 * self.cross
        return np.maximum(self.squares + np.einsum("lvas,lvas->lvs", pull, coefficients), 0)

    def least_squares(self) -> Array:
        """The coefficients of each site and year on its own: the smallest such, where the days leave them open."""
        known = self.strengths > 1e-9 * self.count[:, :, None]
        return self.from_axes(np.where(known, self.along_axes(self.cross), 0) / np.where(known, self.strengths, 1))

    @property
    def well_covered(self) -> Array:
        """Where least squares has at most twice the standard error of a whole year, in every direction."""
        return self.strengths[:, :, 0] > WELL_COVERED


def _reduce(values: Array, design: Array) -> tuple[Array, ...]:
    seen = np.isfinite(values)
    weights, count = seen.astype(float), seen.sum(0)
    values = np.where(seen, values, 0).astype(float)
    level = values.sum(0) / np.maximum(count, 1)
    values = (values - level) * weights
    centre = np.tensordot(weights, design, (0, 0)) / np.maximum(count, 1)[..., None]
    gram = np.tensordot(weights, design[:, :, None] * design[:, None], (0, 0))
    gram -= count[..., None, None] * centre[..., None] * centre[..., None, :]
    strengths, axes = np.linalg.eigh(gram)
    cross = np.tensordot(values, design, (0, 0))
    return count, level, centre, gram, cross, np.square(values).sum(0), axes, np.maximum(strengths, 0)
