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

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.kernels import patches
from streamst.maths.student import moments_below
from streamst.online.blocks import block_ending, longest_block
from streamst.online.covariates import annual
from streamst.online.leads import NEXT, POOLED_DAYS, PooledRidge, PooledState, is_next, pushed
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

# The periods over which the slow means are taken.
SLOW = (4.0, 16.0, 80.0)
# The ridges of the second stage, for each of its features.
RIDGES = (0.3, 10.0)
# Its longest block.
BLOCK_DAYS = 16
LOCAL_PENALTY, SHRINKAGE_PENALTY = 25.0, 1.0
# The scale of a site's excess persistence as a feature, and the periods after which half of it is believed.
OWN, OWN_RECORD = 4.0, 40.0
MOST_PATCHES, LEAST_PATCHES = 40, 10
# With many variables, a site sees so many of those that follow its own.
MOST_OTHERS = 3
# The size of the errors is forgotten this much faster than the regressions are.
ERROR_FORGETTING = 3
# In sds, a filled gap may always be this large, or this share of what it was.
FILL_BOUND, FILL_DECAY = 2.0, 0.9
# In sds, how far out a target can count. Huber's weights do the rest, past so many times the size of the errors.
FAR, HUBER = 1e3, 3.0
# One error adds at most this many times the mean squared error to it.
MOST_SQUARE = 100.0
# In the mean over a patch, every site has this weight, and one that reported has 1 more.
GAP_WEIGHT = 1e-3
# The first stage has so many features of a site's own variable. These are the means around it.
_OWN_FEATURES, _AROUND = 12, slice(5, 8)
# So many sites are forecast at a time, so that their features stay in cache.
_SITES_AT_ONCE = 1024
_NO_FLOOR = np.empty((0, 0))


class Past(NamedTuple):
    """What every site remembers of its own anomalies."""

    latest: Array  # (q, n), with gaps filled by what was forecast
    before: Array  # (q, n), the same a period earlier
    slow: Array  # (len(SLOW), q, n)
    lagged: Array  # (2, q, n): the sums that give each site's own autocorrelation
    typical: Array  # (q,): the autocorrelation of all the sites together


class Outcome(NamedTuple):
    """What came of the forecasts that fell due. The first three arrays are (leads, q, n)."""

    target: Array
    weight: Array  # of each case in its own site's regression
    share: Array  # of each case in the regressions that the sites share
    errors: Array  # as in the state, with these errors added


@dataclass(frozen=True)
class SecondStage:
    """The regressions of each site's remaining error on k means over patches."""

    features: tuple[Array, ...]  # of each recent period, (1, k)
    residuals: tuple[Array, ...]  # weighted, of the periods that may wait for the end of their block: (leads, q, n)
    weights: tuple[float, ...]  # the largest in each of those periods, which is its weight in the gram matrix
    gram: Array  # (k, k)
    factors: Array  # (ridges, k, k): the Cholesky factor of the gram matrix with each ridge
    moment: Array  # (leads, k, q · sample), in single precision


@dataclass(frozen=True)
class ModesState:
    past: tuple[Array, ...]  # the fields of a `Past`
    errors: Array  # (2, leads, q): an exponentially weighted sum of squared errors, and of their weights
    local: PooledState  # the first stage
    second: SecondStage
    shrinkage: PooledState  # the third stage
    ahead: Array | None = None  # (2, q, n), each component's next forecast, only where the sample is not all the sites


