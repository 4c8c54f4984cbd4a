"""Each site's seasonal mean, slow trend and seasonal variance, learned one field at a time.

The mean is a ridge regression on harmonics and time. How much each harmonic and the trend are shrunk is learned
from all the sites of a variable (empirical Bayes), allowing for the anomalies' persistence. Every prior is relative
to the data's own variance, so units do not matter.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.kernels import patches
from streamst.maths.regression import add_outer, ridge
from streamst.online.covariates import harmonics
from streamst.online.cycle import Cycle, Sites, standardise
from streamst.online.leads import refresh_every

MEMORY_YEARS = 60.0
# Prior variances of the harmonics, in units of the anomalies' variance: where they start, and what they lean to.
FIRST_POWER, LEAST_POWER = (10.0, 1.0, 0.1, 0.03, 0.01), (0.1, 0.03, 0.01, 0.005, 0.003)
# The same for the trend, for each decade.
TREND_POWER = 0.01
LEANING = 0.08
BINS, BLOCK = 12, 64
WILD = 3.5
PATCHES = 20
# Past this many sites, no cell keeps a matrix.
EXACT_SITES = 6000
# The variance of a season draws on the months around it (a von Mises kernel), and leans on the whole year's by
# as much as this many years of its own.
CONCENTRATION, ANNUAL_YEARS = 5.0, 2.0


@dataclass(frozen=True)
class SeasonalRegression:
    coefficients: Array  # (k, q, n)
    inverse: Array  # (k, k, q, n)
    redundancy: Array  # (k, q): how many persistent anomalies are worth one independent one, at each frequency
    power: Array  # (k, q, patches), the prior variances
    level: Array  # (q, n), the variance over the whole year
    typical: Array  # (q, 1), its mean over the sites


@dataclass(frozen=True)
class SeasonalState:
    origin: int  # the period from which the trend counts
    first: Array  # each cell's first value. Sums are taken about it, so a constant site stays exactly constant
    gram: Array  # (k, k, q, n)
    moment: Array  # (k, q, n)
    squares: Array  # (BINS, q, n), weighted squared errors by time of year
    weights: Array
    previous: Array  # the last anomalies
    lagged: Array  # (2, q), the sums that give their autocorrelation
    fit: SeasonalRegression

    @property
    def count(self) -> Array:
        """Each cell's number of values, less what is forgotten."""
        return self.gram[(0,) * (self.gram.ndim - 2)]

    @property
    def varied(self) -> Array:
        return self.squares.sum(0) > 0


