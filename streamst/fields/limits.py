"""How large a stream may be, and how long it may fall silent. Each limit is well above real use."""

import numpy as np
from numpy.typing import ArrayLike

from streamst.errors import InputError, option
from streamst.fields.calendar import Calendar

MAX_SITES = 10_000_000  # a 0.1° grid has 6.5 million
MAX_VARIABLES = 256
MAX_PERIODS = 500_000  # 1,300 years of days, or 41,000 of months
# A longer silence is taken for a mistyped year: 2091 for 2019, as well as 2919.
LONGEST_GAP_YEARS = 60
# A field so many periods past a stream's end is taken, with a warning: a wrong year, or in a daily one a wrong month.
FAR_AHEAD = {"monthly": 6, "daily": 28}


def check_size(name: str, periods: int, sites: int, variables: int) -> None:
    """Refuse sizes beyond the limits. Call it before making an array of them. `name` is the source's, or empty."""
    for kind, count, most, cure in (
        ("periods", periods, MAX_PERIODS, "check the dates, or give a shorter span"),
        ("sites", sites, MAX_SITES, "give a smaller region or a coarser grid"),
        ("variables", variables, MAX_VARIABLES, f"choose some with {option('variables')}"),
    ):
        if count > most:
            source = f"{name}: " if name else ""
            raise InputError(f"{source}it has {count:,} {kind}, and the limit is {most:,}; {cure}")


def check_length_of(dimension: str, length: int) -> None:
    """Refuse a dimension that is too long to be either sites or times, before anything along it is read."""
    if length > max(MAX_SITES, MAX_PERIODS):
        raise InputError(
            f"'{dimension}' is {length:,} long, and the limit is {MAX_SITES:,} sites and {MAX_PERIODS:,} periods; "
            "give a smaller part of it"
        )


def check_periods(name: str, calendar: Calendar, periods: ArrayLike, logged: ArrayLike = ()) -> None:
    """Refuse periods that would need too many steps, with those already `logged`. An empty period is a step too."""
    old = np.asarray(logged, np.int64)
    ordered = np.union1d(np.asarray(periods, np.int64), old)
    for index in np.flatnonzero(np.diff(ordered) > LONGEST_GAP_YEARS * calendar.per_year):
        before, after = ordered[index : index + 2]
        if old.size and old.min() <= before and after <= old.max():
            continue  # those steps have been taken
        stray = before if (after <= old.min() if old.size else 2 * (index + 1) < ordered.size) else after
        raise InputError(
            f"{name}: there is no field between {calendar.label(before)} and {calendar.label(after)}, more than "
            f"{LONGEST_GAP_YEARS} years; check the dates, as the year of {calendar.label(stray)} may be mistyped"
        )
    check_size(name, int(np.ptp(ordered)) + 1 if ordered.size else 0, 0, 0)
