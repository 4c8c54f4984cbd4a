"""From a field to what the members see: the seasonal cycle, and any shift that stands on top of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.anomalies.level_shifts import LevelShifts, follow
from streamst.online.anomalies.seasonal_fit import SeasonalFit, SeasonalState
from streamst.online.cycle import Cycle, Sites
from streamst.online.events import Event
from streamst.online.leads import LEADS
from streamst.online.member import Observation

# Members are not shown anomalies further out than this.
WILDEST = 12.0
_NOW_AND_LEADS = np.r_[0, LEADS]


@dataclass(frozen=True)
class SeasonalBaseline:
    """What anomalies are measured against."""

    seasons: SeasonalState
    expected: Cycle  # the plain cycle of the next period
    shifts: LevelShifts | None = None

    @classmethod
    def start(cls, seasons: SeasonalFit, period: int) -> "SeasonalBaseline":
        state = seasons.start(period)
        return cls(state, seasons.cycle(state, np.array([period])))

    def cycle(self, seasons: SeasonalFit, period: int, leads: Array, sites: Sites = None) -> Cycle:
        """The cycle with its shifts, at all the sites or at these."""
        if sites is not None and self.shifts and self.shifts.strength is None:
            return self.cycle(seasons, period, leads)[..., sites]
        cycle = seasons.cycle(self.seasons, period + leads, sites)
        return self.shifts.applied(cycle, leads, sites) if self.shifts else cycle


class Arrival:
    """One field meets the baseline in two stages, since the alerts that it raises decide how far the baseline moves.

    The rows of `values` are the q variables that are forecast, and then the covariates.
    """

    def __init__(
        self, seasons: SeasonalFit, before: SeasonalBaseline, period: int, values: Array, censored: Array | None, q: int
    ) -> None:
        self._seasons, self._shifts, self._q = seasons, before.shifts, q
        plain = before.expected[0]
        stood = before.shifts.applied(before.expected, LEADS[:1])[0] if before.shifts else plain
        self._latent, unsure = stood.uncensored(values, censored)
        passing = before.shifts.passing(seasons.calendar.per_year) if before.shifts else 0.0
        self._state = seasons.step(before.seasons, period, self._latent - passing, unsure, plain, stood.mean - passing)
        weight, anomalies = (stood.weight(values) * self._state.varied)[:q], stood.anomalies(self._latent)
        target, covariates = anomalies[:q], _tamed(anomalies[q:])
        floor = None if censored is None else np.where(censored[:q] & (weight > 0), stood.anomalies(values)[:q], np.nan)
        # Enough to judge forecasts by; `settle` gives it its anomalies.
        self.observation = Observation(period, target, target, weight, covariates, floor, stood[:q].stakes(weight))
        self.departure = plain.anomalies(self._latent)[:q] if before.shifts else target

    def settle(self, events: Sequence[Event], sites: Sites = None) -> tuple[SeasonalBaseline, Observation, Cycle]:
        """The new baseline, the field's anomalies against it, and its cycle at each of LEADS (at `sites`, if given)."""
        period, q = self.observation.period, self._q
        leads = _NOW_AND_LEADS if sites is None else _NOW_AND_LEADS[:2]
        plain = self._seasons.cycle(self._state, period + leads)
        shifts = follow(self._shifts, events, period, self._latent, plain[0])
        wanted = len(leads) if sites is None else 1
        cycle = shifts.applied(plain[:wanted], leads[:wanted]) if shifts else plain
        anomaly = _tamed(cycle[0].anomalies(self._latent))
        anomaly[~self._seasons.established(self._state)] = np.nan
        observation = replace(self.observation, anomaly=anomaly[:q], covariates=anomaly[q:])
        baseline = SeasonalBaseline(self._state, plain[1:2], shifts)
        ahead = cycle[1:] if sites is None else baseline.cycle(self._seasons, period, LEADS, sites)
        return baseline, observation, ahead[:, :q]


def _tamed(anomalies: Array) -> Array:
    return np.minimum(np.maximum(anomalies, -WILDEST), WILDEST)
