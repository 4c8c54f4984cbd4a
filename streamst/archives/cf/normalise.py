"""Bring a dataset to the standard layout: fields along one time axis, at sites that do not move."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.cf.time_axis import find_time
from streamst.archives.errors import decoding
from streamst.errors import InputError
from streamst.fields import Calendar
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.fields.limits import check_size
from streamst.fields.names import USUAL_NAMES
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_MOST_VALUES = 250_000_000  # these are laid out in memory


def normalise_layout(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """The dataset with one time coordinate, ragged series made dense, and its places in true degrees."""
    if "valid_time" in dataset.variables and (valid := dataset.variables["valid_time"]).ndim == 2:
        # From a forecast's start and its step, of which one may be single.
        dataset = dataset.isel({dim: 0 for dim in valid.dims[::-1] if dataset.sizes[dim] == 1})
    with decoding():
        return _unrotated(_with_degree_units(_densified(_with_time_from_parts(dataset), notes)), notes)


def with_static_coordinates(dataset: "xr.Dataset", time_dim: str | None) -> "xr.Dataset":
    """Take once the coordinates that are repeated for every time, as by WRF or by xarray's concat."""
    for name, variable in dataset.variables.items():
        usual = str(name).lower() in USUAL_NAMES["lat"] | USUAL_NAMES["lon"]
        if time_dim in variable.dims and (usual or variable.attrs.get("standard_name") in ("latitude", "longitude")):
            count = variable.sizes[time_dim]
            with decoding():
                first = variable.isel({time_dim: 0}).load()
                others = range(count) if variable.ndim == 1 and count < 100 else (count // 2, count - 1)
                if all(first.equals(variable.isel({time_dim: at})) for at in others):
                    dataset = dataset.drop_vars([name]).assign_coords({name: first})
    return dataset


def _with_time_from_parts(dataset: "xr.Dataset") -> "xr.Dataset":
    """Where only the variables year, month and perhaps day tell the time, spell it as 199106 or 19910615."""
    names = {str(name).lower(): name for name, each in dataset.variables.items() if each.dtype.kind in "fiu"}
    if not {"year", "month"} <= names.keys():
        return dataset
    used = [names[each] for each in ("year", "month", "day") if each in names]
    parts = [dataset.variables[name] for name in used]
    if parts[0].ndim != 1 or any(each.dims != parts[0].dims for each in parts):
        return dataset
    with suppress(InputError):
        find_time(dataset)
        return dataset
    spelled = sum(each.values.astype(float) * 100**power for power, each in enumerate(parts[::-1]))
    return dataset.drop_vars(used).assign_coords(time=(parts[0].dims, spelled))


def _with_degree_units(dataset: "xr.Dataset") -> "xr.Dataset":
    """Give units to a raster's x and y, if only its grid mapping says that they are longitude and latitude."""
    if not any(each.attrs.get("grid_mapping_name") == "latitude_longitude" for each in dataset.variables.values()):
        return dataset
    units = {"x": "degrees_east", "y": "degrees_north"}
    bare = [name for name in units if name in dataset.coords and not dataset[name].attrs.get("units")]
    return dataset.assign_coords({name: dataset[name].assign_attrs(units=units[name]) for name in bare})


def _unrotated(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """Add true latitudes and longitudes to a grid with a rotated pole that lacks them."""
    named = {str(each.attrs.get("standard_name", name)): each for name, each in dataset.variables.items()}
    pole = next((each.attrs for each in dataset.variables.values() if "grid_north_pole_latitude" in each.attrs), None)
    rlat, rlon = named.get("grid_latitude", named.get("rlat")), named.get("grid_longitude", named.get("rlon"))
    if rlat is None or rlon is None or {"latitude", "lat"} & {*named, *dataset.variables}:
        return dataset
    if pole is None:
        notes.append("its grid is rotated about a pole that it does not give, so places are in rotated degrees")
        return dataset
    import xarray as xr

    y, x = xr.broadcast(xr.DataArray(rlat.to_base_variable()), xr.DataArray(rlon.to_base_variable()))
    phi = np.radians(y.values.astype(float))
    lam = np.radians(x.values.astype(float) - float(pole.get("north_pole_grid_longitude", 0)))
    tilt = np.radians(float(pole["grid_north_pole_latitude"]))
    up = np.sin(phi) * np.sin(tilt) + np.cos(phi) * np.cos(lam) * np.cos(tilt)
    out = np.cos(phi) * np.cos(lam) * np.sin(tilt) - np.sin(phi) * np.cos(tilt)
    lon = np.degrees(np.arctan2(np.cos(phi) * np.sin(lam), out)) + float(pole["grid_north_pole_longitude"])
    notes.append("latitudes and longitudes were worked out from its rotated pole")
    return dataset.assign_coords(
        lat=(y.dims, np.degrees(np.arcsin(np.clip(up, -1, 1))), {"units": "degrees_north"}),
        lon=(y.dims, lon % 360 - 180, {"units": "degrees_east"}),
    )


def _densified(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """CF's ragged station series (contiguous, indexed or padded) along (time, station). Others stay as they are."""
    if not (found := _station_index(dataset)):
        return dataset
    import xarray as xr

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
    names = [name for name in flat.data_vars if name != time.name and not str(name).endswith(("_bnds", "_bounds"))]
    fields = {name: flat.variables[name] for name in names if flat[name].dtype.kind in "fiu"}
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
            owners = np.searchsorted(ends, np.arange(dataset.sizes[sample]), "right")
            return str(each.dims[0]), (str(sample),), owners, str(name)
        if each.ndim == 1 and (station := each.attrs.get("instance_dimension")) in dataset.dims:
            return str(station), (str(each.dims[0]),), np.nan_to_num(each.values, nan=-1), str(name)
    stations = {each.dims[0] for each in dataset.variables.values() if each.ndim and "cf_role" in each.attrs}
    stations |= {each.dims[0] for name, each in dataset.variables.items() if name in ("lat", "latitude") and each.ndim}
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
    """One time for the readings of a period, which stations stamp at different hours, or on different days."""
    whole = np.floor(days).astype(np.int64)
    months = months_and_days(calendar, whole)[0]

    def once_in(periods: Array) -> bool:
        return np.unique(periods * (owners.max() + 1) + owners).size == owners.size

    if bounded == "monthly" or (once_in(months) and owners.size > np.unique(owners).size):
        return day_numbers(calendar, months).astype(float)
    return whole.astype(float) if once_in(whole) else days
