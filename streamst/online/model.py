"""The whole online model: anomalies, members and stack, behind one `step`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamst.fields import Schema
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array
from streamst.maths.stacking import relative_densities
from streamst.maths.stacking_scores import DOF
from streamst.maths.variogram import DEFAULT_ALPHAS
from streamst.online.alerts.monitor import Monitor, MonitorState
from streamst.online.anomalies import transforms
from streamst.online.anomalies.seasonal_fit import SeasonalState
from streamst.online.anomalies.seasonal_fit_compact import seasonal_fit_for
from streamst.online.anomalies.standardise import Arrival, SeasonalBaseline
from streamst.online.covariates import Design
from streamst.online.cycle import Cycle
from streamst.online.events import MonitorInput
from streamst.online.forecast import Forecast
from streamst.online.leads import LEADS
from streamst.online.member import ForecastRequest, Member, Observation, Predictive
from streamst.online.members.climatology import Climatology
from streamst.online.members.dynbps import backends
from streamst.online.members.dynbps.member import grid
from streamst.online.members.fitted.pending import PendingMember
from streamst.online.members.modes import Modes
from streamst.online.members.persistence import Persistence
from streamst.online.plan import Plan
from streamst.online.settings import MemberName, ModelSettings
from streamst.online.site_sample import Chosen, SiteSample, at, choose_sample, sample_size
from streamst.online.stacking.calibrated import Stack
from streamst.online.stacking.calibration_sampled import SampledCalibration, SampledState
from streamst.online.stacking.weights import CrpsWeights, LateMemberWeights, LogScoreWeights

MEMORY_YEARS, WEIGHT_YEARS = 40.0, 15.0
# Leads are forecast together until they have this many locations.
AT_ONCE = 3_000_000


@dataclass(frozen=True)
class State:
    period: int  # the last one learned from
    known: Array  # (q, n), the cells that have had a value
    baseline: SeasonalBaseline | None
    members: tuple[Any, ...]
    stack: Any
    watch: MonitorState
    spreads: SampledState | None = None  # where the stack learns on a sample

    @property
    def seasons(self) -> SeasonalState | None:
        return self.baseline.seasons if self.baseline else None


def candidates_of(settings: ModelSettings, schema: Schema, plan: Plan) -> Array:
    """DYNBPS's, (J, 3). The default ranges follow the width of the sites that have been declared."""
    rho = (0.35, 0.85) if settings.anomalies == "seasonal" else (1.0,)
    return grid(plan.settled(settings.dynbps), schema.domain.positions[: plan.sites], DEFAULT_ALPHAS, rho)


