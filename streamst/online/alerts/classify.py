"""From sums that have crossed their thresholds to one change: its kind, onset, place and size, and if it is new."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.alerts.regional_statistics import MEAN, MOTION, ROOT, Regions

# Smaller changes are real but not worth an alert: a mean over thousands of sites can be known very closely.
# A local shift must be larger, since a spell of weather often parts neighbours by half an sd.
LEAST_SHIFT, LEAST_CONTRAST, LEAST_RATIO = 0.5, 0.9, 1.4
# A larger region is preferred if it has moved by this share of the best one's move.
NEARLY = 0.8


@dataclass(frozen=True)
class Change:
    sum: int  # MEAN, CONTRAST or MOTION, whichever showed it
    region: int  # where that sum is
    sign: float
    periods: int  # since the onset, both ends counted
    place: int  # the region to report
    size: float

    @property
    def matters(self) -> bool:
        if self.sum == MOTION:
            return not 1 / LEAST_RATIO < self.size < LEAST_RATIO
        return self.sign * self.size >= (LEAST_SHIFT if self.sum == MEAN else LEAST_CONTRAST)


def diagnose(regions: Regions, evidence: Array, scores: Array, departures: Array, levels: Array) -> Change | None:
    """The change in one variable, or None while a shift cannot yet be told from a rise in variance.

    `evidence` is (3, regions), and `levels` the usual motion. `scores` and `departures` are (periods, 3, regions),
    latest last.
    """
    crossed = np.abs(evidence) >= 1
    if crossed[:MOTION].any():
        shift = _shift(regions, evidence, scores, departures)
        if _steady(shift, regions.nearest_plain[shift.region], evidence, scores, departures):
            return shift
    if not crossed[MOTION].any():
        return None
    region = int(np.abs(evidence[MOTION]).argmax())
    sign = float(np.sign(evidence[MOTION, region]))
    periods = _periods(sign * scores[:, MOTION, region], 3)
    moved = _mean(departures[-periods:, MOTION])
    moved[: len(levels)] /= np.maximum(levels, 1e-9)
    place = _widest(regions, region, sign * moved)
    return Change(MOTION, region, sign, periods, place, float(max(1 + moved[place], 0.0) ** (0.5 / ROOT)))


def _shift(regions: Regions, evidence: Array, scores: Array, departures: Array) -> Change:
    # A shift also shows, reversed, in the contrasts of its neighbours; but the means there do not bear that out.
    signs, recent = np.sign(evidence[:MOTION]), np.nan_to_num(scores[-3:, MEAN]).sum(0)[regions.nearest_plain]
    support = np.where(np.abs(evidence[:MOTION]) >= 0.7, np.abs(evidence[:MOTION]) + 0.02 * signs * recent, -np.inf)
    found = np.unravel_index(support.argmax(), support.shape)
    kind, region, sign = int(found[0]), int(found[1]), float(signs[found])
    rival = int(np.abs(evidence[MEAN]).argmax())
    moves = np.abs(_mean(departures[-2:, :MOTION]))
    if abs(evidence[MEAN, rival]) >= 0.6 and moves[MEAN, rival] > 1.5 * moves[kind, region]:
        # The contrast is only the edge of something larger.
        kind, region, sign = MEAN, rival, float(signs[MEAN, rival])
    periods = _periods(sign * scores[:, kind, region], 2)
    means, own = _mean(departures[-periods:, MEAN]), _mean(departures[-periods:, kind])[region]
    place = _widest(regions, region, sign * means) if kind == MEAN else region
    return Change(kind, region, sign, periods, place, float(means[place] if kind == MEAN else own))


def _steady(shift: Change, plain: int, evidence: Array, scores: Array, departures: Array) -> bool:
    """Wilder weather also throws up a few large values of one sign. A shift then rests, or goes only one way."""
    path = shift.sign * departures[-shift.periods :, shift.sum, shift.region]
    motion = _mean(scores[1 - shift.periods :, MOTION])
    resting = motion[plain] < 1.5 and evidence[MOTION].max() < 0.75
    means = np.nan_to_num(shift.sign * departures[-3:, MEAN])
    rising = ((means > 0).all(0) & (means.sum(0) > means.sum(0).max() / 2)).any()
    one_way = rising and means.min() > -means.max() / 4
    return bool(resting or one_way or (len(path) >= 6 and not (path < path.mean() / 4).any()))


def _periods(scores: Array, least: int) -> int:
    """How many of the latest scores are best explained by a raised mean."""
    totals = np.nan_to_num(scores[::-1]).cumsum() / np.sqrt(np.arange(1, len(scores) + 1))
    return least + int(totals[least - 1 :].argmax())


def _widest(regions: Regions, region: int, moved: Array) -> int:
    """The largest region that holds most of this one and has moved nearly as far."""
    own = regions.inside[region]
    fits = (regions.inside[:, own].mean(1) > 0.5) & (regions.scale < regions.scale[region])
    fits &= moved >= max(NEARLY * moved[region], 1e-9)
    if not fits.any():
        return region
    return int(np.where(fits & (regions.scale == regions.scale[fits].min()), moved, -np.inf).argmax())


def _mean(values: Array) -> Array:
    return np.nansum(values, 0, dtype=float) / np.maximum(np.isfinite(values).sum(0), 1)


class Cooldowns(NamedTuple):
    """How long an event lasts, in periods since the variable last changed."""

    hold: int  # until then, any further change is part of it
    fading: int  # and until then, so is a return to the old state


COOLDOWNS = {"monthly": Cooldowns(9, 36), "daily": Cooldowns(20, 120)}
# After so few periods, a shift that is this many times the last one is another event.
BRIEF_HOLD, DWARFING = 3, 2.0
# The share of its threshold from which a sum is taken to have moved with an event.
MOVED = 0.3
LONG_AGO = 1e9


@dataclass(frozen=True)
class Suppression:
    """What is kept of each variable's last event, which may spread, grow and fade without raising another alert."""

    since: Array  # (q,), the periods with data since each variable was last unsettled
    largest: Array  # (q,), the largest shift in its last event
    ratio: Array  # (q,), the largest ratio of sds in it, and at least 1
    displaced: Array  # (q, 3, regions), the way that each sum first went in it

    @classmethod
    def none(cls, sums: tuple[int, int, int]) -> "Suppression":
        return cls(np.full(sums[0], LONG_AGO), np.zeros(sums[0]), np.ones(sums[0]), np.zeros(sums))

    def later(self, seen: Array) -> "Suppression":
        return Suppression(self.since + seen, self.largest, self.ratio, self.displaced)

    def is_new(self, variable: int, change: Change, cooldowns: Cooldowns) -> bool:
        # Counted to the onset: a weak echo of an event can take long to cross its threshold.
        since, ratio = self.since[variable] - change.periods, self.ratio[variable]
        if change.sum != MOTION and abs(change.size) > DWARFING * max(self.largest[variable], ratio):
            return bool(since >= BRIEF_HOLD)
        undoing = self.displaced[variable, change.sum, change.region] * change.sign < 0
        # An event swells the seasonal cycle's own spread, against which later weather looks calm.
        calming = change.sum == MOTION and change.sign < 0
        # A new variance takes long to learn, and until then plain weather looks like shifts.
        relearning = ratio > 1
        return bool(since >= (cooldowns.fading if undoing or calming or relearning else cooldowns.hold))

    def unsettled(self, variable: int, change: Change, evidence: Array, new: bool) -> "Suppression":
        since, largest, ratio, displaced = map(np.copy, (self.since, self.largest, self.ratio, self.displaced))
        if new:
            largest[variable], ratio[variable], displaced[variable] = 0.0, 1.0, 0.0
        sizes = ratio if change.sum == MOTION else largest
        sizes[variable] = max(sizes[variable], abs(change.size))
        fresh = (displaced[variable] == 0) & (np.abs(evidence) > MOVED)
        since[variable], displaced[variable, fresh] = 0, np.sign(evidence[fresh])
        return Suppression(since, largest, ratio, displaced)
