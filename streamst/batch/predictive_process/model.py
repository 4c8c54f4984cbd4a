"""One variable's data and priors, and the unknowns of its model.

y_t(s) = x(s)'β_t + u_t(s) + N(0, τ²_t),   β_t = β_{t−1} + N(0, Σ_η),   u_0 = 0,
u_t(s) = u_{t−1}(s) + (the knot effects w*_t, kriged to s) + N(0, σ²_t · the share that the knots leave unexplained).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from streamst.maths.arrays import Array
from streamst.maths.kernels import decay


@dataclass(frozen=True)
class Priors:
    beta0_mean: Array
    beta0_covariance: Array
    sigma_eta: tuple[float, Array]  # degrees of freedom and scale matrix
    sigma2: tuple[float, float]  # shape and scale
    tau2: tuple[float, float]
    phi: tuple[float, float]  # bounds


@dataclass(frozen=True)
class Parameters:
    beta: Array  # (periods, coefficients)
    sigma_eta: Array
    tau2: Array  # (periods,), as are the next two
    sigma2: Array
    phi: Array
    knot_effects: Array  # (periods, knots)


class Basis(NamedTuple):
    """At one φ and for σ² = 1: with z ~ N(0, I), the knot effects are `root @ z` and are kriged to `z @ loadings`."""

    root: Array
    inverse_root: Array
    loadings: Array  # (knots, sites)
    unexplained: Array  # (sites,)


class Sites:
    """Some sites, as the model sees them. With no knots there is no spatial process."""

    def __init__(self, design: Array, positions: Array, knots: Array) -> None:
        self.design = np.ascontiguousarray(design)  # (coefficients, sites)
        self.knots = len(knots)
        self._among, self._between = cdist(knots, knots), cdist(knots, positions)

    def basis(self, phi: float) -> Basis:
        if not self.knots:
            return Basis(self._among, self._among, self._between, np.zeros(self.design.shape[1]))
        root = cholesky(np.exp(self._among * -phi))
        inverse = dtrtri(root, lower=1)[0]
        loadings = inverse @ decay(self._between, phi)
        return Basis(root, inverse, loadings, np.maximum(1 - np.einsum("kn,kn->n", loadings, loadings), 0))

    def steps(self, parameters: Parameters) -> tuple[Array, Array]:
        """The mean and variance, (periods, sites), of each step of x(s)'β_t + u_t(s), which starts from zero."""
        drift = np.diff(parameters.beta, axis=0, prepend=0) @ self.design
        variance = np.zeros_like(drift)
        for t in range(len(drift) if self.knots else 0):
            basis = self.basis(parameters.phi[t])
            drift[t] += basis.inverse_root @ parameters.knot_effects[t] @ basis.loadings
            variance[t] = parameters.sigma2[t] * basis.unexplained
        return drift, variance


@dataclass(frozen=True)
class Readings:
    values: Array  # (periods, sites), with zero in the gaps
    seen: Array  # 1.0 or 0.0

    @classmethod
    def of(cls, values: Array) -> "Readings":
        seen = np.isfinite(values)
        return cls(np.where(seen, values, 0).astype(float, order="C"), seen.astype(float, order="C"))

    def __getitem__(self, periods: slice) -> "Readings":
        return Readings(self.values[periods], self.seen[periods])


@dataclass(frozen=True)
class Model:
    readings: Readings
    sites: Sites
    priors: Priors


def cholesky(matrix: Array) -> Array:
    """LAPACK directly, because at these sizes the checks of numpy's wrapper cost more than the factor."""
    root, failed = dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("a matrix is not positive definite")
    return root
