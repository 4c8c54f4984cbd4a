"""The smoothing distribution of past fields, in the data's units, and the model's terms that make it up."""

from dataclasses import dataclass, replace

import numpy as np

from streamst.inference.dynbps.smoothed_moments import SmoothedMoments
from streamst.inference.dynbps.smoother import ForwardBackward
from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture


@dataclass(frozen=True)
class Smoothed:
    """A mixture of Student t distributions for each period, variable and place."""

    weights: Array  # (q, J)
    location: Array  # (periods, J, q, places)
    scale: Array
    dof: Array  # (q,)
    roots: tuple[int, ...]
    coherence: Array  # (periods, J, q, regions): a region's variance over what it would be if its places moved as one
    draws: Array  # (count, periods, q, places)
    parts: "Components | None"

    def marginal(self, time: int, variable: int) -> Mixture:
        location, scale = self.location[time, :, variable], self.scale[time, :, variable]
        weights = self.weights[variable, :, None]
        return Mixture(weights, location, scale, float(self.dof[variable]), self.roots[variable])

    def regional(self, time: int, variable: int, regions: Array) -> Mixture:
        """The distribution of weighted sums (k, places)."""
        sites = self.marginal(time, variable)
        if sites.root:
            # A sum of skewed values is matched by its mean and sd.
            mean, sd = sites.moments()
            sites = Mixture(sites.weights, mean[None], sd[None] * np.sqrt(1 - 2 / sites.dof), sites.dof, 1)
        location, scale = np.nan_to_num(sites.location) @ regions.T, np.nan_to_num(sites.scale) @ regions.T
        return replace(sites, location=location, scale=scale * np.sqrt(self.coherence[time, :, variable]))


@dataclass(frozen=True)
class Components:
    """The model's own terms, averaged over the candidates. With seasonal anomalies they have no units."""

    coefficients: Array  # (2, periods, q, p): the mean, then the sd
    latent: Array  # (2, periods, q, places)
    sigma: Array  # (q, q), the posterior mean; zero between groups

    @classmethod
    def of(cls, run: ForwardBackward, reading: SmoothedMoments) -> "Components":
        dof, weights = degrees_of_freedom(run), reading.weights
        inflation = dof / np.maximum(dof - 2, 1e-300)
        sigma = np.zeros((len(dof), len(dof)))
        for variables, group in zip(run.member.groups, run.last.groups, strict=True):
            scatters = np.concatenate([batch.scatter for batch in group.batches])
            scatter = np.tensordot(weights[variables].mean(0), scatters, 1)
            sigma[np.ix_(variables, variables)] = scatter * (inflation / dof)[variables[0]]
        terms = []
        for means, variances in (reading.coefficients, reading.latent):
            mean, variance = pooled(weights, means, variances * inflation[:, None])
            terms.append(np.array([mean, np.sqrt(variance)]))
        return cls(terms[0], terms[1], sigma)


def pooled(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and variance of mixtures by weights (q, J) of arrays (..., J, q, n)."""
    mean = (weights.T[..., None] * means).sum(-3, keepdims=True)
    return mean.squeeze(-3), (weights.T[..., None] * (variances + (means - mean) ** 2)).sum(-3)


def degrees_of_freedom(run: ForwardBackward) -> Array:
    dof = np.empty(run.member.variables)
    for variables, group in zip(run.member.groups, run.last.groups, strict=True):
        dof[variables] = group.batches[0].predictive_dof
    return dof
