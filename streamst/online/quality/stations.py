"""Lasting faults of single sites: steps, drifts and silence.

A CUSUM follows each site's standardised misses. When it crosses its threshold the site's mean is moved, so that its
values are accepted again, and the misses since the onset say whether it stepped or is drifting.
"""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.online.leads import pushed
from streamst.online.quality.gross import median

# The CUSUM's allowance in sds; its threshold over the log of the periods between false alerts; the periods of misses
# that are kept; and those in which a site raises no second alert. Real stations' misses come in spells, more so by day.
PACES = {"monthly": (1.75, 0.7, 24, 12), "daily": (0.7, 2.4, 120, 90)}
# Some sites' misses swing with the seasons. Each change adds this to a site's allowance, for about so many years.
RESTLESS, RESTLESS_YEARS = 0.3, 10.0
# How far a site's allowance may be from the typical one's, as a factor.
SIZING = 1.6
# One period adds no more than a miss of this many sds.
CLIP = 4.5
# The share of its threshold from which a site is suspected of a change.
SUSPECT = 0.15
# A site is silent after this many periods without a value, if that is also twice its longest gap so far.
SILENCE = {"monthly": 4, "daily": 10}
# When more than this share of the sites fall silent together, that is an outage of the network.
OUTAGE = 0.25
# Where only acceptance is at stake, and no alert, fewer misses are kept.
FEW = 5


@dataclass(frozen=True)
class StationState:
    """Each array ends in (q, n)."""

    cusum: Array  # signed
    misses: tuple[Array, ...]  # of the latest periods; NaN in a gap
    quiet: Array  # the periods until another alert may be raised
    restless: Array  # an exponentially weighted count of the changes found
    gaps: Array  # (2, q, n): the length of the present gap, and of the longest before it


@dataclass(frozen=True)
class LevelChange:
    variable: int
    site: int
    drift: bool
    periods: int  # since the onset, both ends counted
    size: float  # by now, in the variable's units
    news: bool  # false so soon after another


class Stations:
    def __init__(self, calendar: Calendar, shape: tuple[int, int], years: float, alerting: bool) -> None:
        """`years` is the mean time between one station's false alerts."""
        self._allowance, scale, kept, self._cooldown = PACES[calendar.frequency]
        self._threshold = scale * log(max(years * calendar.per_year * shape[0], 10.0))
        self._shape, self._kept, self._silence = shape, kept if alerting else FEW, SILENCE[calendar.frequency]
        self._year = calendar.per_year

    def start(self) -> StationState:
        zeros, unknown = np.zeros(self._shape, np.float32), np.full(self._shape, np.nan, np.float32)
        return StationState(zeros, (unknown,) * self._kept, zeros, zeros, np.zeros((2, *self._shape), np.float32))

    def suspect(self, state: StationState) -> Array:
        """A mask of the cells that seem to be changing."""
        return np.abs(state.cusum) > SUSPECT * self._threshold

    def changes(
        self, state: StationState, miss: Array, sd: Array, neighbours: Array
    ) -> tuple[StationState, list[LevelChange]]:
        """The changes of level that one more period's misses confirm. NaN is a miss that says nothing."""
        score = np.minimum(np.maximum(miss / sd, -CLIP), CLIP)
        moved = state.cusum + score
        # Crosier's (1986) two-sided form.
        # A fault of one size is fewer sds at a noisy site, and the allowance is half of the change that is looked for.
        typical = np.minimum(np.maximum(median(sd)[:, None] / sd, 1 / SIZING), SIZING)
        allowance = self._allowance * typical + RESTLESS * np.minimum(state.restless, 3)
        cusum = np.where(np.isnan(score), state.cusum, np.copysign(np.maximum(abs(moved) - allowance, 0), moved))
        restless = state.restless * np.float32(1 - 1 / (RESTLESS_YEARS * self._year))
        misses, quiet = pushed(state.misses, miss.astype(np.float32)), np.maximum(state.quiet - 1, 0)
        found = []
        if (crossed := np.abs(cusum) > self._threshold).any():
            past = np.array(misses)
            for variable, site in sorted(np.argwhere(crossed).tolist(), key=lambda cell: -abs(cusum[*cell])):
                if abs(own := cusum[variable, site]) > self._threshold:
                    change = _diagnosed(past[:, variable, site], np.sign(own))
                    found.append(LevelChange(variable, site, *change, news=not quiet[variable, site]))
                    # Its neighbours were expected to follow it, and so have seemed to move the other way.
                    near = neighbours[site]
                    cusum[variable, near[cusum[variable, near] * own < 0]] = cusum[variable, site] = 0.0
                    past[:, variable, site], quiet[variable, site] = np.nan, self._cooldown
                    restless[variable, site] += 1
            misses = tuple(past)
        return replace(state, cusum=cusum.astype(np.float32), misses=misses, quiet=quiet, restless=restless), found

    def silent(self, state: StationState, came: Array, count: Array) -> tuple[StationState, Array]:
        """The next state, and a mask of the cells that have just been silent for too long. `count` is their values."""
        before, longest = state.gaps
        gap = np.where(came, 0, before + (count > 0))
        longest = np.maximum(longest, before * came)
        due = (gap == np.maximum(2 * longest + 1, self._silence)) & (count >= self._year)
        if due.any():
            lately = ((gap <= gap.max(1, initial=0, where=due, keepdims=True)) & (count > 0)).sum(1, keepdims=True)
            due &= came.sum(1, keepdims=True) >= (1 - OUTAGE) * lately - 1
            due &= came.any(1, keepdims=True)
        return replace(state, gaps=np.array([gap, longest])), due


def _diagnosed(misses: Array, sign: float) -> tuple[bool, int, float]:
    """Whether a ramp fits the latest misses clearly better than a step, the periods since its onset, and its size."""
    seen, ago = np.isfinite(misses[::-1]), np.arange(len(misses))
    latest = np.where(seen, misses[::-1], 0.0).astype(float)
    steps = (ago <= ago[:, None]) * seen
    shapes = np.array([steps, steps * (1 - ago / (ago[:, None] + 1))])
    sizes = shapes @ latest / np.maximum(np.square(shapes).sum(-1), 1e-9)
    explained = sizes * (shapes @ latest) * (sign * sizes > 0)
    left = np.square(latest).sum() - explained.max(1)
    drift = bool(left[1] < left[0] * (1 - 4 / max(seen.sum(), 5)))
    length = int(explained[int(drift)].argmax())
    return drift, length + 1, float(sizes[int(drift), length])
