"""The messages: a domain, the shards, runs and predictors that carry values in, and the alerts that come out."""

import math
from functools import cached_property
from itertools import chain
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
    PlainValidator,
    StringConstraints,
    WithJsonSchema,
    model_validator,
)

from streamst.archives.runs.predictors import MOST_SERIES
from streamst.archives.runs.sources import NAME
from streamst.fields import Calendar, Coordinate, Domain, Schema, Variable
from streamst.fields.domain import GridMapping, kilometres_per
from streamst.fields.limits import MAX_SITES, MAX_VARIABLES
from streamst.fields.names import axis_of, writable_name
from streamst.fields.runs import LONGEST_LEAD, MOST_PATHS
from streamst.fields.schema import valid_range_of
from streamst.maths.arrays import Array
from streamst.service.messages.framing import MAX_COORDINATES, MAX_LIST, MAX_UNPACKED_BYTES, as_list


class Strict(BaseModel):
    """A misspelt key is refused, since a default in its place would put values at the wrong sites."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", use_attribute_docstrings=True)


def _kinds(given: Any) -> set[type]:
    if not isinstance(given, list | np.ndarray):
        raise ValueError("it should be a flat list")
    if not 0 < len(given) <= MAX_LIST:
        raise ValueError(f"it has {len(given):,} values; the limit is from 1 to {MAX_LIST:,}")
    return set(map(type, given)) if isinstance(given, list) else set()


def _numbers(given: Any) -> Array:
    if not _kinds(given) <= {int, float, type(None)}:
        raise ValueError("it should be a flat list of numbers, with null for those that are missing")
    try:
        array = given if isinstance(given, np.ndarray) and given.dtype.kind == "f" else np.array(given, float)
    except OverflowError:
        raise ValueError("it holds a number too large to be told from an infinite one") from None
    if (infinite := np.isinf(array)).any():
        raise ValueError(f"value {infinite.argmax()} is infinite; mark such values as missing")
    # A signalling NaN would raise a warning wherever it went.
    return np.where(np.isnan(array), np.nan, array)


def _column(given: Any) -> Array:
    kinds = _kinds(given)
    if kinds == {str}:
        "".join(given).encode()  # Half a surrogate pair is valid JSON, but cannot be written to a file.
        # Text of fixed width would pad every entry to the longest, before the size of that could be checked.
        return np.array(given, object)
    if kinds == {int} and max(map(abs, given)) < 2**63:
        return np.array(given, np.int64)
    return given if isinstance(given, np.ndarray) and given.dtype.kind == "i" else _numbers(given)


def _list_of(kind: str | list[str]) -> dict[str, Any]:
    return {"type": "array", "items": {"type": kind}, "minItems": 1, "maxItems": MAX_LIST}


_NUMBERS = _list_of(["number", "null"])
_AS_LIST = PlainSerializer(as_list)

Numbers = Annotated[Array, PlainValidator(_numbers), _AS_LIST, WithJsonSchema(_NUMBERS)]
Column = Annotated[Array, PlainValidator(_column), _AS_LIST, WithJsonSchema({"anyOf": [_NUMBERS, _list_of("string")]})]
Name = Annotated[str, StringConstraints(min_length=1, max_length=256, pattern=r"^[^\x00-\x1f]+$")]
Text = Annotated[str, StringConstraints(max_length=65_536)]
DomainId = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._:-]{1,64}$")]
Period = Annotated[str, Field(pattern=r"^[0-9]{4,5}-[0-9]{2}(-[0-9]{2})?$")]
SourceName = Annotated[str, StringConstraints(pattern=f"^{NAME}$")]
Axis = Literal["lat", "lon", "x", "y"]

_AXIS_ATTRS = {
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
    "x": {"units": "km", "standard_name": "projection_x_coordinate"},
    "y": {"units": "km", "standard_name": "projection_y_coordinate"},
}
_RESULT_DIMS = {"time", "quantile", "draw"}


class VariableEntry(Strict):
    """A measured quantity, with its CF attributes."""

    name: Name
    units: Text | None = None
    long_name: Text | None = None
    standard_name: Text | None = None
    valid_min: FiniteFloat | None = None
    """The least that it can be. Lower values are flagged, and forecasts keep above it."""
    valid_max: FiniteFloat | None = None
    """The most that it can be."""

    @property
    def declared(self) -> Variable:
        attrs = self.model_dump(exclude={"name", "valid_min", "valid_max"}, exclude_none=True)
        bounds = valid_range_of(self.model_dump(exclude_none=True))
        if bounds and bounds[0] >= bounds[1]:
            raise ValueError(f"the valid_min of '{self.name}' is not below its valid_max")
        return Variable(self.name, attrs, valid_range=bounds)


class CoordinateEntry(Strict):
    """Numbers or text along some of the layout's dimensions, flat, the last dimension running fastest."""

    dims: list[Name] = Field(max_length=2)
    values: Column
    attrs: dict[Name, Text] = Field({}, max_length=32)


