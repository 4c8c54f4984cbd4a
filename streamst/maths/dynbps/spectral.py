"""The filter in the eigenbasis of ℛ: O(n²) a step, and exact.

Without covariates or gaps the covariance is U diag(d) Uᵀ. Each covariate and each missing site adds to a
low-rank term ZᵀZ, whose old rows decay and are dropped once they are too small to matter.
"""

from dataclasses import dataclass, field

import numpy as np

from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.dense import SETTLED
from streamst.maths.dynbps.dynamics import Blocks, Dynamics
from streamst.maths.linear import correlated, log_determinants, root, whiteners

# Past this many sites, the settled rows of Z are cheaper to recognise than to transform.
MANY_SITES = 400


def negligible(dynamics: Dynamics) -> Array:
    """The variance below which a direction is dropped, (J,). Row covariances have no units: Σ carries them."""
    return 1e-9 * np.minimum(dynamics.noise, 0.1)


@dataclass(frozen=True)
class Spectral:
    """U diag(d) Uᵀ + ZᵀZ.

    Repeated eigenvalues leave U arbitrary, so nothing here but `rotated` depends on it: d is a function of the
    eigenvalue alone, and Z is kept over sites.
    """

    diagonal: Array  # d, (J, n), or its `distinct` part on a full grid
    variances: Array  # the diagonal of U diag(d) Uᵀ, or on a full grid one for each ring
    factor: Array  # Z, (J, k, p + n)
    rotated: Array | None = field(default=None, metadata={"derived": True})

    @classmethod
    def prior(cls, dynamics: Dynamics) -> "Spectral":
        c0, count, kernel = dynamics.state_prior, len(dynamics.rho), dynamics.kernel
        factor = _coefficient_rows(dynamics, c0)
        diagonal = kernel.distinct(np.tile(c0 * kernel.eigenvalues, (count, 1)))
        return cls(diagonal, np.full((count, kernel.kinds), c0), factor, factor)

    @classmethod
    def from_dense(cls, dynamics: Dynamics, matrices: Array, age: int, most: int) -> "Spectral | None":
        """The same covariance, if it is within rank `most` of the one that `age` complete fields would give."""
        kernel, p, noise = dynamics.kernel, dynamics.covariates, dynamics.noise[:, None]
        diagonal = np.tile(dynamics.state_prior * kernel.eigenvalues, (len(matrices), 1))
        for _ in range(age):
            ahead = dynamics.rho[:, None] ** 2 * diagonal + kernel.eigenvalues
            diagonal, before = ahead * noise / (ahead + noise), diagonal
            if _same(diagonal, before):
                break
        factor, rank = np.zeros((len(matrices), most, matrices.shape[1])), 0
        for index, tolerance in enumerate(negligible(dynamics)):
            rest = matrices[index].copy()
            scaled = kernel.basis * np.sqrt(diagonal[index])
            rest[p:, p:] -= scaled @ scaled.T
            rows = root(rest, tolerance)
            if len(rows) > most:
                return None
            factor[index, : len(rows)], rank = rows, max(rank, len(rows))
        return cls(diagonal, kernel.site_variances(diagonal), factor[:, :rank].copy())

    @property
    def rank(self) -> int:
        return int(self.factor.shape[1])

    def in_basis(self, dynamics: Dynamics) -> Array:
        """Z with its Ω part in the basis U."""
        if self.rotated is not None:
            return self.rotated
        p = dynamics.covariates
        return np.concatenate([self.factor[..., :p], dynamics.kernel.to_basis(self.factor[..., p:])], axis=-1)

    def observe(self, dynamics: Dynamics, design: Array, seen: Array) -> "SpectralUpdate":
        """Equations 2 and 3, in the eigenbasis."""
        kernel, p, count = dynamics.kernel, dynamics.covariates, len(dynamics.rho)
        ahead = dynamics.rho[:, None] ** 2 * kernel.per_mode(self.diagonal) + kernel.eigenvalues
        fresh, rank = _coefficient_rows(dynamics, dynamics.drift), self.rank
        factor = np.empty((count, rank + fresh.shape[1], p + kernel.size))
        np.multiply(self.in_basis(dynamics), dynamics.transition[:, None], out=factor[:, :rank])
        factor[:, rank:] = fresh
        loading = factor[..., p:]
        if p:
            loading = factor[..., :p] @ kernel.design_to_basis(design)
            loading += factor[..., p:]
        anything = seen.any()
        if anything and not seen.all():
            # A missing value is an observation with an unknown offset: one more term, with a flat prior.
            gaps = kernel.rows(np.flatnonzero(~seen))
            loading = np.concatenate([loading, np.broadcast_to(gaps, (count, *gaps.shape))], axis=1)
        inverse = anything / (ahead + dynamics.noise[:, None])
        scaled = loading * np.sqrt(inverse)[:, None] if loading.size else loading
        precision = scaled @ scaled.mT
        proper = np.arange(factor.shape[1])
        precision[:, proper, proper] += 1.0
        whitener = whiteners(precision)
        log_determinant = log_determinants(whitener) + (-np.log(inverse).sum(1) if anything else 0.0)
        return SpectralUpdate(dynamics, self, seen, ahead, inverse, factor, loading, whitener, log_determinant)

    def blocks(self, dynamics: Dynamics) -> Blocks:
        first, second = self.factor[..., : dynamics.covariates], self.factor[..., dynamics.covariates :]
        return Blocks(first.mT @ first, first.mT @ second, self.latent(dynamics))

    def latent(self, dynamics: Dynamics) -> Array:
        variances, factor = dynamics.kernel.per_site(self.variances), self.factor[..., dynamics.covariates :]
        return variances + np.einsum("jkn,jkn->jn", factor, factor) if self.rank else variances

    def sample(self, dynamics: Dynamics, index: int, count: int, rng: Generator) -> Array:
        out = correlated(self.factor[index], count, rng)
        white = rng.standard_normal((count, dynamics.kernel.size))
        white *= np.sqrt(dynamics.kernel.per_mode(self.diagonal[index, None]))
        out[:, dynamics.covariates :] += dynamics.kernel.to_sites(white)
        return out

    def select(self, kept: Array) -> "Spectral":
        rotated = None if self.rotated is None else self.rotated[kept]
        return Spectral(self.diagonal[kept], self.variances[kept], self.factor[kept], rotated)

    def dense(self, dynamics: Dynamics) -> Array:
        p, out = dynamics.covariates, self.factor.mT @ self.factor
        for matrix, diagonal in zip(out, self.diagonal, strict=True):
            scaled = dynamics.kernel.basis * np.sqrt(diagonal)
            matrix[p:, p:] += scaled @ scaled.T
        return out


