"""Catching up after a shift. The seasonal cycle learns over decades, so where an alert has been raised, a level that
learns within periods stands on top of it for as long as it is needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.anomalies.seasonal_fit import EXACT_SITES
from streamst.online.cycle import Cycle, Sites
from streamst.online.events import Event

LEAST_GAIN = 0.15
SPREAD = 2.2
DOUBT = 1.0
SETTLING_YEARS = 10.0
# A shift is expected to last as long again as it has lasted, and this many periods more.
LEAST_LIFE = 12.0


@dataclass(frozen=True)
class LevelShifts:
    level: Array  # (q, n), in the units of the cycle's mean
    age: Array  # the periods since the shift's onset, and zero where there is none
    shrinkage: Array  # (q, 1): the share of the levels that is more than noise
    # (q, 1): the mean square of what is believed, in sds. A large domain keeps it, to be asked a few sites at a time.
    strength: Array | None = None

    def applied(self, cycle: Cycle, leads: Array, sites: Sites = None) -> Cycle:
        """The cycle with what is expected to be left of each shift, and the doubt whether any of it will be."""
        at = slice(None) if sites is None else sites
        lasting = np.exp(-leads[:, None, None] / (self.age[:, at] + LEAST_LIFE))
        level = self.shrinkage * self.level[:, at]
        squares = np.square(level / np.where(cycle.sd > 0, cycle.sd, np.inf))
        # It may also grow, or spread to other sites.
        around = self.strength
        if around is None:
            around = squares.sum(-1, keepdims=True) / np.maximum(np.isfinite(cycle.mean).sum(-1, keepdims=True), 1)
        doubt = (squares + around) * lasting * (1 - lasting) ** 1.5 * DOUBT
        return Cycle(cycle.mean + lasting * level, cycle.sd, cycle.leverage + np.minimum(doubt, 1e4))

    def passing(self, per_year: float) -> Array:
        """The part of each level that the cycle should not learn, since it may yet pass."""
        return self.shrinkage * self.level * np.exp(-self.age / (SETTLING_YEARS * per_year))


def follow(
    before: LevelShifts | None, events: Sequence[Event], period: int, values: Array, cycle: Cycle
) -> LevelShifts | None:
    """The shifts after a field, given the plain cycle for its period; None while there are none."""
    events = [event for event in events if event.kind == "shift"]
    if before is None and not events:
        return None
    level, age = (before.level, before.age) if before else np.zeros((2, *values.shape))
    residual, seen = values - cycle.mean, np.isfinite(values - cycle.mean)
    age = age + (age > 0)
    gain = np.maximum(1 / np.maximum(age, 1), LEAST_GAIN) * (age > 0)
    level = level + gain * np.where(seen, residual - level, 0.0)
    for event in events:
        where = (event.variable, event.sites)
        # The region's size is known better than any one site's, until it is large against the noise.
        regional, own = event.size * cycle.sd[where], event.size**2 / (event.size**2 + 9)
        level[where] = regional + own * np.where(seen[where], residual[where] - regional, 0.0)
        age[where] = min(period - event.onset + 1, 3)
    # An event that is still spreading raises no second alert, so the sites that it reaches are taken in here.
    wild = (np.abs(residual - level) > SPREAD * cycle.sd) & (cycle.sd > 0)
    young = np.where(age > 0, age, np.inf).min(1, keepdims=True) <= LEAST_LIFE
    wild &= young & (wild.sum(1, keepdims=True) > 0.03 * seen.sum(1, keepdims=True))
    level, age = np.where(wild, level + 0.8 * (residual - level), level), np.where(wild, 1.0, age)
    active = (age > 0) & (cycle.sd > 0) & np.isfinite(cycle.mean)
    power = np.square(np.where(active, level, 0.0) / np.where(active, cycle.sd, 1.0)).sum(1, keepdims=True)
    shrinkage = np.maximum(1 - 3 * LEAST_GAIN * active.sum(1, keepdims=True) / (power + 1e-300), 0.0) * (power > 0)
    if not shrinkage.any():
        return None
    known = np.maximum(np.isfinite(cycle.mean).sum(1, keepdims=True), 1)
    strength = shrinkage**2 * power / known if values.shape[1] > EXACT_SITES else None
    return LevelShifts(level * (shrinkage > 0), age * (shrinkage > 0), shrinkage, strength)
