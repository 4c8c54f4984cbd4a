"""What a site should read, given its neighbours in the same period, and how far off that usually is.

    y = c + m + βᵀf + miss

c is the site's seasonal cycle, and m a distance-weighted mean of its neighbours' anomalies. At stations `regression`
adds βᵀf, where f holds each near neighbour's anomaly less m, m itself, the season and the site's last miss.
`spikes` makes the estimate, and this module learns what it is made from.

All sites' cycles learn the anomaly that they share at one pace, and what is their own at the pace of their own record.
So a young cycle's error is the same at all of them, and drops out of the miss.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.derived import derived
from streamst.online.blocks import longest_block
from streamst.online.quality.flags import Flag
from streamst.online.quality.nearest import nearest_sites
from streamst.online.quality.regression import BLOCK_DAYS, OTHERS, Regression
from streamst.online.quality.spikes import LATEST, MISS, ONE_STEP, ROUGHNESS, Estimate, flag_spikes

# The nearest sites that are looked at, and those of them with coefficients.
CANDIDATES, REGRESSORS = 32, 20
# Past this many sites there is no regression, and fewer candidates. Nor is there on a grid.
MOST_SITES, FEWER_CANDIDATES = 6000, 12
MEMORY_YEARS, CYCLE_YEARS = 10.0, 15.0
# In periods: the memory of a site's latest misses. And the share of an anomaly that lasts to the next period.
RECENT, PERSISTENCE = {"monthly": 8.0, "daily": 20.0}, {"monthly": 0.5, "daily": 0.8}
# A spike misses by this many sds of the site's misses.
SPIKE = {"monthly": 5.2, "daily": 4.6}
# In sds: a miss is learned from as if it were no larger.
CLIP = 3.5
# One period adds to a mean square as if it were at most this many times as large.
SQUARE_CLIP = 25.0
# The terms of a cycle: the mean, and two harmonics' cosines and sines.
TERMS = 5


@dataclass(frozen=True)
class NeighbourState:
    """What has been learned of each cell. Arrays are (q, n) unless said."""

    age: int
    cycle: Array  # (q, n, TERMS); NaN before a site's first value
    count: Array  # of the values learned from
    anomaly: Array  # the latest, or in a gap what was expected
    miss: Array  # the latest, or 0. It serves only the regression, and has no sites without one.
    variances: Array  # (q, 4, n): the mean squares MISS, LATEST, ROUGHNESS and ONE_STEP
    regression: Regression


class OwnForecast(NamedTuple):
    """What each site's own past expects of a period. Arrays are (q, n), and NaN until they are known."""

    season: Array  # (TERMS,), the harmonics of the time of year
    normal: Array  # c
    mean: Array
    sd: Array


