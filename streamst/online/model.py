"""The online model: anomalies, members, their stack and the alerts, behind one `step`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from streamst.fields import Run, Schema
from streamst.maths.arrays import Array
from streamst.online.alerts.monitor import Monitor, MonitorState
from streamst.online.anomalies.predictor_series import PredictorAnomalies
from streamst.online.anomalies.preprocessor import Preprocessor, SeasonalBaseline
from streamst.online.anomalies.seasonal_fit import SeasonalState
from streamst.online.cycle import Cycle, Cycles
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest, Inputs, Observation
from streamst.online.members import MemberFailure, Members, SetAside, build_dynbps
from streamst.online.members.dynbps.member import Dynbps
from streamst.online.members.dynbps.tiled import Tiled, TileExecutor
from streamst.online.plan import Plan, Sources, Specification, nearest_founders
from streamst.online.settings import ModelSettings
from streamst.online.site_sample import at
from streamst.online.stacking.calibrated import CalibratedStacking, CalibratedState
from streamst.online.stacking.paper import PaperStacking
from streamst.online.stacking.weights import LogScoreState


class Combiner(Protocol):
    """What turns the members' forecasts into one. `members` is their states."""

    def start(self) -> Any: ...

    def score(self, state: Any, members: tuple[Any, ...], values: Array, observation: Observation) -> tuple[Any, Array]:
        """Learn from the forecasts that fall due. Also gives the standardised one-step errors, (q, n)."""

    def issue(self, state: Any, members: tuple[Any, ...], period: int, cycles: Cycles | None) -> Any:
        """Keep what the members now forecast, until it falls due."""

    def forecast(self, state: Any, members: tuple[Any, ...], request: ForecastRequest) -> Forecast:
        """The mixture, as anomalies."""

    def weights(self, state: Any, leads: Array) -> Array:
        """(leads, q, J, the sample's sites or 1)."""

    def skill(self, state: Any) -> list[float | None]:
        """For each variable, one less the recent one-step CRPS over climatology's, on the scale of its transform."""


# Leads are forecast together until they have this many locations.
AT_ONCE = 3_000_000
_NONE = np.empty(0)


@dataclass(frozen=True)
class State:
    """All that a model has learned from the fields up to a period."""

    period: int
    known: Array  # (q, n), the cells that have had a value
    baseline: SeasonalBaseline | None
    members: tuple[Any, ...]
    stack: CalibratedState | LogScoreState
    monitor: MonitorState
    failures: tuple[SetAside, ...] = ()  # the latest of each member
    predictors: SeasonalState | None = None  # their seasonal cycles


