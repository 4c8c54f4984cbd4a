"""One step back in time: equation 6. Given the next state Θ′, this one is normal with mean h and row covariance H.

    h = m + K (Θ′ − G m)       H = C − K G C       K = C Gᵀ (G C Gᵀ + W)⁻¹

These are lines 9 and 10 of algorithm 3 by Woodbury's identity, which spares the inverses of C and W. A link holds K
and H. From the next period's smoothed covariance S it also gives this period's, H + K S Kᵀ.
"""

from functools import cache, cached_property
from math import prod

import numpy as np
from scipy.special import ndtri

from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.spectral import Spectral, negligible
from streamst.maths.linear import root, solve_semidefinite, whiteners


def link(dynamics: Dynamics, filtered: Dense | Spectral, later: Dense | Spectral) -> "DenseLink | SpectralLink":
    """The step back to a filtered covariance from the next period's smoothed one."""
    if isinstance(filtered, Spectral) and isinstance(later, Spectral):
        return SpectralLink(dynamics, filtered, later)
    return DenseLink(dynamics, Dense(filtered.dense(dynamics)), later.dense(dynamics))


def rotate(dynamics: Dynamics, states: Array, into_basis: bool) -> Array:
    """States taken into the eigenbasis of ℛ, or back to the sites."""
    p, kernel = dynamics.covariates, dynamics.kernel
    latent = (kernel.to_basis if into_basis else kernel.to_sites)(states[..., p:])
    return np.concatenate([states[..., :p], latent], axis=-1) if p else latent


class DenseLink:
    """The step back with whole matrices."""

    in_basis = False

    def __init__(self, dynamics: Dynamics, filtered: Dense, later: Array) -> None:
        self._filtered, self._later, self._ahead = filtered.matrices, later, filtered.evolved(dynamics)
        self._moved = dynamics.transition[..., None] * filtered.matrices
        self._gain = np.array([solve_semidefinite(*pair) for pair in zip(self._ahead, self._moved, strict=True)])  # Kᵀ

    def gain(self, vectors: Array) -> Array:
        """K v for (J, k, p + n) vectors over sites."""
        return vectors @ self._gain

    def smoothed(self) -> Dense:
        change = self._gain.mT @ (self._later - self._ahead) @ self._gain
        return Dense(self._filtered + 0.5 * (change + change.mT))

    def draw(self, index: int, later: Array, sigma: Array, rng: Generator) -> Array:
        """Deviations (paths, q, p + n) from the smoothed mean, given the next ones and each path's root of Σ."""
        factor = root(self._filtered[index] - self._moved[index].T @ self._gain[index]).astype(later.dtype)
        noise = sigma @ rng.standard_normal((*later.shape[:2], len(factor)), later.dtype)
        return _times(later, self._gain[index].astype(later.dtype)) + _times(noise, factor)


