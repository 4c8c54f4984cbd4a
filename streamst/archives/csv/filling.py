"""Put the numbers of all the tables in their places, and name the lines that conflict."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamst.archives.csv.fills import FillCodes
from streamst.archives.csv.network import MergedSites
from streamst.archives.csv.scanning import Table
from streamst.archives.csv.spool import Spool, as_variable_data
from streamst.errors import InputError
from streamst.fields import Calendar
from streamst.maths.arrays import Array

logger = logging.getLogger("streamst")


class _ArrayFiller:
    def __init__(self, tables: Sequence[Table], moments: Sequence[Array], network: MergedSites, spool: Spool) -> None:
        self._tables, self._network, self._spool = tables, network, spool
        self._size = math.prod(network.sizes.values())
        self.times = np.unique(np.concatenate(moments))
        self._steps = [np.searchsorted(self.times, own) for own in moments]
        if self._has_one_time_a_day():
            self.times = np.unique(self.times.astype("datetime64[D]")).astype("datetime64[s]")
            self._steps = [np.searchsorted(self.times, own, "right") - 1 for own in moments]
        self._starts = [int(own.min()) for own in self._steps]
        self._order = np.argsort(self._starts, kind="stable").tolist()
        self._last = -1  # the latest step that has a value

    def length(self, notes: list[str]) -> int:
        """How many times to keep, once all is filled. The row of this year has cells for months still to come."""
        if self._last in (-1, self.times.size - 1):
            return self.times.size
        empty = self.times.size - 1 - self._last
        if all(each.is_padded for each, own in zip(self._tables, self._steps, strict=True) if own.max() > self._last):
            notes.append(f"the empty cells after the last value, for {empty} of its dates, are not periods")
            return self._last + 1
        notes.append(
            f"its last rows, for {empty} of its dates, have no value; drop them, or forecasts start after them"
        )
        return self.times.size

    def _has_one_time_a_day(self) -> bool:
        """Whether a day has several times only because the stations are read at different hours."""
        days, day = np.unique(self.times.astype("datetime64[D]"), return_inverse=True)
        if days.size == self.times.size:
            return False
        taken = self._spool.dense((days.size * self._size,), -1, "i4")
        for table, own, places in zip(self._tables, self._steps, self._network.places, strict=True):
            for records in (self._spool.read(batch) for batches in table.batches.values() for batch in batches):
                steps = own[records["time"]]
                cells = day[steps] * self._size + places[records["site"]]
                before = taken[cells]
                taken[cells] = steps
                if np.any((taken[cells] != steps) | ((before >= 0) & (before != steps))):
                    return False
        return True

    def fill(self, names: Sequence[str], notes: list[str]) -> Any:
        """One variable, which has `names` in the tables, along time and the network's dimensions."""
        seen = [table.fills[name] for table in self._tables for name in names if name in table.batches]
        low, high = min(each.low for each in seen), max(each.high for each in seen)
        missing = FillCodes(low, high, {nine for each in seen for nine in each.nines}).settle(names[0], notes)
        dense = self._spool.dense((self.times.size * self._size,), np.nan)
        # The start of the table that each value came from: only one that starts later may revise it.
        since = self._spool.dense(dense.shape, 0, "i4") if len(set(self._starts)) > 1 else None
        revised = 0
        for table, cells, records in self._records(names, missing):
            values, before = records["value"], dense[cells]
            dense[cells] = values
            self._last = max(self._last, int(cells.max(initial=-1)) // self._size)
            differs = (before != values) & ~np.isnan(before)
            may_revise = since is not None and self._network.is_named
            revises = differs & (since[cells] < self._starts[table]) if since is not None and may_revise else False
            clashes = (dense[cells] != values) | (differs & ~np.asarray(revises))
            if clashes.any():
                raise InputError(f"{self._conflict(names, missing, cells[clashes.argmax()], table)}; {self._cure()}")
            if differs.any() and not revised:
                example = self._conflict(names, missing, cells[differs.argmax()], None)
            revised += int(differs.sum())
            if since is not None:
                since[cells] = self._starts[table]
        if revised:
            notes.append(f"{example}; for this and {revised - 1} more, the file that starts later is believed")
            logger.warning("%s", notes[-1])
        return as_variable_data(dense, (self.times.size, *self._network.sizes.values()))

    def _records(self, names: Sequence[str], missing: list[float]) -> Iterator[tuple[int, Array, Array]]:
        for index in self._order:
            for batch in (each for name in names for each in self._tables[index].batches.get(name, ())):
                records = self._spool.read(batch)
                records = records[~np.isin(records["value"], missing)] if missing else records
                steps, sites = self._steps[index][records["time"]], self._network.places[index][records["site"]]
                yield index, steps * self._size + sites, records

    def _conflict(self, names: Sequence[str], missing: list[float], cell: int, within: int | None) -> str:
        found: list[tuple[int, int, float, str]] = []
        for table, cells, records in self._records(names, missing):
            if within is None or self._starts[table] == self._starts[within] or not self._network.is_named:
                stations = self._tables[table].sites.found
                found += [(table, r["line"], r["value"], stations[r["site"]].id) for r in records[cells == cell][:99]]
        first, second = found[0], next(each for each in found if each[2] != found[0][2])
        lines = f"lines {first[1]} and {second[1]}"
        if first[0] != second[0]:
            lines = f"line {first[1]} and line {second[1]} of {self._tables[second[0]].name}"
        day, clock = divmod(int(self.times[cell // self._size].astype(np.int64)), 86400)
        when = Calendar("daily", self._tables[0].dates.calendar).label(day)
        when += str(np.datetime64(clock, "s"))[10:] if clock else ""
        where = f" at {first[3]}" if first[3] else ""
        return (
            f"{self._tables[first[0]].name}: {lines} give {first[2]:.10g} and {second[2]:.10g} "
            f"for {names[0]}{where} on {when}"
        )

    def _cure(self) -> str:
        cure = "keep one of them, or choose rows with --select COLUMN=VALUE"
        if self._network.is_named:
            return cure
        return f"{cure}; if they are two stations, add a column headed station, or name each file by an id in --sites"
