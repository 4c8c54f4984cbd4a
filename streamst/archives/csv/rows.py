"""The rows under a header, a bounded number at a time, and the date and the site of each."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from streamst.archives.csv.cells import NumberReader, is_blank, is_fill, is_number, signed_degrees
from streamst.archives.csv.column_roles import ColumnRoles
from streamst.archives.csv.dates import WrittenDate, date_from_columns
from streamst.archives.csv.header import Header, is_padding
from streamst.archives.csv.site_tables import (
    PLACING,
    Station,
    check_axis,
    clean_id,
    not_a_number,
    stated_length,
    too_many_cells,
)
from streamst.archives.csv.text import split, word_ends
from streamst.errors import InputError
from streamst.fields.names import normalise_name
from streamst.maths.arrays import Array

CHUNK_CELLS = 200_000
ROWS_FOR_EACH_COLUMN = 20  # with fewer, pandas spends longer on making columns than it saves
_QUOTED = re.compile(r'"[^"\n]*"')
PADDING = -2  # in place of a date, for a cell such as that of 30 February
_SUMMARY = re.compile(
    r"#.*|((grand )?totals?|sum(me)?|mean|average|avg|mittel(wert)?|moyenne|gesamt"
    r"|min(imum)?|max(imum)?|ann(ual)?)\b\D*|[^\W\d][^:]*:.*",
    re.IGNORECASE,
)


class RowChunks:
    """A reader of rows in chunks, each row with a cell for every heading."""

    def __init__(self, header: Header, remarks: dict[str, str]) -> None:
        self._header, self._remarks = header, remarks
        self._width = len(header.headings)
        self._needed = max((index for index, cell in enumerate(header.headings) if cell), default=0) + 1
        self._number = header.start  # of the next line
        self._line = ""  # the last that was read
        self._full = ""  # the last that had every cell

    def of(self, lines: Iterable[str]) -> Iterator[tuple[Array, Array]]:
        """Line numbers, and cells as (rows, columns). `lines` begin where the data do."""
        lines = iter(lines)
        while block := list(islice(lines, max(16, CHUNK_CELLS // self._width))):
            if (cells := self._all_at_once(block)) is not None:
                self._number += len(block)
                yield np.arange(self._number - len(block), self._number), cells
            elif rows := list(self._one_by_one(chain(block, lines), self._number + len(block))):
                cells = np.fromiter(chain.from_iterable(row for _, row in rows), object, len(rows) * self._width)
                yield np.array([number for number, _ in rows]), cells.reshape(len(rows), -1)

    def _all_at_once(self, block: list[str]) -> Array | None:
        """By pandas, if each line is one whole row: it would pad a short one, and lose count of the lines."""
        separator = self._header.separator
        if separator == " " or len(block) < ROWS_FOR_EACH_COLUMN * self._width:
            return None
        text = "".join(block)
        unquoted = _QUOTED.sub("", text)
        counts = {line.count(separator) for line in unquoted.removesuffix("\n").split("\n")}
        if '"' in unquoted or counts != {self._width - 1}:
            return None
        try:
            cells = pd.read_csv(
                io.StringIO(text), sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
            ).to_numpy()
        except pd.errors.ParserError:
            return None
        return cells if cells.shape == (len(block), self._width) else None

    def _watched(self, lines: Iterable[str]) -> Iterator[str]:
        for self._line in lines:
            self._number += 1
            yield self._line

    def _one_by_one(self, lines: Iterable[str], end: int) -> Iterator[tuple[int, tuple[str, ...]]]:
        """The rows that start before line `end`."""
        for number, cells in split(self._watched(lines), self._header.separator, self._number):
            if len(cells) == self._width:
                self._full = self._line
                yield number, tuple(cells)  # which the garbage collector soon stops tracking
            elif any(cell.strip() for cell in cells) and (fitted := self._fit(number, cells)):
                yield number, tuple(fitted)
            if self._number >= end:
                return

    def _fit(self, number: int, cells: list[str]) -> list[str] | None:
        header, width = self._header, self._width
        spaced = header.separator == " "
        padded = (cells + [""] * width)[:width]
        dated = header.time and date_from_columns({role: padded[index] for role, index in header.time.items()})
        words = sum(not is_number(cell) and not is_blank(cell) for cell in cells)
        prose = not dated and words > len(cells) / 2 if spaced else len(cells) == 1 and words
        if not dated and (prose or cells[0].lstrip().startswith("#")):
            self._remarks.setdefault("text", f"passed over lines that hold no data, first line {number}")
            return None
        if len(cells) > width:
            extra = [cell for cell in cells[width:] if cell.strip()]
            remark = spaced and (is_number(padded[-1]) or is_blank(padded[-1])) and not any(map(is_number, extra))
            if extra and not remark:
                raise too_many_cells(number, len(cells), self._needed)
            if extra:
                self._remarks.setdefault("extra", f"ignored words after the last column, first on line {number}")
        elif spaced:
            return self._aligned(number, cells)
        elif len(cells) < self._needed and dated:
            if not self._line.endswith("\n") and "short" not in self._remarks and not header.across:
                raise InputError(
                    f"line {number} ends after {len(cells)} of {self._needed} cells, so the file seems cut off; "
                    "fetch it again, or drop that line"
                )
            self._remarks.setdefault("short", f"short rows were taken to lack their last cells, first line {number}")
        return padded

    def _aligned(self, number: int, cells: list[str]) -> list[str]:
        """Between spaces an empty cell leaves no trace, except in where the others stand."""
        if len(single := self._line.rstrip("\n").split(" ")) == self._width:
            return single
        columns = {end: index for index, end in enumerate(word_ends(self._full))}
        ends = word_ends(self._line)
        if not set(ends) <= set(columns) or "  " not in self._full:
            raise InputError(
                f"line {number} has {len(cells)} cells under {self._width} headings, and nothing shows which are "
                "missing; write NA in those"
            )
        placed = {columns[end]: cell for end, cell in zip(ends, cells, strict=True)}
        return [placed.get(index, "") for index in range(self._width)]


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
    """The distinct dates of a table's rows. Each is parsed once."""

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
    """The distinct sites of a table's rows, or of its columns. Each is parsed once."""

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