class SpectralLink:
    """The step back in the eigenbasis, where W is diagonal: K = diag(g) + ZᵀM and H = diag(d) + ZᵀZ, for thin Z, M."""

    in_basis = True

    def __init__(self, dynamics: Dynamics, filtered: Spectral, later: Spectral) -> None:
        self._dynamics, self._later, p = dynamics, later, dynamics.covariates
        padding, transition = ((0, 0), (p, 0)), dynamics.transition
        diagonal = np.pad(dynamics.kernel.per_mode(filtered.diagonal), padding)
        noise = np.r_[np.full(p, dynamics.drift), dynamics.kernel.eigenvalues]
        ahead = transition**2 * diagonal + noise
        inverse = np.divide(1.0, ahead, out=np.zeros(ahead.shape), where=ahead > 0)
        self._g, self._d = transition * diagonal * inverse, diagonal * noise * inverse
        factor, lift = filtered.in_basis(dynamics), None
        if p and not dynamics.drift:
            # Fixed coefficients are known from the next state. The rest is Ω less its regression on them.
            lift = np.linalg.pinv(factor[..., :p], rtol=1e-12) @ factor
            factor = factor - factor[..., :p] @ lift
        scaled = factor * (transition * np.sqrt(inverse))[:, None]
        white = whiteners(scaled @ scaled.mT + np.eye(filtered.rank)) @ factor
        self._factor, self._m = white * (1 - self._g * transition)[:, None], white * (transition * inverse)[:, None]
        self._noisy = filtered.rank  # the rows of Z that count in H
        if lift is not None:
            picks = np.broadcast_to(np.eye(*lift.shape[1:]), lift.shape)
            self._factor = np.concatenate([self._factor, lift - self._gain(transition[:, None] * lift)], axis=1)
            self._m = np.concatenate([self._m, picks], axis=1)

    def _gain(self, vectors: Array) -> Array:
        return self._g[:, None] * vectors + vectors @ self._m.mT @ self._factor

    def gain(self, vectors: Array) -> Array:
        return rotate(self._dynamics, self._gain(rotate(self._dynamics, vectors, True)), False)

    def smoothed(self) -> Spectral:
        dynamics, p = self._dynamics, self._dynamics.covariates
        later = np.pad(dynamics.kernel.per_mode(self._later.diagonal), ((0, 0), (p, 0)))
        diagonal = dynamics.kernel.distinct((self._d + self._g**2 * later)[:, p:])
        # Past the diagonal, H + K S Kᵀ is leftᵀ right: a sum with cross terms, yet positive semidefinite as a whole.
        weighted = self._m * later[:, None]
        cross, carried = weighted * self._g[:, None], self._gain(self._later.in_basis(dynamics))
        inner = weighted @ self._m.mT @ self._factor + cross
        inner[:, : self._noisy] += self._factor[:, : self._noisy]
        left = np.concatenate([self._factor, cross, carried], axis=1)
        right = np.concatenate([inner, self._factor, carried], axis=1)
        factor, rank = np.zeros(left.shape), 0
        for index, tolerance in enumerate(negligible(dynamics) if left.shape[1] else ()):
            rank = max(rank, _pivoted_root(left[index], right[index], 0.1 * tolerance, factor[index]))
        factor = factor[:, :rank].copy()
        return Spectral(diagonal, dynamics.kernel.site_variances(diagonal), rotate(dynamics, factor, False), factor)

    @cached_property
    def _single(self) -> list[Array]:
        return [part.astype(np.float32) for part in (self._g, np.sqrt(self._d), self._m, self._factor)]

    def draw(self, index: int, later: Array, sigma: Array, rng: Generator) -> Array:
        g, sd, m, factor = (part[index] for part in self._single)
        noise = sigma @ _coarse_normals((*later.shape[:2], len(factor) + len(g)), rng)
        noise[..., self._noisy : len(factor)] = 0.0
        out = _times(_times(later, m.T) + noise[..., : len(factor)], factor)
        out += g * later
        out += sd * noise[..., len(factor) :]
        return out


@cache
def _normal_table() -> Array:
    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return (values / values.std()).astype(np.float32)


def _coarse_normals(shape: tuple[int, ...], rng: Generator) -> Array:
    """Normal draws to 16 bits, at a fifth of the cost. Each site sums one for every mode, which hides the steps."""
    count = prod(shape)
    return _normal_table().take(rng.bit_generator.random_raw(count // 4 + 1).view(np.uint16)[:count]).reshape(shape)


def _times(vectors: Array, matrix: Array) -> Array:
    """One large product, where broadcasting would make many small ones."""
    count = vectors.shape[0] * vectors.shape[1]
    return (vectors.reshape(count, len(matrix)) @ matrix).reshape(*vectors.shape[:2], matrix.shape[1])


@compiled(fastmath=True)
def _pivoted_root(left: Array, right: Array, tolerance: float, out: Array) -> int:
    """Fill `out` with a pivoted Cholesky factor of leftᵀ right, which is never formed, and return its rank."""
    terms, size = left.shape
    rest = np.zeros(size)
    for term in range(terms):
        for i in range(size):
            rest[i] += left[term, i] * right[term, i]
    for rank in range(min(terms, size)):
        pivot, largest = 0, rest[0]
        for i in range(size):
            if rest[i] > largest:
                pivot, largest = i, rest[i]
        if rank == 0:
            tolerance = max(tolerance, 1e-15 * largest)
        if largest <= tolerance:
            return rank
        row, scale = out[rank], 1.0 / np.sqrt(largest)
        for term in range(terms):
            share, source = left[term, pivot] * scale, right[term]
            for i in range(size):
                row[i] += share * source[i]
        for earlier in range(rank):
            share, source = out[earlier, pivot] * scale, out[earlier]
            for i in range(size):
                row[i] -= share * source[i]
        for i in range(size):
            rest[i] -= row[i] * row[i]
        rest[pivot] = 0.0
    return min(terms, size)
