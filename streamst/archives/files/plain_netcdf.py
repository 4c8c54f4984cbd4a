"""A plain NetCDF file, read without xarray, which takes longer to import than a day's field takes to learn.

`PlainDataset` and `PlainVariable` answer as xarray's lazy Dataset and Variable would, to all that is asked of a file
whose fields need no rearranging. Anything else that is asked of them opens the file in xarray, which answers instead.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import Any, ClassVar

import numpy as np

from streamst.maths.arrays import Array

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_ENCODING = (*_FILLS, *_PACKING, "coordinates", "least_significant_digit")
_LEFT_TO_XARRAY = {"_Unsigned", "_Encoding", "dtype"}
_OWN_LOCK = threading.Lock()


def _library_lock() -> AbstractContextManager[Any]:
    """The NetCDF library is not safe in threads. Where xarray is in use too, its lock must be the one."""
    return getattr(sys.modules.get("xarray.backends.netCDF4_"), "NETCDF4_PYTHON_LOCK", _OWN_LOCK)


class NetcdfFile:
    """A file that is opened when it is read. One is open at a time, since an archive may have thousands."""

    _open: ClassVar[dict["NetcdfFile", Any]] = {}

    def __init__(self, opener: Callable[[], Any], xarray_opener: Callable[[], tuple[Any, Callable[[], None]]]) -> None:
        self._opener, self._xarray_opener = opener, xarray_opener
        self._in_xarray: tuple[Any, Callable[[], None]] | None = None

    @contextmanager
    def handle(self) -> Iterator[Any]:
        with _library_lock():
            if self not in self._open:
                while self._open:
                    self._open.popitem()[1].close()
                self._open[self] = self._opener()
                self._open[self].set_auto_maskandscale(False)
            yield self._open[self]

    @property
    def handed_over(self) -> bool:
        return self._in_xarray is not None

    def in_xarray(self) -> Any:
        """The same file as a Dataset. All later reads go through it, since HDF5 is unsafe with a file open twice."""
        if self._in_xarray is None:
            self.close()
            self._in_xarray = self._xarray_opener()
        return self._in_xarray[0]

    def close(self) -> None:
        """Close the file until the next read."""
        if self._in_xarray:
            self._in_xarray[1]()
        with _library_lock():
            if self in self._open:
                self._open.pop(self).close()


@dataclass(frozen=True, eq=False)
class PlainVariable:
    """A variable of a file, or a block of it, whose values are read and unpacked on demand."""

    file: NetcdfFile
    name: str
    attrs: dict[str, Any]
    encoding: dict[str, Any]
    dtype: np.dtype  # once unpacked
    block: dict[str, range | int]  # what is taken along each of the file's dimensions
    dims: tuple[str, ...]  # those of them that are left, in any order
    chunks = None

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(taken) for dim in self.dims if isinstance(taken := self.block[dim], range)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def ndim(self) -> int:
        return len(self.dims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def values(self) -> Array:
        if self.file.handed_over:
            return self._in_xarray.values
        with self.file.handle() as handle:
            stored = np.asarray(handle.variables[self.name][tuple(self._index.values()) or ...])
        order = [dim for dim in self.block if dim in self.dims]
        stored = stored.reshape([self.sizes[dim] for dim in order])
        return _unpacked(stored, self.dtype, self.encoding).transpose(self._axes(order, self.dims))

    def isel(self, index: Mapping[str, Any]) -> Any:
        if not all(dim in self.dims and _is_block(at) for dim, at in index.items()):
            return self._in_xarray.isel(index)
        block: dict[str, Any] = dict(self.block)
        block |= {dim: block[dim][at] for dim, at in index.items()}
        return replace(self, block=block, dims=tuple(dim for dim in self.dims if isinstance(block[dim], range)))

    def transpose(self, *dims: str | EllipsisType) -> "PlainVariable":
        rest = [dim for dim in self.dims if dim not in dims]
        order = [each for dim in dims for each in (rest if isinstance(dim, EllipsisType) else [dim])]
        return replace(self, dims=tuple(order) or self.dims[::-1])

    def get_axis_num(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return self._axes(list(self.dims), dims)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._in_xarray, name)

    @staticmethod
    def _axes(order: list[str], dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(map(order.index, dims))

    @property
    def _index(self) -> dict[str, slice | int]:
        return {dim: slice(at.start, at.stop) if isinstance(at, range) else at for dim, at in self.block.items()}

    @cached_property
    def _in_xarray(self) -> Any:
        return self.file.in_xarray().variables[self.name].isel(self._index).transpose(*self.dims)


class PlainDataset:
    """The variables and attributes of a file for which `is_plain` holds."""

    def __init__(self, file: NetcdfFile, handle: Any) -> None:
        self._file = file
        self.attrs = _attributes(handle)
        self.variables = {name: _variable(file, each) for name, each in handle.variables.items()}
        self.dims = self.sizes = {dim: size for each in self.variables.values() for dim, size in each.sizes.items()}
        lists = [
            self.attrs.pop("coordinates", ""),
            *(v.encoding.get("coordinates", "") for v in self.variables.values()),
        ]
        named = {*self.dims, *" ".join(lists).split()}
        self.coords = {name: each for name, each in self.variables.items() if name in named}
        self.data_vars = {name: each for name, each in self.variables.items() if name not in named}

    def __getitem__(self, name: str) -> Any:
        return self._file.in_xarray()[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._file.in_xarray(), name)


def is_plain(handle: Any) -> bool:
    """Whether an open file holds only numbers and strings, which are unpacked by CF's simplest rules."""
    lists = [_attributes(each).get("coordinates", "") for each in (handle, *handle.variables.values())]
    return (
        bool(handle.variables)
        and all(isinstance(each, str) and set(each.split()) <= handle.variables.keys() for each in lists)
        and all(_is_plain_variable(each, each.name in handle.dimensions) for each in handle.variables.values())
    )


