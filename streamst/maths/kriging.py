"""Universal kriging of fixed maps, such as a seasonal mean, with its settings chosen by leaving sites out."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from streamst.maths.arrays import Array
from streamst.maths.kernels import correlation, extent
from streamst.maths.linear import whiteners

RANGES, NUGGETS = (0.05, 0.2, 1.0), (0.001, 0.01, 0.05, 0.25, 1.5)
# Two sites also count as further apart for differing in a covariate: by this share of the domain for each sd.
STRETCHES = (0.0, 0.08)
# The prior variance of the level and of each standardised slope, against a spatial variance of one.
LEVEL, SLOPE = 1e4, 30.0
# The settings are chosen on at most about this many sites.
CHOSEN_ON = 800
NEIGHBOURS = 12


@dataclass(frozen=True)
class Kriging:
    """Kriging weights from n sites to m places, and their error for maps of unit variance."""

    weights: Array  # (m, n)
    variance: Array  # (m,)
    left_out: Array  # (n, n): a map times this gives each site's standardised leave-one-out error
    _parts: tuple[Array, Array, Array, float, float]

    def covariance(self) -> Array:
        places, features, cross, range_, nugget = self._parts
        prior = correlation(places, places, range_) + features @ features.T + nugget * np.eye(len(places))
        return prior - self.weights @ cross.T


def fit(sites: Array, places: Array, covariates: Array, at_places: Array, maps: Array, noise: Array) -> Kriging:
    """The kriging from sites to places that best interpolates some typical `maps` (k, n).

    `noise` (n,) is the variance of the maps' own errors.
    A covariate (columns of `covariates` and `at_places`) that is missing counts as the mean.
    """
    both = np.vstack([np.hstack([sites, covariates]), np.hstack([places, at_places])])
    known = np.ma.masked_invalid(both[: len(sites)])
    # Rounding gives equal values an sd that is not quite zero.
    spread = (known.std(0) * (known.max(0) > known.min(0))).filled(0.0)
    spread[: sites.shape[1]] = extent(sites) / 2
    scaled = np.nan_to_num((both - known.mean(0).filled(0.0)) / np.where(spread > 0, spread, np.inf))
    features, wanted = np.split(np.c_[np.full(len(both), LEVEL**0.5), SLOPE**0.5 * scaled], [len(sites)])
    maps, width = maps - maps.mean(1, keepdims=True), extent(sites) or 1.0
    rough = np.mean(np.square(maps - maps @ np.linalg.pinv(features.T) @ features.T))
    noise = np.minimum(noise / rough, 10.0) if rough > 0 else np.zeros(len(sites))

    def stretched(stretch: float) -> list[Array]:
        dimensions = sites.shape[1]
        return np.split(np.c_[both[:, :dimensions], stretch * width * scaled[:, dimensions:]], [len(sites)])

    def precision(chosen: slice, share: float, nugget: float, stretch: float) -> Array:
        points = stretched(stretch)[0][chosen]
        matrix = correlation(points, points, share * width) + features[chosen] @ features[chosen].T
        whitener = whiteners((matrix + np.diag(nugget + noise[chosen]))[None])[0]
        return whitener.T @ whitener

    def loss(settings: tuple[float, ...]) -> float:
        some = slice(None, None, -(-len(sites) // CHOSEN_ON))
        inverse = precision(some, *settings)
        errors = np.mean(np.square(maps[:, some] @ inverse) / inverse.diagonal())
        return round(float(np.log(errors / rough) - np.log(inverse.diagonal()).mean()), 9) if rough > 0 else 0.0

    share, nugget, stretch = min(product(RANGES, NUGGETS, STRETCHES[: 1 + covariates.shape[1]]), key=loss)
    inverse = precision(slice(None), share, nugget, stretch)
    sites, places = stretched(stretch)
    cross = correlation(places, sites, share * width) + wanted @ features.T
    weights = cross @ inverse
    variance = np.maximum(1 + nugget + np.square(wanted).sum(1) - (weights * cross).sum(1), nugget)
    parts = (places, wanted, cross, share * width, nugget)
    return Kriging(weights, variance, inverse / np.sqrt(inverse.diagonal()), parts)


def neighbours(sites: Array, places: Array) -> tuple[Array, Array]:
    """The nearest sites to each place, (m, k), and smooth weights for an average over them."""
    distance, index = KDTree(sites).query(places, list(range(1, min(NEIGHBOURS + 1, len(sites)) + 1)))
    # The weights fade to nothing at the last, so it does not matter which of equally far sites were found.
    weights = np.maximum(1 - np.square(distance / (distance[:, -1:] + 1e-9)), 0.0) + (len(sites) <= NEIGHBOURS) + 1e-12
    return index, weights / weights.sum(1, keepdims=True)


def averaged(values: Array, near: tuple[Array, Array]) -> Array:
    """The average over `neighbours`, along the last axis."""
    out = np.zeros((*values.shape[:-1], len(near[0])))
    for index, weights in zip(near[0].T, near[1].T, strict=True):
        out += values[..., index] * weights
    return out
