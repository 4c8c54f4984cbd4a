"""Places as linear functions of a batch's state: equation 10, and lines 7–10 of algorithm S2."""

from functools import cached_property

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Blocks, Dynamics
from streamst.maths.dynbps.spectral import Spectral
from streamst.maths.kernels import Kernel
from streamst.maths.linear import root, solve_semidefinite


class ObservationOperator:
    """Ω at a place is that of a site (`sites` gives its index), or, where that is −1, its kriging from all sites
    plus an independent part whose covariance is a multiple of the Schur complement."""

    def __init__(self, kernel: Kernel, positions: Array, sites: Array) -> None:
        self.kernel, self.sites, self.new = kernel, sites, np.flatnonzero(sites < 0)
        self.targets = positions[self.new]
        self.same = len(sites) == kernel.size and np.array_equal(sites, np.arange(kernel.size))

    @cached_property
    def _cross(self) -> Array:
        return self.kernel.correlation(self.targets, self.kernel.positions)

    @cached_property
    def _kriging(self) -> Array:
        return solve_semidefinite(self.kernel.matrix, self._cross.T).T if len(self.new) else self._cross

    def _kriged(self, vectors: Array) -> Array:
        return vectors @ self._kriging.T

    def schur(self) -> Array:
        return self.kernel.correlation(self.targets, self.targets) - self._kriging @ self._cross.T

    @cached_property
    def schur_root(self) -> Array:
        return root(self.schur(), 1e-12) if len(self.new) else np.empty((0, 0))

    def latent(self, vectors: Array) -> Array:
        """From the sites to the places, along the last axis."""
        if self.same:
            return vectors
        if not self.kernel.size:
            return np.zeros((*vectors.shape[:-1], len(self.sites)), vectors.dtype)
        out = vectors[..., self.sites]
        if len(self.new):
            out[..., self.new] = self._kriged(vectors)
        return out

    def state(self, vectors: Array) -> Array:
        """The same for whole states, whose coefficients pass through."""
        p = vectors.shape[-1] - self.kernel.size
        return vectors if self.same else np.concatenate([vectors[..., :p], self.latent(vectors[..., p:])], axis=-1)

    @cached_property
    def _squared_in_basis(self) -> Array:
        return np.square(self.kernel.to_basis(self._kriging))

    @cached_property
    def _unexplained(self) -> Array:
        return np.maximum(1 - (self._kriging * self._cross).sum(1), 0.0)

    def _variances(self, covariance: Dense | Spectral, p: int) -> tuple[Array, Array]:
        """The row variances (J, new) of the kriged Ω, and the diagonal of the Schur complement."""
        if isinstance(covariance, Dense):
            return (self._kriging @ covariance.matrices[:, p:, p:] * self._kriging).sum(-1), self._unexplained
        low_rank = np.square(self._kriged(covariance.factor[..., p:])).sum(1)
        return covariance.diagonal @ self._squared_in_basis.T + low_rank, self._unexplained

    def _summed(self, weights: Array) -> tuple[Array, Array]:
        """Sums (k, new) as sums over the sites, and the variance of what those leave out."""
        return weights @ self._kriging, np.square(weights @ self.schur_root.T).sum(1)

    def carried(self, dynamics: Dynamics, covariance: Dense | Spectral) -> Array:
        """The whole covariance of `state`, (J, p + places, p + places)."""
        return self.state(self.state(covariance.dense(dynamics)).mT)

    def blocks(self, dynamics: Dynamics, covariance: Dense | Spectral, age: int) -> Blocks:
        at_sites = covariance.blocks(dynamics)
        if self.same:
            return at_sites
        latent, old = np.empty((len(at_sites.latent), len(self.sites))), self.sites >= 0
        latent[:, old] = at_sites.latent[:, self.sites[old]]
        if len(self.new):
            explained, unexplained = self._variances(covariance, dynamics.covariates)
            latent[:, self.new] = explained + dynamics.unobserved_variance(age)[:, None] * unexplained
        return Blocks(at_sites.coefficients, self.latent(at_sites.cross), latent)

    def sum_variances(
        self, dynamics: Dynamics, covariance: Dense | Spectral, age: int, design: Array, weights: Array
    ) -> Array:
        """The row variances (J, k) of weighted sums (k, places) of the signal."""
        p, old = dynamics.covariates, self.sites >= 0
        on_sites, rest = self._summed(weights[:, self.new])
        np.add.at(on_sites.T, self.sites[old], weights[:, old].T)
        rows = np.concatenate([weights @ design.T, on_sites], axis=1)
        if isinstance(covariance, Dense):
            explained = (rows @ covariance.matrices * rows).sum(-1)
        else:
            explained = self.kernel.per_mode(covariance.diagonal) @ np.square(self.kernel.to_basis(rows[:, p:])).T
            explained += np.square(covariance.factor @ rows.T).sum(1)
        return explained + dynamics.unobserved_variance(age)[:, None] * rest
