"""Open GRIB as lazy Datasets, one for each variable, so that none is lost for not fitting the others' axes."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from threading import Lock
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from streamst.archives.cf.select import choose_one, listing
from streamst.archives.errors import decoding
from streamst.archives.options import ReadOptions
from streamst.errors import InputError
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

_STEP_SECONDS = {0: 60, 1: 3600, 2: 86400, 3: 30 * 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1, 254: 1}
_MONTHLY_STREAMS = {"moda", "edmo", "wamd", "ewmo"}  # ECMWF's monthly means of daily means
_IMPLIED = {"accum": "a total up to its step", "max": "a maximum up to its step", "min": "a minimum up to its step"}
_STDERR = Lock()
_MISSING = float(np.finfo(np.float32).max)
_HOUR = 3600
_DAY = 86400
_TIME = {"standard_name": "time", "units": "seconds since 1970-01-01", "bounds": "time_bnds"}


class GribMessage(NamedTuple):
    """What one GRIB message holds, and where it lies in its file."""

    offset: Any
    name: str
    surface: str
    statistic: str
    grid: str
    start: int  # seconds since 1970, equal to `end` for an instant
    end: int
    lead: float  # hours
    level: float
    member: int
    version: str
    attrs: dict[str, str]
    issued: int  # when its forecast started
    indexed: int  # the nominal start of a lagged ensemble, or else the same
    maker: str
    implied: bool = False  # whether its statistic follows from its parameter, against what the message says


class GribGrid(NamedTuple):
    """The points of a message, as xarray's dimensions and coordinates."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Any]


