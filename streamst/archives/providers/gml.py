"""The monthly and daily means of greenhouse gases from NOAA's Global Monitoring Laboratory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamst.archives.providers import index_rows as rows

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_DATING = ("year", "month", "day")
_MEASURES = {"average", "interpolated", "deseasonalized", "trend", "smoothed", "cycle"}
_OTHERS = {"decimal", "ndays", "sdev", "unc", "average_unc", "trend_unc"}
_SMOOTHED = ("interpolated", "deseasonalized", "trend", "smoothed", "cycle")
_DAILY = ["year", "month", "day", "decimal", rows.UNNAMED]
_FLASK_HEADER = ["#", "data_fields:", "site", "year", "month", "value"]
_FLASK_CODE = -999.99
# Where the headings lie in two comment lines: the first of them, and the columns after the year and month.
_SPLIT_HEADERS = {
    "decimal average interpolated trend #days": "decimal average interpolated trend ndays",
    "decimal monthly de-season #days st.dev unc. of": "decimal average deseasonalized ndays sdev unc",
}


class GmlTrends:
    """Mole fractions by month or day, as text or CSV, under comments. Nothing but a gap is negative."""

    name = "NOAA GML's trends"

    def recognises(self, file: ProviderFile) -> bool:
        return bool(_headings(file))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        headings = _headings(file)
        dating = sum(heading in _DATING for heading in headings)
        names = [file.series_name(name) if name == rows.UNNAMED else name for name in headings[dating:]]
        lines = [(line, text) for line, text in rows.filled_lines(file) if not text.startswith(("#", '"#', "year"))]
        columns = rows.named_columns(lines, dating, names)
        if not rows.is_asked_for(file, "decimal"):
            columns.pop("decimal", None)
        if smoothed := [name for name in _SMOOTHED if name in columns]:
            file.note(f"later values enter {', '.join(smoothed)}, so a hindcast that uses them looks ahead")
        if any(reading.value < 0 for reading in columns.get("sdev", ())):
            file.note("where sdev is missing, GML may have interpolated the average, which was read as it stands")
        file.note("values are mole fractions: ppm of CO2, ppb of CH4 and N2O, and ppt of SF6")
        codes = {reading.value for readings in columns.values() for reading in readings if reading.value < 0}
        yield rows.series_frame(file, columns, codes, monthly=dating == 2)


class GmlFlasks:
    """The monthly means of a site's flasks: its code, the year, the month and a value, which may be negative."""

    name = "NOAA GML's monthly flask means"

    def recognises(self, file: ProviderFile) -> bool:
        return any(text.split() == _FLASK_HEADER for text in file.first_lines)

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        lines = {line: text for line, text in rows.filled_lines(file) if not text.startswith("#")}
        sites = {line: text.split()[0] for line, text in lines.items()}
        dated = ((line, text.removeprefix(sites[line])) for line, text in lines.items())
        frame = rows.series_frame(file, rows.named_columns(dated, 2, [file.series_name(rows.UNNAMED)]), [_FLASK_CODE])
        yield frame.assign(station=frame["line"].map(sites))


def _headings(file: ProviderFile) -> list[str]:
    """The name of each column, or none if the layout is not one of GML's."""
    head = rows.filled_head(file)
    start = next((index for index, text in enumerate(head) if text[0].isdigit()), 0)
    if not start or not head[0].startswith(("#", '"#')):
        return []
    above = [" ".join(text.lstrip("#").replace(",", " ").split()) for text in head[:start]]
    for text in above[-3:]:
        if text in _SPLIT_HEADERS:
            return ["year", "month", *_SPLIT_HEADERS[text].split()]
    if not any(re.search(r"NOAA[ /](GML|ESRL)|(gml|esrl)\.noaa\.gov", text) for text in above):
        return []
    for text in above[-3:]:
        headings = text.replace("decimal date", "decimal").split()
        names = set(headings[3 if headings[:3] == list(_DATING) else 2 :])
        if headings[:2] == ["year", "month"] and names & _MEASURES and names <= _MEASURES | _OTHERS:
            return headings
    first = rows.numbers_in(head[start]) or []
    is_daily = len(first) == len(_DAILY) and rows.date_in(first[:3]) and 0 <= first[3] - first[0] < 1
    return _DAILY if is_daily and head[start - 1].startswith(("#", '"#')) else []
