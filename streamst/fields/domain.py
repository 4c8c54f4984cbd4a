"""The sites of a stream: where they are, what is known of them, and how the input laid them out."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamst.errors import InputError, option
from streamst.maths.arrays import Array

EARTH_RADIUS = 6371.0  # km

_METRES = {"m", "meter", "meters", "metre", "metres"}
_KILOMETRES = {"", "1", "km", "kilometer", "kilometers", "kilometre", "kilometres"}
_FEET = {"ft", "foot", "feet", "us_survey_foot"}


def kilometres_per(units: str) -> float | None:
    """The length of a planar axis's unit, or None if it is not a known length. No unit is taken as km."""
    for names, length in ((_METRES, 1e-3), (_KILOMETRES, 1.0), (_FEET, 3.048e-4)):
        if units.strip().lower() in names:
            return length
    return None


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Numbers or text along some of a domain's dimensions, which it lists in the domain's order."""

    dims: tuple[str, ...]
    values: Array
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Coordinate):
            return NotImplemented
        alike = (self.dims, self.attrs, self.is_text) == (other.dims, other.attrs, other.is_text)
        return alike and np.array_equal(self.values, other.values, equal_nan=not self.is_text)


@dataclass(frozen=True)
class GridMapping:
    """CF's description of a projection or a datum: the name of its variable, and that variable's attributes."""

    name: str
    attrs: Mapping[str, Any]  # text, numbers and lists of numbers

    @property
    def projected(self) -> bool:
        wkt = str(self.attrs.get("crs_wkt", self.attrs.get("spatial_ref", "")))
        return self.attrs.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude" or "PROJ" in wkt


@dataclass(frozen=True)
class Domain:
    """The sites of a stream: every declared one, with data or not, flattened in C order of `dims`.

    `axis_names` says which of the coordinates are "lat" and "lon", or "x" and "y", and `id_name` which one holds the
    stations' ids. Places that answer for another domain have its middle longitude as their `meridian`, so that
    longitude means the same to both as a covariate. Everything else is derived from the coordinates.

    Sites with no coordinates have no `axis_names`. Nothing sets one nearer than another, so all share one position.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]
    axis_names: Mapping[str, str]
    id_name: str | None = None
    meridian: float | None = None
    grid_mapping: GridMapping | None = field(default=None, compare=False)

    @classmethod
    def from_sites(
        cls, axes: Mapping[str, ArrayLike], covariates: Mapping[str, ArrayLike] | None = None, *, units: str = "km"
    ) -> "Domain":
        """Stations along the dimension `site`, at `lat` and `lon`, or at `x` and `y` in `units`."""
        if set(axes) == {"lat", "lon"}:
            attrs = {
                "lat": {"units": "degrees_north", "standard_name": "latitude"},
                "lon": {"units": "degrees_east", "standard_name": "longitude"},
            }
        elif set(axes) == {"x", "y"}:
            attrs = {axis: {"units": units, "standard_name": f"projection_{axis}_coordinate"} for axis in "xy"}
        else:
            raise InputError(f"sites are placed by lat and lon, or by x and y; found {', '.join(axes) or 'neither'}")
        columns = {
            name: np.array(values, dtype=float).ravel() for name, values in {**(covariates or {}), **axes}.items()
        }
        sizes = {len(values) for values in columns.values()}
        if len(sizes) != 1:
            raise InputError(f"{', '.join(columns)} differ in length; give each one value for each site")
        coordinates = {name: Coordinate(("site",), columns[name], attrs.get(name, {})) for name in (*attrs, *columns)}
        return cls(("site",), (sizes.pop(),), coordinates, {axis: axis for axis in attrs})

    def regions(self, weights: Mapping[str, Array]) -> "Domain":
        """A domain along `region`, with a site at the centroid of each named set of weights over these sites."""
        shares = np.array([each / each.sum() for each in weights.values()])
        centres = {axis: shares @ values for axis, values in self.axes.items()}
        if self.geographic:
            # A mean of directions, since a region may straddle the meridian at which longitudes start again.
            lon = self.axes["lon"]
            middle = (lon.min() + lon.max()) / 2
            centres["lon"] = middle + np.angle(shares @ np.exp(1j * np.radians(lon - middle)), deg=True)
        coordinates = {"region": Coordinate(("region",), np.array(list(weights), dtype=str))}
        for axis, values in centres.items():
            name = self.axis_names[axis]
            attrs = {key: text for key, text in self.coordinates[name].attrs.items() if key != "axis"}
            coordinates[name] = Coordinate(("region",), values, attrs | {"long_name": f"{axis} of the centroid"})
        shape, axes = (len(weights),), dict(self.axis_names)
        return Domain(("region",), shape, coordinates, axes, "region", grid_mapping=self.mapping_of_axes)

    @property
    def mapping_of_axes(self) -> GridMapping | None:
        """The grid mapping, if it holds for other places on these axes. A projection says nothing of lat and lon."""
        return self.grid_mapping if self.grid_mapping and self.grid_mapping.projected != self.geographic else None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def placed(self) -> bool:
        return bool(self.axis_names)

    def require_places(self, need: str) -> None:
        if not self.placed:
            cure = f"give the data lat and lon, or x and y (for a CSV, with {option('sites')})"
            raise InputError(f"{need} needs to know where the sites are, and these have no coordinates; {cure}")

    @property
    def geographic(self) -> bool:
        return "lat" in self.axis_names

    @property
    def is_grid(self) -> bool:
        return len(self.dims) == 2

    @cached_property
    def axes(self) -> dict[str, Array]:
        """`lat` and `lon`, or `x` and `y`, at each site, in the input's units."""
        order = ("lat", "lon") if self.geographic else ("x", "y")
        return {axis: self.per_site(self.axis_names[axis]).astype(float) for axis in order if self.placed}

    @cached_property
    def positions(self) -> Array:
        """Points in km, (n, 3) on the sphere or (n, 2) in the plane, so that Euclidean distance is the chord."""
        return self.locate(self.axes) if self.placed else np.zeros((self.size, 2))

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """Every numeric coordinate but the stations' ids, by its name in the input. NaN where the input has none."""
        numeric = (name for name, each in self.coordinates.items() if not each.is_text and name != self.id_name)
        covariates = {name: self.per_site(name).astype(float) for name in numeric}
        if self.meridian is not None:
            covariates[self.axis_names["lon"]] -= 360 * np.round((self.axes["lon"] - self.meridian) / 360)
        return covariates

    @cached_property
    def identities(self) -> tuple[str, ...]:
        """A distinct name for each site that outlasts reordering: its station id, or else its place.

        A site with neither has only its number, from 1.
        """
        if self.id_name is not None:
            ids = self.per_site(self.id_name).tolist()
            return tuple(str(int(each) if isinstance(each, float) and each.is_integer() else each) for each in ids)
        if not self.placed:
            return tuple(str(number + 1) for number in range(self.size))
        first, second = self.axes.values()
        seen: Counter[str] = Counter()
        names = []
        for a, b in zip(first.tolist(), (second % 360 if self.geographic else second).tolist(), strict=True):
            place = f"{a:.7g},{b:.7g}"
            seen[place] += 1
            names.append(place if seen[place] == 1 else f"{place}#{seen[place]}")
        return tuple(names)

    def per_site(self, name: str) -> Array:
        """A coordinate's value at each site."""
        coordinate = self.coordinates[name]
        spread = [size if dim in coordinate.dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)]
        return np.broadcast_to(coordinate.values.reshape(spread), self.shape).reshape(-1)

    def locate(self, axes: Mapping[str, ArrayLike]) -> Array:
        """The positions of points given in the input's units."""
        if not self.placed and not axes:
            return self.positions
        self.require_places("an answer at other places")
        wanted = ("lat", "lon") if self.geographic else ("x", "y")
        if not set(wanted) <= set(axes):
            raise InputError(f"these sites are placed by {' and '.join(wanted)}; found {', '.join(axes) or 'neither'}")
        first, second = (np.asarray(axes[axis], dtype=float).ravel() for axis in wanted)
        if not (np.isfinite(first).all() and np.isfinite(second).all()):
            raise InputError(f"some sites have no {' or '.join(wanted)}; give every site a place, or drop those")
        if not self.geographic:
            units = (self.coordinates[self.axis_names[axis]].attrs.get("units", "") for axis in wanted)
            x, y = (kilometres_per(str(each)) or 1.0 for each in units)
            return np.column_stack([first * x, second * y])
        if np.any(np.abs(first) > 90.001):
            worst = first[np.abs(first).argmax()]
            raise InputError(f"a latitude of {worst:g} is beyond the poles; check that lat and lon are not swapped")
        lat, lon = np.radians(first), np.radians(second)
        return EARTH_RADIUS * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def relative_areas(domain: Domain) -> Array:
    """The area that each site stands for: equal for stations, and cos(lat) for cells evenly spaced in degrees."""
    if not (domain.is_grid and domain.placed):
        return np.ones(domain.size)
    axes = {axis: domain.coordinates[name] for axis, name in domain.axis_names.items()}
    if any(len(each.dims) > 1 for each in axes.values()) and min(domain.shape) > 1:
        return _curvilinear(domain)
    areas = np.cos(np.radians(domain.axes["lat"])).clip(0) if domain.geographic else np.ones(domain.size)
    for axis, coordinate in axes.items():
        if coordinate.values.ndim == 1 and coordinate.values.size > 1:
            values = coordinate.values.astype(float)
            widths = np.abs(np.gradient(np.unwrap(values, period=360) if axis == "lon" else values))
            # Even spacing that was rounded to float32 is still even.
            if np.ptp(widths) > 1e-3 * widths.max():
                spread = [-1 if dim in coordinate.dims else 1 for dim in domain.dims]
                areas = (areas.reshape(domain.shape) * widths.reshape(spread) / widths.max()).ravel()
    return areas


def _curvilinear(domain: Domain) -> Array:
    """The parallelogram that the steps along the two dimensions span."""
    down, across = np.gradient(domain.positions.reshape(*domain.shape, -1), axis=(0, 1))
    squared = (down**2).sum(-1) * (across**2).sum(-1) - (down * across).sum(-1) ** 2
    areas = np.sqrt(squared.clip(0)).ravel()
    return areas / areas.max() if areas.any() else np.ones(domain.size)
