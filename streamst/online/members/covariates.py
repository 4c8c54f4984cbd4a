"""A regression on the variables that are given as covariates, which all sites share.

    a(t + h) = βᵀ[a(t), ā(t), c(t), c̄(t), c(t + h)] + e

a is a site's anomaly, c those of its covariates, and a bar a slow mean. The last term is there only with a lag of 0.
Such a forecast cannot be made until the covariates have come, so the stack asks for it when its period falls due.
"""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.regression import learn_and_solve
from streamst.maths.stacking_scores import DOF
from streamst.online.leads import OVERLAP_POWER, pushed, shares
from streamst.online.member import TARGET_BOUND, ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

# The ridge, in periods of an error's variance.
PENALTY = 8.0
# The periods of the slow means, and the share of an anomaly that is kept through a gap.
SLOW, KEPT = 8.0, 0.8
# A site's own errors count for as much as the whole domain's after this many periods.
OWN_ERRORS = 30.0


@dataclass(frozen=True)
class CovariatesState:
    recent: Array  # (2, q + c, n): the latest anomalies and their slow means, at all the sites
    past: tuple[Array, ...]  # the features that were known in each recent period, (1, q, k, sample)
    gram: Array
    moment: Array
    coefficients: Array  # (leads, q, k)
    errors: Array  # (2, leads, q, sample): exponentially weighted sums of the squared errors, and of their weights
    age: int


class Covariates:
    """The member that this regression makes. With a lag of 0 it abstains where a covariate's value is not given."""

    version = 1
    components = ("covariates",)
    state_type = CovariatesState

    def __init__(self, spec: Specification) -> None:
        self._spec, self._leads, self._q = spec, spec.leads, len(spec.variables)
        self._known = 2 + 2 * len(spec.covariates)
        self._size = self._known + len(spec.covariates) * spec.needs_future

    def start(self) -> CovariatesState:
        leads, q, k, sample = len(self._leads), self._q, self._size, self._spec.sample.size
        return CovariatesState(
            recent=np.zeros((2, len(self._spec.order), self._spec.plan.sites)),
            past=(np.zeros((1, q, self._known, sample)),) * self._leads.longest,
            gram=np.zeros((leads * q, k, k)),
            moment=np.zeros((leads * q, k)),
            coefficients=np.zeros((leads, q, k)),
            errors=np.zeros((2, leads, q, sample)),
            age=0,
        )

    def _features(self, recent: Array) -> Array:
        """Those that are known at the origin, (1, q, k, sites)."""
        q, covariates = self._q, recent[:, self._q :].reshape(-1, recent.shape[-1])
        return np.concatenate([recent[:, :q].swapaxes(0, 1), np.broadcast_to(covariates, (q, *covariates.shape))], 1)[
            None
        ]

    def _with(self, known: Array, coming: Array) -> Array:
        """The features (leads, q, k, sites), with the covariates (leads or 1, c, sites) of the periods forecast."""
        if not self._spec.needs_future:
            return known
        shape = (max(len(known), len(coming)), self._q)
        parts = known, coming[:, None]
        return np.concatenate([np.broadcast_to(part, (*shape, *part.shape[2:])) for part in parts], 2)

    def _variance(self, state: CovariatesState) -> Array:
        """Of the errors, (leads, q, sample)."""
        squares, weights = state.errors
        pooled = (squares.sum(-1, keepdims=True) + 1e-3) / (weights.sum(-1, keepdims=True) + 1e-3)
        return (squares + OWN_ERRORS * pooled) / (weights + OWN_ERRORS)

    def due(self, state: CovariatesState, observation: Observation) -> tuple[Array, Array]:
        """The locations and scales, (leads, q, sample), of the forecasts for an observation's period.

        Only its covariates are used. A location is NaN where they are missing."""
        features = self._with(self._leads.due(state.past), observation.covariates[None])
        return (state.coefficients[:, :, None] @ features)[:, :, 0], np.sqrt(self._variance(state) * (1 - 2 / DOF))

    def step(self, state: CovariatesState, observation: Observation) -> CovariatesState:
        sites = self._spec.sample.sites
        seen, variance = observation.at(sites), self._variance(state)
        features = self._with(self._leads.due(state.past), seen.covariates[None])
        # With a lag of 0 the covariates are against the cycle that has seen them, and so must the target be.
        target = np.clip(seen.anomaly if self._spec.needs_future else seen.target, -TARGET_BOUND, TARGET_BOUND)
        squares = np.square(target - self.due(state, seen)[0])
        weight = seen.weight * np.isfinite(squares)
        # A young stream forgets faster: its first errors say little of its later ones.
        forgetting = 1 - 1 / min(self._spec.memory, 4 + state.age / 3)
        errors = forgetting * state.errors + [weight * np.fmin(squares, 25 * variance), weight]

        k, n = features.shape[2:]
        cases = np.nan_to_num(features).reshape(-1, k, n), np.nan_to_num(target + 0 * weight).reshape(-1, n)
        penalty = PENALTY * self._leads.values[:, None, None] ** OVERLAP_POWER * variance.mean(-1, keepdims=True)
        penalty = np.repeat(penalty.reshape(-1, 1), k, 1)
        sums = state.gram, state.moment, 1 - 1 / self._spec.memory
        gram, moment, coefficients = learn_and_solve(*sums, *cases, shares(weight).reshape(-1, n), penalty)

        rows = np.vstack([observation.anomaly, observation.covariates])
        latest = np.where(np.isfinite(rows), rows, KEPT * state.recent[0])
        recent = np.array([latest, state.recent[1] + (latest - state.recent[1]) / SLOW])
        past = pushed(state.past, self._features(at(recent, sites)))
        return CovariatesState(recent, past, gram, moment, coefficients.reshape(-1, self._q, k), errors, state.age + 1)

    def predict(self, state: CovariatesState, request: ForecastRequest) -> Predictive:
        known, leads = self._features(at(state.recent, request.sites)), request.leads
        coming = np.full((len(leads), len(self._spec.covariates), known.shape[-1]), np.nan)
        if request.covariates is not None:
            given = leads <= len(request.covariates)
            coming[given] = at(request.covariates[leads[given] - 1], request.sites)
        # What is known at the origin fades past the last lead, and what is given for the period itself does not.
        rules = (self._leads.decayed, slice(self._known)), (self._leads.between, slice(self._known, None))
        coefficients = np.concatenate([rule(state.coefficients[..., part], leads) for rule, part in rules], -1)
        location = (coefficients[:, :, None] @ self._with(known, coming)).swapaxes(1, 2)
        variance = self._leads.between(self._variance(state), leads)[:, :, None]
        scale = np.sqrt(self._spec.sample.interpolated(variance, request.sites) * (1 - 2 / DOF)).swapaxes(1, 2)
        present = np.isfinite(location)
        return Predictive(np.where(present, location, 0.0), np.where(present, scale, 1.0), present=present)
