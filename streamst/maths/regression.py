"""Many small ridge regressions at once, one for each cell. Cells lie along the last axis, so the loops vectorise."""

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

BLOCK = 128
# The share of a sum of squares that rounding may have spoiled.
ROUNDING = 1e-12


def ridge(gram: Array, moment: Array, penalty: Array) -> tuple[Array, Array]:
    """Coefficients (k, ...) and (gram + diag(penalty))⁻¹, (k, k, ...), from gram (k, k, ...) and moment (k, ...)."""
    size = len(gram)
    inverse = np.array(gram, order="C")
    inverse.reshape(size * size, *gram.shape[2:])[:: size + 1] += penalty
    _invert(inverse.reshape(size, size, -1))
    return np.einsum("ab...,b...->a...", inverse, moment), inverse


@compiled(fastmath=True)
def _invert(matrices: Array) -> None:
    """Gauss-Jordan elimination in place, which needs no pivoting on positive definite matrices."""
    size, cells, block = len(matrices), matrices.shape[2], 256
    factor = np.empty(block)
    for first in range(0, cells, block):
        last = min(first + block, cells)
        for pivot in range(size):
            corner = matrices[pivot, pivot, first:last]
            for cell in range(last - first):
                factor[cell], corner[cell] = 1.0 / corner[cell], 1.0
            for column in range(size):
                top = matrices[pivot, column, first:last]
                for cell in range(last - first):
                    top[cell] *= factor[cell]
            for row in range(size):
                if row == pivot:
                    continue
                side = matrices[row, pivot, first:last]
                for cell in range(last - first):
                    factor[cell], side[cell] = side[cell], 0.0
                for column in range(size):
                    top, line = matrices[pivot, column, first:last], matrices[row, column, first:last]
                    for cell in range(last - first):
                        line[cell] -= factor[cell] * top[cell]


@compiled(fastmath=True)
def learn_and_solve(
    gram: Array, moment: Array, forgetting: float, features: Array, target: Array, weight: Array, penalty: Array
) -> tuple[Array, Array, Array]:
    """Fade the sums of P ridge regressions, add n weighted cases to each, and solve: the sums and coefficients.

    Features are (P, k, n), the target and weights (P, n), and the penalties (P, k). Only the lower triangle of the
    gram matrices (P, k, k) is kept.
    """
    problems, k, _ = features.shape
    grams, moments = np.zeros(gram.shape), np.empty(moment.shape)
    systems = _cross_products(features, target, weight)
    for p in range(problems):
        for a in range(k):
            moments[p, a] = systems[k, a, p] = systems[k, a, p] + forgetting * moment[p, a]
            for b in range(a + 1):
                grams[p, a, b] = systems[a, b, p] = systems[a, b, p] + forgetting * gram[p, a, b]
    return grams, moments, _cholesky_solve(systems, penalty)


@compiled(fastmath=True)
def _cross_products(features: Array, target: Array, weight: Array) -> Array:
    """The lower triangles of Σ w z zᵀ over the cases, where z is the features and then the target: (k + 1, ≥ k, P).

    Each block of cases is padded with zeros to whole vector registers, and two rows meet four at a time.
    """
    problems, k, n = features.shape
    size = (k + 4) // 4 * 4
    sums, rows, roots = np.zeros((size, size, problems)), np.zeros((size, BLOCK)), np.empty(BLOCK)
    for first in range(0, n, BLOCK):
        count = min(BLOCK, n - first)
        padded = (count + 7) // 8 * 8
        for a in range(k + 1):
            for case in range(count, padded):
                rows[a, case] = 0.0
        for p in range(problems):
            for case in range(count):
                roots[case] = np.sqrt(weight[p, np.uint64(first + case)])
                rows[k, case] = roots[case] * target[p, np.uint64(first + case)]
            for a in range(k):
                for case in range(count):
                    rows[a, case] = roots[case] * features[p, a, np.uint64(first + case)]
            for a in range(0, k + 1, 2):
                for b in range(0, min(a + 2, k), 4):
                    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
                    for case in range(padded):
                        x, y = rows[a, case], rows[a + 1, case]
                        z0, z1, z2, z3 = rows[b, case], rows[b + 1, case], rows[b + 2, case], rows[b + 3, case]
                        s0, s1, s2, s3 = s0 + x * z0, s1 + x * z1, s2 + x * z2, s3 + x * z3
                        t0, t1, t2, t3 = t0 + y * z0, t1 + y * z1, t2 + y * z2, t3 + y * z3
                    upper, lower = (s0, s1, s2, s3), (t0, t1, t2, t3)
                    for c in range(4):
                        sums[a, b + c, p] += upper[c]
                        sums[a + 1, b + c, p] += lower[c]
    return sums


