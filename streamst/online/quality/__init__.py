"""Quality control: each value is flagged before the cycle, the transforms or any member learn from it.

The checks run in this order, and each sees only what those before it have passed: `gross`, `repeats`, `spikes`, and
a minimum above its maximum. `stations` then looks for lasting faults. They have a state of their own, so the flags
depend on the values and the `quality` settings alone, and not on the members. docs/quality.md has the method.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Literal

import numpy as np

from streamst.fields import Schema
from streamst.maths.arrays import Array
from streamst.online.quality import repeats
from streamst.online.quality.flags import Edit, Flag
from streamst.online.quality.gross import GrossCheck, GrossState, converts, is_patchy
from streamst.online.quality.limits import Limits, extreme_pairs, limits_of
from streamst.online.quality.neighbours import Neighbours, NeighbourState
from streamst.online.quality.repeats import RepeatState
from streamst.online.quality.spikes import FEW_NEIGHBOURS, Estimate
from streamst.online.quality.stations import LevelChange, Stations, StationState
from streamst.online.settings import QualitySettings

# A spike must be this many sds of the site's one-step errors, or it is too small to harm. The cells of a grid are
# mostly made from one another, and one storm can give a gauge its month's rain. A day's rain is never a spike.
HARMFUL = {"station": 0.3, "grid": 4.0, "patchy": 12.0}
# A step or a drift is worth an alert from this many sds of the site's one-step errors.
NEWS = 0.45

Cause = Literal["step", "drift", "stuck", "blocked", "silent", "unit"]


@dataclass(frozen=True)
class StationEvent:
    """A lasting fault of one station. `size` is its error, or the value that it is stuck at, in its own units."""

    variable: int  # among the schema's
    site: int
    cause: Cause
    onset: int
    size: float


@dataclass(frozen=True)
class QualityState:
    gross: GrossState
    repeats: RepeatState
    neighbours: NeighbourState
    stations: StationState
    events: tuple[StationEvent, ...]  # those raised in the last step


@dataclass(frozen=True)
class Verdict:
    """One field's flags, and what was expected of it. Both are (q, n), over all the schema's variables."""

    flags: Array
    expected: Array


class QualityControl:
    """The checks for the first so many sites of a schema. A step costs O(n)."""

    def __init__(self, settings: QualitySettings, schema: Schema, sites: int) -> None:
        calendar, domain, q = schema.calendar, schema.domain, len(schema.variables)
        self.shape, self._strictness = (q, sites), settings.strictness
        self._grid, self._pairs = domain.is_grid, extreme_pairs(schema.variables)
        self._harmful = HARMFUL["grid" if self._grid else "station"]
        self._harmful_patchy = np.inf if calendar.frequency == "daily" else HARMFUL["patchy"]
        limits = [limits_of(each, calendar.frequency, settings) for each in schema.variables]
        self._gross = GrossCheck(limits, calendar.per_year, sites, settings.strictness)
        self._neighbours = Neighbours(
            calendar, domain.positions[:sites], q, domain.placed, domain.is_grid, settings.strictness
        )
        self._stations = Stations(calendar, self.shape, settings.years_per_false_alarm, not domain.is_grid)

    def start(self) -> QualityState:
        return QualityState(
            gross=self._gross.start(),
            repeats=repeats.start(self.shape),
            neighbours=self._neighbours.start(),
            stations=self._stations.start(),
            events=(),
        )

    def bounds(self, state: QualityState) -> Array:
        """The floor and ceiling of each variable, (q, 2)."""
        return _bounds(self._gross.in_force(state.gross))

    def step(self, state: QualityState, period: int, values: Array, edits: Array) -> tuple[QualityState, Verdict]:
        """Check a period's values, (q, n), in which NaN is a gap. A user's `edits` overrule whatever is found."""
        dropped, vouched = edits == Edit.DROP.value, edits == Edit.ACCEPT.value
        values = np.ascontiguousarray(np.where(dropped, np.nan, values), float)
        if state.repeats.last.shape != self.shape:
            state = self._joined(state)
        sites, own = self._neighbours.sites, self._neighbours.own_forecast(state.neighbours, period)

        gross, flags, limits = self._gross.check(state.gross, values, state.repeats.last, own.mean, own.sd, sites)
        bounds = _bounds(limits)
        runs = repeats.check(state.repeats, values, flags, sites, bounds, self._strictness)
        flags[vouched] = 0
        patchy = [is_patchy(each, record) for each, record in zip(limits, gross.records, strict=True)]
        harmful = np.array([self._harmful_patchy if each else self._harmful for each in patchy])
        found = self._neighbours.check(state.neighbours, own, values, flags, vouched, harmful)
        self._flag_crossed(values, found, flags, vouched)
        flagged = np.count_nonzero(flags) > 0
        if flagged:
            _flag_converted(values, found, flags, limits)

        # While a site may be changing it is judged by what was known before, or a change would explain itself away.
        changing = self._stations.suspect(state.stations)
        neighbours = self._neighbours.learn(state.neighbours, own, found, values, flags, changing)
        lasting = self._neighbours.lasting(state.neighbours)
        followed = np.array([not (each or self._grid) for each in patchy])
        stations, changes, silent = self._stations.step(
            state.stations, values, flags, dropped, found, lasting, followed, neighbours.count, sites
        )
        if changes:
            neighbours = self._neighbours.shifted(neighbours, [(c.variable, c.site, c.size) for c in changes])

        events = []
        if not self._grid:
            events += _moved(period, changes, found, own.sd)
            events += [StationEvent(v, site, "silent", period + 1 - gap, 0.0) for v, site, gap in silent]
            events += _broken(period, values, flags, found, stations.held, runs, patchy) if flagged else []
        after = QualityState(
            gross=self._gross.learn(gross, values, flags, own.mean, own.sd),
            repeats=runs,
            neighbours=neighbours,
            stations=stations,
            events=tuple(events),
        )
        return after, Verdict(flags, np.minimum(np.maximum(found.expected, bounds[:, :1]), bounds[:, 1:]))

    def _joined(self, state: QualityState) -> QualityState:
        """The state once more sites have joined."""
        fresh = self.start()
        padded: QualityState = _padded(state, fresh)
        regression = state.neighbours.regression.rematched(fresh.neighbours.regression)
        return replace(padded, neighbours=replace(padded.neighbours, regression=regression))

    def _flag_crossed(self, values: Array, found: Estimate, flags: Array, vouched: Array) -> None:
        """Flag a minimum that is above its maximum: the one that is clearly further from its estimate, or both."""
        for low, high in self._pairs:
            if not len(sites := (values[low] > values[high]).nonzero()[0]):
                continue
            sites = sites[(flags[low, sites] == 0) & (flags[high, sites] == 0)]
            score = np.abs(values[:, sites] - found.expected[:, sites]) / found.sd[:, sites]
            for this, other in ((low, high), (high, low)):
                blamed = ~vouched[this, sites] & ~(score[other] > 2 * score[this])
                flags[this, sites[blamed]] = Flag.MINIMUM_ABOVE_MAXIMUM


def _bounds(limits: list[Limits]) -> Array:
    return np.array([(each.floor, each.ceiling) for each in limits], float)


def _flag_converted(values: Array, found: Estimate, flags: Array, limits: list[Limits]) -> None:
    """Flag anew the spikes that are the right temperature in a wrong unit."""
    for index in np.flatnonzero(flags == Flag.SPIKE.value).tolist():
        cell = divmod(index, flags.shape[1])
        if (unit := limits[cell[0]].degrees) and converts(values[cell], found.expected[cell], found.sd[cell], unit):
            flags[cell] = Flag.WRONG_UNIT


def _moved(period: int, changes: list[LevelChange], found: Estimate, weather: Array) -> list[StationEvent]:
    """The stations that have stepped or drifted by enough to be news. `weather` is the sds of the one-step errors."""
    return [
        StationEvent(each.variable, each.site, "drift" if each.drift else "step", period + 1 - each.periods, each.size)
        for each in changes
        if each.news
        and found.support[each.variable, each.site] >= FEW_NEIGHBOURS
        and abs(each.size) > NEWS * weather[each.variable, each.site]
    ]


def _broken(
    period: int, values: Array, flags: Array, found: Estimate, held: Array, runs: RepeatState, patchy: list[bool]
) -> list[StationEvent]:
    """The stations that have just stuck, or read far off for a third time. Not so a whole field."""
    faulty, events = np.logical_and(held, flags), list[StationEvent]()
    if not np.count_nonzero(faulty):
        return events
    few = faulty.sum(1, keepdims=True) <= np.maximum(np.isfinite(values).sum(1, keepdims=True) / 2, 1)
    for variable, site in np.argwhere(few & faulty & (held == np.where(flags == Flag.STUCK.value, 1, 3))).tolist():
        value, length = float(values[variable, site]), int(runs.length[variable, site])
        if flags[variable, site] == Flag.STUCK or length >= 2:
            cause: Cause = "blocked" if patchy[variable] and value == 0 else "stuck"
            events.append(StationEvent(variable, site, cause, period - length, value))
        else:
            cause = "unit" if flags[variable, site] == Flag.WRONG_UNIT else "step"
            miss = float(np.nan_to_num(value - found.expected[variable, site]))
            events.append(StationEvent(variable, site, cause, period - 2, miss))
    return events


def _padded(old: Any, fresh: Any) -> Any:
    """A state over more sites: the `fresh` one, with the old in the leading part of each array."""
    if is_dataclass(old) and not isinstance(old, type):
        return replace(old, **{f.name: _padded(getattr(old, f.name), getattr(fresh, f.name)) for f in fields(old)})
    if not isinstance(old, np.ndarray):
        return old
    out, shared = fresh.copy(), tuple(map(slice, map(min, old.shape, fresh.shape)))
    out[shared] = old[shared]
    return out
