"""A dataset's sites as a Domain: their axes, found by CF attributes and then by usual names, ids and covariates."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.cf.grid_mapping import read_grid_mapping
from streamst.archives.cf.time_axis import find_time
from streamst.archives.errors import decoding
from streamst.errors import InputError, option
from streamst.fields import Coordinate, Domain
from streamst.fields.domain import kilometres_per
from streamst.fields.limits import check_size
from streamst.fields.names import USUAL_NAMES, composed
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_ID_ROLES = {"timeseries_id", "station_id"}
ID_NAMES = {"station_id", "stationid", "stid", "site_id", "wmo_id", "id", "station", "site"}
# Others are dropped: they describe how the input was packed, or point at variables that the output lacks.
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive", "cf_role", "comment")
_DEGREE_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}
_NOT_SITES = {"level", "lev", "plev", "pressure_level", "depth", "height", "z", "expver", "step", "bnds", "nv"}
_NOT_SITES |= {"number", "member", "ens", "ensemble", "realization", "member_id", "quantile", "draw"}
_ANYWHERE = "\0"  # no file has a variable of this name
_STANDARD_NAMES = {
    "latitude": "lat",
    "longitude": "lon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
_DEGREES = {"north": "lat", "n": "lat", "east": "lon", "e": "lon"}
_BACKWARD = re.compile(r"(deg(ree)?s?\.?|[°º])?[ _]?(w|west|s|south)", re.IGNORECASE)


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
    mapping = read_grid_mapping(dataset, dims, coordinates) if axis_names else None
    domain = Domain(dims, shape, coordinates, dict(axis_names), id_name, grid_mapping=mapping)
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
    attrs = {**coordinate.attrs, "units": _DEGREE_UNITS[axis]}
    return Coordinate(coordinate.dims, np.degrees(coordinate.values), attrs)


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


def unplaced_dims(dataset: "xr.Dataset", time_dim: str | None, fields: Sequence[str]) -> set[str]:
    """The dimensions of sites with no coordinates: the widest field's, less its levels and ensemble members."""

    def holds_sites(dim: str) -> bool:
        attrs = dataset.variables[dim].attrs if dim in dataset.variables else {}
        vertical = attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") == "realization"
        return dim != time_dim and dim.lower() not in _NOT_SITES and not vertical

    numeric = [dataset.variables[name] for name in fields if dataset.variables[name].dtype.kind in "fiub"]
    dims = max(([dim for dim in map(str, each.dims) if holds_sites(dim)] for each in numeric), key=len, default=[])
    dims = [dim for dim in dims if dataset.sizes[dim] != 1] or dims[-1:]
    if len(dims) > 2:
        raise InputError(
            f"no coordinates say where its sites are, and it has the dimensions {', '.join(dims)} besides time; "
            f"keep one value of those that are not sites, as with {option('select', {dims[0]: 'VALUE'})}"
        )
    return set(dims)


def normalise_id(identity: str) -> str:
    """A station id without its leading zeros, case or Unicode form, which a program or a person may have changed."""
    found = re.fullmatch(r"0*([0-9]+)(\.0)?", identity)
    return found[1] if found else composed(identity).casefold()


def read_static_domain(dataset: "xr.Dataset", like: Domain) -> Domain:
    """The domain of a dataset that need have no fields, such as a mask. Its axes are of the kind that `like` has."""
    import xarray as xr

    time_dim = "time" if "time" in dataset.dims else None
    with suppress(InputError):
        time_dim = find_time(dataset).dim
    # Axes are judged by the fields that they place, and a bare grid has none: this stands in for one, at no cost.
    everywhere = xr.Variable(tuple(dataset.sizes), np.broadcast_to(np.int8(0), tuple(dataset.sizes.values())))
    axis_names = find_axes(dataset.assign({_ANYWHERE: everywhere}), time_dim, [_ANYWHERE], like.geographic)
    if set(axis_names) != set(like.axis_names):
        raise InputError(
            f"its sites are placed by {' and '.join(axis_names)}, but those of the stream by "
            f"{' and '.join(like.axes)}; give it the same kind of coordinates"
        )
    dims = site_dims(dataset, time_dim, list(axis_names.values()))
    of_axes = [dim for axis in ("lat", "lon", "y", "x") if axis in axis_names for dim in dataset[axis_names[axis]].dims]
    order = next((each.dims for each in dataset.data_vars.values() if dims <= set(each.dims)), of_axes)
    fixed = [str(name) for name, each in dataset.variables.items() if time_dim not in each.dims]
    return read_domain(dataset, tuple(dict.fromkeys(str(dim) for dim in order if dim in dims)), axis_names, fixed, [])


