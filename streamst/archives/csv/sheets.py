"""A small table of places, read whole."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from streamst.archives.axes import check_direction, in_radians
from streamst.archives.csv.headings import stated_unit
from streamst.archives.csv.numbers import NumberReader, is_number
from streamst.archives.csv.text import Row, non_blank, open_lines, split
from streamst.errors import InputError
from streamst.fields.domain import kilometres_per
from streamst.maths.arrays import Array

_LINES_BEFORE_HEADER = 50
_CURE = "write no marks between thousands, and decimals with a point"


@dataclass(frozen=True)
class SmallTable:
    """Columns of cells under their headings. `rows` numbers them as the user would: by `unit`, "line" or "row"."""

    columns: list[tuple[str, Sequence[Any]]]
    rows: Sequence[int]
    unit: str = "row"
    reader: NumberReader = field(default_factory=lambda: NumberReader(cure=_CURE))

    def where(self, index: int) -> str:
        return f"{self.unit} {self.rows[index]}"

    def numbers(self, heading: str, cells: Sequence[Any]) -> Array:
        """Blank cells are NaN."""
        values, is_text = self.reader.read([str(cell) for cell in cells], self.where)
        for index in np.flatnonzero(is_text)[:1]:
            raise InputError(not_a_number(self.where(index), str(cells[index]), heading))
        return values


def not_a_number(where: str, cell: str, heading: str) -> str:
    return f"{where} has {cell.strip()[:40]!r} for {heading}, which is not a number; write a plain one, such as -12.5"


def too_many_cells(line: int, cells: int, width: int) -> InputError:
    return InputError(
        f"line {line} has {cells} cells under {width} headings; "
        "write decimals with a point, and put quotes around text that holds the separator"
    )


def check_axis(axis: str, heading: str, values: Array, where: Callable[[int], str]) -> None:
    if axis in ("lat", "lon"):
        check_direction(heading, stated_unit(heading), values)
        if in_radians(stated_unit(heading)):
            raise InputError(f"'{heading}' is in radians; give degrees")
    limit = {"lat": 90.001, "lon": 720.0}.get(axis, np.inf)
    for index in np.flatnonzero(np.abs(values) > limit)[:1]:
        problem = "beyond the poles" if axis == "lat" else "not a longitude"
        raise InputError(
            f"{where(index)} has a {heading} of {values[index]:g}, which is {problem}; "
            "give degrees, and check that lat and lon are not swapped"
        )


def stated_length(heading: str) -> dict[str, str]:
    unit = stated_unit(heading)
    return {"units": unit} if unit and kilometres_per(unit) else {}


def _read_small_table(path: Path, is_header: Callable[[list[str]], bool], decimal: str | None = None) -> SmallTable:
    """The table under the first line that `is_header`, or else under the first line. Blank rows are passed over."""
    with open_lines(path) as stream:
        lines = list(stream)
    if not any(line.strip() for line in lines):
        raise InputError("the file is empty; write a header, such as lat,lon, and then a line for each place")
    heads: list[tuple[str, Row]] = []
    for separator in ",;\t| ":
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER], 1):
            with suppress(InputError):
                heads += [(separator, row) for row in non_blank(split([line], separator, number))]
    found = next((each for each in heads if is_header(each[1][1])), None)
    if found is None:
        top = [cells for separator, (number, cells) in heads if number == heads[0][1][0] and separator != " "]
        return SmallTable([(heading, []) for heading in max(top, key=len, default=[])], [])
    separator, (start, header) = found
    rows = non_blank(split(lines[start:], separator, start + 1))
    body = [(line, cells) for line, cells in rows if not (cells[0].startswith("#") and not any(cells[1:]))]
    width = max(index for index, heading in enumerate(header) if heading) + 1
    for number, cells in body:
        if any(cells[width:]):
            raise too_many_cells(number, len(cells), width)
    columns: list[tuple[str, Sequence[Any]]] = [
        (heading, [cells[index] if index < len(cells) else "" for _, cells in body])
        for index, heading in enumerate(header)
        if heading
    ]
    reader = NumberReader(separator, decimal, _CURE)
    # The cells that leave no doubt about the decimal mark speak for all the columns.
    certain = [cell for _, cells in columns for cell in cells if is_number(cell) and not re.search(r"\D\d{3}$", cell)]
    reader.read(certain, str)
    return SmallTable(columns, [line for line, _ in body], "line", reader)
