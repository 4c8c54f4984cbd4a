"""The date and the site of each row. Each distinct spelling is looked at once."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from streamst.archives.csv.days import is_padding
from streamst.archives.csv.fills import is_fill
from streamst.archives.csv.header import Header
from streamst.archives.csv.headings import normalise_name
from streamst.archives.csv.layout import ColumnRoles
from streamst.archives.csv.numbers import NumberReader, is_number, signed_degrees
from streamst.archives.csv.sheets import check_axis, not_a_number, stated_length
from streamst.archives.csv.spellings import WrittenDate, date_from_columns
from streamst.archives.csv.stations import PLACING, Station, clean_id
from streamst.errors import InputError
from streamst.maths.arrays import Array

PADDING = -2  # in place of a date, for a cell such as that of 30 February
_SUMMARY = re.compile(
    r"#.*|((grand )?totals?|sum(me)?|mean|average|avg|mittel(wert)?|moyenne|gesamt"
    r"|min(imum)?|max(imum)?|ann(ual)?)\b\D*|[^\W\d][^:]*:.*",
    re.IGNORECASE,
)


def distinct_rows(cells: Array, columns: Sequence[int]) -> tuple[Array, Array]:
    """A code for each row, the same where `columns` are, and the first row that has each code."""
    codes = np.zeros(len(cells), np.int64)
    for column in columns:
        own, distinct = pd.factorize(cells[:, column])
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _is_of_a_site(row: Array) -> bool:
    """Under headings that are dates, only its label tells a row of totals from a site."""
    return any(map(str.strip, row)) and not re.fullmatch(r"#.*|totals?|sum|mean|average", row[0].strip().lower())


class RowDates:
    def __init__(self, header: Header, remarks: dict[str, str]) -> None:
        self._header, self._remarks = header, remarks
        self._codes: dict[tuple[str, ...], list[int]] = {}
        self.found: list[tuple[WrittenDate, int, str]] = []

    def of(self, lines: Array, cells: Array, layout: ColumnRoles) -> tuple[Array, Array, Array]:
        """The rows that hold data, and their dates as places in `found`: a column, or one for each across."""
        columns = list(self._header.time.values())
        codes, firsts = distinct_rows(cells, columns)
        keys = zip(cells[firsts][:, columns].tolist(), lines[firsts].tolist(), strict=True)
        known = [self._dates(tuple(key), line) for key, line in keys]
        times = np.array(known, np.int64).reshape(len(firsts), len(self._header.across) or 1)[codes]
        kept = times[:, 0] != -1 if columns else np.array([_is_of_a_site(row) for row in cells], bool)
        # A first cell that dated rows have too, such as the id GHCND:USW00094728, is no label of a total.
        names = set() if kept.all() else {cell.strip() for cell in pd.unique(cells[kept, 0])}
        for row in np.flatnonzero(~kept):
            self._pass_over(lines[row], [cell.strip() for cell in cells[row]], layout, names)
        return lines[kept], cells[kept], times[kept]

    def _dates(self, key: tuple[str, ...], line: int) -> list[int]:
        if key not in self._codes:
            given = dict(zip(self._header.time, key, strict=True))
            role = self._header.across_role or ("month" if "year" in given else "date")
            codes = []
            for cells in [given | {role: each} for each in self._header.across.values()] or [given]:
                date = date_from_columns(cells)
                if date and self._header.across and "day" in cells and is_padding(date):
                    codes.append(PADDING)
                    continue
                codes.append(len(self.found) if date else -1)
                if date:
                    self.found.append((date, line, " ".join(cell.strip() for cell in cells.values())))
            self._codes[key] = codes
        return self._codes[key]

    def _pass_over(self, line: int, row: list[str], layout: ColumnRoles, names: set[str]) -> None:
        """Refuse a row with no date, unless it is blank, a note, a total or the header again."""
        if not any(row):
            return
        written = " ".join(row[index] for index in self._header.time.values()).strip()
        measured = any(is_number(row[column.index]) for column in layout.columns)
        labels = {row[0], *(row[index] for index in self._header.time.values())} - names
        repeated = row[1:] == self._header.headings[1:]
        if not repeated and self._heads_another(row, layout):
            raise InputError(
                f"line {line} starts a table with other headings than line {self._header.line}; "
                "put each table in a file of its own"
            )
        if measured and not repeated and not any(map(_SUMMARY.fullmatch, labels)):
            problem = f"has {written[:40]!r}, which is not a date" if written else "has values but no date"
            raise InputError(f"line {line} {problem}; write one such as 1991-06 or 1991-06-15, or drop the line")
        kind = "totals" if measured and not repeated else "text"
        what = "hold no data" if kind == "text" else "are totals or notes"
        self._remarks.setdefault(kind, f"passed over lines that {what}, first line {line}")

    def _heads_another(self, row: list[str], layout: ColumnRoles) -> bool:
        """Whether the row heads its dates as the header does, but a column that is read in another way."""
        pairs = [
            (normalise_name(cell), normalise_name(heading))
            for cell, heading in zip(row, self._header.headings, strict=True)
        ]
        dates = [pairs[index] for index in self._header.time.values()]
        read = [pairs[index] for index in (*(each.index for each in layout.columns), *layout.site.values())]
        return bool(dates) and all(a and a == b for a, b in dates) and any(a and b and a != b for a, b in read)


class RowSites:
    def __init__(self, name: str, header: Header, layout: ColumnRoles) -> None:
        self._name, self._header, self._layout = name, header, layout
        self._codes: dict[tuple[str, ...], int] = {}
        self.found: list[Station] = []  # a station is here again if its place or its name changes
        self.attrs = {role: stated_length(header.headings[index]) for role, index in layout.site.items()}

    def of(self, lines: Array, cells: Array, reader: NumberReader) -> Array:
        """Places in `found`: a column, or a row if the table's columns are the sites."""
        layout = self._layout
        if layout.columns and layout.columns[0].site:
            keys = [tuple(cell for _, cell in column.site) for column in layout.columns]
            roles = [role for role, _ in layout.columns[0].site]
            return self._register(roles, keys, [self._header.line] * len(keys), reader)[None, :]
        if not layout.site:
            return self._register(["id"] if layout.own_id else [], [(layout.own_id,)], lines[:1].tolist(), reader)
        codes, firsts = distinct_rows(cells, list(layout.site.values()))
        keys = [tuple(key) for key in cells[firsts][:, list(layout.site.values())].tolist()]
        return self._register(list(layout.site), keys, lines[firsts].tolist(), reader)[codes, None]

    def _register(self, roles: list[str], keys: list[tuple[str, ...]], lines: list[int], reader: NumberReader) -> Array:
        new = {key: line for key, line in zip(keys, lines, strict=True) if key not in self._codes}
        places = [f"line {line}" for line in new.values()]
        stations = [Station("", f"{self._name}, {place}") for place in places]
        for index, role in enumerate(roles):
            cells = [key[index] for key in new]
            values: Sequence[float | str] = (
                self._numbers(role, cells, places, reader) if role in PLACING else [clean_id(cell) for cell in cells]
            )
            for station, place, value in zip(stations, places, values, strict=True):
                absent = value == "" or value != value
                if absent and (role == "id" or ("id" not in roles and role != "elevation")):
                    raise InputError(f"{place} has no {'station' if role == 'id' else role}; give it one, or drop it")
                if role == "id":
                    station.id = str(value)
                elif not absent:
                    station.properties[role] = value
        self._codes.update({key: code for code, key in enumerate(new, len(self.found))})
        self.found += stations
        return np.array([self._codes[key] for key in keys])

    def _numbers(self, role: str, cells: list[str], places: list[str], reader: NumberReader) -> list[float]:
        values, is_text = reader.read([signed_degrees(cell, role) for cell in cells], places.__getitem__)
        for index in np.flatnonzero(is_text)[:1]:
            raise InputError(not_a_number(places[index], cells[index], role))
        values[is_fill(values) & (role not in "xy")] = np.nan
        heading = self._header.headings[self._layout.site[role]] if role in self._layout.site else role
        check_axis(role, heading, values, places.__getitem__)
        return list(values.tolist())
