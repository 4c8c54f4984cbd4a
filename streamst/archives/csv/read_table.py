"""Read one table from top to bottom, spooling its numbers with their date, site and line."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from streamst.archives.cf.select import same_label
from streamst.archives.codes import among, numbers_among
from streamst.archives.csv.cells import FillCodes, NumberReader, is_blank, is_fill, is_number, may_be_fill
from streamst.archives.csv.column_names import is_precipitation, name_and_unit, variable_name
from streamst.archives.csv.column_roles import assign_roles
from streamst.archives.csv.dates import read_dates
from streamst.archives.csv.header import HEAD_LINES, find_header, with_days_across
from streamst.archives.csv.rows import PADDING, RowChunks, RowDates, RowSites, distinct_rows
from streamst.archives.csv.site_tables import PLACING, SiteTable, not_a_number
from streamst.archives.csv.spool import Spool, SpoolBatch
from streamst.archives.csv.text import SEPARATORS, open_table
from streamst.archives.files.find import AnyPath
from streamst.archives.options import ReadOptions
from streamst.errors import InputError, option
from streamst.fields.limits import check_size
from streamst.fields.names import normalise_name
from streamst.maths.arrays import Array

_LEVELS = {"number", "realization", "member", "height", "surface", "step", "lev", "plev", "zlev", "pressure_level"}


class Table:
    """One file, read into a spool. Its times and sites are numbered in the order in which it gives them."""

    def __init__(
        self,
        path: AnyPath,
        wanted: Sequence[str] | None,
        options: ReadOptions,
        sites: SiteTable | None,
        spool: Spool,
        calendar: str | None,
    ) -> None:
        self.name = str(path)
        self.notes: list[str] = []
        self.batches: dict[str, list[SpoolBatch]] = defaultdict(list)
        self.fills: dict[str, FillCodes] = defaultdict(FillCodes)
        self.units: dict[str, str] = {}
        self.selected: dict[str, str] = {}
        self._wanted, self._spool = wanted, spool
        self._words, self._codes = {code.casefold() for code in options.missing}, numbers_among(options.missing)
        self._remarks: dict[str, str] = {}
        self._counts: Counter[tuple[str, bool]] = Counter()  # of a variable's cells, by whether they hold text
        self._traces: dict[str, int] = Counter()
        self._faults: dict[str, tuple[int, str]] = {}
        with open_table(path, options.select) as text:
            lines, self._origin = text.lines, text.origin
            head = list(islice(lines, HEAD_LINES))
            header = with_days_across(find_header(head, options.columns), sites)
            self._header = header = replace(header, sample=[self._without_words(row) for row in header.sample])
            stem = re.sub(r"(\.(csv|tsv|txt|dat|gz|zip|xls[xm]?|parquet))+$", "", path.name, flags=re.IGNORECASE)
            self._asked = {
                index: (dim, value)
                for index, heading in enumerate(header.headings)
                for dim, value in options.select.items()
                if normalise_name(dim) == normalise_name(heading)
            }
            self._layout, self.offered = assign_roles(header, stem, wanted, sites, set(self._asked), self.notes)
            self._header = header = replace(header, sample=())  # there may be thousands of tables
            self.is_padded = bool(header.across and header.time)  # each row runs to the end of a month or a year
            self._reader = NumberReader(header.separator, options.decimal)
            dates, self.sites = RowDates(header, self._remarks), RowSites(self.name, header, self._layout)
            for numbers, cells in RowChunks(header, self._remarks).of(chain(head[header.start - 1 :], lines)):
                self._take(*dates.of(*self._select(numbers, cells), self._layout))
                check_size("", 0, len(self.sites.found), len(self.batches))
        for dim, value in self._asked.values():
            if not self.selected:
                raise InputError(f"no row has {dim}={value}; check {option('select')}")
        self.selected |= text.selected
        if not dates.found:
            raise InputError("there are no rows under the header; give a table that holds data")
        self.dates = read_dates(self.name, dates.found, options.dates, calendar, self.notes)
        self._finish()

    def _select(self, lines: Array, cells: Array) -> tuple[Array, Array]:
        for index, (_, value) in self._asked.items():
            codes, labels = pd.factorize(cells[:, index])
            kept = np.array([same_label(label.strip(), value) for label in labels], bool)[codes]
            lines, cells = lines[kept], cells[kept]
        if lines.size:
            self.selected = dict(self._asked.values())
        return lines, cells

    def _take(self, lines: Array, cells: Array, times: Array) -> None:
        if not lines.size:
            return
        layout = self._layout
        placing = [index for role, index in layout.site.items() if role in PLACING]
        block = cells[:, [*(each.index for each in layout.columns), *placing]]
        codes, distinct = pd.factorize(block.ravel())
        codes = codes.reshape(block.shape)
        values, is_text = self._reader.read(
            self._without_words(distinct), lambda code: f"line {lines[(codes == code).any(1).argmax()]}"
        )
        named = among(values, self._codes)
        for code in np.unique(values[named]):
            self._note_code(f"{code:.7g}")
        values[named] = np.nan
        sites = self.sites.of(lines, cells, self._reader)
        fills = is_fill(values)
        if fills.any():
            marks = ", ".join(f"{each:g}" for each in np.unique(values[fills])[:5])
            self._remarks.setdefault("fills", f"{marks} was read as missing")
            values[fills] = np.nan
        shape = (lines.size, len(layout.columns))
        is_trace = is_text.copy()
        is_trace[is_text] = [cell.strip().lower() in ("t", "tr", "trace") for cell in distinct[is_text]]
        dated = self._without_padding(lines, codes[:, : shape[1]], times, values)
        for name, rows, columns in self._groups(lines, cells):
            own, traces = codes[rows][:, columns], is_trace & is_precipitation(name)
            amounts = np.where(traces, 0, values)
            row, column = np.nonzero(~np.isnan(amounts[own]) & dated[rows][:, columns])
            numbers, at = amounts[own[row, column]], (rows[row], columns[column])
            self._traces[name] += int(traces[own].sum()) if traces.any() else 0
            time, site = np.broadcast_to(times, shape)[at], np.broadcast_to(sites, shape)[at]
            self.batches[name].append(self._spool.write(time, site, lines[at[0]], numbers))
            self.fills[name].see(numbers)
            texts = np.argwhere((is_text & ~traces)[own])
            self._counts.update({(name, False): numbers.size, (name, True): len(texts)})
            for first in texts[:1]:
                self._faults.setdefault(name, (lines[rows[first[0]]], distinct[own[*first]]))

    def _without_words(self, cells: Any) -> Any:
        """The cells, with a blank for each word that the option `missing` names."""
        if not self._words:
            return cells
        named = {cell for cell in cells if cell.strip().casefold() in self._words and not is_number(cell)}
        for cell in sorted(named):
            self._note_code(cell.strip())
        return ["" if cell in named else cell for cell in cells]

    def _note_code(self, code: str) -> None:
        self._remarks.setdefault(f"code {code.casefold()}", f"{code} was read as missing, as asked")

    def _without_padding(self, lines: Array, codes: Array, times: Array, values: Array) -> Array:
        """Which cells have a date. The others may hold only a mark for a gap."""
        padding = np.broadcast_to(times == PADDING, codes.shape)
        if padding.any():
            for row, column in np.argwhere(padding & (~np.isnan(values) & ~may_be_fill(values))[codes])[:1]:
                heading = self._header.headings[self._layout.columns[column].index]
                raise InputError(
                    f"line {lines[row]} has {values[codes[row, column]]:g} under {heading}, on a day that its month "
                    f"lacks; leave that cell empty or, if the columns are sites, list them in {option('sites')}"
                )
        return ~padding

    def _groups(self, lines: Array, cells: Array) -> list[tuple[str, Array, Array]]:
        """Each variable with its rows, and its places among the layout's columns."""
        layout, groups = self._layout, []
        columns = defaultdict(list)
        for place, column in enumerate(layout.columns):
            columns[column.variable].append(place)
            if column.units and column.variable:
                self.units[column.variable] = column.units
        naming = [layout.element, layout.units if len(columns) == 1 else None]
        codes, firsts = distinct_rows(cells, [index for index in naming if index is not None])
        for code, first in enumerate(firsts):
            element, unit = ("" if index is None else cells[first, index].strip() for index in naming)
            for name, places in columns.items():
                if layout.element is not None:
                    if is_blank(element):
                        raise InputError(f"line {lines[first]} names no variable; give it one, or drop it")
                    short, stated = name_and_unit(element)
                    self.offered += [short] * (short not in self.offered)
                    name, unit = variable_name(short, self._wanted) or "", unit or stated
                if name and unit and self.units.setdefault(name, unit) != unit:
                    raise InputError(
                        f"line {lines[first]} has {name} in {unit}, and earlier lines in {self.units[name]}; "
                        "convert them to one unit"
                    )
                if name:
                    groups.append((name, np.flatnonzero(codes == code), np.array(places)))
        return groups

    def _finish(self) -> None:
        for name, (line, cell) in self._faults.items():
            numbers, texts = self._counts[name, False], self._counts[name, True]
            if self._layout.certain or numbers >= texts or is_number(cell):
                cure = f", or check {option('decimal')}" if is_number(cell) else ", or NA"
                if cell.strip() != "T" and not is_number(cell):
                    cure += f"; if it marks a gap, name it with {option('missing')}"
                if cell.strip() == "T":
                    cure += "; T is read as a trace only in a variable with a name such as precip"
                raise InputError(not_a_number(f"line {line}", cell, name) + cure)
            del self.batches[name]
            self.notes.append(f"ignored {name}: it holds text" + (f", first on line {line}" if numbers else ""))
        for name in list(self.batches):
            seen, traces = self.fills[name], self._traces[name]
            is_level = name.lower() in _LEVELS and seen.is_constant and len(self.batches) > 1
            if not self._layout.certain and (is_level or 0 < traces == self._counts[name, False]):
                del self.batches[name]
                self.notes.append(f"ignored {name}: it holds only one label")
            elif traces:
                self.notes.append(f"T in {name} is a trace, and was read as 0")
        marks = ", with decimal commas" if self._reader.marks == {","} else ""
        origin = self._origin or f"a table parted by {SEPARATORS[self._header.separator]}"
        self.notes.insert(0, f"read as {origin}{marks}")
        if not self._header.is_written:
            self.notes.append(f"its columns are named as asked, and the data begin on line {self._header.start}")
        elif self._header.above or self._header.under:
            self.notes.append(f"the header is on line {self._header.line}, and the data begin on {self._header.start}")
        if self._reader.starred:
            self.notes.append("numbers marked * or # were read as they stand")
        self.notes += self._remarks.values()
