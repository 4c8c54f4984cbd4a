"""When a stream's plan is chosen again, and from which of its fields."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.covariates import harmonics
from streamst.online.model import Model
from streamst.online.plan import SAMPLE_SITES, Plan, choose, drop_invalid_transforms, sample_length


def next_plan(
    model: Model, plan: Plan, field: Array | None, age: int, recent: Callable[[int], Iterator[Array | None]]
) -> Plan:
    """The plan under which to learn a field, the stream's `age`-th. `recent` gives so many, up to that one."""
    q, calendar = len(model.variables), model.schema.calendar
    free = [name not in model.settings.transforms for name in model.variables]
    plan = drop_invalid_transforms(plan, model.readings(field)[:q], free)
    if length := sample_length(age, calendar):
        stride = -(-plan.sites // SAMPLE_SITES)
        sample = np.array([model.readings(each)[:q, ::stride].copy() for each in recent(length)])
        season = np.c_[np.ones(length), harmonics(calendar, np.arange(length), 1 if length < 24 else 2)]
        plan = choose(plan, sample, season, free)
    if model.panel.chosen:
        # A variable's first values cannot wait for the next of those ages.
        unjudged = [variable for variable in range(q) if not (plan.panel and plan.panel[variable])]
        if length or (unjudged and np.isfinite(model.readings(field)[unjudged]).any()):
            reporting = np.zeros((q, plan.sites), bool)
            for each in recent(length or min(age, round(calendar.per_year))):
                reporting |= np.isfinite(model.readings(each)[:q])
            plan = replace(plan, panel=model.panel_for(plan.panel, reporting))
    return plan
