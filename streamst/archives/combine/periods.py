"""An archive's steps as periods: whether they are months or days, and how finer ones are resampled into those.

Steps are combined as they are read, with one in memory at a time.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from streamst.archives.archive import Archive
from streamst.archives.cf.source import Part
from streamst.archives.options import Aggregation, ReadOptions, aggregate_of
from streamst.errors import InputError, option
from streamst.fields import Calendar, Field, Frequency, Schema
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

_SET_FREQUENCY = 'set frequency = "monthly" or "daily"'
_ENOUGH = 4  # fewer times than this may be far apart by chance
DAY = 86400
# Older Copernicus files do not say that these are totals over the step before their stamp.
_TOTALS = {"tp", "cp", "lsp", "sf", "e", "pev", "ro", "sro", "ssro", "ssrd", "strd", "ssr", "str", "slhf", "sshf"}
LEAST_SHARE = 0.8  # of a period's steps, for a mean, minimum or maximum; a sum needs them all
_COMBINE = {"mean": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}


def assign_periods(
    name: str,
    parts: Sequence[Part],
    like: Schema | None,
    frequency: Frequency | None,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Calendar, dict[tuple[Part, str], Array], Aggregation | None, dict[str, "SamplingInterval"]]:
    """The calendar, and the periods of each part's variables. With an aggregation those are its intervals' ticks."""
    for part in parts:
        days = np.sort(part.time.days)
        if (clashes := np.diff(days) == 0).any():
            day = Calendar("daily", part.time.calendar).label(_whole(days)[clashes.argmax()])
            raise InputError(f"{part.name}: the time {day} occurs twice; drop the duplicate")
    if not (how := aggregation_for(name, parts, like, options)):
        calendar = common_calendar(parts, like.calendar if like else None, frequency, notes)
        of_parts = {part: periods_of(part, calendar) for part in parts}
        return calendar, {(part, each): of_parts[part] for part in parts for each in part.names}, None, {}
    calendar = like.calendar if like else Calendar(how.frequency, parts[0].time.calendar)
    if frequency and frequency != how.frequency:
        raise InputError(
            f"frequency is set to {frequency}, but {option('aggregate')} makes {how.frequency} fields; drop one"
        )
    check_calendars(parts, calendar, "the store" if like else parts[0].name, "read them apart")
    intervals = {
        each: sampling_interval(each, held, how.frequency, how.method(each) == "sum")
        for each, held in by_variable(parts).items()
    }
    ticks = {(part, each): intervals[each].ticks[part] for part in parts for each in part.names}
    return calendar, ticks, how, intervals


def common_calendar(
    parts: Sequence[Part], like: Calendar | None, frequency: Frequency | None, notes: list[str]
) -> Calendar:
    """The one calendar of all the parts, which is `like` if that is given."""
    _check_steps(parts)
    if like and frequency and frequency != like.frequency:
        raise InputError(f"frequency is set to {frequency}, but the store is {like.frequency}; use another store")
    evidence = _evidence(parts)
    found = next(((each, part.name) for part, each in zip(parts, evidence, strict=True) if each), None)
    if like:
        calendar, owner = like, "the store"
    elif frequency:
        calendar, owner = Calendar(frequency, parts[0].time.calendar), "the setting 'frequency'"
    else:
        chosen, owner = found or (_guess(parts, notes), parts[0].name)
        calendar = Calendar(chosen, parts[0].time.calendar)

    cure = "use another store for it" if like else "give only files of one kind"
    for part, seen in zip(parts, evidence, strict=True):
        # Days that happen to lie a month apart are daily if the user says so. Many days never make one month.
        overruled = frequency == "daily" or (frequency and not like and len(parts) == part.time.days.size == 1)
        if seen and seen != calendar.frequency and not overruled:
            if seen == "daily" or not like:
                cure += f", or combine the days with {option('aggregate', 'monthly:mean')} (or sum, min or max)"
            raise InputError(f"{part.name}: its fields are {seen}, but {owner} is {calendar.frequency}; {cure}")
    check_calendars(parts, calendar, owner if like else parts[0].name, cure)
    return calendar


def check_calendars(parts: Sequence[Part], calendar: Calendar, owner: str, cure: str) -> None:
    for part in parts:
        if not calendar.matches(Calendar(calendar.frequency, part.time.calendar)):
            raise InputError(
                f"{part.name}: its calendar is {part.time.calendar}, but that of {owner} is {calendar.name}; "
                f"convert its calendar, or {cure}"
            )


def by_variable(parts: Sequence[Part]) -> dict[str, list[Part]]:
    holders = defaultdict(list)
    for part in parts:
        for name in part.names:
            holders[name].append(part)
    return holders


def is_subdaily(parts: Sequence[Part]) -> bool:
    """Whether one variable's parts have several steps a day. A day's hours may lie in several files."""
    for part in parts:
        if np.unique(_whole(part.time.days)).size < np.unique(part.time.days).size:
            return True
    # Files of different stations may each have their own hour of reading.
    alike = [part for part in parts if not part.time.bounded and part.domain is parts[0].domain]
    if not alike:
        return False
    counts = np.unique(_whole(np.unique(np.concatenate([part.time.days for part in alike]))), return_counts=True)[1]
    single = all(part.time.days.size == 1 for part in alike)
    return bool(np.mean(counts > 1) > (0 if single else 0.9) or (alike[0].time.width and counts.size == 1))


def is_finer(parts: Sequence[Part], frequency: Frequency) -> bool:
    hours = any(is_subdaily(holders) for holders in by_variable(parts).values())
    return hours or (frequency == "monthly" and "daily" in _evidence(parts))


def periods_of(part: Part, calendar: Calendar) -> Array:
    """The period of each step, in the file's order."""
    days = _whole(part.time.days)
    periods = days if calendar.frequency == "daily" else months_and_days(part.time.calendar, days)[0]
    distinct, counts = np.unique(periods, return_counts=True)
    if counts.max() > 1:
        label = calendar.label(distinct[counts.argmax()])
        raise InputError(f"{part.name}: {counts.max()} times fall in {label}; keep one field for each period")
    return periods


