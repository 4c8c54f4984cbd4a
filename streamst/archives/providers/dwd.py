"""The station data of the Deutscher Wetterdienst's Climate Data Center: its zips, their tables and its lists."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.providers.delimited import Header, Rows, chunks, find_header, place, recode, station_list
from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_PRODUCT = re.compile(r"\s*STATIONS_ID *[;,\t] *MESS_DATUM(_BEGINN)? *[;,\t].*[;,\t] *eor[;,\s]*$", re.IGNORECASE)
_GEOGRAPHY = re.compile(r"Stations_id; *Stationshoehe; *Geogr.Breite; *Geogr.Laenge; *von_datum;.*;.", re.IGNORECASE)
_LIST = re.compile(r"\s*Stations_id +von_datum +bis_datum +Stationshoehe +geoBreite +geoLaenge", re.IGNORECASE)
_LISTED = re.compile(r"\s*(\d+)\s+(?:\d{8}\s+){0,2}(-?[\d.]+)\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s+(\S+(?: \S+)*)")
_METADATA = re.compile(r"Metadaten_\w+\.(txt|html)")
# Quality levels, other stamps, and words: how a value was measured, a cloud's genus and the weather.
_NO_VARIABLE = re.compile(
    r"Q[NB](_\w+)?|QUALITAETS?_\w+|STRUKTUR_VERSION|MESS_DATUM_\w+|eor|V_\w+_(I|CSA)|\w+_Text|", re.IGNORECASE
)
_MISSING = -999
_GAPS = {"V_N": (-1, "a sky that cannot be seen"), "D": (990, "a variable wind")}
_CATEGORIES = {"RSKF", "RSF", "WRTR"}


class Dwd:
    """A `produkt_` table, the files that describe it, a zip of them all, or a list of stations."""

    name = "DWD station data"

    def recognises(self, file: ProviderFile) -> bool:
        if _METADATA.fullmatch(file.name) or _product_header(file):
            return True
        if any(_LIST.match(text) or _GEOGRAPHY.match(text) for text in file.first_lines[:2]):
            return True
        return any(each.name.startswith("produkt_") and _product_header(each) for each in file.members())

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        for each in file.members() or [file]:
            if header := _product_header(each):
                yield from _product(each, header)
            elif header := find_header(each.first_lines[:2], _GEOGRAPHY):
                file.note("each station is at the latest of its places in Metadaten_Geographie")
                yield station_list(_moves(each, header))
            elif header := find_header(each.first_lines[:2], _LIST):
                yield station_list(_listed(each, header))
            elif each.name.startswith("produkt_"):
                raise InputError(f"{each.name} lacks DWD's header; unpack it, and give it as a table")
            else:
                file.note("ignored the other files that describe the stations: they hold no data")


def _product_header(file: ProviderFile) -> Header | None:
    header = find_header(file.first_lines[:1], _PRODUCT)
    return header if header and header.has_stamps(file.first_lines, header.headings[1]) else None


def _product(file: ProviderFile, header: Header) -> Iterator[pd.DataFrame]:
    station, date, *others = header.headings
    ignored = [name for name in others if _NO_VARIABLE.fullmatch(name)]
    file.note(f"ignored {', '.join(ignored)}: not variables; a value is read at any level of quality")
    for rows in chunks(file, header):
        times, stations = rows.times(date), rows.stations(station)
        monthly = others[0].upper() == "MESS_DATUM_ENDE" and _are_months(rows, times, rows.times(others[0]))
        for name in others:
            if name not in ignored:
                values = _values(file, rows, name)
                yield rows.frame(time=times, station=stations, variable=name, value=values, monthly=monthly)


def _are_months(rows: Rows, starts: Array, ends: Array) -> bool:
    """Whether the rows cover months, rather than minutes. Years are refused."""
    days = (ends - starts) / np.timedelta64(1, "D")
    if (days > 31).any():
        raise InputError(f"line {rows.lines[days.argmax()]} covers more than a month; give daily or monthly values")
    return bool((days >= 27).all())


def _values(file: ProviderFile, rows: Rows, name: str) -> Array:
    values = rows.numbers(name)
    values = recode(file, values, values == _MISSING, np.nan, f"{_MISSING} was read as missing")
    if name in _GAPS:
        code, meaning = _GAPS[name]
        values = recode(file, values, values == code, np.nan, f"{code} in {name} is {meaning}, and was read as missing")
    if name in _CATEGORIES:
        file.note(f"{name} numbers the kinds of precipitation, and is no amount")
    return values


def _moves(file: ProviderFile, header: Header) -> Iterator[dict[str, Any]]:
    """The places that stations have had, from the earliest."""
    found = []
    for rows in chunks(file, header):
        columns = [rows.text(heading) for heading in header.headings]
        for line, station, elevation, lat, lon, since, *_, name in zip(rows.lines, *columns, strict=True):
            found.append((since, {"station": station, "name": name, **place(line, lat, lon, elevation)}))
    return (station for _, station in sorted(found, key=lambda each: each[0]))


def _listed(file: ProviderFile, header: Header) -> Iterator[dict[str, Any]]:
    """The stations of a list. Its columns do not line up with its headings, and its names hold spaces."""
    with file.lines() as lines:
        for line, text in enumerate(lines, 1):
            if line <= header.line or not text.strip("- \r\n"):
                continue
            if not (found := _LISTED.match(text)):
                raise InputError(f"line {line} does not give a station's number, height and place; correct it")
            station, elevation, lat, lon, name = found.groups()
            yield {"station": station.lstrip("0") or "0", "name": name, **place(line, lat, lon, elevation)}
