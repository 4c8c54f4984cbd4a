"""What a site should read, given its neighbours in the same period, and how far off that usually is.

    y = c + m + βᵀf + miss

c is the site's seasonal cycle, and m a distance-weighted mean of its neighbours' anomalies. At stations a ridge
regression adds βᵀf, where f holds each near neighbour's anomaly less m, m itself, the season and the site's last miss.
The miss's variance is the site's own, scaled by its latest misses and by how rough the field is around it.

All sites' cycles learn the anomaly that they share at one pace, and what is their own at the pace of their own record.
So a young cycle's error is the same at all of them, and drops out of the miss.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.quality.gross import median

# The nearest sites that are looked at, those of them with a value that make m, and those with coefficients.
CANDIDATES, AVERAGED, REGRESSORS = 32, 12, 20
# The other features: m, a constant, the season's cosine and sine, and last of all the site's last miss.
OTHERS = 5
# Past this many sites there is no regression, and fewer candidates. Nor is there on a grid.
MOST_SITES, FEWER_CANDIDATES = 6000, 12
# The ridge is worth this many periods of a feature's typical square.
RIDGE = 12.0
MEMORY_YEARS, CYCLE_YEARS = 10.0, 15.0
# In periods: the memory of a site's latest misses. And the share of an anomaly that lasts to the next period.
RECENT, PERSISTENCE = {"monthly": 8.0, "daily": 20.0}, {"monthly": 0.5, "daily": 0.8}
# The powers with which the latest misses, the neighbourhood's roughness and the whole field's scale the variance.
POWERS = (0.4, 0.3, 0.4)
# A site's own variance counts for as much as the typical site's after this many misses.
OWN_RECORD = 4.0
# In sds: a miss is learned from as if it were no larger.
CLIP = 3.5


@dataclass(frozen=True)
class NeighbourState:
    """What has been learned of each cell. Its arrays start with (q, n)."""

    regressors: Array  # (n, REGRESSORS or 0), the sites that the first coefficients belong to
    age: int
    cycle: Array  # (q, n, 5): the mean, and two harmonics' cosines and sines; NaN before a site's first value
    count: Array  # of the values learned from
    anomaly: Array  # the latest, or in a gap what was expected
    miss: Array  # the latest, or 0
    variances: Array  # (q, n, 4): mean squares of the miss, of the latest misses, of the roughness, of one-step errors
    gram: Array  # (q, n, k, k + 1), with the moments as a last column
    coefficients: Array  # (q, n, k)


@dataclass(frozen=True)
class Estimate:
    """What the other sites imply of each cell. Arrays start with (q, n)."""

    expected: Array
    sd: Array  # of the miss; NaN until it is known
    lasting: Array  # the part of `expected` that is carried over from the last miss
    shared: Array  # m
    roughness: Array  # the neighbours' mean square about m
    support: Array  # how many neighbours had a value
    features: Array


def nearest_sites(positions: Array, count: int) -> tuple[Array, Array]:
    """Each site's `count` nearest others, (n, count), with n where there are no more, and their weights."""
    n = len(positions)
    if not count:
        return np.empty((n, 0), np.int32), np.empty((n, 0), np.float32)
    distances, sites = KDTree(positions).query(positions, count + 1)
    own = np.argsort(sites == np.arange(n)[:, None], 1, kind="stable")[:, :count]
    distances, sites = np.take_along_axis(distances, own, 1), np.take_along_axis(sites, own, 1)
    near = np.where(sites < n, distances, 0.0)[:, :4].max(1, keepdims=True) + 1e-9
    return sites.astype(np.int32), (1 / (0.25 + np.square(distances / near))).astype(np.float32)


@cache
def _gains(per_year: float) -> Array:
    """The gains (count, 5) of recursive least squares for a cycle, after each count of periods that end at phase 0."""
    angles = -2 * np.pi * np.arange(round(CYCLE_YEARS * per_year)) / per_year
    features = _harmonics(angles)
    ridge = np.diag([1e-9, 0.05, 0.05, 0.5, 0.5]) * per_year / 12
    grams = np.cumsum(features[:, :, None] * features[:, None], 0) + ridge
    return np.linalg.solve(grams, np.broadcast_to(features[0, :, None], (*features.shape, 1)))[..., 0]


