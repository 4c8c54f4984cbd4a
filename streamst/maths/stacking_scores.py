"""Many Student t forecasts against what came, and the sums from which their spreads are calibrated.

Forecasts are (leads, 3, q, J, n), in single precision: the locations, the scales, and the factor on the variance that
each scale includes. Sites lie along the last axis, so the loops vectorise.
"""

import numpy as np
from scipy.special import erf

from streamst.maths import student
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.student import lookup, moments_below

# Odd, so that the density is a whole power; and above 8, so that a fourth power has a variance.
DOF = 11
_PEAK = float(np.exp(student.log_density(np.zeros(()), DOF)))


@compiled
def outcomes(cycles: Array, values: Array, weight: Array, loss_weight: Array) -> tuple[Array, Array, Array]:
    """A field as anomalies of each lead's cycle, a mask of those that count, and their shares of the period.

    `cycles` is (leads, 2, q, n), the mean and sd. The others are (q, n), and the results (leads, q, n). A share
    is the product of the two weights, over the number of sites that have any.
    """
    leads, _, variables, sites = cycles.shape
    shape = leads, variables, sites
    anomalies, scored, shares = np.empty(shape), np.empty(shape, np.bool_), np.empty(shape)
    for lead in range(leads):
        for v in range(variables):
            count = 0
            for site in range(sites):
                sd = cycles[lead, 1, v, site]
                anomaly = (values[v, site] - cycles[lead, 0, v, site]) / (sd if sd > 0 else np.inf)
                counts = (weight[v, site] > 0) & (abs(anomaly) < np.inf) & (sd > 0)
                share = weight[v, site] * loss_weight[v, site] if counts else 0.0
                anomalies[lead, v, site], scored[lead, v, site], shares[lead, v, site] = anomaly, counts, share
                count += share > 0
            for site in range(sites):
                shares[lead, v, site] /= max(count, 1)
    return anomalies, scored, shares


