"""Regressions on a site's own recent past, and on the leading spatial modes of all variables, so that weather travels.

Each lead is fitted directly, in three stages that learn only from forecasts that really stood.

1. One regression for all sites, on a site's last anomalies, their slow means, and those around it. This is `local`.
2. Each site's remaining error on smooth patches of every variable. This is a ridge regression, which is a regression
   on the patches' principal components that lets the leading ones through and damps the rest.
3. One regression for all sites that shrinks the second stage, with a light and a heavy ridge, to what it has earned.
   The first stage plus this is `modes`.

All three learn on the sample of sites. Where that is not all of them, the first is applied to each site's own past, and
the second, like the means around a site, is interpolated from the sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.kernels import patches
from streamst.maths.linear import whiteners
from streamst.maths.regression import add_outer
from streamst.maths.student import below
from streamst.online.covariates import annual
from streamst.online.leads import NEXT, PooledRidge, PooledState, is_next, pushed, refresh_every, shares
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

# The periods over which the slow means are taken.
SLOW = np.array([4.0, 16.0, 80.0])[:, None, None]
# The ridges of the second stage, for each of its features.
RIDGES = (0.3, 10.0)
LOCAL_PENALTY, SHRINKAGE_PENALTY = 25.0, 1.0
# The scale of a site's excess persistence as a feature, and the periods after which half of it is believed.
OWN, OWN_RECORD = 4.0, 40.0
MOST_PATCHES, LEAST_PATCHES = 40, 10
# The size of the errors is forgotten this much faster than the regressions are.
ERROR_FORGETTING = 3
# In sds, a filled gap may always be this large, or this share of what it was.
FILL_BOUND, FILL_DECAY = 2.0, 0.9
# In sds, how far out a target can count. Huber's weights do the rest.
FAR = 1e3
# The first stage has so many features of a site's own variable. These are the means around it.
_OWN_FEATURES, _AROUND = 12, slice(5, 8)


@dataclass(frozen=True)
class ModesState:
    latest: Array  # (q, n), with gaps filled by what was forecast
    slow: Array  # (len(SLOW), q, n)
    lagged: Array  # (2, q, n): the sums that give each site's own autocorrelation
    errors: Array  # (2, leads, q, 1): an exponentially weighted sum of squared errors, and of their weights
    local: PooledState  # the first stage
    wide: tuple[Array, ...]  # the second stage's features in each recent period, (1, k)
    gram: Array
    whitener: Array  # of the gram matrix with each ridge
    moment: Array  # (leads, k, q · sample)
    shrinkage: PooledState  # the third stage
    # Only where the sample is not all the sites: the anomalies before the latest, and each component's next, (2, q, n).
    before: Array | None = None
    ahead: Array | None = None


class Modes:
    """The member that these regressions make. A step costs O(n). Without coordinates, only `local` forecasts."""

    version = 1
    state_type = ModesState

    def __init__(self, spec: Specification) -> None:
        self.components = ("local", "modes") if spec.spatial else ("local",)
        self._spec, self._leads, self._sample = spec, spec.leads, spec.sample
        self._forgetting, self._refresh = 1 - 1 / spec.memory, refresh_every(spec.schema.calendar)
        self._shape = q, n = len(spec.variables), spec.sample.size
        self._patches = patches(at(spec.positions.T, spec.sample.sites).T, max(MOST_PATCHES // q, LEAST_PATCHES))
        self._from_patches = self._patches / self._patches.sum(0)
        # With many variables, a site sees the next few of them.
        self._others = (np.arange(q)[:, None] + np.arange(1, min(q, 4))) % q
        self._local = PooledRidge(spec.leads, (q, _OWN_FEATURES + self._others.shape[1], n), spec.memory)
        self._shrinkage = PooledRidge(spec.leads, (q, len(RIDGES), n), spec.memory)
        self._penalty = np.r_[0.05, np.ones(self._local.shape[1] - 1)] * LOCAL_PENALTY

    def start(self) -> ModesState:
        (q, n), leads, sampled = self._spec.shape, len(self._leads), self._sample.sites is not None
        k = 2 * q * len(self._patches)
        return ModesState(
            latest=np.zeros((q, n)),
            slow=np.zeros((len(SLOW), q, n)),
            lagged=np.zeros((2, q, n)),
            errors=np.ones((2, leads, q, 1)),
            local=self._local.start(),
            wide=(np.zeros((1, k)),) * self._leads.longest,
            gram=np.zeros((k, k)),
            whitener=np.zeros((len(RIDGES), k, k)),
            moment=np.zeros((leads, k, q * self._sample.size)),
            shrinkage=self._shrinkage.start(),
            before=np.zeros((q, n)) if sampled else None,
            ahead=np.zeros((2, q, n)) if sampled else None,
        )

    def step(self, state: ModesState, observation: Observation) -> ModesState:
        sites, period = self._sample.sites, observation.period
        at_sample = observation.at(sites)
        first_stage = self._leads.due(state.local.forecasts)
        expected = first_stage + self._leads.due(state.shrinkage.forecasts)
        sd = np.sqrt(state.errors[0] / state.errors[1])
        target, squares, weight = _outcome(expected, sd, at_sample)
        share = shares(weight * at_sample.loss_weight)
        errors = (1 - ERROR_FORGETTING * (1 - self._forgetting)) * state.errors
        errors[0] += (share * np.minimum(squares, 100 * sd**2)).sum(-1, keepdims=True)
        errors[1] += share.sum(-1, keepdims=True)

        if state.ahead is None:
            latest, slow, lagged = self._own_past(state, observation, expected, target, weight)
        else:
            outcome = _outcome(state.ahead[1:], sd[:1], observation)
            latest, slow, lagged = self._own_past(state, observation, state.ahead[1:], outcome[0], outcome[2])
        past = at(latest, sites), at(state.latest, sites), at(slow, sites)
        seen = np.isfinite(at_sample.anomaly) + 1e-3
        patch_means = np.array([*past[:2], past[2][1]]) * seen @ self._patches.T / (seen @ self._patches.T)
        features = self._features(period, *past, patch_means @ self._from_patches, _excess(lagged, sites), np.float64)
        local = self._local.step(state.local, target, share, features, sd**2 * self._penalty)

        wide, residual = patch_means[:2].reshape(1, -1), target - first_stage
        gram, whitener, moment, second_stage = self._second_stage(state, at_sample, wide, weight * residual)
        penalty = sd**2 * np.full(len(RIDGES), SHRINKAGE_PENALTY)
        shrinkage = self._shrinkage.step(state.shrinkage, residual, share, second_stage, penalty)
        wides = pushed(state.wide, wide)
        after = ModesState(latest, slow, lagged, errors, local, wides, gram, whitener, moment, shrinkage)
        if sites is None:
            return after
        after = replace(after, before=state.latest)
        return replace(after, ahead=self._beyond_sample(after, ForecastRequest(period, NEXT))[0])

    def _own_past(
        self, state: ModesState, observation: Observation, expected: Array, target: Array, weight: Array
    ) -> tuple[Array, Array, Array]:
        """Every site's latest anomaly, slow means and lagged sums, from the forecasts that fell due and their fate."""
        latest, seen = observation.anomaly, np.isfinite(observation.anomaly)
        if not seen.all():
            # A gap is filled with its own forecast, which must not feed on itself: it stays within the field's range.
            largest = np.fmax.reduce(np.abs(latest), 1, keepdims=True, initial=FILL_BOUND)
            bound = np.maximum(largest, FILL_DECAY * np.abs(state.latest))
            latest = np.where(seen, latest, np.minimum(np.maximum(expected[0], -bound), bound))
        lagged = self._forgetting * state.lagged
        lagged[0] += weight[0] * (target[0] * state.latest)
        lagged[1] += weight[0] * ((target[0] ** 2 + state.latest**2) / 2)
        return latest, state.slow + (latest - state.slow) / SLOW, lagged

    def _features(
        self, period: int, latest: Array, before: Array, slow: Array, around: Array, excess: Array, precision: type
    ) -> Array:
        """Those of the first stage, (1, q, k, sites)."""
        cos, sin = annual(self._spec.schema.calendar, period)
        out: Array = np.empty((1, *self._local.shape[:2], latest.shape[1]), precision)
        rows = (latest, before, *slow, *around, cos * latest, sin * latest, excess * latest, excess * slow[0])
        for index, row in enumerate(rows):
            out[0, :, index] = row
        out[0, :, _OWN_FEATURES:] = latest[self._others]
        return out

    def _second_stage(
        self, state: ModesState, observation: Observation, wide: Array, residual: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Its gram matrix, whiteners and moments, and its forecasts (leads, q, ridges, n) from the features `wide`."""
        last, leads = state.wide[-1], len(self._leads)
        gram = add_outer(state.gram[None], self._forgetting, observation.weight.max(initial=0.0) * last, last)[0]
        moment = add_outer(state.moment, self._forgetting, self._leads.due(state.wide), residual.reshape(leads, -1))
        whitener = state.whitener
        if observation.period % self._refresh == 0:
            whitener = whiteners(gram + np.multiply.outer(RIDGES, len(gram) * np.eye(len(gram))))
        solved = (wide @ whitener.mT @ whitener)[:, 0]
        return gram, whitener, moment, (solved @ moment).reshape(leads, len(RIDGES), *self._shape).swapaxes(1, 2)

    def _beyond_sample(self, state: ModesState, request: ForecastRequest) -> Array:
        """What was learned on a sample, at any sites: (leads, 2, q, sites)."""
        assert state.before is not None
        sites, leads = request.sites, self._leads
        coefficients = leads.decayed(state.local.coefficients, request.leads)[:, :, None]
        past = at(state.latest, sites), at(state.before, sites), at(state.slow, sites)
        own = self._features(request.origin, *past, np.zeros(3), _excess(state.lagged, sites), np.float32)
        around = coefficients[..., _AROUND] @ state.local.features[-1][:, :, _AROUND]
        second = leads.decayed(
            np.broadcast_to(state.shrinkage.forecasts[-1], (len(leads), *self._shape)), request.leads
        )
        location = self._sample.interpolated(np.concatenate([around, around + second[:, :, None]], axis=2), sites)
        location += coefficients.astype(np.float32) @ own
        return location.swapaxes(1, 2)

    def predict(self, state: ModesState, request: ForecastRequest) -> Predictive:
        if state.ahead is not None and is_next(request.leads):
            return Predictive.about(at(state.ahead, request.sites)[None])
        if state.ahead is not None:
            return Predictive.about(self._beyond_sample(state, request))
        location = np.empty((len(self._leads), 2, *self._shape))
        location[:, 0] = state.local.forecasts[-1]
        location[:, 1] = location[:, 0] + state.shrinkage.forecasts[-1]
        location = at(location[:, : len(self.components)], request.sites)
        return Predictive.about(self._leads.decayed(location, request.leads))


def _outcome(expected: Array, sd: Array, observation: Observation) -> tuple[Array, Array, Array]:
    """For forecasts (leads, q, n): what came, their squared errors, and the weight with which each is learned from."""
    target = np.where(observation.weight > 0, np.minimum(np.maximum(observation.target, -FAR), FAR), expected)
    squares = np.square(target - expected)
    if observation.floor is not None and (zero := observation.censored) is not None:
        # An EM step: a zero stands for what this regression expects of a value below the floor.
        centre, width = expected[:, zero], sd[:, np.nonzero(zero)[0], 0]
        mean, square = below((observation.floor[zero] - centre) / width)
        target[:, zero], squares[:, zero] = centre + width * mean, width**2 * square
    # Huber's weights, so that one wild field does not set the coefficients for years.
    return target, squares, observation.weight / np.sqrt(np.maximum(squares / (9 * sd**2), 1.0))


def _excess(lagged: Array, sites: Array | None) -> Array:
    """How much more persistent each site has been than the typical one."""
    typical = lagged[0].sum(1, keepdims=True) / (lagged[1].sum(1, keepdims=True) + 1.0)
    lagged = at(lagged, sites)
    return OWN * (lagged[0] - typical * lagged[1]) / (lagged[1] + OWN_RECORD)
