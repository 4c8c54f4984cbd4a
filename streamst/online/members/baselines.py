"""The two baselines, climatology and damped persistence, which are members like any other."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.leads import is_next, pushed
from streamst.online.member import TARGET_BOUND, ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification

# A site's own record counts for as much as the whole domain's after this many periods.
OWN_RECORD = 60.0
LEAST_DAMPING, MOST_DAMPING = -0.5, 1.0


class Climatology:
    """The forecast of no anomaly. All that it knows is in the seasonal cycle, so it has no state of its own."""

    version = 1
    components = ("climatology",)
    state_type = None

    def __init__(self, spec: Specification) -> None:
        self._shape = spec.shape

    def start(self) -> None:
        return None

    def step(self, state: None, observation: Observation) -> None:
        return None

    def predict(self, state: None, request: ForecastRequest) -> Predictive:
        q, n = self._shape
        return Predictive.about(
            np.zeros((len(request.leads), 1, q, n if request.sites is None else len(request.sites)))
        )


@dataclass(frozen=True)
class PersistenceState:
    anomalies: tuple[Array, ...]  # of the latest periods, with gaps filled by what was forecast
    sums: Array  # (2, leads, q, n): of an anomaly times the one that followed, and times itself
    pooled: Array  # (leads, q): the slope of all the sites together


class Persistence:
    """The latest anomaly times a damping, which is a regression for each lead, variable and site. A step is O(n)."""

    version = 2
    components = ("persistence",)
    state_type = PersistenceState

    def __init__(self, spec: Specification) -> None:
        self._shape, self._leads, self._forgetting = spec.shape, spec.leads, float(1 - 1 / spec.memory)
        self._precision = np.float64 if spec.sample.sites is None else np.float32
        self._everywhere = np.arange(spec.shape[1])

    def start(self) -> PersistenceState:
        return PersistenceState(
            anomalies=(np.zeros((1, *self._shape), self._precision),) * self._leads.longest,
            sums=np.zeros((2, len(self._leads), *self._shape), self._precision),
            pooled=np.zeros((len(self._leads), self._shape[0])),
        )

    def step(self, state: PersistenceState, observation: Observation) -> PersistenceState:
        earlier = self._leads.due(state.anomalies)
        sums, pooled, latest = _learn(
            state.sums, self._forgetting, earlier, observation.anomaly, observation.target, observation.weight
        )
        return PersistenceState(anomalies=pushed(state.anomalies, latest), sums=sums, pooled=pooled)

    def predict(self, state: PersistenceState, request: ForecastRequest) -> Predictive:
        sites = self._everywhere if request.sites is None else request.sites
        if is_next(request.leads):
            location = _forecast(state.sums, state.pooled[:1], state.anomalies[-1], sites)
        else:
            location = _forecast(state.sums, state.pooled, state.anomalies[-1], sites)
            location = self._leads.decayed(location, request.leads)
        return Predictive.about(location)


@compiled(fastmath={"reassoc", "contract"})
def _learn(
    sums: Array, forgetting: float, earlier: Array, anomaly: Array, target: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """The sums and pooled slopes after a field, and its anomalies (1, q, n) with their gaps filled.

    `earlier`, (leads, q, n), holds the anomalies of each lead ago.
    """
    leads, q, n = earlier.shape
    after, pooled, latest = np.empty_like(sums), np.empty((leads, q)), np.empty((1, q, n), earlier.dtype)
    weighted = np.empty(n)
    for v in range(q):
        for i in range(n):
            weighted[i] = (
                weight[v, i] * min(max(target[v, i], -TARGET_BOUND), TARGET_BOUND) if weight[v, i] > 0 else 0.0
            )
        for lead in range(leads):
            products = squares = 0.0
            reporting = 0
            for i in range(n):
                past = earlier[lead, v, i]
                after[0, lead, v, i] = product = forgetting * sums[0, lead, v, i] + past * weighted[i]
                after[1, lead, v, i] = square = forgetting * sums[1, lead, v, i] + past * weight[v, i] * past
                products += product
                squares += square
                reporting += square > 0
            pooled[lead, v] = products / (squares + 2.0 * max(reporting, 1))
        for i in range(n):
            if np.isfinite(anomaly[v, i]):
                latest[0, v, i] = anomaly[v, i]
            else:
                latest[0, v, i] = _damping(after[0, 0, v, i], after[1, 0, v, i], pooled[0, v]) * earlier[0, v, i]
    return after, pooled, latest


@compiled
def _forecast(sums: Array, pooled: Array, latest: Array, sites: Array) -> Array:
    """The damped anomalies, (leads, 1, q, sites), at as many leads as `pooled` has."""
    leads, q = pooled.shape
    location = np.empty((leads, 1, q, len(sites)))
    for lead in range(leads):
        for v in range(q):
            for at in range(len(sites)):
                i = sites[at]
                damping = _damping(sums[0, lead, v, i], sums[1, lead, v, i], pooled[lead, v])
                location[lead, 0, v, at] = damping * latest[0, v, i]
    return location


@compiled(inline=True)
def _damping(products: float, squares: float, pooled: float) -> float:
    """A site's slope, shrunk towards that of all the sites together."""
    return min(max((products + OWN_RECORD * pooled) / (squares + OWN_RECORD), LEAST_DAMPING), MOST_DAMPING)
