"""Quality control: each value is flagged before the cycle, the transforms or any member learn from it.

The checks run in this order, and each sees only what those before it have passed: `gross`, `repeats`, `neighbours`, and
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
from streamst.online.quality.limits import extreme_pairs, limits_of
from streamst.online.quality.neighbours import Estimate, Neighbours, NeighbourState
from streamst.online.quality.repeats import RepeatState
from streamst.online.quality.stations import Stations, StationState
from streamst.online.settings import QualitySettings

# A spike misses by this many sds of the site's misses. With few neighbours a real extreme has none to vouch for it.
SPIKE, FEW_NEIGHBOURS, LONELY = {"monthly": 5.2, "daily": 4.6}, 3, 2.0
# It must also be this many sds of the site's one-step errors, or it is too small to harm. The cells of a grid are
# mostly made from one another, and one storm can give a gauge its month's rain. A day's rain is never a spike.
HARMFUL = {"station": 0.3, "grid": 4.0, "patchy": 12.0}
# A step or a drift is worth an alert from this many sds of the site's one-step errors.
NEWS = 0.45
# The worst site of a neighbourhood is held out and the rest are looked at again, up to this many times.
ROUNDS = 6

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
    held: Array  # (q, n): for how many of its values on end a cell has been stuck, impossible or in a wrong unit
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
        self.shape, self._strictness, self._daily = (q, sites), settings.strictness, calendar.frequency == "daily"
        self._spike = SPIKE[calendar.frequency] / settings.strictness
        self._grid, self._pairs = domain.is_grid, extreme_pairs(schema.variables)
        self._neighbours = Neighbours(calendar, domain.positions[:sites], q, domain.placed, domain.is_grid)
        limits = [limits_of(each, calendar.frequency, settings) for each in schema.variables]
        self._gross = GrossCheck(limits, calendar.per_year, self._neighbours.sites[:, :4], settings.strictness)
        self._stations = Stations(calendar, self.shape, settings.years_per_false_alarm, not domain.is_grid)

    def start(self) -> QualityState:
        parts = self._gross.start(), repeats.start(self.shape), self._neighbours.start(), self._stations.start()
        return QualityState(*parts, held=np.zeros(self.shape, np.int8), events=())

    def bounds(self, state: QualityState) -> Array:
        """The floor and ceiling of each variable, (q, 2)."""
        return np.array([(each.floor, each.ceiling) for each in self._gross.in_force(state.gross)])

    def step(self, state: QualityState, period: int, values: Array, edits: Array) -> tuple[QualityState, Verdict]:
        """Check a period's values, (q, n), in which NaN is a gap. A user's `edits` overrule whatever is found."""
        dropped, vouched = edits == Edit.DROP, edits == Edit.ACCEPT
        values = np.where(dropped, np.nan, values)
        if state.held.shape != self.shape:
            padded = _padded(state, self.start())
            state = replace(padded, neighbours=self._neighbours.rematched(state.neighbours, padded.neighbours))
        season = self._neighbours.season(period)
        normal = state.neighbours.cycle @ season
        forecast, weather = self._neighbours.own_forecast(state.neighbours, normal)
        gross, flags = self._gross.check(state.gross, values, values == state.repeats.last, forecast, weather)
        limits = self._gross.in_force(gross)
        bounds = np.array([(each.floor, each.ceiling) for each in limits])
        repeated, stuck = repeats.check(state.repeats, values, self._neighbours.sites, bounds, self._strictness)
        flags[stuck & (flags == 0)] = Flag.STUCK
        flags[vouched] = 0

        patchy = np.array([[is_patchy(each, own)] for each, own in zip(limits, gross.records, strict=True)])
        harmful = np.where(
            patchy, np.inf if self._daily else HARMFUL["patchy"], HARMFUL["grid" if self._grid else "station"]
        )
        # Until a site's own errors are known, a station's neighbours alone decide.
        least = np.where(np.isnan(weather), np.where(harmful < 1, 0.0, np.inf), harmful * weather / self._strictness)
        found = self._spikes(state.neighbours, season, normal, values, flags, np.where(vouched, np.inf, least))
        miss = values - found.expected
        self._crossed(values, np.abs(miss) / found.sd, flags, vouched)
        spikes = flags == Flag.SPIKE
        for variable in np.flatnonzero(spikes.any(1)):
            if unit := limits[variable].degrees:
                slipped = converts(values[variable], found.expected[variable], found.sd[variable], unit)
                flags[variable, spikes[variable] & slipped] = Flag.WRONG_UNIT

        accepted, spikes = np.where(flags, np.nan, values), flags == Flag.SPIKE
        # While a site may be changing it is judged by what was known before, or a change would explain itself away.
        steady = ~self._stations.suspect(state.stations)
        taught = np.where(steady, accepted, np.nan)
        neighbours = self._neighbours.learn(state.neighbours, season, normal, found, taught, spikes & steady)
        # A site's level is followed where it could be told from the weather, and wherever it is held out.
        followed = ~patchy & (flags == 0) & (found.support >= FEW_NEIGHBOURS) & (not self._grid)
        unfollowed = np.where((flags > 0) | np.isnan(values), np.nan, 0.0)
        stations, changes = self._stations.changes(
            state.stations,
            np.where(followed | spikes, miss + found.lasting, unfollowed),
            found.sd,
            self._neighbours.sites,
        )
        events, sizes = [], np.zeros(self.shape)
        for each in changes:
            sizes[each.variable, each.site] = each.size
            cell = each.variable, each.site
            if each.news and found.support[cell] >= FEW_NEIGHBOURS and abs(each.size) > NEWS * weather[cell]:
                cause: Cause = "drift" if each.drift else "step"
                events.append(StationEvent(each.variable, each.site, cause, period + 1 - each.periods, each.size))
        neighbours = self._neighbours.shifted(neighbours, sizes) if changes else neighbours

        came = np.isfinite(values)
        stations, silent = self._stations.silent(stations, came | dropped, neighbours.count)
        faulty = (flags > 0) & (flags <= Flag.STUCK)
        held = np.where(came, np.minimum(state.held + 1, 100) * faulty, state.held).astype(np.int8)
        if not self._grid and (silent.any() or faulty.any()):
            events += _broken(period, flags, values, miss, held, repeated, silent * stations.gaps[0], patchy)
        after = QualityState(
            self._gross.learn(gross, accepted),
            repeated,
            neighbours,
            stations,
            held,
            () if self._grid else tuple(events),
        )
        return after, Verdict(flags, np.clip(found.expected, bounds[:, :1], bounds[:, 1:]))

    def _spikes(
        self, state: NeighbourState, season: Array, normal: Array, values: Array, flags: Array, least: Array
    ) -> Estimate:
        """Flag the values that their neighbours deny by at least so much, and give the estimate from the rest."""
        sites = self._neighbours.sites
        for _ in range(ROUNDS):
            passed = np.where(flags, np.nan, values)
            found = self._neighbours.estimate(state, season, normal, passed)
            miss = np.abs(passed - found.expected)
            score = miss / (found.sd * np.where(found.support < FEW_NEIGHBOURS, LONELY, 1.0))
            suspect = (score > self._spike) & (miss > least) & ((found.support > 0) | (sites.size == 0))
            if not suspect.any():
                break
            variables, cells = np.nonzero(suspect)
            rivals = np.where(suspect, score, 0.0)[variables[:, None], sites[cells]].max(1, initial=0.0)
            worst = score[suspect] >= rivals
            flags[variables[worst], cells[worst]] = Flag.SPIKE
        return found

    def _crossed(self, values: Array, score: Array, flags: Array, vouched: Array) -> None:
        """Flag a minimum that is above its maximum: the one that is clearly further from its estimate, or both."""
        for low, high in self._pairs:
            if (crossed := (values[low] > values[high]) & (flags[low] == 0) & (flags[high] == 0)).any():
                for this, other in ((low, high), (high, low)):
                    blamed = crossed & ~vouched[this] & ~(score[other] > 2 * score[this])
                    flags[this, blamed] = Flag.MINIMUM_ABOVE_MAXIMUM


def _broken(
    period: int, flags: Array, values: Array, miss: Array, held: Array, runs: RepeatState, silence: Array, patchy: Array
) -> list[StationEvent]:
    """The stations that have just stuck, fallen silent, or read far off for a third time. Not so a whole field."""
    events = [
        StationEvent(variable, site, "silent", period + 1 - int(silence[variable, site]), 0.0)
        for variable, site in np.argwhere(silence).tolist()
    ]
    reporting = np.isfinite(values).sum(1, keepdims=True)
    few = ((held > 0) & (flags > 0)).sum(1, keepdims=True) <= np.maximum(reporting / 2, 1)
    for variable, site in np.argwhere(few & (flags > 0) & (held == np.where(flags == Flag.STUCK, 1, 3))).tolist():
        value, length = float(values[variable, site]), int(runs.length[variable, site])
        if flags[variable, site] == Flag.STUCK or length >= 2:
            cause: Cause = "blocked" if patchy[variable, 0] and value == 0 else "stuck"
            events.append(StationEvent(variable, site, cause, period - length, value))
        else:
            cause = "unit" if flags[variable, site] == Flag.WRONG_UNIT else "step"
            events.append(StationEvent(variable, site, cause, period - 2, float(np.nan_to_num(miss[variable, site]))))
    return events


def _padded(old: Any, fresh: Any) -> Any:
    """A state over more sites: the `fresh` one, with the old in the leading part of each array."""
    if is_dataclass(old) and not isinstance(old, type):
        return replace(old, **{f.name: _padded(getattr(old, f.name), getattr(fresh, f.name)) for f in fields(old)})
    if isinstance(old, tuple) and old and isinstance(old[0], np.ndarray):
        return tuple(map(_padded, old, fresh))
    if not isinstance(old, np.ndarray):
        return old
    out, shared = fresh.copy(), tuple(map(slice, map(min, old.shape, fresh.shape)))
    out[shared] = old[shared]
    return out