class Modes:
    """The member that these regressions make. A step costs O(n). Without coordinates, only `local` forecasts."""

    version = 2
    state_type = ModesState

    def __init__(self, spec: Specification) -> None:
        self.components = ("local", "modes") if spec.spatial else ("local",)
        self._spec, self._leads, self._sample = spec, spec.leads, spec.sample
        self._forgetting, self._block = 1 - 1 / spec.memory, longest_block(spec.schema.calendar, BLOCK_DAYS)
        self._shape = q, n = len(spec.variables), spec.sample.size
        self._everywhere = np.arange(spec.shape[1])
        self._sites = at(self._everywhere, spec.sample.sites)
        founders = int((self._sites < spec.founders).sum()) or None
        self._patches = patches(spec.positions[self._sites], max(MOST_PATCHES // q, LEAST_PATCHES), founders)
        self._from_patches = self._patches / self._patches.sum(0)
        k = 2 * q * len(self._patches)
        self._ridges = np.multiply.outer(RIDGES, k * np.eye(k))
        pooled = longest_block(spec.schema.calendar, POOLED_DAYS)
        self._local = PooledRidge(spec.leads, (q, _OWN_FEATURES + min(q - 1, MOST_OTHERS), n), spec.memory, pooled)
        self._shrinkage = PooledRidge(spec.leads, (q, len(RIDGES), n), spec.memory, pooled)
        self._penalty = np.r_[0.05, np.ones(self._local.shape[1] - 1)] * LOCAL_PENALTY

    def start(self) -> ModesState:
        (q, n), leads, k = self._spec.shape, len(self._leads), self._ridges.shape[1]
        calm = np.zeros((q, n))
        past = Past(calm, calm, slow=np.zeros((len(SLOW), q, n)), lagged=np.zeros((2, q, n)), typical=np.zeros(q))
        return ModesState(
            past=tuple(past),
            errors=np.ones((2, leads, q)),
            local=self._local.start(),
            second=SecondStage(
                features=(np.zeros((1, k)),) * (self._leads.longest + self._block - 1),
                residuals=(np.zeros((leads, *self._shape), np.float32),) * (self._block - 1),
                weights=(0.0,) * (self._block - 1),
                gram=np.zeros((k, k)),
                factors=np.zeros(self._ridges.shape),
                moment=np.zeros((leads, k, q * self._sample.size), np.float32),
            ),
            shrinkage=self._shrinkage.start(),
            ahead=None if self._sample.sites is None else np.zeros((2, q, n)),
        )

    def step(self, state: ModesState, observation: Observation) -> ModesState:
        at_sample = observation.at(self._sample.sites)
        first_stage = self._leads.due(state.local.forecasts)
        expected = first_stage + self._leads.due(state.shrinkage.forecasts)
        outcome = everywhere = self._outcome(expected, state.errors, at_sample)
        if state.ahead is not None:
            expected = state.ahead[1:]
            everywhere = self._outcome(expected, state.errors, observation)
        past = self._remembered(Past(*state.past), observation.anomaly, expected, everywhere)

        means, around = _patch_means(
            past.latest, past.before, past.slow, observation.anomaly, self._sites, self._patches, self._from_patches
        )
        features = self._features(past, observation.period, around, self._sites)
        variance = (state.errors[0] / state.errors[1])[..., None]
        local = self._local.step(state.local, outcome.target, outcome.share, features, variance * self._penalty)

        residual = outcome.target - first_stage
        weighted = (outcome.weight * residual).astype(np.float32)
        second = self._second_stage(state.second, local.age, means, weighted, float(at_sample.weight.max()))
        forecasts = _second_stage_forecasts(second.moment, second.factors, means, len(variance[0]))
        shrinkage = self._shrinkage.step(
            state.shrinkage, residual, outcome.share, forecasts, variance * SHRINKAGE_PENALTY
        )
        after = ModesState(past=tuple(past), errors=outcome.errors, local=local, second=second, shrinkage=shrinkage)
        if state.ahead is None:
            return after
        return replace(after, ahead=self._beyond_sample(after, ForecastRequest(observation.period, NEXT))[0])

    def _outcome(self, expected: Array, errors: Array, observation: Observation) -> Outcome:
        floor = _NO_FLOOR if observation.floor is None else observation.floor
        importance = observation.weight * observation.loss_weight
        forgetting = 1 - ERROR_FORGETTING * (1 - self._forgetting)
        return Outcome(
            *_verify(expected, errors, forgetting, observation.target, floor, observation.weight, importance)
        )

    def _remembered(self, past: Past, anomaly: Array, expected: Array, outcome: Outcome) -> Past:
        known = past.latest, past.slow, past.lagged
        return Past(*_remember(*known, self._forgetting, anomaly, expected, outcome.target, outcome.weight))

    def _features(self, past: Past, period: int, around: Array, sites: Array) -> Array:
        """Those of the first stage, (1, q, k, sites), given the means around these sites, (3, q, sites)."""
        features: Array = _first_stage_features(*past, around, *annual(self._spec.schema.calendar, period), sites)
        return features

    def _second_stage(self, before: SecondStage, age: int, means: Array, residual: Array, weight: float) -> SecondStage:
        """The stage after a period's weighted residuals, and with its new means."""
        residuals, weights = (*before.residuals, residual), (*before.weights, weight)
        gram, factors, moment = before.gram, before.factors, before.moment
        if periods := block_ending(age, self._block):
            forgetting = self._forgetting**periods
            due = self._leads.due_in_block(before.features, periods).reshape(len(self._leads), periods, -1)
            gram = forgetting * gram + (due[0].T * weights[-periods:]) @ due[0]
            factors = np.linalg.cholesky(gram + self._ridges)
            cases = np.array(residuals[-periods:]).reshape(periods, len(self._leads), -1)
            moment = _add_cases(moment, forgetting, due, cases)
        return SecondStage(pushed(before.features, means), residuals[1:], weights[1:], gram, factors, moment)

    def _beyond_sample(self, state: ModesState, request: ForecastRequest) -> Array:
        """What was learned on a sample, at any sites: (leads, 2, q, sites)."""
        leads, past = self._leads, Past(*state.past)
        coefficients = leads.decayed(state.local.coefficients, request.leads)[:, :, None]
        around = coefficients[..., _AROUND] @ state.local.features[-1][:, :, _AROUND]
        second = np.broadcast_to(state.shrinkage.forecasts[-1], (len(leads), *self._shape))
        carried = np.concatenate([around, around + leads.decayed(second, request.leads)[:, :, None]], axis=2)
        location = self._sample.interpolated(carried, request.sites)
        sites = self._everywhere if request.sites is None else request.sites
        none_around = np.zeros((3, self._shape[0], _SITES_AT_ONCE))
        for first in range(0, len(sites), _SITES_AT_ONCE):
            block = slice(first, first + _SITES_AT_ONCE)
            location[..., block] += coefficients @ self._features(past, request.origin, none_around, sites[block])
        return location.swapaxes(1, 2)

    def predict(self, state: ModesState, request: ForecastRequest) -> Predictive:
        if state.ahead is not None and is_next(request.leads):
            return Predictive.about(at(state.ahead, request.sites)[None])
        if state.ahead is not None:
            return Predictive.about(self._beyond_sample(state, request))
        location = np.empty((len(self._leads), 2, *self._shape))
        location[:, 0] = state.local.forecasts[-1]
        location[:, 1] = state.local.forecasts[-1] + state.shrinkage.forecasts[-1]
        location = at(location[:, : len(self.components)], request.sites)
        return Predictive.about(self._leads.decayed(location, request.leads))


@compiled
def _verify(
    expected: Array, errors: Array, forgetting: float, observed: Array, floor: Array, weight: Array, importance: Array
) -> tuple[Array, Array, Array, Array]:
    """The fields of the `Outcome` of forecasts (leads, q, n). `floor` is empty where no variable is censored.

    A period's shares are divided among the sites that have any, so that it counts as one case.
    """
    leads, q, n = expected.shape
    target, robust, share = np.empty((leads, q, n)), np.empty((leads, q, n)), np.empty((leads, q, n))
    after = np.empty((2, leads, q))
    for v in range(q):
        counted = 0
        for i in range(n):
            counted += importance[v, i] > 0
        each = 1.0 / max(counted, 1)
        for lead in range(leads):
            variance = errors[0, lead, v] / errors[1, lead, v]
            sd, squares, shares = math.sqrt(variance), 0.0, 0.0
            for i in range(n):
                centre = expected[lead, v, i]
                value = min(max(observed[v, i], -FAR), FAR) if weight[v, i] > 0 else centre
                square = (value - centre) ** 2
                if len(floor) and np.isfinite(floor[v, i]):
                    # An EM step: a zero stands for what this regression expects of a value below the floor.
                    mean, mean_square = moments_below((floor[v, i] - centre) / sd)
                    value, square = centre + sd * mean, variance * mean_square
                # Huber's weights, so that one wild field does not set the coefficients for years.
                huber = HUBER * sd / math.sqrt(square) if square > HUBER**2 * variance else 1.0
                target[lead, v, i] = value
                robust[lead, v, i] = huber * weight[v, i]
                share[lead, v, i] = huber * importance[v, i] * each
                squares += share[lead, v, i] * min(square, MOST_SQUARE * variance)
                shares += share[lead, v, i]
            after[0, lead, v] = forgetting * errors[0, lead, v] + squares
            after[1, lead, v] = forgetting * errors[1, lead, v] + shares
    return target, robust, share, after


@compiled
def _remember(
    last: Array,
    slow: Array,
    lagged: Array,
    forgetting: float,
    anomaly: Array,
    expected: Array,
    target: Array,
    weight: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The fields of the `Past` after a field's anomalies, given the forecasts that fell due and their outcome."""
    q, n = anomaly.shape
    latest, means, sums, typical = np.empty((q, n)), np.empty(slow.shape), np.empty((2, q, n)), np.empty(q)
    for v in range(q):
        largest, products, squares = FILL_BOUND, 0.0, 0.0
        for i in range(n):
            if abs(anomaly[v, i]) > largest:
                largest = abs(anomaly[v, i])
        for i in range(n):
            # A gap is filled with its own forecast, which must not feed on itself: it stays within the field's range.
            bound = max(largest, FILL_DECAY * abs(last[v, i]))
            latest[v, i] = anomaly[v, i] if np.isfinite(anomaly[v, i]) else min(max(expected[0, v, i], -bound), bound)
        for m in range(len(SLOW)):
            gain = 1 / SLOW[m]
            for i in range(n):
                means[m, v, i] = slow[m, v, i] + gain * (latest[v, i] - slow[m, v, i])
        for i in range(n):
            now, before = target[0, v, i], last[v, i]
            sums[0, v, i] = forgetting * lagged[0, v, i] + weight[0, v, i] * now * before
            sums[1, v, i] = forgetting * lagged[1, v, i] + weight[0, v, i] * (now * now + before * before) / 2
            products += sums[0, v, i]
            squares += sums[1, v, i]
        typical[v] = products / (squares + 1.0)
    return latest, last, means, sums, typical


@compiled(fastmath={"reassoc", "contract"})
def _patch_means(
    latest: Array, before: Array, slow: Array, anomaly: Array, sites: Array, patches: Array, from_patches: Array
) -> tuple[Array, Array]:
    """Means over the patches of the last two anomalies and the middle slow mean, mostly from the sites that reported.

    Gives those of the anomalies, (1, 2 · q · patches), and all three carried back to the sites, (3, q, sites).
    """
    q, n = len(latest), len(sites)
    means, around, fields = np.empty((2, q, len(patches))), np.zeros((3, q, n)), np.empty((4, n))
    for v in range(q):
        for place in range(n):
            i = sites[place]
            fields[0, place] = latest[v, i]
            fields[1, place] = before[v, i]
            fields[2, place] = slow[1, v, i]
            fields[3, place] = np.isfinite(anomaly[v, i]) + GAP_WEIGHT
        for patch in range(len(patches)):
            now = earlier = lasting = total = 0.0
            for place in range(n):
                weight = patches[patch, place] * fields[3, place]
                now += weight * fields[0, place]
                earlier += weight * fields[1, place]
                lasting += weight * fields[2, place]
                total += weight
            means[0, v, patch] = now / total
            means[1, v, patch] = earlier / total
            for m, mean in enumerate((now / total, earlier / total, lasting / total)):
                for place in range(n):
                    around[m, v, place] += mean * from_patches[patch, place]
    return means.reshape(1, -1), around


@compiled(fastmath=True)
def _first_stage_features(
    latest: Array,
    before: Array,
    slow: Array,
    lagged: Array,
    typical: Array,
    around: Array,
    cos: float,
    sin: float,
    sites: Array,
) -> Array:
    """The features (1, q, k, sites), from the fields of a `Past`, the means around the sites, and the season."""
    q, n = len(latest), len(sites)
    out = np.empty((1, q, _OWN_FEATURES + min(q - 1, MOST_OTHERS), n))
    for v in range(q):
        own = out[0, v]
        for place in range(n):
            i = sites[place]
            own[0, place] = latest[v, i]
            own[1, place] = before[v, i]
            # How much more persistent the site has been than the typical one.
            excess = OWN * (lagged[0, v, i] - typical[v] * lagged[1, v, i]) / (lagged[1, v, i] + OWN_RECORD)
            own[10, place] = excess * latest[v, i]
            own[11, place] = excess * slow[0, v, i]
        for m in range(3):
            for place in range(n):
                own[2 + m, place] = slow[m, v, sites[place]]
                own[5 + m, place] = around[m, v, place]
        for place in range(n):
            own[8, place] = cos * own[0, place]
            own[9, place] = sin * own[0, place]
    for v in range(q):
        for row in range(_OWN_FEATURES, out.shape[2]):
            other = (v + 1 + row - _OWN_FEATURES) % q
            for place in range(n):
                out[0, v, row, place] = out[0, other, 0, place]
    return out


@compiled(fastmath=True)
def _add_cases(moment: Array, forgetting: float, features: Array, residuals: Array) -> Array:
    """The second stage's moments after cases with features (leads, cases, k) and residuals (cases, leads, q · n)."""
    (leads, k, cells), after = moment.shape, np.empty_like(moment)
    for lead in range(leads):
        for a in range(k):
            for cell in range(cells):
                after[lead, a, cell] = forgetting * moment[lead, a, cell]
            for case in range(len(residuals)):
                feature = np.float32(features[lead, case, a])
                for cell in range(cells):
                    after[lead, a, cell] += feature * residuals[case, lead, cell]
    return after


@compiled(fastmath=True)
def _second_stage_forecasts(moment: Array, factors: Array, latest: Array, q: int) -> Array:
    """The forecasts (leads, q, 2, n) from the latest features (1, k), with the light ridge and the heavy one."""
    leads, k, cells = moment.shape
    light, heavy, n = _substitute(factors[0], latest[0]), _substitute(factors[1], latest[0]), cells // q
    forecasts = np.empty((leads, q, 2, n))
    for lead in range(leads):
        one, other = np.zeros(cells, np.float32), np.zeros(cells, np.float32)
        for a in range(k):
            light_share, heavy_share = np.float32(light[a]), np.float32(heavy[a])
            for cell in range(cells):
                one[cell] += light_share * moment[lead, a, cell]
                other[cell] += heavy_share * moment[lead, a, cell]
        for v in range(q):
            for i in range(n):
                forecasts[lead, v, 0, i] = one[v * n + i]
                forecasts[lead, v, 1, i] = other[v * n + i]
    return forecasts


@compiled(fastmath=True)
def _substitute(factor: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ right, for a lower Cholesky factor L."""
    solution = np.zeros(len(right))
    for a in range(len(right)):
        total = right[a]
        for b in range(a):
            total -= factor[a, b] * solution[b]
        solution[a] = total / factor[a, a]
    for a in range(len(right) - 1, -1, -1):
        solution[a] = known = solution[a] / factor[a, a]
        for b in range(a):
            solution[b] -= factor[a, b] * known
    return solution
