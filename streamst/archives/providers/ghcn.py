"""NOAA's Global Historical Climatology Network, daily and monthly, and its lists of stations."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from streamst.archives.providers import station_rows as rows
from streamst.archives.providers.index_rows import YEARS, filled_head, filled_lines, numbers_in
from streamst.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_MISSING = -9999
_CELL = 8  # characters: five of a value, and its flags of measurement, quality and source
_ID = r"[A-Z0-9][A-Za-z0-9_-]{10}"
_ELEMENT = r"[A-Z][A-Z0-9]{3}"
_VALUE = r"(?: {4}\d| {3}[-\d]\d| {2}[-\d]\d\d| [-\d]\d{3}|[-\d]\d{4})"
_LONG_ROW = re.compile(rf"[A-Z]{{2}}[A-Za-z0-9_-]{{9}},\d{{8}},{_ELEMENT},-?\d+,.*")
_LONG_HEADINGS = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]
_STATION = re.compile(rf"({_ID}) ([ \d-]{{2}}\d\.\d{{4}}) ([ \d-]{{3}}\d\.\d{{4}}) ([ \d-]{{3}}\d\.\d)(?= |$)")
_DAILY_UNITS = (
    "values are as written: temperatures in tenths of °C, PRCP in tenths of mm, SNOW and SNWD in mm, "
    "and winds in tenths of m/s; a trace is 0"
)
_FAILED = "values with a quality flag failed one of NOAA's checks, and were read as missing"


@dataclass
class GhcnFixedWidth:
    """Lines of an id, a date and an element, and then a value and three flags for each day or month."""

    name: str
    monthly: bool
    units: str
    harmless_flags: str  # quality flags that mark no failure

    @property
    def _cells(self) -> int:
        return 12 if self.monthly else 31

    @property
    def _start(self) -> int:
        return 19 if self.monthly else 21

    def _pattern(self) -> re.Pattern[str]:
        """A whole line, whose last flags may have been stripped if they are blank."""
        month = "" if self.monthly else "(?:0[1-9]|1[0-2])"
        cells = rf"(?:{_VALUE}[ -~]{{3}}){{{self._cells - 1}}}{_VALUE}[ -~]{{0,3}}"
        return re.compile(rf"{_ID}\d{{4}}{month}{_ELEMENT}{cells}", re.ASCII)

    def recognises(self, file: ProviderFile) -> bool:
        return any(map(self._pattern().fullmatch, filled_head(file)[:1]))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        file.note(self.units)
        file.note(f"{_MISSING} was read as missing")
        pattern, lines = self._pattern(), filled_lines(file)
        while chunk := dict(islice(lines, rows.CHUNK_CELLS // self._cells)):
            for line, text in chunk.items():
                if not pattern.fullmatch(text) or int(text[11:15]) not in YEARS:
                    raise InputError(
                        f"line {line} is not an id, a date, an element and {self._cells} values with their flags; "
                        "the file may be damaged or cut short"
                    )
            yield self._frame(file, chunk)

    def _frame(self, file: ProviderFile, chunk: dict[int, str]) -> pd.DataFrame:
        """The values of some lines, up to the last that was reported, since the rest is still to come."""
        import numpy as np
        import pandas as pd

        texts = list(chunk.values())
        joined = "".join(text[self._start :].ljust(self._cells * _CELL) for text in texts).encode()
        cell = [("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")]
        cells = np.frombuffer(joined, dtype=cell).reshape(len(texts), self._cells)
        values = cells["value"].astype(float)
        times, exists = self._times(texts)
        reported = values != _MISSING
        if (impossible := (reported & ~exists).any(axis=1)).any():
            raise InputError(f"line {list(chunk)[impossible.argmax()]} has a value for a day that its month lacks")
        failed = reported & ~np.isin(cells["quality"], [flag.encode() for flag in self.harmless_flags])
        if failed.any():
            file.note(_FAILED)
        values[failed | ~reported] = np.nan
        kept = exists & (times <= times[reported].max()) if reported.any() else reported
        row = np.nonzero(kept)[0]
        frame = pd.DataFrame(
            {
                "line": np.array(list(chunk))[row],
                "time": times[kept].astype("datetime64[s]"),
                "station": np.array([text[:11] for text in texts], dtype=object)[row],
                "variable": np.array([text[self._start - 4 : self._start] for text in texts], dtype=object)[row],
                "value": values[kept],
            }
        )
        frame.attrs["monthly"] = self.monthly
        return frame

    def _times(self, texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The time of each cell, and whether the calendar has it. Both are (lines, cells)."""
        import numpy as np

        starts = [f"{text[11:15]}-{'01' if self.monthly else text[15:17]}" for text in texts]
        months = np.array(starts, dtype="datetime64[M]")[:, None]
        if self.monthly:
            return months + np.arange(self._cells), np.ones((len(texts), self._cells), dtype=bool)
        days = months.astype("datetime64[D]") + np.arange(self._cells)
        return days, days.astype("datetime64[M]") == months


