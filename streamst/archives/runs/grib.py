"""Forecasts in GRIB, as tracks. Each message says for itself when its run started and what time it covers."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from streamst.archives.cf.domain import read_domain
from streamst.archives.errors import decoding
from streamst.archives.files.grib import GribMessage, read_values, scan
from streamst.archives.runs.tracks import DAY, ForecastVariable, Statistic, Step, Track
from streamst.errors import InputError
from streamst.fields import Frequency, Variable
from streamst.maths.arrays import Array

_STATISTICS: dict[str, Statistic] = {"max": "max", "min": "min"}


def grib_variables(file: str, path: Path, release: Callable[[], None]) -> Iterator[ForecastVariable]:
    """Each variable of a GRIB file, on each of its grids."""
    messages, grids = scan(path)
    domains = {
        key: read_domain(
            xr.Dataset(coords=grid.coordinates), grid.dims, {"lat": "latitude", "lon": "longitude"}, (), []
        )
        for key, grid in grids.items()
    }
    kinds = defaultdict(list)
    for message in messages:
        kinds[message.name, message.grid, message.maker].append(message)
    for (name, grid, maker), group in kinds.items():
        first = group[0]
        attrs = {
            key: text
            for key, text in first.attrs.items()
            if key != "GRIB_stepType" and text not in ("", "unknown", "~")
        }
        monthly = first.end - first.start >= 28 * DAY * 60 and first.statistic != "accum"
        yield ForecastVariable(
            file=file,
            variable=Variable(name, attrs),
            domain=domains[grid],
            calendar="standard",
            frequency="monthly" if monthly else "daily",
            maker=maker,
            statistic=_STATISTICS.get(first.statistic, "mean"),
            tracks=partial(_tracks, path.absolute(), group),
            release=release,
            accumulated=any(each.statistic == "accum" for each in group),
        )


def _tracks(path: Path, group: list[GribMessage], frequency: Frequency) -> tuple[list[Track], str]:
    if len(levels := {(each.surface, each.level) for each in group}) > 1:
        raise InputError(
            f"'{group[0].name}' is at {len(levels)} levels; save the one that is wanted, as with grib_copy"
        )
    if len({each.statistic for each in group if each.end > each.start}) > 1:
        raise InputError(f"'{group[0].name}' has several kinds of step; save one `stepType`, as with grib_copy")
    lagged = any(each.indexed > each.issued for each in group)
    steps: dict[tuple[int, str], list[Step]] = defaultdict(list)
    for each in group:
        # Lagged starts number their members anew, or carry on counting.
        member = f"{each.member}/{each.issued}"
        step = Step(each.start // 60, each.end // 60, partial(_read, path, each.offset))
        steps[max(each.issued, each.indexed) // 60, member].append(step)
    how = "runs are dated by their indexingDate" if lagged else "runs are dated by their start"
    how += (
        ", and each step by the time that it covers"
        if any(each.end > each.start for each in group)
        else ", and steps are instants"
    )
    if frequency == "daily" and all(each.start == each.end for each in group) and _once_a_day(group):
        how += ", each of which stands for the day in which it falls"
        days = {key: [(step.end // DAY * DAY, step.read) for step in each] for key, each in steps.items()}
        steps = {key: [Step(day, day + DAY, read) for day, read in each] for key, each in days.items()}
    return [Track(None, start, (member,), each) for (start, member), each in steps.items()], how


def _once_a_day(group: list[GribMessage]) -> bool:
    """Whether steps are whole days apart. A file of one step is taken for a part of a run that has many."""
    leads = {each.lead for each in group}
    return len(leads) > 1 and len({lead % 24 for lead in leads}) == 1


def _read(path: Path, offset: Any) -> Array:
    with decoding(), path.open("rb") as file:
        return read_values(file, offset).astype(np.float32)[None]