class Model:
    """Fixed by the settings, the schema and the plan. All that it learns is in a `State`.

    DYNBPS alone is the paper's model: one set of weights for all leads, from each site's joint one-step score.
    """

    def __init__(self, settings: ModelSettings, schema: Schema, plan: Plan) -> None:
        self.settings, self.schema, self.plan = settings, schema, plan
        self.design = Design(settings.dynbps.covariates, schema, plan.sites)
        self.variables = tuple(name for name in schema.names if name not in self.design.variables)
        # Rows of a field: the variables forecast, then those that are covariates.
        self.order = [schema.names.index(name) for name in (*self.variables, *self.design.variables)]
        q, n, calendar = len(self.variables), plan.sites, schema.calendar
        seasonal = settings.anomalies == "seasonal"
        self.seasons = seasonal_fit_for(calendar, schema.domain.positions[:n], len(self.order)) if seasonal else None
        self.positions = schema.domain.positions[:n]
        candidates = candidates_of(settings, schema, plan)
        groups = tuple(map(np.array, plan.groups))
        self.dynbps = backends.build(plan.choice, settings.dynbps, self.design, self.positions, groups, candidates)
        memory = MEMORY_YEARS * calendar.per_year
        self.spatial = settings.spatial(schema.domain.placed, n)
        sampled = self.spatial and sample_size(n, settings.stacking.sites) < n
        # Until a field has said which sites have data, any might.
        self.panel = SiteSample(
            self.positions, plan.panel or self.panel_for((), np.ones((q, n), bool)) if sampled else ()
        )
        available: dict[MemberName, Member] = {
            "climatology": Climatology(q, n),
            "persistence": Persistence(q, n, memory, np.float32 if sampled else np.float64),
            "modes": Modes(calendar, self.panel, q, memory, self.spatial),
            "dynbps": self.dynbps,
        }
        self.slots = tuple(PendingMember.of(entry.model, schema, n, q) for entry in settings.retrain)
        stacked = (available[name] for name in settings.in_stack if self.spatial or name != "dynbps")
        self.members: tuple[Member, ...] = (*stacked, *self.slots)
        self.names = tuple(name for member in self.members for name in member.names)
        alone = settings.dynbps_alone
        self.weighting = settings.stacking.weights or ("site" if alone else "online")
        shape = (len(plan.groups) if alone else len(LEADS) * q, len(self.names) - len(self.slots), self.panel.size)
        self.weigher: CrpsWeights | LogScoreWeights = (
            CrpsWeights(WEIGHT_YEARS * calendar.per_year, shape)
            if self.weighting == "online"
            else LogScoreWeights(self.weighting, settings.stacking.window, shape)
        )
        weigher = (
            LateMemberWeights(self.weigher, len(self.slots))
            if self.slots and isinstance(self.weigher, CrpsWeights)
            else self.weigher
        )
        baseline = self.names.index("climatology") if "climatology" in self.names else None
        self.stack = None if alone else Stack(weigher, (q, len(self.names), self.panel.size), calendar, baseline)
        self.spreads = SampledCalibration(self.stack, self.panel) if self.stack and sampled else None
        self.watch = Monitor(settings.alerts, calendar, self.positions, q)
        self._group_of = np.array([next(i for i, group in enumerate(plan.groups) if v in group) for v in range(q)])

    def panel_for(self, before: Chosen, reporting: Array) -> Chosen:
        areas, count = relative_areas(self.schema.domain), sample_size(self.plan.sites, self.settings.stacking.sites)
        return choose_sample(before, self.positions, areas[: self.plan.sites], reporting, count)

    def start(self, period: int) -> State:
        """The state before the first field, which is that of `period`."""
        baseline = SeasonalBaseline.start(self.seasons, period) if self.seasons else None
        known = np.zeros((len(self.variables), self.plan.sites), bool)
        members = tuple(member.start() for member in self.members)
        stack, spreads = (self.stack or self.weigher).start(), self.spreads.start() if self.spreads else None
        return State(period - 1, known, baseline, members, stack, self.watch.start(), spreads)

    def readings(self, values: Array | None) -> Array:
        """A logged field as rows over the plan's sites, in its own units."""
        out = np.full((len(self.order), self.plan.sites), np.nan)
        if values is not None:
            out[:, : len(values)] = values[: self.plan.sites].T[self.order]
        return out

    def rows(self, values: Array | None) -> Array:
        """A logged field, (sites, variables) or None, as the model's transformed rows over the plan's sites."""
        return transforms.apply(self.readings(values), self.plan.roots)

    def censored(self, rows: Array) -> Array | None:
        """A mask of the values that are on their variable's floor, if any are."""
        if not any(self.plan.roots):
            return None
        floors = np.array([*self.plan.roots, *[0] * len(self.design.variables)]) > 0
        mask = (rows == 0) & floors[:, None]
        return mask if mask.any() else None

    def promote(self, state: State, fits: Mapping[str, Mapping[str, Array]]) -> State:
        """The state with these fits, by model, in their slots."""
        members = tuple(
            each.member.promote(own, fits[each.names[0]])
            if isinstance(each, PendingMember) and each.names[0] in fits
            else own
            for each, own in zip(self.members, state.members, strict=True)
        )
        return replace(state, members=members)

    def filled(self, members: tuple[Any, ...]) -> Array:
        """A mask of the slots that have a fit, from the members' states."""
        return np.array([own is not None for own in members[len(members) - len(self.slots) :]], bool)

    def step(self, state: State, field: Array | None) -> State:
        """Learn from the next period's field."""
        period, q, values = state.period + 1, len(self.variables), self.rows(field)
        present, judged, spreads = np.isfinite(values[:q]), self.panel.sites, state.spreads
        if self.seasons and state.baseline:
            arrival = Arrival(self.seasons, state.baseline, period, values, self.censored(values), q)
            observation, departure = arrival.observation, arrival.departure
        else:
            arrival, departure = None, None
            observation = Observation.plain(period, values[:q], values[q:])
        if self.stack:
            stack, innovation = self.stack.score(state.stack, at(values[:q], judged), observation.at(judged))
        else:
            stack, innovation = self._score_alone(state, observation)
        if self.spreads and spreads:
            spreads, innovation = self.spreads.score(spreads, state.stack.age, values[:q], observation)
        signs = MonitorInput(period, innovation, departure, observation.weight, present, observation.censored)
        watch = self.watch.step(state.watch, signs)
        baseline = cycle = None
        if arrival:
            # The paper's model is left as it is, whatever the alerts say.
            baseline, observation, cycle = arrival.settle(watch.events if self.stack else (), judged)
        members = tuple(member.step(own, observation) for member, own in zip(self.members, state.members, strict=True))
        if self.stack and cycle:
            own = self._predict(members, ForecastRequest(period, LEADS, cycle=cycle, sites=judged))
            stack = self.stack.issue(stack, own, cycle, self.filled(members))
        if self.spreads and spreads and baseline:
            cycle = baseline.shifts.applied(baseline.expected, LEADS[:1]) if baseline.shifts else baseline.expected
            own = self._predict(members, ForecastRequest(period, LEADS[:1], cycle=cycle[:, :q]))
            spreads = self.spreads.issue(spreads, stack, own, period, cycle[:, :q])
        return State(period, state.known | present, baseline, members, stack, watch, spreads)

    def _score_alone(self, state: State, observation: Observation) -> tuple[Any, Array]:
        scores, errors = self.dynbps.joint_scores(state.members[0], observation)
        innovation = (self.weights(state, LEADS[:1])[0] * errors.swapaxes(0, 1)).sum(1)
        return self.weigher.step(state.stack, relative_densities(at(scores, self.panel.sites), 1)), innovation

    def _predict(self, states: tuple[Any, ...], request: ForecastRequest) -> Predictive:
        """What the members say, in their own units."""
        parts = [member.predict(own, request) for member, own in zip(self.members, states, strict=True)]
        location = np.concatenate([part.location for part in parts], axis=1)
        return Predictive(location, np.concatenate([part.scale for part in parts], axis=1), parts[0].dof)

    def skill(self, state: State) -> dict[str, float | None]:
        """The recent skill against climatology, where the stack keeps it."""
        found = self.stack.skill(state.stack) if self.stack else [None] * len(self.variables)
        return dict(zip(self.variables, found, strict=True))

    def weights(self, state: State, leads: Array, sites: Array | None = None) -> Array:
        """(leads, q, J, sites or 1)."""
        weights = self._panel_weights(state, leads)
        return weights if weights.shape[-1] == 1 else self.panel.carry(weights, sites)

    def _panel_weights(self, state: State, leads: Array) -> Array:
        if self.stack:
            return self.stack.weights(state.stack, leads)
        weights = state.stack.weights[self._group_of]
        return np.broadcast_to(weights, (len(leads), *weights.shape))

    def mean_weights(self, state: State, leads: Array) -> Array:
        """(leads, q, J), over the sites that have had data."""
        weights, known = self._panel_weights(state, leads), at(state.known, self.panel.sites)
        if weights.shape[-1] == 1:
            return weights[..., 0]
        counted = known | ~known.any(1, keepdims=True)
        return (weights * counted[:, None]).sum(-1) / counted.sum(-1, keepdims=True)

    def request(self, state: State, leads: Array, future: list[Array | None] | None = None) -> ForecastRequest:
        """`future` holds fields for the coming periods, of which the covariates' values are used."""
        covariates, q = None, len(self.variables)
        if future and self.design.variables:
            covariates = np.array([self.rows(field) for field in future])
            if cycle := self.cycle(state, np.arange(1, len(future) + 1)):
                covariates = cycle.anomalies(covariates)
            covariates = covariates[:, q:]
        return ForecastRequest(state.period, leads, covariates)

    def cycle(self, state: State, leads: Array, sites: Array | None = None) -> Cycle | None:
        """What anomalies are measured against, so many periods on."""
        baseline = state.baseline
        return baseline.cycle(self.seasons, state.period, leads, sites) if self.seasons and baseline else None

    def forecast(self, state: State, request: ForecastRequest) -> Forecast:
        cycle = self.cycle(state, request.leads, request.sites)
        cycle = cycle[:, : len(self.variables)] if cycle else None
        request = replace(request, cycle=cycle)
        own = self._predict(state.members, request)
        location, scale, dof = own.location, own.scale, own.dof
        if cycle:
            if self.spreads and state.spreads:
                scale = self.spreads.scales(state.spreads, state.stack, own, request).swapaxes(1, 2)
            elif self.stack:
                scale = self.stack.scales(state.stack, own, cycle, request.leads, request.sites).swapaxes(1, 2)
            else:
                scale = scale * np.sqrt(1 + cycle.leverage[:, None])
            location, scale = cycle.mean[:, None] + cycle.sd[:, None] * location, cycle.sd[:, None] * scale
        else:
            location[..., ~at(state.known, request.sites)] = np.nan
        dof = np.full(len(dof), DOF) if self.stack else dof
        return Forecast(
            self.weights(state, request.leads, request.sites), Predictive(location, scale, dof), self.plan.roots
        )

    def forecasts(self, state: State, request: ForecastRequest) -> Iterator[tuple[slice, Forecast]]:
        """The forecast a few leads at a time, so that a long horizon takes no more memory than a short one."""
        count = max(AT_ONCE // (len(self.names) * len(self.variables) * self.plan.sites), 1)
        for start in range(0, len(request.leads), count):
            piece = slice(start, min(start + count, len(request.leads)))
            yield piece, self.forecast(state, replace(request, leads=request.leads[piece]))

    def state_of(self, member: Member, state: State) -> Any:
        """A member's own state, or None if it is not in the stack."""
        return next((own for each, own in zip(self.members, state.members, strict=True) if each is member), None)