def find_axes(
    dataset: "xr.Dataset", time_dim: str | None, fields: Sequence[str], geographic: bool = True
) -> dict[str, str]:
    """The names of "lat" and "lon", or of "x" and "y": the pair that places most of `fields`.

    `geographic` says which kind wins where both do equally well.
    """
    found: dict[str, dict[str, int]] = {axis: {} for axis in USUAL_NAMES}
    for name, variable in dataset.variables.items():
        moves = time_dim in variable.dims and dataset.sizes[time_dim] > 1
        if variable.dtype.kind in "fiu" and not moves and (role := _axis_role(name, variable)):
            found[role[0]][str(name)] = role[1]

    ranked = []
    for first, second in (("lat", "lon"), ("x", "y")):
        preferred = (first == "lat") == geographic
        for a, b in product(found[first], found[second]):
            dims = site_dims(dataset, time_dim, (a, b))
            placed = [name for name in fields if name not in (a, b) and dims <= set(dataset.variables[name].dims)]
            if placed and len(dims) <= 2:
                check_size("", 0, math.prod(dataset.sizes[dim] for dim in dims), 0)
                with decoding():
                    whole = all(np.isfinite(dataset.variables[name].values).all() for name in (a, b))
                # A scalar pair, such as a projection's origin, fits every variable but must not hide the real axes.
                rank = (bool(dims), len(placed), whole, preferred, found[first][a] + found[second][b])
                ranked.append((rank, {first: a, second: b}))
    if not ranked:
        names = ", ".join(map(str, dataset.coords)) or "none"
        raise InputError(
            f"no coordinates say where its sites are (found: {names}); add lat and lon, or x and y, "
            "that do not vary in time"
        )
    return max(ranked, key=lambda entry: entry[0])[1]


def has_axes(dataset: "xr.Dataset", time_dim: str | None) -> bool:
    """Whether anything looks like an axis. If so, a file whose axes are of no use is at fault, and not unplaced."""
    roles = [(_axis_role(name, each), time_dim in each.dims) for name, each in dataset.variables.items()]
    # A field may well be called x or y.
    return any(role and not (moves and role[0] in "xy") for role, moves in roles)


def site_dims(dataset: "xr.Dataset", time_dim: str | None, axis_names: Sequence[str]) -> set[str]:
    return {str(dim) for name in axis_names for dim in dataset.variables[name].dims if dim != time_dim}


def _axis_role(name: Hashable, variable: "xr.Variable") -> tuple[str, int] | None:
    """Which axis a variable is, and how sure that is."""
    standard_name = str(variable.attrs.get("standard_name", ""))
    units = str(variable.attrs.get("units", "")).lower()
    usual = next((axis for axis, names in USUAL_NAMES.items() if str(name).lower() in names), None)
    if standard_name in ("grid_latitude", "grid_longitude"):
        # Turning the pole keeps distances, so these serve where true latitudes are absent.
        return standard_name.removeprefix("grid_")[:3], 0
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name], 3
    in_degrees = units.startswith("deg")
    if in_degrees and (axis := _DEGREES.get(units.removeprefix("degree").removeprefix("s").strip("_ "))):
        return axis, 2
    axis = {"X": "x", "Y": "y"}.get(str(variable.attrs.get("axis", "")).upper())
    if usual in ("lat", "lon") or not (axis := axis or usual):
        return (usual, 1) if usual else None
    return ({"x": "lon", "y": "lat"}[axis] if in_degrees else axis), 1


def in_radians(units: str) -> bool:
    return units.strip().lower() in ("rad", "radian", "radians")


def check_direction(name: str, units: str, degrees: Array) -> None:
    """Refuse angles that count westward or southward. Those that are all negative have only the wrong label."""
    if _BACKWARD.fullmatch(units.strip()) and (degrees > 0).any():
        raise InputError(
            f"'{name}' counts degrees west or south; make west and south negative, and call them east and north"
        )