def open_grib(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> Iterator[tuple[xr.Dataset, list[str]]]:
    """Open each variable as a Dataset, with notes on it. Nothing is written beside the file."""
    messages, grids = scan(path)
    kinds = defaultdict(list)
    for message in messages:
        kinds[message.name, message.surface, message.statistic, message.grid].append(message)
    days = {(each.end, each.lead) for each in messages if each.end - each.start == _DAY}
    for (name, surface, statistic, grid), group in kinds.items():
        # One name may stand for several things, such as temperatures at the ground and on pressure levels.
        namesakes = [kind for kind in kinds if kind[0] == name]
        marks = [mark for at, mark in ((1, surface), (2, statistic)) if len({kind[at] for kind in namesakes}) > 1]
        name, notes = "_".join([name, *marks]), list[str]()
        if wanted is None or name in wanted:
            if group[0].implied:
                notes.append(f"'{name}' is marked as an instant, but ECMWF defines it as {_IMPLIED[statistic]}")
            group = _one_lead(name, group, options.select.get("step"))
            if group[0].end > group[0].start:
                notes.append(f"'{name}' is dated by the time that it covers")
            elif all(each.lead and (each.end, each.lead) in days for each in group):
                group = [each._replace(start=each.end - _DAY) for each in group]
                notes.append(
                    f"'{name}' is the state at the end of the day that the others cover, and is dated as they are"
                )
            elif group[0].lead:
                notes.append(f"'{name}' is dated by the moment at which it is valid, not by the start of its forecast")
        yield _dataset(path, name, group, grids[grid], "step" in options.select, notes), notes


def _one_lead(name: str, group: list[GribMessage], step: str | None) -> list[GribMessage]:
    """The messages of one lead, where forecasts from several starts, or running totals, cover a time twice."""
    leads = sorted({each.lead for each in group})
    if step is not None:
        if not (group := [each for each in group if f"{each.lead:g}" == step.removesuffix("h")]):
            raise InputError(f"'{name}' has no step={step}; choose among {listing(leads)} (hours)")
    else:
        spans = sorted({(each.end, each.start, each.lead) for each in group})
        if any(b[0] == a[0] or b[1] < a[0] for a, b in pairwise(spans)) and len(leads) > 1:
            raise InputError(
                f"'{name}' has forecast steps that cover the same times ({listing(leads)} hours); "
                + choose_one({"step": f"{24 if 24 in leads else leads[0]:g}"})
            )
    return group


def _dataset(
    path: Path, name: str, group: list[GribMessage], grid: GribGrid, stepped: bool, notes: list[str]
) -> xr.Dataset:
    first = group[0]
    keys = [((each.start, each.end, each.version), each.member, each.level) for each in group]
    axes: list[list[Any]] = [sorted(set(column)) for column in zip(*keys, strict=True)]
    places = [{value: index for index, value in enumerate(axis)} for axis in axes]
    table = np.full([len(axis) for axis in axes], None, object)
    for key, message in zip(keys, group, strict=True):
        table[tuple(place[value] for place, value in zip(places, key, strict=True))] = message.offset
    if repeats := sum(count > 1 for count in Counter(keys).values()):
        notes.append(f"'{name}' has {repeats:,} of its fields more than once; the last of each is used")
    edges = np.array([key[:2] for key in axes[0]], float)
    coords: dict[str, Any] = {
        "time": ("time", edges[:, 1], _TIME),
        "time_bnds": (("time", "edge"), edges),
        "expver": ("time", [key[2] for key in axes[0]]),
        "number": ("number", axes[1], {"standard_name": "realization"}),
        first.surface: (first.surface, axes[2], {"axis": "Z"}),
        **({"step": first.lead} if stepped else {}),
        **grid.coordinates,
    }
    values = indexing.LazilyIndexedArray(_Fields(path, table, grid.shape))
    dims = ("time", "number", first.surface, *grid.dims)
    dataset = xr.Dataset({name: xr.Variable(dims, values, first.attrs)}, coords)
    return dataset.isel({dim: 0 for dim in ("number", first.surface) if dataset.sizes[dim] == 1})


class _Fields(xr.backends.BackendArray):
    """A lazy array of messages. `table` holds the offset for each time, member and level, or None."""

    def __init__(self, path: Path, table: Array, grid: tuple[int, ...]) -> None:
        self._path, self._table, self._grid = path.absolute(), table, grid
        self.shape, self.dtype = (*table.shape, *grid), np.dtype(np.float32)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        offsets = self._table[(*key[:3], ...)]
        fields = np.full((offsets.size, *self._grid), np.nan, self.dtype)
        with self._path.open("rb") as file:
            for field, offset in zip(fields, offsets.flat, strict=True):
                if offset is not None:
                    field[...] = read_values(file, offset).reshape(self._grid)
        return fields.reshape(*offsets.shape, *self._grid)[(..., *key[3:])]


def scan(path: Path) -> tuple[list[GribMessage], dict[str, GribGrid]]:
    """The messages of a file, and its grids by their digests."""
    messages: list[GribMessage] = []
    grids, described = {}, dict[tuple[str, ...], dict[str, str]]()
    implied: dict[int, tuple[str, int | None]] = {}
    stream = _library().FileStream(str(path), errors="raise")
    with decoding(), _quiet():
        for offset, raw in stream.items():
            if (grid := raw["md5GridSection"]) not in grids:
                grids[grid] = _grid(raw)
            kind = (_name(raw), raw.get("typeOfLevel", "level"), raw["stepType"], grid)
            if kind not in described:
                keys = {"units": "units", "long_name": "name", "standard_name": "cfName", "GRIB_stepType": "stepType"}
                described[kind] = {ours: str(raw.get(theirs, "")) for ours, theirs in keys.items()}
            if found := _implied_statistic(raw):
                implied[len(messages)] = found
            which = (raw.get("level:float", 0.0), raw.get("number:int", 0), raw.get("expver:str", "0001"))
            messages.append(GribMessage(offset, *kind, *_times(raw), *which, described[kind], *_run(raw)))
    # The library passes over a last message that is cut within its first bytes.
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        if not messages or b"GRIB" in file.read().rpartition(b"7777")[2]:
            raise InputError("its last message is not whole; it may be cut off or damaged, so fetch it again")
    return _with_implied(messages, implied), grids


def _implied_statistic(raw: Any) -> tuple[str, int | None] | None:
    """The statistic of a total or extreme that ECMWF's GRIB 1 marks as an instant, and its hours if they are fixed."""
    if raw["edition"] != 1 or raw["stepType"] != "instant" or raw["timeRangeIndicator:int"] not in (0, 1, 10):
        return None
    if (statistic := raw.get("stepTypeForConversion:str")) not in _IMPLIED or _month(raw):
        return None
    if raw.get("class:str") == "ea":  # ERA5 starts afresh at each step
        return statistic, 3 if raw.get("stream:str") == "enda" else 1
    hours = re.fullmatch(r"(?:m[xn]2t|10fg)(\d+)", raw["shortName"])
    return statistic, int(hours[1]) if hours else None


def _with_implied(messages: list[GribMessage], implied: dict[int, tuple[str, int | None]]) -> list[GribMessage]:
    """Give such messages their spans: a total's is from the start of its forecast, an extreme's from the step before.

    Step 0 covers no time, and is dropped. A variable with no other step was dated anew by some tool, and is left so.
    """
    leads = defaultdict(set)
    for at in implied:
        leads[messages[at].name].add(messages[at].lead)
    gaps = {name: min((b - a for a, b in pairwise(sorted(each))), default=1) for name, each in leads.items()}
    result = []
    for at, each in enumerate(messages):
        if at not in implied or leads[each.name] == {0}:
            result.append(each)
        elif each.lead:
            statistic, hours = implied[at]
            span = min(each.lead, hours or (each.lead if statistic == "accum" else gaps[each.name]))
            start, attrs = each.end - round(span * _HOUR), each.attrs | {"GRIB_stepType": statistic}
            result.append(each._replace(statistic=statistic, start=start, attrs=attrs, implied=True))
    return result


def read_values(file: BinaryIO, offset: Any) -> Array:
    file.seek(0)
    with _quiet():
        message = _library().Message.from_file(file, offset=offset)
        message["missingValue"] = _MISSING  # the usual 9999 may be a real value
        values = np.atleast_1d(message["values"])
    return np.where(values == _MISSING, np.nan, values)


def _library() -> Any:
    try:
        from cfgrib import messages
    except (ImportError, RuntimeError) as error:
        raise InputError("is GRIB, which needs an extra; install it with `pip install 'streamst[grib]'`") from error
    return messages


@contextmanager
def _quiet() -> Iterator[None]:
    """ecCodes prints remarks on unused keys straight to stderr, for every message. Its errors come as exceptions."""
    with _STDERR, Path(os.devnull).open("w") as sink:
        usual = os.dup(2)
        try:
            os.dup2(sink.fileno(), 2)
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)


