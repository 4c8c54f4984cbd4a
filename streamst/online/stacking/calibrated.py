"""The default stack: weights for each lead and variable, and spreads that follow the errors.

No member's own idea of its spread is trusted. Each is rescaled to the errors that it has made at that lead and site,
and all together to how unsettled the latest periods have been.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.stacking_scores import DOF, energies, likelihoods, shrunk_means
from streamst.maths.student import below
from streamst.online.covariates import annual
from streamst.online.cycle import Cycle, standardise
from streamst.online.leads import (
    LEADS,
    PooledRidge,
    PooledState,
    between_leads,
    decayed_between_leads,
    due,
    pushed,
    shares,
)
from streamst.online.member import Observation, Predictive
from streamst.online.site_sample import at
from streamst.online.stacking.weights import CrpsWeights, LateMemberWeights, LogScoreWeights

SPREAD_YEARS = 15.0
# A site's own errors count for as much as the whole domain's after this many periods.
OWN_ERRORS = 80.0
# The periods over which recent squared errors are averaged.
RECENT = np.array([3.0, 20.0])[:, None, None]
SKILL_PERIODS = 100.0
UNREST_PENALTY = 7.0


@dataclass(frozen=True)
class StackState:
    """Forecasts wait in units of the cycle that they were made with, where single precision is ample."""

    pending: tuple[tuple[Array, ...], ...]  # for each lead, oldest first: location, scale and factor, (3, q, J, n)
    cycles: tuple[tuple[Array, ...], ...]  # the mean and sd that go with them, (2, q, n)
    squares: Array  # (leads, q, J, n), of the errors over the members' own scales
    counts: Array  # (leads, q, n)
    recent: Array  # (len(RECENT), q, n)
    unrest: PooledState  # forecasts the log of a factor on all the variances
    crps: Array  # (2, q): fading sums of the one-step CRPS of the stack, and of climatology
    weigher: Any
    age: int
    served: Array  # (slots,): in how many periods each retrained member has issued forecasts


class Stack:
    def __init__(
        self,
        weigher: CrpsWeights | LogScoreWeights | LateMemberWeights,
        shape: tuple[int, int, int],
        calendar: Calendar,
        baseline: int | None,
    ) -> None:
        """`shape` is (q, J, n), and `baseline` the component that is climatology. Retrained members come last."""
        self.baseline, self.slots = baseline, weigher.newcomers if isinstance(weigher, LateMemberWeights) else 0
        self.weigher, self.shape, self.calendar = weigher, (len(LEADS), *shape), calendar
        self.memory = SPREAD_YEARS * calendar.per_year
        self.unrest = PooledRidge((shape[0], 8, shape[2]), self.memory)
        self._penalty = np.full((len(LEADS), shape[0], 8), UNREST_PENALTY)

    def start(self) -> StackState:
        leads, q, _, n = self.shape
        pending = tuple((np.ones((3, *self.shape[1:]), np.float32),) * lead for lead in LEADS)
        cycles = tuple((np.full((2, q, n), np.nan),) * lead for lead in LEADS)
        sums = np.zeros(self.shape), np.zeros((leads, q, n)), np.ones((len(RECENT), q, n))
        return StackState(
            pending,
            cycles,
            *sums,
            self.unrest.start(),
            np.zeros((2, q)),
            self.weigher.start(),
            0,
            np.zeros(self.slots, int),
        )

    def weights(self, state: StackState, leads: Array) -> Array:
        """(leads, q, J, n or 1)."""
        weights = state.weigher.weights
        return between_leads(weights.reshape(len(LEADS), -1, *weights.shape[1:]), leads)

    def skill(self, state: StackState) -> list[float | None]:
        """For each variable, one less the recent one-step CRPS over climatology's, on the scale of its transform."""
        return [1 - ours / theirs if theirs > 0 else None for ours, theirs in state.crps.T.tolist()]

    def factor(self, state: StackState) -> Array:
        """What each member's squared scale must be multiplied by, in the long run."""
        return shrunk_means(state.squares, state.counts, OWN_ERRORS)

    def keep(self, age: int) -> float:
        """A young stream forgets faster: its first errors say little of its later ones."""
        return 1 - 1 / min(self.memory, 4 + age / 2)

    def scales(
        self,
        state: StackState,
        own: Predictive,
        cycle: Cycle,
        leads: Array,
        sites: Array | None,
        factor: Array | None = None,
    ) -> Array:
        """The members' scales, (leads, q, J, n), still in units of the cycle."""
        factor = between_leads(at(self.factor(state), sites), leads) if factor is None else factor
        unrest = np.exp(bounded(decayed_between_leads(at(state.unrest.forecasts[-1], sites), leads))) * (
            1 + cycle.leverage
        )
        return own.scale.swapaxes(1, 2) * np.sqrt(factor * unrest[:, :, None])

    def score(self, state: StackState, values: Array, observation: Observation) -> tuple[StackState, Array]:
        """Judge the forecasts that fall due against a field, (q, n). Also gives its standardised one-step errors."""
        forecasts = np.array([queue[0] for queue in state.pending])
        mean, sd = np.array([queue[0] for queue in state.cycles]).swapaxes(0, 1)
        values = standardise(values - mean, sd)
        scored = (observation.weight > 0) & np.isfinite(values) & (sd > 0)
        censored = np.zeros(values.shape[1:], bool) if observation.censored is None else observation.censored
        densities, squares = likelihoods(forecasts, values, censored, scored)
        weights, trust = self.weights(state, LEADS), observation.weight * scored
        location, scale = mixed(weights[:, None], forecasts[:, :2]).swapaxes(0, 1)
        values, unsure = np.where(scored, values, location), np.zeros(values.shape)
        if observation.floor is not None:
            edge, centre, width = values[:, censored], location[:, censored], scale[:, censored]
            mean, square = below((edge - centre) / width)
            values[:, censored], unsure[:, censored] = centre + width * mean, width**2 * np.abs(square - mean**2)
        share = shares(trust * observation.stakes)
        evidence = (
            densities if isinstance(self.weigher, LogScoreWeights) else energies(forecasts, values, unsure, share)
        )
        crps = (1 - 1 / SKILL_PERIODS) * state.crps
        if not isinstance(self.weigher, LogScoreWeights) and self.baseline is not None:
            crps[0] += (weights[0].mT @ evidence[0] @ weights[0])[:, 0, 0]
            crps[1] += evidence[0, :, self.baseline, self.baseline]
        evidence = evidence.reshape(-1, *evidence.shape[2:])
        if isinstance(self.weigher, LateMemberWeights):
            tried = np.repeat(state.served >= LEADS[:, None], self.shape[1], axis=0)
            weigher: Any = self.weigher.step(state.weigher, evidence, tried)
        else:
            weigher = self.weigher.step(state.weigher, evidence)

        keep = self.keep(state.age)
        sums = keep * state.squares + squares * forecasts[:, 2] * trust[:, :, None]
        counts = keep * state.counts + trust

        # A step of iteratively reweighted least squares for the log variance, with the members sharing the blame.
        square = mixed(weights, densities * squares) / (mixed(weights, densities) + 1e-300)
        if self.slots:
            sums[:, :, -self.slots :] *= _settling(state.served, squares[:, :, -self.slots :], square, share)
        stood = bounded(due(state.unrest.forecasts))
        recent = state.recent + scored[0] * (square[0] * np.exp(stood[0]) - state.recent) / RECENT
        features = self.unrest_features(recent, counts[0] > 0, observation.period, recent, observation.bounded_target)
        unrest = self.unrest.step(state.unrest, stood + square - 1, share, features, self._penalty)

        innovation = np.where(scored[0], (values[0] - location[0]) / scale[0], np.nan)
        after = StackState(
            state.pending, state.cycles, sums, counts, recent, unrest, crps, weigher, state.age + 1, state.served
        )
        return after, innovation * np.sqrt(1 - 2 / DOF)

    def unrest_features(self, recent: Array, reporting: Array, period: int, own: Array, anomaly: Array) -> Array:
        """From the recent squared errors of the stack's sites, for any sites whose `own` and anomalies are given."""
        out = np.empty((1, *self.unrest.shape[:2], own.shape[-1]), own.dtype)
        everywhere = ((recent * reporting).sum(-1, keepdims=True) + 1) / (reporting.sum(-1, keepdims=True) + 1)
        out[0, :, :2] = np.log(0.3 + 0.7 * own).swapaxes(0, 1)
        out[0, :, 2:4] = np.log(0.1 + 0.9 * everywhere).swapaxes(0, 1)
        out[0, :, 4:6] = np.array(annual(self.calendar, period))[:, None]
        out[0, :, 6], out[0, :, 7] = anomaly / np.sqrt(1 + 0.25 * anomaly**2), np.log(0.5 + 0.5 * anomaly**2)
        return out

    def issue(self, state: StackState, own: Predictive, cycle: Cycle, filled: Array) -> StackState:
        """Keep the members' forecasts for LEADS until they fall due. `filled` masks the slots that have a fit."""
        factor, location = self.factor(state), own.location.swapaxes(1, 2)
        if not filled.all():
            # An empty slot follows the others, so that its member will start with the spread of their errors.
            empty = self.shape[2] - self.slots + np.flatnonzero(~filled)
            location[:, :, empty] = mixed(self.weights(state, LEADS), location)[:, :, None]
        made = zip(
            state.pending,
            location,
            self.scales(state, own, cycle, LEADS, None, factor),
            factor,
            strict=True,
        )
        pending = tuple(pushed(queue, np.array(forecast, np.float32)) for queue, *forecast in made)
        cycles = tuple(
            pushed(queue, np.array(pair)) for queue, *pair in zip(state.cycles, cycle.mean, cycle.sd, strict=True)
        )
        return replace(state, pending=pending, cycles=cycles, served=state.served + filled)


def _settling(served: Array, own: Array, blend: Array, share: Array) -> Array:
    """A factor that brings a newcomer's spread to the size of its own errors within its first few forecasts."""
    ratio = ((own * share[:, :, None]).sum(-1) + 1e-3) / ((blend * share).sum(-1, keepdims=True) + 1e-3)
    judged = served - LEADS[:, None]
    gain = (judged >= 0) / (np.maximum(judged, 0) + 3.0 * LEADS[:, None])
    return (ratio ** gain[:, None])[..., None]


def mixed(weights: Array, values: Array) -> Array:
    """The weighted sum over the members, which are the last axis but one."""
    return (weights.mT @ values)[..., 0, :] if weights.shape[-1] == 1 else (weights * values).sum(-2)


def bounded(log_factor: Array) -> Array:
    return np.minimum(np.maximum(log_factor, -3.0), 5.0)
