"""The seasonal cycle of a large domain: the same regressions, in a tenth of the memory.

A product of two harmonics is a sum of two others, so a cell's gram matrix has only two dozen distinct sums, whatever
its gaps. Those are kept, in single precision, and the regression is solved whenever the cycle is asked for.

In the state, `gram` is those sums (m, q, n), and `squares` holds square roots, so that any units fit single precision.
The fit has no coefficients or inverse.
"""

from dataclasses import replace

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.regression import accumulate, predict, ridge, spread
from streamst.online.anomalies import seasonal_fit
from streamst.online.anomalies.seasonal_fit import BINS, SeasonalFit, SeasonalRegression, SeasonalState, tabulate
from streamst.online.covariates import harmonics
from streamst.online.cycle import Cycle, Sites

# The prior variances are learned from about this many sites of each variable, drawn anew each time.
SAMPLE = 2000
CHUNK = 4096


def seasonal_fit_for(calendar: Calendar, positions: Array, variables: int) -> SeasonalFit:
    return (CompactSeasonalFit if len(positions) > seasonal_fit.EXACT_SITES else SeasonalFit)(
        calendar, positions, variables
    )


class CompactSeasonalFit(SeasonalFit):
    def __init__(self, calendar: Calendar, positions: Array, variables: int) -> None:
        super().__init__(calendar, positions, variables)
        periods = np.arange(10 * round(calendar.per_year))
        features = tabulate(calendar, self.order, 0, periods)[0]
        products = self._products(features, periods)
        # With twelve periods to the year, the harmonics above the sixth repeat lower ones.
        overlaps = np.abs(np.tril(products.T @ products, -1))
        squares = np.square(products).sum(0)
        repeated = (overlaps > (1 - 1e-9) * np.sqrt(np.outer(squares, squares))).any(1)
        self._distinct = np.flatnonzero(~repeated & (squares > 1e-9))
        k = features.shape[1]
        pairs = (features[:, :, None] * features[:, None]).reshape(len(periods), -1)
        self._expansion = np.linalg.lstsq(products[:, self._distinct], pairs)[0].T.round(9).reshape(k, k, -1)
        self._terms = np.ascontiguousarray(np.argsort(-np.abs(self._expansion))[..., :2])
        self._shares = np.take_along_axis(self._expansion, self._terms, -1)

    def _products(self, features: Array, periods: Array) -> Array:
        """Functions of time that span the products of two features. The first is 1."""
        waves = harmonics(self.calendar, periods, 2 * self.order)
        return np.c_[features[:, 0], features[:, 1:2] * features, waves]

    def _place(self, weights: Array) -> None:
        self._cover = weights.sum(0)
        self._back = np.divide(weights, self._cover, out=np.empty(weights.shape, np.float32))

    def _blank(self) -> tuple[Array, Array, Array, Array, Array]:
        k = len(self._least)
        sums, moment, bins = (np.zeros((rows, *self.shape), np.float32) for rows in (len(self._distinct), k, BINS))
        return sums, moment, bins, np.empty(0), np.empty(0)

    def _learn(
        self, state: SeasonalState, period: int, features: Array, seen: Array, centred: Array
    ) -> tuple[Array, Array]:
        products = self._products(features, np.array([period]))[0, self._distinct]
        sums = _added(state.gram, self.forgetting, products, seen * 1.0)
        return sums, _added(state.moment, self.forgetting, features[0].copy(), centred)

    def _learn_errors(self, state: SeasonalState, season: int, square: Array, weight: Array) -> tuple[Array, Array]:
        roots = _added(state.squares, self.forgetting**0.5, np.zeros(BINS), weight)
        roots[season] = np.sqrt(np.square(roots[season], dtype=float) + square)
        return roots, _added(state.weights, self.forgetting, np.eye(BINS)[season], weight)

    def _fit(self, before: SeasonalState, state: SeasonalState, period: int, periods: int) -> SeasonalRegression:
        squares = np.einsum("b...,b...->...", state.squares, state.squares, dtype=float)
        level, typical, redundancy = self._noise(state, squares)
        power = self._sampled_power(before, period, periods)
        return replace(state.fit, redundancy=redundancy, power=power, level=level, typical=typical)

    def _sampled_power(self, state: SeasonalState, period: int, periods: int) -> Array:
        random = np.random.default_rng(period - state.origin)
        mature = self._mature(state.count, state.fit.level)
        # One draw serves all the variables, so those with one mask have one sample.
        chances = SAMPLE / np.maximum(mature.sum(1, keepdims=True), 1)
        chosen = mature & (random.random(self.shape[1]) < chances)
        sites = np.flatnonzero(chosen.any(0))
        if not len(sites):
            return state.fit.power
        _, fit = self._solved(state, sites)
        count = state.count[:, sites] * chosen[:, sites]
        return self._power(fit, count, self._back[:, sites] * self._cover[sites], periods)

    def _solved(self, state: SeasonalState, sites: Array) -> tuple[Array, SeasonalRegression]:
        """The whole gram matrices and fit of a few sites."""
        gram = np.tensordot(self._expansion, state.gram.take(sites, -1).astype(float), 1)
        penalty = state.fit.redundancy[..., None] / (state.fit.power @ self._back[:, sites])
        penalty[0] = state.count[:, sites] == 0
        coefficients, inverse = ridge(gram, state.moment.take(sites, -1).astype(float), penalty)
        return gram, replace(state.fit, coefficients=coefficients, inverse=inverse, level=state.fit.level[:, sites])

    def _freedom(self, state: SeasonalState, sites: Array | slice) -> Array:
        chosen = np.arange(self.shape[1])[sites]
        out = np.empty((self.shape[0], len(chosen)))
        for first in range(0, len(chosen), CHUNK):
            gram, fit = self._solved(state, chosen[first : first + CHUNK])
            out[:, first : first + CHUNK] = np.einsum("ab...,ab...->...", gram, fit.inverse)
        return out

    def cycle(self, state: SeasonalState, periods: Array, sites: Sites = None) -> Cycle:
        (features, kernel), fit = self._tables(state, periods), state.fit
        parts = state.first, state.gram, state.moment, self._back, fit.level, state.squares, state.weights
        first, sums, moment, back, level, roots, weights = (
            np.ascontiguousarray(part if sites is None else part[..., sites]) for part in parts
        )
        mean, sd, leverage = (np.empty((len(periods), *first.shape)) for _ in range(3))
        scaled = np.ascontiguousarray(features * np.sqrt(fit.redundancy.T)[:, None])
        power = fit.power / fit.redundancy[..., None]
        predict(mean, leverage, sums, self._terms, self._shares, moment, power, back, features, scaled)
        mean += first
        flat = sd.reshape(len(periods), first.size)
        spread(flat, kernel, roots.reshape(BINS, -1), weights.reshape(BINS, -1), level.ravel(), self._leaning)
        return Cycle(mean, sd, np.minimum(leverage, 100.0, out=leverage))


def _added(sums: Array, forgetting: float, left: Array, right: Array) -> Array:
    out = np.empty_like(sums)
    accumulate(out.reshape(len(sums), -1), sums.reshape(len(sums), -1), forgetting, left, right.ravel())
    return out
