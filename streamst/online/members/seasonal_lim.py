"""A linear inverse model of a few monthly series, whose operator follows the season.

    x_{t+1} = (A₀ + A_c cos ωt + A_s sin ωt) x_t + noise

The model is that of Penland and Sardeshmukh (1995), and its annual harmonic that of Zhao and others (2024). Each row of
the operator is a ridge regression, and a forecast applies the operator once for each month of its lead.

The series x are not quite the stack's anomalies a = (y − m) / s. With ȳ and s̄ a series' long-run mean and sd,

    x = (s / s̄) (a − d)        d = (1 − κ) (ȳ − m) / s        κ = max(1 − 2 mean(s² h) / mean((m − ȳ)²), 0)

So the seasons of the variance are left for the operator to explain. And where the cycle m strays from ȳ by no more than
its own error s² h, as it does for an index that is an anomaly already, x is measured from ȳ (James and Stein's rule).
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.regression import add_outer
from streamst.online.covariates import harmonics
from streamst.online.cycle import standardise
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

    def learned(self, observation: Observation, weight: Array, forgetting: float) -> "Climate":
        """The means after one more period, whose weight is 0 in a gap."""
        count, seen = forgetting * self.count + weight, weight > 0
        share, sd = standardise(weight, count), np.where(seen, observation.sd, 1.0)

        def towards(mean: Array, value: Array) -> Array:
            return mean + share * np.where(seen, value - mean, 0.0)

        level = towards(self.level, observation.mean + sd * observation.anomaly)
        leverage = np.minimum(standardise(1 - weight, weight), 1.0)
        return Climate(
            count=count,
            level=level,
            log_sd=towards(self.log_sd, np.log(sd)),
            swing=towards(self.swing, np.square(observation.mean - level)),
            doubt=towards(self.doubt, sd**2 * leverage),
        )

    def frame(self, mean: Array | float, sd: Array | float, sites: Array | None = None) -> tuple[Array, Array]:
        """The offset d and the ratio s / s̄ under a cycle. They are 0 and 1 for a series with no record."""
        count, level, log_sd, swing, doubt = (
            at(each, sites) for each in (self.count, self.level, self.log_sd, self.swing, self.doubt)
        )
        known = (count > 0) & (sd > 0) & np.isfinite(mean)
        sd = np.where(known, sd, 1.0)
        disbelief = standardise(CYCLE_DOUBT * doubt, np.maximum(swing, CYCLE_DOUBT * doubt))
        offset = np.where(known, disbelief * (level - mean) / sd, 0.0)
        ratio = np.where(known, sd / np.exp(log_sd), 1.0)
        return offset.clip(-MOST_OFFSET, MOST_OFFSET), ratio.clip(1 / MOST_RATIO, MOST_RATIO)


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
        weight = observation.weight * (seen & (observation.sd > 0))
        climate = state.climate.learned(observation, weight, self._forgetting)
        offset, ratio = climate.frame(observation.mean, observation.sd)
        given = (ratio * (observation.anomaly - offset)).clip(-TARGET_BOUND, TARGET_BOUND)
        # A gap is filled with its own forecast, which must not feed on itself.
        bound = np.maximum(FILL_DECAY * np.abs(state.latest), FILL_BOUND)
        latest = np.where(seen.ravel(), given.ravel(), (state.operators[month] @ state.latest).clip(-bound, bound))

        features = np.outer(self._seasons[month], state.latest).ravel()
        weighted = np.outer(weight, features)
        gram = add_outer(state.gram, self._forgetting, weighted, np.tile(features, (self._size, 1)))
        moment = self._forgetting * state.moment + weighted * latest[:, None]
        operators = state.operators if observation.period % SOLVE_EVERY else self._solved(gram, moment)
        return SeasonalLimState(climate=climate, latest=latest, gram=gram, moment=moment, operators=operators)

    def _solved(self, gram: Array, moment: Array) -> Array:
        """The operator of each month, damped if need be so that every anomaly dies away over the years."""
        k = self._size
        own, cross = np.array([OWN_RIDGES, CROSS_RIDGES])[..., None]
        ridges = cross + np.eye(k)[:, None] * (own - cross)
        rows = np.linalg.solve(gram + ridges.reshape(k, -1, 1) * np.eye(3 * k), moment[..., None])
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
        return Predictive.about((offset + series.clip(-TARGET_BOUND, TARGET_BOUND) / ratio)[:, None])
