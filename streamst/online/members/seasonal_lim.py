"""A linear inverse model of a few monthly series, whose operator follows the season.

    x_{t+1} = (A₀ + A_c cos ωt + A_s sin ωt) x_t + noise

The model is that of Penland and Sardeshmukh (1995), and its annual harmonic that of Zhao and others (2024). Each row of
the operator is a ridge regression, and a forecast applies the operator once for each month of its lead.

The series x are not quite the stack's anomalies a = (y − m) / s. With ȳ and s̄ a series' long-run mean and sd,

    x = (s / s̄) (a − d)        d = (1 − κ) (ȳ − m) / s        κ = max(1 − 2 mean(s² h) / mean((m − ȳ)²), 0)

So the seasons of the variance are left for the operator to explain. And where the cycle m strays from ȳ by no more than
its own error s² h, as it does for an index that is an anomaly already, x is measured from ȳ (James and Stein's rule).
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.regression import add_outer
from streamst.online.covariates import harmonics
from streamst.online.member import TARGET_BOUND, ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

MONTHS = 12
# A solve grows as the fourth power of the series, and a record of decades cannot fit more than these.
MOST_SERIES = 20
SOLVE_EVERY = 3
# The ridges, in months of data, on A₀, A_c and A_s: for a series' own past, and for another's. They were chosen on
# ten climate indices, whose errors move by about 1% for cross ridges from 0.6 to 1.6 times these.
OWN_RIDGES, CROSS_RIDGES = (0.05, 5.0, 5.0), (50.0, 70.0, 70.0)
# The cycle counts once it varies by this many times the variance of its own error.
CYCLE_DOUBT = 2.0
# The bounds of d and of s / s̄. They keep x near the anomaly after a shift or a change of unit.
MOST_OFFSET, MOST_RATIO = 0.5, 3.0
# The most of an anomaly that may last from one year to the next.
MOST_YEARLY_GAIN = 0.9
# In sds, a filled gap may always be this large, or this share of what it was.
FILL_BOUND, FILL_DECAY = 2.0, 0.9


@dataclass(frozen=True)
class Climate:
    """What each series has been like in the long run, as exponentially weighted means. Arrays are (q, n)."""

    count: Array  # the sum of the weights
    level: Array  # ȳ
    log_sd: Array  # log s̄
    swing: Array  # of (m − ȳ)²
    doubt: Array  # of s² h

    def learned(self, anomaly: Array, weight: Array, mean: Array, sd: Array, forgetting: float) -> "Climate":
        """The means after one more period's anomalies against a cycle. The weight is 0 in a gap."""
        return Climate(*_learn_climate(self._stacked(), forgetting, anomaly, weight, mean, sd))

    def frame(self, mean: Array, sd: Array, sites: Array | None = None) -> tuple[Array, Array]:
        """The offset d and the ratio s / s̄ under cycles (periods, q, sites). They are 0 and 1 with no record."""
        cycle = np.ascontiguousarray(mean, float), np.ascontiguousarray(sd, float)
        offset, ratio = _frame(at(self._stacked(), sites), *cycle)
        return offset, ratio

    def _stacked(self) -> Array:
        return np.array([self.count, self.level, self.log_sd, self.swing, self.doubt])


@compiled
def _learn_climate(before: Array, forgetting: float, anomaly: Array, weight: Array, mean: Array, sd: Array) -> Array:
    """The fields of a `Climate`, (5, q, n), after one more period."""
    after = before.copy()
    count, level, log_sd, swing, doubt = after[0], after[1], after[2], after[3], after[4]
    for cell in np.ndindex(weight.shape):
        count[cell] = forgetting * count[cell] + weight[cell]
        if weight[cell] > 0:
            share, leverage = weight[cell] / count[cell], min((1 - weight[cell]) / weight[cell], 1.0)
            level[cell] += share * (mean[cell] + sd[cell] * anomaly[cell] - level[cell])
            log_sd[cell] += share * (math.log(sd[cell]) - log_sd[cell])
            swing[cell] += share * ((mean[cell] - level[cell]) ** 2 - swing[cell])
            doubt[cell] += share * (sd[cell] ** 2 * leverage - doubt[cell])
    return after


