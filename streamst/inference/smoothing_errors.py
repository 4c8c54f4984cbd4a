"""What sets each site apart from what its neighbours predict of it, learned from its leave-one-out errors.

A station has lasting quirks that no spatial model explains: a seasonal cycle bent by its gaps, a move, a damped
response. They are learned where it reported and applied where it did not. Arrays are (periods, sites).

The error of the smoother inside large gaps, of which leaving single values out says nothing.

Candidates are chosen, and Σ learned, mostly from the differences between neighbours. So their variance for a lost
region or a lost period can be far off. The anomalies themselves give the true error at two more points, a whole period
missing and nothing known at all, and the model's own variance says where between these a value lies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d
from scipy.optimize import nnls

from streamst.maths.arrays import Array
from streamst.maths.regression import ridge

PENALTY = 10.0
# The periods over which nearby errors are averaged.
MEMORIES = (4.0, 30.0)
# A site's, or a period's, own errors count for as much as all the others once it has this many.
OWN_ERRORS = 15.0


@dataclass(frozen=True)
class SiteBias:
    offset: Array  # to add to the prediction
    of_site: Array  # (sites,), factors of the variance
    of_period: Array  # (periods, 1)
    absence: Array  # near 1 far from any of the site's values, and near 0 among them


def learn(errors: Array, predicted: Array, variance: Array, features: Array) -> SiteBias:
    """`errors` is NaN in gaps, and `features` (periods, k) are the harmonics of the year."""
    seen = np.isfinite(errors)
    errors = np.where(seen, errors, 0.0)
    seasonal = _left_out_fit(errors, seen, predicted, np.c_[np.ones(len(features)), features])
    nearby = [_nearby((errors - seasonal) * seen, seen, memory) for memory in MEMORIES]
    # How far each can be believed is itself a regression over all the sites.
    guides = np.array([seasonal, *(mean for mean, _ in nearby)])
    scaled = guides[:, seen] / np.sqrt(variance[seen])
    gram = scaled @ scaled.T + np.eye(len(guides))
    factor = np.linalg.cholesky(gram)
    shares = nnls(factor.T, np.linalg.solve(factor, scaled @ (errors / np.sqrt(variance))[seen]))[0]
    offset = np.tensordot(shares, guides, 1)
    squares = seen * (errors - offset) ** 2 / variance
    pooled = (squares.sum() + 1) / (seen.sum() + 1)
    of_site = (squares.sum(0) + OWN_ERRORS * pooled) / (seen.sum(0) + OWN_ERRORS)
    of_period = ((squares / of_site).sum(1) + OWN_ERRORS) / (seen.sum(1) + OWN_ERRORS)
    return SiteBias(offset, of_site, of_period[:, None], 1 / (1 + nearby[-1][1]))


def _left_out_fit(errors: Array, seen: Array, predicted: Array, features: Array) -> Array:
    """Each site's ridge regression on the features and on its prediction, without the period's own error."""
    steps, k = features.shape
    pairs = (features[:, :, None] * features[:, None]).reshape(steps, -1)
    gram = np.empty((k + 1, k + 1, seen.shape[1]))
    gram[:k, :k] = (pairs.T @ seen).reshape(k, k, -1)
    gram[k, :k] = gram[:k, k] = features.T @ (seen * predicted)
    gram[k, k] = (seen * predicted**2).sum(0)
    moment = np.vstack([features.T @ errors, (errors * predicted).sum(0)])
    coefficients, inverse = ridge(gram, moment, np.array(PENALTY))
    fit = features @ coefficients[:k] + predicted * coefficients[k]
    leverage = pairs @ inverse[:k, :k].reshape(k * k, -1) + predicted * (
        2 * features @ inverse[k, :k] + predicted * inverse[k, k]
    )
    leverage *= seen
    return (fit - leverage * errors) / (1 - leverage)


def _nearby(errors: Array, seen: Array, memory: float) -> tuple[Array, Array]:
    """A fading mean of the errors around each period, and their weight. The next ones on each side are left out,
    since the smoother has already used them."""
    lags = np.abs(np.arange(-int(4 * memory), int(4 * memory) + 1))
    kernel = np.where(lags > 1, np.exp(-lags / memory), 0.0)
    total, weight = (convolve1d(each, kernel, axis=0, mode="constant") for each in (errors, seen * 1.0))
    return total / (weight + 2.0), weight


@dataclass(frozen=True)
class GapVariance:
    modelled: tuple[float, float]  # a reading's variance with its whole period missing, and with nothing known
    found: tuple[float, float]
    slope: float  # how much of a guess from the periods on each side holds

    @classmethod
    def of(cls, anomalies: Array, weights: Array, rho: Array, noise: Array, sigma: Array) -> "GapVariance":
        """From one variable's anomalies (periods, sites), and each candidate's weight, ρ, noise and Σ."""
        between = weights @ (sigma * (1 / (1 + rho**2) + noise))
        unknown = max(weights @ (sigma * (1 / np.maximum(1 - rho**2, 0.01) + noise)), 1.001 * between)
        guess, truth = weights @ (rho / (1 + rho**2)) * (anomalies[:-2] + anomalies[2:]), anomalies[1:-1]
        seen = np.isfinite(guess + truth)
        # One case of unit variance on each side stands in for a record too short to say.
        total = (np.nansum(anomalies**2) + 1) / (np.isfinite(anomalies).sum() + 1)
        slope = float(np.clip((guess[seen] @ truth[seen]) / (guess[seen] @ guess[seen] + 1), 0.0, 1.5))
        left = (np.square(truth - slope * guess)[seen].sum() + 1) / (seen.sum() + 1)
        return cls((between, unknown), (left, max(total, left)), slope)

    def adjust(self, variance: Array, single: Array, factor: Array) -> tuple[Array, Array]:
        """Factors for the variance and the mean of readings whose model variance is `variance`.

        `single` is that variance for one value left out, and `factor` the one that holds there.
        """
        (between, unknown), (left, total) = self.modelled, self.found
        single = np.minimum(single, 0.9 * between)
        depth = np.clip((variance - single) / (between - single), 0.0, 1.0)
        beyond = np.clip((variance - between) / (unknown - between), 0.0, None)
        found = (
            (1 - depth) * factor * np.minimum(variance, single) + depth * left + np.minimum(beyond, 1) * (total - left)
        )
        return found / variance, 1 + depth**2 * (self.slope - 1)
