"""Rows of numbers that are dated by their first cells, as the files of climate indices have them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

YEARS = range(1000, 2501)
MONTHS = 12
UNNAMED = "value"  # as the variable of any table that does not name it
# NOAA's files of indices differ in their code, and some use another than the one that they declare.
USUAL_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, 999.9, 9999.0)
_NUMBER = re.compile(r"[-+]?(\d{1,15}(\.\d{0,30})?|\.\d{1,30})(e[-+]?\d\d?)?|nan", re.IGNORECASE | re.ASCII)
_TOUCHING = re.compile(r"(?<=[\d.])(?=-)")


class Reading(NamedTuple):
    """One value of a series, and the line that it is on."""

    line: int
    day: date
    value: float


def numbers_in(text: str) -> list[float] | None:
    """The numbers of a line, or None if it holds anything else. A full cell may touch the last: `-3.3-999.9`."""
    cells = [cell.strip() for cell in text.split(",")] if "," in text else _TOUCHING.sub(" ", text).split()
    return [float(cell) for cell in cells] if all(map(_NUMBER.fullmatch, cells)) else None


def row_of(line: int, text: str, widths: Collection[int]) -> list[float]:
    """The numbers of a line that must hold one of some counts of them."""
    row = numbers_in(text)
    if row is None or len(row) not in widths:
        raise InputError(f"line {line} should hold {max(widths)} numbers, but is {text.strip()[:60]!r}")
    return row


def date_in(cells: Sequence[float]) -> date | None:
    """The date of a year, a month and perhaps a day, if there is one."""
    if len(cells) < 2 or cells[0] not in YEARS or not all(float(cell).is_integer() for cell in cells):
        return None
    try:
        return date(int(cells[0]), int(cells[1]), int(cells[2]) if cells[2:] else 1)
    except (ValueError, OverflowError):
        return None


def date_of(line: int, cells: Sequence[float]) -> date:
    day = date_in(cells)
    if day is None:
        raise InputError(f"line {line} is dated {' '.join(f'{cell:g}' for cell in cells)}, which is no date")
    return day


def filled_lines(file: ProviderFile) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    with file.lines() as lines:
        yield from ((line, text.strip()) for line, text in enumerate(lines, 1) if text.strip())


def filled_head(file: ProviderFile) -> list[str]:
    """The first lines that are not blank, stripped."""
    return [text.strip() for text in file.first_lines if text.strip()]


def months_of_years(rows: Sequence[tuple[int, str]]) -> list[Reading]:
    """The readings of lines that hold a year and its twelve months. The last year may stop short."""
    readings = []
    for line, text in rows:
        year, *values = row_of(line, text, range(2 if line == rows[-1][0] else MONTHS + 1, MONTHS + 2))
        readings += [Reading(line, date_of(line, (year, month)), value) for month, value in enumerate(values, 1)]
    return readings


def named_columns(rows: Iterable[tuple[int, str]], dating: int, names: Sequence[str]) -> dict[str, list[Reading]]:
    """The readings of lines that hold `dating` cells of a date, and then a value for each name."""
    if len(set(names)) < len(names):
        raise InputError(f"the headings {' '.join(names)[:60]} repeat; give each column its own")
    columns: dict[str, list[Reading]] = {name: [] for name in names}
    for line, text in rows:
        row = row_of(line, text, [dating + len(names)])
        day = date_of(line, row[:dating])
        for name, value in zip(names, row[dating:], strict=True):
            columns[name].append(Reading(line, day, value))
    return columns


def series_frame(
    file: ProviderFile, columns: dict[str, list[Reading]], codes: Collection[float], *, monthly: bool = True
) -> pd.DataFrame:
    """Series in long form, with their codes as gaps. They end at the last value, since the rest is still to come."""
    import numpy as np
    import pandas as pd

    records = [(name, *reading) for name, readings in columns.items() for reading in readings]
    frame = pd.DataFrame(records, columns=["variable", "line", "time", "value"])
    frame["time"] = np.array(frame["time"], dtype="datetime64[s]")
    coded = frame["value"].isin(codes)
    for code in sorted(set(frame["value"][coded])):
        file.note(f"{code:g} was read as missing")
    frame.loc[coded, "value"] = math.nan
    if frame["value"].isna().all():
        raise InputError("it holds no values")
    frame = frame[frame["time"] <= frame["time"][frame["value"].notna()].max()]
    frame.attrs["monthly"] = monthly
    return frame


def months_after_middle(file: ProviderFile) -> int:
    """How many months after its middle a season of three is dated. A predictor must wait for the season's end."""
    if file.as_predictors:
        file.note("each season is dated by its last month, as DJF is by February, when its value is first known")
        return 1
    file.note("each season is dated by its middle month, as DJF is by January")
    return 0


def is_asked_for(file: ProviderFile, name: str) -> bool:
    """Whether the user or the store names this variable."""
    return name.casefold() in (asked.casefold() for asked in file.variables or ())
