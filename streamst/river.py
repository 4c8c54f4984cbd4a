"""A stream as one of river's forecasters."""

import os
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from river.time_series.base import Forecaster

from streamst.engine.config import ConfigLike, given_keys, resolve
from streamst.engine.stream import Stream, open_stream, replay
from streamst.errors import InputError
from streamst.fields import Calendar, Frequency
from streamst.store import is_store

# The variable that holds a series of numbers, or a DataArray with no name.
SERIES = "y"


class RiverForecaster(Forecaster):
    """Learns from numbers, or from whole fields, and forecasts their means.

    `y` is a number (None or NaN for a gap), or one field as a DataArray or a Dataset; forecasts are of the same kind.
    A `y` with no time of its own is that of the next period, and the first is that of `start`. `x` and `xs` are not
    used. `stream` is the Stream itself, for quantiles, draws and alerts; it is None until something is learned.

    >>> model = RiverForecaster()
    >>> for y in [3.0, 4.0, 5.0, 4.0] * 9:
    ...     model.learn_one(y)
    >>> len(model.forecast(3))
    3
    """

    def __init__(
        self,
        frequency: Frequency | None = None,
        start: str = "2000-01",
        config: ConfigLike = None,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        self.frequency, self.start, self.config, self.store = frequency, start, config, store
        self.stream: Stream | None = None
        self._kind: type | None = None
        if store is not None and is_store(store):
            self.stream = open_stream(store)
            resolve(given_keys(config), self.stream.config, store)

    def learn_one(self, y: Any, x: dict[Any, Any] | None = None) -> None:
        kind = type(y) if isinstance(y, xr.Dataset | xr.DataArray) else float
        field, config = _as_field(y), given_keys(self.config)
        frequency = self.frequency or config.get("frequency")
        if not _has_time(field):
            calendar, period = self._next_period(frequency or "monthly")
            field, frequency = field.expand_dims(time=calendar.times([period])), calendar.frequency
        if self.stream is None:
            self.stream = replay(field, self.store, config=config | ({"frequency": frequency} if frequency else {}))
        else:
            self.stream.update(field)
        self._kind = kind

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[Any]:
        if self.stream is None:
            raise InputError("there is nothing to forecast from; call learn_one first")
        result = self.stream.forecast(horizon, quantiles=[0.5])
        names = {name: name.removesuffix("_mean") for name in map(str, result.data_vars) if name.endswith("_mean")}
        means = result[list(names)].rename(names)
        first = means[next(iter(names.values()))]
        # A store that was only opened shows by its shape what it was fed.
        if self._kind is float or (self._kind is None and list(means) == [SERIES] and first.size == horizon):
            return first.values.ravel().tolist()
        return [(first if self._kind is xr.DataArray else means).isel(time=lead) for lead in range(horizon)]

    def _next_period(self, frequency: Frequency) -> tuple[Calendar, int]:
        if self.stream is None:
            calendar = Calendar(frequency)
            return calendar, calendar.parse(self.start)
        status = self.stream.status()
        calendar = Calendar(status["frequency"], status["calendar"])
        return calendar, calendar.parse(status["last"]) + 1


def _as_field(y: Any) -> xr.Dataset:
    if isinstance(y, xr.Dataset):
        return y
    if isinstance(y, xr.DataArray):
        return y.to_dataset(name=y.name or SERIES)
    if y is not None and not isinstance(y, Real):
        raise InputError(f"y is a {type(y).__name__}; give a number, or a field as an xarray DataArray or Dataset")
    return xr.Dataset({SERIES: np.nan if y is None else float(y)})


def _has_time(field: xr.Dataset) -> bool:
    """Whether any coordinate holds dates, as numpy's or as cftime's."""
    return "time" in field.variables or any(
        each.dtype.kind == "M" or (each.size and hasattr(each.values.flat[0], "calendar"))
        for each in field.coords.values()
    )
