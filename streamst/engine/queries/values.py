"""What a stream has received: the values, their flags, and estimates in the place of the missing and the bad."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.resources import check_memory
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner
from streamst.errors import option
from streamst.fields import to_dataset
from streamst.maths.arrays import Array
from streamst.online.quality.flags import Flag

if TYPE_CHECKING:
    import xarray as xr

_FLAG_ATTRS = {
    "flag_values": np.array(list(Flag), np.int8),
    "flag_meanings": " ".join(each.name.lower() for each in Flag),
}


def flags(runner: Runner, periods: range, progress: Progress | None) -> "xr.Dataset":
    """The values as received, their flags, and what was expected. The checks are run again from a snapshot."""
    log = runner.log
    dataset = values(log, periods, "Quality flags")
    expected = _blank(log, periods, np.nan)
    for period, verdict in runner.verdicts(periods, progress):
        expected[period - periods.start, : verdict.expected.shape[1]] = verdict.expected.T
    for index, variable in enumerate(log.schema.variables):
        about = {"long_name": f"{variable.name} as the other sites and the past implied it"}
        _add(dataset, f"{variable.name}_expected", expected[..., index], variable.name, {**variable.attrs, **about})
    return dataset


def values(log: StreamLog, periods: range, title: str = "The values as they were received") -> "xr.Dataset":
    """The values as they were received, and their flags. The log must have been stepped through."""
    numbers = 6 * len(periods) * log.schema.domain.size * len(log.schema.names)
    check_memory(numbers, f"ask for fewer periods with {option('start')} and {option('end')}")
    received = _gathered(log, periods, log.received_fields(periods.start, periods.stop), np.nan)
    flagged = _gathered(log, periods, log.flags(periods.start, periods.stop), np.int8(0))
    dataset = to_dataset(log.schema, np.array(periods), {}, title=title)
    dims = ("time", *log.schema.domain.dims)
    for index, variable in enumerate(log.schema.variables):
        name, shape = variable.name, (len(periods), *log.schema.domain.shape)
        dataset[name] = (
            dims,
            received[..., index].reshape(shape),
            {**variable.attrs, "ancillary_variables": f"{name}_flag"},
        )
        _add(
            dataset, f"{name}_flag", flagged[..., index], name, {"long_name": f"why {name} was held out", **_FLAG_ATTRS}
        )
    return dataset


def filled(log: StreamLog, periods: range, smoothed: "xr.Dataset", forecast: Sequence[str]) -> "xr.Dataset":
    """The values that the model was given, and the smoothed estimate of a reading wherever there is none."""
    dataset = values(log, periods, "The good values, with estimates in the place of the rest")
    good = _gathered(log, periods, log.fields(periods.start, periods.stop), np.nan)
    for index, variable in enumerate(log.schema.variables):
        name = variable.name
        own = good[..., index].reshape(dataset[name].shape)
        mean, sd = (smoothed[f"{name}_{each}"].values if name in forecast else own * np.nan for each in ("mean", "sd"))
        estimated = np.isnan(own) & np.isfinite(mean)
        dataset[name].values = np.where(estimated, mean, own)
        dataset[name].attrs["ancillary_variables"] = f"{name}_flag {name}_filled {name}_sd"
        meanings = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "observed estimated"}
        _add(dataset, f"{name}_filled", estimated.astype(np.int8), name, {"long_name": f"source of {name}", **meanings})
        about = {"long_name": f"standard deviation of the estimate of {name}"} | (
            {"units": variable.units} if variable.units else {}
        )
        _add(dataset, f"{name}_sd", np.where(estimated, sd, 0 * own), name, about)
    return dataset


def _blank(log: StreamLog, periods: range, fill: Any) -> Array:
    return np.full((len(periods), log.schema.domain.size, len(log.schema.names)), fill)


def _gathered(log: StreamLog, periods: range, rows: Iterator[Array | None], fill: Any) -> Array:
    """Each period's (sites, variables) as one array, over all the sites."""
    out = _blank(log, periods, fill)
    for target, row in zip(out, rows, strict=True):
        if row is not None:
            target[: len(row)] = row
    return out


def _add(dataset: "xr.Dataset", name: str, array: Array, like: str, attrs: dict[str, Any]) -> None:
    dataset[name] = (dataset[like].dims, array.reshape(dataset[like].shape), attrs)
