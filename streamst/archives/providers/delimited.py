"""A provider's table of delimited cells: its header, and its rows as times and numbers, a chunk at a time."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_CHUNK = 200_000  # cells
_YEARS = range(1000, 2501)
_STAMP = re.compile(r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:[T ]?(\d\d)(?::?(\d\d)(?::00)?)?)?)?")
_NUMBER = re.compile(r"[+-]?(\d{1,20}(\.\d{0,20})?|\.\d{1,20})([eE][+-]?\d\d?)?")
_BLANKS = {"", "na", "nan", "null"}


@dataclass(frozen=True)
class Header:
    """The headings of a table, and the number of the line that holds them."""

    line: int
    headings: tuple[str, ...]
    separator: str

    def cells(self, text: str) -> list[str]:
        """The cells of a line, which may keep spaces at their ends."""
        if '"' not in text:
            return text.split(self.separator)
        try:
            return next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            return [text]

    def has_stamps(self, lines: Sequence[str], heading: str) -> bool:
        """Whether the first row is dated as providers do it. A spreadsheet may have rewritten the dates."""
        for text in filter(_is_row, lines[self.line :]):
            cell = dict(zip(self.headings, self.cells(text), strict=False)).get(heading, "")
            return bool(_STAMP.fullmatch(cell.strip()))
        return True


def header_of(line: int, text: str) -> Header:
    """A line read as a header, with the separator that it holds most often."""
    separator = max(",;\t", key=text.count)
    headings = [cell.strip() for cell in Header(line, (), separator).cells(text.lstrip("# "))]
    while headings and not headings[-1]:
        headings.pop()
    return Header(line, tuple(headings), separator)


def find_header(lines: Iterable[str], signature: re.Pattern[str]) -> Header | None:
    """The first line that starts with the signature."""
    return next((header_of(line, text) for line, text in enumerate(lines, 1) if signature.match(text)), None)


def number(cell: str) -> float:
    """A cell's number, with either decimal mark, or NaN if it is blank. Raises ValueError for text."""
    text = cell.strip().replace(",", ".")
    if text.lower() in _BLANKS:
        return np.nan
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    return float(text)


def stamp(cell: str) -> datetime:
    """A time written from the year down, as 2019-01, 20190131 or 2019013123. Raises ValueError for any other."""
    found = _STAMP.fullmatch(cell.strip())
    if not found or int(found[1]) not in _YEARS:
        raise ValueError(cell)
    return datetime(int(found[1]), int(found[2]), int(found[3] or 1), int(found[4] or 0), int(found[5] or 0))


def place(line: int, lat: str, lon: str, elevation: str = "") -> dict[str, Any]:
    """A station's degrees north and east, and its metres above the sea."""
    try:
        found = {"lat": number(lat), "lon": number(lon), "elevation": number(elevation)}
    except ValueError as error:
        raise InputError(f"line {line} has {str(error)[:40]!r} in a station's place; give a number") from error
    if not (abs(found["lat"]) <= 90 and abs(found["lon"]) <= 360):
        raise InputError(f"line {line} puts a station at {lat.strip()!r}, {lon.strip()!r}; give its degrees")
    return found


class Rows:
    """Some rows of a table. Each method gives an array with one element for each row."""

    def __init__(self, header: Header, numbered: Sequence[tuple[int, str]]) -> None:
        width, rows = len(header.headings), []
        for line, text in numbered:
            cells = header.cells(text)
            if len(cells) < width or "".join(cells[width:]).strip():
                raise InputError(
                    f"line {line} has {len(cells)} cells under {width} headings; if it is cut off, fetch the file again"
                )
            rows.append(cells[:width])
        self.lines = np.array([line for line, _ in numbered])
        self._columns = dict(zip(header.headings, np.array(rows, object).T, strict=True))

    def parsed(self, heading: str, parse: Callable[[str], Any], kind: str, dtype: Any = object) -> Array:
        """A column through `parse`, which is called once for each distinct cell and may raise ValueError."""
        import pandas as pd

        codes, distinct = pd.factorize(self._columns[heading])
        values = []
        for code, cell in enumerate(distinct):
            try:
                values.append(parse(cell))
            except ValueError as error:
                line = self.lines[(codes == code).argmax()]
                raise InputError(
                    f"line {line} has {cell.strip()[:40]!r} under {heading}, which is not {kind}; correct it"
                ) from error
        return np.array(values, dtype)[codes]

    def text(self, heading: str) -> Array:
        return self.parsed(heading, str.strip, "text")

    def numbers(self, heading: str) -> Array:
        return self.parsed(heading, number, "a number", float)

    def times(self, heading: str) -> Array:
        return self.parsed(heading, stamp, "a date", "datetime64[s]")

    def stations(self, heading: str) -> Array:
        """Ids that are whole numbers."""
        return self.parsed(heading, _whole_number, "a station's number")

    def frame(self, *, monthly: bool = False, **columns: Any) -> pd.DataFrame:
        """The columns as a provider yields them, with the rows' lines."""
        import pandas as pd

        frame = pd.DataFrame({**columns, "line": self.lines})
        frame.attrs["monthly"] = monthly
        return frame


def chunks(file: ProviderFile, header: Header, last: int | None = None) -> Iterator[Rows]:
    """The rows under a header, as far as line `last`, without blank lines, comments and repeats of the header."""
    if len(set(header.headings)) < len(header.headings):
        raise InputError(f"line {header.line} has a heading twice; keep one of the columns")
    with file.lines() as lines:
        rows = _rows(header, islice(enumerate(lines, 1), header.line, last))
        while numbered := list(islice(rows, 1 + _CHUNK // len(header.headings))):
            yield Rows(header, numbered)


def recode(file: ProviderFile, values: Array, where: Array, reading: float, note: str) -> Array:
    """The values with `reading` in the place of a code, which is noted if it occurs."""
    if where.any():
        file.note(note)
    return np.where(where, reading, values)


def station_list(stations: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """A list of stations as a provider yields it. The last entry of each counts."""
    import pandas as pd

    latest = {each["station"]: each for each in stations}
    if not latest:
        raise InputError("lists no station; fetch it again")
    return pd.DataFrame(list(latest.values()))


def _rows(header: Header, numbered: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    for line, text in numbered:
        if header.headings[0] in text and header.headings[1] in text:
            if header_of(line, text).headings != header.headings:
                raise InputError(f"line {line} is a second header, unlike the first; give each table as its own file")
        elif _is_row(text):
            yield line, text


def _is_row(text: str) -> bool:
    return text.lstrip(' ,;\t\r\n"')[:1] not in ("", "#")


def _whole_number(cell: str) -> str:
    if not cell.strip().isdecimal():
        raise ValueError(cell)
    return cell.strip()
