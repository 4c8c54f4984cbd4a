"""Each site's response to predictors, such as an index of El Niño, by season.

For each lead, in three stages that learn only from forecasts that really stood:

1. One regression for all sites, on a site's latest anomaly and its slow mean.
2. At each site, ridge regressions of what that leaves on φ ⊗ (1, cos θ, sin θ), for the predictors' anomalies φ and the
   time of year θ. All sites share the features, and so one gram matrix.
3. One regression for all sites that shrinks those to what they have earned.

On a large domain they learn on the sample of sites, and the forecast is interpolated from it.
"""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.regression import add_outer
from streamst.online.covariates import annual
from streamst.online.leads import PooledRidge, PooledState, pushed, shares
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification

# Each ridge of the second stage, in periods for each series: on the plain terms, and on those by season.
RIDGES = np.array([(2.0, 4.0), (3.0, 1e4), (20.0, 40.0)])
OWN_PENALTY, SHRINKAGE_PENALTY = 10.0, 0.3
# The periods of the slow mean, and the share of an anomaly that is kept through a gap.
SLOW, KEPT = 8.0, 0.8


@dataclass(frozen=True)
class PredictorsState:
    series: Array  # the predictors' latest anomalies
    own: Array  # (2, q, n): each site's latest anomaly, and its slow mean
    first: PooledState
    features: tuple[Array, ...]  # those of the second stage in each recent period, (1, k)
    gram: Array
    moment: Array  # (leads, k, q · n)
    third: PooledState


class Predictors:
    """The member for all the sets of predictors. A step costs O(n) for each series."""

    version = 1
    components = ("predictors",)
    state_type = PredictorsState

    def __init__(self, spec: Specification) -> None:
        self._spec, self._leads = spec, spec.leads
        self._count = sum(count for _, count in spec.plan.sources.predictors)
        self._shape = q, n = len(spec.variables), spec.sample.size
        self._first = PooledRidge(spec.leads, (q, 2, n), spec.memory)
        self._third = PooledRidge(spec.leads, (q, len(RIDGES), n), spec.memory)
        penalties = self._count * np.repeat(RIDGES[:, [0, 1, 1]], self._count, 1)
        self._ridges = penalties[:, :, None] * np.eye(3 * self._count)

    def start(self) -> PredictorsState:
        k, (q, n) = 3 * self._count, self._shape
        return PredictorsState(
            series=np.zeros(self._count),
            own=np.zeros((2, q, n)),
            first=self._first.start(),
            features=(np.zeros((1, k)),) * self._leads.longest,
            gram=np.zeros((k, k)),
            moment=np.zeros((len(self._leads), k, q * n)),
            third=self._third.start(),
        )

    def step(self, state: PredictorsState, observation: Observation) -> PredictorsState:
        assert observation.inputs
        given, seen = observation.inputs.predictors, observation.at(self._spec.sample.sites)
        leads, forgetting, (q, n) = self._leads, 1 - 1 / self._spec.memory, self._shape
        latest = np.where(np.isfinite(seen.anomaly), seen.anomaly, KEPT * state.own[0])
        own = np.array([latest, state.own[1] + (latest - state.own[1]) / SLOW])
        target = np.broadcast_to(seen.bounded_target, (len(leads), q, n))
        share = np.broadcast_to(shares(seen.weight * seen.loss_weight), target.shape).copy()
        penalty = np.full((len(leads), q, 1), 1.0)
        first = self._first.step(
            state.first, target.copy(), share, own.swapaxes(0, 1)[None], penalty * np.full(2, OWN_PENALTY)
        )

        residual = target - leads.due(state.first.forecasts)
        series = np.where(np.isfinite(given), given, KEPT * state.series)
        features = np.outer([1.0, *annual(self._spec.schema.calendar, observation.period)], series).reshape(1, -1)
        gram = forgetting * state.gram + seen.weight.max() * state.features[-1].T @ state.features[-1]
        moment = add_outer(
            state.moment, forgetting, leads.due(state.features), (seen.weight * residual).reshape(len(leads), -1)
        )
        solved = np.linalg.solve(gram + self._ridges, features.T)[..., 0]
        responses = (solved @ moment).reshape(len(leads), len(RIDGES), q, n).swapaxes(1, 2)
        third = self._third.step(
            state.third, residual, share, responses, penalty * np.full(len(RIDGES), SHRINKAGE_PENALTY)
        )
        return PredictorsState(series, own, first, pushed(state.features, features), gram, moment, third)

    def predict(self, state: PredictorsState, request: ForecastRequest) -> Predictive:
        location = self._leads.decayed(state.first.forecasts[-1] + state.third.forecasts[-1], request.leads)
        return Predictive.about(self._spec.sample.interpolated(location[:, :, None], request.sites).swapaxes(1, 2))
