"""Linear algebra on covariances, which may be singular: two stations can stand at one place."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled


def _pivoted(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """The rows of an upper Cholesky factor of the independent part, and the order of its columns."""
    if not len(matrix) or matrix.diagonal().max() <= max(tolerance, 0.0):
        return matrix[:0], np.arange(len(matrix))
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance)
    return np.triu(factor[:rank]), pivots - 1


def root(matrix: Array, tolerance: float = -1.0) -> Array:
    """F, with as few rows as the rank allows, such that FᵀF is the matrix. The default tolerance is rounding."""
    factor, order = _pivoted(matrix, tolerance)
    out = np.empty_like(factor)
    out[:, order] = factor
    return out


def correlated(factor: Array, count: int, rng: Generator) -> Array:
    """Draws with mean zero and covariance FᵀF."""
    return rng.standard_normal((count, len(factor))) @ factor


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """A solution of `matrix @ x = right`, where `right` lies in the matrix's range."""
    factor, order = _pivoted(matrix, -1.0)
    kept = order[: len(factor)]
    out = np.zeros(right.shape)
    if len(kept):
        out[kept] = cho_solve((factor[:, : len(kept)], False), right[kept], check_finite=False)
    return out


def whiteners(matrices: Array) -> Array:
    """For each positive definite matrix A, the lower triangular W with WᵀW = A⁻¹."""
    out = np.empty_like(matrices)
    for index in range(len(matrices) if matrices.size else 0):
        # LAPACK sees the transposes, which saves a copy each way.
        factor, failed = lapack.dpotrf(matrices[index].T)
        if failed:
            raise np.linalg.LinAlgError("a covariance is not positive definite")
        out[index] = lapack.dtrtri(factor, overwrite_c=True)[0].T
    return out


def log_determinants(whitener: Array) -> Array:
    """log |A| from the whiteners of A."""
    return -2.0 * np.log(whitener.diagonal(axis1=-2, axis2=-1)).sum(-1)


@compiled(fastmath=True)
def dot(first: Array, second: Array) -> float:
    """The inner product, for compiled loops. `second` may be the longer."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
