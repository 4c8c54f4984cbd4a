"""Stacking weights, (P, J, n), or (P, J, 1) where all sites share them. P problems are solved side by side.

Where a component abstains, its weight passes to others. It is scored as if it had forecast their mixture, so it neither
gains nor loses there (Chernov and Vovk 2009).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.stacking import minimise_on_simplex, stack
from streamst.maths.stacking_scores import energies
from streamst.online.settings import Weighting

# These are against a CRPS of about a half for each period. The pull of the weights towards equality:
EQUAL_PULL = 0.05
# What a late member must have gained before it has any weight, and the pull of its weight towards zero. That starts
# high, and falls to the least over so many forecasts.
HANDICAP, FIRST_PULL, LEAST_PULL, PULL_PERIODS = 0.02, 0.5, 0.02, 24.0
# Late members come and go, so their record is forgotten this much faster than the others'.
LATE_FORGETTING = 1.5
# No component's density counts as less than this share of the best one's.
LEAST_DENSITY = 1e-26


def substitutes(preferred: Array, present: Array) -> Array:
    """The shares, along the last axis but one, in which the components that are present stand in for the others."""
    shares = (preferred + 1e-12) * (present | ~present.any(-2, keepdims=True))
    return shares / shares.sum(-2, keepdims=True)


def redistributed(weights: Array, preferred: Array, present: Array) -> Array:
    """The weights, with those of the components that abstain passed on to their substitutes.

    >>> weights = np.array([[0.1], [0.3], [0.6]])
    >>> redistributed(weights, weights, np.array([[True], [True], [False]])).ravel().round(6)
    array([0.25, 0.75, 0.  ])
    """
    return weights * present + (weights * ~present).sum(-2, keepdims=True) * substitutes(preferred, present)


@dataclass(frozen=True)
class Verification:
    """The forecasts that fell due, beside what came. Each lead and variable is one of the P problems."""

    forecasts: Array  # (leads, 2 or more, q, J, n): locations and scales first
    values: Array  # (leads, q, n), finite
    variances: Array  # of values that are known only to be below a floor
    scored: Array  # (leads, q, n), a mask of the values that count
    shares: Array  # and their weights
    likelihoods: Array  # (leads, q, J, n), zero where nothing is scored
    present: Array | None  # (leads, q, J, n), if any component abstained
    preferred: Array  # (leads, q, J, n or 1), the weights by which others stand in for it
    periods: int = 1  # how many this one stands for

    @cached_property
    def energies(self) -> Array:
        """Matrices H, (P, J, J), which give the CRPS of weights w as wᵀHw / 2."""
        count = self.forecasts.shape[3]
        if self.present is None:
            return energies(self.forecasts, self.values, self.variances, self.shares).reshape(-1, count, count)
        # H is bilinear in the distributions, so that of the substitutes is AᵀHA, for each pattern of abstention.
        total, left = np.zeros((*self.values.shape[:2], count, count)), self.shares > 0
        while left.any():
            lead, variable, site = np.unravel_index(left.argmax(), left.shape)
            pattern = self.present[lead, variable, :, site, None]
            alike = (self.present == pattern).all(2)
            mixing = np.where(pattern.T, np.eye(count), substitutes(self.preferred, pattern))
            total += mixing.mT @ energies(self.forecasts, self.values, self.variances, self.shares * alike) @ mixing
            left &= ~alike
        return total.reshape(-1, count, count)

    @property
    def densities(self) -> Array:
        """The likelihoods over the best component's, (P, J, n)."""
        best = self.likelihoods.max(2, keepdims=True)
        own = np.maximum(self.likelihoods / np.where(best > 0, best, 1.0), LEAST_DENSITY * (best > 0))
        if self.present is not None:
            own = np.where(self.present, own, (substitutes(self.preferred, self.present) * own).sum(2, keepdims=True))
        return own.reshape(-1, *own.shape[2:])


class Weigher(Protocol):
    """A rule for the weights. Its state has `weights`, and `preferred`, by which abstainers are stood in for."""

    def start(self) -> Any: ...

    def learn(self, state: Any, due: Verification) -> Any: ...


@dataclass(frozen=True)
class LogScoreState:
    densities: Array  # (P, n, periods, J)
    solved: Array  # (P, n or 1, J)
    weights: Array

    @property
    def preferred(self) -> Array:
        return self.weights


