"""The textbook filter: O(n³) a step, for any gaps."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas

from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.dynamics import Blocks, Dynamics
from streamst.maths.linear import correlated, log_determinants, root, whiteners

# A relative change this small is rounding: the recursion has reached its fixed point.
SETTLED = 1e-14


@dataclass(frozen=True)
class Dense:
    """Whole matrices. While the gaps stay as they are, a settled filter reuses its last factorisation."""

    matrices: Array
    settled: "DenseUpdate | None" = field(default=None, metadata={"derived": True})
    # The same for `sequential.step`, which needs only the sites seen and log |Q|.
    steady: tuple[Array, Array] | None = field(default=None, metadata={"derived": True})

    @classmethod
    def prior(cls, dynamics: Dynamics) -> "Dense":
        p, size = dynamics.covariates, dynamics.covariates + dynamics.kernel.size
        matrices = np.zeros((len(dynamics.rho), size, size))
        matrices[:, :p, :p] = np.eye(p)
        matrices[:, p:, p:] = dynamics.kernel.matrix
        return cls(dynamics.state_prior * matrices)

    def evolved(self, dynamics: Dynamics) -> Array:
        """R = G C Gᵀ + W of equation 2: the covariance one period on, before any data."""
        p, rho = dynamics.covariates, dynamics.rho[:, None, None]
        out = self.matrices * rho**2
        out[:, p:, p:] += dynamics.kernel.matrix
        if p:
            out[:, :p, :p] = self.matrices[:, :p, :p] + dynamics.drift * np.eye(p)
            out[:, :p, p:] = rho * self.matrices[:, :p, p:]
            out[:, p:, :p] = out[:, :p, p:].mT
        return out

    def observe(self, dynamics: Dynamics, design: Array, seen: Array) -> "DenseUpdate":
        """Q = F R Fᵀ + V of equation 3, factorised, and C = R − R Fᵀ Q⁻¹ F R of equation 4. F is [X I]."""
        if self.settled is not None and np.array_equal(seen, self.settled.seen):
            return self.settled
        p, sites = dynamics.covariates, np.flatnonzero(seen)
        matrices = self.evolved(dynamics)
        cross = matrices.take(p + sites, axis=1)
        if p:
            cross += design[:, sites].T @ matrices[:, :p]
        predictive = cross.take(p + sites, axis=2)
        if p:
            predictive += cross[:, :, :p] @ design[:, sites]
        predictive.reshape(len(cross), -1)[:, :: len(sites) + 1] += dynamics.noise[:, None]
        whitener = whiteners(predictive)
        for index in range(len(cross) if len(sites) else 0):
            blas.dtrmm(1.0, whitener[index].T, cross[index].T, side=1, overwrite_b=True)
            matrices[index] -= cross[index].T @ cross[index]
        settled = not p and _same(matrices, self.matrices)
        return DenseUpdate(seen, whitener, cross, log_determinants(whitener), matrices, settled)

    def blocks(self, dynamics: Dynamics) -> Blocks:
        p = dynamics.covariates
        return Blocks(self.matrices[:, :p, :p], self.matrices[:, :p, p:], self.latent(dynamics))

    def latent(self, dynamics: Dynamics) -> Array:
        return self.matrices.diagonal(0, 1, 2)[:, dynamics.covariates :].copy()

    def sample(self, dynamics: Dynamics, index: int, count: int, rng: Generator) -> Array:
        return correlated(root(self.matrices[index]), count, rng)

    def select(self, kept: Array) -> "Dense":
        return Dense(self.matrices[kept])

    def dense(self, dynamics: Dynamics) -> Array:
        return self.matrices


def _same(new: Array, old: Array) -> bool:
    variances = new.diagonal(0, 1, 2)
    bound = SETTLED * variances.max(1, initial=1.0)
    if (np.abs(variances - old.diagonal(0, 1, 2)) > bound[:, None]).any():
        return False
    return bool((np.abs(new - old) <= bound[:, None, None]).all())


@dataclass(frozen=True)
class DenseUpdate:
    """The dense back end's `Update`. `matrices` is the filtered C."""

    seen: Array
    whitener: Array  # L, with LᵀL = Q⁻¹
    cross: Array  # L F R
    log_determinant: Array
    matrices: Array
    settled: bool

    def solve(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        out[..., self.seen] = vectors.compress(self.seen, axis=-1) @ self.whitener.mT @ self.whitener
        return out

    def precision(self, sites: Array) -> Array:
        columns = self.whitener.take((np.cumsum(self.seen) - 1)[sites], axis=2)
        return columns.mT @ columns

    def precision_diagonal(self) -> Array:
        out = np.ones((len(self.cross), len(self.seen)))
        out[:, self.seen] = np.einsum("jab,jab->jb", self.whitener, self.whitener)
        return out

    def apply(self, residual: Array) -> tuple[Array, Array, Dense]:
        """R Fᵀ Q⁻¹ e, which moves the mean; eᵀ Q⁻¹ e, which is added to Ψ; and C."""
        white = residual.compress(self.seen, axis=-1) @ self.whitener.mT
        return white @ self.cross, white @ white.mT, Dense(self.matrices, self if self.settled else None)
