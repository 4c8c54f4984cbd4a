"""Each site's seasonal mean, slow trend and seasonal variance, learned one field at a time.

The mean is a ridge regression on harmonics and time. How much each harmonic and the trend are shrunk is learned
from all the sites of a variable (empirical Bayes), allowing for the anomalies' persistence. Every prior is relative
to the data's own variance, so units do not matter.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.harmonic_ridge import Expansion, expand, solve
from streamst.maths.kernels import patches
from streamst.maths.standardised import cases, clipped_errors, cycle_at, faded_plus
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
PATCHES = 20
# After so many years, a daily stream's regressions are solved only every so many days.
SETTLED_YEARS, SETTLED_DAYS = 8, 28
# Past this many sites, the state is in single precision, and keeps no solution.
EXACT_SITES = 6000
# The variance of a season draws on the months around it (a von Mises kernel), and leans on the whole year's by
# as much as this many years of its own.
CONCENTRATION, ANNUAL_YEARS = 5.0, 2.0
_SEASONS = np.eye(BINS)


@dataclass(frozen=True)
class SeasonalRegression:
    coefficients: Array  # (k, q, n)
    leverage: Array  # (m, q, n), its coefficients on the distinct products of two features
    freedom: Array  # (q, n), the degrees of freedom that each regression has used
    redundancy: Array  # (k, q): how many persistent anomalies are worth one independent one, at each frequency
    power: Array  # (k, q, patches), the prior variances
    level: Array  # (q, n), the variance over the whole year
    typical: Array  # (q, 1), its mean over the sites


@dataclass(frozen=True)
class SeasonalState:
    origin: int  # the period from which the trend counts
    first: Array  # each cell's first value. Sums are taken about it, so a constant site stays exactly constant
    gram: Array  # (m, q, n), the sums of the distinct products of two features, of which the first is 1
    moment: Array  # (k, q, n)
    squares: Array  # (BINS, q, n), weighted squared errors by time of year
    weights: Array
    previous: Array  # the last anomalies
    lagged: Array  # (2, q), the sums that give their autocorrelation
    fit: SeasonalRegression

    @property
    def count(self) -> Array:
        """Each cell's number of values, less what is forgotten."""
        return self.gram[0]

    @property
    def varied(self) -> Array:
        return self.squares.max(0) > 0


class TimeTerms(NamedTuple):
    """What the regressions need to know of some periods. Each array has a row for each."""

    features: Array  # (·, k)
    products: Array  # (·, m), the distinct products of two features
    kernel: Array  # (·, BINS), the weights on each time of year's errors


