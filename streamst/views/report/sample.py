"""The periods and sites on which a report scores forecasts, so that its time does not grow with the stream."""

import numpy as np

from streamst.engine.queries.score import WARM_UP_YEARS
from streamst.engine.state.log import FIELDS, StreamLog
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array

MOST_SITES = 200
# The most periods, and the fewest to which a domain with many values is cut.
PERIODS = {"monthly": (120, 24), "daily": (365, 60)}
# A step costs as its field has values, plus so many. The steps that are scored, and those that lead from a snapshot
# up to them, each have a budget of values.
OVERHEAD, SCORED, LEAD_IN = 4_000, 4_000_000, 40_000_000


def sites(log: StreamLog, recent: range, known: Array) -> Array:
    """Those that reported in the recent periods, or so many of them at random, evenly by area."""
    lately = np.zeros(log.schema.domain.size, bool)
    for _, values in log.rows(FIELDS, recent.start, recent.stop):
        lately[: len(values)] |= np.isfinite(values).any(1)
    found = np.flatnonzero(lately if lately.any() else known.any(0))
    if len(found) <= MOST_SITES:
        return found
    areas = relative_areas(log.schema.domain)[found] + 1e-12
    return np.sort(np.random.default_rng(0).choice(found, MOST_SITES, replace=False, p=areas / areas.sum()))


def first_period(log: StreamLog) -> int:
    calendar, step = log.schema.calendar, OVERHEAD + log.schema.domain.size * len(log.schema.names)
    most, fewest = PERIODS[calendar.frequency]
    mature = log.last + 1 - log.first > (WARM_UP_YEARS + 1) * calendar.per_year
    earliest = log.first + mature * round(WARM_UP_YEARS * calendar.per_year)
    first = max(log.last + 1 - int(np.clip(SCORED / step, fewest, most)), earliest)
    longest = log.config.stacking.leads[-1]
    saved, origin = log.commit.snapshot_periods if log.commit else [], first - longest
    if origin - max((at for at in saved if at <= origin), default=log.first) > LEAD_IN / step:
        return min((at + longest for at in saved if origin < at <= log.last - longest), default=first)
    return first
