"""What a field that comes does to the one that is logged: which values it replaces, and which are then preliminary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.fields import Field
from streamst.maths.arrays import Array


@dataclass(frozen=True, eq=False)
class Revision:
    """A period as it would be logged. `field` is None if its values already are."""

    field: Field | None
    preliminary: frozenset[int]  # the variables whose values are preliminary
    blanked: int = 0  # how many logged values it withdraws
    overruled: bool = False  # whether final values were kept from preliminary ones that differ


def revise(
    log: StreamLog | None,
    field: Field,
    covers: Callable[[int], Array] | None = None,
    *,
    patch: bool = False,
    preliminary: frozenset[int] = frozenset(),
) -> Revision:
    """Lay a field over what is logged of its period.

    It replaces only the cells that it `covers` and, in a `patch`, has a value for. Its `preliminary` variables replace
    no final ones.
    """
    period, values = field.period, field.values
    if log is None or period not in log.received:
        return Revision(field, preliminary)
    logged, marked = log.logged(period), log.preliminary.get(period, frozenset())
    before, given, overruled = padded(logged, len(values)), _with_values(values), False
    if not np.array_equal(values, before, equal_nan=True):
        values = np.where(covers(period), values, before) if covers else values
        values = np.where(np.isnan(values), before, values) if patch else values
    if period not in log.periods:
        # It was dropped whole. The same values again change nothing, and any others take its place.
        return (
            Revision(None, marked) if np.array_equal(values, before, equal_nan=True) else Revision(field, preliminary)
        )
    final = final_variables(log, period) if preliminary else frozenset()
    if kept := sorted(preliminary & final):
        overruled = not np.array_equal(values[: len(logged), kept], logged[:, kept], equal_nan=True)
        values = values.astype(np.result_type(values, logged))
        values[: len(logged), kept] = logged[:, kept]
    marked = (marked - given) | ((given & preliminary) - final)
    changed = None if np.array_equal(values, before, equal_nan=True) else Field(period, values)
    return Revision(changed, marked, int((np.isnan(values) & ~np.isnan(before)).sum()), overruled)


def final_variables(log: StreamLog, period: int) -> frozenset[int]:
    """The variables of a logged period that have values, and are not marked as preliminary."""
    return _with_values(log.logged(period)) - log.preliminary.get(period, frozenset())


def padded(values: Array, sites: int) -> Array:
    """A field's values, with gaps for the stations that have joined since."""
    more = sites - len(values)
    return np.pad(values, ((0, more), (0, 0)), constant_values=np.nan) if more else values


def _with_values(values: Array) -> frozenset[int]:
    return frozenset(np.flatnonzero(~np.isnan(values).all(0)).tolist())
