"""Stacking weights: the w on the simplex that maximises the mean of log Σ_j w_j p_j (Yao and others, 2018).

For one site's densities p_j over time, that is equation 11 of Presicce and Banerjee.
"""

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# Candidates often tie exactly. This much of −|w|²/2 shares the weight among them, where otherwise rounding would
# choose. It moves the objective by less than itself.
RIDGE = 1e-7
TOLERANCE = 1e-10


def relative_densities(log_densities: Array, axis: int = -1) -> Array:
    """Densities over the best candidate's, so that none underflows. A case that is not scored (NaN) gives zeros."""
    relative = np.exp(np.maximum(log_densities - log_densities.max(axis, keepdims=True), -60.0))
    relative[np.isnan(relative)] = 0.0
    return relative


def stack(densities: Array, start: Array) -> Array:
    """Weights (problems, J) from relative densities (problems, cases, J), by Newton's method from `start`.

    >>> only_one_foresaw = np.array([[[1, 1e-26], [1, 1e-26], [1, 1e-26], [1e-26, 1]]])
    >>> stack(only_one_foresaw, np.array([[0.5, 0.5]])).round(4)
    array([[0.75, 0.25]])
    """
    weights = np.array(start, dtype=float, order="C")
    _stack(np.ascontiguousarray(densities), weights)
    return weights


def minimise_on_simplex(hessians: Array, slopes: Array, start: Array) -> Array:
    """For each problem, the w that minimises wᵀHw/2 − cᵀw on the simplex."""
    weights = np.array(start, dtype=float, order="C")
    _minimise_each(np.ascontiguousarray(hessians), np.ascontiguousarray(slopes), weights)
    return weights


@compiled
def _minimise_each(hessians: Array, slopes: Array, weights: Array) -> None:
    count = weights.shape[1]
    work, order = np.empty((count + 3, count)), np.empty(count, np.int64)
    for problem in range(len(weights)):
        _minimise(hessians[problem], slopes[problem], weights[problem], work, order)


@compiled
def _minimise(hessian: Array, slope: Array, weights: Array, work: Array, free: Array) -> None:
    """A primal active-set method, in place. `work` and `free` are scratch space."""
    count = len(weights)
    first, second, target = work[count], work[count + 1], work[count + 2]
    size = 0
    for j in range(count):
        if weights[j] > 0:
            free[size] = j
            size += 1
    for _ in range(8 * count):
        for a in range(size):
            first[a], second[a] = slope[free[a]], 1.0
            for b in range(a + 1):
                total = hessian[free[a], free[b]]
                for c in range(b):
                    total -= work[a, c] * work[b, c]
                if a == b:
                    work[a, a] = np.sqrt(max(total, 1e-15 * hessian[free[a], free[a]]))
                else:
                    work[a, b] = total / work[b, b]
                    first[a] -= work[a, b] * first[b]
                    second[a] -= work[a, b] * second[b]
            first[a] /= work[a, a]
            second[a] /= work[a, a]
        product, norm = 0.0, 0.0
        for a in range(size):
            product += first[a] * second[a]
            norm += second[a] * second[a]
        multiplier = (product - 1.0) / norm
        length, blocking = 1.0, -1
        for a in range(size - 1, -1, -1):
            total = first[a] - multiplier * second[a]
            for b in range(a + 1, size):
                total -= work[b, a] * target[b]
            target[a] = total / work[a, a]
            if target[a] < 0 and weights[free[a]] / (weights[free[a]] - target[a]) < length:
                length, blocking = weights[free[a]] / (weights[free[a]] - target[a]), a
        for a in range(size):
            weights[free[a]] = max(weights[free[a]] + length * (target[a] - weights[free[a]]), 0.0)
        if blocking >= 0:
            weights[free[blocking]] = 0.0
            size -= 1
            free[blocking] = free[size]
            continue
        best, entering = 1e-13, -1
        for j in range(count):
            total = slope[j] - multiplier
            for a in range(size):
                total = -1.0 if free[a] == j else total - hessian[j, free[a]] * weights[free[a]]
                if free[a] == j:
                    break
            if total > best:
                best, entering = total, j
        if entering < 0:
            break
        free[size] = entering
        size += 1
    total = 0.0
    for j in range(count):
        total += weights[j]
    for j in range(count):
        weights[j] /= total


@compiled(fastmath=True)
def _derivatives(densities: Array, cases: int, weights: Array, slope: Array, hessian: Array, work: Array) -> None:
    """The means of g and ggᵀ, where g = p / wᵀp, over the first `cases` columns of the densities (J, ·)."""
    count, mixture = len(weights), work[len(weights)]
    for case in range(cases):
        mixture[case] = 0.0
    for j in range(count):
        share = weights[j]
        for case in range(cases):
            mixture[case] += share * densities[j, case]
    for j in range(count):
        total = 0.0
        for case in range(cases):
            work[j, case] = densities[j, case] / mixture[case]
            total += work[j, case]
        slope[j] = total / cases
        for k in range(j + 1):
            total = 0.0
            for case in range(cases):
                total += work[j, case] * work[k, case]
            hessian[j, k] = hessian[k, j] = total / cases


@compiled
def _stack(densities: Array, weights: Array) -> None:
    count = weights.shape[1]
    slope, proposal = np.empty(count), np.empty(count)
    scored, ratios = np.empty((count, densities.shape[1])), np.empty((count + 1, densities.shape[1]))
    hessian, work, free = np.empty((count, count)), np.empty((count + 3, count)), np.empty(count, np.int64)
    for problem in range(len(weights)):
        now, cases = weights[problem], 0
        for case in range(densities.shape[1]):
            if densities[problem, case, 0] > 0:
                for j in range(count):
                    scored[j, cases] = densities[problem, case, j]
                cases += 1
        for iteration in range(200 if cases else 0):
            _derivatives(scored, cases, now, slope, hessian, ratios)
            best, mean = -np.inf, 0.0
            for j in range(count):
                best = max(best, slope[j] - RIDGE * now[j])
                mean += now[j] * (slope[j] - RIDGE * now[j])
            # The first bounds the gap to the optimum.
            if best - mean < TOLERANCE:
                break
            if best > 4.0 and iteration == 0:
                # A surprise that only an idle candidate foresaw: Newton would revive it too slowly.
                for j in range(count):
                    now[j] += (1.0 / count - now[j]) / cases
                continue
            for j in range(count):
                hessian[j, j] += RIDGE
                slope[j] *= 2.0
                proposal[j] = now[j]
            _minimise(hessian, slope, proposal, work, free)
            # The sum of logs is self-concordant, so a step this long cannot make it worse (Nesterov, 2004).
            decrement = 0.0
            for j in range(count):
                for k in range(count):
                    decrement += (proposal[j] - now[j]) * hessian[j, k] * (proposal[k] - now[k])
            decrement = np.sqrt(max(decrement, 0.0) * cases)
            length = 1.0 if decrement < 0.6 else 1.0 / (1.0 + decrement)
            for j in range(count):
                now[j] = (1.0 - length) * now[j] + length * proposal[j]