@compiled
def mixture_errors(
    forecasts: Array, weights: Array, values: Array, censored: Array, scored: Array, pieces: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """How each component and their mixture fared. Where `censored`, (q, n), a value is known only to be at most that.

    The weights are (leads, q, J, n or 1), the values and the mask `scored` (leads, q, n), and `pieces` is the table of
    the t distribution. The first two results are (leads, q, J, n), and the others (leads, q, n):

        likelihoods   zero where nothing is scored
        squares       the EM estimates of the squared errors over the scales, likewise
        square        their mean, by the components' posterior probabilities
        error         the mixture's, over its mean scale; NaN where nothing is scored
        expected      the values, finite: a censored one is what the mixture expects below it
        variance      of that expectation
    """
    leads, _, variables, count, sites = forecasts.shape
    likelihoods, squares = np.empty((leads, variables, count, sites)), np.empty((leads, variables, count, sites))
    square, error = np.empty(values.shape), np.empty(values.shape)
    expected, variance = np.empty(values.shape), np.zeros(values.shape)
    for lead in range(leads):
        for v in range(variables):
            location, scale = forecasts[lead, 0, v], forecasts[lead, 1, v]
            value, counts = values[lead, v], scored[lead, v]
            _likelihoods(location, scale, value, censored[v], counts, pieces, likelihoods[lead, v], squares[lead, v])
            sums = _weighted_sums(weights[lead, v], location, scale, likelihoods[lead, v], squares[lead, v])
            for site in range(sites):
                centre, width = sums[0, site], sums[1, site]
                square[lead, v, site] = sums[3, site] / (sums[2, site] + 1e-300)
                z = (value[site] - centre) / width if counts[site] else 0.0
                if censored[v, site]:
                    z, second = moments_below(z)
                    variance[lead, v, site] = width * width * abs(second - z * z)
                expected[lead, v, site] = centre + width * z if censored[v, site] or not counts[site] else value[site]
                error[lead, v, site] = z if counts[site] else np.nan
    return likelihoods, squares, square, error, expected, variance


@compiled(fastmath={"contract", "nsz"})
def _likelihoods(
    location: Array,
    scale: Array,
    values: Array,
    censored: Array,
    scored: Array,
    pieces: Array,
    likelihoods: Array,
    squares: Array,
) -> None:
    """Fill the last two, (J, n), for one lead and variable."""
    count, sites = location.shape
    for j in range(count):
        for site in range(sites):
            width = np.float64(scale[j, site])
            miss = min(abs(values[site] - location[j, site]), 1e6 * width)
            ratio = DOF * width / (DOF * width * width + miss * miss)
            shrink = ratio * width
            likelihoods[j, site] = _PEAK * ratio * shrink ** ((DOF - 1) // 2) if scored[site] else 0.0
            squares[j, site] = (DOF + 1) * (1.0 - shrink) if scored[site] else 0.0
    for site in range(sites):
        if censored[site] and scored[site]:
            for j in range(count):
                z = min(max((values[site] - location[j, site]) / scale[j, site], -30.0), 1e6)
                chance, density = lookup(pieces, z)
                likelihoods[j, site], squares[j, site] = chance, 1.0 - z * density / chance


@compiled(fastmath=True)
def _weighted_sums(weights: Array, location: Array, scale: Array, likelihoods: Array, squares: Array) -> Array:
    """Sums over the components, (4, n), of the locations, the scales, the likelihoods and those times the squares."""
    count, sites = location.shape
    sums, shared = np.zeros((4, sites)), weights.shape[1] == 1
    for j in range(count):
        if shared and weights[j, 0] == 0:
            continue
        for site in range(sites):
            weight = weights[j, 0] if shared else weights[j, site]
            sums[0, site] += weight * location[j, site]
            sums[1, site] += weight * scale[j, site]
            sums[2, site] += weight * likelihoods[j, site]
            sums[3, site] += weight * likelihoods[j, site] * squares[j, site]
    return sums


def _distance_polynomial() -> tuple[np.float32, ...]:
    """E|X| / √E[X²] for a normal X, in 2 E[X]² / E[X²] − 1. It is within 1e-4."""
    share = np.sin(np.linspace(1e-3, np.pi / 2 - 1e-3, 200)) ** 2
    mean, sd = np.sqrt(share), np.sqrt(1 - share)
    exact = mean * erf(mean / sd / np.sqrt(2)) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)
    return tuple(np.polyfit(2 * share - 1, exact, 10).astype(np.float32))


_DISTANCE = _distance_polynomial()
# The variance of the normal whose mean distance from its centre is that of a t of scale one.
_AS_NORMAL = float(np.pi / 2 * (2 * DOF / (DOF - 1) * _PEAK) ** 2)


# Sums may be reordered, but roots and quotients are exact, and not the processor's own estimates.
_REORDERED = {"reassoc", "contract", "nnan", "ninf", "nsz"}
# Rows of sites are padded to a multiple of this, which is the widest vector of single precision.
_LANES = 16


# If its products could be reordered, the compiler would divide once for each power.
@compiled(fastmath={"contract"})
def _distance(mean: np.float32, variance: np.float32) -> np.float32:
    """E|X| for a normal X."""
    square = mean * mean + variance
    x, ratio = (mean * mean - variance) / square, np.float32(0.0)
    for power in range(len(_DISTANCE)):
        ratio = ratio * x + _DISTANCE[power]
    return np.sqrt(square) * ratio


@compiled(fastmath=_REORDERED)
def energies(forecasts: Array, values: Array, unsure: Array, weight: Array) -> Array:
    """Matrices H, (leads, q, J, J), such that wᵀHw / 2 is the weighted sum over sites of a mixture's CRPS.

    The CRPS is E|X − y| − E|X − X′| / 2, for which each component is taken as normal. `values`, their variances
    `unsure` and `weight` are (leads, q, n), and finite. The distances are in single precision, as the forecasts are.
    """
    leads, _, variables, count, sites = forecasts.shape
    padded = (sites + _LANES - 1) // _LANES * _LANES
    out, apart = np.empty((leads, variables, count, count)), np.empty((count + 1, count))
    # The last row is the value itself.
    errors, spreads = np.zeros((count + 1, padded), np.float32), np.ones((count + 1, padded), np.float32)
    shares = np.zeros(padded, np.float32)
    for lead in range(leads):
        for v in range(variables):
            for site in range(sites):
                shares[site], spreads[count, site] = weight[lead, v, site], min(unsure[lead, v, site], 1e30)
            for j in range(count):
                for site in range(sites):
                    errors[j, site] = min(max(forecasts[lead, 0, v, j, site] - values[lead, v, site], -1e4), 1e4)
                    spreads[j, site] = min(_AS_NORMAL * np.float64(forecasts[lead, 1, v, j, site]) ** 2 + 1e-30, 1e30)
            for j in range(count + 1):
                for k in range(min(j + 1, count)):
                    total = np.float32(0.0)
                    for site in range(padded):
                        distance = _distance(errors[j, site] - errors[k, site], spreads[j, site] + spreads[k, site])
                        total += shares[site] * distance
                    apart[j, k] = total
            for j in range(count):
                for k in range(j + 1):
                    out[lead, v, j, k] = out[lead, v, k, j] = apart[count, j] + apart[count, k] - apart[j, k]
    return out


@compiled
def add_crps(sums: Array, forgetting: float, matrices: Array, weights: Array, reference: int) -> Array:
    """forgetting · sums, (2, q), plus twice the CRPS of the mixture and of one component, in the first q problems.

    The `matrices` are those of `energies`, (problems, J, J), and the weights are (problems, J, 1).
    """
    out = np.empty(sums.shape)
    for v in range(sums.shape[1]):
        total = 0.0
        for j in range(weights.shape[1]):
            for k in range(weights.shape[1]):
                total += weights[v, j, 0] * matrices[v, j, k] * weights[v, k, 0]
        out[0, v] = forgetting * sums[0, v] + total
        out[1, v] = forgetting * sums[1, v] + matrices[v, reference, reference]
    return out


@compiled(fastmath=True)
def add_squares(sums: Array, forgetting: float, squares: Array, forecasts: Array, weight: Array) -> Array:
    """forgetting · sums + weight · squares · the forecasts' factors, (leads, q, J, n). The weight may be shared."""
    leads, variables, count, sites = sums.shape
    out = np.empty(sums.shape)
    for lead in range(leads):
        for v in range(variables):
            for j in range(count):
                own = min(j, weight.shape[2] - 1)
                for site in range(sites):
                    square = squares[lead, v, j, site] * forecasts[lead, 2, v, j, site]
                    out[lead, v, j, site] = forgetting * sums[lead, v, j, site] + square * weight[lead, v, own, site]
    return out


@compiled(fastmath=_REORDERED)
def widened(location: Array, scale: Array, factor: Array, shared: Array) -> Array:
    """Forecasts whose variances are multiplied by a factor of their own, (leads, q, J, n), and one that they share.

    The locations and scales are (leads, J, q, n), as members give them, and `shared` is (leads, q, n).
    """
    leads, variables, count, sites = factor.shape
    out = np.empty((leads, 3, variables, count, sites), np.float32)
    for lead in range(leads):
        for v in range(variables):
            for j in range(count):
                for site in range(sites):
                    out[lead, 0, v, j, site] = location[lead, j, v, site]
                for site in range(sites):
                    own = factor[lead, v, j, site]
                    out[lead, 1, v, j, site] = scale[lead, j, v, site] * np.sqrt(own * shared[lead, v, site])
                    out[lead, 2, v, j, site] = own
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


@compiled
def volatility_features(recent: Array, counts: Array, own: Array, anomaly: Array, cos: float, sin: float) -> Array:
    """The eight regressors of the log volatility, (q, 8, sites), in the precision of `own`.

    They are the logs of a site's `own` recent squared errors, (2, q, sites); those of the means of `recent`, (2, q, n),
    over the sites with `counts`; the time of year; and the side and the size of the site's anomaly.
    """
    _, variables, sites = own.shape
    out = np.empty((variables, 8, sites), own.dtype)
    for v in range(variables):
        for memory in range(2):
            total = reporting = 1.0
            for site in range(recent.shape[2]):
                if counts[0, v, 0, site] > 0:
                    total += recent[memory, v, site]
                    reporting += 1.0
            everywhere = np.log(0.1 + 0.9 * total / reporting)
            for site in range(sites):
                out[v, memory, site] = np.log(0.3 + 0.7 * own[memory, v, site])
                out[v, 2 + memory, site] = everywhere
        for site in range(sites):
            square = anomaly[v, site] * anomaly[v, site]
            out[v, 4, site], out[v, 5, site] = cos, sin
            out[v, 6, site] = anomaly[v, site] / np.sqrt(1 + 0.25 * square)
            out[v, 7, site] = np.log(0.5 + 0.5 * square)
    return out