class Model:
    """The function from one state and one field to the next state, and from a state to its forecast.

    It is fixed by the settings, the schema and the plan. An `executor` steps a large domain's tiles on other machines.
    """

    def __init__(
        self, settings: ModelSettings, schema: Schema, plan: Plan, executor: TileExecutor | None = None
    ) -> None:
        self.spec = spec = Specification(settings, schema, plan)
        self.preprocessor = Preprocessor(spec)
        self.members = Members(spec, executor)
        self.combiner: Combiner = (PaperStacking if settings.dynbps_alone else CalibratedStacking)(spec, self.members)
        # A station that has joined is in the regions of the nearest founder.
        places = spec.positions[nearest_founders(spec.positions, spec.founders)] if plan.founders else spec.positions
        self.monitor = Monitor(settings.alerts, schema.calendar, places, len(spec.variables))
        self._has_inputs = spec.sources != Sources()
        series = sum(count for _, count in spec.sources.predictors)
        self._predictors = PredictorAnomalies(schema.calendar, series) if series else None

    def start(self, period: int) -> State:
        """The state before the first field, which is that of `period`."""
        return State(
            period=period - 1,
            known=np.zeros(self.spec.shape, bool),
            baseline=self.preprocessor.start(period),
            members=self.members.start(),
            stack=self.combiner.start(),
            monitor=self.monitor.start(),
            predictors=self._predictors.start(period) if self._predictors else None,
        )

    def step(self, state: State, field: Array | None, runs: tuple[Run, ...] = (), predictors: Array = _NONE) -> State:
        """The state after the next period's field, (sites, variables), or after a period in which none came.

        `runs` and `predictors` are the outside inputs that came with it. The forecasts that fall due are scored before
        anything learns from the field.
        """
        period = state.period + 1
        rows = self.preprocessor.transformed(field)
        baseline, renewals = self.preprocessor.renewed(state.baseline, period, rows)
        new = self.preprocessor.standardise(baseline, period, rows)
        stack, innovation = self.combiner.score(state.stack, state.members, new.values, new.observation)
        monitor = self.monitor.step(state.monitor, new.for_monitor(innovation))
        baseline, observation, cycles = self.preprocessor.update(baseline, new, monitor.events)
        series = state.predictors
        if self._predictors and series:
            series, predictors = self._predictors.step(series, period, predictors)
        if cycles and self._has_inputs:
            inputs = Inputs(runs, predictors, new.latent[: len(new.values)], cycles.at_leads)
            observation = replace(observation, inputs=inputs)
        members, stack, failures = self._step_members(state, stack, observation, cycles)
        monitor = self.monitor.also(monitor, renewals)
        return State(period, state.known | new.present, baseline, members, stack, monitor, failures, series)

    def _step_members(
        self, state: State, stack: Any, observation: Observation, cycles: Cycles | None
    ) -> tuple[tuple[Any, ...], Any, tuple[SetAside, ...]]:
        """The members' next states, the stack with their forecasts, and the failures so far.

        A member that fails is set aside. But one that fails on the first field has never worked, which is an error.
        """
        states, failures, period = state.members, state.failures, observation.period
        while True:
            try:
                members = self.members.step(states, observation)
                return members, self.combiner.issue(stack, members, period, cycles), failures
            except MemberFailure as error:
                again = any((each.member, each.period) == (error.member, period) for each in failures)
                if again or not state.known.any() or self.spec.settings.dynbps_alone:
                    raise
                failure = SetAside(error.member, period, str(error))
                states = self.members.set_aside(states, failure)
                failures = (*(each for each in failures if each.member != error.member), failure)

    def promote(self, state: State, fits: Mapping[str, Mapping[str, Array]]) -> State:
        """The state in which the retrained members have these fits, by the name of their model."""
        return replace(state, members=self.members.promote(state.members, fits))

    def request(self, state: State, leads: Array, future: list[Array | None] | None = None) -> ForecastRequest:
        """The request for some leads. `future` holds fields for the coming periods, whose covariates are used."""
        if not (future and self.spec.covariates):
            return ForecastRequest(state.period, leads)
        rows = np.array([self.preprocessor.transformed(field) for field in future])
        if cycle := self.cycle(state, np.arange(1, len(future) + 1)):
            rows = cycle.anomalies(rows)
        return ForecastRequest(state.period, leads, rows[:, len(self.spec.variables) :])

    def forecast(self, state: State, request: ForecastRequest) -> Forecast:
        """The stack's mixture of the members' forecasts, taken from anomalies back to the data's units."""
        cycle = self.cycle(state, request.leads, request.sites)
        cycle = cycle and cycle[:, : len(self.spec.variables)]
        stacked = self.combiner.forecast(state.stack, state.members, replace(request, cycle=cycle))
        if cycle is None:
            stacked.location[..., ~at(state.known, request.sites)] = np.nan
            return stacked
        location = cycle.mean[:, None] + cycle.sd[:, None] * stacked.location
        return replace(stacked, location=location, scale=cycle.sd[:, None] * stacked.scale)

    def forecasts(self, state: State, request: ForecastRequest) -> Iterator[tuple[slice, Forecast]]:
        """The forecast a few leads at a time, so that a long horizon takes no more memory than a short one."""
        count = max(AT_ONCE // (len(self.members.components) * state.known.size), 1)
        for start in range(0, len(request.leads), count):
            piece = slice(start, min(start + count, len(request.leads)))
            yield piece, self.forecast(state, replace(request, leads=request.leads[piece]))

    def cycle(self, state: State, leads: Array, sites: Array | None = None) -> Cycle | None:
        """What anomalies are measured against, so many periods on; None if the values are used as they are."""
        return self.preprocessor.cycle(state.baseline, state.period, leads, sites)

    def weights(self, state: State, leads: Array) -> Array:
        """The stacking weights, (leads, q, J, n), or (leads, q, J, 1) where all sites share them."""
        return self.spec.sample.weights_at(self.combiner.weights(state.stack, leads))

    def mean_weights(self, state: State, leads: Array) -> Array:
        """The weights (leads, q, J), averaged over the sites that have had data."""
        weights = self.combiner.weights(state.stack, leads)
        if weights.shape[-1] == 1:
            return weights[..., 0]
        known = at(state.known, self.spec.sample.sites)
        counted = known | ~known.any(1, keepdims=True)
        return (weights * counted[:, None]).sum(-1) / counted.sum(-1, keepdims=True)

    def skill(self, state: State) -> dict[str, float | None]:
        """Each variable's recent skill against climatology, where the stack keeps it."""
        return dict(zip(self.spec.variables, self.combiner.skill(state.stack), strict=True))

    @cached_property
    def dynbps(self) -> Dynbps | Tiled:
        """The spatial model that smooths and interpolates, whether or not it is a member."""
        return self.members.dynbps or build_dynbps(self.spec)