GHCN_DAILY = GhcnFixedWidth(name="GHCN-Daily", monthly=False, units=_DAILY_UNITS, harmless_flags=" ")
GHCN_MONTHLY = GhcnFixedWidth(
    name="GHCN-Monthly",
    monthly=True,
    units="values are as written: temperatures in hundredths of °C",
    harmless_flags=" A",  # A marks an alternative method of adjustment
)


class GhcnLongCsv:
    """The files by station and by year: a row for each station, day and element, most often with no header."""

    name = "GHCN-Daily"

    def recognises(self, file: ProviderFile) -> bool:
        body = [text for text in filled_head(file)[:2] if text.split(",") != _LONG_HEADINGS]
        return any(map(_LONG_ROW.fullmatch, body[:1]))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        file.note(_DAILY_UNITS)
        # A spreadsheet may drop the last cells if they are empty.
        width = len(_LONG_HEADINGS)
        padded = ((line, cells + [""] * (width - len(cells)) * (len(cells) > 4)) for line, cells in rows.csv_rows(file))
        for table in rows.tables(padded, _LONG_HEADINGS):
            values = _accepted(file, rows.numbers(table["DATA_VALUE"]), table["Q_FLAG"])
            labels = rows.labels(file, table.rename(columns={"ID": "STATION"}), "%Y%m%d")
            yield labels.assign(variable=table["ELEMENT"], value=values)


class GhcnWideCsv:
    """NCEI's files with a column for each element, and one of its flags: measurement, quality, source and hour."""

    name = "GHCN-Daily"

    def recognises(self, file: ProviderFile) -> bool:
        row = rows.first_row(file)
        others = [heading for heading in row if heading not in rows.LABELS]
        return bool(
            re.fullmatch(r"(GHCND:)?[A-Z]{2}[A-Za-z0-9_-]{9}", row.get("STATION", ""))
            and re.fullmatch(r"\d{4}-\d\d-\d\d", row.get("DATE", ""))
            and all(re.fullmatch(rf"{_ELEMENT}(_ATTRIBUTES)?", heading) for heading in others)
            and any(f"{heading}_ATTRIBUTES" in row for heading in others)
        )

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        file.note("values are as written: in tenths of °C and of mm in a station's file, or in the units of an order")
        headings = list(rows.first_row(file))
        elements = [heading for heading in headings if heading not in rows.LABELS and "_" not in heading]
        for table in rows.tables(rows.csv_rows(file), headings):
            labels = rows.labels(file, table)
            for name in rows.asked_among(file, elements):
                flags = table.get(f"{name}_ATTRIBUTES", table[name].map(lambda _: ""))
                quality = flags.map({each: f"{each},".split(",")[1] for each in flags.unique()})
                yield labels.assign(variable=name, value=_accepted(file, rows.numbers(table[name]), quality))


def _accepted(file: ProviderFile, values: pd.Series, quality: pd.Series) -> pd.Series:
    """The values that are no code, and have no quality flag."""
    failed = ~quality.isin(("", " "))
    if failed.any():
        file.note(_FAILED)
    if (values == _MISSING).any():
        file.note(f"{_MISSING} was read as missing")
    return values.mask(failed | (values == _MISSING))


class GhcnStations:
    """`ghcnd-stations.txt` and GHCN-Monthly's `.inv`: an id, a place, an elevation and a name in fixed columns."""

    name = "GHCN's list of stations"

    def recognises(self, file: ProviderFile) -> bool:
        return any(map(_STATION.match, filled_head(file)[:1]))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        import pandas as pd

        lines = list(filled_lines(file))
        # The daily list has a state, or blanks, before the name.
        has_states = all(re.fullmatch(r"([A-Z]{2}|  ) ", text[38:41].ljust(3)) for _, text in lines)
        name = slice(41, 71) if has_states else slice(38, 68)
        stations = []
        for line, text in lines:
            found = _STATION.match(text)
            place = numbers_in(" ".join(found.groups()[1:])) if found else None
            if not found or not place or len(place) != 3:
                raise InputError(f"line {line} is not an id, a latitude, a longitude and an elevation: {text[:40]!r}")
            stations.append((found[1], *place, text[name].strip()))
        frame = pd.DataFrame(stations, columns=["station", "lat", "lon", "elevation", "name"])
        yield frame.assign(elevation=rows.elevations(file, frame["elevation"]))