class SeasonalFit:
    def __init__(self, calendar: Calendar, positions: Array, variables: int) -> None:
        self.calendar, self.shape = calendar, (variables, len(positions))
        self._place(patches(positions, PATCHES))
        self.order = 5 if calendar.frequency == "monthly" else 3
        self.refresh = refresh_every(calendar)
        self.forgetting = 1 - 1 / (MEMORY_YEARS * calendar.per_year)
        self._leaning = ANNUAL_YEARS * (calendar.per_year / BINS) ** 0.5
        turns = np.r_[0, 0, np.repeat(np.arange(1, self.order + 1), 2)]
        self._cosines = np.cos(2 * np.pi * turns / calendar.per_year)[:, None]
        self._least = np.r_[1.0, TREND_POWER, np.repeat(LEAST_POWER[: self.order], 2)][:, None, None]

    def _place(self, weights: Array) -> None:
        self._patches, self._back = weights, weights / weights.sum(0)

    def _blank(self) -> tuple[Array, Array, Array, Array, Array]:
        """The gram, moment and bins of no data, and their coefficients and inverse."""
        k = len(self._least)
        square, column, bins = (np.zeros((*rows, *self.shape)) for rows in ((k, k), (k,), (BINS,)))
        return square, column, bins, column, square

    def start(self, period: int) -> SeasonalState:
        q, (gram, moment, bins, coefficients, inverse) = self.shape[0], self._blank()
        power = np.r_[1.0, TREND_POWER, np.repeat(FIRST_POWER[: self.order], 2)]
        unknown, zero = np.full(self.shape, np.nan), np.zeros(self.shape)
        power = np.tile(power[:, None, None], (q, len(self._back)))
        fit = SeasonalRegression(coefficients, inverse, np.ones((len(power), q)), power, zero, np.zeros((q, 1)))
        return SeasonalState(period, unknown, gram, moment, bins, bins, unknown, np.zeros((2, q)), fit)

    def restarted(self, state: SeasonalState, cells: Array, period: int) -> SeasonalState:
        """The state in which the cells of a mask have no record. A variable that loses most of them starts afresh."""
        fresh, most = self.start(state.origin), 2 * cells.sum(1) > (state.count > 0).sum(1)
        kept = ("first", "gram", "moment", "squares", "weights", "previous")
        parts = {name: np.where(cells, getattr(fresh, name), getattr(state, name)) for name in kept}
        fit = replace(state.fit, power=np.where(most[:, None], fresh.fit.power, state.fit.power))
        after = replace(state, **parts, lagged=state.lagged * ~most, fit=fit)
        return replace(after, fit=self._fit(after, after, period, 0))

    def _tables(self, state: SeasonalState, periods: Array) -> tuple[Array, Array]:
        """The periods' features, and their weights on each time of year's errors."""
        first = int(periods[0]) // BLOCK * BLOCK
        if not first <= periods.min() <= periods.max() < first + 2 * BLOCK:
            return tabulate(self.calendar, self.order, state.origin, periods)
        features, kernel = _block(self.calendar, self.order, state.origin, first)
        return features[periods - first], kernel[periods - first]

    def established(self, state: SeasonalState) -> Array:
        """The cells whose anomalies mean something: not those that have only just joined older ones."""
        count = state.count
        return count >= 0.45 * np.minimum(count.max(1, keepdims=True), self.calendar.per_year)

    def unshared(self, state: SeasonalState) -> Array:
        """The share of a cycle's error that its neighbours' do not have too, for want of the same periods."""
        count = state.count
        return 1 - standardise(count, count.max(1, keepdims=True))

    def optimism(self, state: SeasonalState, sites: Sites = None) -> Array:
        """How much larger a squared error is in a gap than in the periods that the cycle was fitted to."""
        at = slice(None) if sites is None else sites
        fitted = np.minimum(standardise(self._freedom(state, at), state.count[:, at]), 0.5)
        return (1 + fitted) / (1 - fitted)

    def _freedom(self, state: SeasonalState, sites: Array | slice) -> Array:
        """The degrees of freedom that each regression has used."""
        return (state.fit.inverse[..., sites] * state.gram[..., sites]).sum((0, 1))

    def cycle(self, state: SeasonalState, periods: Array, sites: Sites = None) -> Cycle:
        """At all the sites, or at these."""
        (features, kernel), fit = self._tables(state, periods), state.fit
        parts = state.first, fit.coefficients, fit.inverse, fit.level, state.squares, state.weights
        first, coefficients, inverse, level, squares, weights = (
            parts if sites is None else (part[..., sites] for part in parts)
        )
        (q, n), k = first.shape, features.shape[1]
        shape = len(periods), q, n
        mean = first + (features @ coefficients.reshape(k, -1)).reshape(shape)
        scaled = features * np.sqrt(fit.redundancy.T)[:, None]
        pairs = (scaled[..., None] * scaled[..., None, :]).reshape(q, -1, k * k)
        leverage = (pairs @ inverse.reshape(k * k, q, n).transpose(1, 0, 2)).transpose(1, 0, 2)
        squares = (kernel @ squares.reshape(BINS, -1)).reshape(shape) + self._leaning * level
        weights = (kernel @ weights.reshape(BINS, -1)).reshape(shape) + self._leaning
        return Cycle(mean, np.sqrt(squares / weights), np.minimum(np.abs(leverage), 100.0))

    def step(
        self, state: SeasonalState, period: int, values: Array, unsure: Array | float, expected: Cycle, centre: Array
    ) -> SeasonalState:
        """Learn from one field, whose values have variance `unsure`.

        `expected` is what `cycle` said beforehand, and `centre` its mean with any shift that is under way.
        """
        seen, weight = np.isfinite(values), expected.weight(values)
        scored = weight > 0
        # A wild value, or an eruption, counts for no more than this once the variability is known.
        reach = WILD * np.sqrt(np.maximum(expected.sd**2, 0.1 * state.fit.typical) * (1 + expected.leverage))
        reach[(state.weights.sum(0) < 0.5 * self.calendar.per_year) | (reach == 0)] = np.inf
        error = np.where(scored, np.minimum(np.maximum(values - centre, -reach), reach), 0.0)
        values = np.where(
            np.abs(values - expected.mean) > reach, expected.mean + np.copysign(reach, values - expected.mean), values
        )

        first = np.where(np.isnan(state.first), values, state.first)
        features, kernel = self._tables(state, np.array([period]))
        gram, moment = self._learn(state, period, features, seen, np.where(seen, values - first, 0.0))
        squares, weights = self._learn_errors(state, int(kernel.argmax()), weight**2 * (error**2 + unsure), weight)

        anomaly = np.where(scored, weight * standardise(error, expected.sd), np.nan)
        pairs = np.array([anomaly * state.previous, (anomaly**2 + state.previous**2) / 2])
        paired = np.isfinite(pairs[0])
        lagged = self.forgetting * state.lagged + _site_mean(np.where(paired, np.minimum(pairs, 25.0), 0.0), paired)
        after = SeasonalState(state.origin, first, gram, moment, squares, weights, anomaly, lagged, state.fit)
        young = (seen & (after.count < self.calendar.per_year)).any()
        if young or period % self.refresh == 0:
            return replace(after, fit=self._fit(state, after, period, 1 if young else self.refresh))
        return after

    def _learn(
        self, state: SeasonalState, period: int, features: Array, seen: Array, centred: Array
    ) -> tuple[Array, Array]:
        pairs, k = (features.T @ features).reshape(1, -1), features.shape[1]
        gram = add_outer(state.gram.reshape(1, k * k, -1), self.forgetting, pairs, seen.reshape(1, -1) * 1.0)
        moment = add_outer(state.moment.reshape(1, k, -1), self.forgetting, features, centred.reshape(1, -1))
        return gram.reshape(state.gram.shape), moment.reshape(state.moment.shape)

    def _learn_errors(self, state: SeasonalState, season: int, square: Array, weight: Array) -> tuple[Array, Array]:
        squares, weights = self.forgetting * state.squares, self.forgetting * state.weights
        squares[season] += square
        weights[season] += weight
        return squares, weights

    def _fit(self, before: SeasonalState, state: SeasonalState, period: int, periods: int) -> SeasonalRegression:
        """Solve the regressions, `periods` after they last were."""
        level, typical, redundancy = self._noise(state, state.squares.sum(0))
        penalty = redundancy[..., None] / (state.fit.power @ self._back)
        # The level has a flat prior, but a cell with no data must still give a system that can be solved.
        penalty[0] = np.isnan(state.first)
        coefficients, inverse = ridge(state.gram, state.moment, penalty)
        fit = SeasonalRegression(coefficients, inverse, redundancy, state.fit.power, level, typical)
        return replace(fit, power=self._power(fit, state.count, self._patches, periods))

    def _noise(self, state: SeasonalState, squares: Array) -> tuple[Array, Array, Array]:
        """A fit's level, typical level and redundancy, given each cell's squared errors over the whole year."""
        level = _level(squares, state.weights.sum(0, dtype=float), state.first)
        phi = np.minimum(np.maximum(state.lagged[0] / (state.lagged[1] + 5.0), 0.0), 0.9)
        redundancy = (1 - phi**2) / (1 - 2 * phi * self._cosines + phi**2)
        return level, _site_mean(level, state.count > 0)[:, None], redundancy

    def _mature(self, count: Array, level: Array) -> Array:
        return (count >= 0.9 * self.calendar.per_year) & (level > 0)

    def _power(self, fit: SeasonalRegression, count: Array, patches: Array, periods: int) -> Array:
        """One EM step for the prior variances. Until a year has been seen, the data cannot tell cycle from noise."""
        mature = self._mature(count, fit.level)
        uncertainty = fit.inverse.diagonal(0, 0, 1).transpose(2, 0, 1) * fit.redundancy[..., None]
        nearby = mature @ patches.T
        found = (standardise(fit.coefficients**2, fit.level) + uncertainty) * mature @ patches.T / (nearby + 1e-30)
        found[2::2] = found[3::2] = (found[2::2] + found[3::2]) / 2
        # A whole step takes a month, so that daily and monthly streams adapt at one pace.
        pace = 12 * periods / self.calendar.per_year * (nearby > 1e-3)
        return fit.power + pace * ((1 - LEANING) * found + LEANING * self._least - fit.power)


