"""Checks on what a query asks for, made before any work is done."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.errors import InputError
from streamst.fields.calendar import PeriodLike
from streamst.maths.arrays import Array, Generator

QUANTILES = (0.05, 0.5, 0.95)
FURTHEST_YEARS = 100


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    if not isinstance(value, Integral) or int(value) < least or (most is not None and int(value) > most):
        allowed = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}; it must be a whole number, {allowed}")
    return int(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose among {', '.join(choices)}")
    return value


def periods_ahead(name: str, value: object, log: StreamLog) -> int:
    return whole_number(name, value, 1, round(FURTHEST_YEARS * log.schema.calendar.per_year))


def levels(quantiles: Sequence[float]) -> Array:
    try:
        found = np.atleast_1d(np.array(quantiles, float))
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 1 or not len(found) or not ((found > 0) & (found < 1)).all() or len(set(found)) < len(found):
        raise InputError(
            f"quantiles are {quantiles!r}; give different probabilities between 0 and 1, such as 0.05,0.95"
        )
    return found


def generator(seed: int | None) -> Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))


def span(log: StreamLog, start: "PeriodLike | None", end: "PeriodLike | None", lead: int = 0) -> range:
    """The periods asked for. They must lie in the stream; those too early for the lead are left out."""
    calendar, earliest = log.schema.calendar, log.first + lead
    first = earliest if start is None else calendar.parse(start)
    last = log.last if end is None else calendar.parse(end, end=True)
    held = f"{calendar.label(log.first)} to {calendar.label(log.last)}"
    for text in (start, end):
        if text is not None and (calendar.parse(text) > log.last or calendar.parse(text, end=True) < log.first):
            raise InputError(f"{text} is outside the stream; choose a period from {held}")
    if min(last, log.last) < earliest:
        raise InputError(f"no forecast stood {lead} periods before those asked for: the stream covers {held}")
    if first > last:
        raise InputError(f"the span from {start} to {end} runs backwards; swap them")
    return range(max(first, earliest), min(last, log.last) + 1)
