"""GRIB as lazy Datasets, one for each variable, so that none is lost for not fitting the others' axes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from streamst.archives.grib_messages import _GribGrid, _GribMessage, _read_values, _scan
from streamst.archives.hints import ReadOptions
from streamst.archives.selection import listing
from streamst.errors import InputError
from streamst.maths.arrays import Array

_DAY = 86400
_TIME = {"standard_name": "time", "units": "seconds since 1970-01-01", "bounds": "time_bnds"}


def open_grib(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> Iterator[tuple[xr.Dataset, list[str]]]:
    """Each variable, with notes on it. Nothing is written beside the file."""
    messages, grids = _scan(path)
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


def _one_lead(name: str, group: list[_GribMessage], step: str | None) -> list[_GribMessage]:
    """Forecasts from several starts, or totals that run on from one, speak of the same time more than once."""
    leads = sorted({each.lead for each in group})
    if step is not None:
        if not (group := [each for each in group if f"{each.lead:g}" == step.removesuffix("h")]):
            raise InputError(f"'{name}' has no step={step}; choose among {listing(leads)} (hours)")
    else:
        spans = sorted({(each.end, each.start, each.lead) for each in group})
        if any(b[0] == a[0] or b[1] < a[0] for a, b in pairwise(spans)) and len(leads) > 1:
            raise InputError(
                f"'{name}' has forecast steps that cover the same times ({listing(leads)} hours); "
                f"choose one, as with --select step={24 if 24 in leads else leads[0]:g}"
            )
    return group


def _dataset(
    path: Path, name: str, group: list[_GribMessage], grid: _GribGrid, stepped: bool, notes: list[str]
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
    dataset = xr.Dataset(
        {name: xr.Variable(("time", "number", first.surface, *grid.dims), values, first.attrs)}, coords
    )
    return dataset.isel({dim: 0 for dim in ("number", first.surface) if dataset.sizes[dim] == 1})


class _Fields(xr.backends.BackendArray):
    """`table` holds the offset of the message for each time, member and level, or None."""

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
                    field[...] = _read_values(file, offset).reshape(self._grid)
        return fields.reshape(*offsets.shape, *self._grid)[(..., *key[3:])]
