"""What is chosen from the values. It is chosen at fixed ages of the stream, from the fields logged by then."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamst.errors import InputError
from streamst.fields import Calendar, Schema
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROOTS, ROUNDING, best_root, could_be_amount
from streamst.online.covariates import covariate_variables
from streamst.online.members.dynbps import backends
from streamst.online.members.dynbps.backends import Backend, BackendChoice
from streamst.online.settings import DynbpsSettings, ModelSettings

# Variables are filtered together if this share of the rows that have one of them have both.
SHARED_ROWS = 0.8
SAMPLE_YEARS = 4
# Choices are made from about this many sites, spread over the domain.
SAMPLE_SITES = 2000


@dataclass(frozen=True)
class CandidateGrid:
    """What the variogram suggested."""

    alpha: tuple[float, ...]
    range: tuple[float, ...]
    since: int  # the first period that was learned under it


@dataclass(frozen=True)
class Plan:
    sites: int  # how many of the domain's sites had been declared
    groups: tuple[tuple[int, ...], ...]  # of the variables forecast
    roots: tuple[int, ...]  # of their transforms
    largest: tuple[float, ...] = field(compare=False)  # value of each that has been seen
    panel: tuple[tuple[int, ...], ...] = ()  # for each variable, the sites on which members are judged, if not all
    choice: BackendChoice = field(default_factory=BackendChoice)
    grid: CandidateGrid | None = field(default=None, metadata={"optional": True})

    @property
    def backend(self) -> Backend:
        return self.choice.backend

    @property
    def tile(self) -> int:
        """The most sites in a tile, or 0 without tiles."""
        return self.choice.tile

    def settled(self, settings: DynbpsSettings) -> DynbpsSettings:
        """The settings with the grid, once there is one, in the place of "variogram"."""
        chosen = {key: list(getattr(self.grid, key)) for key in settings.from_variogram if self.grid}
        return settings.model_copy(update=chosen)

    @classmethod
    def first(cls, settings: ModelSettings, schema: Schema, sites: int) -> "Plan":
        """Until a value says otherwise, a variable that could be an amount is taken for one."""
        covariates = covariate_variables(settings.dynbps.covariates, schema)
        variables = [each for each in schema.variables if each.name not in covariates]
        names = [each.name for each in variables]
        if unknown := [name for name in settings.transforms if name not in names]:
            raise InputError(
                f"transforms: '{unknown[0]}' is not a variable that is forecast; choose from {', '.join(names)}"
            )
        if schema.calendar.frequency != "daily" and any(entry.model == "harmonics" for entry in settings.retrain):
            raise InputError("retrain: harmonics needs daily fields, and these are monthly; choose another model")
        if settings.dynbps_alone or settings.dynbps.covariates:
            schema.domain.require_places("DYNBPS, which the config asks for,")
        if settings.retrain:
            schema.domain.require_places("retrain, in the config,")
        guesses = (int(could_be_amount(each) and not settings.dynbps_alone) for each in variables)
        roots = (
            ROOTS.get(settings.transforms.get(name, ""), guess) for name, guess in zip(names, guesses, strict=True)
        )
        domain = schema.domain
        choice = backends.for_domain(settings.dynbps, domain.positions[:sites]) if domain.placed else BackendChoice()
        return cls(sites, (tuple(range(len(names))),), tuple(roots), (0.0,) * len(names), choice=choice)


def with_backend(plan: Plan, settings: ModelSettings, schema: Schema, sites: int, values: Array | None) -> Plan:
    """The plan for so many sites, with the back end that suits once a logged field (sites, variables) has come."""
    choice = plan.choice
    if sites != plan.sites and schema.domain.placed:
        choice = backends.for_domain(settings.dynbps, schema.domain.positions[:sites], choice)
    if values is not None and choice.backend != "whole":
        covariates = covariate_variables(settings.dynbps.covariates, schema)
        present = np.zeros((len(schema.names), sites), bool)
        present[:, : len(values)] = np.isfinite(values[:sites]).T
        forecast = [name not in covariates for name in schema.names]
        choice = backends.after(choice, settings.dynbps, present[forecast], schema.domain.is_grid)
    return plan if choice is plan.choice and sites == plan.sites else replace(plan, sites=sites, choice=choice)


def sample_length(age: int, calendar: Calendar) -> int:
    """How many of the latest fields to choose from at this age: none but at the start and after 1, 2, 4, 8… years."""
    year = round(calendar.per_year)
    years, rest = divmod(age, year)
    due = age == 1 or (rest == 0 and years & (years - 1) == 0)
    return min(age, SAMPLE_YEARS * year) if due else 0


def drop_invalid_transforms(before: Plan, values: Array, free: Sequence[bool]) -> Plan:
    """The plan once a field (q, n) has come. A negative value ends a transform that the user did not set."""
    if not any(root and unset for root, unset in zip(before.roots, free, strict=True)):
        return before
    largest = np.fmax(before.largest, np.fmax.reduce(values, axis=1))
    negative = (np.fmin.reduce(values, axis=1) < -ROUNDING * largest) & np.array(free)
    return replace(before, roots=tuple((before.roots * ~negative).tolist()), largest=tuple(largest.tolist()))


def choose(before: Plan, sample: Array, season: Array, free: Sequence[bool]) -> Plan:
    """The plan that suits some recent fields (periods, q, n), whose seasonal design is (periods, k)."""
    each = zip(sample.swapaxes(0, 1), before.roots, free, strict=True)
    roots = tuple(best_root(values, season, root) if root and unset else root for values, root, unset in each)
    return replace(before, groups=_groups(np.isfinite(sample), before.groups), roots=roots)


def _groups(present: Array, before: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
    if not present.any():
        return before
    rows = present.transpose(1, 0, 2).reshape(present.shape[1], -1)

    def alike(first: int, second: int) -> bool:
        # A change costs a rebuild, so variables that are together stay so a little longer.
        bar = SHARED_ROWS - 0.1 * any(first in group and second in group for group in before)
        return bool((rows[first] & rows[second]).sum() >= bar * (rows[first] | rows[second]).sum())

    groups: list[list[int]] = []
    for variable in range(len(rows)):
        home = next((group for group in groups if all(alike(variable, other) for other in group)), None)
        if home is None:
            groups.append([variable])
        else:
            home.append(variable)
    return tuple(map(tuple, groups))
