"""Open-Meteo's CSV: a table of places, and under it a table for each of the current, hourly and daily values."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.providers.delimited import Header, Rows, chunks, find_header, header_of, place
from streamst.errors import InputError, option
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_PLACES = re.compile(r"(location_id,)?latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation")
_VALUES = re.compile(r"(location_id,)?(current_weather_)?time,")
_VARIABLE = re.compile(r"([^ (]+) ?(?:\((.*)\))?")
_ID = "location_id"
_CLOCKS = ("iso8601", "unixtime")  # the units of sunrise and sunset


@dataclass(frozen=True)
class _Table:
    """One of a file's tables of values."""

    header: Header
    last: int | None  # its last line, unless it ends the file

    @property
    def variables(self) -> dict[str, tuple[str, str]]:
        """By its heading, each variable's name and units."""
        headings = self.header.headings[1 + (_ID in self.header.headings) :]
        found = filter(None, map(_VARIABLE.fullmatch, headings))
        return {each[0]: (each[1], each[2] or "") for each in found if each[2] not in _CLOCKS}


class OpenMeteo:
    """A download for one place, or for several that are numbered by `location_id`."""

    name = "Open-Meteo CSV"

    def recognises(self, file: ProviderFile) -> bool:
        if not find_header(file.first_lines[:1], _PLACES):
            return False
        header = find_header(file.first_lines, _VALUES)
        if not header:
            return len(file.first_lines) > 100 and file.first_lines[0].rstrip().endswith("abbreviation")
        first_row = "".join(file.first_lines[header.line : header.line + 1])
        return bool(re.match(r"(\d+,)?(\d{4}-\d\d-\d\d|-?\d{9,10},)", first_row))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        with file.lines() as lines:
            headers = [header_of(line, text) for line, text in enumerate(lines, 1) if _VALUES.match(text)]
        if not headers:
            raise InputError("has places, but no table headed time; fetch it again")
        places = _places(file, headers[0].line - 1)
        table = _chosen(file, headers)
        time = table.header.headings[_ID in table.header.headings]
        if ignored := [each for each in table.header.headings if each not in (_ID, time, *table.variables)]:
            file.note(f"ignored {', '.join(ignored)}: not measurements")
        for rows in chunks(file, table.header, table.last):
            site = _sites(rows, table.header, places)
            times = _times(file, rows, time, site.pop("offset"))
            for heading, (name, units) in table.variables.items():
                yield rows.frame(time=times, variable=name, value=rows.numbers(heading), units=units, **site)


def _places(file: ProviderFile, last: int) -> dict[str, dict[str, Any]]:
    """Each place, with its seconds ahead of UTC, by its id. A lone place has none."""
    header, places = header_of(1, file.first_lines[0]), {}
    for rows in chunks(file, header, last):
        ids = rows.stations(_ID) if _ID in header.headings else [""] * rows.lines.size
        offsets = rows.parsed("utc_offset_seconds", _offset, "a zone's offset", int)
        where = [rows.text(heading) for heading in ("latitude", "longitude", "elevation")]
        for line, station, offset, *cells in zip(rows.lines, ids, offsets, *where, strict=True):
            if station in places:
                raise InputError(f"line {line} gives a second place without a {_ID} of its own; fetch the file again")
            places[station] = {**place(line, *cells), "offset": offset}
        file.note(f"times are those of the zone {', '.join(sorted(set(rows.text('timezone'))))}")
    return places


def _offset(cell: str) -> int:
    if abs(int(cell)) > 86400:
        raise ValueError(cell)
    return int(cell)


def _chosen(file: ProviderFile, headers: list[Header]) -> _Table:
    """The table that holds most of the variables asked for, or else the last, which has the longest steps."""
    ends = [*(header.line - 1 for header in headers[1:]), None]
    tables = [_Table(header, last) for header, last in zip(headers, ends, strict=True)]
    wanted = {name.casefold() for name in file.variables or ()}
    table = max(reversed(tables), key=lambda each: sum(n.casefold() in wanted for n, _ in each.variables.values()))
    if others := [name for each in tables if each is not table for name, _ in each.variables.values()]:
        names = ", ".join(dict.fromkeys(others))
        file.note(f"ignored the tables of {names}, which have other steps; {option('variables')} chooses the table")
    return table


def _sites(rows: Rows, header: Header, places: dict[str, dict[str, Any]]) -> dict[str, Any]:
    ids = rows.stations(_ID) if _ID in header.headings else np.full(rows.lines.size, "", object)
    distinct, codes = np.unique(ids, return_inverse=True)
    for code, station in enumerate(distinct):
        if station not in places:
            raise InputError(
                f"line {rows.lines[(codes == code).argmax()]} has no place above the table; fetch it again"
            )
    site = {key: np.array([places[each][key] for each in distinct])[codes] for key in places[distinct[0]]}
    return site | ({"station": ids} if _ID in header.headings else {})


def _times(file: ProviderFile, rows: Rows, heading: str, offsets: Array) -> Array:
    """Local times. Unix times are in UTC, in which a local day may start on the date before."""
    if not rows.text(heading)[0].lstrip("-").isdecimal():
        return rows.times(heading)
    file.note("Unix times were moved by utc_offset_seconds into local time")
    return (rows.parsed(heading, _unix_time, "a Unix time", np.int64) + offsets).astype("datetime64[s]")


def _unix_time(cell: str) -> int:
    if len(cell.strip()) > 11:
        raise ValueError(cell)
    return int(cell)
