"""The bias of outside models, by site, lead and season: a Kalman filter for each, on two harmonics of the year."""

from dataclasses import dataclass

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.covariates import harmonics

# What each filter follows: the run's error y − x, the anomaly y − m, and the seasonal mean m, over the same cases.
ERROR, ANOMALY, NORMAL = range(3)
# In units of an error's variance: the prior variances of the mean, and of each harmonic's two coefficients. A day's
# error is much like the last one's, and so says less.
PRIORS = {"monthly": (1e4, 0.15, 0.15, 0.04, 0.04), "daily": (1e4, 0.02, 0.02, 0.005, 0.005)}
# Past this many sites there is one harmonic, which takes under half the memory.
MANY_SITES = 6000
# Models are upgraded, so the coefficients wander: enough to forget over about this many years.
MEMORY_YEARS = {"monthly": 20.0, "daily": 4.0}
# But never over fewer cases than the first, and the latest errors are so many.
LEAST_CASES, RECENT_CASES = 30.0, 20.0
# In sds: an error is learned from as if it were no larger.
CLIP = 5.0


@dataclass(frozen=True)
class BiasState:
    """One model's filters. Arrays start with (lead, q, n), and are in single precision."""

    coefficients: Array  # (…, 3, k)
    covariance: Array  # (…, k, k), over an error's variance
    count: Array  # of the cases verified
    sd: Array  # (…, 2): the root mean square of the errors that were left, and of the latest few
    latest: Array  # (lead,), the period that was last learned from


class SeasonalBias:
    def __init__(self, calendar: Calendar, shape: tuple[int, int, int]) -> None:
        """`shape` is the leads, from 1, the variables and the sites."""
        self._calendar, self._shape = calendar, shape
        self._order = 2 if shape[2] <= MANY_SITES else 1
        self._prior = np.array(PRIORS[calendar.frequency][: 1 + 2 * self._order])
        self._memory = MEMORY_YEARS[calendar.frequency] * calendar.per_year

    def start(self) -> BiasState:
        k, zeros = len(self._prior), np.zeros(self._shape, np.float32)
        covariance = np.tile(np.diag(self._prior).astype(np.float32), (*self._shape, 1, 1))
        return BiasState(
            np.zeros((*self._shape, 3, k), np.float32),
            covariance,
            zeros,
            np.stack([zeros, zeros], -1),
            np.full(self._shape[0], np.nan),
        )

    def _features(self, periods: Array) -> Array:
        return np.c_[np.ones(len(periods)), harmonics(self._calendar, periods, self._order)]

    def learn(self, state: BiasState, period: int, due: dict[int, Array], values: Array, normal: Array) -> BiasState:
        """Learn from what the runs said of this period, (q, n) by the index of their lead."""
        after = BiasState(*(part.copy() for part in vars(state).values()))
        features, leads, said = self._features(np.array([period]))[0], np.array(list(due)), np.array(list(due.values()))
        parts = after.coefficients, after.covariance, after.count, after.sd
        # The memory is in time, so a model that seldom runs has one of fewer cases.
        cases = np.maximum(self._memory / np.nan_to_num(period - state.latest[leads], nan=1.0), LEAST_CASES)
        _learn(*parts, features, leads, said, values, normal, cases)
        after.latest[leads] = period
        return after

    def expected(self, state: BiasState, init: int, leads: Array) -> Array:
        """What each filter expects at these leads of a run, (leads, q, n, 3)."""
        own, features = state.coefficients[leads - 1], self._features(init + leads).astype(np.float32)
        return (own.reshape(len(leads), -1, own.shape[-1]) @ features[..., None]).reshape(own.shape[:-1])


@compiled
def _learn(
    coefficients: Array,
    covariance: Array,
    count: Array,
    sd: Array,
    features: Array,
    leads: Array,
    said: Array,
    values: Array,
    normal: Array,
    memories: Array,
) -> None:
    k = len(features)
    gain, misses = np.empty(k), np.empty(3)
    for index, lead in enumerate(leads):
        memory = memories[index]
        for v in range(values.shape[0]):
            for i in range(values.shape[1]):
                misses[0], misses[1], misses[2] = (
                    values[v, i] - said[index, v, i],
                    values[v, i] - normal[v, i],
                    normal[v, i],
                )
                if misses[0] + misses[1] != misses[0] + misses[1]:
                    continue
                own, matrix, seen, total = coefficients[lead, v, i], covariance[lead, v, i], count[lead, v, i], 1.0
                for a in range(k):
                    gain[a] = 0.0
                    for b in range(k):
                        gain[a] += matrix[a, b] * features[b]
                    total += gain[a] * features[a]
                    for series in range(3):
                        misses[series] -= own[series, a] * features[a]
                size = np.float64(sd[lead, v, i, 0])
                if seen > 5 and size > 0:
                    misses[0] = min(max(misses[0], -CLIP * size * total**0.5), CLIP * size * total**0.5)
                for which in range(2 if seen else 0):
                    before, span = np.float64(sd[lead, v, i, which]) ** 2, RECENT_CASES if which else memory
                    sd[lead, v, i, which] = np.sqrt(before + (misses[0] ** 2 / total - before) / min(seen, span))
                for a in range(k):
                    for series in range(3):
                        own[series, a] += gain[a] / total * misses[series]
                    for b in range(k):
                        matrix[a, b] -= gain[a] * gain[b] / total
                    matrix[a, a] += 1 / memory**2
                count[lead, v, i] += 1
