"""Bring other layouts to the plain one: fields along one time axis, at sites that stay where they are."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.axes import USUAL_NAMES
from streamst.archives.formats import decoding
from streamst.archives.ragged import _densified
from streamst.archives.times import find_time
from streamst.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def normalise_layout(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    if "valid_time" in dataset.variables and (valid := dataset.variables["valid_time"]).ndim == 2:
        # From a forecast's start and its step, of which one may be single.
        dataset = dataset.isel({dim: 0 for dim in valid.dims[::-1] if dataset.sizes[dim] == 1})
    with decoding():
        return _unrotated(_with_degree_units(_densified(_with_time_from_parts(dataset), notes)), notes)


def with_static_coordinates(dataset: "xr.Dataset", time_dim: str | None) -> "xr.Dataset":
    """Coordinates that are repeated for every time, as by WRF or by xarray's concat, are taken once."""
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
    """A raster's x and y may have no units, and only its grid mapping say that they are longitude and latitude."""
    if not any(each.attrs.get("grid_mapping_name") == "latitude_longitude" for each in dataset.variables.values()):
        return dataset
    units = {"x": "degrees_east", "y": "degrees_north"}
    bare = [name for name in units if name in dataset.coords and not dataset[name].attrs.get("units")]
    return dataset.assign_coords({name: dataset[name].assign_attrs(units=units[name]) for name in bare})


def _unrotated(dataset: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """Add true latitudes and longitudes to a grid with a rotated pole that lacks them."""
    import xarray as xr

    named = {str(each.attrs.get("standard_name", name)): each for name, each in dataset.variables.items()}
    pole = next((each.attrs for each in dataset.variables.values() if "grid_north_pole_latitude" in each.attrs), None)
    rlat, rlon = named.get("grid_latitude", named.get("rlat")), named.get("grid_longitude", named.get("rlon"))
    if rlat is None or rlon is None or {"latitude", "lat"} & {*named, *dataset.variables}:
        return dataset
    if pole is None:
        notes.append("its grid is rotated about a pole that it does not give, so places are in rotated degrees")
        return dataset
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
