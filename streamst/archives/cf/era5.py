"""Two habits of ERA5: versions along `expver` (1 is final, 5 preliminary), and months stamped at several hours."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.cf.select import labels
from streamst.archives.cf.time_axis import TimeAxis
from streamst.archives.errors import decoding
from streamst.fields.days import months_and_days
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

EXPVER = "expver"


def final_first(dataset: "xr.Dataset") -> "xr.Dataset":
    """Where versions lie along a dimension, put them in the order in which they are to be believed."""
    if dataset.sizes.get(EXPVER, 0) < 2 or not (early := _preliminary(dataset))[0]:
        return dataset
    return dataset.isel({EXPVER: np.argsort(early, kind="stable")})


def merge_versions(values: Array) -> Array:
    """The first value that is not missing, along the first axis."""
    result = values[0]
    for other in values[1:]:
        result = np.where(np.isnan(result), other, result)
    return result


def by_version(
    dataset: "xr.Dataset", time: TimeAxis, variable: str, notes: list[str]
) -> Iterator[tuple["xr.Dataset", TimeAxis, bool]]:
    """The final steps and the preliminary ones apart, so that final data win whichever file holds them."""
    early = np.zeros(time.days.size, bool)
    if EXPVER in dataset[variable].dims and dataset.sizes[EXPVER] > 1:
        notes.append("merged the versions along 'expver': final data where there are any, otherwise preliminary")
        order, final = np.argsort(time.days), dataset.variables[variable].isel({EXPVER: 0})

        def is_empty(step: int) -> bool:
            with decoding():
                return bool(np.isnan(final.isel({time.dim: step} if time.dim else {}).values).all())

        early[order[bisect_left(order.tolist(), True, key=is_empty) :]] = True
    elif EXPVER in dataset.variables and (dataset[EXPVER].size == 1 or dataset[EXPVER].dims == (time.dim,)):
        early[:] = _preliminary(dataset)
    if early.any():
        notes.append("holds preliminary data (expver 5), which final data replace")
    if early.all() or not early.any():
        yield dataset, time, bool(early[0])
        return
    for kind in (False, True):
        steps = np.flatnonzero(early == kind)
        index = slice(int(steps[0]), int(steps[-1]) + 1) if np.ptp(steps) + 1 == steps.size else steps
        yield dataset.isel({time.dim: index}), replace(time, days=time.days[steps]), kind


def _preliminary(dataset: "xr.Dataset") -> Array:
    return np.array([label.lstrip("0") == "5" for label in labels(dataset, EXPVER)])


def staggered_steps(dataset: "xr.Dataset", time: TimeAxis, names: Sequence[str]) -> dict[str, Array] | None:
    """The steps of each variable, if there is one day a month and each has values at just one of its hours."""
    days = np.floor(time.days).astype(np.int64)
    distinct = np.unique(days)
    hours = np.round((time.days - days) * 24)
    if distinct.size == days.size or np.unique(hours).size < 2:
        return None
    if np.any(months_and_days(time.calendar, distinct)[1] != 1):
        return None
    steps = {}
    for name in names:
        variable, held = dataset.variables[name], set[float]()
        for step, hour in enumerate(hours.tolist()):
            with decoding():
                if hour not in held and variable.isel({time.dim: step}).notnull().any():
                    held.add(hour)
            if len(held) > 1:
                return None
        steps[name] = np.flatnonzero(hours == min(held, default=hours[0]))
    return steps
