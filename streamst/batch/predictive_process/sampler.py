"""The sampler: a pass through the periods, a window at a time. Each variable has a model of its own.

Each period's parameters are drawn given the other periods' steps, and then Σ_η, all with ũ integrated out.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.special import expit, logit
from scipy.stats import invwishart

from streamst.batch.predictive_process.model import Basis, Model, Parameters, Priors, Sites, cholesky
from streamst.batch.predictive_process.random_walks import Level, Likelihood, backward_filter, draw_block, smooth
from streamst.batch.protocol import Draw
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


@dataclass(frozen=True)
class State:
    parameters: Parameters
    proposals: Proposals
    drift: Array  # these two follow from the parameters, by `Sites.steps`, and are carried to save the work
    variance: Array

    @classmethod
    def at(cls, model: Model, parameters: Parameters) -> "State":
        points = to_plane(parameters.sigma2, parameters.phi, model.priors.phi)
        return cls(parameters, Proposals.about(points), *model.sites.steps(parameters))


def window_for(sites: Sites) -> int:
    """Periods to a block. Its cost for each period grows with its length, so this keeps the whole linear in time."""
    return min(max(320 // (len(sites.design) + sites.knots), 6), 32)


def sweep(model: Model, state: State, window: int, rng: Generator, tuning: bool = False) -> State:
    """One iteration of appendix 1 for one variable: step 2 for each period in turn, and then steps 1 and 3.

    The later readings are summed up once, by a backward filter, and the earlier periods are filtered once drawn.
    """
    now, priors, periods = state.parameters, model.priors, len(state.drift)
    walk = _ForwardPass(model, state, rng)
    ahead = backward_filter(Likelihood.of(model.readings, now.tau2), state.drift, state.variance)
    # The edges move, because a block can hardly shift the level at its own edge.
    edges = sorted({0, *range(rng.integers(window), periods, window), periods})
    for start, stop in pairwise(edges):
        walk.through(start, stop, ahead.at(stop - 1))
    beta = priors.beta0_mean + walk.steps.cumsum(0)
    sigma_eta = draw_sigma_eta(now.sigma_eta, priors, beta, rng)
    proposals = state.proposals.tuned(to_plane(walk.sigma2, walk.phi, priors.phi)) if tuning else state.proposals
    walk.drift[0] += priors.beta0_mean @ model.sites.design
    parameters = Parameters(beta, sigma_eta, walk.tau2, walk.sigma2, walk.phi, walk.knot_effects)
    return State(parameters, proposals, walk.drift, walk.variance)


class _ForwardPass:
    """The next state, as it is filled in."""

    def __init__(self, model: Model, state: State, rng: Generator) -> None:
        now, priors, design = state.parameters, model.priors, model.sites.design
        self.model, self.rng = model, rng
        self.tau2, self.sigma2, self.phi = now.tau2.copy(), now.sigma2.copy(), now.phi.copy()
        self.steps, self.knot_effects = np.empty_like(now.beta), np.empty_like(now.knot_effects)
        self.drift, self.variance = np.empty_like(state.drift), state.variance.copy()
        self.centres, self.spreads = state.proposals.centre, np.linalg.cholesky(state.proposals.covariance)
        first, later = np.linalg.cholesky([priors.beta0_covariance + now.sigma_eta, now.sigma_eta])
        self.roots = [first, *[later] * (len(now.beta) - 1)]
        self.designs = [first.T @ design, *[later.T @ design] * (len(now.beta) - 1)]
        self.past = Level(priors.beta0_mean @ design, np.zeros(design.shape[1]))

    def through(self, start: int, stop: int, beyond: Likelihood) -> None:
        sites, readings, rng, span = self.model.sites, self.model.readings, self.rng, slice(start, stop)
        bases, p = [sites.basis(phi) for phi in self.phi[span]], len(sites.design)
        loadings = np.empty((len(bases), p + sites.knots, sites.design.shape[1]))
        for t, (rows, basis) in enumerate(zip(loadings, bases, strict=True), start):
            rows[:p] = self.designs[t]
            np.multiply(basis.loadings, np.sqrt(self.sigma2[t]), out=rows[p:])
        own, noise = Likelihood.of(readings[span], self.tau2[span]), rng.standard_normal(loadings.shape[:2])
        block = draw_block(loadings, self.variance[span], own, self.past, beyond, noise)
        ahead = backward_filter(own, (block[:, None] @ loadings)[:, 0], self.variance[span], beyond)
        onward = own.joined(ahead)
        for t, basis in enumerate(bases, start):
            period = Period(self.model, self.designs[t], self.past, onward.at(t - start))
            self._redraw(t, period, period.evaluate(self.sigma2[t], self.phi[t], basis))
            past, values, seen = self.past.moved(self.drift[t], self.variance[t]), readings.values[t], readings.seen[t]
            level = past.given(ahead.at(t - start))
            self.tau2[t] = tau2 = draw_tau2(self.tau2[t], self.model.priors.tau2, values, seen, level, rng)
            self.past = past.given(Likelihood(seen / tau2, values / tau2))

    def _redraw(self, t: int, period: Period, now: Candidate) -> None:
        if spatial := self.model.sites.knots:
            now = period.move(now, self.centres[t], self.spreads[t], self.rng)
        step, effects, self.drift[t] = period.draw_step(now, self.rng)
        self.steps[t] = self.roots[t] @ step
        if spatial:
            self.phi[t], self.knot_effects[t] = now.phi, now.basis.root @ effects
            self.sigma2[t] = period.draw_sigma2(now, effects, self.drift[t], self.rng)
            self.variance[t] = self.sigma2[t] * now.basis.unexplained


@dataclass(frozen=True)
class PredictiveProcessSampler:
    models: tuple[Model, ...]
    guesses: tuple[Parameters, ...]  # about which the chains start

    @property
    def names(self) -> tuple[str, ...]:
        return ("beta", "sigma_eta", "tau2", *(("sigma2", "phi") if self.models[0].sites.knots else ()))

    def start(self, rng: Generator) -> tuple[State, ...]:
        return tuple(
            State.at(model, _scattered(guess, model.priors.phi, rng))
            for model, guess in zip(self.models, self.guesses, strict=True)
        )

    def step(self, state: tuple[State, ...], rng: Generator, warming: float | None) -> tuple[State, ...]:
        return tuple(
            sweep(model, each, window_for(model.sites), rng, warming is not None)
            for model, each in zip(self.models, state, strict=True)
        )

    def draw(self, state: tuple[State, ...]) -> Draw:
        def stacked(name: str) -> Array:
            return np.array([getattr(each.parameters, name) for each in state])

        averaged = {}
        for index, (model, each) in enumerate(zip(self.models, state, strict=True)):
            readings, tau2 = model.readings, each.parameters.tau2
            level = smooth(Likelihood.of(readings, tau2), each.drift, each.variance)
            averaged[f"misfit_{index}"] = misfit = readings.seen * (level.mean - readings.values)
            averaged[f"loss_{index}"] = np.array((misfit**2 + readings.seen * (level.variance + tau2[:, None])).sum())
        latents = {"knot_effects": stacked("knot_effects")} if "phi" in self.names else {}
        return Draw({name: stacked(name) for name in self.names}, latents, averaged)


def _scattered(guess: Parameters, bounds: tuple[float, float], rng: Generator) -> Parameters:
    """Each chain has its own level for each kind of parameter, so that R-hat can see one that is slow to forget."""
    tau2, sigma2, phi = rng.normal(0, 0.7, (3, 1)) + rng.normal(0, 0.3, (3, len(guess.beta)))
    low, high = bounds
    return Parameters(
        guess.beta,
        guess.sigma_eta * rng.lognormal(),
        guess.tau2 * np.exp(tau2),
        guess.sigma2 * np.exp(sigma2),
        low + (high - low) * expit(phi + np.log((guess.phi - low) / (high - guess.phi))),
        guess.knot_effects,
    )
