"""Changepoint alerts: regional sums, their scores, a detector, and one event for each change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.alerts.classify import COOLDOWNS, Suppression, diagnose
from streamst.online.alerts.detectors import Cusum, River, RiverState
from streamst.online.alerts.outages import Outages, OutageState
from streamst.online.alerts.regional_statistics import MEAN, MOTION, RegionalStatistics, Regions, Sums
from streamst.online.alerts.scores import DEPARTURE, SCORE, History
from streamst.online.events import Event, Kind, MonitorInput
from streamst.online.settings import AlertSettings

DEFAULT_YEARS = {"monthly": 20.0, "daily": 5.0}
# Shares of the false-alarm budget: for means, contrasts and motion, and for outages.
SHARES, OUTAGE_SHARE = np.array([0.35, 0.45, 0.15]), 0.05
# And from the whole domain down to the smallest regions.
SCALE_SHARES = np.array([0.4, 0.12, 0.4, 0.08])
# The share of its threshold from which a sum is suspected of a change, and for how long its history is then held.
# A change of variance takes longer to show.
SUSPECT, HELD = 0.2, np.array([5, 5, 18], np.int8)
# Regions that overlap raise their false alarms together: k over each site are allowed k to this power times as many.
OVERLAP = np.array([[0.5], [0.7], [0.3]])


@dataclass(frozen=True)
class MonitorState:
    events: tuple[Event, ...]  # those raised in the last step
    outages: OutageState
    sums: Sums  # of the last period
    history: History
    detector: Array | RiverState
    record: Sequence[Array]  # for each of the latest periods, (2, q, 3, regions) of scores and departures
    suspect: Array  # (q, 3, regions), for how many periods each sum has seemed to be changing
    suppression: Suppression


class Monitor:
    """What raises the events. It follows anomalies where there are any, since forecasts absorb a shift. O(n) a step."""

    def __init__(self, settings: AlertSettings, calendar: Calendar, positions: Array, variables: int) -> None:
        self.settings, self.calendar, self.shape = settings, calendar, (variables, len(positions))
        self.regions = Regions(positions)
        self.statistics = RegionalStatistics(self.regions)
        self._longest_held = np.tile(HELD[:, None], (variables, 1, self.regions.count))
        self.cooldowns = COOLDOWNS[calendar.frequency]
        years = settings.years_per_false_alarm or DEFAULT_YEARS[calendar.frequency]
        rate = 1 / (years * calendar.per_year * variables)
        self.outages = Outages(calendar, self.shape, min(OUTAGE_SHARE * rate, 0.1))
        scale = self.regions.scale
        alike = self.regions.watched * 1.0 @ (scale[:, None] == scale)
        weights = self.regions.watched * SCALE_SHARES[scale] / np.maximum(alike, 1)
        if settings.detector == "kswin":
            weights[:, scale > 1] = 0.0  # It takes a hundred times as long as the others over a sum.
        rates = rate * SHARES[:, None] * weights / np.maximum(weights.sum(1, keepdims=True), 1e-9)
        rates *= np.maximum(alike * self.regions.inside.mean(1), 1.0) ** OVERLAP
        self.detector: Any = (
            Cusum(np.maximum(rates, 1e-300), variables)
            if settings.detector in ("cusum", "none")
            else River(settings.detector, rates, variables)
        )

    def start(self) -> MonitorState:
        q, sums = self.shape[0], (self.shape[0], 3, self.regions.count)
        return MonitorState(
            events=(),
            outages=self.outages.start(),
            sums=self.statistics.none(self.shape),
            history=History.empty(q, self.regions),
            detector=self.detector.start(),
            record=(np.full((2, *sums), np.nan, np.float32),) * self.detector.record,
            suspect=np.zeros(sums, np.int8),
            suppression=Suppression.none(sums),
        )

    def step(self, state: MonitorState, given: MonitorInput) -> MonitorState:
        if self.settings.detector == "none":
            return state
        outages, events = self.outages.step(state.outages, given.period, given.present)
        # A dry spell stands still, and that is no fall in variance.
        before = state.sums.values if given.censored is None else np.where(given.censored, np.nan, state.sums.values)
        anomaly = given.innovation if given.anomaly is None else given.anomaly
        sums = self.statistics(anomaly, given.weight, before)
        held, since = np.logical_and(state.suspect, state.suspect < self._longest_held), state.suppression.since
        history, found = state.history.step(self.calendar, given.period, sums, state.sums, since, held)
        detector, evidence = self.detector.step(state.detector, found)
        record = (*state.record[1:], found[: DEPARTURE + 1].astype(np.float32))
        suspect, suppression = np.empty(held.shape, np.int8), state.suppression.later(sums.counts[:, MEAN, 0] > 0)
        crossed = _count_suspicion(state.suspect, evidence, since, self.cooldowns.hold, suspect)
        state = MonitorState(tuple(events), outages, sums, history, detector, record, suspect, suppression)
        for variable in np.flatnonzero(np.abs(evidence).max((1, 2)) >= 1).tolist() if crossed else ():
            state = self._judge(state, given.period, variable, evidence[variable])
        return state

    def also(self, state: MonitorState, events: tuple[Event, ...]) -> MonitorState:
        """The state with events that were found elsewhere, unless alerts are off."""
        return replace(state, events=state.events + events) if events and self.settings.detector != "none" else state

    def _judge(self, state: MonitorState, period: int, variable: int, evidence: Array) -> MonitorState:
        """Raise an event, unless the change is small, still unclear, or part of the last one."""
        record = np.array([each[:, variable] for each in state.record])
        scores, departures = record[:, SCORE], record[:, DEPARTURE]
        change = diagnose(self.regions, evidence, scores, departures, state.history.motion(variable))
        if change is None:
            return state
        cleared = np.zeros(state.suspect.shape, bool)
        if not change.matters:
            kinds = slice(MOTION, None) if change.sum == MOTION else slice(MOTION)
            cleared[variable, kinds] = np.abs(evidence[kinds]) >= 1
            return replace(state, detector=self.detector.cleared(state.detector, cleared))
        events, new = state.events, state.suppression.is_new(variable, change, self.cooldowns)
        if new:
            sites = self.regions.sites(change.place) & (state.outages.usual[variable] > 0)
            kind: Kind = "variance" if change.sum == MOTION else "shift"
            events = (*events, Event(variable, kind, int(period - change.periods + 1), sites, change.size))
        cleared[variable] = True
        # An event that keeps crossing thresholds as its sites move fast is a rise in variance, whatever it was called.
        restless = change.sum == MOTION or (not new and evidence[MOTION].max() > 0.5)
        return replace(
            state,
            events=events,
            history=state.history.forgetting(variable) if restless else state.history,
            detector=self.detector.cleared(state.detector, cleared),
            suspect=state.suspect * ~cleared,
            suppression=state.suppression.unsettled(variable, change, evidence, new),
        )


@compiled
def _count_suspicion(before: Array, evidence: Array, since: Array, hold: int, periods: Array) -> bool:
    """Fill in for how many periods each sum has been suspect, up to HELD. None is within `hold` periods of an event.

    Gives whether any has reached its threshold.
    """
    crossed = False
    for v in range(len(evidence)):
        for kind in range(3):
            longest = HELD[kind] if since[v] >= hold else 0
            for region in range(evidence.shape[2]):
                strength = abs(evidence[v, kind, region])
                periods[v, kind, region] = min(before[v, kind, region] + 1, longest) * (strength > SUSPECT)
                crossed |= strength >= 1
    return crossed
