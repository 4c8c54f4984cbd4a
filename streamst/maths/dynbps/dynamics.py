"""The DYNBPS model, equation 8 of Presicce and Banerjee, and the interface of the back ends that carry its covariance.

    Y_t = X_t B_t + Ω_t + Υ_t       rows of Υ_t: noise · I, the paper's V, with noise = (1 − α) / α
    B_t = B_{t−1} + Ξ_t             rows of Ξ_t: drift · I
    Ω_t = ρ Ω_{t−1} + Ξ′_t          rows of Ξ′_t: ℛ, the sites' correlation. W is diag(drift · I, ℛ)

The state is (B, Ω), of length p + n. Candidates that share ℛ form a batch, and lie along the first axis (J).
Vectors over sites or over the state lie along the last axis, so a design is (p, n) and a field is (q, n).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from streamst.maths.arrays import Array, Generator
from streamst.maths.kernels import Kernel


@dataclass(frozen=True)
class Dynamics:
    """The fixed matrices of a batch of candidates. `noise` and `rho` are (J,), and `state_prior` is c0."""

    kernel: Kernel
    noise: Array
    rho: Array
    covariates: int = 0
    drift: float = 1.0
    state_prior: float = 1.0
    _over: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @cached_property
    def transition(self) -> Array:
        """The diagonal of the transition matrix G, (J, p + n)."""
        if not self.covariates:
            return np.broadcast_to(self.rho[:, None], (len(self.rho), self.kernel.size))
        out = np.ones((len(self.rho), self.covariates + self.kernel.size))
        out[:, self.covariates :] = self.rho[:, None]
        return out

    @cached_property
    def least_noise(self) -> float:
        return float(self.noise.min())

    def over(self, leads: Array) -> tuple[Array, Array]:
        """What is left of Ω after each lead, and the variance that its noise adds; (leads, J, 1). The same few
        leads are asked for at every step."""
        if (found := self._over.get(leads.tobytes())) is None:
            found = (self.rho ** leads[:, None])[..., None], self.accumulated(leads)[..., None]
            if len(self._over) < 8:
                self._over[leads.tobytes()] = found
        return found

    def accumulated(self, steps: Array | int) -> Array:
        """1 + ρ² + … over so many steps: the variance that the noise of Ω builds up. Shape (..., J)."""
        count, decay = np.asarray(steps)[..., None], self.rho**2
        return np.where(decay == 1, count, (1 - decay**count) / np.where(decay == 1, 1, 1 - decay))

    def unobserved_variance(self, age: Array | int) -> Array:
        """v_t = ρ² v_{t−1} + 1, v_0 = c0: the variance of Ω at a site that nothing has informed."""
        return self.accumulated(age) + self.state_prior * self.rho ** (2 * np.asarray(age)[..., None])


@dataclass(frozen=True)
class Blocks:
    """The parts of a state covariance that single sites' distributions need."""

    coefficients: Array  # (J, p, p)
    cross: Array  # (J, p, n)
    latent: Array  # (J, n), the diagonal

    def ahead(self, dynamics: Dynamics, leads: Array) -> "Blocks":
        """The same parts at each lead, along a new first axis, with no more data."""
        decay, added = dynamics.over(leads)
        latent = decay**2 * self.latent + added
        if not dynamics.covariates:
            return Blocks(self.coefficients, self.cross, latent)
        drift = np.multiply.outer(leads * dynamics.drift, np.eye(dynamics.covariates))[:, None]
        return Blocks(self.coefficients + drift, decay[..., None] * self.cross, latent)

    def signal(self, design: Array) -> Array:
        """The variance of XB + Ω at each site, (J, n)."""
        if not design.shape[-2]:
            return self.latent
        return self.latent + ((self.coefficients @ design + 2 * self.cross) * design).sum(-2)


class Update(Protocol):
    """One period's observation pattern, factorised. Q is the row covariance of the sites seen."""

    @property
    def log_determinant(self) -> Array:
        """log |Q|, (J,)."""

    def solve(self, vectors: Array) -> Array:
        """Q⁻¹ v for (J, k, n) vectors, zero at the sites not seen."""

    def precision(self, sites: Array) -> Array:
        """The block of Q⁻¹ for some of the sites seen, (J, m, m)."""

    def precision_diagonal(self) -> Array:
        """The diagonal of Q⁻¹, (J, n); meaningless at the sites not seen."""

    def apply(self, residual: Array) -> tuple[Array, Array, "Covariance"]:
        """The change of the state's mean (J, q, p + n), eᵀQ⁻¹e (J, q, q), and the filtered covariance."""


class Covariance(Protocol):
    """The row covariance of a batch's states."""

    def observe(self, dynamics: Dynamics, design: Array, seen: Array) -> Update:
        """Move one period on, and prepare to learn from the sites in the mask `seen`."""

    def blocks(self, dynamics: Dynamics) -> Blocks: ...

    def latent(self, dynamics: Dynamics) -> Array:
        """The row variance of Ω at each site, (J, n)."""

    def sample(self, dynamics: Dynamics, index: int, count: int, rng: Generator) -> Array:
        """Draws (count, p + n) with mean zero and the covariance of one candidate."""

    def dense(self, dynamics: Dynamics) -> Array:
        """The whole matrices, (J, p + n, p + n)."""
