"""The Kalman filter of a fitted dynamic predictive process (Finley, Banerjee and Gelfand 2012).

Only the level x(s)'β_t + u_t(s) is carried. It is a random walk whose steps have a diagonal covariance plus one of low
rank. The level's own covariance is held in that form too, so a step is linear in the sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from streamst.fields import Schema
from streamst.maths.arrays import Array
from streamst.online.member import ForecastRequest, Observation, Predictive


@dataclass(frozen=True)
class Covariance:
    """diag(own) + shared' shared."""

    own: Array  # (n,)
    shared: Array  # (rank, n)

    @property
    def diagonal(self) -> Array:
        return self.own + np.einsum("kn,kn->n", self.shared, self.shared)

    def __add__(self, other: "Covariance") -> "Covariance":
        return Covariance(self.own + other.own, np.vstack([self.shared, other.shared]))

    def cut(self, rank: int, noise: float) -> "Covariance":
        """The leading directions, with the variance of the rest given to each site as its own."""
        diagonal = self.diagonal
        # As correlations, or the growing variance of silent sites would take every direction.
        scaled = self.shared / np.sqrt(diagonal + noise)
        leading = np.linalg.eigh(scaled @ scaled.T)[1][:, -rank:].T @ self.shared
        shared = np.pad(leading, ((0, rank - len(leading)), (0, 0)))
        return Covariance(np.maximum(diagonal - np.einsum("kn,kn->n", shared, shared), 0), shared)


@dataclass(frozen=True)
class Walk:
    """One variable's level after the last period, and what the fit says of its steps and its readings."""

    mean: Array
    doubt: Covariance
    steps: Covariance
    noise: float

    def given(self, values: Array) -> "Walk":
        prior, seen = self.doubt + self.steps, np.isfinite(values)
        innovation, weights = np.where(seen, values - self.mean, 0.0), seen / (prior.own + self.noise)
        weighted, gain = prior.shared * weights, prior.own * weights
        root = np.linalg.cholesky(weighted @ prior.shared.T + np.eye(len(weighted)))
        inverse = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        shared = inverse @ prior.shared
        common = inverse @ (weighted @ innovation) @ shared
        doubt = Covariance(prior.own * (1 - gain), shared * (1 - gain)).cut(len(self.doubt.shared), self.noise)
        return Walk(self.mean + common + gain * (innovation - common), doubt, self.steps, self.noise)


class PredictiveProcess:
    """Each variable's anomalies are filtered on their own, as they were fitted."""

    def __init__(self, schema: Schema, sites: int, variables: int) -> None:
        self._positions, self._variables = schema.domain.positions[:sites], variables

    def promote(self, state: tuple[Walk, ...] | None, learned: Mapping[str, Array]) -> tuple[Walk, ...]:
        return tuple(self._walk(state[index] if state else None, learned, index) for index in range(self._variables))

    def step(self, state: tuple[Walk, ...], observation: Observation) -> tuple[Walk, ...]:
        return tuple(walk.given(values) for walk, values in zip(state, observation.anomaly, strict=True))

    def predict(self, state: tuple[Walk, ...], request: ForecastRequest) -> Predictive:
        return Predictive.about(np.tile([walk.mean for walk in state], (len(request.leads), 1, 1, 1)))

    def _walk(self, old: Walk | None, learned: Mapping[str, Array], index: int) -> Walk:
        sites, knots, noise = len(self._positions), learned["knots"], float(learned["tau2"][index])
        known = learned["design"][index, :, :sites]
        # A station that joined after the fit has the mean covariates, like one whose own are missing.
        design = np.pad(known, ((0, 0), (0, sites - known.shape[1])), mode="mean")
        steps = Covariance(np.zeros(sites), np.linalg.cholesky(learned["sigma_eta"][index]).T @ design)
        if len(knots):
            steps += _kriged(self._positions, knots, learned["sigma2"][index], learned["phi"][index])
        if old is None or len(old.mean) != sites:
            # Anomalies have a variance of one, and are taken to vary together as their steps do.
            size = 1 / steps.diagonal.mean()
            mean, doubt = np.zeros(sites), Covariance(steps.own * size, steps.shared * np.sqrt(size))
        elif len(knots):
            mean, doubt = old.mean, old.doubt
        else:
            # With no walk of its own, a site could never lose what lies outside the regression.
            onto = np.linalg.pinv(design)
            mean, doubt = old.mean @ onto @ design, Covariance(steps.own, old.doubt.shared @ onto @ design)
        return Walk(mean, doubt.cut(2 * len(steps.shared), noise), steps, noise)


def _kriged(positions: Array, knots: Array, sigma2: float, phi: float) -> Covariance:
    root = np.linalg.cholesky(np.exp(-phi * cdist(knots, knots)))
    loadings = solve_triangular(root, np.exp(-phi * cdist(knots, positions)), lower=True)
    return Covariance(sigma2 * np.maximum(1 - np.square(loadings).sum(0), 0), np.sqrt(sigma2) * loadings)
