"""Outages: a large share of the usual sites lost, beyond the network's churn and its seasonal gaps."""

import math
from dataclasses import dataclass

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.events import Event

# Shares of the usual sites, beyond the churn: an outage begins above the first and ends below the second.
LARGE, MENDED = 0.25, 0.1
# In periods: how long a site stays usual, the memory of the churn, and how far a season's gap moves between years.
PACES = {"monthly": (12, 120, 1), "daily": (60, 730, 20)}
# A loss that has happened this often in the record is the network's habit.
HABIT = 3
YEARS = 2


@dataclass(frozen=True)
class OutageState:
    usual: Array  # (q, n), how often each site has reported of late
    losses: Array  # (q, periods), the shares lost, latest last; NaN before a variable's first value
    tallies: tuple[tuple[float, ...], ...]  # for each variable: its age, churn, run of losses, and their surprise


class Outages:
    """`rate` is the false alarms a period that each variable is allowed."""

    def __init__(self, calendar: Calendar, shape: tuple[int, int], rate: float) -> None:
        self.shape, self.year, self.threshold = shape, round(calendar.per_year), -math.log(rate)
        self.memory, self.churn_memory, self.slack = PACES[calendar.frequency]

    def start(self) -> OutageState:
        losses = np.full((self.shape[0], YEARS * self.year + self.slack), np.nan, np.float32)
        return OutageState(np.zeros(self.shape), losses, ((0, 0.0, 0, 0.0),) * self.shape[0])

    def step(self, state: OutageState, period: int, present: Array) -> tuple[OutageState, list[Event]]:
        present, sums = np.ascontiguousarray(present, bool), np.empty((2, len(present)))
        _weigh(state.usual, present, sums)
        totals, kept = sums.tolist()
        events, tallies, shares, gains = [], [], [], []
        for variable, (age, churn, run, surprise) in enumerate(state.tallies):
            total = totals[variable]
            share = 1 - kept[variable] / total if total else math.nan
            age += total > 0
            if not share - churn > (MENDED if run else LARGE * (1 - churn)):
                run, surprise = 0, 0.0
            else:
                run += 1
                reported = surprise >= self.threshold
                # A few sites that have not failed in a few periods may still do so often.
                surprise += max(total, 1.0) * _divergence(share, max(churn, math.exp(-age * total / 3)))
                if not reported and surprise >= self.threshold and self._unusual(state.losses[variable], share, run):
                    usual, missing = state.usual[variable], ~present[variable]
                    lost = (usual >= usual[missing].max() / 2) & missing
                    events.append(Event(variable, "outage", int(period - run + 1), lost, share))
            if total and run <= 1:
                churn += (share - churn) / min(age, self.churn_memory)
            tallies.append((age, churn, run, surprise))
            shares.append(share)
            # When nothing comes, nothing is learned of which sites are usual.
            gains.append(0.0 if share == 1 and run <= self.year else 1 / min(age + 1, self.memory))
        usual, losses = np.empty(self.shape), np.empty(state.losses.shape, np.float32)
        _learn_usual(state.usual, present, np.array(gains), usual)
        losses[:, :-1], losses[:, -1] = state.losses[:, 1:], shares
        return OutageState(usual, losses, tuple(tallies)), events

    def _unusual(self, losses: Array, share: float, run: float) -> bool:
        """Whether the loss is neither a habit nor one that came at this time in the years on record."""
        known, alike = np.isfinite(losses), losses > share / 2
        earlier = alike[: len(losses) - int(run) + 1]
        if (earlier[1:] & ~earlier[:-1]).sum() >= HABIT or known.sum() < 2:
            return False
        dates = (len(losses) - years * self.year for years in range(1, YEARS + 1))
        seasons = [slice(date - self.slack, date + self.slack + 1) for date in dates]
        recurred = [alike[season].any() for season in seasons if known[season].any()]
        # In the first year a closed season cannot be told from an outage, so only a whole field counts.
        return not all(recurred) if recurred else share == 1


@compiled
def _weigh(usual: Array, present: Array, sums: Array) -> None:
    """Fill in, (2, q), the weight of all the sites and of those present. A site that seldom reports has little."""
    for v in range(len(usual)):
        total = kept = 0.0
        for site in range(usual.shape[1]):
            total += usual[v, site] ** 2
            kept += usual[v, site] ** 2 * present[v, site]
        sums[0, v], sums[1, v] = total, kept


@compiled
def _learn_usual(before: Array, present: Array, gains: Array, usual: Array) -> None:
    for v in range(len(usual)):
        for site in range(usual.shape[1]):
            usual[v, site] = before[v, site] + gains[v] * (present[v, site] - before[v, site])


def _divergence(share: float, churn: float) -> float:
    """Minus the log probability, for each site, that independent gaps lose so large a share (Chernoff's bound)."""
    share, churn = min(share, 1 - 1e-9), min(max(churn, 1e-6), 1 - 1e-6)
    return share * math.log(share / churn) + (1 - share) * math.log((1 - share) / (1 - churn))
