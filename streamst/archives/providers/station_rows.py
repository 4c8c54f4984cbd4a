"""The CSV files in which NOAA's NCEI gives a row for each station and day, read a chunk at a time."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from streamst.archives.providers.index_rows import YEARS, filled_head, filled_lines
from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

CHUNK_CELLS = 400_000
PLACE = {"LATITUDE": "lat", "LONGITUDE": "lon", "ELEVATION": "elevation"}
LABELS = ("STATION", "DATE", "NAME", *PLACE)
_NO_ELEVATION = (-999.9, -999.0, 9999.0)


def first_row(file: ProviderFile) -> dict[str, str]:
    """The cells of the second line by those of the first, or none if they do not make a table."""
    try:
        headings, cells = csv.reader(filled_head(file)[:2])
    except (csv.Error, ValueError):
        return {}
    return dict(zip(headings, cells, strict=False)) if len(set(headings)) == len(headings) else {}


def csv_rows(file: ProviderFile) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line, with its number."""
    for line, text in filled_lines(file):
        try:
            yield line, next(csv.reader([text], strict=True)) if '"' in text else text.split(",")
        except csv.Error as error:
            raise InputError(f"line {line} is not CSV: {error}") from None


def tables(rows: Iterable[tuple[int, list[str]]], headings: list[str]) -> Iterator[pd.DataFrame]:
    """Chunks of rows as tables of text, indexed by line. A header among them, as in joined files, is passed over."""
    import pandas as pd

    body = (row for row in rows if row[1] != headings)
    while chunk := dict(islice(body, CHUNK_CELLS // len(headings) + 1)):
        for line, cells in chunk.items():
            if len(cells) != len(headings):
                raise InputError(f"line {line} has {len(cells)} cells, where {len(headings)} are expected")
        yield pd.DataFrame(list(chunk.values()), index=list(chunk), columns=headings, dtype=object)


def numbers(cells: pd.Series) -> pd.Series:
    """A column's numbers, with NaN for a blank."""
    import numpy as np
    import pandas as pd

    values = pd.to_numeric(cells, errors="coerce").astype(float)
    unread = cells[~np.isfinite(values) & (cells != "")]
    refuse_any(unread, ~unread.str.strip().isin(("", "NA", "NaN")), "a number")
    return values


def days(cells: pd.Series, form: str) -> pd.Series:
    import pandas as pd

    found = pd.to_datetime(cells, format=form, errors="coerce")
    is_whole = cells.str.len() == len(form) + 2
    refuse_any(cells, ~(found.dt.year.between(YEARS[0], YEARS[-1]) & is_whole), "a date")
    return found


def refuse_any(cells: pd.Series, wrong: pd.Series, expected: str) -> None:
    if wrong.any():
        line = wrong.idxmax()
        raise InputError(f"line {line} has {cells[line][:40]!r} as its {cells.name}, which is not {expected}")


def labels(file: ProviderFile, table: pd.DataFrame, form: str = "%Y-%m-%d") -> pd.DataFrame:
    """The line, day, station and place of each row."""
    import pandas as pd

    frame = pd.DataFrame({"line": table.index, "time": days(table["DATE"], form), "station": table["STATION"]})
    if "NAME" in table:
        frame["name"] = table["NAME"]
    frame = frame.assign(**{name: numbers(table[heading]) for heading, name in PLACE.items() if heading in table})
    if "elevation" in frame:
        frame["elevation"] = elevations(file, frame["elevation"])
    return frame


def elevations(file: ProviderFile, metres: pd.Series) -> pd.Series:
    """Elevations with their codes as gaps."""
    coded = metres.isin(_NO_ELEVATION)
    for code in metres[coded].unique():
        file.note(f"an elevation of {code:g} was read as missing")
    return metres.mask(coded)


def asked_among(file: ProviderFile, names: Sequence[str]) -> list[str]:
    """The columns to read. If none is asked for they all are, so that the error can list them."""
    asked = {name.casefold() for name in file.variables or ()}
    return [name for name in names if name.casefold() in asked] or list(names)
