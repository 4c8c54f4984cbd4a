"""The leads at which forecasts are kept and scored, and a regression that is fitted for each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.regression import learn_and_solve
from streamst.online.blocks import block_ending

NEXT = np.array([1])
# Errors at lead L overlap in time, so L to this power of them count as one.
OVERLAP_POWER = 0.85
# The longest block of a regression that the sites share.
POOLED_DAYS = 16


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
        if len(issued[-1]) == 1:
            # The leads share the latest entry, and so all before it: only a queue at its start mixes the two kinds.
            return np.concatenate([issued[back] for back in self._back])
        return np.array([issued[back][index % len(issued[back])] for index, back in enumerate(self._back)])

    def due_in_block(self, issued: tuple[Array, ...], periods: int) -> Array:
        """What fell due in each of the last so many periods, side by side along the last axis."""
        if periods == 1:
            return self.due(issued)
        n = issued[-1].shape[-1]
        if len(issued[-1]) == 1:
            window = np.concatenate(issued[1 - self.longest - periods :], axis=-1)
            starts = (self.longest - self.values) * n
            return np.concatenate([window[..., start : start + periods * n] for start in starts])
        ends = range(len(issued) - periods + 1, len(issued) + 1)
        return np.concatenate([self.due(issued[:end]) for end in ends], axis=-1)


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
    age: int
    features: tuple[Array, ...]  # of the latest periods, each (leads or 1, q, k, n)
    forecasts: tuple[Array, ...]  # each (leads, q, n)
    targets: tuple[Array, ...]  # of the periods that may wait for the end of their block, each (leads, q, n)
    weights: tuple[Array, ...]  # the same
    gram: Array  # (leads · q, k, k)
    moment: Array
    coefficients: Array  # (leads, q, k)


class PooledRidge:
    """An exponentially weighted ridge regression for each lead and variable, shared by all sites."""

    def __init__(self, leads: Leads, shape: tuple[int, int, int], memory: float, block: int = 1) -> None:
        """`shape` is the variables, features and sites. `memory` and the longest `block` are in periods."""
        self.leads, self.shape, self._block = leads, shape, block
        self._forgetting = 1 - 1 / memory
        self._overlap = leads.values[:, None, None] ** OVERLAP_POWER * np.ones(shape[:2])

    def start(self) -> PooledState:
        (q, k, n), leads = self.shape, self.leads
        no_cases = (np.zeros((len(leads), q, n)),) * (self._block - 1)
        return PooledState(
            age=0,
            features=(np.zeros((1, q, k, n), np.float32),) * (leads.longest + self._block - 1),
            forecasts=(np.zeros((1, q, n)),) * leads.longest,
            targets=no_cases,
            weights=no_cases,
            gram=np.zeros((len(leads) * q, k, k)),
            moment=np.zeros((len(leads) * q, k)),
            coefficients=np.zeros((len(leads), q, k)),
        )

    def step(self, state: PooledState, target: Array, weight: Array, features: Array, penalty: Array) -> PooledState:
        """Take in what fell due, (leads, q, n), and forecast from new features. The penalties are (leads, q, k)."""
        targets, weights = (*state.targets, target), (*state.weights, weight)
        gram, moment, coefficients = state.gram, state.moment, state.coefficients
        if periods := block_ending(state.age + 1, self._block):
            gram, moment, coefficients = self._learned(state, targets[-periods:], weights[-periods:], penalty)
        kept, forecasts = _forecast(coefficients, np.ascontiguousarray(features))
        return PooledState(
            age=state.age + 1,
            features=pushed(state.features, kept),
            forecasts=pushed(state.forecasts, forecasts),
            targets=targets[1:],
            weights=weights[1:],
            gram=gram,
            moment=moment,
            coefficients=coefficients,
        )

    def forecast(self, state: PooledState, features: Array) -> PooledState:
        """Forecast from new features, and learn nothing. It is only for a regression whose blocks are one period."""
        kept, forecasts = _forecast(state.coefficients, np.ascontiguousarray(features))
        return replace(state, features=pushed(state.features, kept), forecasts=pushed(state.forecasts, forecasts))

    def _learned(
        self, state: PooledState, targets: tuple[Array, ...], weights: tuple[Array, ...], penalty: Array
    ) -> tuple[Array, Array, Array]:
        """The sums and coefficients after the cases of a block."""
        (rows, k), periods = state.moment.shape, len(targets)
        gram, moment, solved = learn_and_solve(
            state.gram,
            state.moment,
            self._forgetting**periods,
            self.leads.due_in_block(state.features, periods).reshape(rows, k, -1),
            np.ascontiguousarray(np.concatenate(targets, axis=-1)).reshape(rows, -1),
            np.ascontiguousarray(np.concatenate(weights, axis=-1)).reshape(rows, -1),
            (self._overlap * penalty).reshape(rows, k),
        )
        return gram, moment, solved.reshape(state.coefficients.shape)


@compiled(fastmath=True)
def _forecast(coefficients: Array, features: Array) -> tuple[Array, Array]:
    """The features (leads or 1, q, k, n) in single precision, and the forecasts (leads, q, n) from them."""
    (leads, q, k), n = coefficients.shape, features.shape[3]
    kept, forecasts = np.empty(features.shape, np.float32), np.zeros((leads, q, n))
    for lead in range(leads):
        own = min(lead, len(features) - 1)
        for v in range(q):
            for a in range(k):
                coefficient = coefficients[lead, v, a]
                for i in range(n):
                    forecasts[lead, v, i] += coefficient * features[own, v, a, i]
                if own == lead:
                    for i in range(n):
                        kept[own, v, a, i] = features[own, v, a, i]
    return kept, forecasts