class GridMappingEntry(Strict):
    """CF's description of a projection or a datum, which results carry."""

    name: Name
    attrs: dict[Name, Annotated[str, Field(max_length=20_000)] | FiniteFloat | list[FiniteFloat]] = Field(max_length=64)


class Layout(Strict):
    """Sites as a NetCDF file would give them. They are counted with the last dimension running fastest."""

    dims: list[Name] = Field(max_length=2)
    shape: list[Annotated[int, Field(ge=1, le=MAX_SITES)]] = Field(max_length=2)
    coordinates: dict[Name, CoordinateEntry] = Field(max_length=MAX_COORDINATES)
    axes: dict[Axis, Name]
    """Which coordinates are lat and lon, or x and y. Empty if the sites have no coordinates."""
    ids: Name | None = None
    """Which coordinate holds the stations' ids."""
    grid_mapping: GridMappingEntry | None = None


class DomainMessage(Strict):
    """What a stream's shards refer to. It has one of `grid`, `stations` and `layout`."""

    model_config = ConfigDict(
        json_schema_extra={"oneOf": [{"required": [key]} for key in ("grid", "stations", "layout")]}
    )

    type: Literal["domain"]
    version: Literal[1]
    id: DomainId
    """Chosen by the producer. Other sites or variables, or sites in another order, need another id."""
    frequency: Literal["monthly", "daily"]
    calendar: Name = "standard"
    """A CF calendar."""
    variables: list[VariableEntry] = Field(min_length=1, max_length=MAX_VARIABLES)
    grid: dict[Axis, Numbers] | None = None
    """The axes lat and lon in degrees, or y and x in km. Sites are counted with lon or x running fastest."""
    stations: Annotated[dict[Name, Column], Field(max_length=MAX_COORDINATES)] | None = None
    """Lists of one length: lat and lon in degrees or x and y in km, best with `id`, and any covariates.
    Stations with no coordinates need `id`."""
    layout: Layout | None = None
    patch: bool = False
    """Its stations join even if none is known to the stream, and they seem to be another network."""

    @cached_property
    def declared(self) -> Schema:
        if sum(each is not None for each in (self.grid, self.stations, self.layout)) != 1:
            raise ValueError("a domain needs exactly one of grid, stations and layout")
        layout = self.layout or (_stations(self.stations or {}) if self.grid is None else _grid(self.grid))
        variables = (each.declared for each in self.variables)
        return Schema(Calendar(self.frequency, self.calendar), _domain(layout), tuple(variables))

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if len(set(self.declared.names)) < len(self.variables):
            raise ValueError("two variables have the same name")
        return self


def _entry(name: str, dim: str, values: Array) -> CoordinateEntry:
    values = values.astype(float) if name != "id" and values.dtype.kind == "i" else values
    return CoordinateEntry.model_construct(dims=[dim], values=values, attrs=_AXIS_ATTRS.get(name, {}))


def _grid(axes: dict[Axis, Array]) -> Layout:
    order: list[str] = [axis for axis in ("lat", "lon", "y", "x") if axis in axes]
    _check_axes(set(order))
    coordinates = {str(axis): _entry(axis, axis, values) for axis, values in axes.items()}
    shape = [len(coordinates[axis].values) for axis in order]
    return Layout(dims=order, shape=shape, coordinates=coordinates, axes={axis: axis for axis in axes})


def _stations(columns: dict[str, Array]) -> Layout:
    axes: list[Axis] = ["lat", "lon"] if "lat" in columns or "lon" in columns else ["x", "y"]
    if "id" in columns and not {"lat", "lon", "x", "y"} & set(columns):
        # A place under another name, such as Latitude, would be lost without a word.
        if misnamed := [name for name in columns if axis_of(name)]:
            raise ValueError(f"sites are placed by lat and lon, or by x and y; found {', '.join(misnamed)}")
        axes = []
    else:
        _check_axes({axis for axis in axes if axis in columns})
    return Layout(
        dims=["site"],
        shape=[len(columns[axes[0] if axes else "id"])],
        coordinates={name: _entry(name, "site", values) for name, values in columns.items()},
        axes={axis: axis for axis in axes},
        ids="id" if "id" in columns else None,
    )


