"""Many small ridge regressions at once, one for each cell. Cells lie along the last axis, so the loops vectorise."""

import numpy as np
from numba import njit

from streamst.maths.arrays import Array


def ridge(gram: Array, moment: Array, penalty: Array) -> tuple[Array, Array]:
    """Coefficients (k, ...) and (gram + diag(penalty))⁻¹, (k, k, ...), from gram (k, k, ...) and moment (k, ...)."""
    size = len(gram)
    inverse = np.array(gram, order="C")
    inverse.reshape(size * size, *gram.shape[2:])[:: size + 1] += penalty
    _invert(inverse.reshape(size, size, -1))
    return np.einsum("ab...,b...->a...", inverse, moment), inverse


@njit(cache=True, fastmath=True, error_model="numpy")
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


@njit(cache=True, fastmath=True, error_model="numpy")
def learn_and_solve(
    gram: Array, moment: Array, forgetting: float, features: Array, target: Array, weight: Array, penalty: Array
) -> tuple[Array, Array, Array]:
    """Fade the sums of P ridge regressions, add n weighted cases to each, and solve: the sums and coefficients.

    Features are (P, k, n), the target and weights (P, n), and the penalties (P, k). Only the lower triangle of the
    gram matrices (P, k, k) is kept.
    """
    problems, size, cases = features.shape
    grams, moments, coefficients = np.zeros(gram.shape), np.empty(moment.shape), np.empty(moment.shape)
    factor, weighted = np.empty((size, size)), np.empty(cases)
    for p in range(problems):
        solution = coefficients[p]
        for a in range(size):
            total = forgetting * moment[p, a]
            for case in range(cases):
                weighted[case] = weight[p, case] * features[p, a, case]
                total += weighted[case] * target[p, case]
            moments[p, a] = solution[a] = total
            for b in range(a + 1):
                total = forgetting * gram[p, a, b]
                for case in range(cases):
                    total += weighted[case] * features[p, b, case]
                grams[p, a, b] = total
                for c in range(b):
                    total -= factor[a, c] * factor[b, c]
                if a == b:
                    factor[a, a] = np.sqrt(max(total, 0.0) + penalty[p, a])
                else:
                    factor[a, b] = total / factor[b, b]
                    solution[a] -= factor[a, b] * solution[b]
            solution[a] /= factor[a, a]
        for a in range(size - 1, -1, -1):
            for b in range(a + 1, size):
                solution[a] -= factor[b, a] * solution[b]
            solution[a] /= factor[a, a]
    return grams, moments, coefficients


@njit(cache=True, fastmath=True)
def add_outer(sums: Array, forgetting: float, left: Array, right: Array) -> Array:
    """keep · sums (P, k, n) plus the outer products of left (P, k) and right (P, n), in one pass."""
    out = np.empty(sums.shape)
    for p in range(len(sums)):
        for a in range(sums.shape[1]):
            share = left[p, a]
            for case in range(sums.shape[2]):
                out[p, a, case] = forgetting * sums[p, a, case] + share * right[p, case]
    return out
