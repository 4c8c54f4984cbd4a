"""The leads at which forecasts are kept and judged, and regressions that are fitted for each of them."""

from dataclasses import dataclass

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.regression import learn_and_solve

LEADS = np.array([1, 2, 3, 6, 12])
LONGEST = int(LEADS[-1])
_BACK = list(enumerate((-LEADS).tolist()))
# Errors at a long lead overlap in time, so as many of them say less.
OVERLAP = LEADS[:, None, None] ** 0.85


def refresh_every(calendar: Calendar) -> int:
    """How many periods pass between solves of what changes over years."""
    return 1 if calendar.frequency == "monthly" else 7


def between_leads(values: Array, leads: Array) -> Array:
    """Values kept for each of LEADS along the first axis, at other leads: interpolated, and held past the last."""
    if leads is LEADS:
        return values
    position = np.interp(leads, LEADS, np.arange(len(LEADS)))
    lower = np.minimum(position.astype(int), len(LEADS) - 2)
    share = (position - lower).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[lower] + share * values[lower + 1]


def decayed_between_leads(values: Array, leads: Array) -> Array:
    """The same for anomalies, which fade past the last lead."""
    if leads is LEADS:
        return values
    fade = np.exp(-np.maximum(leads / LONGEST - 1, 0.0))
    return between_leads(values, leads) * fade.reshape(-1, *[1] * (values.ndim - 1))


def is_next(leads: Array) -> bool:
    return len(leads) == 1 and leads[0] == 1


def due(issued: tuple[Array, ...]) -> Array:
    """From what was issued in each of the last LONGEST periods, for each lead or for all, what falls due now."""
    return np.array([issued[back][index if len(issued[back]) > 1 else 0] for index, back in _BACK])


def pushed(issued: tuple[Array, ...], latest: Array) -> tuple[Array, ...]:
    return (*issued[1:], latest)


@dataclass(frozen=True)
class PooledState:
    features: tuple[Array, ...]  # each (leads or 1, q, k, n)
    forecasts: tuple[Array, ...]  # each (leads, q, n)
    gram: Array  # (leads · q, k, k)
    moment: Array
    coefficients: Array  # (leads, q, k)


@dataclass(frozen=True)
class PooledRidge:
    """A ridge regression for each lead and variable, shared by all sites. A period counts as one case, however many
    sites report, since they move together."""

    shape: tuple[int, int, int]  # q, k, n
    memory: float

    def start(self) -> PooledState:
        q, k, n = self.shape
        issued = (np.zeros((1, q, k, n), np.float32),) * LONGEST, (np.zeros((1, q, n)),) * LONGEST
        sums = np.zeros((len(LEADS) * q, k, k)), np.zeros((len(LEADS) * q, k))
        return PooledState(*issued, *sums, np.zeros((len(LEADS), q, k)))

    def step(self, state: PooledState, target: Array, weight: Array, features: Array, penalty: Array) -> PooledState:
        """Learn what fell due, (leads, q, n), and forecast from new features. The weights sum to at most one,
        and the penalties are (leads, q, k)."""
        (_, k, n), forgetting = self.shape, 1 - 1 / self.memory
        cases = due(state.features).reshape(-1, k, n), target.reshape(-1, n), weight.reshape(-1, n)
        penalty = (OVERLAP * penalty).reshape(-1, k)
        gram, moment, coefficients = learn_and_solve(state.gram, state.moment, forgetting, *cases, penalty)
        coefficients = coefficients.reshape(len(LEADS), -1, k)
        forecasts = pushed(state.forecasts, (coefficients[:, :, None] @ features)[..., 0, :])
        return PooledState(pushed(state.features, features.astype(np.float32)), forecasts, gram, moment, coefficients)


def shares(trust: Array) -> Array:
    """Trust over the number of sites that have any."""
    return trust / np.maximum((trust > 0).sum(-1, keepdims=True), 1)
