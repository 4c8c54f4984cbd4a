"""The rows under a header, a bounded number at a time, each with a cell for every heading."""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from streamst.archives.csv.header import Header
from streamst.archives.csv.numbers import is_blank, is_number
from streamst.archives.csv.sheets import too_many_cells
from streamst.archives.csv.spellings import date_from_columns
from streamst.archives.csv.text import split, word_ends
from streamst.errors import InputError
from streamst.maths.arrays import Array

CHUNK_CELLS = 200_000
ROWS_FOR_EACH_COLUMN = 20  # with fewer, pandas spends longer on making columns than it saves
_QUOTED = re.compile(r'"[^"\n]*"')


class RowChunks:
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
