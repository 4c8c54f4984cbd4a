"""The European Climate Assessment & Dataset: its daily series, its lists of stations and sources, and its zips."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.providers.delimited import Header, chunks, find_header, place, recode, station_list
from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_TITLE = b"EUROPEAN CLIMATE ASSESSMENT"
_SERIES = re.compile(r" *(STAID[,;\t] *)?(SOUID[,;\t] *)?(?<=[,;\t ])DATE[,;\t] *(\w+)[,;\t] *Q_\3[,;\s]*$")
_LIST = re.compile(r" *(STAID, *STANAME|(STAID, *)?SOUID, *SOUNAME) *, *CN *, *LAT *, *LON *, *HG")
_ANGLE = r"[+-]?\d{1,3}:[0-6]\d:[0-6]\d"
_PLACE = re.compile(rf",[A-Za-z ]{{0,4}}, *({_ANGLE}), *({_ANGLE}),([^,]*)(?:,[^,]*,[^,]*, *(\d{{8}}))?")
_OWN_STATION = re.compile(r"This is the .*\(STAID: *(\d+)\)")
_NAMED_STATION = re.compile(r"_STAID([0-9]{6})\.")  # for a series whose preamble was cut off
_IDS = re.compile(r" *(\d+), *(\d{1,7}), *\d{8},")
_DESCRIPTIONS = {"elements.txt", "metadata.txt", "date_timestamp.txt"}
_MISSING = -9999
_VALID, _SUSPECT, _ABSENT = "0", "1", "9"


class Ecad:
    """One station's series with its quality codes, a list in degrees, minutes and seconds, or a zip of these."""

    name = "ECA&D station data"

    def recognises(self, file: ProviderFile) -> bool:
        if _series_header(file) or find_header(file.first_lines, _LIST):
            return True
        if file.name in _DESCRIPTIONS and (_TITLE in file.head or file.name == "date_timestamp.txt"):
            return True
        return any(re.search(r"_(STA|SOU)ID\d+\.txt$", each.name) and _series_header(each) for each in file.members())

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        members = file.members()
        has_stations = any(each.name == "stations.txt" for each in members)
        for each in members or [file]:
            try:
                if not (has_stations and each.name == "sources.txt"):
                    yield from _read(each, members)
            except InputError as error:
                raise InputError(f"{each.name}: {error}") if members else error from None


def _read(file: ProviderFile, beside: list[ProviderFile]) -> Iterator[pd.DataFrame]:
    if header := _series_header(file):
        yield from _series(file, header)
    elif header := find_header(file.first_lines, _LIST):
        entries = [entry for _, entry in sorted(_listed(file, header), key=lambda each: each[0])]
        owners = _stations_of_sources(beside) if header.headings[0] == "SOUID" else {}
        yield station_list(each | {"station": owners.get(each["station"], each["station"])} for each in entries)
    elif re.search(r"_(STA|SOU)ID\d", file.name):
        raise InputError("lacks ECA&D's header; fetch it again")
    else:
        file.note("ignored the other files that describe the series: they hold no data")


def _stations_of_sources(files: list[ProviderFile]) -> dict[str, str]:
    """The STAID of each SOUID, from the series' first rows. The list of unblended series gives only the SOUID."""
    matches = (next(filter(None, map(_IDS.match, each.first_lines)), None) for each in files if _series_header(each))
    return {found[2]: found[1] for found in matches if found}


def _series_header(file: ProviderFile) -> Header | None:
    header = find_header(file.first_lines, _SERIES)
    if not header or header.headings[0] == "DATE" or "DATE" not in header.headings:
        return None
    return header if header.has_stamps(file.first_lines, "DATE") else None


def _series(file: ProviderFile, header: Header) -> Iterator[pd.DataFrame]:
    name, quality = header.headings[-2:]
    named = _NAMED_STATION.search(file.name)
    site: dict[str, Any] = {"station": str(int(named[1]))} if named else {}
    for text in file.first_lines[: header.line]:
        if found := _OWN_STATION.match(text):
            site["station"] = found[1]
        elif found := re.match(rf"[\d -]+{re.escape(name)} *: (.+)", text):
            file.note(f"{name} is not scaled: {found[1].replace('&#176;', '°').strip()}")
    for rows in chunks(file, header):
        if "STAID" in header.headings:
            site["station"] = rows.stations("STAID")
        values, codes = rows.numbers(name), rows.parsed(quality, _quality, "0, 1 or 9")
        note = f"values that {quality} calls suspect ({_SUSPECT}) were left out"
        values = recode(file, values, codes == _SUSPECT, np.nan, note)
        note = f"{_MISSING}, and values that {quality} calls missing ({_ABSENT}), were read as missing"
        values = recode(file, values, (codes == _ABSENT) | (values == _MISSING), np.nan, note)
        yield rows.frame(time=rows.times("DATE"), variable=name, value=values, **site)


def _quality(cell: str) -> str:
    if cell.strip() not in (_VALID, _SUSPECT, _ABSENT):
        raise ValueError(cell)
    return cell.strip()


def _listed(file: ProviderFile, header: Header) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entry of a list, after the date on which its source stops, if any. A name may hold commas."""
    ids = sum(heading in ("STAID", "SOUID") for heading in header.headings[:2])
    if ids > 1:
        file.note("a station in sources.txt is at the place of its latest source")
    with file.lines() as lines:
        for line, text in enumerate(lines, 1):
            if line <= header.line or not text.strip():
                continue
            found = _PLACE.search(text)
            cells = text[: found.start()].split(",", ids) if found else []
            if not found or len(cells) <= ids or not cells[0].strip().isdecimal():
                raise InputError(
                    f"line {line} does not give a station's number, and its place as +52:06:00; correct it"
                )
            lat, lon, height, stop = found.groups("")
            where = place(line, _degrees(lat), _degrees(lon), "" if height.strip() in ("-999", "-9999") else height)
            yield stop, {"station": cells[0].strip(), "name": cells[-1].strip(), **where}


def _degrees(angle: str) -> str:
    """Degrees, minutes and seconds as decimal degrees. The sign is that of the whole, as in -000:26:56."""
    degrees, minutes, seconds = (abs(int(part)) for part in angle.split(":"))
    return "-" * angle.startswith("-") + f"{degrees + minutes / 60 + seconds / 3600:.6f}"
