"""A ridge regression on harmonics and a trend for each of many cells, whatever their gaps.

A product of two harmonics is a sum of two others. So a cell's gram matrix has only two dozen distinct sums, and so has
the variance of a fitted value, as a function of time. Cells lie along the last axis, so the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# So many cells are solved together, which keeps their matrices in cache.
BLOCK = 128
# Rounding may take a pivot to zero, where a cell has been seen in one season only.
LEAST_PIVOT = np.float32(1e-6)


class Expansion(NamedTuple):
    """Feature a times feature b is the sum over i < 2 of shares[a, b, i] times the product terms[a, b, i]."""

    terms: Array  # (k, k, 2)
    shares: Array


def expand(features: Array, products: Array) -> tuple[Array, Expansion]:
    """Which functions of time (T, ·) are distinct, and the products of the features (T, k) in terms of those."""
    # With twelve periods to the year, the harmonics above the sixth repeat lower ones.
    overlaps = np.abs(np.tril(products.T @ products, -1))
    squares = np.square(products).sum(0)
    repeated = (overlaps > (1 - 1e-9) * np.sqrt(np.outer(squares, squares))).any(1)
    distinct, k = np.flatnonzero(~repeated & (squares > 1e-9)), features.shape[1]
    pairs = (features[:, :, None] * features[:, None]).reshape(len(features), -1)
    shares = np.linalg.lstsq(products[:, distinct], pairs)[0].T.round(9).reshape(k, k, -1)
    terms = np.ascontiguousarray(np.argsort(-np.abs(shares))[..., :2])
    return distinct, Expansion(terms, np.take_along_axis(shares, terms, -1))


@compiled(fastmath={"contract"})
def solve(
    sums: Array, terms: Array, shares: Array, moment: Array, penalty: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """For A = gram + diag(penalty): A⁻¹ moment, the diagonal of A⁻¹, and the coefficients of the leverage.

    The leverage xᵀ D A⁻¹ D x, for features x and D = diag(scale), is a linear function of the distinct products. Those
    products' `sums` and the last result are (m, q, n), `scale` is (k, q), and the others are (k, q, n).
    """
    k, variables, sites = moment.shape
    coefficients, diagonal, leverage = np.empty(moment.shape), np.empty(moment.shape), np.zeros(sums.shape)
    system = np.empty((k + 1, k, BLOCK))
    for v in range(variables):
        for first in range(0, sites, BLOCK):
            # An index that cannot be negative needs no check, which lets the loops vectorise.
            start, size = np.uint64(first), np.uint64(min(BLOCK, sites - first))
            for a in range(k):
                for b in range(a + 1):
                    i, j, x, y = terms[a, b, 0], terms[a, b, 1], shares[a, b, 0], shares[a, b, 1]
                    for cell in range(size):
                        system[a, b, cell] = x * sums[i, v, start + cell] + y * sums[j, v, start + cell]
                for cell in range(size):
                    system[a, a, cell] += penalty[a, v, start + cell]
                    system[k, a, cell] = moment[a, v, start + cell]
            _sweep(system, int(size))
            for a in range(k):
                for cell in range(size):
                    coefficients[a, v, start + cell] = system[k, a, cell]
                    diagonal[a, v, start + cell] = -system[a, a, cell]
                for b in range(a + 1):
                    for i in range(2):
                        term, share = terms[a, b, i], shares[a, b, i] * scale[a, v] * scale[b, v] * (1 + (a != b))
                        for cell in range(size if share else np.uint64(0)):
                            leverage[term, v, start + cell] -= share * system[a, b, cell]
    return coefficients, diagonal, leverage


@compiled(fastmath={"contract"})
def _sweep(system: Array, size: int) -> None:
    """The sweep operator, in place: the lower triangles of A over a last row b become those of −A⁻¹ over A⁻¹b."""
    k = system.shape[1]
    column, inverse, ratio = np.empty((k + 1, BLOCK)), np.empty(BLOCK), np.empty(BLOCK)
    for pivot in range(k):
        for a in range(k + 1):
            for cell in range(size):
                column[a, cell] = system[max(a, pivot), min(a, pivot), cell]
        for cell in range(size):
            inverse[cell] = 1.0 / column[pivot, cell]
        for a in range(k + 1):
            for cell in range(size):
                ratio[cell] = -inverse[cell] if a == pivot else column[a, cell] * inverse[cell]
            for b in range(0 if a == pivot else min(a + 1, k)):
                for cell in range(size):
                    system[a, b, cell] -= ratio[cell] * column[b, cell]
            for cell in range(size):
                system[max(a, pivot), min(a, pivot), cell] = ratio[cell]


@compiled(fastmath={"contract"})
def predict(
    sums: Array, terms: Array, shares: Array, moment: Array, power: Array, back: Array, features: Array, scaled: Array
) -> tuple[Array, Array]:
    """For A = gram + diag(penalty), the means features·A⁻¹·moment and the leverages scaled·A⁻¹·scaled, (T, q, n).

    This is for very many cells, so it keeps no solution, and takes all in single precision. The penalty is
    1 / (power (k, q, P) @ back (P, n)), but the first coefficient has none. Features are (T, k), and scaled (q, T, k).
    """
    (k, variables, sites), periods = moment.shape, len(features)
    mean, leverage = np.zeros((periods, variables, sites)), np.zeros((periods, variables, sites))
    # The Cholesky factor with its diagonal inverted, and under it the moment and one period's scaled features.
    factor, line = np.empty((k + 2, k, 2 * BLOCK), np.float32), np.empty(2 * BLOCK, np.float32)
    for first in range(0, sites, 2 * BLOCK):
        start, size = np.uint64(first), np.uint64(min(2 * BLOCK, sites - first))
        for v in range(variables):
            for a in range(k):
                for b in range(a + 1):
                    if a == b:
                        _penalty(line, power[a, v], back, sums[0, v], a == 0, start, size)
                    i, j = terms[a, b, 0], terms[a, b, 1]
                    x, y = np.float32(shares[a, b, 0]), np.float32(shares[a, b, 1])
                    for cell in range(size):
                        entry = x * sums[i, v, start + cell] + y * sums[j, v, start + cell]
                        line[cell] = entry + line[cell] if a == b else entry
                    _eliminate(factor, line, a, b, size)
                for cell in range(size):
                    line[cell] = moment[a, v, start + cell]
                _eliminate(factor, line, k, a, size)
            _substitute_back(factor, line, size)
            for t in range(periods):
                for a in range(k):
                    feature = features[t, a]
                    for cell in range(size):
                        mean[t, v, start + cell] += feature * factor[k, a, cell]
                    for cell in range(size):
                        line[cell] = scaled[v, t, a]
                    _eliminate(factor, line, k + 1, a, size)
                    for cell in range(size):
                        leverage[t, v, start + cell] += factor[k + 1, a, cell] * factor[k + 1, a, cell]
    return mean, leverage


@compiled(fastmath={"contract"})
def _penalty(line: Array, power: Array, back: Array, count: Array, flat: bool, start: int, size: int) -> None:
    """Fill `line` with one coefficient's penalties. With a flat prior only a cell without data has one."""
    for cell in range(size):
        line[cell] = flat and count[start + cell] == 0
    if flat:
        return
    for patch in range(len(back)):
        share = np.float32(power[patch])
        for cell in range(size):
            line[cell] += share * back[patch, start + cell]
    for cell in range(size):
        line[cell] = np.float32(1.0) / line[cell]