def _whole(days: Array) -> Array:
    return np.floor(days).astype(np.int64)


def _check_steps(parts: Sequence[Part]) -> None:
    for name, holders in by_variable(parts).items():
        if is_subdaily(holders):
            culprit = next((part for part in holders if is_subdaily([part])), holders[0])
            raise InputError(
                f"{culprit.name}: '{name}' is sub-daily, with steps shorter than a day; combine them with "
                f"{option('aggregate', 'daily:mean')} (or sum, min or max, and monthly for months)"
            )


def _evidence(parts: Sequence[Part]) -> list[Frequency | None]:
    """What each part shows of its frequency. Files of one time are judged together, variable by variable."""
    singles = defaultdict(list)
    for part in parts:
        if part.time.days.size == 1:
            singles[part.names].append(part.time.days[0])
    pooled = {names: spacing(np.array(days), parts[0].time.calendar) for names, days in singles.items()}
    return [
        part.time.bounded
        or (pooled[part.names] if part.time.days.size == 1 else spacing(part.time.days, part.time.calendar))
        for part in parts
    ]


def spacing(moments: Array, calendar: str) -> Frequency | None:
    """The frequency that the gaps between times show, if any."""
    days = np.unique(_whole(moments))
    if days.size < 2:
        return None
    months, day_of_month = months_and_days(calendar, days)
    gaps = np.diff(days)
    regular = np.ptp(day_of_month) <= 3 or (days.size >= _ENOUGH and np.median(gaps) >= 27)
    if regular and np.diff(months).min() == 1:
        return "monthly"
    return "daily" if gaps.min() == 1 else None