@compiled(fastmath=True)
def _cholesky_solve(systems: Array, penalty: Array) -> Array:
    """(gram + diag(penalty))⁻¹ moment, (P, k). `systems` holds the lower triangles with the moments as row k.

    It is overwritten by the factors, with their diagonals inverted. No pivot is let fall below its penalty, or below
    the rounding of its sum, so collinear features still give a solution.
    """
    problems, k = penalty.shape
    least, coefficients = np.empty(problems), np.empty((problems, k))
    for b in range(k):
        for p in range(problems):
            least[p] = max(penalty[p, b], ROUNDING * systems[b, b, p])
        for a in range(b, k + 1):
            for c in range(b):
                for p in range(problems):
                    systems[a, b, p] -= systems[a, c, p] * systems[b, c, p]
        for p in range(problems):
            systems[b, b, p] = 1.0 / np.sqrt(max(systems[b, b, p] + penalty[p, b], least[p]))
        for a in range(b + 1, k + 1):
            for p in range(problems):
                systems[a, b, p] *= systems[b, b, p]
    for a in range(k - 1, -1, -1):
        for p in range(problems):
            coefficients[p, a] = systems[k, a, p] * systems[a, a, p]
        for b in range(a):
            for p in range(problems):
                systems[k, b, p] -= systems[a, b, p] * coefficients[p, a]
    return coefficients


@compiled(fastmath=True)
def add_outer(sums: Array, forgetting: float, left: Array, right: Array) -> Array:
    """forgetting · sums (P, k, n) plus the outer products of left (P, k) and right (P, n), in one pass."""
    out = np.empty(sums.shape)
    for p in range(len(sums)):
        for a in range(sums.shape[1]):
            share = left[p, a]
            for cell in range(sums.shape[2]):
                out[p, a, cell] = forgetting * sums[p, a, cell] + share * right[p, cell]
    return out


def learn_by_class(
    gram: Array,
    coefficients: Array,
    rows: Array,
    features: Array,
    target: Array,
    weight: Array,
    second: Array,
    prior: Array,
) -> None:
    """Add weighted cases to Bayesian regressions, in place, and solve those that gained any.

    `gram` is (·, A, B, 2, k, k + 1), with the moments as a last column, and `rows` picks from its first axis.
    Features are (rows, A, B, k, n). The mask `second` sends a case to the second of a pair. `prior` is (k, 2),
    means and sds.
    """
    precision = prior[:, 1] ** -2.0
    pull = precision * prior[:, 0]
    for which in (0, 1):
        counted = (weight > 0) & (second == which)
        row, a, b = gained = np.nonzero(counted.any(-1))
        own = rows[row], a, b, which
        sums, penalty = gram[own], np.tile(precision, (len(row), 1))
        cases = (np.where(counted[gained], each[gained], 0.0) for each in (target, weight))
        sums[..., :-1], moment, coefficients[own] = learn_and_solve(
            sums[..., :-1].copy(), sums[..., -1] + pull, 1.0, np.asarray(features[gained], float, "C"), *cases, penalty
        )
        sums[..., -1] = moment - pull
        gram[own] = sums
