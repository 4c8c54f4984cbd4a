"""Regressions on a site's own recent past, and on the leading spatial modes of all variables, so that weather travels.

Each lead is fitted directly, in three stages that learn only from forecasts that really stood.

1. One regression for all sites, on a site's last anomalies, their slow means, and those around it.
2. Each site's remaining error on smooth patches of every variable. This is a ridge regression, which is a regression
   on the patches' principal components that lets the leading ones through and damps the rest.
3. One regression for all sites that says how far the second stage, with a light and a heavy ridge, can be believed.

All three learn on the panel. Where that is a sample, the first is applied to each site's own past, and the second, like
the means around a site, is carried from the panel.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.kernels import patches
from streamst.maths.linear import whiteners
from streamst.maths.regression import add_outer
from streamst.maths.student import below
from streamst.online.covariates import annual
from streamst.online.leads import (
    LEADS,
    LONGEST,
    PooledRidge,
    PooledState,
    decayed_between_leads,
    due,
    is_next,
    pushed,
    refresh_every,
    shares,
)
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.site_sample import SiteSample, at

SLOW = np.array([4.0, 16.0, 80.0])[:, None, None]
# The ridges of the second stage, for each of its features.
RIDGES = (0.3, 10.0)
LOCAL_PENALTY, SHRINKAGE_PENALTY = 25.0, 1.0
OWN, OWN_RECORD = 4.0, 40.0
MOST_PATCHES, LEAST_PATCHES = 40, 10
# Of the first stage's features, the means around a site.
_AROUND = slice(5, 8)


@dataclass(frozen=True)
class ModesState:
    latest: Array  # (q, n), with gaps filled by what was forecast
    slow: Array  # (len(SLOW), q, n)
    local: PooledState
    wide: tuple[Array, ...]  # the second stage's features in each recent period, (1, k)
    gram: Array
    whitener: Array  # of the gram matrix with each ridge
    moment: Array  # (leads, k, q · panel)
    shrinkage: PooledState
    errors: Array  # (2, leads, q, 1): a fading sum of squared errors, and of their weights
    lagged: Array  # (2, q, n): the sums that give each site's own autocorrelation
    # Only where the panel is a sample: the anomalies before the latest, and each component's next, (2, q, n).
    before: Array | None = None
    ahead: Array | None = None


class Modes:
    """A step costs O(n). Unless it is `spatial`, only the first stage forecasts."""

    def __init__(
        self, calendar: Calendar, panel: SiteSample, variables: int, memory: float, spatial: bool = True
    ) -> None:
        self.names = ("local", "modes") if spatial else ("local",)
        self.panel, positions = panel, at(panel.positions.T, panel.sites).T
        self.calendar, self.shape, self.forgetting = calendar, (variables, len(positions)), 1 - 1 / memory
        self.patches = patches(positions, max(MOST_PATCHES // variables, LEAST_PATCHES))
        self._refresh = refresh_every(calendar)
        self._back = self.patches / self.patches.sum(0)
        # With many variables, a site sees the next few of them.
        self._others = (np.arange(variables)[:, None] + np.arange(1, min(variables, 4))) % variables
        self.local = PooledRidge((variables, 12 + self._others.shape[1], len(positions)), memory)
        self.shrinkage = PooledRidge((variables, len(RIDGES), len(positions)), memory)
        self._penalty = np.r_[0.05, np.ones(self.local.shape[1] - 1)] * LOCAL_PENALTY

    def start(self) -> ModesState:
        q, n, k = self.shape[0], len(self.panel.positions), 2 * self.shape[0] * len(self.patches)
        wide, errors = (np.zeros((1, k)),) * LONGEST, np.ones((2, len(LEADS), q, 1))
        sums = np.zeros((k, k)), np.zeros((len(RIDGES), k, k)), np.zeros((len(LEADS), k, q * self.panel.size))
        return ModesState(
            np.zeros((q, n)),
            np.zeros((len(SLOW), q, n)),
            self.local.start(),
            wide,
            *sums,
            self.shrinkage.start(),
            errors,
            np.zeros((2, q, n)),
            *(() if self.panel.sites is None else (np.zeros((q, n)), np.zeros((2, q, n)))),
        )

    def step(self, state: ModesState, whole: Observation) -> ModesState:
        sites, first = self.panel.sites, due(state.local.forecasts)
        observation = whole.at(sites)
        expected, sd = first + due(state.shrinkage.forecasts), np.sqrt(state.errors[0] / state.errors[1])
        target, squares, trust = _outcome(expected, sd, observation)
        weight = shares(trust * observation.stakes)
        errors = (1 - 3 * (1 - self.forgetting)) * state.errors
        errors[0] += (weight * np.minimum(squares, 100 * sd**2)).sum(-1, keepdims=True)
        errors[1] += weight.sum(-1, keepdims=True)

        came, credit = target, trust
        if state.ahead is not None:
            expected = state.ahead[1:]
            came, _, credit = _outcome(expected, sd[:1], whole)
        seen = np.isfinite(whole.anomaly)
        latest = np.where(seen, whole.anomaly, expected[0])
        slow = state.slow + (latest - state.slow) / SLOW
        lagged = self.forgetting * state.lagged
        lagged[0] += credit[0] * (came[0] * state.latest)
        lagged[1] += credit[0] * ((came[0] ** 2 + state.latest**2) / 2)
        past, counted = (at(latest, sites), at(state.latest, sites), at(slow, sites)), at(seen, sites) + 1e-3
        averages = np.array([*past[:2], past[2][1]]) * counted @ self.patches.T
        averages /= counted @ self.patches.T
        features = self._local_features(whole.period, *past, averages @ self._back, _memory(lagged, sites), np.float64)
        local = self.local.step(state.local, target, weight, features, sd**2 * self._penalty)

        wide, left = averages[:2].reshape(1, -1), target - first
        gram = add_outer(
            state.gram[None], self.forgetting, observation.weight.max(initial=0.0) * state.wide[-1], state.wide[-1]
        )[0]
        moment = add_outer(state.moment, self.forgetting, due(state.wide), (trust * left).reshape(len(LEADS), -1))
        whitener = state.whitener
        if observation.period % self._refresh == 0:
            whitener = whiteners(gram + np.multiply.outer(RIDGES, len(gram) * np.eye(len(gram))))
        solved = (wide @ whitener.mT @ whitener)[:, 0]
        second = (solved @ moment).reshape(len(LEADS), len(RIDGES), *self.shape).swapaxes(1, 2)
        shrinkage = self.shrinkage.step(
            state.shrinkage, left, weight, second, sd**2 * np.full(len(RIDGES), SHRINKAGE_PENALTY)
        )
        after = ModesState(
            latest, slow, local, pushed(state.wide, wide), gram, whitener, moment, shrinkage, errors, lagged
        )
        if sites is None:
            return after
        after = replace(after, before=state.latest)
        return replace(after, ahead=self._applied(after, ForecastRequest(whole.period, LEADS[:1]))[0])

    def _local_features(
        self,
        period: int,
        latest: Array,
        before: Array,
        slow: Array,
        around: Array,
        memory: Array,
        precision: type[np.floating],
    ) -> Array:
        cos, sin = annual(self.calendar, period)
        out = np.empty((1, *self.local.shape[:2], latest.shape[1]), precision)
        rows = (latest, before, *slow, *around, cos * latest, sin * latest, memory * latest, memory * slow[0])
        for index, row in enumerate(rows):
            out[0, :, index] = row
        out[0, :, 12:] = latest[self._others]
        return out

    def _applied(self, state: ModesState, request: ForecastRequest) -> Array:
        """What was learned on a sample, at any sites: (leads, 2, q, sites)."""
        assert state.before is not None
        sites, coefficients = request.sites, decayed_between_leads(state.local.coefficients, request.leads)[:, :, None]
        past = (at(state.latest, sites), at(state.before, sites), at(state.slow, sites))
        own = self._local_features(request.period, *past, np.zeros(3), _memory(state.lagged, sites), np.float32)
        around = coefficients[..., _AROUND] @ state.local.features[-1][:, :, _AROUND]
        second = decayed_between_leads(
            np.broadcast_to(state.shrinkage.forecasts[-1], (len(LEADS), *self.shape)), request.leads
        )
        location = self.panel.carry(np.concatenate([around, around + second[:, :, None]], axis=2), sites)
        location += coefficients.astype(np.float32) @ own
        return location.swapaxes(1, 2)

    def predict(self, state: ModesState, request: ForecastRequest) -> Predictive:
        if state.ahead is not None:
            kept = is_next(request.leads)
            return Predictive.about(at(state.ahead, request.sites)[None] if kept else self._applied(state, request))
        location = np.empty((len(LEADS), 2, *self.shape))
        location[:, 0] = state.local.forecasts[-1]
        location[:, 1] = location[:, 0] + state.shrinkage.forecasts[-1]
        return Predictive.about(decayed_between_leads(at(location[:, : len(self.names)], request.sites), request.leads))


def _outcome(expected: Array, sd: Array, observation: Observation) -> tuple[Array, Array, Array]:
    """For forecasts (leads, q, n): what came, their squared errors, and how far each is to be learned from."""
    target = np.where(observation.weight > 0, observation.target, expected)
    squares = np.square(target - expected)
    if observation.floor is not None and (zero := observation.censored) is not None:
        # An EM step: a zero stands for what this regression expects of a value below the floor.
        centre, width = expected[:, zero], sd[:, np.nonzero(zero)[0], 0]
        mean, square = below((observation.floor[zero] - centre) / width)
        target[:, zero], squares[:, zero] = centre + width * mean, width**2 * square
    # Huber's weights, so that one wild field does not set the coefficients for years.
    return target, squares, observation.weight / np.sqrt(np.maximum(squares / (9 * sd**2), 1.0))


def _memory(lagged: Array, sites: Array | None) -> Array:
    """How much more persistent each site has been than the typical one."""
    typical = lagged[0].sum(1, keepdims=True) / (lagged[1].sum(1, keepdims=True) + 1.0)
    lagged = at(lagged, sites)
    return OWN * (lagged[0] - typical * lagged[1]) / (lagged[1] + OWN_RECORD)
