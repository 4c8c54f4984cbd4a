"""The daily and monthly CSV files of Environment and Climate Change Canada's historical climate data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.providers.delimited import Header, Rows, chunks, find_header, number, place, recode
from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_HEADER = re.compile(r'"?(Longitude \(x\).*Climate ID"?[,;\t]"?)?Date/Time"?[,;\t]"?Year"?[,;\t]"?Month.* Flag')
_VARIABLE = re.compile(r"([^(]+) \((.+)\)")
_PLACING = {"lon": "Longitude (x)", "lat": "Latitude (y)"}
_DESCRIBING = {*_PLACING.values(), "Station Name", "Climate ID", "Date/Time", "Year", "Month", "Day", "Data Quality"}
_LEFT_OUT = {
    "M": "missing",
    "A": "accumulated over several days",
    "F": "accumulated and estimated",
    "C": "precipitation of an uncertain amount",
    "L": "precipitation that may not have occurred",
    "N": "missing, but above 0",
    "Y": "missing, but below 0",
}
_KEPT = {
    "E": "estimated",
    "S": "more than one occurrence",
    "B": "more than one occurrence, and estimated",
    "^": "based on incomplete data",
    "I": "based on incomplete data",
}


class Canada:
    """A table in which a flag follows each variable. The station is in its first columns or, in older files, above."""

    name = "Environment Canada climate data"

    def recognises(self, file: ProviderFile) -> bool:
        return _header(file) is not None

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        header = _header(file)
        assert header
        above, monthly = _station_above(file, header), "Day" not in header.headings
        for rows in chunks(file, header):
            times, site = rows.times("Date/Time"), _station_in(rows) if "Climate ID" in header.headings else above
            for heading, (name, units, flag) in _variables(header).items():
                values = _flagged(file, _numbers(file, rows, heading, name), rows.text(flag))
                yield rows.frame(time=times, variable=name, value=values, units=units, monthly=monthly, **site)


def _header(file: ProviderFile) -> Header | None:
    """The header, unless the file is hourly or has columns of a user's own."""
    header = find_header(file.first_lines, _HEADER)
    if not header or "Date/Time" not in header.headings or not header.has_stamps(file.first_lines, "Date/Time"):
        return None
    variables, headings = _variables(header), set(header.headings)
    is_placed = {*_PLACING.values(), "Station Name"} <= headings or "Climate ID" not in headings
    known = {*_DESCRIBING, *variables, *(flag for *_, flag in variables.values())}
    return header if is_placed and headings <= known else None


def _variables(header: Header) -> dict[str, tuple[str, str, str]]:
    """By its heading, each variable's name, its units and the heading of its flag."""
    return {
        heading: (found[1], found[2], flag)
        for heading, flag in pairwise(header.headings)
        if flag.endswith(" Flag") and (found := _VARIABLE.fullmatch(heading))
    }


def _station_in(rows: Rows) -> dict[str, Any]:
    site = {"station": rows.text("Climate ID"), "name": rows.text("Station Name")}
    if (site["station"] == "").any():
        raise InputError(f"line {rows.lines[(site['station'] == '').argmax()]} has no Climate ID; give it one")
    return site | {axis: rows.numbers(heading) for axis, heading in _PLACING.items()}


def _station_above(file: ProviderFile, header: Header) -> dict[str, Any]:
    pairs = (header.cells(text) for text in file.first_lines[: header.line - 1])
    stated = {cells[0].strip(): cells[1].strip() for cells in pairs if cells[1:]}
    if not all(stated.get(key) for key in ("Climate Identifier", "Latitude", "Longitude")):
        return {}
    where = place(
        list(stated).index("Latitude") + 1, stated["Latitude"], stated["Longitude"], stated.get("Elevation", "")
    )
    return {"station": stated["Climate Identifier"], "name": stated.get("Station Name", ""), **where}


def _numbers(file: ProviderFile, rows: Rows, heading: str, name: str) -> Array:
    """A column's numbers. A bound such as <31, for a day without a gust, is not a measurement."""

    def measured(cell: str) -> float:
        if re.fullmatch(r"[<>]\d{1,3}", cell.strip()):
            file.note(f"{cell.strip()} in {name} is only a bound, and was read as missing")
            return np.nan
        return number(cell)

    return rows.parsed(heading, measured, "a number", float)


def _flagged(file: ProviderFile, values: Array, flags: Array) -> Array:
    for flag in sorted(set(flags) - {""}):
        if flag == "T":
            values = recode(file, values, flags == flag, 0, "the flag T is a trace, and was read as 0")
        elif flag in _LEFT_OUT:
            note = f"values flagged {flag} ({_LEFT_OUT[flag]}) were read as missing"
            values = recode(file, values, flags == flag, np.nan, note)
        else:
            file.note(f"values flagged {flag[:9]} ({_KEPT.get(flag, 'an unknown flag')}) were read as they stand")
    return values
