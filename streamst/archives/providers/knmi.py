"""KNMI's daily and hourly data of weather stations, and the daily data of its precipitation stations."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.providers.delimited import Rows, chunks, find_header, place, recode, station_list
from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_HEADER = re.compile(r"[# ]*STN *[,;\t] *YYYYMMDD *[,;\t]")
_NAMES = re.compile(r"# STN +NAME\s*$")  # of the precipitation stations, which may fill the file's head
_PLACE = re.compile(r"# *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+)(?: +(-?\d+\.\d+))?(.*)")
_LEGEND = re.compile(r"[# ]*([A-Z][A-Z\d]*) *[=:](.*)")
_UNIT = re.compile(r"(?:\(in |in \()([^()]{1,40})\)")
_HOURS = ("HH", "H")
_TRACES = {"RH": "0.05 mm", "RHX": "0.05 mm", "SQ": "0.05 hours"}
_GAPS = {
    "SX": ((997, 998, 999), "broken or drifted snow"),
    "DD": ((990,), "a variable wind"),
    "N": ((9,), "a sky that cannot be seen"),
    "NG": ((9,), "a sky that cannot be seen"),
}
_LAST_MINUTE = 24 * 60 - 1


class Knmi:
    """A table headed STN,YYYYMMDD, under comments that give the stations' places and a legend."""

    name = "KNMI station data"

    def recognises(self, file: ProviderFile) -> bool:
        if header := find_header(file.first_lines, _HEADER):
            is_unedited = all(re.fullmatch(r"[A-Z][A-Z\d]{0,4}|YYYYMMDD", each) for each in header.headings)
            return is_unedited and header.has_stamps(file.first_lines, "YYYYMMDD")
        return b"KNMI" in file.head and any(_NAMES.match(text) for text in file.first_lines)

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        with file.lines() as lines:
            header = find_header(lines, _HEADER)
        if not header:
            raise InputError("has no line headed STN,YYYYMMDD; fetch it again")
        with file.lines() as lines:
            comments = list(islice(lines, header.line - 1))
        hour = next((heading for heading in header.headings if heading in _HOURS), None)
        names = [heading for heading in header.headings[2:] if heading != hour]
        _note_units(file, comments, names)
        if places := list(_places(comments)):
            yield station_list(places)
        for rows in chunks(file, header):
            times, stations = rows.times("YYYYMMDD"), rows.stations("STN")
            if hour:
                file.note(f"{hour} is the end of an hour in UT, and hour 24 belongs to its own date")
                times = times + rows.parsed(hour, _minutes, "an hour from 1 to 24", "timedelta64[m]")
            for name in names:
                yield rows.frame(time=times, station=stations, variable=name, value=_values(file, rows, name))


def _places(comments: Sequence[str]) -> Iterator[dict[str, Any]]:
    for line, text in enumerate(comments, 1):
        if found := _PLACE.match(text):
            station, lon, lat, elevation, name = found.groups("")
            yield {"station": station, "name": name.strip(), **place(line, lat, lon, elevation)}


def _note_units(file: ProviderFile, comments: Sequence[str], names: Sequence[str]) -> None:
    """Say the legend's units. It gives the English last."""
    by_unit: dict[str, list[str]] = {}
    for found in filter(None, map(_LEGEND.match, comments)):
        if found[1] in names and (units := _UNIT.findall(found[2])):
            by_unit.setdefault(units[-1], []).append(found[1])
    if by_unit:
        stated = "; ".join(f"{', '.join(own)} in {unit}" for unit, own in by_unit.items())
        file.note(f"values are not scaled, and the legend has {stated}")


def _minutes(hour: str) -> int:
    """The minutes from midnight to the end of an hour. The last stays a minute short, and so within its date."""
    if not 0 <= int(hour) <= 24:
        raise ValueError(hour)
    return min(60 * int(hour), _LAST_MINUTE)


def _values(file: ProviderFile, rows: Rows, name: str) -> Array:
    values = rows.numbers(name)
    if name in _TRACES:
        note = f"-1 in {name} is a trace, under {_TRACES[name]}, and was read as 0"
        return recode(file, values, values == -1, 0, note)
    codes, meaning = _GAPS.get(name, ((), ""))
    for code in codes:
        values = recode(file, values, values == code, np.nan, f"{code} in {name} is {meaning}, and was read as missing")
    return recode(file, values, values == -9999, np.nan, "-9999 was read as missing")