def _guess(parts: Sequence[Part], notes: list[str]) -> Frequency:
    name, calendar = parts[0].name, parts[0].time.calendar
    days = np.unique(np.concatenate([_whole(part.time.days) for part in parts]))
    if days.size >= _ENOUGH:
        raise InputError(
            f"{name}: its times are about {np.median(np.diff(days)):.0f} days apart, which is neither monthly nor "
            f"daily; if they are months or days with gaps between them, {_SET_FREQUENCY}"
        )
    months, day_of_month = months_and_days(calendar, days)
    last = days + 1 == day_numbers(calendar, months + 1)
    monthly = np.all(last | np.isin(day_of_month, (1, 15, 16))) and np.unique(months).size == days.size
    guess: Frequency = "monthly" if monthly else "daily"
    date = Calendar("daily", calendar).label(days[0])
    notes.append(
        f"{name}: too few times to show a frequency, so {guess} is a guess from {date}; to be sure, {_SET_FREQUENCY}"
    )
    return guess


def aggregation_for(name: str, parts: Sequence[Part], like: Schema | None, options: ReadOptions) -> Aggregation | None:
    """The aggregation that was asked for or, if the files need one, the store's."""
    how, kept = options.aggregation, aggregate_of(like) if like else None
    held = dict.fromkeys(each for part in parts for each in part.names)
    if how and (unknown := [each for each in how.methods if each not in (*held, *(like.names if like else ()))]):
        raise InputError(
            f"{name}: {option('aggregate')} names '{unknown[0]}', which is not read; choose among {', '.join(held)}"
        )
    if like and how and how.frequency != like.calendar.frequency:
        raise InputError(
            f"{name}: the store is {like.calendar.frequency}; use another for {option('aggregate', options.aggregate)}"
        )
    if not (like and (before := ReadOptions(aggregate=kept).aggregation)):
        return how
    made = f"the store was made with {option('aggregate', kept)}"
    if how and any(how.method(each) != before.method(each) for each in like.names):
        raise InputError(f"{name}: {made}; leave out {option('aggregate')}, or use another store")
    if how or is_finer(parts, before.frequency):
        return before
    raise InputError(
        f"{name}: its fields seem to be already {before.frequency}, but {made}; "
        "give that option if they were combined in the same way, or use another store"
    )


@dataclass(frozen=True, eq=False)
class SamplingInterval:
    """How often a variable is given: `per_day` is 0 for months, and `ticks` names each step by a second within it."""

    ticks: dict[Part, Array]
    per_day: int
    backward: bool = False  # whether stamps were taken to end their steps

    @property
    def words(self) -> str:
        return {0: "months", 1: "days"}.get(self.per_day, f"{self.per_day} steps a day")


def sampling_interval(variable: str, parts: Sequence[Part], target: Frequency, summed: bool) -> SamplingInterval:
    """The sampling interval of `variable`, from the parts that hold it."""
    calendar = parts[0].time.calendar
    shown = {part: part.time.bounded or spacing(part.time.days, calendar) for part in parts}
    if is_subdaily(parts):
        return _within_days(variable, parts, summed)
    days = {part: _whole(part.time.days) for part in parts}
    monthly = [part for part in parts if shown[part] == "monthly"]
    if monthly or (not any(shown.values()) and spacing(np.concatenate(list(days.values())), calendar) == "monthly"):
        if target == "daily":
            name = (monthly or parts)[0].name
            raise InputError(
                f"{name}: '{variable}' is monthly, and cannot be made daily; leave out {option('aggregate')}"
            )
        if other := next((part for part in parts if shown[part] == "daily"), None):
            raise InputError(f"{other.name}: '{variable}' is daily, but monthly in {monthly[0].name}; read them apart")
        months = {part: months_and_days(calendar, each)[0] for part, each in days.items()}
        return SamplingInterval({part: day_numbers(calendar, m) * DAY for part, m in months.items()}, 0)
    return SamplingInterval({part: each * DAY for part, each in days.items()}, 1)


