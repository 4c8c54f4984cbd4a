"""The choice of a stream's plan: at its start, after each field, and again at fixed ages, from the fields by then."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamst.errors import InputError
from streamst.fields import Calendar, Schema
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROOTS, ROUNDING, best_root, could_be_amount
from streamst.online.covariates import covariate_variables, harmonics
from streamst.online.plan import BackendChoice, Plan, Specification
from streamst.online.planning import backends
from streamst.online.settings import ModelSettings

# Gives so many of the latest fields, up to the one that is about to be learned.
Recent = Callable[[int], Iterator[Array | None]]
# Variables are filtered together if this share of the rows that have one of them have both.
SHARED_ROWS = 0.8
SAMPLE_YEARS = 4
# Choices are made from about this many sites, spread over the domain.
SAMPLE_SITES = 2000


def first_plan(settings: ModelSettings, schema: Schema, sites: int) -> Plan:
    """The plan before any field. Until a value says otherwise, a variable that could be an amount is taken for one."""
    covariates = covariate_variables(settings, schema)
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
    roots = (ROOTS.get(settings.transforms.get(name, ""), guess) for name, guess in zip(names, guesses, strict=True))
    domain = schema.domain
    choice = backends.for_domain(settings.dynbps, domain.positions[:sites]) if domain.placed else BackendChoice()
    return Plan(sites, (tuple(range(len(names))),), tuple(roots), (0.0,) * len(names), choice=choice)


def with_backend(plan: Plan, settings: ModelSettings, schema: Schema, sites: int, values: Array | None) -> Plan:
    """The plan for so many sites, with the back end that suits once a logged field (sites, variables) has come."""
    choice = plan.choice
    if sites != plan.sites and schema.domain.placed:
        choice = backends.for_domain(settings.dynbps, schema.domain.positions[:sites], choice)
    if values is not None and schema.domain.placed and backends.follows_gaps(choice, settings, sites):
        covariates = covariate_variables(settings, schema)
        present = np.zeros((len(schema.names), sites), bool)
        present[:, : len(values)] = np.isfinite(values[:sites]).T
        forecast = [name not in covariates for name in schema.names]
        choice = backends.after_gaps(choice, present[forecast], schema.domain.is_grid)
    return plan if choice is plan.choice and sites == plan.sites else replace(plan, sites=sites, choice=choice)


def next_plan(spec: Specification, plan: Plan, field: Array | None, age: int, recent: Recent) -> Plan:
    """The plan under which to learn a field, the stream's `age`-th: its transforms, groups and sample of sites."""
    q, calendar = len(spec.variables), spec.schema.calendar
    free = [name not in spec.settings.transforms for name in spec.variables]
    plan = drop_invalid_transforms(plan, spec.readings(field)[:q], free)
    if length := sample_length(age, calendar):
        stride = -(-plan.sites // SAMPLE_SITES)
        sample = np.array([spec.readings(each)[:q, ::stride].copy() for each in recent(length)])
        season = np.c_[np.ones(length), harmonics(calendar, np.arange(length), 1 if length < 24 else 2)]
        each = zip(sample.swapaxes(0, 1), plan.roots, free, strict=True)
        roots = tuple(best_root(values, season, root) if root and unset else root for values, root, unset in each)
        plan = replace(plan, groups=_groups(np.isfinite(sample), plan.groups), roots=roots)
    if spec.sample.chosen:
        # A variable's first values cannot wait for the next of those ages.
        unscored = [variable for variable in range(q) if not (plan.sample and plan.sample[variable])]
        if length or (unscored and np.isfinite(spec.readings(field)[unscored]).any()):
            reporting = np.zeros(spec.shape, bool)
            for earlier in recent(length or min(age, round(calendar.per_year))):
                reporting |= np.isfinite(spec.readings(earlier)[:q])
            plan = replace(plan, sample=spec.sample_for(plan.sample, reporting))
    return plan


def sample_length(age: int, calendar: Calendar) -> int:
    """How many of the latest fields to choose from at this age: none but at the start and after 1, 2, 4, 8… years."""
    year = round(calendar.per_year)
    years, rest = divmod(age, year)
    due = age == 1 or (rest == 0 and years & (years - 1) == 0)
    return min(age, SAMPLE_YEARS * year) if due else 0


def drop_invalid_transforms(before: Plan, values: Array, free: Sequence[bool]) -> Plan:
    """The plan once a field (q, n) has come. A negative value ends a transform that the user did not set."""
    roots, largest = list(before.roots), list(before.largest)
    for variable, unset in enumerate(free):
        if roots[variable] and unset:
            # Where all are gaps, these are NaN, and change nothing.
            largest[variable] = max(largest[variable], float(np.fmax.reduce(values[variable])))
            if np.fmin.reduce(values[variable]) < -ROUNDING * largest[variable]:
                roots[variable] = 0
    if (tuple(roots), tuple(largest)) == (before.roots, before.largest):
        return before
    return replace(before, roots=tuple(roots), largest=tuple(largest))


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
