"""New places on a full grid, a block at a time, so that nothing of size places by sites need be held."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.observation_operator import ObservationOperator
from streamst.maths.dynbps.spectral import Spectral
from streamst.maths.dynbps.zonal_kernel import BLOCK, ZonalKernel
from streamst.maths.kernels import Kernel

# Kriging weights are kept, and not worked out again for each period, up to this many numbers.
KEPT = 2**24


def operator_for(kernel: Kernel, positions: Array, sites: Array) -> ObservationOperator:
    return (ZonalOperator if isinstance(kernel, ZonalKernel) else ObservationOperator)(kernel, positions, sites)


def footprint(places: int, sites: int, operators: int) -> int:
    """At most about so many numbers are held to krige a grid's sites to new places, by so many readouts."""
    return (operators + 4) * min(places * sites, KEPT) + 2 * places * min(places, BLOCK // sites + 1)


class ZonalOperator(ObservationOperator):
    kernel: ZonalKernel

    @cached_property
    def _inverse(self) -> Array:
        values = self.kernel.eigenvalues
        return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)

    def _parts(self, count: int) -> list[slice]:
        return [slice(start, start + self.kernel.block) for start in range(0, count, self.kernel.block)]

    def _cross_of(self, part: slice) -> Array:
        return self.kernel.correlation(self.targets[part], self.kernel.positions)

    def _weights_of(self, part: slice) -> Array:
        return self.kernel.to_basis(self._cross_of(part)) * self._inverse

    @cached_property
    def _kept(self) -> Array | None:
        return self._weights_of(slice(None)) if len(self.new) * self.kernel.size <= KEPT else None

    def _weights(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of the new places, with their kriging weights in the basis."""
        for part in self._parts(len(self.new)):
            yield part, self._weights_of(part) if self._kept is None else self._kept[part]

    def _kriged(self, vectors: Array) -> Array:
        rotated = self.kernel.to_basis(vectors.reshape(-1, self.kernel.size).astype(float, copy=False))
        if self._kept is not None or not len(rotated):
            out = np.empty((0, len(self.new))) if self._kept is None else rotated @ self._kept.T
        else:
            # R⁻¹ goes to the few vectors, which spares each of the many places its transform.
            solved = self.kernel.to_sites(rotated * self._inverse)
            out = np.hstack([solved @ self._cross_of(part).T for part in self._parts(len(self.new))])
        return out.reshape(*vectors.shape[:-1], len(self.new))

    def _variances(self, covariance: Dense | Spectral, p: int) -> tuple[Array, Array]:
        assert isinstance(covariance, Spectral)
        diagonals = np.vstack([self.kernel.per_mode(covariance.diagonal), self.kernel.eigenvalues])
        sums = np.hstack([diagonals @ np.square(weights).T for _, weights in self._weights()])
        low_rank = np.square(self._kriged(covariance.factor[..., p:])).sum(1)
        return sums[:-1] + low_rank, np.maximum(1 - sums[-1], 0.0)

    def schur(self) -> Array:
        out = self.kernel.correlation(self.targets, self.targets)
        for part in self._parts(len(self.new)):
            out[part] -= self._kriged(self._cross_of(part))
        return 0.5 * (out + out.T)

    def _summed(self, weights: Array) -> tuple[Array, Array]:
        cross, whole = np.zeros((len(weights), self.kernel.size)), np.zeros(len(weights))
        if not len(self.new):
            return cross, whole
        for part in self._parts(len(self.new)):
            cross += weights[:, part] @ self._cross_of(part)
            among = self.kernel.correlation(self.targets, self.targets[part])
            whole += (weights @ among * weights[:, part]).sum(1)
        on_sites = self.kernel.to_sites(self.kernel.to_basis(cross) * self._inverse)
        return on_sites, np.maximum(whole - (on_sites * cross).sum(1), 0.0)

    def carried(self, dynamics: Dynamics, covariance: Dense | Spectral) -> Array:
        assert isinstance(covariance, Spectral)
        p, old, factor = dynamics.covariates, np.flatnonzero(self.sites >= 0), self.state(covariance.factor)
        out, diagonals = factor.mT @ factor, self.kernel.per_mode(covariance.diagonal)
        for matrix, diagonal in zip(out, diagonals, strict=True):
            matrix[np.ix_(p + old, p + old)] += self.kernel.between(self.sites[old], diagonal)
        for part, weights in self._weights():
            for matrix, diagonal in zip(out, diagonals, strict=True):
                rows = self.latent(self.kernel.to_sites(weights * diagonal))
                matrix[p + self.new[part], p:] += rows
                matrix[np.ix_(p + old, p + self.new[part])] += rows[:, old].T
        return out
