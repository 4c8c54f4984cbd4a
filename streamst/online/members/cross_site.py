"""A ridge regression of tomorrow's weather at each site on today's at all the sites, in all the variables.

1. With z the next day's anomalies and f the features that all sites share, B = (Σ f fᵀ + λ I)⁻¹ Σ f zᵀ, for a light
   and a heavy ridge λ. The features are every anomaly; patches of the field, from the day before, as slow means, and
   times the season; and products of the field's means and gradients, since the wind that carries an anomaly is itself
   a gradient.
2. One regression for all sites, at each lead, weighs those two forecasts with the site's own past and latest errors.

The first stage gathers its cases in blocks, and learns a block in a few matrix products. The ridges take turns to be
solved, one after each block, or after every other block once the record is long.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.kernels import patches
from streamst.maths.linear import dot
from streamst.online.covariates import annual
from streamst.online.leads import POOLED_DAYS, PooledRidge, PooledState, pushed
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
# After so many blocks, only every other one is followed by a solve.
LONG_RECORD = 32
# The least ridge, as a share of the gram matrix's trace: more than single precision can lose in the sums.
LEAST_RIDGE = 1e-6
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
    """The first stage, with k features, as of the last whole blocks. It is kept in single precision."""

    blocks: int
    gram: Array  # (k, k), the upper triangle
    moment: Array  # (k, q · n)
    coefficients: Array  # (ridges, k, q · n)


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

    version = 2
    state_type = CrossSiteState

    def __init__(self, spec: Specification) -> None:
        self._shape = q, n = spec.shape
        self._calendar, self._leads = spec.schema.calendar, spec.leads
        small = q <= MOST_VARIABLES and q * n <= MOST_CELLS and spec.sample.sites is None
        self.components = ("cross-site",) if self._calendar.frequency == "daily" and spec.spatial and small else ()
        if not self.components:
            return
        self._forgetting = (1 - 1 / spec.memory) ** BLOCK_DAYS
        founders = spec.positions[: spec.founders]
        self._inputs = by_area(founders, np.ones(len(founders)), MOST_INPUTS // q)
        self._patches = patches(spec.positions, MOST_PATCHES // q, len(founders))
        self._to_patches = self._patches / self._patches.sum(1, keepdims=True)
        self._from_patches = self._patches / self._patches.sum(0)
        self._to_shapes = np.pad(np.ascontiguousarray(_mean_and_gradients(founders)), ((0, 0), (0, n - len(founders))))
        self._blend = PooledRidge(spec.leads, (q, _BLEND_FEATURES, n), BLEND_DAYS, POOLED_DAYS)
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
                blocks=0,
                gram=np.zeros((k, k), np.float32),
                moment=np.zeros((k, calm.size), np.float32),
                coefficients=np.zeros((len(RIDGES), k, calm.size), np.float32),
            ),
            blend=self._blend.start(),
        )

    def step(self, state: CrossSiteState, observation: Observation) -> CrossSiteState:
        weight, period = observation.weight, observation.period
        latest, around = _filled(
            observation.anomaly, state.latest, state.blend.forecasts[-1], self._patches, self._from_patches
        )
        targets, shares = _blend_cases(observation.target, weight, weight * observation.loss_weight, len(self._leads))
        case, error, slow, bias = _compared(
            targets, weight, latest, around, state.features, state.expected, state.slow, state.bias
        )
        cases, regressions = pushed(state.cases, case), state.regressions
        if period % BLOCK_DAYS == 0:
            regressions = self._learned(regressions, np.array(cases), period // BLOCK_DAYS)

        features = self._features(period, latest, state.latest, slow)
        forecasts = features.astype(np.float32) @ regressions.coefficients
        expected, own = _blend_features(forecasts, (latest, state.latest, slow, error, bias))
        return CrossSiteState(
            latest=latest,
            slow=slow,
            bias=bias,
            features=features,
            expected=expected,
            cases=cases,
            regressions=regressions,
            blend=self._blend.step(state.blend, targets, shares, own, self._penalty),
        )

    def _features(self, period: int, latest: Array, before: Array, slow: Array) -> Array:
        """Those of the first stage, (k,)."""
        cos, sin = annual(self._calendar, period)
        features: Array = _shared_features(
            latest, before, slow, cos, sin, self._inputs, self._to_patches, self._to_shapes
        )
        return features

    def _learned(self, before: Regressions, cases: Array, block: int) -> Regressions:
        """The first stage after the cases of a block, whose number says which ridge is solved."""
        from scipy.linalg import blas, cho_factor, cho_solve

        k, stride = len(before.gram), 1 if before.blocks < LONG_RECORD else 2
        weights, features, targets = np.split(cases, [1, 1 + k], axis=1)
        # BLAS and LAPACK see the transposes, which saves copies.
        gram = blas.ssyrk(1.0, (np.sqrt(weights) * features).T, self._forgetting, before.gram.T, lower=True).T
        moment = blas.sgemm(1.0, targets.T, features, self._forgetting, before.moment.T).T
        if block % stride:
            return Regressions(before.blocks + 1, gram, moment, before.coefficients)
        turn = block // stride % len(RIDGES)
        system, coefficients = gram.copy(), before.coefficients.copy()
        system.flat[:: k + 1] += max(RIDGES[turn], LEAST_RIDGE * gram.trace())
        factor = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        coefficients[turn] = cho_solve(factor, moment, check_finite=False)
        return Regressions(before.blocks + 1, gram, moment, coefficients)

    def predict(self, state: CrossSiteState, request: ForecastRequest) -> Predictive:
        location = state.blend.forecasts[-1]
        if len(location) < len(self._leads):
            location = location.repeat(len(self._leads), 0)
        return Predictive.about(self._leads.decayed(at(location, request.sites), request.leads)[:, None])


@compiled(fastmath={"reassoc", "contract"})
def _filled(anomaly: Array, last: Array, forecasts: Array, patches: Array, from_patches: Array) -> tuple[Array, Array]:
    """The anomalies with their gaps filled, and the mean of those that came around each site. Both are (q, n).

    A gap takes that mean. Only where none came nearby does it take its own forecast, which must then die away.
    """
    q, n = anomaly.shape
    latest, around, seen, support = np.empty((q, n)), np.zeros((q, n)), np.empty(n), np.empty(n)
    for v in range(q):
        bound = 0.0
        for i in range(n):
            seen[i] = np.isfinite(anomaly[v, i])
            latest[v, i] = min(max(anomaly[v, i], -TARGET_BOUND), TARGET_BOUND) if seen[i] else 0.0
            support[i] = 0.0
            bound = max(bound, FILL_DECAY * abs(last[v, i]))
        for patch in range(len(patches)):
            total = count = 0.0
            for i in range(n):
                total += patches[patch, i] * latest[v, i]
                count += patches[patch, i] * seen[i]
            mean, share = total / (count + HALF_SUPPORT), count / (count + HALF_SUPPORT)
            for i in range(n):
                around[v, i] += mean * from_patches[patch, i]
                support[i] += share * from_patches[patch, i]
        for i in range(n):
            if not seen[i]:
                latest[v, i] = around[v, i] + (1 - support[i]) * min(max(forecasts[0, v, i], -bound), bound)
    return latest, around


@compiled
def _blend_cases(observed: Array, weight: Array, importance: Array, leads: int) -> tuple[Array, Array]:
    """The second stage's bounded targets and their weights, (leads, q, n). A variable's day counts as one case."""
    q, n = weight.shape
    targets, shares = np.zeros((leads, q, n)), np.empty((leads, q, n))
    for v in range(q):
        counted = 0
        for i in range(n):
            counted += importance[v, i] > 0
        for lead in range(leads):
            for i in range(n):
                shares[lead, v, i] = importance[v, i] / max(counted, 1)
                if weight[v, i] > 0:
                    targets[lead, v, i] = min(max(observed[v, i], -TARGET_BOUND), TARGET_BOUND)
    return targets, shares


@compiled
def _compared(
    targets: Array,
    weight: Array,
    latest: Array,
    around: Array,
    features: Array,
    expected: Array,
    slow: Array,
    bias: Array,
) -> tuple[Array, Array, Array, Array]:
    """A day's case for the first stage, that stage's errors, and the new `slow` and `bias`."""
    q, n = weight.shape
    k, most = len(features), 0.0
    for v in range(q):
        for i in range(n):
            most = max(most, weight[v, i])
    case = np.empty(1 + k + q * n, np.float32)
    case[0] = most
    for a in range(k):
        case[1 + a] = features[a]
    target, error, new_slow, new_bias = targets[0], np.empty((q, n)), np.empty((q, n)), np.empty((q, n))
    for v in range(q):
        for i in range(n):
            # The sites share a gram matrix, so each needs a target daily. The field around makes up what it lacks.
            case[1 + k + v * n + i] = weight[v, i] * target[v, i] + (most - weight[v, i]) * around[v, i]
            error[v, i] = weight[v, i] * (target[v, i] - expected[v, i])
            new_slow[v, i] = slow[v, i] + (latest[v, i] - slow[v, i]) / SLOW_DAYS
            new_bias[v, i] = bias[v, i] + (error[v, i] - bias[v, i]) / BIAS_DAYS
    return case, error, new_slow, new_bias


@compiled(fastmath=True)
def _shared_features(
    latest: Array,
    before: Array,
    slow: Array,
    cos: float,
    sin: float,
    inputs: Array,
    to_patches: Array,
    to_shapes: Array,
) -> Array:
    """The first stage's features: anomalies, four sets of patches, two of products of shapes, and shapes times changes.

    The factors of the products are squashed, so that none exceeds 1.
    """
    q = len(latest)
    shapes = np.empty(min(q * len(to_shapes), MOST_SHAPES))
    for a in range(len(shapes)):
        shapes[a] = math.tanh(dot(to_shapes[a // q], latest[a % q]))
    means, pairs = q * len(to_patches), len(shapes) * (len(shapes) + 1) // 2
    out, place = np.empty(q * len(inputs) + 4 * means + 2 * pairs + q * len(shapes)), 0
    for v in range(q):
        for i in inputs:
            out[place] = latest[v, i]
            place += 1
    for v in range(q):
        for patch in range(len(to_patches)):
            now = EMPHASIS * dot(to_patches[patch], latest[v])
            out[place] = EMPHASIS * dot(to_patches[patch], before[v])
            out[place + means] = EMPHASIS * dot(to_patches[patch], slow[v])
            out[place + 2 * means] = cos * now
            out[place + 3 * means] = sin * now
            place += 1
    place += 3 * means
    for a in range(len(shapes)):
        for b in range(a, len(shapes)):
            out[place] = EMPHASIS * shapes[a] * shapes[b]
            out[place + pairs] = cos * out[place]
            place += 1
    for v in range(q):
        change = math.tanh(dot(to_shapes[0], latest[v]) - dot(to_shapes[0], before[v]))
        for a in range(len(shapes)):
            out[place + pairs + a * q + v] = EMPHASIS * shapes[a] * change
    return out


@compiled(fastmath=True)
def _blend_features(forecasts: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
    """The mean (q, n) of the first stage's forecasts (ridges, q · n), and the second stage's features (1, q, k, n).

    Those are the forecasts, their mean over the sites, and the fields in `own`.
    """
    (q, n), ridges = own[0].shape, len(forecasts)
    expected, out = np.zeros((q, n)), np.empty((1, q, _BLEND_FEATURES, n))
    for v in range(q):
        total = 0.0
        for ridge in range(ridges):
            for i in range(n):
                out[0, v, ridge, i] = forecast = np.float64(forecasts[ridge, v * n + i])
                expected[v, i] += forecast / ridges
                total += forecast
        for i in range(n):
            out[0, v, ridges, i] = total / (ridges * n)
        for row in range(len(own)):
            field = own[row]
            for i in range(n):
                out[0, v, ridges + 1 + row, i] = field[v, i]
    return expected, out


def _mean_and_gradients(positions: Array) -> Array:
    """Weights (at most 3, n) that give a field's mean, and its gradients along the two longest axes of the sites.

    A gradient is the change over two standard deviations of the sites' positions.
    """
    n = len(positions)
    axes, lengths, _ = np.linalg.svd(positions - positions.mean(0), full_matrices=False)
    # Sites along a line have one axis, and the rounding of a sphere's chords is not another.
    kept = axes.T[:2][lengths[:2] > 1e-6 * np.abs(positions).max()]
    return np.vstack([np.full(n, 1 / n), 2 * kept / np.sqrt(n)])