class SeasonalFit:
    def __init__(self, calendar: Calendar, positions: Array, variables: int, founders: int | None = None) -> None:
        self.calendar, self.shape = calendar, (variables, len(positions))
        self._place(patches(positions, PATCHES, founders))
        self.order = 5 if calendar.frequency == "monthly" else 3
        distinct, self._expansion = _expansion(calendar, self.order)
        self._products = len(distinct)
        self.refresh = refresh_every(calendar)
        self._settled_refresh = 1 if calendar.frequency == "monthly" else SETTLED_DAYS
        self.forgetting = 1 - 1 / (MEMORY_YEARS * calendar.per_year)
        self._leaning = ANNUAL_YEARS * (calendar.per_year / BINS) ** 0.5
        turns = np.r_[0, 0, np.repeat(np.arange(1, self.order + 1), 2)]
        self._cosines = np.cos(2 * np.pi * turns / calendar.per_year)[:, None]
        self._least = np.r_[1.0, TREND_POWER, np.repeat(LEAST_POWER[: self.order], 2)][:, None, None]

    def _place(self, weights: Array) -> None:
        self._patches, self._back = weights, weights / weights.sum(0)

    def _blank(self) -> tuple[Array, Array, Array, Array, Array]:
        """The gram, moment and bins of no data, and the coefficients of their mean and leverage."""
        gram, moment, bins = (np.zeros((rows, *self.shape)) for rows in (self._products, len(self._least), BINS))
        return gram, moment, bins, moment, gram

    def start(self, period: int) -> SeasonalState:
        q, (gram, moment, bins, coefficients, leverage) = self.shape[0], self._blank()
        power = np.r_[1.0, TREND_POWER, np.repeat(FIRST_POWER[: self.order], 2)]
        unknown, zero = np.full(self.shape, np.nan), np.zeros(self.shape)
        fit = SeasonalRegression(
            coefficients=coefficients,
            leverage=leverage,
            freedom=np.zeros(leverage.shape[1:]),
            redundancy=np.ones((len(power), q)),
            power=np.tile(power[:, None, None], (q, len(self._back))),
            level=zero,
            typical=np.zeros((q, 1)),
        )
        return SeasonalState(period, unknown, gram, moment, bins, bins, unknown, np.zeros((2, q)), fit)

    def restarted(self, state: SeasonalState, cells: Array, period: int) -> SeasonalState:
        """The state in which the cells of a mask have no record. A variable that loses most of them starts afresh."""
        fresh, most = self.start(state.origin), 2 * cells.sum(1) > (state.count > 0).sum(1)
        kept = ("first", "gram", "moment", "squares", "weights", "previous")
        parts = {name: np.where(cells, getattr(fresh, name), getattr(state, name)) for name in kept}
        fit = replace(state.fit, power=np.where(most[:, None], fresh.fit.power, state.fit.power))
        after = replace(state, **parts, lagged=state.lagged * ~most, fit=fit)
        return replace(after, fit=self._fit(after, after, period, 0))

    def _terms(self, state: SeasonalState, periods: Array) -> tuple[TimeTerms, Array]:
        """A table that holds these periods, and their rows in it."""
        listed = periods.tolist()
        first = min(listed) // BLOCK * BLOCK
        if max(listed) >= first + 2 * BLOCK:
            return tabulate(self.calendar, self.order, state.origin, periods), np.arange(len(periods))
        return _block(self.calendar, self.order, state.origin, first), periods - first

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
        return state.fit.freedom[:, sites]

    def cycle(self, state: SeasonalState, periods: Array, sites: Sites = None) -> Cycle:
        """At all the sites, or at these."""
        (terms, rows), fit = self._terms(state, periods), state.fit
        parts: tuple[Array, ...] = state.first, fit.coefficients, fit.leverage, fit.level, state.squares, state.weights
        if sites is not None:
            parts = tuple(np.ascontiguousarray(part[..., sites]) for part in parts)
        return Cycle(*cycle_at(rows, tuple(terms), parts, self._leaning))

    def step(
        self, state: SeasonalState, period: int, values: Array, unsure: Array, expected: Cycle, centre: Array
    ) -> SeasonalState:
        """Learn from one field, whose values have variance `unsure`.

        `expected` is what `cycle` said beforehand, and `centre` its mean with any shift that is under way.
        """
        terms, row = _block(self.calendar, self.order, state.origin, period // BLOCK * BLOCK), period % BLOCK
        season = _SEASONS[terms.kernel[row].argmax()]
        first, gram, moment, weights, anomaly, lagged, square, young = _learn(
            (state.first, state.gram, state.moment, state.weights, state.previous, state.lagged, state.fit.typical),
            (values, unsure, centre, expected.mean, expected.sd, expected.leverage),
            (terms.features[row], terms.products[row], season),
            self.forgetting,
            self.calendar.per_year,
        )
        squares = self._learn_errors(state, season, square)
        after = SeasonalState(state.origin, first, gram, moment, squares, weights, anomaly, lagged, state.fit)
        settled = period - state.origin >= SETTLED_YEARS * self.calendar.per_year
        refresh = 1 if young else self._settled_refresh if settled else self.refresh
        if period % refresh == 0:
            return replace(after, fit=self._fit(state, after, period, refresh))
        return after

    def _learn_errors(self, state: SeasonalState, season: Array, square: Array) -> Array:
        """The sums of squared errors. `season` is 1 for the time of year that they fall in, and otherwise 0."""
        return faded_plus(state.squares, self.forgetting, season, square)

    def _fit(self, before: SeasonalState, state: SeasonalState, period: int, periods: int) -> SeasonalRegression:
        """Solve the regressions, `periods` after they last were."""
        level, typical, redundancy = self._noise(state, state.squares.sum(0))
        prior = state.fit.power
        coefficients, variances, leverage, freedom = self._solve(
            state.gram, state.moment, redundancy, prior, self._back
        )
        found = expected_squares(coefficients, variances, level, redundancy)
        power = self._power(prior, found, self._mature(state.count, level), self._patches, periods)
        return SeasonalRegression(coefficients, leverage, freedom, redundancy, power, level, typical)

    def _solve(
        self, gram: Array, moment: Array, redundancy: Array, power: Array, back: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The coefficients, the diagonal of (G + Λ)⁻¹, the leverage's coefficients and the degrees of freedom."""
        penalty = 1 / ((power / redundancy[..., None]).reshape(-1, len(back)) @ back).reshape(moment.shape)
        # The level has a flat prior, but a cell with no data must still give a system that can be solved.
        penalty[0] = gram[0] == 0
        coefficients, variances, leverage = solve(gram, *self._expansion, moment, penalty, np.sqrt(redundancy))
        return coefficients, variances, leverage, len(moment) - np.einsum("kqn,kqn->qn", penalty, variances)

    def _noise(self, state: SeasonalState, squares: Array) -> tuple[Array, Array, Array]:
        """A fit's level, typical level and redundancy, given each cell's squared errors over the whole year."""
        level = _level(squares, state.weights.sum(0, dtype=float), state.first)
        phi = np.minimum(np.maximum(state.lagged[0] / (state.lagged[1] + 5.0), 0.0), 0.9)
        redundancy = (1 - phi**2) / (1 - 2 * phi * self._cosines + phi**2)
        reporting = state.count > 0
        typical = np.vecdot(level, reporting) / np.maximum(reporting.sum(1), 1)
        return level, typical[:, None], redundancy

    def _mature(self, count: Array, level: Array) -> Array:
        return (count >= 0.9 * self.calendar.per_year) & (level > 0)

    def _power(self, power: Array, squares: Array, mature: Array, patches: Array, periods: int) -> Array:
        """One EM step for the prior variances, from the coefficients' expected squares over the anomalies' variance.

        Only mature cells count: until a year has been seen, the data cannot tell cycle from noise.
        """
        counted = mature.astype(float)
        nearby = counted @ patches.T
        found = ((squares * counted).reshape(-1, mature.shape[1]) @ patches.T).reshape(power.shape) / (nearby + 1e-30)
        # A harmonic's cosine and sine share one prior.
        found[2::2] = found[3::2] = (found[2::2] + found[3::2]) / 2
        # A whole step takes a month, so that daily and monthly streams adapt at one pace.
        pace = 12 * periods / self.calendar.per_year * (nearby > 1e-3)
        return power + pace * ((1 - LEANING) * found + LEANING * self._least - power)


@compiled
def _learn(
    before: tuple[Array, ...], field: tuple[Array, ...], terms: tuple[Array, ...], forgetting: float, per_year: float
) -> tuple[Array, Array, Array, Array, Array, Array, Array, bool]:
    """A state's sums after a field; the field's weighted squared errors; and whether it came to any cell that has had
    less than a year of values."""
    first, gram, moment, weights, previous, lagged, typical = before
    (values, unsure, centre, mean, sd, leverage), (features, products, season) = field, terms
    known, least = np.empty(first.shape, np.bool_), np.empty(len(first))
    for v in range(len(first)):
        least[v] = 0.1 * typical[v, 0]
        for site in range(first.shape[1]):
            total = 0.0
            for time_of_year in range(BINS):
                total += weights[time_of_year, v, site]
            known[v, site] = total >= 0.5 * per_year
    clipped, error, weight, anomaly, pairs = clipped_errors(values, centre, mean, sd, leverage, known, least, previous)
    origin, seen, about, square = cases(clipped, first, error, weight, unsure)
    sums, young = faded_plus(gram, forgetting, products, seen), False
    for v in range(len(first)):
        for row in range(2):
            pairs[row, v] += forgetting * lagged[row, v]
        for site in range(first.shape[1]):
            young |= (seen[v, site] > 0) & (sums[0, v, site] < per_year)
    moments, bins = faded_plus(moment, forgetting, features, about), faded_plus(weights, forgetting, season, weight)
    return origin, sums, moments, bins, anomaly, pairs, square, young


def expected_squares(coefficients: Array, variances: Array, level: Array, redundancy: Array) -> Array:
    """The coefficients' posterior mean squares, (k, q, n), over the anomalies' variance. `variances` is overwritten."""
    variances *= redundancy[..., None]
    variances += standardise(coefficients * coefficients, level)
    return variances


def tabulate(calendar: Calendar, order: int, origin: int, periods: Array) -> TimeTerms:
    features, products = _features(calendar, order, origin, periods)
    angles = 2 * np.pi * (calendar.phase(periods)[:, None] - (np.arange(BINS) + 0.5) / BINS)
    kernel = np.exp(CONCENTRATION * (np.cos(angles) - 1))
    return TimeTerms(features, products.take(_expansion(calendar, order)[0], 1), kernel)


def _features(calendar: Calendar, order: int, origin: int, periods: Array) -> tuple[Array, Array]:
    """The features, and functions of time that span the products of two of them."""
    decades, waves = (periods - origin) / (10 * calendar.per_year), harmonics(calendar, periods, 2 * order)
    features = np.column_stack([np.ones(len(periods)), decades, waves[:, : 2 * order]])
    return features, np.column_stack([features[:, 0], decades[:, None] * features, waves])


@lru_cache(maxsize=4)
def _expansion(calendar: Calendar, order: int) -> tuple[Array, Expansion]:
    """Found from ten years, at about one period in each month."""
    return expand(*_features(calendar, order, 0, np.arange(120) * round(calendar.per_year / 12)))


@lru_cache(maxsize=64)
def _block(calendar: Calendar, order: int, origin: int, first: int) -> TimeTerms:
    return tabulate(calendar, order, origin, np.arange(first, first + 2 * BLOCK))


def _level(squares: Array, weights: Array, first: Array) -> Array:
    """Each cell's variance, leaning on the typical site's while its own record is short."""
    varied = squares > 0
    own, counted = np.log(np.divide(squares, weights, out=np.ones(squares.shape), where=varied)), weights * varied
    total = counted.sum(1)
    typical = np.exp(np.vecdot(own, counted) / np.maximum(total, 1e-300))
    for variable in (total == 0).nonzero()[0]:
        # Nothing has changed yet: the differences between sites are the only scale that there is.
        known = first[variable, np.isfinite(first[variable])]
        typical[variable] = (known.var() if np.ptp(known) else np.square(0.1 * known[0])) if len(known) else 0.0
    share, typical = 1 / (1 + weights), typical[:, None]
    leaning = own + share * (np.log(np.where(typical > 0, typical, 1.0)) - own)
    return np.exp(leaning) * varied + typical * np.square(share * share)