def _check_axes(axes: set[str]) -> None:
    if axes not in ({"lat", "lon"}, {"x", "y"}):
        raise ValueError(
            f"sites are placed by lat and lon, or by x and y; found {', '.join(sorted(axes)) or 'neither'}"
        )


def _domain(layout: Layout) -> Domain:
    if layout.axes:
        _check_axes(set(layout.axes))
    sizes = dict(zip(layout.dims, layout.shape, strict=False))
    if not len(sizes) == len(layout.dims) == len(layout.shape):
        raise ValueError("the layout needs distinct dims, and a size for each in its shape")
    if (sites := math.prod(layout.shape)) > MAX_SITES:
        raise ValueError(f"it has {sites:,} sites; the limit is {MAX_SITES:,}")
    if taken := _RESULT_DIMS & {*sizes, *layout.coordinates}:
        raise ValueError(f"'{min(taken)}' is a dimension of the results; use another name")
    texts = [each.values for each in layout.coordinates.values() if each.values.dtype == object]
    if sum(4 * len(each) * max(map(len, each)) for each in texts) > MAX_UNPACKED_BYTES:
        raise ValueError(f"its text unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MiB; shorten the longest")
    coordinates = {name: _coordinate(name, entry, sizes) for name, entry in layout.coordinates.items()}
    axes = {str(axis): name for axis, name in layout.axes.items()}
    mapping = GridMapping(**layout.grid_mapping.model_dump()) if layout.grid_mapping else None
    if mapping and mapping.name in {*_RESULT_DIMS, *sizes, *coordinates}:
        raise ValueError(f"'{mapping.name}' is a dimension or a coordinate; give the grid mapping another name")
    if mapping and (
        odd := [key for key in (mapping.name, *mapping.attrs) if key[0] == "_" or key != writable_name(key)]
    ):
        raise ValueError(f"'{odd[0]}' cannot be a name in NetCDF; start it with a letter, and leave out any slash")
    domain = Domain(tuple(sizes), tuple(layout.shape), coordinates, axes, layout.ids, grid_mapping=mapping)
    _check_places(domain)
    return domain


def _coordinate(name: str, entry: CoordinateEntry, sizes: dict[str, int]) -> Coordinate:
    if entry.dims != [dim for dim in sizes if dim in entry.dims]:
        raise ValueError(f"the dims of '{name}' are not among the layout's, in its order")
    shape = [sizes[dim] for dim in entry.dims]
    if len(entry.values) != math.prod(shape):
        raise ValueError(f"'{name}' has {len(entry.values):,} values, not {math.prod(shape):,}")
    values = entry.values.astype(str) if entry.values.dtype == object else entry.values
    return Coordinate(tuple(entry.dims), values.reshape(shape), dict(entry.attrs))


def _check_places(domain: Domain) -> None:
    if len(set(domain.axis_names.values())) == 1:
        raise ValueError("its two axes are one coordinate")
    for name in domain.axis_names.values():
        axis = domain.coordinates.get(name)
        if axis is None or axis.is_text or not (np.abs(axis.values) < 1e30).all():
            raise ValueError(f"'{name}' needs a number at every site; give every site a place, or drop those")
        if not domain.geographic and kilometres_per(axis.attrs.get("units", "")) is None:
            raise ValueError(f"'{name}' is in '{axis.attrs['units']}', which is not a known length; give it in m or km")
    if domain.geographic:
        # Not at every site: a message of a few kilobytes can declare a grid of millions.
        lat = domain.coordinates[domain.axis_names["lat"]].values
        domain.locate({"lat": [lat.min(), lat.max()], "lon": [0, 0]})
    if domain.id_name is not None:
        if domain.is_grid or domain.id_name not in domain.coordinates:
            raise ValueError(f"'{domain.id_name}' is not a coordinate of stations, so it cannot hold their ids")
        if len(set(domain.identities)) < domain.size:
            raise ValueError("two stations have the same id")


