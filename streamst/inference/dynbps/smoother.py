"""DYNBPS run forward over a span of periods and then back, as in algorithm 4."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.dynbps.backward import DenseLink, SpectralLink, link
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.filtering import FilterBatch
from streamst.maths.stacking import relative_densities, stack
from streamst.online.member import Observation
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, sigma_diagonal

Observations = Callable[[int, int], Iterator[Observation]]


class LeftOut:
    """Each value's error when its site is left out of its period, which tells the range as forecasts cannot."""

    def __init__(self, member: Dynbps) -> None:
        self.member = member
        self._squares: list[list[Array]] = [[] for _ in range(member.variables)]
        self._variances: list[list[Array]] = [[] for _ in range(member.variables)]

    def step(self, state: DynbpsState, observation: Observation) -> DynbpsState:
        state, innovations = self.member.learn(state, observation)
        for variables, group, news in zip(self.member.groups, state.groups, innovations, strict=True):
            errors, variances = map(np.concatenate, zip(*(new.left_out() for new in news), strict=True))
            for row, variable in enumerate(variables):
                seen = np.isfinite(observation.anomaly[variable, group.active])
                self._squares[variable].append(errors[:, row, seen] ** 2)
                self._variances[variable].append(variances[:, seen])
        return state

    def weights(self, state: DynbpsState, rescaled: bool) -> Array:
        """Stacking weights (q, J), pooled over the sites.

        If the spread is to be `rescaled` to the errors, only their shape is judged, and each variable has its own
        weights. Otherwise Σ gives the spread, and a group's variables share theirs.
        """
        count = len(self.member.candidates)
        out = np.full((self.member.variables, count), 1 / count)
        for variables, group in zip(self.member.groups, state.groups, strict=True):
            scores = []
            for variable, sigma in zip(variables, sigma_diagonal(group).T, strict=True):
                squares, variances = (
                    np.hstack([np.empty((count, 0)), *part[variable]]) for part in (self._squares, self._variances)
                )
                if rescaled and squares.size:
                    sigma = (squares / variances).mean(1) + 1e-12
                variances = variances * sigma[:, None]
                scores.append(-0.5 * (np.log(variances) + squares / variances).T)
            problems = zip(variables, scores, strict=True) if rescaled else [(variables, np.vstack(scores))]
            for rows, each in problems:
                out[rows] = stack(relative_densities(each)[None], np.full((1, count), 1 / count))
        return out


@dataclass(frozen=True)
class SmoothedPeriod:
    """One group in one period, given all the periods of the span."""

    period: int
    design: Array  # at all the stream's sites
    dynamics: tuple[Dynamics, ...]
    batches: tuple[FilterBatch, ...]  # with the span's last Ψ and ν
    links: tuple[DenseLink | SpectralLink, ...]  # back from the next period; none in the last
    filled_variance: Array | None


class ForwardBackward:
    """A forward pass of the filters, and the smoothed states on the way back.

    Filtered states are kept while they fit in `budget` bytes. After that only every √T-th is, and the others are
    filtered again when they are needed.
    """

    def __init__(
        self, member: Dynbps, state: DynbpsState, observations: Observations, span: range, budget: float
    ) -> None:
        self.member, self.observations, self.span = member, observations, span
        self._budget, self._stride = budget, isqrt(len(span)) + 1
        self._kept = {span.start - 1: state}
        self.last = state

    def forward(self) -> None:
        for observation in self.observations(self.span.start, self.span.stop):
            self.last = self.member.step(self.last, observation)
            self._budget -= _size(self.last)
            if self._budget > 0 or (observation.period - self.span.start) % self._stride == 0:
                self._kept[observation.period] = self.last

    def keep_only(self, kept: Array) -> None:
        """Before the pass is run, drop the candidates that are not in a mask."""
        self.member, self.last = self.member.only(self.last, kept)
        self._kept = {self.span.start - 1: self.last}

    def _filtered(self, until: int) -> Iterator[tuple[int, DynbpsState, Array]]:
        """Each period's filtered state and design, from the last period back to `until`."""
        for stop in range(self.span.stop, until, -self._stride):
            start = max(period for period in self._kept if period < max(stop - self._stride, until))
            state, chunk = self._kept[start], []
            for observation in self.observations(start + 1, stop):
                design = self.member.design_now(state.covariates, observation)[0]
                state = self._kept.get(observation.period) or self.member.step(state, observation)
                if observation.period >= max(stop - self._stride, until):
                    self._kept.pop(observation.period, None)
                    chunk.append((observation.period, state, design))
            yield from reversed(chunk)

    def backward(self, until: int) -> Iterator[list[SmoothedPeriod]]:
        """Each group's smoothed state, from the last period back to `until`."""
        later: list[SmoothedPeriod] = []
        for period, state, design in self._filtered(until):
            now = []
            for index, group in enumerate(state.groups):
                dynamics, batches, links = self.member.dynamics(group), group.batches, ()
                if later:
                    steps = [_back(*each) for each in zip(dynamics, batches, later[index].batches, strict=True)]
                    batches, links = zip(*steps, strict=True)
                now.append(SmoothedPeriod(period, design, dynamics, batches, links, group.filled_variance))
            later = now
            yield now


def _back(
    dynamics: Dynamics, filtered: FilterBatch, later: FilterBatch
) -> tuple[FilterBatch, DenseLink | SpectralLink]:
    """The smoothed posterior: equation 6, averaged over the next period's state."""
    step = link(dynamics, filtered.covariance, later.covariance)
    mean = filtered.mean + step.gain(later.mean - dynamics.transition[:, None] * filtered.mean)
    return replace(later, mean=mean, covariance=step.smoothed(), age=filtered.age), step


def _size(state: DynbpsState) -> int:
    batches = [batch for group in state.groups for batch in group.batches]
    arrays = [each for batch in batches for each in (batch.mean, *vars(batch.covariance).values())]
    # Each state has some Python objects too.
    return sum(each.nbytes for each in arrays if isinstance(each, np.ndarray)) + 2000 * len(batches)
