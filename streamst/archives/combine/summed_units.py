"""The units of a sum of rates, such as a month's sum of daily fluxes."""

import re

from streamst.fields.names import same_units

_PER_TIME = re.compile(r"(.+?)\s*(?:(?:/|\bper )\s*([a-z]+)|[ .]([a-z]+)(?:\^|\*\*)?(?:-1|⁻¹))", re.IGNORECASE)
_WATTS = re.compile(r"(?<![A-Za-z])[mkM]?(W|[Ww]atts?)(?![a-ln-z])")
_SECONDS = ("s", "min", "h", "day")
_STEPS_A_DAY = (1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144)


def summed_units(units: str, per_day: int) -> str:
    """The units of a sum of steps, `per_day` to a day: a rate's times the length of a step, and any other's own.

    >>> summed_units("mm/day", 1), summed_units("kg m-2 s-1", 1), summed_units("W m-2", 8), summed_units("mm", 24)
    ('mm', 'kg m-2 s-1 day', 'W m-2 (3 h)', 'mm')
    """
    rate = _PER_TIME.fullmatch(units)
    time = rate[2] or rate[3] if rate else ""
    if rate and same_units(time, _step(per_day)):
        return rate[1]
    is_rate = _WATTS.search(units) or any(same_units(time, each) for each in _SECONDS)
    return f"{units} {_step(per_day)}" if is_rate else units


def is_sum_of(units: str, rate: str) -> bool:
    """Whether units are spelled as those of a sum of a rate. Older streams label such sums with the rate's own."""
    return any(units == f"{rate} {_step(per_day)}" for per_day in _STEPS_A_DAY)


def _step(per_day: int) -> str:
    if per_day > 24:
        return f"({1440 / per_day:g} min)"
    return {1: "day", 24: "h"}.get(per_day, f"({24 / per_day:g} h)")
