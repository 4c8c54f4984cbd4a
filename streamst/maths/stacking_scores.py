"""Many Student t forecasts against what came, in one pass."""

import numpy as np
from scipy.special import erf

from streamst.maths import student
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.student import lookup

# Odd, so that the density is a whole power; and above 8, so that a fourth power has a variance.
DOF = 11
_PEAK = float(np.exp(student.log_density(np.zeros(()), DOF)))


def likelihoods(forecasts: Array, values: Array, censored: Array, scored: Array) -> tuple[Array, Array]:
    """Likelihoods over the best component's, and the EM estimate of each squared error over its scale.

    `forecasts` is (leads, 2 or more, q, J, n), with locations and scales first. `values` and the mask `scored` are
    (leads, q, n). Where `censored`, (q, n), a value is known only to be at most that. Both results are
    (leads, q, J, n), and zero where nothing is scored.
    """
    densities, squares = np.zeros((2, len(forecasts), *forecasts.shape[2:]))
    _likelihoods(forecasts, values, censored, scored, student.table(float(DOF)), densities, squares)
    return densities, squares


@compiled(fastmath=True)
def _likelihoods(
    forecasts: Array, values: Array, censored: Array, scored: Array, pieces: Array, densities: Array, squares: Array
) -> None:
    leads, variables, count, sites = densities.shape
    best = np.empty(sites)
    for lead in range(leads):
        for v in range(variables):
            for site in range(sites):
                best[site] = 0.0
            for j in range(count):
                for site in range(sites):
                    if not scored[lead, v, site]:
                        continue
                    sharpness = 1.0 / forecasts[lead, 1, v, j, site]
                    z = min(max((values[lead, v, site] - forecasts[lead, 0, v, j, site]) * sharpness, -1e6), 1e6)
                    if censored[v, site]:
                        density, slope = lookup(pieces, max(z, -30.0))
                        square = 1.0 - max(z, -30.0) * slope / density
                    else:
                        shrink = DOF / (DOF + z * z)
                        density, square = _PEAK * sharpness * shrink ** ((DOF + 1) // 2), (DOF + 1) * (1.0 - shrink)
                    densities[lead, v, j, site], squares[lead, v, j, site] = density, square
                    best[site] = max(best[site], density)
            for j in range(count):
                for site in range(sites):
                    if best[site] > 0:
                        densities[lead, v, j, site] = max(densities[lead, v, j, site] / best[site], 1e-26)


def _distance_polynomial() -> tuple[float, ...]:
    """E|X| / √E[X²] for a normal X, in the share of E[X²] that is its squared mean. It is within 1e-4."""
    share = np.sin(np.linspace(1e-3, np.pi / 2 - 1e-3, 200)) ** 2
    mean, sd = np.sqrt(share), np.sqrt(1 - share)
    exact = mean * erf(mean / sd / np.sqrt(2)) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)
    return tuple(np.polyfit(share, exact, 10).tolist())


_DISTANCE = _distance_polynomial()
# The variance of the normal whose mean distance from its centre is that of a t of scale one.
_AS_NORMAL = float(np.pi / 2 * (2 * DOF / (DOF - 1) * _PEAK) ** 2)


@compiled(fastmath=True, inline=True)
def _distance(mean: float, variance: float) -> float:
    square = mean * mean + variance
    share, ratio = mean * mean / square, 0.0
    for power in range(len(_DISTANCE)):
        ratio = ratio * share + _DISTANCE[power]
    return np.sqrt(square) * ratio


@compiled(fastmath=True)
def energies(forecasts: Array, values: Array, unsure: Array, weight: Array) -> Array:
    """Matrices H, (leads, q, J, J), such that wᵀHw / 2 is the weighted sum over sites of a mixture's CRPS.

    The CRPS is E|X − y| − E|X − X′| / 2, for which each component is taken as normal. `values`, their variances
    `unsure` and `weight` are (leads, q, n), and finite.
    """
    leads, _, variables, count, sites = forecasts.shape
    out, misses = np.empty((leads, variables, count, count)), np.empty(count)
    errors, spreads = np.empty((count, sites)), np.empty((count, sites))
    for lead in range(leads):
        for v in range(variables):
            for j in range(count):
                for site in range(sites):
                    errors[j, site] = min(max(forecasts[lead, 0, v, j, site] - values[lead, v, site], -1e4), 1e4)
                    spreads[j, site] = _AS_NORMAL * np.float64(forecasts[lead, 1, v, j, site]) ** 2 + 1e-30
                total = 0.0
                for site in range(sites):
                    total += weight[lead, v, site] * _distance(
                        errors[j, site], spreads[j, site] + unsure[lead, v, site]
                    )
                misses[j] = total
                for k in range(j + 1):
                    total = 0.0
                    for site in range(sites):
                        apart = _distance(errors[j, site] - errors[k, site], spreads[j, site] + spreads[k, site])
                        total += weight[lead, v, site] * apart
                    out[lead, v, j, k] = out[lead, v, k, j] = misses[j] + misses[k] - total
    return out


@compiled(fastmath=True)
def shrunk_means(sums: Array, counts: Array, prior: float) -> Array:
    """Each site's mean, leaning by `prior` cases on the mean over all sites, which leans by one at each site on 1.

    `sums` is (leads, q, J, n), and `counts` the same, or (leads, q, 1, n) if the components share them. A component
    with fewer cases than those before it leans on 1 by as much less.
    """
    leads, variables, count, sites = sums.shape
    out = np.empty(sums.shape)
    for lead in range(leads):
        for v in range(variables):
            cases = reporting = most = 0.0
            for j in range(count):
                own = counts[lead, v, min(j, counts.shape[2] - 1)]
                if j < counts.shape[2]:
                    cases, reporting = 0.0, 1e-9
                    for site in range(sites):
                        cases += own[site]
                        reporting += own[site] > 0
                    most = max(most, cases)
                    reporting *= (cases + 1e-9) / (most + 1e-9)
                total = reporting
                for site in range(sites):
                    total += sums[lead, v, j, site]
                leaning = prior * total / (cases + reporting)
                for site in range(sites):
                    out[lead, v, j, site] = (sums[lead, v, j, site] + leaning) / (own[site] + prior)
    return out
