"""A field, the schema that gives its period, rows and columns their meaning, and results laid out by a schema."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamst.fields.calendar import Calendar
from streamst.fields.cf import cell_attributes, feature_type, site_coordinates, time_coordinates
from streamst.fields.domain import Coordinate, Domain, GridMapping
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_LEADING_DIMS = {"mean": (), "sd": (), "quantile": ("quantile",), "draws": ("draw",)}
_WORDS = {"mean": "mean", "sd": "standard deviation", "quantile": "quantiles", "draws": "joint draws"}


@dataclass(frozen=True, eq=False)
class Field:
    """One period's values, (sites, variables), with NaN for those that are missing."""

    period: int
    values: Array


@dataclass(frozen=True)
class Variable:
    """A measured quantity, with whichever of `units`, `long_name` and `standard_name` the input gave.

    `reading` holds any of "select", "levels", "missing", "aggregate", "steps" and "window": how it was read.
    `valid_range` is the least and the most that it can be, of which one may be infinite.
    """

    name: str
    attrs: Mapping[str, str] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict, compare=False)
    valid_range: tuple[float, float] | None = field(default=None, compare=False)

    @property
    def units(self) -> str:
        return self.attrs.get("units", "")

    @property
    def stated_bounds(self) -> dict[str, float]:
        """The finite ends of `valid_range`, as "valid_min" and "valid_max". JSON has no infinity."""
        ends = zip(("valid_min", "valid_max"), self.valid_range or (), strict=False)
        return {key: each for key, each in ends if np.isfinite(each)}


def valid_range_of(bounds: Mapping[str, Any]) -> tuple[float, float] | None:
    """The range whose finite ends are a document's "valid_min" and "valid_max"."""
    ends = float(bounds.get("valid_min", -np.inf)), float(bounds.get("valid_max", np.inf))
    return ends if np.isfinite(ends).any() else None


@dataclass(frozen=True)
class Schema:
    """What a stream's fields mean: the calendar of their periods, their sites and their variables."""

    calendar: Calendar
    domain: Domain
    variables: tuple[Variable, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def to_arrays(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Flat numeric arrays, and a JSON document with all the rest."""
        arrays, coordinates = {}, []
        for index, (name, coordinate) in enumerate(self.domain.coordinates.items()):
            entry = {"name": name, "dims": list(coordinate.dims), "attrs": dict(coordinate.attrs)}
            if coordinate.is_text:
                entry["text"] = coordinate.values.ravel().tolist()
            else:
                # Numbered, because a name from a file need not be a valid key in a store.
                entry["array"] = key = f"coordinate_{index}"
                arrays[key] = coordinate.values.ravel()
            coordinates.append(entry)
        return arrays, {
            "frequency": self.calendar.frequency,
            "calendar": self.calendar.name,
            "variables": [
                {"name": each.name, "attrs": dict(each.attrs)}
                | ({"reading": dict(each.reading)} if each.reading else {})
                | each.stated_bounds
                for each in self.variables
            ],
            "dims": list(self.domain.dims),
            "shape": list(self.domain.shape),
            "coordinates": coordinates,
            "axis_names": dict(self.domain.axis_names),
            "id_name": self.domain.id_name,
        } | ({"grid_mapping": asdict(self.domain.grid_mapping)} if self.domain.grid_mapping else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], document: Mapping[str, Any]) -> "Schema":
        dims, shape = tuple(document["dims"]), tuple(document["shape"])
        coordinates = {}
        for entry in document["coordinates"]:
            flat = np.array(entry["text"], dtype=str) if "text" in entry else np.asarray(arrays[entry["array"]])
            values = flat.reshape([shape[dims.index(dim)] for dim in entry["dims"]])
            coordinates[entry["name"]] = Coordinate(tuple(entry["dims"]), values, dict(entry["attrs"]))
        mapping = GridMapping(**document["grid_mapping"]) if "grid_mapping" in document else None
        domain = Domain(
            dims, shape, coordinates, dict(document["axis_names"]), document["id_name"], grid_mapping=mapping
        )
        variables = (
            Variable(v["name"], dict(v["attrs"]), v.get("reading", {}), valid_range_of(v))
            for v in document["variables"]
        )
        return cls(Calendar(document["frequency"], document["calendar"]), domain, tuple(variables))


def coordinates_of(domain: Domain) -> dict[str, Any]:
    """A domain's coordinates, as xarray takes them."""
    return {name: (each.dims, each.values, dict(each.attrs)) for name, each in domain.coordinates.items()}


def to_dataset(
    schema: Schema,
    periods: ArrayLike,
    results: Mapping[str, Mapping[str, Array]],
    *,
    quantiles: ArrayLike | None = None,
    title: str,
    origin: ArrayLike | None = None,
    over: tuple[int, str | Mapping[str, str]] | None = None,
) -> "xr.Dataset":
    """Lay out `results[variable][statistic]` as a Dataset shaped like the input, without copying them.

    "mean" and "sd" are (periods, sites), "quantile" is (quantiles, periods, sites), "draws" is (draws, periods, sites).
    `origin` is the last period that a forecast saw: one, or one for each period. `over` says that each result is for
    so many periods from its own, and whether it is their "mean" or their "sum", for all variables or for each.
    """
    import xarray as xr

    domain, calendar = schema.domain, schema.calendar
    length, methods = over or (1, None)
    coords = time_coordinates(calendar, np.atleast_1d(periods), length, origin)
    coords |= {name: each for name, each in site_coordinates(domain).items() if name not in coords}
    variables = {variable.name: variable for variable in schema.variables}
    data = {}
    for name, statistics in results.items():
        cells = cell_attributes(domain, methods[name] if isinstance(methods, Mapping) else methods)
        for statistic, values in statistics.items():
            dims = (*_LEADING_DIMS[statistic], "time", *domain.dims)
            shaped = values.reshape(*values.shape[:-1], *domain.shape)
            data[f"{name}_{statistic}"] = (dims, shaped, _attributes(variables[name], statistic) | cells)
            if statistic == "quantile":
                if quantiles is None:
                    raise ValueError("results with quantiles need their probabilities")
                coords["quantile"] = ("quantile", np.asarray(quantiles, dtype=float), {"long_name": "probability"})
            if statistic == "draws":
                about = {"standard_name": "realization", "units": "1"}
                coords["draw"] = ("draw", np.arange(len(values), dtype=np.int32), about)
    attrs = {"Conventions": "CF-1.8", "title": title, "source": "streamst", "frequency": calendar.frequency}
    return xr.Dataset(data, coords, attrs | feature_type(domain))


def _attributes(variable: Variable, statistic: str) -> dict[str, str]:
    attrs = dict(variable.attrs)
    attrs["long_name"] = f"{_WORDS[statistic]} of {attrs.get('long_name', variable.name)}"
    if statistic == "sd" and "standard_name" in attrs:
        attrs["standard_name"] = f"{attrs['standard_name'].split(' ')[0]} standard_error"
    return attrs