class Neighbours:
    """A step costs O(n). Sites with no coordinates have no neighbours, and each is expected from its own past."""

    def __init__(
        self, calendar: Calendar, positions: Array, variables: int, placed: bool, grid: bool, strictness: float = 1.0
    ) -> None:
        self._positions, self._grid, self._shape = positions, grid, (variables, len(positions))
        self._per_year, self._block = float(calendar.per_year), longest_block(calendar, BLOCK_DAYS)
        learns = not grid and len(positions) <= MOST_SITES
        self._candidates = min(CANDIDATES if learns else FEWER_CANDIDATES, len(positions) - 1) * placed
        self._regressors = min(self._candidates, REGRESSORS) * learns
        self._features = (self._regressors + OTHERS) * learns
        self._persistence = PERSISTENCE[calendar.frequency]
        self._paces = (MEMORY_YEARS * self._per_year, RECENT[calendar.frequency], self._persistence)
        self._settings = (SPIKE[calendar.frequency] / strictness, float(strictness), self._per_year)

    @cached_property
    def _nearest(self) -> tuple[Array, ...]:
        """The nearest sites and their weights. A query, which takes no step, never needs them."""
        return tuple(derived(nearest_sites, self._positions, self._candidates, self._grid))

    @property
    def sites(self) -> Array:
        """Each site's nearest others, (n, candidates), nearest first."""
        return self._nearest[0]

    def start(self) -> NeighbourState:
        q, n = shape = self._shape
        return NeighbourState(
            age=0,
            cycle=np.full((q, n, TERMS), np.nan),
            count=np.zeros(shape, np.float32),
            anomaly=np.zeros(shape),
            miss=np.zeros((q, n if self._features else 0)),
            variances=np.zeros((q, 4, n)),
            regression=Regression.empty(self.sites[:, : self._regressors].copy(), self._features, shape),
        )

    def own_forecast(self, state: NeighbourState, period: int) -> OwnForecast:
        angle, shape = 2 * math.pi * (period % self._per_year) / self._per_year, self._shape
        season = np.array([1.0, math.cos(angle), math.sin(angle), math.cos(2 * angle), math.sin(2 * angle)])
        own = (season, np.empty(shape), np.empty(shape), np.empty(shape))
        _own_forecast(state.cycle, state.count, state.anomaly, state.variances, self._persistence, own)
        return OwnForecast(*own)

    def check(
        self, state: NeighbourState, own: OwnForecast, values: Array, flags: Array, vouched: Array, harmful: Array
    ) -> Estimate:
        """Add the spikes to `flags`, and give each cell's estimate from the other sites' values that pass.

        A spike is never `vouched` for, and misses by at least `harmful`, (q,), sds of the site's one-step errors.
        """
        found = Estimate.unfilled(self._features, self._shape)
        learned = (state.count, state.variances, state.miss, state.regression.coefficients)
        flag_spikes(values, flags, vouched, own, learned, self._nearest, harmful, self._settings, found)
        return found

    def lasting(self, state: NeighbourState) -> Array:
        """The part of the next estimate, (q, n), that is carried over from the last miss."""
        return state.regression.coefficients[-1] * state.miss if self._features else np.zeros(self._shape)

    def learn(
        self, state: NeighbourState, own: OwnForecast, found: Estimate, values: Array, flags: Array, changing: Array
    ) -> NeighbourState:
        """Learn from the values that have no flag, and are not of a `changing` site. Spikes only widen the spread."""
        cycle, count, anomaly = state.cycle.copy(), state.count.copy(), state.anomaly.copy()
        miss, variances, targets = state.miss.copy(), state.variances.copy(), np.empty(self._shape)
        after, gains = (cycle, count, anomaly, miss, variances), _gains(self._per_year)
        seen = _learn(after, targets, values, flags, changing, own, found, self._nearest, gains, state.age, self._paces)
        keep = 1 - 1 / self._paces[0]
        return NeighbourState(
            age=state.age + seen,
            cycle=cycle,
            count=count,
            anomaly=anomaly,
            miss=miss,
            variances=variances,
            regression=state.regression.learn(found.features, targets, variances[:, MISS], keep, self._block),
        )

    def shifted(self, state: NeighbourState, shifts: list[tuple[int, int, float]]) -> NeighbourState:
        """The state in which some cells' means have moved. Each shift is a variable, a site and a size."""
        cycle, miss = state.cycle.copy(), state.miss.copy()
        for variable, site, size in shifts:
            cycle[variable, site, 0] += size
            if size and miss.size:
                miss[variable, site] = 0.0
        return replace(state, cycle=cycle, miss=miss)


@cache
def _gains(per_year: float) -> Array:
    """A cycle's gains (count, TERMS) in recursive least squares, after each count of periods that end at phase 0."""
    angles = -2 * np.pi * np.arange(round(CYCLE_YEARS * per_year)) / per_year
    features = np.stack([np.cos(0 * angles), np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)], 1)
    ridge = np.diag([1e-9, 0.05, 0.05, 0.5, 0.5]) * per_year / 12
    grams = np.cumsum(features[:, :, None] * features[:, None], 0) + ridge
    return np.linalg.solve(grams, np.broadcast_to(features[0, :, None], (*features.shape, 1)))[..., 0].copy()


@compiled
def _own_forecast(
    cycle: Array, count: Array, anomaly: Array, variances: Array, persistence: float, own: tuple[Array, ...]
) -> None:
    season, normal, mean, sd = own
    for v in range(len(count)):
        for i in range(count.shape[1]):
            total, variance = 0.0, variances[v, ONE_STEP, i]
            for term in range(TERMS):
                total += cycle[v, i, term] * season[term]
            normal[v, i] = total
            mean[v, i] = total + persistence * anomaly[v, i]
            sd[v, i] = math.sqrt(variance) if count[v, i] > 5 and variance > 0 else np.nan


