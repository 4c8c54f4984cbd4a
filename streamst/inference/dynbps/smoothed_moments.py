"""A backward pass read at some places: each candidate's moments there, and joint draws."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamst.inference.dynbps.backward_sampling import BackwardSampler
from streamst.inference.dynbps.smoother import ForwardBackward, SmoothedPeriod
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.filtering import signal
from streamst.online.covariates import Places
from streamst.online.members.dynbps.member import sigma_diagonal


@dataclass(frozen=True)
class SmoothingRequest:
    """What is asked of the past."""

    window: range
    places: Places
    noise: bool = False
    draws: int = 0
    rng: Generator = field(default_factory=np.random.default_rng)
    redraw: Callable[[int], Array] | None = None  # each period's weights (q, J), for a new candidate at each step
    regions: Array | None = None  # (k, places), weights for sums
    parts: bool = False  # whether B and Ω are wanted apart


class SmoothedMoments:
    """Each candidate's smoothed mean and variance at some places, and joint draws there.

    Arrays start with the window's period, the candidate and the variable. Variances are squared t scales.
    """

    def __init__(
        self,
        run: ForwardBackward,
        request: SmoothingRequest,
        weights: Array,
        spread: Array | None = None,
        centred: bool = True,
    ) -> None:
        """`spread`, (periods, q, places), is the unit of each value, where that is not the same for all.

        `centred` draws are deviations from their candidate's mean.
        """
        self._centred = centred
        self.member, self.request, self.weights, self._spread = run.member, request, weights, spread
        self._sigma = [sigma_diagonal(group) for group in run.last.groups]
        self._design, places = run.member.design.elsewhere(request.places), request.places
        self._operators = [run.member.operators(group, places) for group in run.last.groups]
        self._paths = [
            BackwardSampler(run.member, operators, request.draws, request.rng) for operators in self._operators
        ]
        shape, p = (len(request.window), len(run.member.candidates), run.member.variables), len(self._design.names)
        self.mean, self.variance = np.empty((2, *shape, len(places)))
        # Of a region's sum, over what it would be if all its places moved as one.
        self.coherence = np.empty((*shape, 0 if request.regions is None else len(request.regions)))
        self.coefficients, self.latent = (np.empty((2, *shape, size * request.parts)) for size in (p, len(places)))
        self.draws = np.empty((request.draws, shape[0], shape[2], len(places)), np.float32)
        self.chosen = np.empty((request.draws, shape[0], shape[2]), np.int16)

    def take(self, groups: list[SmoothedPeriod]) -> None:
        """Read one period. They must come latest first."""
        request, period = self.request, groups[0].period
        for index, (variables, smoothed) in enumerate(zip(self.member.groups, groups, strict=True)):
            if request.draws and period >= request.window.start and (request.redraw or period in request.window):
                weights = request.redraw(period) if request.redraw else self.weights
                self._paths[index].step(smoothed, weights[variables].mean(0), request.redraw is not None)
            if period in request.window:
                self._read(index, variables, smoothed, period - request.window.start)

    def _read(self, index: int, variables: Array, smoothed: SmoothedPeriod, time: int) -> None:
        request, operators, sigma = self.request, self._operators[index], self._sigma[index]
        covariates = smoothed.design[len(smoothed.design) - len(self._design.variables) :, request.places.sites]
        design = self._design.at(np.array([smoothed.period]), self._design.site_values, covariates)[0]
        p, batches = len(design), list(zip(operators, smoothed.dynamics, smoothed.batches, strict=True))
        states = np.concatenate([operator.state(batch.mean) for operator, _, batch in batches])
        blocks = [operator.blocks(dynamics, batch.covariance, batch.age) for operator, dynamics, batch in batches]
        rows = np.maximum(np.concatenate([each.signal(design) for each in blocks]), 0.0)
        filled = filled_back(smoothed, rows, self.member.noise, operators[0].sites)
        own = filled + (request.noise * self.member.noise[:, None] * sigma)[..., None]
        variance = rows[:, None] * sigma[..., None] + own
        self.mean[time][:, variables], self.variance[time][:, variables] = signal(states, design), variance
        if request.regions is not None:
            for row, variable in enumerate(variables):
                sums = request.regions * (1.0 if self._spread is None else self._spread[time, variable])
                shared = [
                    each.sum_variances(dynamics, batch.covariance, batch.age, design, sums)
                    for each, dynamics, batch in batches
                ]
                total = np.concatenate(shared) * sigma[:, row, None] + own[:, row] @ np.square(sums).T
                self.coherence[time, :, variable] = total / (np.square(np.sqrt(variance[:, row]) @ sums.T) + 1e-300)
        if request.parts:
            of_coefficients = np.concatenate([each.coefficients.diagonal(0, 1, 2) for each in blocks])
            of_latent = np.concatenate([each.latent for each in blocks])
            self.coefficients[:, time][:, :, variables] = states[..., :p], of_coefficients[:, None] * sigma[..., None]
            self.latent[:, time][:, :, variables] = states[..., p:], of_latent[:, None] * sigma[..., None]
        if request.draws:
            paths = self._paths[index]
            deviations = paths.deviations(design, request.noise)
            if smoothed.filled_variance is not None:
                deviations += np.sqrt(filled)[paths.chosen] * request.rng.standard_normal(deviations.shape, np.float32)
            if not self._centred:
                deviations += self.mean[time][:, variables].astype(np.float32)[paths.chosen]
            self.draws[:, time, variables], self.chosen[:, time, variables] = deviations, paths.chosen[:, None]


def filled_back(smoothed: SmoothedPeriod, rows: Array, noise: Array, sites: Array) -> Array:
    """The variance (J, q, places) that filled values pass on to the signal, whose row variances are `rows`."""
    if smoothed.filled_variance is None:
        return np.zeros((len(rows), smoothed.batches[0].mean.shape[1], len(sites)))
    return smoothed.filled_variance[..., sites] * np.square(rows / noise[:, None] * (sites >= 0))[:, None]
