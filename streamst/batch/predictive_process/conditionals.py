"""The draws of one period's parameters given the other periods' steps, and of Σ_η, with ũ integrated out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.special import expit, logit
from scipy.stats import invwishart

from streamst.batch.predictive_process.model import Basis, Model, Priors, cholesky
from streamst.batch.predictive_process.random_walks import Level, Likelihood
from streamst.maths.arrays import Array, Generator

_FREEDOM = 4  # tails heavier than the posterior's, so that an independent proposal cannot stick in them
_EDGE = 1e-12
_WIDTH = 2.0  # of a slice, in the logarithm: wider than any likely posterior, since it only shrinks


def to_plane(sigma2: Array | float, phi: Array | float, bounds: tuple[float, float]) -> Array:
    """Readings fix σ²φ far better than either (Zhang 2004), so proposals are made in log σ²φ and logit φ."""
    share = np.minimum(np.maximum((phi - bounds[0]) / (bounds[1] - bounds[0]), _EDGE), 1 - _EDGE)
    return np.array([np.log(sigma2 * phi), logit(share)]).T


@dataclass(frozen=True)
class Proposals:
    """The moments of each period's point in that plane, as the warm-up has seen them."""

    centre: Array  # (periods, 2)
    covariance: Array
    count: int = 0

    @classmethod
    def about(cls, points: Array) -> "Proposals":
        return cls(points, np.tile(np.diag([0.05, 0.5]), (len(points), 1, 1)))

    def tuned(self, points: Array) -> "Proposals":
        # Faster than a plain mean, so that the start of the chain is forgotten.
        rate, away = 3 / (self.count + 20), points - self.centre
        covariance = (1 - rate) * (self.covariance + rate * away[:, :, None] * away[:, None])
        return Proposals(self.centre + rate * away, covariance, self.count + 1)


class Candidate(NamedTuple):
    sigma2: float
    phi: float
    basis: Basis
    density: float  # the log posterior in the plane, with the period's step integrated out
    root: Array  # of the precision of the whitened step
    half: Array  # root⁻¹ · the gradient


