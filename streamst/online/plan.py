"""What is fixed about a model: the plan that was chosen from the values, and all that follows from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from streamst.fields import Schema
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array
from streamst.online.covariates import Design, covariate_variables
from streamst.online.leads import Leads
from streamst.online.member import Context
from streamst.online.settings import DynbpsSettings, ModelSettings, StackingSettings
from streamst.online.site_sample import Chosen, SiteSample, choose_sample, sample_size

Backend = Literal["whole", "zonal", "tiles"]
# How long the members' regressions remember.
MEMORY_YEARS = 40.0
# Past this lead, only every so many of a run's leads have weights of their own.
EVERY_LEAD, WEEK = 46, 7


@dataclass(frozen=True)
class BackendChoice:
    """The filter that DYNBPS runs on, and the record of the gaps that may yet change it."""

    backend: Backend = "whole"
    tile: int = 0
    known: Array | None = field(default=None, compare=False)  # (q, n), packed: the cells that have had a value
    gaps: float = field(default=0.0, compare=False)  # a decaying count of the sites whose gaps burden this back end


@dataclass(frozen=True)
class CandidateGrid:
    """The candidates that the variogram suggested."""

    alpha: tuple[float, ...]
    range: tuple[float, ...]
    since: int  # the first period that was learned under it


@dataclass(frozen=True)
class Sources:
    """The outside inputs that have come so far."""

    models: tuple[str, ...] = ()
    longest: int = 0  # the furthest lead of any run
    predictors: tuple[tuple[str, int], ...] = ()  # each set's name, and how many series it has


@dataclass(frozen=True)
class Plan:
    """What has been chosen from the fields so far. When it changes, the state is widened or rebuilt."""

    sites: int  # how many of the domain's sites had been declared
    groups: tuple[tuple[int, ...], ...]  # of the variables forecast, which DYNBPS filters together
    roots: tuple[int, ...]  # of their transforms
    largest: tuple[float, ...] = field(compare=False)  # value of each that has been seen
    sample: Chosen = ()  # for each variable, the sites on which members are scored, if not all
    choice: BackendChoice = field(default_factory=BackendChoice)
    grid: CandidateGrid | None = None
    sources: Sources = Sources()
    # How many of the sites the model is laid out over, or 0 for all; see `joining`.
    founders: int = 0

    @property
    def backend(self) -> Backend:
        return self.choice.backend

    @property
    def tile(self) -> int:
        """The most sites in a tile, or 0 without tiles."""
        return self.choice.tile


def leads_for(settings: ModelSettings, longest: int) -> list[int]:
    """The leads that have weights: those that were set, or else the default ones and each that a run reaches."""
    leads = settings.stacking.leads
    if leads != StackingSettings().leads:
        return leads
    return sorted({*leads, *range(1, min(longest, EVERY_LEAD) + 1), *range(longest, EVERY_LEAD, -WEEK)})


def nearest_founders(positions: Array, founders: int) -> Array:
    """For each site, itself if it is among the first so many, and otherwise the nearest of those."""
    joined = (np.square(positions[:founders] - place).sum(1).argmin() for place in positions[founders:])
    return np.r_[np.arange(founders), np.fromiter(joined, np.int64)]


class Specification:
    """The settings, schema and plan of a model, with what its parts work out from them."""

    def __init__(self, settings: ModelSettings, schema: Schema, plan: Plan) -> None:
        self.settings, self.schema, self.plan = settings, schema, plan
        self.covariates = covariate_variables(settings, schema)
        self.variables = tuple(name for name in schema.names if name not in self.covariates)
        # The rows of a field: the variables that are forecast, and then the covariates.
        self.order = [schema.names.index(name) for name in (*self.variables, *self.covariates)]
        self.shape = (len(self.variables), plan.sites)
        self.founders = plan.founders or plan.sites
        # The paper's model is left as it is.
        self.sources = Sources() if settings.dynbps_alone else plan.sources
        self.leads = Leads(leads_for(settings, self.sources.longest))
        self.memory = MEMORY_YEARS * schema.calendar.per_year
        self.spatial = settings.spatial(schema.domain.placed, plan.sites)

    @cached_property
    def positions(self) -> Array:
        return self.schema.domain.positions[: self.plan.sites]

    @cached_property
    def context(self) -> Context:
        return Context(self.schema.calendar, self.positions, self.variables, self.covariates)

    @cached_property
    def design(self) -> Design:
        return Design(self.settings.dynbps.covariates, self.covariates, self.schema, self.plan.sites)

    @cached_property
    def dynbps(self) -> DynbpsSettings:
        """DYNBPS's settings, with the grid, once there is one, in the place of "variogram"."""
        given, grid = self.settings.dynbps, self.plan.grid
        chosen = {key: list(getattr(grid, key)) for key in given.from_variogram if grid}
        return given.model_copy(update=chosen | {"covariate_lag": self.settings.lag})

    @cached_property
    def sample(self) -> SiteSample:
        """The sites on which the members are scored. Until a field has said which sites have data, any might."""
        if not (self.spatial and sample_size(self.plan.sites, self.settings.stacking.sites) < self.plan.sites):
            return SiteSample(self.positions)
        return SiteSample(self.positions, self.plan.sample or self.sample_for((), np.ones(self.shape, bool)))

    def sample_for(self, before: Chosen, reporting: Array) -> Chosen:
        """The sample that suits the cells in a mask (q, n)."""
        areas = relative_areas(self.schema.domain)[: self.plan.sites]
        count = sample_size(self.plan.sites, self.settings.stacking.sites)
        return choose_sample(before, self.positions, areas, reporting, count)

    def readings(self, field: Array | None) -> Array:
        """A logged field, (sites, variables) or None, as rows over the plan's sites, in its own units."""
        if field is not None and len(field) == self.plan.sites:
            return field.T.take(self.order, 0).astype(float, copy=False)
        out = np.full((len(self.order), self.plan.sites), np.nan)
        if field is not None:
            out[:, : len(field)] = field[: self.plan.sites].T[self.order]
        return out

    @property
    def needs_future(self) -> bool:
        """Whether even the next period's forecast needs the covariates' coming values."""
        return bool(self.covariates) and not self.settings.lag
