"""A ridge regression of tomorrow's weather at each site on today's at all the sites, in all the variables.

1. With z the next day's anomalies and f the features that all sites share, B = (Σ f fᵀ + λ I)⁻¹ Σ f zᵀ, for a light
   and a heavy ridge λ. The features are every anomaly; patches of the field, from the day before, as slow means, and
   times the season; and products of the field's means and gradients, since the wind that carries an anomaly is itself
   a gradient.
2. One regression for all sites, at each lead, weighs those two forecasts with the site's own past and latest errors.

The first stage gathers its cases in blocks, and learns a block in a few matrix products. The ridges take turns to be
solved, one after each block.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamst.maths.arrays import Array
from streamst.maths.kernels import patches
from streamst.online.covariates import annual
from streamst.online.leads import PooledRidge, PooledState, pushed, shares
from streamst.online.member import TARGET_BOUND, ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at, by_area

# Past so many variables, or variables times sites, the member stands down.
MOST_VARIABLES, MOST_CELLS = 12, 2000
# The most anomalies that are features, the most patches, and the most means and gradients that are multiplied.
MOST_INPUTS, MOST_PATCHES, MOST_SHAPES = 420, 40, 12
# The ridges of the first stage, in days of data, and the size of its other features beside an anomaly. These and the
# memories below were chosen on German and American stations.
RIDGES, EMPHASIS = (60.0, 1200.0), 2.0
BLOCK_DAYS = 56
# The memories, in days, of the slow means of the anomalies and of the errors.
SLOW_DAYS, BIAS_DAYS = 10.0, 25.0
# The second stage forgets within a few years, because the first keeps getting better.
BLEND_DAYS, BLEND_RIDGE = 1000.0, 1.0
# The weight of the sites with data about a patch, at which they count for half.
HALF_SUPPORT = 0.05
# What fills a gap is at most this share of the variable's largest anomaly on the day before.
FILL_DECAY = 0.9
_BLEND_FEATURES = len(RIDGES) + 6


@dataclass(frozen=True)
class Regressions:
    """The first stage, with k features, as of the last whole blocks."""

    gram: Array  # (k, k)
    moment: Array  # (k, q · n)
    coefficients: Array  # (ridges, k, q · n), in single precision


@dataclass(frozen=True)
class CrossSiteState:
    latest: Array  # (q, n), with gaps filled
    slow: Array  # (q, n)
    bias: Array  # (q, n), the slow mean of the first stage's errors
    features: Array  # (k,), of the latest day
    expected: Array  # (q, n), the mean of the first stage's forecasts from them
    cases: tuple[Array, ...]  # a row for each day of a block: its weight, features, and weighted targets
    regressions: Regressions
    blend: PooledState  # the second stage


class CrossSite:
    """The member that these regressions make. A step costs O(k² + k q n) for k features, and a solve k times that.

    It stands down, with no components, on monthly data, on sites with no coordinates, and on large domains.
    """

    version = 1
    state_type = CrossSiteState

    def __init__(self, spec: Specification) -> None:
        self._shape = q, n = spec.shape
        self._calendar, self._leads = spec.schema.calendar, spec.leads
        small = q <= MOST_VARIABLES and q * n <= MOST_CELLS and spec.sample.sites is None
        self.components = ("cross-site",) if self._calendar.frequency == "daily" and spec.spatial and small else ()
        if not self.components:
            return
        self._forgetting = (1 - 1 / spec.memory) ** BLOCK_DAYS
        self._inputs = by_area(spec.positions, np.ones(n), MOST_INPUTS // q)
        self._patches = patches(spec.positions, MOST_PATCHES // q)
        self._to_patches = (self._patches / self._patches.sum(1, keepdims=True)).T
        self._from_patches = self._patches / self._patches.sum(0)
        self._to_shapes = _mean_and_gradients(spec.positions)
        self._pairs = np.triu_indices(min(q * len(self._to_shapes), MOST_SHAPES))
        self._blend = PooledRidge(spec.leads, (q, _BLEND_FEATURES, n), BLEND_DAYS)
        self._penalty = np.full((q, _BLEND_FEATURES), BLEND_RIDGE)

    def start(self) -> CrossSiteState:
        calm = np.zeros(self._shape)
        k = len(self._features(0, calm, calm, calm))
        return CrossSiteState(
            latest=calm,
            slow=calm,
            bias=calm,
            features=np.zeros(k),
            expected=calm,
            cases=(np.zeros(1 + k + calm.size, np.float32),) * BLOCK_DAYS,
            regressions=Regressions(
                gram=np.zeros((k, k)),
                moment=np.zeros((k, calm.size)),
                coefficients=np.zeros((len(RIDGES), k, calm.size), np.float32),
            ),
            blend=self._blend.start(),
        )

    def step(self, state: CrossSiteState, observation: Observation) -> CrossSiteState:
        target, weight, leads = observation.bounded_target, observation.weight, len(self._leads)
        latest, around = self._filled(state, observation)
        # The sites share one gram matrix, so each needs a target every day. The field around it makes up what it lacks.
        most = weight.max(initial=0.0)
        weighted = weight * target + (most - weight) * around
        cases = pushed(state.cases, np.concatenate([[most], state.features, weighted.ravel()], dtype=np.float32))
        regressions = state.regressions
        if observation.period % BLOCK_DAYS == 0:
            regressions = self._learned(regressions, np.array(cases, float), observation.period // BLOCK_DAYS)

        error = weight * (target - state.expected)
        slow, bias = state.slow + (latest - state.slow) / SLOW_DAYS, state.bias + (error - state.bias) / BIAS_DAYS
        features = self._features(observation.period, latest, state.latest, slow)
        forecasts = (features.astype(np.float32) @ regressions.coefficients).reshape(-1, *self._shape)
        expected = forecasts.mean(0, dtype=float)
        own = np.empty((1, *self._blend.shape))
        overall = expected.mean(1, keepdims=True)
        for index, row in enumerate((*forecasts, overall, latest, state.latest, slow, error, bias)):
            own[0, :, index] = row
        targets, weights = np.array([target, shares(weight * observation.loss_weight)])[:, None].repeat(leads, 1)
        return CrossSiteState(
            latest=latest,
            slow=slow,
            bias=bias,
            features=features,
            expected=expected,
            cases=cases,
            regressions=regressions,
            blend=self._blend.step(state.blend, targets, weights, own, self._penalty),
        )

    def _filled(self, state: CrossSiteState, observation: Observation) -> tuple[Array, Array]:
        """The anomalies with their gaps filled, and the mean of those that came around each site.

        A gap takes that mean. Only where none came nearby does it take its own forecast, which must then die away.
        """
        seen = np.isfinite(observation.anomaly)
        given = np.where(seen, observation.anomaly.clip(-TARGET_BOUND, TARGET_BOUND), 0.0)
        totals = np.array([given, seen]) @ self._patches.T
        around, support = totals / (totals[1] + HALF_SUPPORT) @ self._from_patches
        if seen.all():
            return given, around
        bound = FILL_DECAY * np.abs(state.latest).max(1, keepdims=True)
        forecast = state.blend.forecasts[-1][0].clip(-bound, bound)
        return np.where(seen, given, around + (1 - support) * forecast), around

    def _features(self, period: int, latest: Array, before: Array, slow: Array) -> Array:
        """Those of the first stage, (k,). The factors of the products are squashed, so that none exceeds 1."""
        cos, sin = annual(self._calendar, period)
        now, earlier, lasting = np.array([latest, before, slow]) @ self._to_patches
        shapes = np.tanh(self._to_shapes @ latest.T).ravel()[:MOST_SHAPES]
        products = shapes[self._pairs[0]] * shapes[self._pairs[1]]
        changes = np.outer(shapes, np.tanh((latest - before).mean(1)))
        derived = np.concatenate([earlier, lasting, cos * now, sin * now, products, cos * products, changes], axis=None)
        return np.concatenate([latest[:, self._inputs], EMPHASIS * derived], axis=None)

    def _learned(self, before: Regressions, cases: Array, block: int) -> Regressions:
        """The first stage after the cases of a block, whose number says which ridge is solved."""
        k, turn = len(before.gram), block % len(RIDGES)
        weights, features, targets = np.split(cases, [1, 1 + k], axis=1)
        rooted = np.sqrt(weights) * features
        gram = rooted.T @ rooted
        gram += self._forgetting * before.gram
        moment = self._forgetting * before.moment + features.T @ targets
        system, coefficients = gram.copy(), before.coefficients.copy()
        system.flat[:: k + 1] += RIDGES[turn]
        # LAPACK sees the transpose, which saves a copy.
        factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
        coefficients[turn] = cho_solve(factor, moment, check_finite=False)
        return Regressions(gram=gram, moment=moment, coefficients=coefficients)

    def predict(self, state: CrossSiteState, request: ForecastRequest) -> Predictive:
        location = np.broadcast_to(state.blend.forecasts[-1], (len(self._leads), *self._shape))
        return Predictive.about(self._leads.decayed(at(location, request.sites), request.leads)[:, None])


def _mean_and_gradients(positions: Array) -> Array:
    """Weights (at most 3, n) that give a field's mean, and its gradients along the two longest axes of the sites.

    A gradient is the change over two standard deviations of the sites' positions.
    """
    n = len(positions)
    axes, lengths, _ = np.linalg.svd(positions - positions.mean(0), full_matrices=False)
    # Sites along a line have one axis, and the rounding of a sphere's chords is not another.
    kept = axes.T[:2][lengths[:2] > 1e-6 * np.abs(positions).max()]
    return np.vstack([np.full(n, 1 / n), 2 * kept / np.sqrt(n)])
