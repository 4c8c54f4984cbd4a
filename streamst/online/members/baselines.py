"""The two baselines, climatology and damped persistence, which are members like any other."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.leads import is_next, pushed
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

# A site's own record counts for as much as the whole domain's after this many periods.
OWN_RECORD = 60.0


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


class Persistence:
    """The latest anomaly times a damping, which is a regression for each lead, variable and site. A step is O(n)."""

    version = 1
    components = ("persistence",)
    state_type = PersistenceState

    def __init__(self, spec: Specification) -> None:
        self._shape, self._leads, self._forgetting = spec.shape, spec.leads, float(1 - 1 / spec.memory)
        self._precision = np.float64 if spec.sample.sites is None else np.float32

    def start(self) -> PersistenceState:
        return PersistenceState(
            anomalies=(np.zeros((1, *self._shape), self._precision),) * self._leads.longest,
            sums=np.zeros((2, len(self._leads), *self._shape), self._precision),
        )

    def step(self, state: PersistenceState, observation: Observation) -> PersistenceState:
        earlier, sums = self._leads.due(state.anomalies), self._forgetting * state.sums
        weighted = earlier * observation.weight.astype(self._precision, copy=False)
        sums[0] += weighted * observation.bounded_target.astype(self._precision, copy=False)
        sums[1] += weighted * earlier
        latest, seen = observation.anomaly, np.isfinite(observation.anomaly)
        if not seen.all():
            latest = np.where(seen, latest, _damping(sums[:, 0]) * state.anomalies[-1][0])
        return PersistenceState(pushed(state.anomalies, latest[None].astype(self._precision, copy=False)), sums)

    def predict(self, state: PersistenceState, request: ForecastRequest) -> Predictive:
        latest = at(state.anomalies[-1], request.sites)
        if is_next(request.leads):
            location = _damping(state.sums[:, :1], request.sites) * latest
        else:
            location = self._leads.decayed(_damping(state.sums, request.sites) * latest, request.leads)
        return Predictive.about(location[:, None].astype(float, copy=False))


def _damping(sums: Array, sites: Array | None = None) -> Array:
    """Each site's slope, shrunk towards that of all the sites together."""
    totals = sums.sum(-1, keepdims=True)
    pooled = totals[0] / (totals[1] + 2.0 * np.maximum((sums[1] > 0).sum(-1, keepdims=True), 1))
    sums, pooled = at(sums, sites), pooled.astype(sums.dtype, copy=False)
    return np.minimum(np.maximum((sums[0] + OWN_RECORD * pooled) / (sums[1] + OWN_RECORD), -0.5), 1.0)
