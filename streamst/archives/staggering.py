"""Monthly variables that share a time axis but not their stamps, as when ERA5's 00:00 and 06:00 files are merged."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.formats import decoding
from streamst.archives.times import TimeAxis
from streamst.fields.days import months_and_days
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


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
