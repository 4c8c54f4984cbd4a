"""Forecasts of a batch of DYNBPS candidates, any number of periods ahead. Designs are (leads, p, n)."""

from collections.abc import Iterator

import numpy as np

from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.filtering import FilterBatch, signal
from streamst.maths.dynbps.observation_operator import ObservationOperator
from streamst.maths.linear import correlated

# States are drawn about this many numbers at a time.
AT_ONCE = 2**23


def marginals(
    dynamics: Dynamics, batch: FilterBatch, leads: Array, designs: Array, operator: ObservationOperator | None = None
) -> tuple[Array, Array]:
    """Equation 7: the mean q(k), (leads, J, q, n), and the diagonal of its row covariance Q(k), (leads, J, n).

    These, and the designs, are at the batch's sites or else at the operator's places.
    """
    p, covariance = dynamics.covariates, batch.covariance
    mean = dynamics.over(leads)[0][..., None] * (
        operator.latent(batch.mean[..., p:]) if operator else batch.mean[..., p:]
    )
    if p:
        mean += batch.mean[..., :p] @ designs[:, None]
    blocks = operator.blocks(dynamics, covariance, batch.age) if operator else covariance.blocks(dynamics)
    ahead = blocks.ahead(dynamics, leads)
    return mean, ahead.signal(designs[:, None]) + dynamics.noise[:, None]


def sigma_roots(scatter: Array, dof: float, count: int, rng: Generator) -> Array:
    """Matrices A, (count, q, q), with AAᵀ ~ IW(dof, scatter), by Bartlett's decomposition."""
    q = len(scatter)
    bartlett = np.tril(rng.standard_normal((count, q, q)), -1)
    bartlett[:, range(q), range(q)] = np.sqrt(rng.chisquare(dof - np.arange(q), (count, q)))
    return np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett).mT


def deviations(
    dynamics: Dynamics,
    batch: FilterBatch,
    index: int,
    designs: Array,
    count: int,
    rng: Generator,
    operator: ObservationOperator | None = None,
) -> Array:
    """Algorithm S1: joint draws (count, leads, q, n) of one candidate's readings less their mean, at leads 1, 2, …"""
    p, q, kernel = dynamics.covariates, batch.mean.shape[1], dynamics.kernel
    out = np.empty((count, len(designs), q, designs.shape[-1]))
    for part in np.array_split(out, count * q * kernel.size // AT_ONCE + 1) if count else ():
        sigma, rows = sigma_roots(batch.scatter[index], batch.dof, len(part), rng), len(part) * q
        state = batch.covariance.sample(dynamics, index, rows, rng)
        unexplained = _unexplained(dynamics, batch, index, operator, rows, rng)
        for lead, design in enumerate(designs):
            state *= dynamics.transition[index]
            state[:, :p] += np.sqrt(dynamics.drift) * rng.standard_normal((rows, p))
            state[:, p:] += kernel.draw(rows, rng)
            reading = np.sqrt(dynamics.noise[index]) * rng.standard_normal((rows, out.shape[-1]))
            reading += signal(operator.state(state) if operator else state, design)
            if operator and len(operator.new):
                reading[:, operator.new] += next(unexplained)
            part[:, lead] = sigma @ reading.reshape(len(part), q, out.shape[-1])
    return out


def _unexplained(
    dynamics: Dynamics, batch: FilterBatch, index: int, operator: ObservationOperator | None, count: int, rng: Generator
) -> Iterator[Array]:
    """Draws of the part of Ω at new places that the sites cannot explain, lead after lead."""
    assert operator
    part = np.sqrt(dynamics.unobserved_variance(batch.age)[index]) * correlated(operator.schur_root, count, rng)
    while True:
        part = dynamics.rho[index] * part + correlated(operator.schur_root, count, rng)
        yield part
