"""A result as a text file for IRI's Climate Predictability Tool: the chances of its terciles, or else its means."""

import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_NAMESPACE = "xmlns:cpt=http://iri.columbia.edu/CPT/v10/"
_MISSING = "-999999"  # CPT's usual -999 could be a height or a pressure's anomaly
_DAY = timedelta(days=1)

Tags = dict[str, object]


def write_cpt(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    if group is None:
        with path.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in _lines(dataset))


def _lines(dataset: "xr.Dataset") -> Iterator[str]:
    chances = _named(dataset, "_tercile")
    fields = chances or _named(dataset, "_mean")
    layouts = {tuple(dim for dim in each.dims if dim != "category") for each in fields.values()}
    dims = layouts.pop() if len(layouts) == 1 else ()
    if "time" not in dims or "time_bnds" not in dataset.variables:
        raise InputError("CPT holds only means or chances of terciles, by period; end the name with .nc or .csv")
    yield _NAMESPACE
    yield f"cpt:nfields={len(fields)}"
    if chances:
        yield "cpt:ncats=3"
    layers = [layer for name, each in fields.items() for layer in _layers(name, each)]
    lat, lon = _coordinate(dataset, "latitude"), _coordinate(dataset, "longitude")
    sites = [str(dim) for dim in dims if dim != "time"]
    if len(sites) == 1:
        yield from _stations(dataset, layers, sites[0], lat, lon)
    elif lat is not None and lon is not None and sorted([*lat.dims, *lon.dims], key=str) == sorted(sites):
        yield from _grids(dataset, layers, lat, lon)
    else:
        raise InputError("CPT holds only stations, or grids of latitude and longitude; end the name with .nc or .csv")


def _named(dataset: "xr.Dataset", suffix: str) -> dict[str, "xr.DataArray"]:
    return {str(name).removesuffix(suffix): each for name, each in dataset.items() if str(name).endswith(suffix)}


def _coordinate(dataset: "xr.Dataset", standard_name: str) -> "xr.DataArray | None":
    return next((each for each in dataset.coords.values() if each.attrs.get("standard_name") == standard_name), None)


def _layers(name: str, array: "xr.DataArray") -> list[tuple[Tags, "xr.DataArray"]]:
    """A field with its tags: once, or in per cent for each category from below normal up."""
    tags: Tags = {"field": _word(name), "model": "streamst"}
    if "category" not in array.dims:
        units = re.sub(r"[\s,;]+", " ", array.attrs.get("units", "")).strip()
        return [(tags | ({"units": units} if units else {}), array)]
    return [
        (tags | {"C": at + 1, "clim_prob": f"{1 / 3:.12f}", "units": "%"}, 100 * array.isel(category=at))
        for at in range(3)
    ]


def _grids(
    dataset: "xr.Dataset", layers: list[tuple[Tags, "xr.DataArray"]], lat: "xr.DataArray", lon: "xr.DataArray"
) -> Iterator[str]:
    """A block for each period and layer, from north to south and from west to east."""
    east = np.unwrap(lon.values, period=360)  # a window may cross the meridian at which longitudes wrap
    east -= 360 * (east.max() > 360)
    rows, columns = np.argsort(-lat.values), np.argsort(east)
    shape: Tags = {"nrow": rows.size, "ncol": columns.size, "row": "Y", "col": "X"}
    for at, (period, start) in enumerate(zip(_periods(dataset), _starts(dataset), strict=True)):
        for tags, array in layers:
            yield _tag_line(tags | start | {"T": period} | shape)
            yield _row("", east[columns])
            values = array.isel(time=at).transpose(*lat.dims, *lon.dims).values
            yield from (_row(_number(lat.values[row]), values[row, columns]) for row in rows)


def _stations(
    dataset: "xr.Dataset",
    layers: list[tuple[Tags, "xr.DataArray"]],
    dim: str,
    lat: "xr.DataArray | None",
    lon: "xr.DataArray | None",
) -> Iterator[str]:
    """A block for each layer, with a row for each period. Sites with no place are CPT's indices."""
    periods, starts, ids = _periods(dataset), _starts(dataset), _ids(dataset, dim)
    places = {"X": lon, "Y": lat} if lat is not None and lon is not None and lat.dims == lon.dims == (dim,) else {}
    shape: Tags = {"nrow": len(periods), "ncol": len(ids), "row": "T", "col": "station" if places else "index"}
    start = starts[0] if starts[0] == starts[-1] else {}
    for tags, array in layers:
        yield _tag_line(tags | start | shape)
        yield "\t".join(["", *ids])
        yield from (_row(f"cpt:{axis}", each.values) for axis, each in places.items())
        if places and "station_name" in dataset.coords:
            yield "\t".join(["cpt:Name", *map(_cell, dataset["station_name"].values.astype(str))])
        yield from map(_row, periods, array.transpose("time", dim).values)


def _ids(dataset: "xr.Dataset", dim: str) -> list[str]:
    named = (each for each in dataset.coords.values() if each.attrs.get("cf_role") == "timeseries_id")
    ids = [_word(each) for each in next(named, dataset[dim]).values.astype(str)]
    if len(set(ids)) < len(ids):
        raise InputError("two sites have one name once spaces are underscores, as CPT needs; write .nc or .csv")
    return ids


def _word(text: str) -> str:
    """A name with nothing that parts cells or tags."""
    return _cell(re.sub(r'[\s,;"]', "_", text)) or "_"


def _cell(text: str) -> str:
    """Text that stays in its cell, and which a spreadsheet will not run."""
    return re.sub(r"^(?=[=+@-])", "'", re.sub(r'[\s"]+', " ", text).strip())


def _periods(dataset: "xr.Dataset") -> list[str]:
    """Each period in ISO 8601. A season's end leaves out a year that has not changed: 2015-01/03, 2015-12/2016-02."""
    labels = []
    for start, end in _dates(dataset["time_bnds"].transpose("time", ...).values):
        first, last = _label(dataset, start), _label(dataset, end - _DAY)
        labels.append(first if first == last else f"{first}/{last.removeprefix(first[:5])}")
    return labels


def _starts(dataset: "xr.Dataset") -> list[Tags]:
    """For each period of a forecast, the tag of its start: the first period that had not been seen."""
    if "forecast_reference_time" not in dataset.coords:
        return [{}] * dataset.sizes["time"]
    step = _DAY if dataset.attrs["frequency"] == "daily" else 31 * _DAY  # from the first of a month, into the next
    return [{"S": _label(dataset, seen + step)} for seen in _dates(dataset["forecast_reference_time"].values)]


def _dates(times: Array) -> list[Any]:
    return (times.astype("datetime64[D]") if times.dtype.kind == "M" else times).tolist()


def _label(dataset: "xr.Dataset", date: Any) -> str:
    return f"{date.year:04d}-{date.month:02d}" + (f"-{date.day:02d}" if dataset.attrs["frequency"] == "daily" else "")


def _tag_line(tags: Tags) -> str:
    return ", ".join(f"cpt:{key}={value}" for key, value in (tags | {"missing": _MISSING}).items())


def _row(label: str, values: Iterable[float]) -> str:
    return "\t".join([label, *map(_number, values)])


def _number(value: float) -> str:
    return f"{value:.9g}" if np.isfinite(value) else _MISSING
