"""Whole days or months, made of a run's steps. A period that they cover only in part is left out."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from streamst.archives.runs.tracks import DAY, Step
from streamst.fields import Calendar
from streamst.fields.calendar import day_numbers, months_and_days

Terms = list[tuple[Step, float]]


@lru_cache(maxsize=4096)
def period_of(calendar: Calendar, moment: int) -> int:
    day = moment // DAY
    return day if calendar.frequency == "daily" else int(months_and_days(calendar.name, np.array(day))[0])


@lru_cache(maxsize=4096)
def start_of(calendar: Calendar, period: int) -> int:
    return DAY * (period if calendar.frequency == "daily" else int(day_numbers(calendar.name, np.array(period))))


def init_of(calendar: Calendar, start: int) -> int:
    """The last period of which a run may have seen any part."""
    return period_of(calendar, start - 1)


def whole_periods(
    calendar: Calendar, steps: Sequence[Step], totals: bool, extreme: bool
) -> Iterator[tuple[int, Terms]]:
    """Each period that the steps cover, with the weights that give its mean, or its total if the steps are `totals`.

    A total that runs on from the start is undone by a weight of -1. An `extreme` cannot be undone.
    """
    instants = {step.end: step for step in steps if step.begin == step.end}
    links: dict[int, list[tuple[int, Step]]] = defaultdict(list)
    for step in steps:
        if step.begin < step.end:
            links[step.begin].append((step.end, step))
            if not extreme:
                links[step.end].append((step.begin, step))
    first, last = min(step.begin for step in steps), max(step.end for step in steps)
    for period in range(period_of(calendar, first), period_of(calendar, last) + 1):
        begin, end = start_of(calendar, period), start_of(calendar, period + 1)
        if path := _path(links, begin, end):
            yield period, [(s, sign if totals else sign * (s.end - s.begin) / (end - begin)) for s, sign in path]
        elif samples := _samples(instants, begin, end):
            yield period, [(step, 1 / len(samples)) for step in samples]


def _path(links: dict[int, list[tuple[int, Step]]], begin: int, end: int) -> Terms:
    """The fewest steps that lead from one moment to another, each with 1 if it is taken forward and -1 if back."""
    paths: dict[int, Terms] = {begin: []}
    waiting = deque([begin] if begin in links else [])
    while waiting and end not in paths:
        here = waiting.popleft()
        for there, step in links.get(here, ()):
            if there not in paths:
                paths[there] = [*paths[here], (step, 1.0 if there > here else -1.0)]
                waiting.append(there)
    return paths.get(end, [])


def _samples(instants: dict[int, Step], begin: int, end: int) -> list[Step]:
    """Instants through the whole of a period at its widest spacing, if that gives at least two to a day."""
    within = sorted(moment for moment in instants if begin <= moment <= end)
    spacing = max(np.diff(within).tolist(), default=DAY)
    if spacing > DAY // 2 or DAY % spacing:
        return []
    moments = range(within[0], within[0] + end - begin, spacing)
    return [instants[moment] for moment in moments] if set(moments) <= set(within) else []