@dataclass(frozen=True)
class SpectralUpdate:
    """The spectral `Update`. In the basis, Q⁻¹ = S⁻¹ − S⁻¹NᵀLᵀLN S⁻¹: S is diagonal, N `loading`, L `whitener`."""

    dynamics: Dynamics
    before: Spectral
    seen: Array
    ahead: Array
    inverse: Array  # S⁻¹
    factor: Array  # Z, one period on
    loading: Array  # A, what each of its rows, and each gap, adds to the readings
    whitener: Array  # W
    log_determinant: Array

    def _solve(self, rotated: Array) -> tuple[Array, Array]:
        if not self.loading.size:
            return rotated * self.inverse[:, None], np.empty((len(self.inverse), rotated.shape[1], 0))
        terms = (rotated * self.inverse[:, None]) @ self.loading.mT @ self.whitener.mT @ self.whitener
        return (rotated - terms @ self.loading) * self.inverse[:, None], terms

    def solve(self, vectors: Array) -> Array:
        kernel = self.dynamics.kernel
        return kernel.to_sites(self._solve(kernel.to_basis(vectors))[0]) * self.seen

    def precision(self, sites: Array) -> Array:
        rows = self.dynamics.kernel.rows(sites)
        return self._solve(rows[None])[0] @ rows.T

    def precision_diagonal(self) -> Array:
        kernel = self.dynamics.kernel
        rows = kernel.to_sites(self.whitener @ self.loading * self.inverse[:, None])
        whole = kernel.per_site(kernel.site_variances(kernel.distinct(self.inverse)))
        return np.where(self.seen, whole - np.einsum("jkn,jkn->jn", rows, rows), 1.0)

    def apply(self, residual: Array) -> tuple[Array, Array, Spectral]:
        """Equations 4 and 5: R Fᵀ Q⁻¹ e, eᵀ Q⁻¹ e, and C."""
        kernel, p, q = self.dynamics.kernel, self.dynamics.covariates, residual.shape[1]
        rotated = kernel.to_basis(residual)
        solved, terms = self._solve(rotated)
        rank = self.factor.shape[1]
        quadratic = solved @ rotated.mT
        if not (p or self.loading.size):
            del rotated  # On a fine grid each of these arrays is a good part of the memory.
            change = kernel.to_sites(np.multiply(solved, self.ahead[:, None], out=solved))
            return change, quadratic, Spectral(*self._diagonal(), self.factor, self.factor)
        change = terms[..., :rank] @ self.factor
        change[..., p:] += self.ahead[:, None] * solved
        factor = np.zeros((*self.loading.shape[:2], p + kernel.size))
        np.multiply(self.loading, -(self.ahead * self.inverse)[:, None], out=factor[..., p:])
        factor[:, :rank] += self.factor
        factor = compress(self.whitener, factor, negligible(self.dynamics))
        # One pass over U serves both: reading it costs more than the arithmetic.
        both = np.concatenate([change, factor], axis=1) if factor.size else change
        if self.before.rank == factor.shape[1] > 0 and kernel.size > MANY_SITES and self.seen.all():
            sizes = np.sqrt(np.einsum("jkn,jkn->jk", factor, factor)) + 1e-300
            tolerance = np.maximum(np.minimum(negligible(self.dynamics)[:, None] / sizes, sizes), 1e-14 * sizes)
            both[:, q:, p:] = kernel.familiar_to_sites(factor[..., p:], tolerance)
            both[:, :q, p:] = kernel.to_sites(change[..., p:])
        else:
            both[..., p:] = kernel.to_sites(both[..., p:])
        # A view, even an empty one, would keep the change alive with the state.
        over_sites = both[:, q:] if factor.size else factor
        return both[:, :q], quadratic, Spectral(*self._diagonal(), over_sites, factor)

    def _diagonal(self) -> tuple[Array, Array]:
        """The filtered d, and the sites' variances that it gives."""
        kernel = self.dynamics.kernel
        diagonal = self.ahead * self.dynamics.noise[:, None] * self.inverse if self.seen.any() else self.ahead
        diagonal = kernel.distinct(diagonal)
        # The largest eigenvalues settle first, and U is read only as far as the last that has not.
        moving = np.flatnonzero((np.abs(diagonal - self.before.diagonal) > SETTLED * diagonal).any(0))
        count = moving[-1] + 1 if len(moving) else 0
        diagonal = np.concatenate([diagonal[:, :count], self.before.diagonal[:, count:]], axis=1)
        variances = self.before.variances + kernel.site_variances((diagonal - self.before.diagonal)[:, :count])
        return diagonal, variances


def compress(mixing: Array, rows: Array, tolerance: Array) -> Array:
    """Fewer rows than Z = mixing @ rows with the same ZᵀZ, but for directions of variance below the tolerance."""
    if not rows.shape[1]:
        return rows
    values, vectors = np.linalg.eigh(mixing @ (rows @ rows.mT) @ mixing.mT)
    floor = np.maximum(tolerance, 1e-16 * values[:, -1])
    rank = int((values > floor[:, None]).sum(1).max())
    return vectors[..., values.shape[1] - rank :].mT @ mixing @ rows


def _coefficient_rows(dynamics: Dynamics, variance: float) -> Array:
    p = dynamics.covariates
    rows = np.sqrt(variance) * np.eye(p if variance else 0, p + dynamics.kernel.size)
    return np.tile(rows, (len(dynamics.rho), 1, 1))


def _same(new: Array, old: Array) -> bool:
    return bool((np.abs(new - old) <= SETTLED * new).all())
