"""One iteration: a pass through the periods, a window at a time. Each variable has a model of its own."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from streamst.batch.predictive_process.conditionals import (
    Candidate,
    Period,
    Proposals,
    draw_sigma_eta,
    draw_tau2,
    to_plane,
)
from streamst.batch.predictive_process.model import Model, Parameters, Sites
from streamst.batch.predictive_process.random_walks import Level, Likelihood, backward_filter, draw_block, smooth
from streamst.batch.protocol import Draw
from streamst.maths.arrays import Array, Generator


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
