"""The header of classic NetCDF, in any of its three forms, which says where each value lies."""

import io
import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from streamst.errors import InputError

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))


@dataclass(frozen=True)
class ClassicVariable:
    """A variable, whose value at an index lies at the byte `begin + index · strides`."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    dtype: np.dtype
    begin: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        """The offset just past its last value."""
        last = sum((size - 1) * stride for size, stride in zip(self.shape, self.strides, strict=True))
        return self.begin + last + self.dtype.itemsize if all(self.shape) else 0


class ClassicHeader:
    """A file's `attrs` and `variables`. A cut-off file is refused: the NetCDF library would read its end as zeros."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, io.SEEK_END)
        file.seek(0)
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        records = self._count()
        self._dims = [(self._name(), self._count()) for _ in self._list()]
        self.attrs = self._attributes()
        self.variables = {self._name(): self._variable() for _ in self._list()}
        self._lay_out_records(records)
        if self._size < (declared := max((each.end for each in self.variables.values()), default=0)):
            raise InputError(f"the file is cut off at {self._size:,} of {declared:,} bytes; fetch it again")

    def _lay_out_records(self, records: int) -> None:
        """Variables along the unlimited dimension, whose stated length is 0, take turns: one slab of each a record."""
        along = {name: each for name, each in self.variables.items() if each.shape[:1] == (0,)}
        slabs = [each.strides[0] for each in along.values()]
        # The format leaves out the padding when there is only one record variable.
        stride = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
        if stride and records == 256**self._count_bytes - 1:  # written as a stream: the file's length gives the count
            records = max(0, self._size - min(each.begin for each in along.values())) // stride
        for name, each in along.items():
            self.variables[name] = replace(each, shape=(records, *each.shape[1:]), strides=(stride, *each.strides[1:]))

    def _variable(self) -> ClassicVariable:
        dims = [self._dims[self._count()] for _ in range(self._count())]
        attrs, dtype = self._attributes(), self._type()
        self._count()  # the stated size, which overflows for large variables
        shape = tuple(size for _, size in dims)
        return ClassicVariable(
            dims=tuple(name for name, _ in dims),
            attrs=attrs,
            dtype=dtype,
            begin=self._integer(self._offset_bytes),
            shape=shape,
            strides=tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))),
        )

    def _attributes(self) -> dict[str, Any]:
        return {self._name(): self._value() for _ in self._list()}

    def _value(self) -> Any:
        dtype = self._type()
        raw = self._bytes(dtype.itemsize * self._count())
        if dtype.kind == "S":
            return raw.decode(errors="replace").replace("\0", "")
        values = np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
        return values[0] if values.size == 1 else values

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _type(self) -> np.dtype:
        return np.dtype(_TYPES[self._integer(4)])

    def _list(self) -> range:
        self._integer(4)  # the tag that says what kind of list this is
        return range(self._count())

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _integer(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def _bytes(self, size: int) -> bytes:
        if self._file.tell() + size > self._size:
            raise InputError("the file is cut off within its header; fetch it again")
        return self._file.read(_padded(size))[:size]


def _padded(size: int) -> int:
    return size + -size % 4
