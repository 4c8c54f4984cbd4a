"""Forecasts in NetCDF, Zarr or a Dataset, as tracks that are read a few members and leads at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.cf.domain import find_axes, has_axes, read_domain, site_dims
from streamst.archives.cf.fill_values import FillValueMask
from streamst.archives.cf.select import choices, labels
from streamst.archives.errors import decoding
from streamst.archives.runs.dating import Dating, RunAxes, find_run_axes, spans
from streamst.archives.runs.tracks import ForecastVariable, Statistic, Step, Track
from streamst.archives.runs.units import is_depth
from streamst.archives.runs.variables import family
from streamst.errors import InputError
from streamst.fields import Domain, Frequency, Variable
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_MEMBERS = ("member", "number", "realization", "m", "member_id", "ensemble", "ensemble_member", "ens")
_MAKERS = ("model", "model_id", "source_id", "model_name", "GRIB_centre")
_BLOCK_BYTES = 16 << 20  # the usual size of a read
_CHUNK_BYTES = 256 << 20  # the most that is held so as to decompress each chunk once
_RAIN = family(Variable("rain"))


def dataset_variables(
    file: str, dataset: "xr.Dataset", release: Callable[[], None], dating: Dating | None, notes: list[str]
) -> Iterator[ForecastVariable]:
    """Each variable of a Dataset that is a forecast."""
    axes = find_run_axes(dataset)
    member = _axis(dataset, _MEMBERS, "realization")
    roles = [axes.start, _axis(dataset, ("model",), "model"), axes.lead, member]
    dims = [str(dataset[name].dims[0]) if name and dataset[name].ndim else None for name in roles]
    if dims[0] and dims[0] == dims[2]:
        raise InputError(f"its starts and leads both lie along '{dims[0]}'; give each a dimension of its own")
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    fields = [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.dtype.kind in "fiu" and {dims[0], dims[2]} - {None} <= set(each.dims)
        if name not in (*bounds, *roles, "valid_time") and not str(name).endswith(("_bnds", "_bounds"))
        if "grid_mapping_name" not in each.attrs
    ]
    if not fields:
        raise InputError(f"no variable lies along '{axes.start}' and '{axes.lead}'; give a file that holds forecasts")
    if 0 in dataset.sizes.values():
        raise InputError("one of its dimensions is empty; check the selection that made it")
    one = dataset.isel({dim: 0 for dim in dims if dim}).drop_vars([each for each in roles if each], errors="ignore")
    domain = _domain(one, fields, notes)
    models: list[str | None] = [*labels(dataset, roles[1])] if roles[1] else [None]
    members = labels(dataset, member) if member else [""]
    maker = next((str(dataset.attrs[key]) for key in _MAKERS if dataset.attrs.get(key)), None)
    for name in fields:
        array = dataset.variables[name]
        if not set(domain.dims) <= set(array.dims):
            continue
        attrs = {key: str(array.attrs.get(key, "")).strip() for key in ("units", "long_name", "standard_name")}
        variable = Variable(name, {key: text for key, text in attrs.items() if text not in ("", "unknown", "~")})
        reader = _Reader(name, dataset, dims, domain, notes)
        kind, statistic = _nature(variable, array)
        own = members if dims[3] in array.dims or not dims[3] else [""]
        tracks = partial(_tracks, reader, axes, models, own, dating, kind)
        frequency = "monthly" if kind == "month" else axes.frequency
        close = partial(reader.release, release)
        yield ForecastVariable(
            file, variable, domain, axes.calendar, frequency, maker, statistic, tracks, close, kind == "total"
        )


def _axis(dataset: "xr.Dataset", names: tuple[str, ...], standard_name: str) -> str | None:
    found = [key for name in names for key in (*dataset.dims, *dataset.coords) if str(key).lower() == name]
    found += [key for key, each in dataset.coords.items() if each.attrs.get("standard_name") == standard_name]
    return next((str(key) for key in found if dataset[key].ndim <= 1), None)


def _domain(one: "xr.Dataset", fields: list[str], notes: list[str]) -> Domain:
    """The sites of a Dataset that has been cut down to one start, lead, member and model."""
    widest = max((one.variables[name] for name in fields), key=lambda each: each.ndim)
    axis_names = find_axes(one, None, fields) if has_axes(one.drop_vars(fields), None) else {}
    if axis_names:
        dims = site_dims(one, None, list(axis_names.values()))
    else:
        dims = set([str(dim) for dim in widest.dims if one.sizes[dim] > 1][-1:] or map(str, widest.dims[-1:]))
    fixed = [str(name) for name, each in one.variables.items() if name not in fields and each.ndim]
    return read_domain(one, tuple(str(dim) for dim in widest.dims if dim in dims), axis_names, fixed, notes)


def _nature(variable: Variable, array: "xr.Variable") -> tuple[str, Statistic]:
    """What a variable's steps cover, in the terms of `spans`, and how several of them make up a period."""
    step_type, methods = array.attrs.get("GRIB_stepType", ""), str(array.attrs.get("cell_methods", ""))
    statistic: Statistic = "mean"
    if step_type == "max" or ": maximum" in methods or family(variable) == family(Variable("tmax")):
        statistic = "max"
    elif step_type == "min" or ": minimum" in methods or family(variable) == family(Variable("tmin")):
        statistic = "min"
    if array.attrs.get("GRIB_dataType") == "fcmean":
        return "month", statistic
    words = " ".join(variable.attrs.values()).lower()
    if step_type == "accum" or (is_depth(variable.units) and (family(variable) == _RAIN or "precip" in words)):
        return "total", statistic
    if step_type in ("avg", "max", "min") or statistic != "mean" or "time: mean" in methods:
        return "interval", statistic
    return "instant" if step_type == "instant" or "time: point" in methods else "", statistic


