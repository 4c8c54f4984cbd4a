"""Lasting faults of single sites: steps, drifts and silence.

A CUSUM follows each site's standardised misses. When it crosses its threshold the site's mean is moved, so that its
values are accepted again, and the misses since the onset say whether it stepped or is drifting.
"""

from dataclasses import dataclass
from math import copysign, log

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.quality.flags import Flag
from streamst.online.quality.median import median
from streamst.online.quality.spikes import FEW_NEIGHBOURS, Estimate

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
# A run of held values is counted up to this length.
LONGEST_HELD = 100


@dataclass(frozen=True)
class StationState:
    """Each array ends in (q, n). `gaps` and `held` serve only alerts, and have no sites where there are none."""

    cusum: Array  # signed
    misses: Array  # (periods, q, n), latest last; NaN in a gap
    quiet: Array  # the periods until another alert may be raised
    restless: Array  # an exponentially weighted count of the changes found
    gaps: Array  # (2, q, n): the length of the present gap, and of the longest before it
    held: Array  # for how many of its values on end a cell has been stuck, impossible or in a wrong unit


@dataclass(frozen=True)
class LevelChange:
    variable: int
    site: int
    drift: bool
    periods: int  # since the onset, both ends counted
    size: float  # by now, in the variable's units
    news: bool  # false so soon after another


# A variable, a site, and the periods for which it has had no value.
Silence = tuple[int, int, int]


class Stations:
    def __init__(self, calendar: Calendar, shape: tuple[int, int], years: float, alerting: bool) -> None:
        """`years` is the mean time between one station's false alerts."""
        self._allowance, scale, kept, self._cooldown = PACES[calendar.frequency]
        self._threshold = scale * log(max(years * calendar.per_year * shape[0], 10.0))
        self._shape, self._kept, self._silence = shape, kept if alerting else FEW, SILENCE[calendar.frequency]
        self._year, self._alerting = float(calendar.per_year), alerting
        self._paces = (self._allowance, self._threshold, 1 - 1 / (RESTLESS_YEARS * self._year))

    def start(self) -> StationState:
        shape, alerted = self._shape, (self._shape[0], self._shape[1] * self._alerting)
        return StationState(
            cusum=np.zeros(shape, np.float32),
            misses=np.full((self._kept, *shape), np.nan, np.float32),
            quiet=np.zeros(shape, np.int8),
            restless=np.zeros(shape, np.float32),
            gaps=np.zeros((2, *alerted), np.float32),
            held=np.zeros(alerted, np.int8),
        )

    def suspect(self, state: StationState) -> Array:
        """A mask of the cells that seem to be changing."""
        return np.abs(state.cusum) > SUSPECT * self._threshold

    def step(
        self,
        state: StationState,
        values: Array,
        flags: Array,
        dropped: Array,
        found: Estimate,
        lasting: Array,
        followed: Array,
        count: Array,
        neighbours: Array,
    ) -> tuple[StationState, list[LevelChange], list[Silence]]:
        """The next state, the changes of level that are now confirmed, and the cells just found silent.

        `lasting` is the part of the estimate that came from the last miss, and `count` the values learned so far. In
        the variables that are not `followed`, (q,), only spikes count towards a change.
        """
        after = StationState(
            cusum=state.cusum.copy(),
            misses=np.concatenate([state.misses[1:], state.misses[:1]]),
            quiet=state.quiet.copy(),
            restless=state.restless.copy(),
            gaps=state.gaps.copy(),
            held=state.held.copy(),
        )
        sums = (after.cusum, after.quiet, after.restless, after.misses[-1])
        crossed = _cusum_step(sums, values, flags, found, lasting, followed, self._paces)
        changes = self._restart(after, neighbours) if crossed else []
        silent = np.zeros(after.held.shape, bool)
        if not _count_runs(after.gaps, after.held, values, flags, dropped, count, self._silence, self._year, silent):
            return after, changes, []
        cells = (divmod(index, self._shape[1]) for index in silent.ravel().nonzero()[0].tolist())
        return after, changes, [(variable, site, int(after.gaps[0, variable, site])) for variable, site in cells]

    def _restart(self, state: StationState, neighbours: Array) -> list[LevelChange]:
        """The changes at the cells whose CUSUMs have crossed the threshold. Those start again, in place."""
        cusum, past, quiet, restless, changes = state.cusum, state.misses, state.quiet, state.restless, []
        crossed = np.argwhere(np.abs(cusum) > self._threshold).tolist()
        for variable, site in sorted(crossed, key=lambda cell: -abs(cusum[*cell])):
            if abs(own := cusum[variable, site]) > self._threshold:
                drift, periods, size = _diagnosed(past[:, variable, site].astype(float), copysign(1.0, own))
                changes.append(LevelChange(variable, site, drift, periods, size, news=not quiet[variable, site]))
                # Its neighbours were expected to follow it, and so have seemed to move the other way.
                near = neighbours[site]
                cusum[variable, near[cusum[variable, near] * own < 0]] = cusum[variable, site] = 0.0
                past[:, variable, site], quiet[variable, site] = np.nan, self._cooldown
                restless[variable, site] += 1
        return changes


