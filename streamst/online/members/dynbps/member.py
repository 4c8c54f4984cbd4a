"""DYNBPS as a member: a forward filter for each candidate (α, range, ρ) and group of variables, and its forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product, zip_longest
from typing import Self

import numpy as np

from streamst.maths import student
from streamst.maths.arrays import Array
from streamst.maths.dynbps import filtering, forecasting, sequential
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.filtering import Backend, FilterBatch, Innovation
from streamst.maths.dynbps.observation_operator import ObservationOperator
from streamst.maths.dynbps.zonal_grid import Rings
from streamst.maths.dynbps.zonal_kernel import shared_zonal_kernel
from streamst.maths.dynbps.zonal_operator import operator_for
from streamst.maths.kernels import Kernel, shared_kernel
from streamst.maths.variogram import default_ranges
from streamst.online.covariates import Design, Places
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.members.dynbps.moments import write_ahead
from streamst.online.settings import DynbpsSettings


def candidate_grid(settings: DynbpsSettings, positions: Array, alpha: Sequence[float], rho: Sequence[float]) -> Array:
    """Candidates (J, 3) as α, range and ρ, with these defaults for what the settings leave open."""
    alphas, ranges = settings.given("alpha") or alpha, settings.given("range") or default_ranges(positions)
    return np.array([(a, each, r) for each in ranges for a, r in product(alphas, settings.rho or rho)])


@dataclass(frozen=True)
class VariableGroup:
    """The filters of variables that share their gaps, over the sites that have reported: a batch for each range."""

    active: Array
    batches: tuple[FilterBatch, ...]
    filled_variance: Array | None = None  # (J, q, active sites), of the values filled in the last period
    dynamics: tuple[Dynamics, ...] | None = field(default=None, metadata={"derived": True})
    # A full grid's sites are all active from the start. These are the active ones that have yet to report, if any.
    silent: Array | None = None

    @property
    def sites(self) -> Array:
        return self.active.nonzero()[0]


@dataclass(frozen=True)
class DynbpsState:
    groups: tuple[VariableGroup, ...]
    covariates: Array  # the latest value of each covariate variable


@dataclass(frozen=True, eq=False)
class Filters:
    """Conjugate forward filters, one for each candidate: the parallel loop of algorithm 2.

    A step costs O(n²), or O(n³) where gaps are many, or O(n · latitudes) with the zonal back end.
    """

    settings: DynbpsSettings
    design: Design
    positions: Array
    groups: tuple[Array, ...]  # the variables of each
    candidates: Array  # (J, 3): α, range and ρ, those of one range together
    merges_repeats: bool = True  # whether a grid's repeated column is left out of `VariableGroup.active`

    @cached_property
    def components(self) -> tuple[str, ...]:
        return tuple(f"dynbps(alpha={a:g}, range={range_:g}, rho={rho:g})" for a, range_, rho in self.candidates)

    @cached_property
    def variables(self) -> int:
        return sum(map(len, self.groups))

    @cached_property
    def batches(self) -> list[Array]:
        """The candidates of each batch."""
        return np.split(np.arange(len(self.candidates)), np.flatnonzero(np.diff(self.candidates[:, 1])) + 1)

    @cached_property
    def noise(self) -> Array:
        return (1 - self.candidates[:, 0]) / self.candidates[:, 0]

    @cached_property
    def rho(self) -> Array:
        return self.candidates[:, 2].copy()

    @property
    def backend(self) -> Backend:
        return "auto" if self.settings.backend == "tiles" else self.settings.backend

    @cached_property
    def _rings(self) -> Rings | None:
        return Rings.find(self.positions) if self.merges_repeats or self.backend == "zonal" else None

    @cached_property
    def _originals(self) -> Array:
        """A mask of the sites that may be filtered. A grid's repeated column is a copy, not a second measurement."""
        sites = np.arange(len(self.positions))
        return sites == (self._rings.sources if self._rings else sites)

    @cached_property
    def _zonal_kernels(self) -> list[Kernel]:
        positions = self.positions if self._originals.all() else self.positions[self._originals]
        smoothness = self.settings.smoothness
        return [shared_zonal_kernel(positions, self.candidates[batch[0], 1], smoothness) for batch in self.batches]

    def locate(self, candidate: int) -> tuple[int, int]:
        """A candidate's batch, and its place there."""
        which = next(index for index, batch in enumerate(self.batches) if candidate in batch)
        return which, int(candidate - self.batches[which][0])

    def dynamics_over(self, active: Array) -> tuple[Dynamics, ...]:
        rest = (len(self.design.names), self.settings.coefficient_drift, self.settings.state_prior)
        if self.backend == "zonal":
            kernels = self._zonal_kernels
        else:
            positions, smoothness = self.positions[active], self.settings.smoothness
            kernels = [shared_kernel(positions, self.candidates[batch[0], 1], smoothness) for batch in self.batches]
        pairs = zip(kernels, self.batches, strict=True)
        return tuple(Dynamics(kernel, self.noise[batch], self.candidates[batch, 2], *rest) for kernel, batch in pairs)

    def only(self, state: DynbpsState, kept: Array) -> tuple[Self, DynbpsState]:
        """The member and its state with just the candidates in a mask."""
        fewer, groups = replace(self, candidates=self.candidates[kept]), []
        for group in state.groups:
            pairs = zip(group.batches, self.batches, strict=True)
            batches = tuple(filtering.select(batch, kept[own]) for batch, own in pairs if kept[own].any())
            filled = None if group.filled_variance is None else group.filled_variance[kept]
            groups.append(VariableGroup(group.active, batches, filled, fewer.dynamics_over(group.active), group.silent))
        return fewer, DynbpsState(tuple(groups), state.covariates)

    def among(self, group: VariableGroup, sites: Array) -> Array:
        """Each site's index in the group's batches, or −1 if it is not there, or is itself −1."""
        if self._rings and self._rings.repeats:
            sites = np.where((sites < 0) | group.active[sites], sites, self._rings.sources[sites])
        if np.count_nonzero(group.active) == len(group.active):
            return sites
        return np.where((sites >= 0) & group.active[sites], (np.cumsum(group.active) - 1)[sites], -1)

    def dynamics(self, group: VariableGroup) -> tuple[Dynamics, ...]:
        return group.dynamics or self.dynamics_over(group.active)

    def start(self) -> DynbpsState:
        nowhere = np.zeros(len(self.positions), bool)
        groups = tuple(self.start_group(nowhere, len(variables)) for variables in self.groups)
        return DynbpsState(groups, np.zeros((len(self.design.variables), len(nowhere))))

    def start_group(self, active: Array, variables: int) -> VariableGroup:
        reported, active = active, self._originals & (active | (self.backend == "zonal"))
        dynamics = self.dynamics_over(active)
        batches = (filtering.start(one, variables, self.settings.scale_prior, self.backend) for one in dynamics)
        silent = ~reported[active]
        return VariableGroup(active, tuple(batches), None, dynamics, silent if silent.any() else None)

    def widen(self, group: VariableGroup, sites: Array) -> VariableGroup:
        """The group with these sites in its state too."""
        active = group.active | (sites & self._originals)
        if np.count_nonzero(active) == len(group.sites):
            return group
        if group.batches[0].age == 0:
            return self.start_group(active, group.batches[0].mean.shape[1])
        wider, known = self.dynamics_over(active), group.active[active]
        batches = zip(self.dynamics(group), group.batches, wider, strict=True)
        return VariableGroup(
            active, tuple(filtering.extend(*batch, known, self.backend) for batch in batches), None, wider
        )

    def design_now(self, covariates: Array, observation: Observation) -> tuple[Array, Array]:
        """The period's design (p, n), and the covariates to carry on. A gap in a covariate keeps its last value."""
        if not self.design.names:
            return np.empty((0, len(self.positions))), covariates
        latest = np.where(np.isfinite(observation.covariates), observation.covariates, covariates)
        used = covariates if self.settings.covariate_lag else latest
        return self.design.at(np.array([observation.period]), self.design.site_values, used)[0], latest

    def _merged(self, values: Array) -> Array:
        """A field in which a repeated column fills the gaps of the column that it repeats."""
        if self._rings and self._rings.repeats:
            copies = np.flatnonzero(~self._originals)
            first = self._rings.sources[copies]
            values[:, first] = np.where(np.isfinite(values[:, first]), values[:, first], values[:, copies])
        return values

    def step(self, state: DynbpsState, observation: Observation) -> DynbpsState:
        design, covariates = self.design_now(state.covariates, observation)
        groups = []
        for variables, before in zip(self.groups, state.groups, strict=True):
            group, own, values = self._taking(before, design, observation.anomaly.take(variables, 0))
            steps = [self._step(*each, own, values) for each in zip(self.dynamics(group), group.batches, strict=True)]
            groups.append(self._after(group, values, *zip(*steps, strict=True)))
        return DynbpsState(tuple(groups), covariates)

    def _step(
        self, dynamics: Dynamics, batch: FilterBatch, design: Array, values: Array
    ) -> tuple[FilterBatch, Array | None]:
        if isinstance(batch.covariance, Dense) and sequential.suits(dynamics):
            return sequential.step(dynamics, batch, values)
        after, innovation = filtering.step(dynamics, batch, design, values, self.backend)
        return after, innovation.filled_variance

    def learn(self, state: DynbpsState, observation: Observation) -> tuple[DynbpsState, list[tuple[Innovation, ...]]]:
        """The next state, and what each group's batches learned it from."""
        design, covariates = self.design_now(state.covariates, observation)
        groups, innovations = [], []
        for variables, before in zip(self.groups, state.groups, strict=True):
            group, own, values = self._taking(before, design, observation.anomaly.take(variables, 0))
            pairs = zip(self.dynamics(group), group.batches, strict=True)
            batches, news = zip(*(filtering.step(*each, own, values, self.backend) for each in pairs), strict=True)
            groups.append(self._after(group, values, batches, tuple(new.filled_variance for new in news)))
            innovations.append(news)
        return DynbpsState(tuple(groups), covariates), innovations

    def _taking(self, group: VariableGroup, design: Array, values: Array) -> tuple[VariableGroup, Array, Array]:
        """The group with any sites that are new to it, and the design and the values at its sites."""
        values = self._merged(values)
        if np.count_nonzero(group.active) < len(group.active):
            group = self.widen(group, np.logical_or.reduce(np.isfinite(values)))
            design, values = design.compress(group.active, 1), values.compress(group.active, 1)
        return group, design, values

    def _after(
        self, group: VariableGroup, values: Array, batches: tuple[FilterBatch, ...], filled: tuple[Array | None, ...]
    ) -> VariableGroup:
        variance = None if filled[0] is None else np.concatenate([each for each in filled if each is not None])
        silent = None if group.silent is None else group.silent & ~np.any(np.isfinite(values), 0)
        silent = silent if silent is not None and silent.any() else None
        return VariableGroup(group.active, batches, variance, self.dynamics(group), silent)