def _is_plain_variable(variable: Any, is_axis: bool) -> bool:
    attrs, dims = _attributes(variable), variable.dimensions
    if _LEFT_TO_XARRAY & attrs.keys() or len(set(dims)) < len(dims) or (is_axis and dims != (variable.name,)):
        return False
    if variable.dtype is str:
        return len(dims) == 1 and not {*_FILLS, *_PACKING} & attrs.keys()
    stored = variable.datatype
    if not (isinstance(stored, np.dtype) and stored.kind in "fiu" and stored.isnative):
        return False
    packing = [type(attrs[key]) for key in _PACKING if key in attrs]
    conforming = stored.kind != "f" and packing in ([np.float32] * 2, [np.float64] * 2)
    return (conforming or not packing) and all(type(attrs[key]) is stored.type for key in _FILLS if key in attrs)


def _attributes(holder: Any) -> dict[str, Any]:
    return {key: holder.getncattr(key) for key in holder.ncattrs()}


def _variable(file: NetcdfFile, variable: Any) -> PlainVariable:
    attrs, dims = _attributes(variable), variable.dimensions
    # The longest string sets the dtype, so they must be read.
    stored = np.array(variable[:].tolist(), str).dtype if variable.dtype is str else variable.dtype
    encoding = {"dtype": stored} | {key: attrs.pop(key) for key in _ENCODING if key in attrs}
    if isinstance(chunks := variable.chunking(), list):
        encoding["preferred_chunks"] = dict(zip(dims, chunks, strict=True))
    block: dict[str, range | int] = dict(zip(dims, map(range, variable.shape), strict=True))
    return PlainVariable(file, variable.name, attrs, encoding, _unpacked_dtype(encoding), block, dims)


def _unpacked_dtype(encoding: Mapping[str, Any]) -> np.dtype:
    """As xarray chooses it, so that a file and a Dataset of it give the same bits."""
    stored = encoding["dtype"]
    if "scale_factor" in encoding:
        return np.dtype(np.float64 if stored.itemsize == 4 else type(encoding["scale_factor"]))
    return np.result_type(np.float32, stored) if encoding.keys() & _FILLS else stored


def _unpacked(stored: Array, dtype: np.dtype, encoding: Mapping[str, Any]) -> Array:
    values = stored.astype(dtype, copy=False)
    for fill in (encoding[key] for key in _FILLS if key in encoding and not np.isnan(encoding[key])):
        values[values == fill] = np.nan
    if "scale_factor" in encoding:
        values *= encoding["scale_factor"]
        values += encoding["add_offset"]
    return values


def _is_block(index: object) -> bool:
    return isinstance(index, int) or (isinstance(index, slice) and index.step is None)
