"""The climate normal of a window: its mean, its terciles, and the gamma distribution of the precipitation index."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma, gammainc, gammaincinv, ndtr, ndtri, polygamma

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.mixture import Marginal

TERCILES = ("below", "near", "above")
# The classes of McKee and others (1993), as the WMO gives them, and the values of the index between them.
SPI_CLASSES = (
    "extremely dry",
    "severely dry",
    "moderately dry",
    "near normal",
    "moderately wet",
    "very wet",
    "extremely wet",
)
SPI_EDGES = np.array([-2.0, -1.5, -1.0, 1.0, 1.5, 2.0])
# The index is given no further out than a chance of one in a thousand.
SPI_BOUND = 3.09
# A day's normal also draws on so many days on either side.
DAYS_AROUND = 7
# A place has a normal if it has values in this share of the years, and in at least so many.
COMPLETE, FEWEST_YEARS = 0.5, 3


@dataclass(frozen=True, eq=False)
class Normal:
    """One variable's climate at one time of year. `sample` is (cases, k), sorted, and all NaN where there is none."""

    sample: Array

    @cached_property
    def count(self) -> Array:
        return np.isfinite(self.sample).sum(0)

    @cached_property
    def mean(self) -> Array:
        return np.nansum(self.sample, 0) / np.where(self.count, self.count, np.nan)

    @cached_property
    def edges(self) -> Array:
        """The two terciles, (2, k), interpolated between the sample's values."""
        rank = np.array([[1], [2]]) * np.maximum(self.count - 1, 0) / 3
        low, high = (np.take_along_axis(self.sample, each(rank).astype(int), 0) for each in (np.floor, np.ceil))
        return low + (rank - np.floor(rank)) * (high - low)

    def share_below(self, values: Array, inclusive: bool = True) -> Array:
        """The share of the sample that is at most each of the values (…, k), or else less."""
        below = (np.less_equal if inclusive else np.less)(self.sample, values[..., None, :]).sum(-2)
        return below / np.where(self.count, self.count, np.nan)

    @cached_property
    def _tied(self) -> Array:
        """How much of any probability that lies on each edge counts as below it, (2, k).

        In a dry season more than a third of the years may have no rain. That chance is then shared among the categories
        as the climate's is, so that the climate itself forecasts a third for each.
        """
        under, upto = self.share_below(self.edges, inclusive=False), self.share_below(self.edges)
        tied = (upto - under) * self.count > 1.5
        return np.where(tied, np.clip(([[1 / 3], [2 / 3]] - under) / np.where(tied, upto - under, 1.0), 0, 1), 1.0)

    def terciles(self, forecast: Marginal) -> Array:
        """The chance of each category, (3, k)."""
        upto = forecast.cdf(self.edges)
        if (self._tied < 1).any():
            upto = self._tied * upto + (1 - self._tied) * forecast.cdf(self.edges, inclusive=False)
        return np.diff(upto, axis=0, prepend=0.0, append=1.0)

    def category(self, values: Array) -> Array:
        """The category that observed values (k,) fell in, as (3, k) shares. One on a tied edge is shared."""
        upto = np.where(values == self.edges, self._tied, values < self.edges) + 0 * (values + self.edges)
        return np.diff(upto, axis=0, prepend=0.0, append=1.0)

    @cached_property
    def gamma(self) -> tuple[Array, Array, Array]:
        """The chance of zero, and the shape and scale of a gamma fitted to the rest by maximum likelihood."""
        wet = self.sample > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            count = np.where(wet.sum(0) >= FEWEST_YEARS, wet.sum(0), np.nan)
            mean = np.where(wet, self.sample, 0).sum(0) / count
            gap = np.log(mean) - np.log(np.where(wet, self.sample, 1)).sum(0) / count
            gap = np.where(gap > 1e-12, gap, np.nan)
            # Thom's (1958) estimate, and then Newton's method.
            shape = (1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap)
            for _ in range(6):
                shape = shape * np.exp((gap - np.log(shape) + digamma(shape)) / (1 - shape * polygamma(1, shape)))
            return 1 - count / self.count, shape, mean / shape

    def spi(self, values: Array) -> Array:
        """The standardised precipitation index of totals (…, k)."""
        dry, shape, scale = self.gamma
        return np.clip(ndtri(dry + (1 - dry) * gammainc(shape, np.maximum(values, 0) / scale)), -SPI_BOUND, SPI_BOUND)

    def spi_classes(self, forecast: Marginal) -> Array:
        """The chance of each class, (classes, k)."""
        dry, shape, scale = self.gamma
        level = (ndtr(SPI_EDGES)[:, None] - dry) / (1 - dry)
        upto = forecast.cdf(scale * gammaincinv(shape, np.maximum(level, 0.0))) * (level >= 0)
        return np.diff(upto, axis=0, prepend=0.0, append=1.0)


class Climate:
    """The normals of the years from one to another, with no trend."""

    def __init__(self, calendar: Calendar, years: tuple[int, int], first: int, values: Array) -> None:
        """`values` is (records, periods, q, k): those of the windows that begin in each period from `first` on."""
        self.years, self._calendar, self._first, self._values = years, calendar, first, values.swapaxes(0, 1)
        self._normals: dict[tuple[int, int], Normal] = {}

    def at(self, period: int, variable: int) -> Normal:
        """The normal of the window that begins at this time of year."""
        year = self._calendar.per_year
        key = (int((period - self._first) % year), variable)
        if key not in self._normals:
            starts = np.rint(key[0] + year * np.arange(-1, len(self._values) / year + 1)).astype(int)
            around = DAYS_AROUND * (self._calendar.frequency == "daily")
            rows = (starts[:, None] + np.arange(-around, around + 1)).ravel()
            held, (_, records, _, size) = rows[(rows >= 0) & (rows < len(self._values))], self._values.shape
            sample = (
                np.sort(self._values[held, :, variable].reshape(-1, size), 0)
                if len(held)
                else np.full((1, size), np.nan)
            )
            least = max(COMPLETE * len(sample), records * (FEWEST_YEARS * (2 * around + 1) - 2 * around))
            sample[:, np.isfinite(sample).sum(0) < least] = np.nan
            self._normals[key] = Normal(sample)
        return self._normals[key]

    def other_years(self, period: int, variable: int) -> Array:
        """The sample of `at` as (years, cases, k), less the period's own year, which no forecast could have known."""
        year, around = self._calendar.per_year, DAYS_AROUND * (self._calendar.frequency == "daily")
        starts = np.rint(int((period - self._first) % year) + year * np.arange(-1, len(self._values) / year + 1))
        others = starts[np.abs(starts + self._first - period) > year / 2].astype(int)
        rows = others[:, None] + np.arange(-around, around + 1)
        held = ((rows >= 0) & (rows < len(self._values)))[..., None, None] & (self.at(period, variable).count > 0)
        sample = np.where(held, self._values[rows.clip(0, len(self._values) - 1), :, variable], np.nan)
        years, days, records, size = sample.shape
        return sample.reshape(years, days * records, size)
