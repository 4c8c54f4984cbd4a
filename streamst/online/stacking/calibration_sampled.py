"""The stack at every site, where it learns on a sample of them.

A member's spread is carried from the panel's sites around. Each site adds what its own one-step errors say: whether
they run larger than those around it, and how unsettled they have been of late.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.stacking_scores import DOF
from streamst.maths.student import below
from streamst.online.cycle import Cycle
from streamst.online.leads import LEADS, between_leads, decayed_between_leads
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.site_sample import SiteSample, at
from streamst.online.stacking.calibrated import OWN_ERRORS, RECENT, Stack, StackState, bounded, mixed


@dataclass(frozen=True)
class SampledState:
    """Each array ends in (q, n)."""

    location: Array  # of the next period's forecast, in the data's units
    scale: Array
    unrest: Array  # the factor on its variance that was due to the latest errors
    ratio: Array  # and the factor that was due to the site's own record
    record: Array  # (2, q, n): fading sums of the squared errors over the carried spread, and of their weights
    recent: Array
    anomaly: Array


@dataclass(frozen=True)
class SampledCalibration:
    stack: Stack
    panel: SiteSample

    def start(self) -> SampledState:
        shape = (self.stack.shape[1], len(self.panel.positions))
        unknown, one = np.full(shape, np.nan), np.ones(shape, np.float32)
        record, recent = np.zeros((2, *shape), np.float32), np.ones((len(RECENT), *shape), np.float32)
        return SampledState(unknown, unknown, one, one, record, recent, 0 * one)

    def score(
        self, state: SampledState, age: int, values: Array, observation: Observation
    ) -> tuple[SampledState, Array]:
        """As `Stack.score`, for one step ahead, and with the mixture taken as one Student t."""
        scored = (observation.weight > 0) & (state.scale > 0) & np.isfinite(values - state.location)
        error = np.divide(values - state.location, state.scale, out=np.zeros(values.shape), where=scored)
        square = np.square(error)
        if observation.censored is not None:
            zero = observation.censored & scored
            error[zero], square[zero] = below(error[zero])
        square = ((DOF + 1) * square / (DOF + square)).astype(np.float32)
        trust = (observation.weight * scored).astype(np.float32)
        record = np.float32(self.stack.keep(age)) * state.record
        record[0] += trust * square * state.ratio
        record[1] += trust
        recent = state.recent + scored * (square * state.unrest - state.recent) / RECENT.astype(np.float32)
        # Against the mean of all sites, since the size of the spread as a whole is the panel's to learn.
        totals = record.sum(-1, keepdims=True, dtype=float) + 1.0
        ratio = (record[0] * (totals[1] / totals[0]).astype(np.float32) + OWN_ERRORS) / (record[1] + OWN_ERRORS)
        anomaly = observation.bounded_target.astype(np.float32)
        after = replace(state, ratio=ratio, record=record, recent=recent, anomaly=anomaly)
        return after, np.where(scored, error * np.sqrt(1 - 2 / DOF), np.nan)

    def _unrest(self, state: SampledState, stack: StackState, request: ForecastRequest) -> Array:
        """(leads, q, sites), by the panel's regression."""
        own = (at(each, request.sites) for each in (state.recent, state.anomaly))
        features = self.stack.unrest_features(stack.recent, stack.counts[0] > 0, request.period, *own)
        coefficients = decayed_between_leads(stack.unrest.coefficients, request.leads).astype(features.dtype)
        return np.exp(bounded((coefficients[:, :, None] @ features)[:, :, 0]))

    def scales(self, state: SampledState, stack: StackState, own: Predictive, request: ForecastRequest) -> Array:
        """As `Stack.scales`, at the outlook's sites."""
        assert request.cycle
        out = self.panel.carry(np.sqrt(between_leads(self.stack.factor(stack), request.leads)), request.sites)
        # Far ahead, every site's error is that of its cycle.
        ratio = at(state.ratio, request.sites) ** (1 / request.leads[:, None, None])
        out *= np.sqrt(ratio * self._unrest(state, stack, request) * (1 + request.cycle.leverage))[:, :, None]
        out *= own.scale.swapaxes(1, 2)
        return out

    def issue(self, state: SampledState, stack: StackState, own: Predictive, period: int, cycle: Cycle) -> SampledState:
        """Keep the next period's forecast, from what the members say of it."""
        request, weights = ForecastRequest(period, LEADS[:1]), self.stack.weights(stack, LEADS[:1])
        weights = weights if weights.shape[-1] == 1 else self.panel.carry(weights)
        scales = self.panel.carry(np.sqrt(self.stack.factor(stack)[:1]))
        scales *= own.scale.swapaxes(1, 2)
        unrest = self._unrest(state, stack, request)[0]
        scale = (mixed(weights, scales) * np.sqrt(state.ratio * unrest * (1 + cycle.leverage)) * cycle.sd)[0]
        location = (cycle.mean + cycle.sd * mixed(weights, own.location.swapaxes(1, 2)))[0]
        return replace(state, location=location, scale=scale, unrest=unrest)
