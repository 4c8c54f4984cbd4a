"""Tell monthly from daily data, and give each time its period."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from streamst.archives.cf.source import Part
from streamst.errors import InputError, option
from streamst.fields import Calendar, Frequency
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

_SET_FREQUENCY = 'set frequency = "monthly" or "daily"'
_ENOUGH = 4  # fewer times than this may be far apart by chance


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


def check_repeats(part: Part) -> None:
    days = np.sort(part.time.days)
    if (clashes := np.diff(days) == 0).any():
        day = Calendar("daily", part.time.calendar).label(_whole(days)[clashes.argmax()])
        raise InputError(f"{part.name}: the time {day} occurs twice; drop the duplicate")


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
