"""Gather what a dataset says of its sites into a Domain."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.axes import check_direction, in_radians
from streamst.archives.formats import decoding
from streamst.errors import InputError
from streamst.fields import Coordinate, Domain
from streamst.fields.domain import kilometres_per
from streamst.fields.limits import check_size

if TYPE_CHECKING:
    import xarray as xr

_ID_ROLES = {"timeseries_id", "station_id"}
ID_NAMES = {"station_id", "stationid", "stid", "site_id", "wmo_id", "id", "station", "site"}
# Others are dropped: they describe how the input was packed, or point at variables that the output lacks.
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive", "cf_role", "comment")
_DEGREE_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}


def read_domain(
    dataset: "xr.Dataset",
    dims: tuple[str, ...],
    axis_names: Mapping[str, str],
    fixed: Collection[str],
    notes: list[str],
) -> Domain:
    """The domain along `dims`, with those of the `fixed` variables that hold one number or text for each site."""
    check_size("", 0, math.prod(dataset.sizes[dim] for dim in dims), 0)
    coordinates = {}
    for name in (*axis_names.values(), *fixed):
        variable = dataset.variables[name]
        spare = {dim: 0 for dim in variable.dims if dim not in dims}
        per_site = len(spare) < variable.ndim or not dims or name in axis_names.values()
        if name not in coordinates and per_site and all(dataset.sizes[dim] == 1 for dim in spare):
            coordinate = _coordinate(variable.isel(spare), dims)
            if coordinate is not None:
                coordinates[name] = coordinate
    for axis, name in axis_names.items():
        if axis in _DEGREE_UNITS:
            coordinates[name] = _in_degrees(axis, name, coordinates[name], notes)

    shape = tuple(dataset.sizes[dim] for dim in dims)
    if math.prod(shape) == 0:
        raise InputError(f"there are no sites along {' and '.join(dims)}; check the selection that made it")
    id_name = _id_name(coordinates, dims, axis_names.values(), notes) if len(dims) < 2 else None
    domain = Domain(dims, shape, coordinates, dict(axis_names), id_name)
    for axis, name in axis_names.items():
        _check_axis(domain, axis, name, notes)
    domain.locate(domain.axes)
    return domain


def _coordinate(variable: "xr.Variable", dims: tuple[str, ...]) -> Coordinate | None:
    own = tuple(dim for dim in dims if dim in variable.dims)
    with decoding():
        values = np.array(variable.transpose(*own).values)
    if values.dtype.kind in "OSUT":
        items = values.ravel().tolist()
        if not any(isinstance(item, str | bytes) for item in items):
            return None
        values = np.array([_text(item) for item in items], dtype=str).reshape(values.shape)
    elif values.dtype.kind in "fiub":
        values = values.astype(values.dtype.newbyteorder("="))
    else:
        return None
    return Coordinate(own, values, {key: str(variable.attrs[key]) for key in _KEPT_ATTRIBUTES if key in variable.attrs})


def _in_degrees(axis: str, name: str, coordinate: Coordinate, notes: list[str]) -> Coordinate:
    units = coordinate.attrs.get("units", "")
    check_direction(name, units, coordinate.values)
    if not in_radians(units):
        return coordinate
    notes.append(f"'{name}' was turned from radians into degrees")
    return Coordinate(
        coordinate.dims, np.degrees(coordinate.values), {**coordinate.attrs, "units": _DEGREE_UNITS[axis]}
    )


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        try:
            item = item.decode()
        except UnicodeDecodeError:
            item = item.decode("latin-1")
    return item.strip("\0 ") if isinstance(item, str) else ""


def _id_name(
    coordinates: Mapping[str, Coordinate], dims: tuple[str, ...], axes: Collection[str], notes: list[str]
) -> str | None:
    declared = [name for name, each in coordinates.items() if each.attrs.get("cf_role") in _ID_ROLES]
    usual = [name for name in coordinates if (name in dims or name.lower() in ID_NAMES) and name not in axes]
    for name in declared or usual:
        values = coordinates[name].values.ravel()
        if not declared and any(values.tolist() == list(range(start, start + values.size)) for start in (0, 1)):
            continue  # row numbers change when a station is added
        if np.unique(values).size == values.size:
            return name
        notes.append(f"'{name}' has repeated values, so it is not used to tell stations apart")
    return None


def _check_axis(domain: Domain, axis: str, name: str, notes: list[str]) -> None:
    lost = ~(np.abs(domain.axes[axis]) < 1e30)  # NaN, or a fill value that was never declared
    if lost.any():
        first = f"station {domain.identities[lost.argmax()]}" if domain.id_name else f"site {lost.argmax()}"
        raise InputError(
            f"'{name}' is missing at {lost.sum()} of {domain.size} sites, first at {first}; "
            "give every site a place, or drop those"
        )
    units = domain.coordinates[name].attrs.get("units", "")
    if not domain.geographic and kilometres_per(units) is None:
        raise InputError(f"'{name}' is in '{units}', which is not a known length; give it in m or km")
    if not domain.geographic and not units:
        notes.append(f"'{name}' has no units, and is taken to be in km")