class ShardMessage(Strict):
    """One period's values of some variables, at a run of a declared domain's sites."""

    type: Literal["shard"]
    version: Literal[1]
    domain: DomainId
    """The id of the domain whose sites and variables these are."""
    period: Period
    """1991-06 in a monthly stream, 1991-06-15 in a daily one."""
    start: int = Field(0, ge=0, lt=MAX_SITES)
    """The index in the domain of the first site, from 0."""
    values: dict[Name, Numbers] = Field(min_length=1, max_length=MAX_VARIABLES)
    """For each variable, a value or null at each site from `start` on. The lists have one length."""
    patch: bool = False
    """It corrects only the values that it holds: a null withdraws none."""
    preliminary: bool = False
    """Its values are preliminary, and replace no final ones."""

    @property
    def stop(self) -> int:
        return self.start + len(next(iter(self.values.values())))

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if len({len(each) for each in self.values.values()}) > 1:
            raise ValueError("its lists of values differ in length; send each range of sites in a shard of its own")
        return self


class RunMessage(Strict):
    """Some leads of one run of an outside model, at consecutive sites of a declared domain, and in its units."""

    type: Literal["run"]
    version: Literal[1]
    domain: DomainId
    model: SourceName
    init: Period
    """The last period of which the run may have seen any part. A value is for the period `init` + lead."""
    leads: list[Annotated[int, Field(ge=1, le=LONGEST_LEAD)]] = Field(min_length=1, max_length=LONGEST_LEAD)
    """In ascending order."""
    start: int = Field(0, ge=0, lt=MAX_SITES)
    """The index in the domain of the first site, from 0."""
    mean: dict[Name, Numbers] = Field(min_length=1, max_length=MAX_VARIABLES)
    """For each variable, the ensemble's mean at each lead and site, with sites running fastest. A null says nothing.
    For an amount such as rain it is the square of the mean of the members' square roots."""
    spread: dict[Name, Numbers] = Field({}, max_length=MAX_VARIABLES)
    """The members' sd, or for rain that of their square roots. Leave it out for a single run."""
    paths: dict[Name, Annotated[list[Numbers], Field(max_length=MOST_PATHS)]] = Field({}, max_length=MAX_VARIABLES)
    """For each of some members, its departures from the mean in sds, laid out as the mean is. Joint draws use them."""

    @property
    def stop(self) -> int:
        return self.start + len(next(iter(self.mean.values()))) // len(self.leads)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.leads != sorted(set(self.leads)):
            raise ValueError("its leads are not in ascending order")
        lengths = {len(each) for each in (*self.mean.values(), *self.spread.values(), *chain(*self.paths.values()))}
        if len(lengths) > 1 or lengths.pop() % len(self.leads):
            raise ValueError("each of its lists needs one value for each lead at each of the same sites")
        if {*self.spread, *self.paths} - self.mean.keys() or any((each < 0).any() for each in self.spread.values()):
            raise ValueError("a spread needs a mean of the same variable, as paths do, and cannot be negative")
        return self


class PredictorsMessage(Strict):
    """One period of a named set of series, such as climate indices."""

    type: Literal["predictors"]
    version: Literal[1]
    domain: DomainId
    """Any declared domain of the stream, which gives the calendar."""
    name: SourceName
    period: Period
    """The period by whose end the values were known."""
    series: list[Name] = Field(min_length=1, max_length=MOST_SERIES)
    """The same, and in the same order, in every message of this name."""
    values: Numbers
    """A value or null for each series. A null leaves any logged value as it is."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not len(self.values) == len(self.series) == len(set(self.series)):
            raise ValueError("it needs distinct series, and one value for each")
        return self


class Region(BaseModel):
    """Where the change is, in the domain's own axes."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    name: str
    bounds: dict[str, tuple[float, float]]
    """Longitudes run eastward from the first bound to the second."""
    centre: dict[str, float]
    sites: int


class AlertMessage(BaseModel):
    """A change in a stream. Keys may be added within a version, so ignore those that you do not know."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    type: Literal["alert"]
    version: Literal[1]
    stream: str
    id: str
    """The same on every run. An alert may be delivered twice: `stream` and `id` tell repeats."""
    period: Period
    """When it was raised."""
    onset: Period
    """When the change is thought to have begun."""
    variable: str
    kind: Literal["shift", "variance", "outage", "station"]
    region: Region
    size: float
    """A shift in sds of one site's anomaly, the ratio of the new sd to the old, or the share of sites lost.
    For a station, in `units`: its error, the value that it is stuck at, or 0 for silence."""
    sign: Literal[-1, 1]
    cause: Literal["step", "drift", "stuck", "blocked", "silent", "unit"] | None = None
    """What is wrong with the station. Only the kind `station` has this key, `sites` and `units`."""
    sites: list[str] | None = None
    """The ids of the stations."""
    units: str | None = None
    """Those of the variable, if it has any."""