def sigma_diagonal(group: VariableGroup) -> Array:
    """The squared Student t scale of each candidate and variable, for a row variance of one."""
    return np.concatenate([batch.scatter.diagonal(0, 1, 2) / batch.predictive_dof for batch in group.batches])


# The places that a group can forecast, and its batches' operators there unless they are just its own sites.
Reach = tuple[Array, list[ObservationOperator] | None]


class Dynbps(Filters):
    """What the filters forecast: at their own sites or at other places, one by one or as joint draws."""

    version = 1
    state_type = DynbpsState

    def operators(self, group: VariableGroup, places: Places) -> list[ObservationOperator]:
        """How each of the group's batches is read at some places."""
        sites = self.among(group, places.sites)
        return [operator_for(each.kernel, places.positions, sites) for each in self.dynamics(group)]

    def moved(self, state: DynbpsState, places: Places) -> tuple[Self, DynbpsState]:
        """The member and its state as if the places were its sites, to draw from."""
        settings, groups = self.settings.model_copy(update={"backend": "dense"}), []
        moved = replace(self, settings=settings, design=self.design.elsewhere(places), positions=places.positions)
        for group in state.groups:
            sites, filled = self.among(group, places.sites), group.filled_variance
            pairs = zip(self.dynamics(group), group.batches, strict=True)
            batches = tuple(filtering.onto(dynamics, batch, places.positions, sites) for dynamics, batch in pairs)
            everywhere = np.ones(len(sites), bool)
            filled = None if filled is None else filled[..., sites] * (sites >= 0)
            groups.append(VariableGroup(everywhere, batches, filled, moved.dynamics_over(everywhere)))
        return moved, DynbpsState(tuple(groups), state.covariates[:, places.sites])

    def designs(self, state: DynbpsState, request: ForecastRequest, places: Places | None = None) -> Array:
        """X for each lead, (leads, p, n), at the sites or at the places whose covariates the request holds.

        A covariate whose future is not supplied is held at its last value.
        """
        design = self.design if places is None else self.design.elsewhere(places)
        covariates = state.covariates if places is None else state.covariates[:, places.sites]
        if request.covariates is not None:
            path = [covariates]
            for supplied in request.covariates:
                path.append(np.where(np.isfinite(supplied), supplied, path[-1]))
            covariates = np.array(path)[np.minimum(request.leads - self.settings.covariate_lag, len(path) - 1)]
        return design.at(request.origin + request.leads, design.site_values, covariates)

    def reach_at(self, group: VariableGroup, places: Places) -> Reach:
        """All of some places, with their operators."""
        return np.arange(len(places)), self.operators(group, places)

    def marginals(
        self, group: VariableGroup, leads: Array, designs: Array, operators: Sequence[ObservationOperator] | None = None
    ) -> tuple[Array, Array]:
        """Means (leads, J, q, m) and row variances (leads, J, m), at the group's sites or the operators' places."""
        batches = zip_longest(self.dynamics(group), group.batches, operators or ())
        parts = [
            forecasting.marginals(dynamics, batch, leads, designs, operator) for dynamics, batch, operator in batches
        ]
        return np.concatenate([part[0] for part in parts], 1), np.concatenate([part[1] for part in parts], 1)

    def reach(self, group: VariableGroup, sites: Array | None = None) -> Reach:
        """Which of these sites, or of all, the group knows, and their operators unless they are just its own."""
        if sites is None and group.silent is None and not (self._rings and self._rings.repeats):
            return np.flatnonzero(group.active), None
        sites = np.arange(len(self.positions)) if sites is None else sites
        index = self.among(group, sites)
        known = np.flatnonzero(index >= 0 if group.silent is None else ~group.silent[index])
        return known, self.operators(group, Places(self.positions[sites[known]], {}, sites[known]))

    def predict(self, state: DynbpsState, request: ForecastRequest) -> Predictive:
        if not self.design.names:
            return self._without_covariates(state, request)
        designs = self.designs(state, request)
        designs = designs if request.sites is None else designs[..., request.sites]
        reaches = [self.reach(group, request.sites) for group in state.groups]
        return self._predict(state, request.leads, designs, reaches)

    def _without_covariates(self, state: DynbpsState, request: ForecastRequest) -> Predictive:
        sites = np.arange(len(self.positions)) if request.sites is None else request.sites
        shape, dof = (len(request.leads), len(self.candidates), self.variables, len(sites)), np.empty(self.variables)
        out = np.empty(shape), np.empty(shape)
        for variables, group in zip(self.groups, state.groups, strict=True):
            sources = self.among(group, sites)
            if group.silent is not None:
                sources = np.where(group.silent[sources], -1, sources)
            write_ahead(
                self.dynamics(group), group.batches, group.filled_variance, variables, sources, request.leads, out
            )
            dof[variables] = group.batches[0].predictive_dof
        return Predictive(*out, dof)

    def predict_at(self, state: DynbpsState, request: ForecastRequest, places: Places) -> Predictive:
        """At any places, each on its own."""
        reaches = [self.reach_at(group, places) for group in state.groups]
        return self._predict(state, request.leads, self.designs(state, request.at(places.sites), places), reaches)

    def _predict(self, state: DynbpsState, leads: Array, designs: Array, reaches: Sequence[Reach]) -> Predictive:
        shape, dof = (len(leads), len(self.components), self.variables, designs.shape[-1]), np.empty(self.variables)
        parts = []
        for variables, group, (known, operators) in zip(self.groups, state.groups, reaches, strict=True):
            mean, spread = self.marginals(group, leads, designs[..., known], operators)
            variance = spread[:, :, None] * sigma_diagonal(group)[..., None]
            if (filled := group.filled_variance) is not None:
                filled = filled[..., operators[0].sites] * (operators[0].sites >= 0) if operators else filled
                # The filter took filled values for observed ones, and passes about this share of their error on.
                alpha, _, rho = self.candidates.T
                variance += ((alpha * rho ** leads[:, None]) ** 2)[..., None, None] * filled
            dof[variables] = group.batches[0].predictive_dof
            if mean.shape == shape:
                return Predictive(mean, np.sqrt(variance, out=variance), dof)
            parts.append(((..., variables[:, None], known), mean, np.sqrt(variance, out=variance)))
        location, scale = np.zeros(shape), np.ones(shape)
        for cells, mean, sd in parts:
            location[cells], scale[cells] = mean, sd
        return Predictive(location, scale, dof)

    def joint_scores(self, state: DynbpsState, observation: Observation) -> tuple[Array, Array]:
        """Algorithm 1, line 3: each site's one-step log density over a group's variables together, (groups, J, n).

        Also each candidate's errors over its scales, (J, q, n).
        """
        design = self.design_now(state.covariates, observation)[0]
        errors = np.full((len(self.components), *observation.target.shape), np.nan)
        out = np.full((len(self.groups), len(self.components), len(self.positions)), np.nan)
        for scores, variables, group in zip(out, self.groups, state.groups, strict=True):
            known, operators = self.reach(group)
            mean, spread = self.marginals(group, np.array([1]), design[None][..., known], operators)
            residual = observation.target[variables][:, known] - mean[0]
            scatter = np.concatenate([batch.scatter for batch in group.batches])
            scores[:, known] = student.joint_log_density(residual, spread[0], scatter, group.batches[0].predictive_dof)
            scale = np.sqrt(spread[0, :, None] * sigma_diagonal(group)[..., None])
            errors[:, variables[:, None], known] = residual / scale
        return out, errors