@compiled
def _learn(
    state: tuple[Array, ...],
    targets: Array,
    values: Array,
    flags: Array,
    changing: Array,
    own: OwnForecast,
    found: Estimate,
    neighbours: tuple[Array, Array],
    gains: Array,
    age: int,
    paces: tuple[float, float, float],
) -> bool:
    """Update the state's arrays in place, and fill in the regression's `targets`. Gives whether any value taught."""
    cycle, count, anomaly, last_miss, variances = state
    season, normal, _, _ = own
    expected, sd, shared, roughness, support, _ = found
    sites, weights = neighbours
    memory, recent, persistence = paces
    common_gain, taught = _turned(gains, age, season), False
    for v in range(len(values)):
        for i in range(values.shape[1]):
            targets[v, i] = np.nan
            if count[v, i] == 0:
                continue
            seen = not (np.isnan(values[v, i]) or flags[v, i] or changing[v, i])
            spike = flags[v, i] == Flag.SPIKE.value and not changing[v, i]
            usable = support[v, i] > 0 or sites.shape[1] == 0
            bound = CLIP * sd[v, i] if sd[v, i] > 0 else np.inf
            error = values[v, i] - expected[v, i] if seen else 0.0
            miss = bound if spike else min(max(error, -bound), bound)
            now = expected[v, i] - normal[v, i] + error
            # A young stream forgets faster: its first misses say little of its later ones.
            gain = 1 / min(count[v, i], memory, 3 + count[v, i] / 3)
            if usable and (seen or spike):
                variances[v, MISS, i] += gain * (miss * miss - variances[v, MISS, i])
                variances[v, LATEST, i] += max(gain, 1 / recent) * (miss * miss - variances[v, LATEST, i])
                variances[v, ROUGHNESS, i] = _clipped_mean(variances[v, ROUGHNESS, i], roughness[v, i], gain)
            if seen:
                step = now - persistence * anomaly[v, i]
                variances[v, ONE_STEP, i] = _clipped_mean(variances[v, ONE_STEP, i], step * step, gain)
            if seen and usable:
                targets[v, i] = expected[v, i] - normal[v, i] - shared[v, i] + miss
            if last_miss.size:
                last_miss[v, i] = miss if seen and usable else 0.0

            own_gain, own_part = _turned(gains, int(count[v, i]), season), now - shared[v, i] if seen else 0.0
            for term in range(TERMS):
                move = common_gain[term] * shared[v, i] + own_gain[term] * own_part
                cycle[v, i, term] += move
                now -= move * season[term]
            anomaly[v, i] = now
            count[v, i] += seen
            taught |= seen
        for i in range(values.shape[1]):
            if count[v, i] == 0 and not (np.isnan(values[v, i]) or flags[v, i] or changing[v, i]):
                _join(cycle[v], count[v], anomaly[v], i, sites[i], weights[i], season, values[v, i])
                taught = True
    return taught


@compiled
def _clipped_mean(mean: float, square: float, gain: float) -> float:
    """A mean square with one more case."""
    return mean + gain * ((min(square, SQUARE_CLIP * mean) if mean else square) - mean)


@compiled
def _turned(gains: Array, count: int, season: Array) -> tuple[float, float, float, float, float]:
    """The gain of a cycle's least squares after so many periods, turned to this time of year."""
    row = min(count, len(gains) - 1)
    return (
        gains[row, 0],
        gains[row, 1] * season[1] - gains[row, 2] * season[2],
        gains[row, 1] * season[2] + gains[row, 2] * season[1],
        gains[row, 3] * season[3] - gains[row, 4] * season[4],
        gains[row, 3] * season[4] + gains[row, 4] * season[3],
    )


@compiled
def _join(
    cycle: Array, count: Array, anomaly: Array, site: int, sites: Array, weights: Array, season: Array, value: float
) -> None:
    """A site's first value. It starts with the seasons and the anomaly of its older neighbours."""
    total, level = 1e-300, 0.0
    for term in range(TERMS):
        cycle[site, term] = 0.0
    for slot in range(len(sites)):
        if count[sites[slot]] > 1:
            total += weights[slot]
            level += weights[slot] * anomaly[sites[slot]]
            for term in range(1, TERMS):
                cycle[site, term] += weights[slot] * cycle[sites[slot], term]
    anomaly[site], count[site], cycle[site, 0] = level / total, 1, value - level / total
    for term in range(1, TERMS):
        cycle[site, term] /= total
        cycle[site, 0] -= cycle[site, term] * season[term]