@compiled
def _cusum_step(
    state: tuple[Array, ...],
    values: Array,
    flags: Array,
    found: Estimate,
    lasting: Array,
    followed: Array,
    paces: tuple[float, float, float],
) -> bool:
    """Update Crosier's (1986) two-sided CUSUMs in place, and fill in the misses. Gives whether any has crossed."""
    cusum, quiet, restless, misses = state
    expected, sd, _, _, support, _ = found
    usual_allowance, threshold, calming = paces
    crossed = False
    for v in range(len(values)):
        typical_sd = median(sd[v])
        for i in range(values.shape[1]):
            # A site's level is followed where it could be told from the weather, and wherever it is held out.
            if flags[v, i] == Flag.SPIKE.value or (followed[v] and not flags[v, i] and support[v, i] >= FEW_NEIGHBOURS):
                miss = values[v, i] - expected[v, i] + lasting[v, i]
            else:
                miss = np.nan if flags[v, i] or np.isnan(values[v, i]) else 0.0
            score, sizing = miss / sd[v, i], typical_sd / sd[v, i]
            if not np.isnan(score + sizing):
                # A fault of one size is fewer sds at a noisy site, and the allowance is half of the change looked for.
                allowance = usual_allowance * min(max(sizing, 1 / SIZING), SIZING) + RESTLESS * min(restless[v, i], 3.0)
                moved = cusum[v, i] + min(max(score, -CLIP), CLIP)
                cusum[v, i] = copysign(max(abs(moved) - allowance, 0.0), moved)
                crossed |= abs(cusum[v, i]) > threshold
            misses[v, i] = miss
            restless[v, i] *= calming
            quiet[v, i] -= quiet[v, i] > 0
    return crossed


@compiled
def _count_runs(
    gaps: Array,
    held: Array,
    values: Array,
    flags: Array,
    dropped: Array,
    count: Array,
    silence: int,
    year: float,
    silent: Array,
) -> bool:
    """Update the runs of gaps and of held values in place, and mark the cells that have just been `silent` for too
    long, unless much of the network has been too. Gives whether there may be any."""
    found, n = False, held.shape[1]
    for v in range(len(held)):
        came, longest = 0, 0.0
        for i in range(n):
            if np.isfinite(values[v, i]):
                held[v, i] = min(held[v, i] + 1, LONGEST_HELD) if 0 < flags[v, i] <= Flag.STUCK.value else 0
            if np.isfinite(values[v, i]) or dropped[v, i]:
                gaps[1, v, i] = max(gaps[1, v, i], gaps[0, v, i])
                gaps[0, v, i] = 0
                came += 1
            else:
                gaps[0, v, i] += count[v, i] > 0
                if gaps[0, v, i] == max(2 * gaps[1, v, i] + 1, silence) and count[v, i] >= year:
                    silent[v, i], longest = True, max(longest, gaps[0, v, i])
        if longest:
            lately, found = 0, True
            for i in range(n):
                lately += gaps[0, v, i] <= longest and count[v, i] > 0
            for i in range(n):
                silent[v, i] &= came > 0 and came >= (1 - OUTAGE) * lately - 1
    return found


def _diagnosed(misses: Array, sign: float) -> tuple[bool, int, float]:
    """Whether a ramp fits the latest misses clearly better than a step, the periods since its onset, and its size."""
    finite = misses[np.isfinite(misses)]
    seen, squares = len(finite), float(finite @ finite)
    step, ramp = _best_fit(misses, sign, 0.0), _best_fit(misses, sign, 1.0)
    drift = squares - ramp[0] < (squares - step[0]) * (1 - 4 / max(seen, 5))
    _, periods, size = ramp if drift else step
    return drift, periods, size


def _best_fit(misses: Array, sign: float, slope: float) -> tuple[float, int, float]:
    """The sum of squares that the best change of this sign explains, the periods since its onset, and its size by now.

    Its shape is 1 − slope × (periods ago) / (periods since the onset): a step for a slope of 0, and a ramp for 1.
    """
    seen = np.isfinite(misses[::-1])
    known, ago = np.where(seen, misses[::-1], 0.0), np.arange(len(misses))
    fall = slope / (ago + 1)
    product = known.cumsum() - fall * (ago * known).cumsum()
    square = seen.cumsum() - 2 * fall * (ago * seen).cumsum() + fall**2 * (ago**2 * seen).cumsum()
    size = product / np.maximum(square, 1e-9)
    explained = np.where(sign * size > 0, size * product, 0.0)
    best = int(explained.argmax())
    return float(explained[best]), best + 1, float(size[best])
