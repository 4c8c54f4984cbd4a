"""CF station series in which each station has its own times: contiguous, indexed, or padded."""

from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.times import find_time
from streamst.errors import InputError
from streamst.fields import Calendar
from streamst.fields.days import day_numbers, months_and_days
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_MOST_VALUES = 250_000_000  # these are laid out in memory


def _densified(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """The dataset along (time, station), or as it is if it is not ragged."""
    import xarray as xr

    if not (found := _station_index(dataset)):
        return dataset
    station, dims, owners, helper = found
    flat = xr.Dataset()
    kept = np.flatnonzero((owners >= 0) & (owners < dataset.sizes[station]))
    for name, each in dataset.variables.items():
        if set(dims) <= set(each.dims) and name != helper:
            ordered = each.transpose(*dims, ...)
            values = ordered.values.reshape(owners.size, *ordered.shape[len(dims) :])[kept]
            flat[name] = xr.Variable(("\0", *ordered.dims[len(dims) :]), values, each.attrs, each.encoding)
    time, owners = find_time(flat), owners[kept].astype(np.int64)
    moments, slots = np.unique(_shared_times(time.days, owners, time.calendar, time.bounded), return_inverse=True)
    shape = (moments.size, dataset.sizes[station])
    check_size("", np.unique(np.floor(moments)).size, shape[1], 1)
    fields = {name: each.variable for name, each in flat.data_vars.items() if each.dtype.kind in "fiu"}
    fields = {
        name: each
        for name, each in fields.items()
        if name != time.name and not str(name).endswith(("_bnds", "_bounds"))
    }
    if shape[0] * shape[1] * sum(each[0].size for each in fields.values()) > _MOST_VALUES:
        raise InputError(f"its {shape[1]:,} stations have {shape[0]:,} times, too many to lay out; split it by years")
    cells, counts = np.unique(slots * shape[1] + owners, return_counts=True)
    if counts.max() > 1:
        slot, owner = divmod(int(cells[counts.argmax()]), shape[1])
        day = Calendar("daily", time.calendar).label(int(moments[slot] // 1))
        raise InputError(f"station number {owner + 1} has the same time twice, on {day}; drop the duplicate")
    result = dataset.drop_dims(dims[-1]).drop_vars([helper], errors="ignore")
    for name, each in fields.items():
        dense = np.full((*shape, *each.shape[1:]), np.nan, np.result_type(np.float32, each.dtype))
        dense[slots, owners] = each.values
        packing = {key: value for key, value in each.encoding.items() if "chunk" not in key}
        result[name] = xr.Variable(("time", station, *each.dims[1:]), dense, each.attrs, packing)
    notes.append("its stations each have their own times, which were laid along one axis")
    return result.assign_coords(time=("time", moments, {"units": "days since 1970-01-01", "calendar": time.calendar}))


def _station_index(dataset: "xr.Dataset") -> tuple[str, tuple[str, ...], Array, str] | None:
    """The stations' dimension, those of the readings, each reading's station or -1, and the variable that said so."""
    for name, each in dataset.variables.items():
        if each.ndim == 1 and (sample := each.attrs.get("sample_dimension")) in dataset.dims:
            ends = np.cumsum(np.nan_to_num(each.values))
            if ends[-1] > dataset.sizes[sample]:
                raise InputError(
                    f"'{name}' counts more readings than there are; the file is damaged, so fetch it again"
                )
            return (
                str(each.dims[0]),
                (str(sample),),
                np.searchsorted(ends, np.arange(dataset.sizes[sample]), "right"),
                str(name),
            )
        if each.ndim == 1 and (station := each.attrs.get("instance_dimension")) in dataset.dims:
            return str(station), (str(each.dims[0]),), np.nan_to_num(each.values, nan=-1), str(name)
    stations = {each.dims[0] for each in dataset.variables.values() if each.ndim and "cf_role" in each.attrs}
    stations |= {
        dataset[name].dims[0] for name in ("lat", "latitude") if name in dataset.variables and dataset[name].ndim
    }
    for name, each in dataset.variables.items():
        timed = name == "time" or (each.attrs.get("standard_name") == "time" and "time" not in dataset.variables)
        if timed and each.ndim == 2 and len(own := stations & set(each.dims)) == 1:
            ordered = each.transpose(*own, ...)
            values = ordered.values
            known = np.abs(values) < 1e30 if values.dtype.kind in "fiu" else ordered.notnull().values
            owners = np.where(known, np.arange(len(values))[:, None], -1).ravel()
            return str(ordered.dims[0]), tuple(map(str, ordered.dims)), owners, ""
    return None


def _shared_times(days: Array, owners: Array, calendar: str, bounded: str | None) -> Array:
    """Stations stamp the same day at different hours, and the same month on different days."""
    whole = np.floor(days).astype(np.int64)
    months = months_and_days(calendar, whole)[0]

    def once_in(periods: Array) -> bool:
        return np.unique(periods * (owners.max() + 1) + owners).size == owners.size

    if bounded == "monthly" or (once_in(months) and owners.size > np.unique(owners).size):
        return day_numbers(calendar, months, np.ones_like(months)).astype(float)
    return whole.astype(float) if once_in(whole) else days
