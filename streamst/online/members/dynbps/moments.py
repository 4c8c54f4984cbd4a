"""Forecasts of DYNBPS without covariates, from three moments at each site: equation 7, for all leads at once.

At lead k the mean is ρᵏ Ω, and the squared scale is ρ²ᵏ V + (1 + ρ² + … + ρ²ᵏ⁻² + noise) S. Here S is the estimate of
Σ's diagonal, and V the variance of Ω in the data's units. All three are linear in a blend of several filters.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.filtering import FilterBatch

_NONE_FILLED = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Moments:
    """Weighted sums over filters. They are added to in place, by whoever made them."""

    sums: Array  # Ω, V and S, (3, J, q, sites)
    weight: Array  # (q, sites)
    tails: Array  # (2, q): over all the sites, the sums of weight and of weight / degrees of freedom

    @classmethod
    def zero(cls, candidates: int, variables: int, sites: int) -> "Moments":
        return cls(np.zeros((3, candidates, variables, sites)), np.zeros((variables, sites)), np.zeros((2, variables)))

    def add(
        self,
        dynamics: tuple[Dynamics, ...],
        batches: tuple[FilterBatch, ...],
        filled: Array | None,
        variables: Array,
        sources: Array,
        sites: Array,
        weights: Array,
    ) -> None:
        """Add one group of variables. Each of `sites` takes the site `sources` of the batches, or nothing for −1."""
        first, filled = 0, _NONE_FILLED if filled is None else filled
        for own, batch in zip(dynamics, batches, strict=True):
            posterior = (batch.mean, batch.covariance.latent(own), batch.scatter, batch.predictive_dof, own.noise)
            _add(self.sums, self.weight, self.tails, first, variables, sources, sites, weights, *posterior, filled)
            first += len(own.noise)

    def include(self, part: "Moments", sites: Array, sources: Array) -> None:
        """Add the sums of a part of the domain. Each of `sites` takes its site `sources`."""
        _include(
            self.sums.reshape(-1, self.weight.shape[1]), part.sums.reshape(-1, part.weight.shape[1]), sites, sources
        )
        _include(self.weight, part.weight, sites, sources)
        self.tails[:] += part.tails


@compiled
def _include(total: Array, part: Array, sites: Array, sources: Array) -> None:
    for row in range(len(total)):
        for index in range(len(sites)):
            total[row, sites[index]] += part[row, sources[index]]


@compiled
def _add(
    sums: Array,
    weight: Array,
    tails: Array,
    first: int,
    variables: Array,
    sources: Array,
    sites: Array,
    weights: Array,
    mean: Array,
    latent: Array,
    scatter: Array,
    dof: float,
    noise: Array,
    filled: Array,
) -> None:
    covariates = mean.shape[2] - latent.shape[1]
    for row, variable in enumerate(variables):
        for j in range(len(mean)):
            sigma, own = scatter[j, row, row] / dof, latent[j]
            for index, source in enumerate(sources):
                if source < 0:
                    continue
                site, share = sites[index], weights[index]
                variance = _variance(own, filled, sigma, noise[j], first + j, row, source)
                sums[0, first + j, variable, site] += share * mean[j, row, covariates + source]
                sums[1, first + j, variable, site] += share * variance
                sums[2, first + j, variable, site] += share * sigma
                if first + j == 0:
                    weight[variable, site] += share
                    tails[0, variable] += share
                    tails[1, variable] += share / dof


@compiled
def _variance(latent: Array, filled: Array, sigma: float, noise: float, j: int, row: int, site: int) -> float:
    """V. The filter took any filled values for observed ones, and passes a share α² of their variance on."""
    return sigma * latent[site] + (filled[j, row, site] / (1 + noise) ** 2 if len(filled) else 0.0)


@compiled
def _over(rho: float, noise: float, lead: int) -> tuple[float, float]:
    """ρᵏ, and the factor of S."""
    decay, added = 1.0, noise
    for _ in range(lead):
        added += decay * decay
        decay *= rho
    return decay, added


@compiled
def ahead(sums: Array, weight: Array, rho: Array, noise: Array, leads: Array) -> tuple[Array, Array]:
    """The location and scale, (leads, J, q, sites), of a blend. A site with no weight is given 0 ± 1."""
    _, count, q, n = sums.shape
    location, scale = np.empty((len(leads), count, q, n)), np.empty((len(leads), count, q, n))
    for index, lead in enumerate(leads):
        for j in range(count):
            decay, added = _over(rho[j], noise[j], lead)
            for variable in range(q):
                for site in range(n):
                    location[index, j, variable, site] = decay * sums[0, j, variable, site]
                    variance = decay * decay * sums[1, j, variable, site] + added * sums[2, j, variable, site]
                    scale[index, j, variable, site] = math.sqrt(variance + (weight[variable, site] == 0))
    return location, scale


def write_ahead(
    dynamics: tuple[Dynamics, ...],
    batches: tuple[FilterBatch, ...],
    filled: Array | None,
    variables: Array,
    sources: Array,
    leads: Array,
    out: tuple[Array, Array],
) -> None:
    """The same for one group of variables of a single filter, with no sums between. A source of −1 gives 0 ± 1."""
    first, filled = 0, _NONE_FILLED if filled is None else filled
    for own, batch in zip(dynamics, batches, strict=True):
        posterior = (batch.mean, batch.covariance.latent(own), batch.scatter, batch.predictive_dof, own.noise)
        _write_ahead(*out, first, variables, sources, leads, own.rho, *posterior, filled)
        first += len(own.noise)


@compiled
def _write_ahead(
    location: Array,
    scale: Array,
    first: int,
    variables: Array,
    sources: Array,
    leads: Array,
    rho: Array,
    mean: Array,
    latent: Array,
    scatter: Array,
    dof: float,
    noise: Array,
    filled: Array,
) -> None:
    level, variance = np.empty(len(sources)), np.empty(len(sources))
    for j in range(len(mean)):
        for row, variable in enumerate(variables):
            sigma, own = scatter[j, row, row] / dof, latent[j]
            for site, source in enumerate(sources):
                level[site] = mean[j, row, source] if source >= 0 else 0.0
                variance[site] = _variance(own, filled, sigma, noise[j], first + j, row, source) if source >= 0 else 0.0
            for index, lead in enumerate(leads):
                decay, added = _over(rho[j], noise[j], lead)
                centre, spread = location[index, first + j, variable], scale[index, first + j, variable]
                for site in range(len(sources)):
                    centre[site] = decay * level[site]
                    sd = math.sqrt(decay * decay * variance[site] + added * sigma)
                    spread[site] = sd if sources[site] >= 0 else 1.0
