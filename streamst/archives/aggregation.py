"""Combine an archive's steps into days or months as they are read, one step in memory at a time."""

from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from streamst.archives.archive import Archive
from streamst.archives.cadence import DAY, SamplingInterval
from streamst.archives.hints import Aggregation
from streamst.errors import InputError
from streamst.fields import Field
from streamst.fields.days import day_numbers, months_and_days
from streamst.maths.arrays import Array

LEAST_SHARE = 0.8  # of a period's steps, for a mean, minimum or maximum; a sum needs them all
_COMBINE = {"mean": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}


class ResampledArchive(Archive):
    """Over `steps`, an archive whose periods are the ticks of the `intervals`."""

    def __init__(self, steps: Archive, intervals: Mapping[str, SamplingInterval], how: Aggregation) -> None:
        self.name, self.schema, self.notes, self._steps = steps.name, steps.schema, steps.notes, steps
        self._intervals = [intervals[name] for name in self.schema.names]
        self._methods = [how.method(name) for name in self.schema.names]
        self._owners = self._period_of(steps.periods)
        self._kept = [self._whole_periods(column) for column in range(len(self._methods))]
        self.periods = np.unique(np.concatenate(self._kept))
        if not self.periods.size:
            raise InputError(
                f"{self.name}: no {self._unit} has enough steps for --aggregate; give all the files that cover one"
            )
        for column, interval in enumerate(self._intervals):
            if interval.backward and interval.per_day >= 8 and self._methods[column] in ("sum", "mean"):
                self._refuse_running_totals(column)

    def fields(self, periods: ArrayLike | None = None) -> Iterator[Field]:
        wanted = self.periods if periods is None else np.intersect1d(self.periods, periods)
        chosen = np.isin(self._owners, wanted)
        steps = zip(self._owners[chosen].tolist(), self._steps.fields(self._steps.periods[chosen]), strict=True)
        shape = (len(self._methods), self.schema.domain.size)
        for period, run in groupby(steps, key=lambda pair: pair[0]):
            totals, counts = np.full(shape, np.nan), np.zeros(shape, np.int32)
            totals[[method in ("mean", "sum") for method in self._methods]] = 0
            for _, step in run:
                present = ~np.isnan(step.values.T)
                counts += present
                for total, values, where, method in zip(totals, step.values.T, present, self._methods, strict=True):
                    _COMBINE[method](total, values, out=total, where=where)
            for column, total in enumerate(totals):
                self._finish(period, column, total, counts[column])
            yield Field(period, np.ascontiguousarray(totals.T, step.values.dtype))

    def covers(self, period: int) -> Array:
        first, stop = np.searchsorted(self._owners, [period, period + 1])
        return self._steps.covers_any(self._steps.periods[first:stop]) & [period in each for each in self._kept]

    def close(self) -> None:
        self._steps.close()

    @property
    def _unit(self) -> str:
        return "day" if self.schema.calendar.frequency == "daily" else "month"

    def _period_of(self, ticks: Array) -> Array:
        return ticks // DAY if self._unit == "day" else months_and_days(self.schema.calendar.name, ticks // DAY)[0]

    def _ticks(self, column: int) -> Array:
        return np.unique(np.concatenate(list(self._intervals[column].ticks.values())))

    def _full(self, column: int, periods: Array) -> Array:
        """The number of steps in each whole period."""
        per_day, ones = self._intervals[column].per_day, np.ones_like(periods)
        if self._unit == "day" or not per_day:
            return ones * max(per_day, 1)
        start, end = (day_numbers(self.schema.calendar.name, periods + ahead, ones) for ahead in (0, 1))
        return (end - start) * per_day

    def _share(self, column: int) -> float:
        return 1.0 if self._methods[column] == "sum" else LEAST_SHARE

    def _whole_periods(self, column: int) -> Array:
        name, interval, ticks = self.schema.names[column], self._intervals[column], self._ticks(column)
        periods, counts = np.unique(self._period_of(ticks), return_counts=True)
        full = self._full(column, periods)
        enough = counts >= self._share(column) * full - 1e-9
        # A period that the files begin or end in the middle of would lean to one side, and its rest may yet come.
        step = DAY // max(interval.per_day, 1)
        for end, beyond in ((0, ticks[0] - step), (-1, ticks[-1] + step)):
            enough[end] &= counts[end] >= full[end] or self._period_of(np.array(beyond)) != periods[end]
        if interval.per_day > (self._unit == "day"):
            self.notes.append(
                f"'{name}' is the {self._methods[column]} of each {self._unit}, from {interval.words}"
                + (", each of which ends at its stamp" if interval.backward else "")
            )
        if short := np.flatnonzero(~enough).tolist():
            shown = [
                f"{self.schema.calendar.label(periods[at])} ({counts[at]} of {full[at]} steps)" for at in short[:4]
            ]
            more = f" and {len(short) - 4:,} more" if len(short) > 4 else ""
            self.notes.append(f"left out of '{name}' as incomplete: {', '.join(shown)}{more}")
        return periods[enough]

    def _finish(self, period: int, column: int, total: Array, count: Array) -> None:
        name, method = self.schema.names[column], self._methods[column]
        if period not in self._kept[column]:
            total[:] = np.nan
            return
        full = int(self._full(column, np.array(period)))
        enough = count >= self._share(column) * full - 1e-9
        if np.any((count > 0) & (count < full)):
            self._steps.add_note(
                f"'{name}' lacks steps at some sites, where a {self._unit}'s {method} needs "
                f"{self._share(column):.0%} of them, and is otherwise missing"
            )
        if method == "mean":
            total /= np.maximum(count, 1)
        total[~enough] = np.nan

    def _refuse_running_totals(self, column: int) -> None:
        """ERA5-Land's totals run on from midnight, and its NetCDF files look just like those of ERA5."""
        ticks, name = self._ticks(column), self.schema.names[column]
        days, counts = np.unique(ticks // DAY, return_counts=True)
        growing = []
        for day in days[counts == self._intervals[column].per_day][:10]:
            steps = self._steps.fields(ticks[ticks // DAY == day])
            sizes = [np.nansum(np.abs(each.values[:, column])) for each in steps]
            rises = np.diff(sizes) / (max(sizes) or 1)
            if rises.min() < -1e-2:
                return
            growing.append(np.mean(rises > 1e-3) > 1 / 4 and sizes[-1] > 3 * sizes[0])
        if any(growing):
            raise InputError(
                f"{self.name}: '{name}' only grows through each day, so it is a running total, as in ERA5-Land; "
                f"take each day's total with --aggregate daily:{name}=max"
            )