def tabulate(calendar: Calendar, order: int, origin: int, periods: Array) -> tuple[Array, Array]:
    decades = (periods - origin) / (10 * calendar.per_year)
    angles = 2 * np.pi * (calendar.phase(periods)[:, None] - (np.arange(BINS) + 0.5) / BINS)
    return np.c_[np.ones(len(periods)), decades, harmonics(calendar, periods, order)], np.exp(
        CONCENTRATION * (np.cos(angles) - 1)
    )


@lru_cache(maxsize=256)
def _block(calendar: Calendar, order: int, origin: int, first: int) -> tuple[Array, Array]:
    return tabulate(calendar, order, origin, np.arange(first, first + 2 * BLOCK))


def _site_mean(values: Array, mask: Array) -> Array:
    return (values * mask).sum(-1) / np.maximum(mask.sum(-1), 1)


def _level(squares: Array, weights: Array, first: Array) -> Array:
    """Each cell's variance, leaning on the typical site's while its own record is short."""
    varied = squares > 0
    own = np.log(np.where(varied, squares, 1.0) / np.where(varied, weights, 1.0))
    typical = np.exp((own * weights * varied).sum(1) / np.maximum((weights * varied).sum(1), 1e-300))
    for variable in np.flatnonzero(~varied.any(1)):
        # Nothing has changed yet: the differences between sites are the only scale that there is.
        known = first[variable, np.isfinite(first[variable])]
        typical[variable] = (known.var() if np.ptp(known) else np.square(0.1 * known[0])) if len(known) else 0.0
    share = 1 / (1 + weights)
    typical = typical[:, None]
    return np.exp((1 - share) * own) * typical**share * varied + typical * share**4