def _name(raw: Any) -> str:
    for key in ("cfVarName", "shortName"):
        if (name := raw.get(key, "unknown")) not in ("unknown", "~"):
            return str(name)
    second = ("discipline", "parameterCategory", "parameterNumber")
    keys = second if raw["edition"] == 2 else ("table2Version", "indicatorOfParameter")
    return "_".join(["param", *(str(raw[f"{key}:int"]) for key in keys)])


def _seconds(date: int, clock: int = 0) -> int:
    return int(datetime(date // 10000, date // 100 % 100, date % 100, *divmod(clock, 100), tzinfo=UTC).timestamp())


def _month(raw: Any) -> int | None:
    """The month, as 199106, of a message that is a monthly mean."""
    month = raw["dataDate"] // 100 if raw.get("stream:str") in _MONTHLY_STREAMS else raw.get("verifyingMonth:int")
    return int(month) if month else None


def _times(raw: Any) -> tuple[int, int, float]:
    """The start and end of the time that a message covers, and its lead."""
    issued = _seconds(raw["dataDate"], raw["dataTime"])
    if month := _month(raw):
        start, end = _seconds(month * 100 + 1), _seconds((month + (89 if month % 100 == 12 else 1)) * 100 + 1)
        return start, end, 0.0 if issued >= start else (end - issued) / 3600
    if raw["edition"] == 1 and raw["timeRangeIndicator:int"] >= 113:
        return issued, issued, 0.0  # a mean of many analyses or forecasts, dated by the first
    end = _seconds(raw["validityDate"], raw["validityTime"])
    if raw["stepType"] == "instant":
        return end, end, (end - issued) / 3600
    start = issued + raw["startStep:int"] * _STEP_SECONDS[raw["stepUnits:int"]]
    return min(start, end), end, (end - issued) / 3600


def _run(raw: Any) -> tuple[int, int, str]:
    """A forecast's own start and its nominal one, and the centre that made it, with its seasonal system if any."""
    issued, nominal = _seconds(raw["dataDate"], raw["dataTime"]), raw.get("indexingDate:int", 0)
    indexed = _seconds(nominal, raw.get("indexingTime:int", 0)) if 1e7 < nominal < 1e8 else issued
    system = raw.get("system:int", 0)
    return issued, indexed, str(raw.get("centre:str", "")) + f"-{system}" * (0 < system < 65535)


def _grid(raw: Any) -> GribGrid:
    if raw["gridType"] == "sh" or raw.get("alternativeRowScanning:int"):
        raise InputError("is spectral, or its rows run in alternate directions; save it on a plain grid, as with CDO")
    check_size("", 1, raw["numberOfPoints"], 1)
    lat, lon = (np.atleast_1d(raw[key]).astype(float) for key in ("latitudes", "longitudes"))
    north, east = {"units": "degrees_north"}, {"units": "degrees_east"}
    shape, dims = (raw.get("Nj:int", 0), raw.get("Ni:int", 0)), ("y", "x")
    if shape[0] * shape[1] != lat.size:
        return GribGrid(("cell",), lat.shape, {"latitude": ("cell", lat, north), "longitude": ("cell", lon, east)})
    if by_column := raw.get("jPointsAreConsecutive:int"):
        shape, dims = shape[::-1], dims[::-1]
    lat, lon = lat.reshape(shape), lon.reshape(shape)
    rows, columns = (lat.T, lon.T) if by_column else (lat, lon)
    if np.ptp(rows, axis=1).max() > 1e-9 or np.ptp(columns, axis=0).max() > 1e-9:
        return GribGrid(dims, shape, {"latitude": (dims, lat, north), "longitude": (dims, lon, east)})
    axes = {"latitude": ("latitude", rows[:, 0], north), "longitude": ("longitude", columns[0], east)}
    return GribGrid(tuple(axes)[:: -1 if by_column else 1], shape, axes)
