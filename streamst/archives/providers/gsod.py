"""NOAA's Global Surface Summary of the Day."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamst.archives.providers import station_rows as rows
from streamst.archives.providers.index_rows import filled_lines

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

# Each column's code for a gap, and its unit.
_ELEMENTS = {
    "TEMP": (9999.9, "°F"),
    "DEWP": (9999.9, "°F"),
    "SLP": (9999.9, "hPa"),
    "STP": (9999.9, "hPa"),
    "VISIB": (999.9, "miles"),
    "WDSP": (999.9, "knots"),
    "MXSPD": (999.9, "knots"),
    "GUST": (999.9, "knots"),
    "MAX": (9999.9, "°F"),
    "MIN": (9999.9, "°F"),
    "PRCP": (99.99, "inches"),
    "SNDP": (999.9, "inches"),
    "FRSHTT": (None, "six digits that mark fog, rain, snow, hail, thunder and tornado"),
}
_CUT_STP_CODE = 999.9  # the CSV drops the thousands of STP, and so of its code
_LOWEST_STP = 300.0  # hPa: lower than on any mountain
_OP_HEADER = re.compile(r"STN--- +WBAN +YEARMODA +TEMP +DEWP +SLP +STP ")
# Where each cell of an .op file starts and ends.
_OP_CELLS = {
    "DATE": (14, 22),
    "TEMP": (24, 30),
    "DEWP": (35, 41),
    "SLP": (46, 52),
    "STP": (57, 63),
    "STP_ATTRIBUTES": (64, 66),
    "VISIB": (68, 73),
    "WDSP": (78, 83),
    "MXSPD": (88, 93),
    "GUST": (95, 100),
    "MAX": (102, 108),
    "MIN": (110, 116),
    "PRCP": (118, 123),
    "SNDP": (125, 130),
    "FRSHTT": (132, 138),
}


class Gsod:
    """A row for each station and day, as CSV or in the fixed columns of an `.op` file."""

    name = "GSOD"

    def recognises(self, file: ProviderFile) -> bool:
        row = rows.first_row(file)
        measures = {heading.removesuffix("_ATTRIBUTES") for heading in row} - set(rows.LABELS)
        # PRCP is a heading of GHCN's too, and a count beside a mean is GSOD's alone.
        is_own = any(f"{name}_ATTRIBUTES" in row for name in _ELEMENTS if name != "PRCP") or "FRSHTT" in row
        is_dated = re.fullmatch(r"\d{4}-\d\d-\d\d", row.get("DATE", ""))
        return _is_op(file) or bool("STATION" in row and is_dated and is_own and measures <= set(_ELEMENTS))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        if _is_op(file):
            tables, form = rows.tables(_op_rows(file), ["STATION", *_OP_CELLS]), "%Y%m%d"
        else:
            tables, form = rows.tables(rows.csv_rows(file), list(rows.first_row(file))), "%Y-%m-%d"
        for table in tables:
            labels = rows.labels(file, table, form)
            names = rows.asked_among(file, [heading for heading in table if heading in _ELEMENTS])
            file.note("units: " + "; ".join(f"{name} {_ELEMENTS[name][1]}" for name in names))
            file.note(_codes_note(names))
            for name in names:
                values = rows.numbers(table[name])
                values = values.mask(values == _ELEMENTS[name][0])
                yield labels.assign(variable=name, value=_pressures(file, table, values) if name == "STP" else values)


def _is_op(file: ProviderFile) -> bool:
    return any(map(_OP_HEADER.match, file.first_lines[:1]))


def _op_rows(file: ProviderFile) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line, with the station's two numbers joined as the CSV has them."""
    for line, text in filled_lines(file):
        if not _OP_HEADER.match(text):
            yield line, [text[:6] + text[7:12], *(text[a:b] for a, b in _OP_CELLS.values() if b <= len(text))]


def _codes_note(names: list[str]) -> str:
    codes = [f"{_ELEMENTS[name][0]} in {name}" for name in names if _ELEMENTS[name][0]]
    rain = "; a PRCP of 0 is read as 0 even where its flag H or I says that none was reported" * ("PRCP" in names)
    return f"read as missing: {', '.join(codes) or 'blanks'}{rain}"


def _pressures(file: ProviderFile, table: pd.DataFrame, values: pd.Series) -> pd.Series:
    """Station pressures with their thousands, where 999.9 is a gap unless some reports were counted."""
    if "STP_ATTRIBUTES" in table:
        file.note(f"{_CUT_STP_CODE} in STP is missing where its count of reports is 0")
        values = values.mask((values == _CUT_STP_CODE) & ~(rows.numbers(table["STP_ATTRIBUTES"]) > 0))
    else:
        file.note(f"{_CUT_STP_CODE} in STP is missing, as no count of reports tells it from a pressure")
        values = values.mask(values == _CUT_STP_CODE)
    if (values < _LOWEST_STP).any():
        file.note("STP is written without its thousands, so 1000 hPa was added to values such as 007.8")
    return values.mask(values < _LOWEST_STP, (values + 1000).round(1))
