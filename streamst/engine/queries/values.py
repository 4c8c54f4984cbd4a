"""What a stream has received: the values, their flags, and estimates in the place of the missing and the bad."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.resources import check_memory
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner
from streamst.errors import option
from streamst.fields import to_dataset
from streamst.fields.cf import cell_attributes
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
        _add(dataset, variable.name, "expected", expected[..., index], {**variable.attrs, **about})
    return dataset


def values(log: StreamLog, periods: range, title: str = "The values as they were received") -> "xr.Dataset":
    """The values as they were received, and their flags. The log must have been stepped through."""
    numbers = 6 * len(periods) * log.schema.domain.size * len(log.schema.names)
    check_memory(numbers, f"ask for fewer periods with {option('start')} and {option('end')}")
    received = _gathered(log, periods, log.received_fields(periods.start, periods.stop), np.nan)
    flagged = _gathered(log, periods, log.flags(periods.start, periods.stop), np.int8(0))
    dataset = to_dataset(log.schema, np.array(periods), {}, title=title)
    dims, shape = ("time", *log.schema.domain.dims), (len(periods), *log.schema.domain.shape)
    for index, variable in enumerate(log.schema.variables):
        attrs = {**variable.attrs, **cell_attributes(log.schema.domain)}
        dataset[variable.name] = (dims, received[..., index].reshape(shape), attrs)
    for index, name in enumerate(log.schema.names):
        _add(dataset, name, "flag", flagged[..., index], {"long_name": f"why {name} was flagged", **_FLAG_ATTRS})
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
        meanings = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "observed estimated"}
        _add(dataset, name, "filled", estimated.astype(np.int8), {"long_name": f"source of {name}", **meanings})
        about = {"long_name": f"standard deviation of the estimate of {name}"} | (
            {"units": variable.units} if variable.units else {}
        )
        _add(dataset, name, "sd", np.where(estimated, sd, 0 * own), about)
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


def _add(dataset: "xr.Dataset", name: str, suffix: str, array: Array, attrs: dict[str, Any]) -> None:
    """Add a note on a variable's values. As one of its CF ancillary variables, it is passed over by a replay."""
    key, own = f"{name}_{suffix}", dataset.variables[name]
    while key in dataset:  # The stream may itself have a variable such as sst_sd.
        key += "_"
    own.attrs["ancillary_variables"] = f"{own.attrs.get('ancillary_variables', '')} {key}".strip()
    mapping = {"grid_mapping": own.attrs["grid_mapping"]} if "grid_mapping" in own.attrs else {}
    dataset[key] = (own.dims, array.reshape(own.shape), attrs | mapping)
