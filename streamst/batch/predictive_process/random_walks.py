"""Given the coefficients and the knot effects, each site's level is a scalar random walk with a known drift.

So ũ, which step 2(c) draws, is integrated out. Everything here works on all the sites at once, along the last axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from streamst.batch.predictive_process.model import Readings, cholesky
from streamst.maths.arrays import Array


class Level(NamedTuple):
    """The Gaussian of a site's level x(s)'β_t + u_t(s), given some of the readings."""

    mean: Array
    variance: Array

    def moved(self, drift: Array | float, variance: Array) -> "Level":
        return Level(self.mean + drift, self.variance + variance)

    def given(self, evidence: "Likelihood") -> "Level":
        variance = self.variance / (1 + self.variance * evidence.precision)
        return Level(self.mean + variance * (evidence.weighted - evidence.precision * self.mean), variance)


class Likelihood(NamedTuple):
    """The likelihood of a level v, as exp(weighted · v − precision · v² / 2)."""

    precision: Array
    weighted: Array

    @classmethod
    def of(cls, readings: Readings, tau2: Array) -> "Likelihood":
        return cls(readings.seen / tau2[:, None], readings.values / tau2[:, None])

    def at(self, t: int) -> "Likelihood":
        return Likelihood(self.precision[t], self.weighted[t])

    def joined(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(self.precision + other.precision, self.weighted + other.weighted)


def backward_filter(own: Likelihood, drift: Array, variance: Array, beyond: Likelihood | None = None) -> Likelihood:
    """What the readings after each period say of its level. `beyond` is that for the last period."""
    precision, weighted = np.zeros((2, *drift.shape))
    if beyond is not None:
        precision[-1], weighted[-1] = beyond
    for t in range(len(drift) - 1, 0, -1):
        total = precision[t] + own.precision[t]
        kept = 1 / (1 + total * variance[t])
        precision[t - 1] = total * kept
        weighted[t - 1] = (weighted[t] + own.weighted[t] - total * drift[t]) * kept
    return Likelihood(precision, weighted)


def smooth(own: Likelihood, drift: Array, variance: Array) -> Level:
    """The mean and variance of every level, given all the readings."""
    filtered, past = Level(*np.empty((2, *drift.shape))), Level(*np.zeros((2, *drift.shape[1:])))
    for t in range(len(drift)):
        past = past.moved(drift[t], variance[t]).given(own.at(t))
        filtered.mean[t], filtered.variance[t] = past
    return filtered.given(backward_filter(own, drift, variance))


def draw_block(
    loadings: Array, variance: Array, own: Likelihood, past: Level, beyond: Likelihood, noise: Array
) -> Array:
    """Steps 2(a) and (b) for a run of periods at once: β's steps and w*, whitened, as one Gaussian g (periods, k).

    Beforehand g ~ N(0, I), and the drift of period t is g_t @ loadings[t].
    A site's log likelihood is quadratic in its drifts. The curvature at (t, t) is 1 / (the variance of the step as the
    readings on both sides see it), and at (r, t) it is that times the product of 1 − gain over r ≤ i < t.
    """
    periods, k, sites = loadings.shape
    onward = own.joined(backward_filter(own, np.zeros_like(variance), variance, beyond))
    precision, gradient = np.zeros((periods * k, periods * k), order="F"), np.empty((periods, k))
    faded = loadings.reshape(-1, sites).copy()
    for t in range(periods):
        past, end = past.moved(0.0, variance[t]), (t + 1) * k
        kept = 1 / (1 + onward.precision[t] * past.variance)
        gradient[t] = loadings[t] @ (kept * (onward.weighted[t] - onward.precision[t] * past.mean))
        precision[end - k : end, :end] = (faded[:end] @ (loadings[t] * (kept * onward.precision[t])).T).T
        faded[:end] *= 1 / (1 + own.precision[t] * past.variance)
        past = past.given(own.at(t))
    precision[np.diag_indices(periods * k)] += 1
    root = cholesky(precision)
    half = dtrtrs(root, gradient.ravel(), lower=1)[0]
    return dtrtrs(root, half + noise.ravel(), lower=1, trans=1)[0].reshape(periods, k)