def _within_days(variable: str, parts: Sequence[Part], summed: bool) -> SamplingInterval:
    if summed:
        _refuse_growing_spans(variable, parts)
    # To the minute, since times in float32 are no better.
    ticks = {part: np.round(part.time.days * 1440).astype(np.int64) * 60 for part in parts}
    own = {part: _per_day(each) for part, each in ticks.items() if each.size > 2}
    (first, usual), *_ = own.items() or [(parts[0], 0)]
    for part, count in own.items():
        if count != usual:
            raise InputError(
                f"{part.name}: '{variable}' has {count} step{'s' * (count > 1)} a day, but {usual} in {first.name}; "
                "replay the files one after the other"
            )
    # Files of different stations may each keep their own minutes.
    alike = [part for part in parts if part.domain is parts[0].domain]
    per_day = _per_day(np.concatenate([ticks[part] for part in alike]))
    backward = [part for part in parts if not part.time.width and _ends_its_step(part, variable)]
    ticks |= {part: ticks[part] - DAY // per_day // 2 for part in backward}
    per_day = _per_day(np.concatenate([ticks[part] for part in alike]))
    if (width := parts[0].time.width) and (summed or per_day == 1):
        per_day = max(per_day, round(1 / width))
    return SamplingInterval(ticks, per_day, bool(backward))


def _refuse_growing_spans(variable: str, parts: Sequence[Part]) -> None:
    """Refuse totals from one start to several ends, as when each step of a forecast has its own file."""
    widths: dict[tuple[int, int], float] = {}
    for part in parts:
        if width := part.time.width or float(part.time.bounded == "daily"):
            start = round((part.time.days.min() - width / 2) * 1440)
            if abs(widths.setdefault((id(part.domain), start), width) - width) > 1 / 1440:
                raise InputError(
                    f"{part.name}: '{variable}' covers the same hours as in another file, so it is a running total; "
                    "give only the files of the step that ends each day"
                )


def _per_day(ticks: Array) -> int:
    ticks = np.unique(ticks)
    if ticks.size < 2:
        return 1
    gaps, counts = np.diff(ticks), np.unique(ticks // DAY, return_counts=True)[1]
    step = int(np.quantile(gaps, 0.25, method="lower"))
    even = max(1, round(DAY / step))
    if counts.size <= 2 or counts.max() >= even:
        return even
    # Uneven hours, such as 7, 14 and 21, or only those of daylight.
    return int(counts.max())


def _ends_its_step(part: Part, variable: str) -> bool:
    if kind := part.dataset.variables[variable].attrs.get("GRIB_stepType"):
        return kind in ("accum", "avg", "max", "min")
    return variable in _TOTALS and "grib_to_netcdf" in str(part.dataset.attrs.get("history"))


class ResampledArchive(Archive):
    """An archive of days or months, combined from `steps`, whose periods are the ticks of the `intervals`."""

    def __init__(self, steps: Archive, intervals: Mapping[str, SamplingInterval], how: Aggregation) -> None:
        self.name, self.schema, self.notes, self._steps = steps.name, steps.schema, steps.notes, steps
        self._intervals = [intervals.get(name, SamplingInterval({}, 1)) for name in self.schema.names]
        self._methods = [how.method(name) for name in self.schema.names]
        self._owners = self._period_of(steps.periods)
        self._kept = [self._whole_periods(column) for column in range(len(self._methods))]
        self.periods = np.unique(np.concatenate(self._kept))
        if not self.periods.size:
            raise InputError(
                f"{self.name}: no {self._unit} has enough steps for {option('aggregate')}; "
                "give all the files that cover one"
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

    def preliminary(self, period: int) -> frozenset[int]:
        first, stop = np.searchsorted(self._owners, [period, period + 1])
        early = self._steps.preliminary_in(self._steps.periods[first:stop])
        return frozenset(column for column in early if period in self._kept[column])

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
        per_day = self._intervals[column].per_day
        if self._unit == "day" or not per_day:
            return np.full_like(periods, max(per_day, 1))
        start, end = (day_numbers(self.schema.calendar.name, periods + ahead) for ahead in (0, 1))
        return (end - start) * per_day

    def _share(self, column: int) -> float:
        return 1.0 if self._methods[column] == "sum" else LEAST_SHARE

    def _whole_periods(self, column: int) -> Array:
        if not self._intervals[column].ticks:
            return np.empty(0, np.int64)  # a variable of the store that the files lack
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
            highest = f"daily:{name}=max"
            raise InputError(
                f"{self.name}: '{name}' only grows through each day, so it is a running total, as in ERA5-Land; "
                f"take each day's total with {option('aggregate', highest)}"
            )
