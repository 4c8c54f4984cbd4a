"""Stacking weights, (P, J, n), or (P, J, 1) where all sites share them. P problems are solved side by side.

Weights for a stack that retrained members join. They have only the share that their own forecasts have earned.
"""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.stacking import minimise_on_simplex, stack
from streamst.online.settings import Weighting


@dataclass(frozen=True)
class LogScoreState:
    densities: Array  # (P, n, periods, J)
    solved: Array  # (P, n or 1, J)
    weights: Array


@dataclass(frozen=True)
class LogScoreWeights:
    """The paper's weights: the exact optimum over the last `window` periods, for each site or for all together."""

    kind: Weighting
    window: int
    shape: tuple[int, int, int]

    def start(self) -> LogScoreState:
        problems, count, sites = self.shape
        solved = np.full((problems, 1 if self.kind == "pooled" else sites, count), 1 / count)
        weights = np.full((problems, count, sites if self.kind == "site" else 1), 1 / count)
        return LogScoreState(np.zeros((problems, sites, 0, count)), solved, weights)

    def step(self, state: LogScoreState, densities: Array) -> LogScoreState:
        """Learn from one period's densities over the best member's, (P, J, n), zero where nothing was scored."""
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
        return LogScoreState(
            densities, solved, (np.where(scored, solved, shared) if self.kind == "site" else shared).mT
        )


@dataclass(frozen=True)
class CrpsState:
    energies: Array  # (P, J, J)
    weights: Array
    age: int


@dataclass(frozen=True)
class CrpsWeights:
    """Weights pooled over the sites, which minimise the mixture's fading sum of CRPS.

    That is a quadratic in the weights, so the cost and the size do not depend on how long they remember.
    """

    memory: float  # in periods
    shape: tuple[int, int, int]

    # The pull towards equal weights, against a CRPS of about a half for each period.
    PRIOR = 0.05

    def start(self) -> CrpsState:
        problems, count, _ = self.shape
        return CrpsState(np.zeros((problems, count, count)), np.full((problems, count, 1), 1 / count), 0)

    def step(self, state: CrpsState, energies: Array) -> CrpsState:
        """Learn from one period's matrices H, (P, J, J), which give the CRPS of weights w as wᵀHw / 2."""
        total = (1 - 1 / min(self.memory, 12 + state.age)) * state.energies + energies
        start = state.weights[..., 0]
        weights = minimise_on_simplex(total + self.PRIOR * np.eye(self.shape[1]), np.zeros(start.shape), start)
        return CrpsState(total, weights[..., None], state.age + 1)


# Against a CRPS of about a half for each period: what a newcomer must have gained before it has any weight, and the
# pull of its weight towards zero. That starts high, and falls to the least over so many forecasts.
HANDICAP, DOUBT, LEAST_DOUBT, TRIAL = 0.02, 0.5, 0.02, 24.0
# Fits come and go, so their record is forgotten this much faster than the others'.
HASTE = 1.5


@dataclass(frozen=True)
class LateMemberState:
    standing: CrpsState
    energies: Array  # (P, 1 + S, 1 + S): of the standing members' mixture, and each newcomer
    doubt: Array  # (P, S)
    shares: Array  # (P, 1 + S)
    weights: Array  # (P, J + S, 1)


@dataclass(frozen=True)
class LateMemberWeights:
    """The standing members are weighted as if they were alone. Their mixture then competes with the newcomers."""

    standing: CrpsWeights
    newcomers: int

    def start(self) -> LateMemberState:
        problems, size = self.standing.shape[0], 1 + self.newcomers
        energies, doubt = np.zeros((problems, size, size)), np.full((problems, self.newcomers), DOUBT)
        return _state(self.standing.start(), energies, doubt, np.eye(size)[[0] * problems])

    def step(self, state: LateMemberState, energies: Array, tried: Array) -> LateMemberState:
        """`tried`, (P, S), masks the newcomers whose forecast this was. The others neither gain nor lose."""
        (problems, count, _), size = self.standing.shape, 1 + self.newcomers
        rivals = np.zeros((problems, count + self.newcomers, size))
        rivals[:, :count] = state.standing.weights * np.c_[np.ones(problems), ~tried][:, None]
        rivals[:, count:, 1:] = np.eye(self.newcomers) * tried[:, None]
        total = (1 - HASTE / self.standing.memory) * state.energies + rivals.mT @ energies @ rivals
        ridge = np.c_[np.full(problems, 1e-9), state.doubt][..., None] * np.eye(size)
        slopes = np.tile(-HANDICAP * (np.arange(size) > 0), (problems, 1))
        shares = minimise_on_simplex(total + ridge, slopes, state.shares)
        doubt = state.doubt + tried * (LEAST_DOUBT - state.doubt) / TRIAL
        return _state(self.standing.step(state.standing, energies[:, :count, :count]), total, doubt, shares)


def _state(standing: CrpsState, energies: Array, doubt: Array, shares: Array) -> LateMemberState:
    weights = np.concatenate([shares[:, :1, None] * standing.weights, shares[:, 1:, None]], axis=1)
    return LateMemberState(standing, energies, doubt, shares, weights)