class Period:
    """Steps 2(a), (b) and (e) in one period. `design` is whitened: it times N(0, I) is the drift that β gives."""

    def __init__(self, model: Model, design: Array, past: Level, onward: Likelihood) -> None:
        self.sites, self.priors, self.design, self.precision = model.sites, model.priors, design, onward.precision
        self.base = 1 + onward.precision * past.variance
        level = np.divide(onward.weighted, onward.precision, out=past.mean.copy(), where=onward.precision > 0)
        self.step = level - past.mean

    def evaluate(self, sigma2: float, phi: float, basis: Basis) -> Candidate:
        """The target of step 2(e) at one σ² and φ, with the period's step of β and its w* integrated out."""
        p, k = len(self.design), len(self.design) + self.sites.knots
        total = self.base + self.precision * (sigma2 * basis.unexplained)
        weights = np.sqrt(self.precision / total)
        rows = np.empty((k + 1, len(weights)))
        np.multiply(self.design, weights, out=rows[:p])
        np.multiply(basis.loadings, weights * math.sqrt(sigma2), out=rows[p:k])
        np.multiply(self.step, weights, out=rows[k])
        products = rows @ rows.T
        root = cholesky(products[:k, :k] + np.eye(k))
        half = dtrtrs(root, products[k, :k], lower=1)[0]
        likelihood = 0.5 * (half @ half - products[k, k] - np.log(total).sum()) - np.log(root.diagonal()).sum()
        (shape, scale), (low, high) = self.priors.sigma2, self.priors.phi
        room = (phi - low) * (high - phi)
        prior = -shape * math.log(sigma2) - scale / sigma2 + (math.log(room) if room > 0 else -math.inf)
        return Candidate(sigma2, phi, basis, likelihood + prior, root, half)

    def move(self, now: Candidate, centre: Array, root: Array, rng: Generator) -> Candidate:
        """Step 2(e): Metropolis for σ² and φ, by an independent Student t and then a walk, which cannot be misled."""
        point = to_plane(now.sigma2, now.phi, self.priors.phi)
        here = dtrtrs(root, point - centre, lower=1)[0]
        there = rng.standard_normal(2) * math.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
        odds = (_FREEDOM / 2 + 1) * math.log((_FREEDOM + there @ there) / (_FREEDOM + here @ here))
        if taken := self._try(now, tried := centre + root @ there, odds, rng):
            now, point = taken, tried
        return self._try(now, point + root @ rng.normal(0, 1.7, 2), 0.0, rng) or now

    def _try(self, now: Candidate, point: Array, odds: float, rng: Generator) -> Candidate | None:
        low, high = self.priors.phi
        phi = low + (high - low) * float(expit(point[1]))
        # A far tail of the proposal would overflow. The limit is the same both ways, which keeps the balance.
        if abs(point[0] - math.log(now.sigma2 * now.phi)) > 10:
            return None
        tried = self.evaluate(math.exp(point[0]) / phi, phi, self.sites.basis(phi))
        return tried if tried.density - now.density + odds > -rng.standard_exponential() else None

    def draw_step(self, now: Candidate, rng: Generator) -> tuple[Array, Array, Array]:
        """Steps 2(a) and (b): the whitened step of β, w* over its correlation's root, and the drift that they give."""
        both = dtrtrs(now.root, now.half + rng.standard_normal(len(now.half)), lower=1, trans=1)[0]
        step, effects = both[: len(self.design)], both[len(self.design) :] * math.sqrt(now.sigma2)
        return step, effects, step @ self.design + effects @ now.basis.loadings

    def draw_sigma2(self, now: Candidate, effects: Array, drift: Array, rng: Generator) -> float:
        """Step 2(e): σ², which scales the sites' own steps as well as w*. The paper's conditional has only w*."""
        shape, scale = self.priors.sigma2
        prior = (shape + len(effects) / 2, scale + float(effects @ effects) / 2)
        squares = self.precision * np.square(self.step - drift)
        return draw_variance(now.sigma2, prior, self.base, self.precision * now.basis.unexplained, squares, rng)


def draw_variance(
    now: float, prior: tuple[float, float], base: Array, slope: Array | float, squares: Array, rng: Generator
) -> float:
    """A slice step (Neal 2003) for x ~ IG(prior), given the squares of errors that are N(0, base + slope · x)."""
    shape, scale = prior

    def density(log: float) -> float:
        total = base + slope * (x := math.exp(log))
        return -shape * log - scale / x - 0.5 * float((np.log(total) + squares / total).sum())

    start = math.log(now)
    level = density(start) - rng.standard_exponential()
    low = start - _WIDTH * rng.random()
    high = low + _WIDTH
    while density(tried := low + (high - low) * rng.random()) < level:
        low, high = (tried, high) if tried < start else (low, tried)
    return math.exp(tried)


def draw_tau2(
    now: float, prior: tuple[float, float], values: Array, seen: Array, level: Level, rng: Generator
) -> float:
    """Step 2(d): one period's τ², given its readings and the `level` that the other periods imply."""
    there = seen > 0
    return draw_variance(now, prior, level.variance[there], 1.0, np.square(values - level.mean)[there], rng)


def draw_sigma_eta(now: Array, priors: Priors, beta: Array, rng: Generator) -> Array:
    """Steps 1 and 3: β_0, which the rest of the sampler integrates out, and then Σ_η from its inverse Wishart."""
    gain = np.linalg.solve(priors.beta0_covariance + now, now).T
    spread = gain @ priors.beta0_covariance
    first = gain @ (beta[0] - priors.beta0_mean) + np.linalg.cholesky(spread) @ rng.standard_normal(len(now))
    steps = np.vstack([first, np.diff(beta, axis=0)])
    freedom, scale = priors.sigma_eta
    return np.atleast_2d(invwishart.rvs(freedom + len(steps), scale + steps.T @ steps, random_state=rng))
