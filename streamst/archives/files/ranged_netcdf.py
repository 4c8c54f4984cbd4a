"""NetCDF that is read by ranges of bytes, which the NetCDF library cannot do: HDF5 by h5netcdf, and classic here."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from streamst.archives.files.classic_netcdf import ClassicHeader, ClassicVariable
from streamst.archives.remote import RemotePath
from streamst.archives.remote.ranges import PAGE_BYTES
from streamst.archives.remote.servers import require
from streamst.fields.limits import check_length_of
from streamst.maths.arrays import Array

Read = Callable[[int, int], bytes]


def open_hdf5(path: RemotePath, mode: Any) -> Any:
    require("h5netcdf", "h5py")
    import h5netcdf

    return h5netcdf.File(path.open(buffering=1), mode, decode_vlen_strings=True, phony_dims="sort")


class ClassicStore(xr.backends.AbstractDataStore):
    """A classic file, as xarray opens one."""

    def __init__(self, path: RemotePath) -> None:
        with path.open() as stream:
            self._header, self._read = ClassicHeader(stream), path.file.read
        for variable in self._header.variables.values():
            for dim, size in zip(variable.dims, variable.shape, strict=True):
                check_length_of(dim, size)

    def get_attrs(self) -> dict[str, Any]:
        return dict(self._header.attrs)

    def get_variables(self) -> dict[str, xr.Variable]:
        return {name: self._lazy(each) for name, each in self._header.variables.items()}

    def _lazy(self, variable: ClassicVariable) -> xr.Variable:
        array, attrs = _ClassicArray(variable, self._read), dict(variable.attrs)
        if array.dtype.kind == "S" and isinstance(attrs.get("_FillValue"), str):
            attrs["_FillValue"] = np.bytes_(attrs["_FillValue"].encode())
        return xr.Variable(variable.dims, indexing.LazilyIndexedArray(array), attrs, {"dtype": array.dtype})


class _ClassicArray(xr.backends.BackendArray):
    def __init__(self, variable: ClassicVariable, read: Read) -> None:
        self._variable, self._read = variable, read
        self.shape, self.dtype = variable.shape, variable.dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._block)

    def _block(self, key: tuple[int | slice, ...]) -> Array:
        taken = [range(size)[at] for size, at in zip(self.shape, key, strict=True)]
        begin, shape, strides = self._variable.begin, [], []
        for at, stride in zip(taken, self._variable.strides, strict=True):
            begin += stride * (at.start if isinstance(at, range) else at)
            if isinstance(at, range):
                shape.append(len(at))
                strides.append(stride * at.step)
        values = np.empty(shape, self.dtype)
        if values.size:
            self._fill(values, replace(self._variable, begin=begin, shape=tuple(shape), strides=tuple(strides)))
        return values

    def _fill(self, values: Array, block: ClassicVariable) -> None:
        """Read a block at once, or row by row if most of the bytes that it spans are not its own."""
        if block.end - block.begin <= max(PAGE_BYTES, 2 * math.prod(block.shape) * block.dtype.itemsize):
            values[...] = np.ndarray(block.shape, block.dtype, self._read(block.begin, block.end), 0, block.strides)
            return
        row = replace(block, shape=block.shape[1:], strides=block.strides[1:])
        for index in range(len(values)):
            self._fill(values[index, ...], replace(row, begin=block.begin + index * block.strides[0]))