@dataclass(frozen=True)
class LogScoreWeights:
    """The paper's weights: the exact optimum of equation 11 over the last `window` periods, or over all if it is 0.

    "site" keeps each site's own. "global" is their mean, and "consensus" the share of the sites that each component
    wins, as in the two displays after equation 11. "pooled" solves one problem over all the sites.
    """

    kind: Weighting
    window: int
    shape: tuple[int, int, int]  # P, J, n

    def start(self) -> LogScoreState:
        problems, count, sites = self.shape
        return LogScoreState(
            densities=np.zeros((problems, sites, 0, count)),
            solved=np.full((problems, 1 if self.kind == "pooled" else sites, count), 1 / count),
            weights=np.full((problems, count, sites if self.kind == "site" else 1), 1 / count),
        )

    def learn(self, state: LogScoreState, due: Verification) -> LogScoreState:
        return self.step(state, due.densities)

    def step(self, state: LogScoreState, densities: Array) -> LogScoreState:
        """The weights after one more period's densities, (P, J, n), which are zero where nothing was scored."""
        count = self.shape[1]
        if count == 1 or not densities.any():
            return state
        kept = state.densities[:, :, max(state.densities.shape[2] + 1 - self.window, 0) if self.window else 0 :]
        densities = np.concatenate([kept, densities.mT[:, :, None]], axis=2)
        start = state.solved.reshape(-1, count)
        solved = stack(densities.reshape(len(start), -1, count), start).reshape(state.solved.shape)
        if self.kind == "pooled":
            return LogScoreState(densities, solved, solved.mT)

        scored = densities.sum(axis=(2, 3))[..., None] > 0
        votes = solved
        if self.kind == "consensus":
            # Ties go to the first, and weights that differ by rounding alone are ties.
            votes = np.eye(count)[(solved >= solved.max(-1, keepdims=True) - 1e-6).argmax(-1)]
        voters = scored.sum(1, keepdims=True)
        shared = np.where(voters, (votes * scored).sum(1, keepdims=True) / np.maximum(voters, 1), 1 / count)
        weights = np.where(scored, solved, shared) if self.kind == "site" else shared
        return LogScoreState(densities, solved, weights.mT)


@dataclass(frozen=True)
class CrpsState:
    energies: Array  # (P, J, J)
    weights: Array
    age: int

    @property
    def preferred(self) -> Array:
        return self.weights


@dataclass(frozen=True)
class CrpsWeights:
    """Weights pooled over the sites, which minimise the mixture's exponentially weighted sum of CRPS.

    That is a quadratic in the weights, so the cost and the size do not depend on how long they remember.
    """

    memory: float  # in periods
    shape: tuple[int, int]  # P, J

    @cached_property
    def _pull(self) -> Array:
        return EQUAL_PULL * np.eye(self.shape[1])

    def start(self) -> CrpsState:
        problems, count = self.shape
        return CrpsState(np.zeros((problems, count, count)), np.full((problems, count, 1), 1 / count), age=0)

    def learn(self, state: CrpsState, due: Verification) -> CrpsState:
        return self.step(state, due.energies, due.periods)

    def step(self, state: CrpsState, energies: Array, periods: int = 1) -> CrpsState:
        """The weights after matrices H, (P, J, J), that stand for so many periods. A young stream forgets faster."""
        total = (1 - 1 / min(self.memory, 12 + state.age)) ** periods * state.energies + periods * energies
        start = state.weights[..., 0]
        weights = minimise_on_simplex(total + self._pull, np.zeros(start.shape), start)
        return CrpsState(total, weights[..., None], state.age + periods)


@dataclass(frozen=True)
class LateMemberState:
    standing: CrpsState
    energies: Array  # (P, 1 + S, 1 + S): of the standing members' mixture, and each late member
    pull: Array  # (P, S)
    shares: Array  # (P, 1 + S)

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([self.shares[:, :1, None] * self.standing.weights, self.shares[:, 1:, None]], axis=1)

    @cached_property
    def preferred(self) -> Array:
        return np.concatenate([self.standing.weights, np.zeros((*self.pull.shape, 1))], axis=1)


@dataclass(frozen=True)
class LateMemberWeights:
    """Weights for a stack whose last S components may abstain or join late. They have only what they have earned.

    The standing components are weighted as if they were alone. Their mixture then competes with the late ones.
    """

    standing: CrpsWeights
    late: int  # S
    handicaps: Array | float = HANDICAP  # (P, S)
    # (S,): the share of its lead over the standing mixture that each is credited with a second time.
    credit: Array | float = 0.0

    def start(self) -> LateMemberState:
        problems, size = self.standing.shape[0], 1 + self.late
        return LateMemberState(
            standing=self.standing.start(),
            energies=np.zeros((problems, size, size)),
            pull=np.full((problems, self.late), FIRST_PULL),
            shares=np.eye(size)[[0] * problems],
        )

    def learn(self, state: LateMemberState, due: Verification) -> LateMemberState:
        (problems, count), size = self.standing.shape, 1 + self.late
        rivals = np.zeros((problems, count + self.late, size))
        rivals[:, :count, :1] = state.standing.weights
        rivals[:, count:, 1:] = np.eye(self.late)
        total = (1 - LATE_FORGETTING / self.standing.memory) * state.energies + rivals.mT @ due.energies @ rivals
        ridge = np.c_[np.full(problems, 1e-9), state.pull][..., None] * np.eye(size)
        slopes = np.zeros((problems, size))
        scores = total.diagonal(0, 1, 2) / 2
        slopes[:, 1:] = self.credit * np.maximum(scores[:, :1] - scores[:, 1:], 0.0) - self.handicaps
        tried = True if due.present is None else due.present[:, :, count:].any(-1).reshape(problems, -1)
        return LateMemberState(
            standing=self.standing.step(state.standing, due.energies[:, :count, :count]),
            energies=total,
            pull=state.pull + tried * (LEAST_PULL - state.pull) / PULL_PERIODS,
            shares=minimise_on_simplex(total + ridge, slopes, state.shares),
        )


def mixed(weights: Array, values: Array) -> Array:
    """The weighted sum over the components, which are the last axis but one."""
    return (weights.mT @ values)[..., 0, :] if weights.shape[-1] == 1 else (weights * values).sum(-2)
