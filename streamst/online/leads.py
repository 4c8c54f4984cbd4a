"""The leads at which forecasts are kept and scored, and a regression that is fitted for each of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.regression import learn_and_solve

NEXT = np.array([1])
# Errors at lead L overlap in time, so L to this power of them count as one.
OVERLAP_POWER = 0.85


class Leads:
    """The leads that have weights of their own. The first is 1, and other leads take theirs from these.

    >>> Leads([1, 3]).between(np.array([1.0, 0.0]), np.array([1, 2, 3, 9]))
    array([1. , 0.5, 0. , 0. ])
    """

    def __init__(self, values: Sequence[int]) -> None:
        self.values = np.array(values)
        self.longest = values[-1]
        self._back = [-lead for lead in values]

    def __len__(self) -> int:
        return len(self._back)

    def between(self, kept: Array, leads: Array) -> Array:
        """What is kept for each of these leads along the first axis, at others: interpolated, and held past the end."""
        if leads is self.values:
            return kept
        position = np.interp(leads, self.values, np.arange(len(self)))
        lower = np.minimum(position.astype(int), max(len(self) - 2, 0))
        share = (position - lower).reshape(-1, *[1] * (kept.ndim - 1))
        return (1 - share) * kept[lower] + share * kept[np.minimum(lower + 1, len(self) - 1)]

    def decayed(self, kept: Array, leads: Array) -> Array:
        """The same for anomalies, which decay exponentially past the last lead."""
        if leads is self.values:
            return kept
        decay = np.exp(-np.maximum(leads / self.longest - 1, 0.0))
        return self.between(kept, leads) * decay.reshape(-1, *[1] * (kept.ndim - 1))

    def due(self, issued: tuple[Array, ...]) -> Array:
        """From what was issued in each of the last `longest` periods, for each lead or for all, what falls due now."""
        earlier = [issued[back] for back in self._back]
        if len(earlier[0]) == 1:
            # The leads share the latest entry, and so all before it: only a queue at its start mixes the two kinds.
            return np.concatenate(earlier)
        return np.array([each[index % len(each)] for index, each in enumerate(earlier)])


def is_next(leads: Array) -> bool:
    return len(leads) == 1 and leads[0] == 1


def pushed(queue: tuple[Any, ...], latest: Any) -> tuple[Any, ...]:
    return (*queue[1:], latest)


def refresh_every(calendar: Calendar) -> int:
    """How many periods pass between solves of what changes over years."""
    return 1 if calendar.frequency == "monthly" else 7


def shares(weight: Array) -> Array:
    """Weights over the number of sites that have any, so that a period counts as one case: its sites move together."""
    return weight / np.maximum((weight > 0).sum(-1, keepdims=True), 1)


@dataclass(frozen=True)
class PooledState:
    features: tuple[Array, ...]  # of the latest periods, each (leads or 1, q, k, n)
    forecasts: tuple[Array, ...]  # each (leads, q, n)
    gram: Array  # (leads · q, k, k)
    moment: Array
    coefficients: Array  # (leads, q, k)


class PooledRidge:
    """An exponentially weighted ridge regression for each lead and variable, shared by all sites."""

    def __init__(self, leads: Leads, shape: tuple[int, int, int], memory: float) -> None:
        """`shape` is the variables, features and sites, and `memory` is in periods."""
        self.leads, self.shape = leads, shape
        self._forgetting = 1 - 1 / memory
        self._overlap = leads.values[:, None, None] ** OVERLAP_POWER * np.ones(shape[:2])

    def start(self) -> PooledState:
        (q, k, n), leads = self.shape, self.leads
        return PooledState(
            features=(np.zeros((1, q, k, n), np.float32),) * leads.longest,
            forecasts=(np.zeros((1, q, n)),) * leads.longest,
            gram=np.zeros((len(leads) * q, k, k)),
            moment=np.zeros((len(leads) * q, k)),
            coefficients=np.zeros((len(leads), q, k)),
        )

    def step(self, state: PooledState, target: Array, weight: Array, features: Array, penalty: Array) -> PooledState:
        """Learn what fell due, (leads, q, n), and forecast from new features. The penalties are (leads, q, k)."""
        cases = self.leads.due(state.features), np.ascontiguousarray(target), np.ascontiguousarray(weight)
        gram, moment, coefficients, kept, forecasts = _learn_and_forecast(
            state.gram, state.moment, self._forgetting, *cases, self._overlap * penalty, np.ascontiguousarray(features)
        )
        return PooledState(
            features=pushed(state.features, kept),
            forecasts=pushed(state.forecasts, forecasts),
            gram=gram,
            moment=moment,
            coefficients=coefficients,
        )

    def forecast(self, state: PooledState, features: Array) -> PooledState:
        """Forecast from new features, and learn nothing."""
        forecasts = pushed(state.forecasts, (state.coefficients[:, :, None] @ features)[:, :, 0])
        kept = pushed(state.features, features.astype(np.float32))
        return PooledState(kept, forecasts, state.gram, state.moment, state.coefficients)


@compiled(fastmath=True)
def _learn_and_forecast(
    gram: Array,
    moment: Array,
    forgetting: float,
    due: Array,
    target: Array,
    weight: Array,
    penalty: Array,
    features: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The sums and coefficients after the cases that fell due, the new features in single precision, and forecasts."""
    leads, q, k, n = due.shape
    rows = leads * q
    gram, moment, solved = learn_and_solve(
        gram,
        moment,
        forgetting,
        due.reshape(rows, k, n),
        target.reshape(rows, n),
        weight.reshape(rows, n),
        penalty.reshape(rows, k),
    )
    coefficients, forecasts = solved.reshape(leads, q, k), np.zeros((leads, q, n))
    for lead in range(leads):
        own = min(lead, len(features) - 1)
        for v in range(q):
            for a in range(k):
                coefficient = coefficients[lead, v, a]
                for i in range(n):
                    forecasts[lead, v, i] += coefficient * features[own, v, a, i]
    return gram, moment, coefficients, features.astype(np.float32), forecasts
