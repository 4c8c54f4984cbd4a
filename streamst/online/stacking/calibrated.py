"""The default stack: weights for each lead and variable, and spreads that follow the errors.

Forecasts are kept until their periods come, so the weights and spreads learn only from forecasts that really stood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.stacking_scores import DOF, add_crps, mixture_errors, outcomes
from streamst.maths.student import table
from streamst.online.cycle import Cycle, Cycles
from streamst.online.forecast import Forecast
from streamst.online.leads import NEXT, OVERLAP_POWER, pushed
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.members import Members
from streamst.online.plan import Specification
from streamst.online.site_sample import at
from streamst.online.stacking.calibration import Calibration, CalibrationState, SampledCalibration, SampledState
from streamst.online.stacking.schedule import Schedule
from streamst.online.stacking.weights import (
    HANDICAP,
    CrpsState,
    CrpsWeights,
    LateMemberState,
    LateMemberWeights,
    LogScoreState,
    LogScoreWeights,
    Verification,
    Weigher,
    mixed,
    redistributed,
)

WEIGHT_YEARS = 15.0
# One of several outside models is already in their joint member, and must gain this much CRPS to count by itself.
SINGLE_HANDICAP = 0.5
# A member with outside inputs also knows the latest values, so a mixture with the standing members mostly widens it.
# This share of its lead over them is counted twice, which lets their weight reach zero.
CREDIT = 0.3
SKILL_PERIODS = 100.0
# The components of a larger domain forecast so many sites at a time, to save memory.
SITES_AT_ONCE = 2**18
SCALE_OVER_SD = (1 - 2 / DOF) ** 0.5


@dataclass(frozen=True)
class Pending:
    """The forecasts that await their periods: a queue for each lead, oldest first.

    They wait as anomalies of the cycle that they were made with, for which single precision is ample. None stands for
    one that will not be scored.
    """

    forecasts: tuple[tuple[Array | None, ...], ...]  # each (3, q, J, n): location, scale, and the factor f in it
    cycles: tuple[tuple[Array | None, ...], ...]  # each (2, q, n): the mean and sd
    present: tuple[tuple[Array, ...], ...] | None  # each (q, J, n), if any component may abstain

    def due(self, leads: slice) -> tuple[Array, Array, Array | None]:
        """The oldest of these queues, along a first axis of leads. The mask is None if no component abstained."""
        present = None if self.present is None else np.array([queue[0] for queue in self.present[leads]])
        forecasts = np.array([queue[0] for queue in self.forecasts[leads]])
        cycles = np.array([queue[0] for queue in self.cycles[leads]])
        return forecasts, cycles, None if present is None or present.all() else present

    def adding(self, issued: dict[int, Array], cycle: Cycle, present: Array | None) -> "Pending":
        """With new forecasts, by the index of their lead. Each has arrays of its own, freed when it falls due."""
        leads = range(len(self.forecasts))
        own_cycles = {lead: np.array([cycle.mean[lead], cycle.sd[lead]]) for lead in issued}
        forecasts = tuple(map(pushed, self.forecasts, map(issued.get, leads)))
        cycles = tuple(map(pushed, self.cycles, map(own_cycles.get, leads)))
        masks = self.present and tuple(
            map(
                pushed,
                self.present,
                np.ones((len(leads), *issued[0].shape[1:]), bool) if present is None else present.swapaxes(1, 2),
            )
        )
        return Pending(forecasts, cycles, masks)


@dataclass(frozen=True)
class CalibratedState:
    pending: Pending
    weigher: CrpsState | LateMemberState | LogScoreState
    calibration: CalibrationState
    sampled: SampledState | None  # where the stack learns on a sample of the sites
    crps: Array  # (2, q): exponentially weighted sums of the one-step CRPS of the stack, and of climatology


class CalibratedStacking:
    """The methods are those of `Combiner`. Inside, arrays are (leads, q, J, n), at the sites of the sample."""

    def __init__(self, spec: Specification, members: Members) -> None:
        self._spec, self._members = spec, members
        self._shape = (len(spec.variables), len(members.components), spec.sample.size)
        self._weigher = _weigher_for(spec, members)
        self._schedule = Schedule.of(spec, members.late)
        self._calibration = Calibration(spec, len(members.components), members.late)
        self._sampled = None if spec.sample.sites is None else SampledCalibration(spec, self._calibration)
        keeps_skill = spec.settings.weighting == "online" and "climatology" in members.components
        self._climatology = members.components.index("climatology") if keeps_skill else None

    def start(self) -> CalibratedState:
        q, count, n = self._shape

        def queues(blank: Array) -> tuple[tuple[Array, ...], ...]:
            return tuple((blank,) * lead for lead in self._spec.leads.values)

        standing = np.tile((np.arange(count) < count - self._members.late)[:, None], (q, 1, n))
        pending = Pending(
            forecasts=queues(np.ones((3, q, count, n), np.float32)),
            cycles=queues(np.full((2, q, n), np.nan)),
            present=queues(standing) if self._members.late else None,
        )
        sampled = self._sampled.start() if self._sampled else None
        return CalibratedState(pending, self._weigher.start(), self._calibration.start(), sampled, np.zeros((2, q)))

    def score(
        self, state: CalibratedState, members: tuple[Any, ...], values: Array, observation: Observation
    ) -> tuple[CalibratedState, Array]:
        sample = self._spec.sample.sites
        at_sample = observation.at(sample)
        periods = self._schedule.periods(state.calibration.age)
        due, squares, square, innovation = self._verify(state, members, at(values, sample), at_sample, periods)
        if periods:
            calibration = self._calibration.learn(state.calibration, due, squares, square, at_sample)
            weigher = self._weigher.learn(state.weigher, due)
        else:
            calibration = self._calibration.follow(state.calibration, square, due.scored, at_sample)
            weigher = state.weigher
        sampled = state.sampled
        if self._sampled and sampled:
            sampled, innovation = self._sampled.score(sampled, state.calibration.age, values, observation)
        return CalibratedState(state.pending, weigher, calibration, sampled, self._crps(state, due)), innovation

    def _verify(
        self, state: CalibratedState, members: tuple[Any, ...], values: Array, observation: Observation, periods: int
    ) -> tuple[Verification, Array, Array, Array]:
        """What fell due; the squared errors over the scales, of the components and mixed; and the one-step errors.

        A period that the schedule leaves out is scored at the first lead alone.
        """
        leads = slice(None if periods else 1)
        forecasts, cycles, present = state.pending.due(leads)
        values, scored, share = outcomes(cycles, values, observation.weight, observation.loss_weight)
        if self._members.covariates and self._spec.needs_future:
            present = self._with_covariates(forecasts, present, members, values - observation.target, observation)
        weights, preferred = self._by_lead(state.weigher.weights)[leads], self._by_lead(state.weigher.preferred)[leads]
        weights = np.ascontiguousarray(weights if present is None else redistributed(weights, preferred, present))
        censored = np.zeros(values.shape[1:], bool) if observation.censored is None else observation.censored
        likelihoods, squares, square, error, values, variances = mixture_errors(
            forecasts, weights, values, censored, scored, table(float(DOF))
        )
        due = Verification(forecasts, values, variances, scored, share, likelihoods, present, preferred, periods)
        return due, squares, square, error[0] * SCALE_OVER_SD

    def _with_covariates(
        self, forecasts: Array, present: Array | None, members: tuple[Any, ...], moved: Array, observation: Observation
    ) -> Array:
        """Enter the forecasts that awaited this period's covariates, and give the new mask of those that are present.

        `moved` is what takes an anomaly of the latest cycle to one of the cycle that each lead was issued with.
        """
        assert self._members.covariates and present is not None
        (column,) = self._members.components_of("covariates")
        location, scale = self._members.covariates.due(self._members.state_of("covariates", members), observation)
        present[:, :, column] = known = np.isfinite(location + moved)
        np.copyto(forecasts[:, 0, :, column], location + moved, where=known)
        np.copyto(forecasts[:, 1, :, column], scale, where=known)
        return present

    def _crps(self, state: CalibratedState, due: Verification) -> Array:
        if self._climatology is None:
            return state.crps
        return add_crps(state.crps, 1 - 1 / SKILL_PERIODS, due.energies, state.weigher.weights, self._climatology)

    def issue(self, state: CalibratedState, members: tuple[Any, ...], period: int, cycles: Cycles | None) -> Any:
        assert cycles
        leads, cycle = self._spec.leads.values, cycles.at_leads
        own = self._members.predict(members, ForecastRequest(period, leads, cycle=cycle, sites=self._spec.sample.sites))
        age, periods = state.calibration.age, self._schedule.periods
        wanted = [index for index, lead in enumerate(leads.tolist()) if lead == 1 or periods(age + lead - 1)]
        issued = self._calibration.issued(state.calibration, own, cycle.leverage, wanted)
        if own.present is not None:
            self._stand_in(state, own, ForecastRequest(period, leads, cycle=cycle), issued)
        pending = state.pending.adding(issued, cycle, own.present)
        state = CalibratedState(pending, state.weigher, state.calibration, state.sampled, state.crps)
        if not (self._sampled and state.sampled):
            return state

        assert cycles.next_everywhere
        request = ForecastRequest(period, NEXT, cycle=cycles.next_everywhere)
        location, scale = self._next_everywhere(state, members, request)
        sampled = self._sampled.issue(state.sampled, state.calibration, period, cycles.next_everywhere, location, scale)
        return replace(state, sampled=sampled)

    def _stand_in(
        self, state: CalibratedState, own: Predictive, request: ForecastRequest, issued: dict[int, Array]
    ) -> None:
        """Amend forecasts in which some components may abstain. One that does so follows the others."""
        assert request.cycle and own.present is not None
        weights = self._weights_given(state, request.leads, own, lambda weights: weights)
        others = mixed(weights, own.location.swapaxes(1, 2))
        shared = np.exp(self._calibration.log_volatility(state.calibration, request)) * (1 + request.cycle.leverage)
        scales = self._scales(own, np.sqrt(self._calibration.factor(state.calibration)), shared)
        for lead, forecasts in issued.items():
            np.copyto(forecasts[0], others[lead, :, None], where=~own.present[lead].swapaxes(0, 1))
            forecasts[1] = scales[lead]

    def _next_everywhere(
        self, state: CalibratedState, members: tuple[Any, ...], request: ForecastRequest
    ) -> tuple[Array, Array]:
        """The mixture's mean location, and its mean of √f times the scales, at sites beyond the sample too."""
        assert self._sampled
        sample = self._spec.sample
        if self._members.late:
            own = self._members.predict(members, request)
            weights = self._weights_given(state, NEXT, own, sample.weights_at)
            scales = self._scales(own, self._sampled.root_factor(state.calibration, request))
            return mixed(weights, own.location.swapaxes(1, 2)), mixed(weights, scales)
        weights, root_factor = self.weights(state, NEXT), np.sqrt(self._calibration.factor(state.calibration)[:1])
        location, scale = np.zeros((2, 1, *self._spec.shape))
        n = self._spec.plan.sites
        for part in (slice(first, first + SITES_AT_ONCE) for first in range(0, n, SITES_AT_ONCE)):
            sites = np.arange(n)[part] if n > SITES_AT_ONCE else None
            asked = replace(request, cycle=request.cycle and request.cycle[..., part], sites=sites)
            for j, (own_location, own_scale) in enumerate(self._members.predict_each(members, asked)):
                if weights[:, :, j].any():
                    weight = sample.weights_at(weights[:, :, [j]], sites)[:, :, 0]
                    factor = sample.interpolated(root_factor[:, :, [j]], sites)[:, :, 0]
                    location[..., part] += weight * own_location
                    scale[..., part] += weight * own_scale * factor
        return location, scale

    def forecast(self, state: CalibratedState, members: tuple[Any, ...], request: ForecastRequest) -> Forecast:
        assert request.cycle
        own, calibration = self._members.predict(members, request), state.calibration
        if self._sampled and state.sampled:
            root_factor = self._sampled.root_factor(calibration, request)
            shared = self._sampled.ratio(state.sampled, request)
            shared = shared * self._sampled.volatility(state.sampled, calibration, request)
        else:
            factor = at(self._calibration.factor(calibration), request.sites)
            root_factor = np.sqrt(self._spec.leads.between(factor, request.leads))
            shared = np.exp(self._calibration.log_volatility(calibration, request))
        scale = self._scales(own, root_factor, shared * (1 + request.cycle.leverage)).swapaxes(1, 2)
        place = partial(self._spec.sample.weights_at, sites=request.sites)
        weights, dof = self._weights_given(state, request.leads, own, place), np.full(self._shape[0], DOF)
        return Forecast(weights, own.location, scale, dof, self._spec.plan.roots, own.present)

    def weights(self, state: CalibratedState, leads: Array) -> Array:
        return self._spec.leads.between(self._by_lead(state.weigher.weights), leads)

    def skill(self, state: CalibratedState) -> list[float | None]:
        return [1 - ours / theirs if theirs > 0 else None for ours, theirs in state.crps.T.tolist()]

    def _scales(self, own: Predictive, root_factor: Array, shared: Array | None = None) -> Array:
        """The calibrated scales, given √f, which is overwritten, and the factors on the variance that all share."""
        if own.present is not None:
            # Where all abstain the forecast is climatology, and their own errors say nothing of it.
            np.copyto(root_factor, 1.0, where=~np.any(own.present, 1)[:, :, None])
        if shared is not None:
            root_factor *= np.sqrt(shared)[:, :, None]
        if count := self._members.calibrated:
            assert own.present is not None
            np.copyto(root_factor[:, :, -count:], 1.0, where=own.present[:, -count:].swapaxes(1, 2))
        root_factor *= own.scale.swapaxes(1, 2)
        return root_factor

    def _by_lead(self, weights: Array) -> Array:
        return weights.reshape(len(self._spec.leads), -1, *weights.shape[1:])

    def _weights_given(
        self, state: CalibratedState, leads: Array, own: Predictive, place: Callable[[Array], Array]
    ) -> Array:
        """The weights for a forecast, with none on a component that abstains. `place` takes them to its sites."""
        weights = place(self.weights(state, leads))
        if own.present is None:
            return weights
        preferred = place(self._spec.leads.between(self._by_lead(state.weigher.preferred), leads))
        return redistributed(weights, preferred, own.present.swapaxes(1, 2))


def _weigher_for(spec: Specification, members: Members) -> Weigher:
    problems, count, late = len(spec.leads) * len(spec.variables), len(members.components), members.late
    if spec.settings.weighting != "online":
        return LogScoreWeights(
            spec.settings.weighting, spec.settings.stacking.window, (problems, count, spec.sample.size)
        )
    memory, models = WEIGHT_YEARS * spec.schema.calendar.per_year, spec.sources.models
    if not 0 < late < count:
        return CrpsWeights(memory, (problems, count))
    single = np.isin(members.components[-late:], models) & (len(models) > 1)
    overlap = np.repeat(spec.leads.values, len(spec.variables))[:, None] ** OVERLAP_POWER
    handicaps = np.where(single, SINGLE_HANDICAP * overlap, HANDICAP)
    credit = CREDIT * (np.arange(late) >= late - members.calibrated)
    return LateMemberWeights(CrpsWeights(memory, (problems, count - late)), late, handicaps, credit)
