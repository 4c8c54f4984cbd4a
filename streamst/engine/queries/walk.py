"""Past forecasts made again, for a hindcast and for the errors that calibrate windows, regions and joint draws."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from streamst.engine.queries.targets import Targets
from streamst.engine.state.runner import Progress, StreamView
from streamst.errors import InputError
from streamst.inference.outlooks.past_errors import PastErrors, in_season
from streamst.inference.outlooks.windows import Windows
from streamst.maths.arrays import Array
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.model import Model

# Errors are remembered for so many years, if that takes no more than so many values; and always for so many periods.
MEMORY_YEARS, MOST_VALUES, LEAST_PERIODS = {"monthly": 30, "daily": 6}, 3e6, 24
# The errors behind joint draws are at most so many numbers, and from at most so many origins.
MOST_ERRORS, MOST_ORIGINS = 2e7, 600
# The share of a new place's error that is that of the nearest site, where a second site is as near.
NEW_SHARE = 0.6


def memory(view: StreamView) -> int:
    """For how many periods errors are remembered. Each costs a step, so a large domain remembers fewer."""
    calendar = view.log.schema.calendar
    affordable = max(MOST_VALUES / view.state.known.size, LEAST_PERIODS)
    return int(min(MEMORY_YEARS[calendar.frequency] * calendar.per_year, affordable))


def chosen(model: Model, member: str | None) -> Callable[[Forecast], Forecast]:
    """What takes a member's own forecast from the stack's, if one is named."""
    if member is None:
        return lambda stacked: stacked
    if not (components := model.members.components_of(member)):
        names = "; ".join(dict.fromkeys([*model.members.named, *model.members.components]))
        raise InputError(f"the stream has no member {member!r}; choose among {names}")
    return lambda stacked: stacked.only(components)


@dataclass(frozen=True)
class PastForecast:
    """The forecast that stood at an origin, and what came. Arrays are (leads, q, places)."""

    origin: int
    stacked: Forecast  # at the sites that had joined
    bounds: Array | None
    came: Array
    sites: Array  # the site that stands for each place

    def moments(self) -> tuple[Array, Array]:
        joined = self.sites < self.stacked.location.shape[-1]
        mean, sd = np.where(joined, self.stacked.at(self.sites * joined).moments(), np.nan)
        return mean, sd


def stand_ins(view: StreamView, places: Places) -> Array:
    """The site whose errors stand for those of each place: its own, or else the nearest that has had data."""
    sites, reporting = places.sites, np.flatnonzero(view.state.known.any(0))
    if (sites >= 0).all():
        return sites
    return np.where(sites < 0, reporting[KDTree(view.spec.positions[reporting]).query(places.positions)[1]], sites)


def stand_in_shares(view: StreamView, targets: Targets) -> Array:
    """The share of each place's error that is its stand-in's. It rises to all of it as a new place nears a site."""
    shares, new = np.ones(len(targets.places)), targets.places.sites < 0
    if new.any():
        reporting = view.spec.positions[np.flatnonzero(view.state.known.any(0))]
        nearest, second = KDTree(reporting).query(targets.places.positions[new], 2)[0].T
        remoteness = np.divide(nearest, second, out=np.sign(nearest), where=np.isfinite(second) & (second > 0))
        shares[new] -= (1 - NEW_SHARE) * remoteness
    return shares


def past_forecasts(
    view: StreamView,
    sites: Array,
    origins: range,
    leads: Array,
    member: str | None,
    progress: Progress | None,
    wanted: set[int] | None = None,
) -> Iterator[PastForecast]:
    """Those of a span of origins, or of the `wanted` among them. The stream is run again from a snapshot."""
    log, runner, q, reach = view.log, view.runner, len(view.spec.variables), int(leads[-1])
    fields = log.fields(origins.start + 1, origins.stop + reach)
    coming = deque(islice(fields, reach - 1), reach)
    rows = deque((view.spec.readings(field)[:q, sites] for field in coming), reach)
    for checkpoint in runner.through(origins.start, origins[-1], progress) if origins else ():
        coming.append(next(fields))
        rows.append(view.spec.readings(coming[-1])[:q, sites])
        model = runner.model(checkpoint.plan)
        # A candidate of DYNBPS, or an outside model, may have joined the stack only later.
        if (wanted is None or checkpoint.period in wanted) and (member is None or model.members.components_of(member)):
            request = model.request(checkpoint.state, leads, list(coming) if model.spec.needs_future else None)
            stacked = chosen(model, member)(model.forecast(checkpoint.state, request))
            came = np.array([rows[lead - 1] for lead in leads.tolist()])
            yield PastForecast(checkpoint.period, stacked, runner.bounds(checkpoint), came, sites)


def errors_until_now(
    view: StreamView, targets: Targets, windows: Windows, member: str | None, seasonal: bool, progress: Progress | None
) -> PastErrors:
    """The remembered errors of windows whose leads count from 1. With `seasonal`, just enough for joint draws."""
    log, now, calendar = view.log, view.period, view.log.schema.calendar
    sites, leads = stand_ins(view, targets.places), np.arange(1, windows.stops[-1] + 1)
    shape = (len(view.spec.variables), len(sites if windows.regions is None else windows.regions))
    past, origins = (
        PastErrors(windows, 1, calendar, log.first, shape),
        range(max(log.first, now + 1 - memory(view)), now),
    )
    wanted = None
    if seasonal:
        # A first year's errors are mostly those of the young seasonal cycle.
        near = np.array(origins, int)[in_season(calendar, np.array(origins), now, log.first) > 0]
        near = near[near >= min(log.first + calendar.per_year, now - 2 * calendar.per_year)]
        most = max(min(MOST_ERRORS / (len(leads) * shape[0] * len(sites)), MOST_ORIGINS), LEAST_PERIODS)
        wanted = set(near[:: -int(-len(near) // most) or 1].tolist())
        origins = range(min(wanted, default=now), max(wanted, default=now - 1) + 1)
    for each in past_forecasts(view, sites, origins, leads, member, progress, wanted):
        errors = windows.errors(*each.moments(), each.came)
        errors[each.origin + windows.stops > now] = np.nan
        past.add(each.origin, errors)
    return past
