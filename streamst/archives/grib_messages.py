"""What each message of a GRIB file is, and its values."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from threading import Lock
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamst.archives.formats import decoding
from streamst.errors import InputError
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

_STEP_SECONDS = {0: 60, 1: 3600, 2: 86400, 3: 30 * 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1, 254: 1}
_MONTHLY_STREAMS = {"moda", "edmo", "wamd", "ewmo"}  # ECMWF's monthly means of daily means
_STDERR = Lock()
_MISSING = float(np.finfo(np.float32).max)


class _GribMessage(NamedTuple):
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


class _GribGrid(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Any]


def _scan(path: Path) -> tuple[list[_GribMessage], dict[str, _GribGrid]]:
    messages, grids, described = [], {}, dict[str, dict[str, str]]()
    stream = _library().FileStream(str(path), errors="raise")
    with decoding(), _quiet():
        for offset, raw in stream.items():
            if (grid := raw["md5GridSection"]) not in grids:
                grids[grid] = _grid(raw)
            if (name := _name(raw)) not in described:
                keys = {"units": "units", "long_name": "name", "standard_name": "cfName", "GRIB_stepType": "stepType"}
                described[name] = {ours: str(raw.get(theirs, "")) for ours, theirs in keys.items()}
            kind = (name, raw.get("typeOfLevel", "level"), raw["stepType"], grid)
            which = (raw.get("level:float", 0.0), raw.get("number:int", 0), raw.get("expver:str", "0001"))
            messages.append(_GribMessage(offset, *kind, *_times(raw), *which, described[name]))
    # The library passes over a last message that is cut within its first bytes.
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        if not messages or b"GRIB" in file.read().rpartition(b"7777")[2]:
            raise InputError("its last message is not whole; it may be cut off or damaged, so fetch it again")
    return messages, grids


def _read_values(file: BinaryIO, offset: Any) -> Array:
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


def _times(raw: Any) -> tuple[int, int, float]:
    """The start and end of the time that a message covers, and its lead."""
    issued = _seconds(raw["dataDate"], raw["dataTime"])
    month = raw["dataDate"] // 100 if raw.get("stream:str") in _MONTHLY_STREAMS else raw.get("verifyingMonth:int")
    if month:
        start, end = _seconds(month * 100 + 1), _seconds((month + (89 if month % 100 == 12 else 1)) * 100 + 1)
        return start, end, 0.0 if issued >= start else (end - issued) / 3600
    if raw["edition"] == 1 and raw["timeRangeIndicator:int"] >= 113:
        return issued, issued, 0.0  # a mean of many analyses or forecasts, dated by the first
    end = _seconds(raw["validityDate"], raw["validityTime"])
    if raw["stepType"] == "instant":
        return end, end, (end - issued) / 3600
    start = issued + raw["startStep:int"] * _STEP_SECONDS[raw["stepUnits:int"]]
    return min(start, end), end, (end - issued) / 3600


def _grid(raw: Any) -> _GribGrid:
    if raw["gridType"] == "sh" or raw.get("alternativeRowScanning:int"):
        raise InputError("is spectral, or its rows run in alternate directions; save it on a plain grid, as with CDO")
    check_size("", 1, raw["numberOfPoints"], 1)
    lat, lon = (np.atleast_1d(raw[key]).astype(float) for key in ("latitudes", "longitudes"))
    north, east = {"units": "degrees_north"}, {"units": "degrees_east"}
    shape, dims = (raw.get("Nj:int", 0), raw.get("Ni:int", 0)), ("y", "x")
    if shape[0] * shape[1] != lat.size:
        return _GribGrid(("cell",), lat.shape, {"latitude": ("cell", lat, north), "longitude": ("cell", lon, east)})
    if by_column := raw.get("jPointsAreConsecutive:int"):
        shape, dims = shape[::-1], dims[::-1]
    lat, lon = lat.reshape(shape), lon.reshape(shape)
    rows, columns = (lat.T, lon.T) if by_column else (lat, lon)
    if np.ptp(rows, axis=1).max() > 1e-9 or np.ptp(columns, axis=0).max() > 1e-9:
        return _GribGrid(dims, shape, {"latitude": (dims, lat, north), "longitude": (dims, lon, east)})
    axes = {"latitude": ("latitude", rows[:, 0], north), "longitude": ("longitude", columns[0], east)}
    return _GribGrid(tuple(axes)[:: -1 if by_column else 1], shape, axes)
