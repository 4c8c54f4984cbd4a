"""The monthly climate indices of NOAA's Physical Sciences Laboratory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamst.archives.providers import index_rows as rows
from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_SPAN = re.compile(r"\d{4}\s+\d{4}")
_CSV_HEADER = re.compile(r"date\s*,([^,]*missing value\s+(-?\d{1,9}(?:\.\d+)?)[^,]*),?", re.IGNORECASE)
_CSV_ROW = re.compile(r"(\d{4})-(\d\d)-(\d\d)\s*,(.*)")
_SEASONAL = re.compile(r"R?ONI\b")  # the Oceanic Niño Index: means of three months, each under its middle month
_SMOOTHED = re.compile(r"running mean|\bsmoothed", re.IGNORECASE)


class PslStandard:
    """The first and last year, a line for each year with its twelve months, the code for a gap, and then prose."""

    name = "NOAA PSL's standard format"

    def recognises(self, file: ProviderFile) -> bool:
        head = rows.filled_head(file)
        if len(head) < 2 or not _SPAN.fullmatch(head[0]):
            return False
        first = rows.numbers_in(head[1]) or []
        return len(first) == rows.MONTHS + 1 and first[0] in rows.YEARS

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        lines = list(rows.filled_lines(file))[1:]
        end = next((index for index, (_, text) in enumerate(lines) if not re.match(r"[12]\d{3}[\s-]", text)), None)
        if end is None:
            raise InputError("the code for missing values does not follow the years; the file may be cut short")
        line, text = lines[end]
        code = rows.numbers_in(text.split()[0])
        if not code or len(rows.numbers_in(text) or ()) > 1:
            raise InputError(f"line {line} should hold a year or the code for missing values, but is {text[:60]!r}")
        series = {file.series_name(rows.UNNAMED): rows.months_of_years(lines[:end])}
        description = " ".join(text for _, text in lines[end + 1 :])
        yield _dated(file, rows.series_frame(file, series, (*code, *rows.USUAL_CODES)), description)


class PslCsv:
    """A date and a value, under a heading that holds the index's name and its code for a gap."""

    name = "NOAA PSL's CSV"

    def recognises(self, file: ProviderFile) -> bool:
        head = rows.filled_head(file)
        return len(head) > 1 and bool(_CSV_HEADER.fullmatch(head[0]) and _CSV_ROW.fullmatch(head[1]))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        (_, header), *lines = rows.filled_lines(file)
        heading, code = _CSV_HEADER.findall(header)[0]
        name = file.series_name(" ".join(heading.split()))
        series = rows.named_columns(((line, _CSV_ROW.sub(r"\1,\2,\3,\4", text)) for line, text in lines), 3, [name])
        monthly = all(reading.day.day == 1 for reading in series[name])
        yield _dated(file, rows.series_frame(file, series, (float(code), *rows.USUAL_CODES), monthly=monthly), heading)


def _dated(file: ProviderFile, frame: pd.DataFrame, description: str) -> pd.DataFrame:
    """The series, with running seasons dated as CPC's own are. Of any other smoothing, the window is not known."""
    import pandas as pd

    if _SEASONAL.match(description.strip()):
        return frame.assign(time=frame["time"] + pd.DateOffset(months=rows.months_after_middle(file)))
    if _SMOOTHED.search(description):
        file.note("its description speaks of smoothing; if later values enter it, a hindcast that uses it looks ahead")
    return frame