def _harmonics(angles: Array) -> Array:
    return np.stack([np.cos(0 * angles), np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)], -1)


class Neighbours:
    """A step costs O(n). Sites with no coordinates have no neighbours, and each is expected from its own past."""

    def __init__(self, calendar: Calendar, positions: Array, variables: int, placed: bool, grid: bool) -> None:
        self._calendar, self._shape = calendar, (variables, len(positions))
        learns = not grid and len(positions) <= MOST_SITES
        count = min(CANDIDATES if learns else FEWER_CANDIDATES, len(positions) - 1) * placed
        self.sites, self._weights = nearest_sites(positions, count)
        self._regressors = np.ascontiguousarray(self.sites[:, : REGRESSORS * learns])
        self._size = (self._regressors.shape[1] + OTHERS) * learns

    def start(self) -> NeighbourState:
        shape, k = self._shape, self._size
        return NeighbourState(
            cycle=np.full((*shape, 5), np.nan),
            count=np.zeros(shape, np.float32),
            anomaly=np.zeros(shape),
            miss=np.zeros(shape),
            variances=np.zeros((*shape, 4)),
            gram=np.zeros((*shape, k, k + 1)),
            coefficients=np.zeros((*shape, k)),
            regressors=self._regressors,
            age=0,
        )

    def rematched(self, before: NeighbourState, padded: NeighbourState) -> NeighbourState:
        """The state once sites have joined. What was learned of a neighbour stays with it, if it is still near."""
        gram, coefficients, size = np.zeros(padded.gram.shape), np.zeros(padded.coefficients.shape), self._size
        for site, old in enumerate(before.regressors if size and before.coefficients.size else ()):
            now, then = np.nonzero(self._regressors[site, :, None] == old)
            now, then = np.r_[now, size - OTHERS : size + 1], np.r_[then, len(old) : len(old) + OTHERS + 1]
            gram[:, site][:, now[:-1, None], now] = before.gram[:, site][:, then[:-1, None], then]
            coefficients[:, site, now[:-1]] = before.coefficients[:, site, then[:-1]]
        return replace(padded, gram=gram, coefficients=coefficients, regressors=self._regressors)

    def season(self, period: int) -> Array:
        return _harmonics(np.array(2 * np.pi * (period % self._calendar.per_year) / self._calendar.per_year))

    def own_forecast(self, state: NeighbourState, normal: Array) -> tuple[Array, Array]:
        """What each site's own past expects, given its cycle's value, and the sd of that. NaN until it is known."""
        variance = state.variances[..., 3]
        sd = np.sqrt(np.where((state.count > 5) & (variance > 0), variance, np.nan))
        return normal + PERSISTENCE[self._calendar.frequency] * state.anomaly, sd

    def estimate(self, state: NeighbourState, season: Array, normal: Array, values: Array) -> Estimate:
        """From the `values` of the other sites. `normal` is each site's cycle in this period."""
        given = (values - normal, self.sites, self._weights, state.coefficients, state.miss, season)
        anomaly, shared, roughness, support, features = _estimate(*given)
        lasting = state.coefficients[..., -1] * state.miss if self._size else np.zeros(self._shape)
        if self.sites.size:
            alone = PERSISTENCE[self._calendar.frequency] * state.anomaly
            anomaly, shared = np.where(support, anomaly, alone), np.where(support, shared, alone)
        expected = normal + anomaly

        count = state.count[..., None] - 1
        known = np.where(count > 0, state.variances[..., :3], np.nan)
        typical = median(known.transpose(0, 2, 1).reshape(-1, self._shape[1])).reshape(-1, 1, 3)
        usual = typical + np.maximum(count, 0) / (count + 1 + OWN_RECORD) * (state.variances[..., :3] - typical)
        own, recent, rough = usual.transpose(2, 0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rough = np.where((support > 2) & (rough > 0), 0.2 + 0.8 * roughness / rough, 1.0)
            variance = own ** (1 - POWERS[0]) * recent ** POWERS[0] * rough ** POWERS[1]
            squares = np.square(values - expected) / variance
            cases = np.isfinite(squares).sum(1)
            # The median of χ² with one degree of freedom is 0.455.
            field = 1 + np.nan_to_num(median(squares) / 0.455 - 1) * np.maximum(cases - 4, 0) / (cases + 10)
        variance *= np.where(field > 1, field ** (2 * POWERS[2]), field ** POWERS[2])[:, None]
        # A young cycle and regression are off by more than their past misses show.
        variance *= 1 + 3 / (count[..., 0] + 1.5) + np.where(count[..., 0] < self._calendar.per_year, 1.0, 0.0)
        sd = np.sqrt(np.where(variance > 0, variance, np.nan))
        return Estimate(expected, sd, lasting, shared, roughness, support, features)

    def learn(
        self, state: NeighbourState, season: Array, normal: Array, found: Estimate, accepted: Array, spikes: Array
    ) -> NeighbourState:
        """Learn from the `accepted` values. The `spikes`, a mask, only widen the spread that is expected."""
        calendar = self._calendar
        parts = (state.cycle, state.count, state.anomaly, state.miss, state.variances, state.gram, state.coefficients)
        after: Any = tuple(part.copy() for part in parts)
        estimate = (found.expected, found.sd, found.shared, found.roughness, found.features)
        paces = (MEMORY_YEARS * calendar.per_year, RECENT[calendar.frequency], PERSISTENCE[calendar.frequency])
        given = (accepted, spikes, normal, season, self.sites, self._weights, found.support)
        _learn(after, estimate, given, _gains(calendar.per_year), state.age, paces)
        return NeighbourState(state.regressors, state.age + bool(np.isfinite(accepted).any()), *after)

    def shifted(self, state: NeighbourState, sizes: Array) -> NeighbourState:
        """The state in which each site's mean has moved by so much, (q, n)."""
        cycle = state.cycle.copy()
        cycle[..., 0] += sizes
        return replace(state, cycle=cycle, miss=state.miss * (sizes == 0))


@compiled
def _estimate(
    anomalies: Array, sites: Array, weights: Array, coefficients: Array, miss: Array, season: Array
) -> tuple[Array, Array, Array, Array, Array]:
    (q, n), k = anomalies.shape, coefficients.shape[2]
    expected, shared, roughness = np.zeros((q, n)), np.zeros((q, n)), np.zeros((q, n))
    support, features = np.zeros((q, n), np.int8), np.zeros((q, n, k))
    for v in range(q):
        for i in range(n):
            total = first = second = 0.0
            for slot in range(sites.shape[1]):
                value = anomalies[v, sites[i, slot]]
                if value == value and support[v, i] < AVERAGED:
                    support[v, i] += 1
                    total, first = total + weights[i, slot], first + weights[i, slot] * value
                    second += weights[i, slot] * value * value
            if total:
                shared[v, i] = first / total
                roughness[v, i] = max(second / total - shared[v, i] ** 2, 0.0)
            expected[v, i] = shared[v, i]
            if k:
                own = features[v, i]
                for slot in range(k - OTHERS):
                    value = anomalies[v, sites[i, slot]]
                    own[slot] = value - shared[v, i] if value == value else 0.0
                own[k - 5], own[k - 4], own[k - 3], own[k - 2] = shared[v, i], season[0], season[1], season[2]
                own[k - 1] = miss[v, i]
                for slot in range(k):
                    expected[v, i] += coefficients[v, i, slot] * own[slot]
    return expected, shared, roughness, support, features


@compiled
def _learn(
    state: tuple[Array, ...],
    estimate: tuple[Array, ...],
    given: tuple[Array, ...],
    gains: Array,
    age: int,
    paces: tuple[float, float, float],
) -> None:
    (cycle, count, anomaly, last, variances, gram, coefficients), (memory, recent, persistence) = state, paces
    (expected, sd, shared, roughness, features), (values, spikes, normal, season, sites, weights, support) = (
        estimate,
        given,
    )
    for v in range(len(values)):
        for i in range(values.shape[1]):
            value, seen = values[v, i], values[v, i] == values[v, i]
            if count[v, i] == 0:
                continue
            bound = CLIP * sd[v, i] if sd[v, i] > 0 else np.inf
            miss = min(max(value - expected[v, i], -bound), bound) if seen else bound if spikes[v, i] else 0.0
            now = expected[v, i] - normal[v, i] + (value - expected[v, i] if seen else 0.0)
            usable = support[v, i] > 0 or sites.shape[1] == 0
            if usable and (seen or spikes[v, i]):
                # A young stream forgets faster: its first misses say little of its later ones.
                gain = 1 / min(count[v, i], memory, 3 + count[v, i] / 3)
                own = variances[v, i]
                own[0] += gain * (miss * miss - own[0])
                own[1] += max(gain, 1 / recent) * (miss * miss - own[1])
                own[2] += gain * (min(roughness[v, i], 25 * own[2] if own[2] else np.inf) - own[2])
            if seen:
                step = (now - persistence * anomaly[v, i]) ** 2
                own = variances[v, i]
                gain = 1 / min(count[v, i], memory, 3 + count[v, i] / 3)
                own[3] += gain * (min(step, 25 * own[3] if own[3] else np.inf) - own[3])
                if usable and coefficients.shape[2]:
                    target = expected[v, i] - normal[v, i] - shared[v, i] + miss
                    _regress(gram[v, i], coefficients[v, i], features[v, i], target, 1 - 1 / memory, own[0])
            common = shared[v, i] if support[v, i] else 0.0
            lesson = _move(cycle[v, i], gains[min(age, len(gains) - 1)], season, common)
            if seen:
                lesson += _move(cycle[v, i], gains[min(int(count[v, i]), len(gains) - 1)], season, now - common)
                count[v, i] += 1
            anomaly[v, i], last[v, i] = now - lesson, miss if seen and usable else 0.0
        for i in range(values.shape[1]):
            if count[v, i] == 0 and values[v, i] == values[v, i]:
                _join(cycle[v], count[v], anomaly[v], i, sites[i], weights[i], season, values[v, i])


@compiled
def _move(cycle: Array, gain: Array, season: Array, error: float) -> float:
    """One step of least squares, with the gain turned to this time of year. Gives how far the cycle moved there."""
    cycle[0] += gain[0] * error
    for h in (1, 3):
        cycle[h] += (gain[h] * season[h] - gain[h + 1] * season[h + 1]) * error
        cycle[h + 1] += (gain[h] * season[h + 1] + gain[h + 1] * season[h]) * error
    return (gain[0] + gain[1] + gain[3]) * error


@compiled
def _join(
    cycle: Array, count: Array, anomaly: Array, site: int, sites: Array, weights: Array, season: Array, value: float
) -> None:
    """A site's first value. It starts with the seasons and the anomaly of its older neighbours."""
    total, level = 1e-300, 0.0
    for h in range(5):
        cycle[site, h] = 0.0
    for slot in range(len(sites)):
        if count[sites[slot]] > 1:
            total += weights[slot]
            level += weights[slot] * anomaly[sites[slot]]
            for h in range(1, 5):
                cycle[site, h] += weights[slot] * cycle[sites[slot], h]
    anomaly[site], count[site], cycle[site, 0] = level / total, 1, value - level / total
    for h in range(1, 5):
        cycle[site, h] /= total
        cycle[site, 0] -= cycle[site, h] * season[h]


@compiled(fastmath=True)
def _regress(gram: Array, coefficients: Array, features: Array, target: float, keep: float, variance: float) -> None:
    """Add a case to a ridge regression, and take its coefficients one Gauss-Seidel sweep nearer the solution."""
    k = len(features)
    for a in range(k):
        row, total = gram[a], 0.0
        for b in range(k):
            row[b] = keep * row[b] + features[a] * features[b]
            total += row[b] * coefficients[b]
        row[k] = keep * row[k] + features[a] * target
        penalty = RIDGE * (1.0 if k - 4 <= a < k - 1 else variance) + 1e-300
        coefficients[a] += (row[k] - total - penalty * coefficients[a]) / (row[a] + penalty)