@compiled
def _frame(climate: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """d and s / s̄, from the fields of a `Climate`, (5, q, n), and cycles (periods, q, n)."""
    count, level, log_sd, swing, doubt = climate[0], climate[1], climate[2], climate[3], climate[4]
    offset, ratio = np.zeros(mean.shape), np.ones(mean.shape)
    for t, v, i in np.ndindex(mean.shape):
        if count[v, i] > 0 and sd[t, v, i] > 0 and np.isfinite(mean[t, v, i]):
            noise = CYCLE_DOUBT * doubt[v, i]
            disbelief = noise / max(swing[v, i], noise) if noise > 0 else 0.0
            shift = disbelief * (level[v, i] - mean[t, v, i]) / sd[t, v, i]
            offset[t, v, i] = min(max(shift, -MOST_OFFSET), MOST_OFFSET)
            width = float(sd[t, v, i]) / math.exp(log_sd[v, i])
            ratio[t, v, i] = min(max(width, 1 / MOST_RATIO), MOST_RATIO)
    return offset, ratio


@dataclass(frozen=True)
class SeasonalLimState:
    climate: Climate
    latest: Array  # x, (k,) for k = q · n series, with gaps filled by what was forecast
    gram: Array  # (k, 3k, 3k): each series has its own, since each has its own gaps
    moment: Array  # (k, 3k)
    operators: Array  # (MONTHS, k, k), from each month to the next


class SeasonalLim:
    """The member that this model makes. It stands down, with no components, on daily data and on many series."""

    version = 1
    state_type = SeasonalLimState

    def __init__(self, spec: Specification) -> None:
        self._shape, self._size = spec.shape, spec.shape[0] * spec.shape[1]
        calendar = spec.schema.calendar
        suits = calendar.frequency == "monthly" and self._size <= MOST_SERIES and spec.sample.sites is None
        self.components = ("seasonal-lim",) if suits else ()
        self._forgetting = 1 - 1 / spec.memory
        self._seasons = np.c_[np.ones(MONTHS), harmonics(calendar, np.arange(MONTHS), 1)]
        if suits:
            own, cross = np.array([OWN_RIDGES, CROSS_RIDGES])[..., None]
            ridges = cross + np.eye(self._size)[:, None] * (own - cross)
            self._ridges = ridges.reshape(self._size, -1, 1) * np.eye(3 * self._size)

    def start(self) -> SeasonalLimState:
        k = self._size
        return SeasonalLimState(
            climate=Climate(*np.zeros((5, *self._shape))),
            latest=np.zeros(k),
            gram=np.zeros((k, 3 * k, 3 * k)),
            moment=np.zeros((k, 3 * k)),
            operators=np.zeros((MONTHS, k, k)),
        )

    def step(self, state: SeasonalLimState, observation: Observation) -> SeasonalLimState:
        month, seen = (observation.period - 1) % MONTHS, np.isfinite(observation.anomaly)
        mean, sd = cycle = np.empty((2, *self._shape))
        mean[:], sd[:] = observation.mean, observation.sd
        weight = observation.weight * (seen & (sd > 0))
        climate = state.climate.learned(observation.anomaly, weight, mean, sd, self._forgetting)
        offset, ratio = climate.frame(cycle[:1], cycle[1:])
        latest = _within(ratio * (observation.anomaly - offset), TARGET_BOUND).ravel()
        if not seen.all():
            # A gap is filled with its own forecast, which must not feed on itself.
            bound = np.maximum(FILL_DECAY * np.abs(state.latest), FILL_BOUND)
            latest = np.where(seen.ravel(), latest, _within(state.operators[month] @ state.latest, bound))

        features = (self._seasons[month, :, None] * state.latest).reshape(1, -1)
        weighted = weight.reshape(-1, 1) * features
        gram = add_outer(state.gram, self._forgetting, weighted, features.repeat(self._size, 0))
        moment = self._forgetting * state.moment + weighted * latest[:, None]
        operators = state.operators if observation.period % SOLVE_EVERY else self._solved(gram, moment)
        return SeasonalLimState(climate=climate, latest=latest, gram=gram, moment=moment, operators=operators)

    def _solved(self, gram: Array, moment: Array) -> Array:
        """The operator of each month, damped if need be so that every anomaly dies away over the years."""
        k = self._size
        rows = np.linalg.solve(gram + self._ridges, moment[..., None])
        operators = np.einsum("mh,ihj->mij", self._seasons, rows.reshape(k, 3, k), order="C")
        gain = np.abs(np.linalg.eigvals(reduce(np.matmul, operators[::-1]))).max()
        return operators / max(gain / MOST_YEARLY_GAIN, 1.0) ** (1 / MONTHS)

    def predict(self, state: SeasonalLimState, request: ForecastRequest) -> Predictive:
        assert request.cycle
        path = [state.latest]
        for period in range(request.origin, request.origin + request.leads[-1]):
            path.append(state.operators[period % MONTHS] @ path[-1])
        series = at(np.array(path)[request.leads].reshape(-1, *self._shape), request.sites)
        offset, ratio = state.climate.frame(request.cycle.mean, request.cycle.sd, request.sites)
        return Predictive.about((offset + _within(series, TARGET_BOUND) / ratio)[:, None])


def _within(values: Array, bound: Array | float) -> Array:
    """Values clipped to ±bound, which on small arrays is quicker than `np.clip`."""
    return np.minimum(np.maximum(values, -bound), bound)
