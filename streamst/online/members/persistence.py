"""Damped persistence: the latest anomaly, shrunk by as much as each site's past says."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.leads import LEADS, LONGEST, decayed_between_leads, due, is_next, pushed
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.site_sample import at

# A site's own record counts for as much as the whole domain's after this many periods.
OWN_RECORD = 60.0


@dataclass(frozen=True)
class PersistenceState:
    anomalies: tuple[Array, ...]
    sums: Array  # (2, leads, q, n): of an anomaly times the one that followed, and times itself


@dataclass(frozen=True)
class Persistence:
    """One damping for each lead, variable and site. A step costs O(n)."""

    variables: int
    sites: int
    memory: float
    precision: type[np.floating] = np.float64
    names = ("persistence",)

    def start(self) -> PersistenceState:
        shape = (self.variables, self.sites)
        latest, sums = np.zeros((1, *shape), self.precision), np.zeros((2, len(LEADS), *shape), self.precision)
        return PersistenceState((latest,) * LONGEST, sums)

    def step(self, state: PersistenceState, observation: Observation) -> PersistenceState:
        earlier, sums = due(state.anomalies), float(1 - 1 / self.memory) * state.sums
        weighted = earlier * observation.weight.astype(self.precision, copy=False)
        sums[0] += weighted * observation.bounded_target.astype(self.precision, copy=False)
        sums[1] += weighted * earlier
        seen = np.isfinite(observation.anomaly)
        latest = observation.anomaly
        if not seen.all():
            latest = np.where(seen, latest, _damping(sums[:, 0]) * state.anomalies[-1][0])
        return PersistenceState(pushed(state.anomalies, latest[None].astype(self.precision, copy=False)), sums)

    def predict(self, state: PersistenceState, request: ForecastRequest) -> Predictive:
        latest = at(state.anomalies[-1], request.sites)
        if is_next(request.leads):
            return Predictive.about((_damping(state.sums[:, :1], request.sites) * latest)[:, None].astype(float))
        location = decayed_between_leads(_damping(state.sums, request.sites) * latest, request.leads)
        return Predictive.about(location[:, None].astype(float, copy=False))


def _damping(sums: Array, sites: Array | None = None) -> Array:
    totals = sums.sum(-1, keepdims=True)
    pooled = totals[0] / (totals[1] + 2.0 * np.maximum((sums[1] > 0).sum(-1, keepdims=True), 1))
    sums, pooled = at(sums, sites), pooled.astype(sums.dtype, copy=False)
    return np.minimum(np.maximum((sums[0] + OWN_RECORD * pooled) / (sums[1] + OWN_RECORD), -0.5), 1.0)
