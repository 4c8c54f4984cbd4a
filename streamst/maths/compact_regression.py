"""Ridge regressions for very many cells, which keep only the distinct sums of their gram matrices.

Cells lie along the last axis and are taken a block at a time, so the loops vectorise and the factors stay in cache.
Sums are held in single precision, and all the arithmetic is in double.
"""

import numpy as np
from numba import njit

from streamst.maths.arrays import Array

BLOCK = 128


@njit(cache=True, fastmath=True)
def accumulate(out: Array, sums: Array, forgetting: float, left: Array, right: Array) -> None:
    """out (m, cells) = keep · sums + the outer product of left (m) and right (cells)."""
    for a in range(len(sums)):
        share, old, new = left[a], sums[a], out[a]
        for cell in range(len(right)):
            new[cell] = forgetting * old[cell] + share * right[cell]


@njit(cache=True, fastmath=True, error_model="numpy")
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


@njit(cache=True, fastmath=True, error_model="numpy")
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


@njit(cache=True, fastmath=True, error_model="numpy")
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
