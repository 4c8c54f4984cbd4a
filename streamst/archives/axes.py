"""Find the coordinates that place a dataset's sites: by CF attributes first, and usual names second."""

import math
import re
from collections.abc import Hashable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.formats import decoding
from streamst.errors import InputError
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_STANDARD_NAMES = {
    "latitude": "lat",
    "longitude": "lon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
USUAL_NAMES = {
    "lat": {"lat", "lats", "latitude", "nav_lat", "xlat", "station_lat", "station_latitude"},
    "lon": {"lon", "lons", "long", "lng", "longitude", "nav_lon", "xlong", "station_lon", "station_longitude"},
    "x": {"x", "xc", "easting", "eastings"},
    "y": {"y", "yc", "northing", "northings"},
}
_DEGREES = {"north": "lat", "n": "lat", "east": "lon", "e": "lon"}
_BACKWARD = re.compile(r"(deg(ree)?s?\.?|[°º])?[ _]?(w|west|s|south)", re.IGNORECASE)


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
        for a, b in product(found[first], found[second]):
            dims = site_dims(dataset, time_dim, (a, b))
            placed = [name for name in fields if name not in (a, b) and dims <= set(dataset.variables[name].dims)]
            if placed and len(dims) <= 2:
                check_size("", 0, math.prod(dataset.sizes[dim] for dim in dims), 0)
                with decoding():
                    whole = all(np.isfinite(dataset.variables[name].values).all() for name in (a, b))
                # A scalar pair, such as a projection's origin, fits every variable but must not hide the real axes.
                rank = (
                    bool(dims),
                    len(placed),
                    whole,
                    (first == "lat") == geographic,
                    found[first][a] + found[second][b],
                )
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