def _tracks(
    reader: "_Reader",
    axes: RunAxes,
    models: list[str | None],
    members: list[str],
    dating: Dating | None,
    kind: str,
    frequency: Frequency,
) -> tuple[list[Track], str]:
    reader.check()
    if len(set(axes.starts.tolist())) < len(axes.starts):
        raise InputError(f"'{axes.start}' has the same date twice; keep one run for each")
    starts, begins, ends, how = spans(
        axes, frequency, dating, kind, partial(reader.accumulates, np.argsort(axes.leads))
    )
    tracks = []
    for at, start in enumerate(starts.tolist()):
        times = [(int(a), int(b), lead) for lead, (a, b) in enumerate(zip(begins[at], ends[at], strict=True)) if b >= a]
        for index, model in enumerate(models if times else ()):
            for first in range(0, len(members), reader.block[3]):
                steps = [Step(a, b, partial(reader.read, at, index, lead, first)) for a, b, lead in times]
                tracks.append(Track(model, start, tuple(members[first : first + reader.block[3]]), steps))
    return tracks, how


class _Reader:
    """One variable as (starts, models, leads, members, sites). It keeps the block that it read last."""

    def __init__(
        self, name: str, dataset: "xr.Dataset", dims: list[str | None], domain: Domain, notes: list[str]
    ) -> None:
        self._name, self._dataset, self._domain, self._notes = name, dataset, domain, notes
        self._array = array = dataset.variables[name]
        self._dims = [dim if dim in array.dims else None for dim in dims]
        self._others = [str(dim) for dim in array.dims if dim not in (*dims, *domain.dims)]
        self._shape = [array.sizes[dim] if dim else 1 for dim in self._dims]
        self._mask: FillValueMask | None = None
        self._held: tuple[list[int], Array] | None = None
        chunks = array.encoding.get("preferred_chunks") or {}
        if array.chunks:
            chunks = {dim: max(sizes) for dim, sizes in array.chunksizes.items()}
        self.block = [min(chunks.get(dim, 1), size) for dim, size in zip(self._dims, self._shape, strict=True)]
        for axis in range(4):
            if 4 * domain.size * math.prod(self.block) > _CHUNK_BYTES:
                self.block[axis] = 1
        for axis in (3, 2, 1, 0):
            room = _BLOCK_BYTES // (4 * domain.size * math.prod(self.block))
            self.block[axis] = min(self._shape[axis], self.block[axis] * max(1, room))

    def check(self) -> None:
        for dim in self._others:
            if self._array.sizes[dim] > 1:
                raise InputError(
                    f"'{self._name}' has several values along '{dim}' ({choices(self._dataset, dim)}); save the one "
                    "that is wanted, or if they are an ensemble, call the dimension 'member'"
                )

    def read(self, *index: int) -> Array:
        """The (members, sites) of one start, model and lead, from a member that begins a block."""
        corner = [at - at % size for at, size in zip(index, self.block, strict=True)]
        if self._held is None or self._held[0] != corner:
            self._held = None
            self._held = corner, self._load(corner)
        start, model, lead, _ = (at % size for at, size in zip(index, self.block, strict=True))
        return self._held[1][start, min(model, self._held[1].shape[1] - 1), lead]

    def _load(self, corner: list[int]) -> Array:
        window = {
            dim: slice(at, at + size) for dim, at, size in zip(self._dims, corner, self.block, strict=True) if dim
        }
        with decoding():
            self._mask = self._mask or FillValueMask(
                self._name, self._array, self._dims[0] or self._dims[2], self._notes.append
            )
            piece = self._array.isel({**window, **dict.fromkeys(self._others, 0)})
            values = np.asarray(piece.values).transpose(piece.get_axis_num((*window, *self._domain.dims)))
        shape = [piece.sizes[dim] if dim else 1 for dim in self._dims]
        return self._mask(np.ascontiguousarray(values, np.float32)).reshape(*shape, -1)

    def accumulates(self, order: Array) -> bool:
        """Whether totals run on from the start: they never fall, and either often rise or are marked as GRIB's are."""
        rises = 0
        for start in range(self._shape[0]):
            before = self.read(start, 0, int(order[0]), 0)
            for lead in order[1:].tolist():
                after = self.read(start, 0, lead, 0)
                # Packing rounds each step by itself.
                slack = 0.01 * np.fmax.reduce(np.abs(before), axis=None)
                if (after < before - slack).any():
                    return False
                rises, before = rises + int((after > before + slack).sum()), after
            if rises > 100:
                return True
        return self._array.attrs.get("GRIB_stepType") == "accum" or self._name == "tp" or rises > 20

    def release(self, close: Callable[[], None]) -> None:
        self._held = None
        close()
