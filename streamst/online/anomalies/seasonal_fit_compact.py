"""The seasonal cycle of a large domain: the same regressions, in a third of the memory.

The sums are kept in single precision, and the regression is solved whenever the cycle is asked for, so the fit holds
no solution. In the state, `squares` holds square roots, so that any units fit single precision.
"""

from dataclasses import replace

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.harmonic_ridge import predict, spread
from streamst.maths.standardised import MOST_LEVERAGE
from streamst.online.anomalies import seasonal_fit
from streamst.online.anomalies.seasonal_fit import (
    BINS,
    SeasonalFit,
    SeasonalRegression,
    SeasonalState,
    expected_squares,
)
from streamst.online.cycle import Cycle, Sites

# The prior variances are learned from about this many sites of each variable, drawn anew each time.
SAMPLE = 2000
CHUNK = 4096


def seasonal_fit_for(calendar: Calendar, positions: Array, variables: int, founders: int | None = None) -> SeasonalFit:
    return (CompactSeasonalFit if len(positions) > seasonal_fit.EXACT_SITES else SeasonalFit)(
        calendar, positions, variables, founders
    )


class CompactSeasonalFit(SeasonalFit):
    def _place(self, weights: Array) -> None:
        self._cover = weights.sum(0)
        self._back = np.divide(weights, self._cover, out=np.empty(weights.shape, np.float32))

    def _blank(self) -> tuple[Array, Array, Array, Array, Array]:
        k = len(self._least)
        sums, moment, bins = (np.zeros((rows, *self.shape), np.float32) for rows in (self._products, k, BINS))
        return sums, moment, bins, np.empty(0), np.empty(0)

    def _learn_errors(self, state: SeasonalState, season: Array, square: Array) -> Array:
        roots, now = state.squares * np.float32(self.forgetting**0.5), season.argmax()
        roots[now] = np.sqrt(np.square(roots[now], dtype=float) + square)
        return roots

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
        fit, (coefficients, variances, _, _) = state.fit, self._solved(state, sites)
        found = expected_squares(coefficients, variances, fit.level[:, sites], fit.redundancy)
        return self._power(fit.power, found, chosen[:, sites], self._back.take(sites, 1) * self._cover[sites], periods)

    def _solved(self, state: SeasonalState, sites: Array) -> tuple[Array, Array, Array, Array]:
        gram, moment = (each.take(sites, -1).astype(float) for each in (state.gram, state.moment))
        return self._solve(gram, moment, state.fit.redundancy, state.fit.power, self._back.take(sites, 1))

    def _freedom(self, state: SeasonalState, sites: Array | slice) -> Array:
        chosen = np.arange(self.shape[1])[sites]
        out = np.empty((self.shape[0], len(chosen)))
        for first in range(0, len(chosen), CHUNK):
            out[:, first : first + CHUNK] = self._solved(state, chosen[first : first + CHUNK])[3]
        return out

    def cycle(self, state: SeasonalState, periods: Array, sites: Sites = None) -> Cycle:
        terms, rows = self._terms(state, periods)
        features, kernel, fit = terms.features[rows], terms.kernel[rows], state.fit
        parts: tuple[Array, ...]
        parts = state.first, state.gram, state.moment, self._back, fit.level, state.squares, state.weights
        if sites is not None:
            chosen = np.arange(self.shape[1])[sites]
            parts = tuple(part.take(chosen, -1) for part in parts)
        first, sums, moment, back, level, roots, weights = parts
        scaled = np.ascontiguousarray(features * np.sqrt(fit.redundancy.T)[:, None])
        power = fit.power / fit.redundancy[..., None]
        mean, leverage = predict(sums, *self._expansion, moment, power, back, features, scaled)
        mean += first
        sd = np.empty(mean.shape)
        flat = sd.reshape(len(periods), first.size)
        spread(flat, kernel, roots.reshape(BINS, -1), weights.reshape(BINS, -1), level.ravel(), self._leaning)
        return Cycle(mean, sd, np.minimum(leverage, MOST_LEVERAGE, out=leverage))
