"""Many small ridge regressions at once, one for each cell. Cells lie along the last axis, so the loops vectorise.

`accumulate`, `predict` and `spread` are for very many cells. They keep only the distinct sums of the gram matrices, in
single precision with the arithmetic in double, and take a block of cells at a time, so that the factors stay in cache.
"""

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
        accumulate(out[p], sums[p], forgetting, left[p], right[p])
    return out


@compiled(fastmath=True)
def accumulate(out: Array, sums: Array, forgetting: float, left: Array, right: Array) -> None:
    """out (m, cells) = forgetting · sums + the outer product of left (m) and right (cells)."""
    for a in range(len(sums)):
        share, old, new = left[a], sums[a], out[a]
        for cell in range(len(right)):
            new[cell] = forgetting * old[cell] + share * right[cell]


@compiled(fastmath=True)
def predict(
    mean: Array,
    leverage: Array,
    sums: Array,
    terms: Array,
    shares: Array,
    moment: Array,
    power: Array,
    back: Array,
    features: Array,
    scaled: Array,
) -> None:
    """For A = gram + diag(penalty), fill mean (T, q, n) with features·A⁻¹·moment and leverage with scaled·A⁻¹·scaled.

    gram[a, b] is the sum over i < 2 of shares[a, b, i] · sums[terms[a, b, i]], where sums is (m, q, n). The penalty is
    1 / (power (k, q, P) @ back (P, n)), but the first coefficient has none. Features are (T, k), and scaled (q, T, k).
    """
    k, q, n = moment.shape
    # The Cholesky factor with its diagonal inverted, and under it the three right-hand sides.
    factor = np.ones((k + 3, k, BLOCK))
    for first in range(0, n, BLOCK):
        size = min(BLOCK, n - first)
        for v in range(q):
            for a in range(k):
                corner, count = factor[a, a], sums[0, v, first:]
                for cell in range(size):
                    corner[cell] = 0.0
                if a == 0:
                    for cell in range(size):
                        corner[cell] = 1.0 * (count[cell] == 0)
                else:
                    for patch in range(len(back)):
                        share, weight = power[a, v, patch], back[patch, first:]
                        for cell in range(size):
                            corner[cell] += share * weight[cell]
                    for cell in range(size):
                        corner[cell] = 1.0 / corner[cell]
                for b in range(a + 1):
                    one, other = sums[terms[a, b, 0], v, first:], sums[terms[a, b, 1], v, first:]
                    x, y, line = shares[a, b, 0], shares[a, b, 1], factor[a, b]
                    if a == b:
                        for cell in range(size):
                            line[cell] += x * one[cell] + y * other[cell]
                    else:
                        for cell in range(size):
                            line[cell] = x * one[cell] + y * other[cell]
                    _eliminate(factor, a, b, size)
                line, given = factor[k, a], moment[a, v, first:]
                for cell in range(size):
                    line[cell] = given[cell]
                _eliminate(factor, k, a, size)
            for t in range(len(features)):
                centre, doubt = mean[t, v, first:], leverage[t, v, first:]
                for cell in range(size):
                    centre[cell] = doubt[cell] = 0.0
                for a in range(k):
                    solved, plain, wide = factor[k, a], factor[k + 1, a], factor[k + 2, a]
                    x, y = features[t, a], scaled[v, t, a]
                    for cell in range(size):
                        plain[cell], wide[cell] = x, y
                    _eliminate(factor, k + 1, a, size)
                    _eliminate(factor, k + 2, a, size)
                    for cell in range(size):
                        centre[cell] += plain[cell] * solved[cell]
                        doubt[cell] += wide[cell] * wide[cell]


@compiled(fastmath=True)
def _eliminate(factor: Array, a: int, b: int, size: int) -> None:
    """Turn entry (a, b) of the matrices into that of their Cholesky factors."""
    line, pivot = factor[a, b], factor[b, b]
    for c in range(0, b - 1, 2):
        left, right, next_left, next_right = factor[a, c], factor[b, c], factor[a, c + 1], factor[b, c + 1]
        for cell in range(size):
            line[cell] -= left[cell] * right[cell] + next_left[cell] * next_right[cell]
    if b % 2:
        left, right = factor[a, b - 1], factor[b, b - 1]
        for cell in range(size):
            line[cell] -= left[cell] * right[cell]
    if a == b:
        for cell in range(size):
            line[cell] = 1.0 / np.sqrt(max(line[cell], 1e-9))
    else:
        for cell in range(size):
            line[cell] *= pivot[cell]


@compiled(fastmath=True)
def spread(out: Array, kernel: Array, roots: Array, weights: Array, level: Array, leaning: float) -> None:
    """out (T, cells) = √((kernel @ roots² + leaning · level) / (kernel @ weights + leaning))."""
    squares, counts = np.empty(8 * BLOCK), np.empty(8 * BLOCK)
    for first in range(0, len(level), len(squares)):
        size, annual = min(len(squares), len(level) - first), level[first:]
        for t in range(len(kernel)):
            for cell in range(size):
                squares[cell], counts[cell] = leaning * annual[cell], leaning
            for b in range(len(roots)):
                share, root, weight = kernel[t, b], roots[b, first:], weights[b, first:]
                for cell in range(size):
                    squares[cell] += share * np.float64(root[cell]) * np.float64(root[cell])
                    counts[cell] += share * weight[cell]
            sd = out[t, first:]
            for cell in range(size):
                sd[cell] = np.sqrt(squares[cell] / counts[cell])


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
