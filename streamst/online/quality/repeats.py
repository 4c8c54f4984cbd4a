"""Stuck sensors and blocked gauges: repeats that are too long to be chance.

A repeat counts only in a period when most of the neighbours have changed, so a dry spell or a frozen sea is none. Each
one adds −log p to the run's evidence, where p is how often the site has repeated in such periods.
"""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.quality.flags import Flag

# The evidence that makes a run stuck: a chance of one in 10⁸. Dry periods cluster, so a zero's counts for less.
EVIDENCE, ZERO_WORTH = 18.4, 0.6
# The share of the neighbours that must have changed, and how many of the nearest are asked.
CHANGED, ASKED = 0.75, 6
# A site's own rate of repeats counts for as much as the whole variable's after this many periods.
OWN_RECORD = 30.0
# A field that repeats at this share of at least so many sites, of a variable that seldom does, was sent twice.
WHOLE, MANY, SELDOM = 0.95, 20, 0.3


@dataclass(frozen=True)
class RepeatState:
    """Each array ends in (q, n)."""

    last: Array  # the latest value received, whether or not it was accepted
    evidence: Array
    length: Array  # of the run, in values after its first
    tallies: Array  # (2, q, n): the repeats that ended as chance, and the periods that counted


def start(shape: tuple[int, int]) -> RepeatState:
    zeros = np.zeros(shape, np.float32)
    return RepeatState(np.full(shape, np.nan), zeros, zeros, np.zeros((2, *shape), np.float32))


def check(
    state: RepeatState, values: Array, flags: Array, neighbours: Array, bounds: Array, strictness: float
) -> RepeatState:
    """The next state. Stuck values are added to `flags`. `bounds` is (q, 2), the floors and ceilings."""
    after = state.last.copy(), state.evidence.copy(), state.length.copy(), state.tallies.copy()
    _check(values, flags, neighbours, bounds, EVIDENCE / strictness, *after)
    return RepeatState(*after)


@compiled
def _check(
    values: Array,
    flags: Array,
    neighbours: Array,
    bounds: Array,
    threshold: float,
    last: Array,
    evidence: Array,
    length: Array,
    tallies: Array,
) -> None:
    q, n = values.shape
    for v in range(q):
        floor, ceiling = bounds[v, 0], bounds[v, 1]
        repeats, periods, inside, same = 1.0, 2.0, 0, 0
        for i in range(n):
            repeats, periods = repeats + tallies[0, v, i], periods + tallies[1, v, i]
            if floor < values[v, i] < ceiling and last[v, i] == last[v, i]:
                inside, same = inside + 1, same + (values[v, i] == last[v, i])
        pooled = repeats / periods
        twice = inside >= MANY and same >= WHOLE * inside and pooled < SELDOM
        for i in range(n):
            value = values[v, i]
            if value != value or last[v, i] != last[v, i]:
                continue
            if value != last[v, i]:
                # Only now is it known whether the run was chance.
                evidence[v, i] = length[v, i] = 0.0
                tallies[1, v, i] += 1
                continue
            asked = changed = 0
            for slot in range(neighbours.shape[1]):
                j = neighbours[i, slot]
                if np.isfinite(values[v, j] - last[v, j]):
                    asked += 1
                    changed += values[v, j] != last[v, j] and values[v, j] != value
                if asked == ASKED:
                    break
            length[v, i] += 1
            bounded = not floor < value < ceiling
            varies = tallies[1, v, i] > tallies[0, v, i]
            if changed >= CHANGED * asked and not (bounded and asked < 3) and evidence[v, i] < threshold:
                rate = (tallies[0, v, i] + OWN_RECORD * pooled) / (tallies[1, v, i] + OWN_RECORD)
                evidence[v, i] -= np.log(rate) * (ZERO_WORTH if bounded else 1.0) * varies
                tallies[0, v, i] += 1
                tallies[1, v, i] += 1
            if not flags[v, i] and (evidence[v, i] >= threshold or (twice and varies and not bounded)):
                flags[v, i] = Flag.STUCK.value
        for i in range(n):
            last[v, i] = values[v, i] if np.isfinite(values[v, i]) else last[v, i]