@compiled(fastmath={"contract"})
def _substitute_back(factor: Array, line: Array, size: int) -> None:
    """Turn the row L⁻¹·moment, which lies under the Cholesky factors L, into the coefficients."""
    k = factor.shape[1]
    for a in range(k - 1, -1, -1):
        for cell in range(size):
            line[cell] = factor[k, a, cell] * factor[a, a, cell]
        for b in range(a):
            for cell in range(size):
                factor[k, b, cell] -= factor[a, b, cell] * line[cell]
        for cell in range(size):
            factor[k, a, cell] = line[cell]


@compiled(fastmath={"contract"})
def _eliminate(factor: Array, line: Array, a: int, b: int, size: int) -> None:
    """Set entry (a, b) of the Cholesky factors from that of the matrices, which is in `line` and is overwritten."""
    for c in range(0, b - 1, 2):
        for cell in range(size):
            line[cell] -= factor[a, c, cell] * factor[b, c, cell] + factor[a, c + 1, cell] * factor[b, c + 1, cell]
    if b % 2:
        for cell in range(size):
            line[cell] -= factor[a, b - 1, cell] * factor[b, b - 1, cell]
    if a == b:
        for cell in range(size):
            factor[a, a, cell] = np.float32(1.0) / np.sqrt(max(line[cell], LEAST_PIVOT))
    else:
        for cell in range(size):
            line[cell] *= factor[b, b, cell]
        for cell in range(size):
            factor[a, b, cell] = line[cell]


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
