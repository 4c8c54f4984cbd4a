"""The draws of the coefficients β: each site's random walk over all the years, and a shift of the sparse years."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from streamst.batch.harmonics.sufficient_statistics import SufficientStatistics
from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled

_LANES = 64  # sites that are solved side by side, few enough for the cache
_ENOUGH_SITES = 0.75  # that cover a year well
# In an iteration, so that many knots in many sparse years cost no more than in two.
_FEWEST_MOVES, _KNOTS_MOVED = 4, 600
_PAIRS = np.triu_indices(4)


def draw_random_walks(
    sums: SufficientStatistics,
    site_variance: Array,
    first_variance: Array,
    step_covariance: Array,
    drift: Array,
    normals: Array,
) -> Array:
    """Steps 3 and 4: each site's β in all the years at once, given the data and the drift w of equation 3.2.

    Beforehand β_1 ~ N(0, first_variance) and β_l ~ N(β_{l-1} + drift_l, step_covariance).
    `drift` is (years - 1, coefficients, sites). `normals` and the result are (years, coefficients, sites), and the
    result is the mean where the normals are zero. A site's precision is block tridiagonal, and is factored as such.
    """
    precision, weights = np.linalg.inv(step_covariance), 1 / site_variance
    walks, pull = (sums.cross * weights[:, None]).reshape(normals.shape), precision @ drift
    walks[1:] += pull
    walks[:-1] -= pull
    years, size, sites = normals.shape
    diagonal = np.tile(2 * precision, (years, 1, 1))
    diagonal[0] = precision + np.diag(np.repeat(1 / first_variance, 4))
    diagonal[-1] = precision
    for start in range(0, sites, _LANES):
        lanes = slice(start, min(start + _LANES, sites))
        part = walks[..., lanes].copy()
        roots, work = np.empty((years, size, *part.shape[1:])), np.empty((size, *part.shape[1:]))
        _assemble(roots, diagonal, sums.gram, weights, start)
        _forward(roots, precision, part, work)
        part += normals[..., lanes]
        _backward(roots, precision, part, work[0])
        walks[..., lanes] = part
    return walks


@compiled
def _assemble(blocks: Array, diagonal: Array, gram: Array, weights: Array, start: int) -> None:
    years, size, _, lanes = blocks.shape
    for year in range(years):
        for a in range(size):
            for b in range(a + 1):
                out, shared = blocks[year, a, b], diagonal[year, a, b]
                if a // 4 == b // 4:
                    own, weight = gram[year, a // 4, a % 4, b % 4, start:], weights[a // 4, start:]
                    for s in range(lanes):
                        out[s] = shared + own[s] * weight[s]
                else:
                    for s in range(lanes):
                        out[s] = shared


@compiled
def _forward(roots: Array, precision: Array, walks: Array, work: Array) -> None:
    """Turn the blocks into Cholesky factors, whose diagonals are kept inverted, and solve with them."""
    years, size, lanes = walks.shape
    for year in range(years):
        root = roots[year]
        for a in range(size):
            for b in range(a + 1):
                for k in range(b):
                    for s in range(lanes):
                        root[a, b, s] -= root[a, k, s] * root[b, k, s]
                if a == b:
                    for s in range(lanes):
                        root[a, a, s] = 1 / np.sqrt(root[a, a, s])
                else:
                    for s in range(lanes):
                        root[a, b, s] *= root[b, b, s]
        # The columns of the precision, which tie this year to the next, and then the right-hand side.
        for column in range(size + 1):
            solved = work[column] if column < size else walks[year]
            for a in range(size):
                if column < size:
                    for s in range(lanes):
                        solved[a, s] = precision[a, column]
                for k in range(a):
                    for s in range(lanes):
                        solved[a, s] -= root[a, k, s] * solved[k, s]
                for s in range(lanes):
                    solved[a, s] *= root[a, a, s]
        if year + 1 < years:
            for a in range(size):
                for k in range(size):
                    for s in range(lanes):
                        walks[year + 1, a, s] += work[a, k, s] * walks[year, k, s]
                    for b in range(a + 1):
                        for s in range(lanes):
                            roots[year + 1, a, b, s] -= work[a, k, s] * work[b, k, s]


@compiled
def _backward(roots: Array, precision: Array, walks: Array, pull: Array) -> None:
    years, size, lanes = walks.shape
    for year in range(years - 1, -1, -1):
        root, walk = roots[year], walks[year]
        if year + 1 < years:
            for a in range(size):
                for s in range(lanes):
                    pull[a, s] = 0.0
                for k in range(size):
                    for s in range(lanes):
                        pull[a, s] += precision[a, k] * walks[year + 1, k, s]
                for k in range(a):
                    for s in range(lanes):
                        pull[a, s] -= root[a, k, s] * pull[k, s]
                for s in range(lanes):
                    pull[a, s] *= root[a, a, s]
                    walk[a, s] += pull[a, s]
        for a in range(size - 1, -1, -1):
            for k in range(a + 1, size):
                for s in range(lanes):
                    walk[a, s] -= root[k, a, s] * walk[k, s]
            for s in range(lanes):
                walk[a, s] *= root[a, a, s]


def sparse_years(sums: SufficientStatistics) -> Array:
    """A mask (years, variables) of the years that too few sites cover well."""
    return sums.well_covered.sum(2) < _ENOUGH_SITES * sums.count.any(0).sum(1)


def choose_runs(sparse: Array, knots: int, rng: Generator) -> Iterator[tuple[int, int, int]]:
    """A variable, a first year and a last, from each sparse year or a sample of them. Never the whole record.

    Sparse years in a row hold each other in place, so a run takes in a random number of those beside it.
    """
    years = len(sparse)
    for year, variable in rng.permutation(np.argwhere(sparse))[: max(_KNOTS_MOVED // knots, _FEWEST_MOVES)]:
        first = last = year
        back, on = (years ** rng.uniform(-0.5, 1, 2)).astype(int)
        while first > max(year - back, 0) and sparse[first - 1, variable]:
            first -= 1
        while last < min(year + on, years - 1) and sparse[last + 1, variable]:
            last += 1
        yield (variable, first, last) if last - first < years - 1 else (variable, year, year)


def draw_shift(gram: Array, slope: Array, basis: Array, precision: Array, pull: Array, normals: Array) -> Array:
    """An extra move of w* in sparse years: its shift δ (4, knots), which adds x = δ basis' to the coefficients.

    It sees the real readings alone. The made-up ones far outweigh those there, and hold w* and σ²_jk where they are.
    A site's log likelihood gains slope'x - x' gram x / 2, with `gram` (4, 4, sites) and `slope` (4, sites). The log
    prior gains pull'δ - precision δ² / 2, with `precision` (4,). Zero normals give the mean.
    """
    knots, (rows, columns) = basis.shape[1], _PAIRS
    # Weights that are never negative make symmetric products, at half the cost, and the blocks follow by polarisation.
    roots = np.sqrt(np.maximum(gram[rows, rows] + gram[columns, columns] + 2 * gram[rows, columns], 0))
    products = np.array([(scaled := basis * root[:, None]).T @ scaled for root in roots])
    own, blocks = products[rows == columns] / 4, np.zeros((4, knots, 4, knots))
    blocks[rows, :, columns] = (products - own[rows] - own[columns]) / 2
    upper = blocks.reshape(4 * knots, -1)
    upper.flat[:: 4 * knots + 1] += np.repeat(precision, knots)
    root = cholesky(upper, check_finite=False)
    half = solve_triangular(root, (slope @ basis + pull).ravel(), trans="T", check_finite=False)
    return solve_triangular(root, half + normals.ravel(), check_finite=False).reshape(4, knots)
