"""What an outlook is asked to be: its window, its normal, and its chances."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from streamst.engine import arguments
from streamst.engine.state.runner import StreamView
from streamst.errors import InputError, option
from streamst.maths.arrays import Array
from streamst.online.quality.limits import limits_of

Over: TypeAlias = int | str | None
Years: TypeAlias = str | Sequence[int] | None
# By variable, or as texts such as "tmax=30".
Thresholds: TypeAlias = Mapping[str, float | Sequence[float]] | Sequence[str] | str | None
NORMAL_YEARS = 30


@dataclass(frozen=True)
class Product:
    """An outlook's definition. Variables are counted among those that are forecast."""

    length: int  # of a window, in periods
    totals: Array  # (q,): whether each is summed over a window, and not averaged
    years: tuple[int, int] | None = None  # of the normal, if one is needed
    terciles: bool = False
    above: Mapping[int, Array] = field(default_factory=dict)
    below: Mapping[int, Array] = field(default_factory=dict)
    spi: tuple[int, ...] = ()  # the variables that have the index

    @property
    def has_chances(self) -> bool:
        return bool(self.years or self.above or self.below)


def product_of(
    view: StreamView,
    over: Over = None,
    terciles: bool = False,
    normal: Years = None,
    above: Thresholds = None,
    below: Thresholds = None,
    index: str | None = None,
) -> Product:
    """The product that the options of these names ask for, checked."""
    log, names = view.log, view.spec.variables
    variables = [log.schema.variables[row] for row in view.spec.order[: len(names)]]
    rain = np.array([limits_of(each, log.schema.calendar.frequency, log.config.quality).rain for each in variables])
    if not (found := re.fullmatch(r"(\d{1,9})(?::(mean|sum))?", str(1 if over is None else over).strip())):
        raise InputError(f"{option('over')} is {over!r}; give a number of periods, as 3, 3:mean or 3:sum")
    length = arguments.periods_ahead("over", int(found[1]), log)
    totals = rain if found[2] is None else np.full(len(names), found[2] == "sum")
    if index is not None and arguments.one_of("index", index, ("spi",)) and not rain.any():
        raise InputError(f"{option('index', 'spi')} needs rain, and none of {', '.join(names)} is named as that")
    return Product(
        length=length,
        totals=totals,
        years=_years(view, normal) if terciles or index or normal is not None else None,
        terciles=bool(terciles),
        above=_thresholds("above", above, names),
        below=_thresholds("below", below, names),
        spi=tuple(np.flatnonzero(rain).tolist()) if index else (),
    )


def _years(view: StreamView, given: Years) -> tuple[int, int]:
    """The years that were given, or else the latest thirty that end in a 0, or else all so far."""
    log, calendar = view.log, view.log.schema.calendar
    first, last = (int(calendar.label(period)[:4]) for period in (log.first, log.last))
    if given is None:
        end = (last - (calendar.parse(f"{last:04}-12", end=True) > log.last)) // 10 * 10
        return (end - NORMAL_YEARS + 1, end) if end - NORMAL_YEARS + 1 >= first else (first, last)
    text = "-".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    found = re.fullmatch(r"\s*(\d{1,4})\s*[-–:]\s*(\d{1,4})\s*", text)
    if not found or int(found[1]) > int(found[2]):
        raise InputError(f"{option('normal')} is {given!r}; give the first and last year, as 1991-2020")
    years = int(found[1]), int(found[2])
    if 2 * (min(years[1], last) - max(years[0], first) + 1) < years[1] - years[0] + 1:
        raise InputError(
            f"the stream runs from {first} to {last}, which is under half of the normal's years, {text}; choose others"
        )
    return years


def _thresholds(name: str, given: Thresholds, variables: Sequence[str]) -> dict[int, Array]:
    pairs: list[tuple[str, Any]] = []
    if isinstance(given, Mapping):
        pairs = [(key, each) for key, values in given.items() for each in np.atleast_1d(np.array(values, object))]
    elif given is not None:
        texts = [given] if isinstance(given, str | Real) else given
        parts = (str(text).rpartition("=") for text in texts)
        pairs = [(key.strip(), each) for key, _, values in parts for each in values.split(",")]
    found: dict[int, list[float]] = {}
    for key, value in pairs:
        if (variable := key or variables[0] * (len(variables) == 1)) not in variables:
            raise InputError(
                f"{option(name)} names {key!r}; give a variable and a value, as {variables[0]}=30, "
                f"for any of {', '.join(variables)}"
            )
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise InputError(f"{option(name)} gives {value!r} for {variable}; a threshold is a number in its units")
        found.setdefault(variables.index(variable), []).append(number)
    return {variable: np.unique(values) for variable, values in found.items()}
