"""Find cut-off NetCDF-3 files, whose missing bytes the NetCDF library reads as zeros without complaint."""

import math
from pathlib import Path
from typing import BinaryIO

from streamst.errors import InputError

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _check_not_truncated(path: Path) -> None:
    found = path.stat().st_size
    with path.open("rb") as file:
        declared = _ClassicHeader(file).data_end()
    if found < declared:
        raise InputError(f"the file is cut off at {found:,} of {declared:,} bytes; fetch it again")


def _padded(size: int) -> int:
    return size + -size % 4


class _ClassicHeader:
    """Walks the header of the classic, 64-bit offset and 64-bit data formats, whose integers differ in width."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def data_end(self) -> int:
        """The offset just past the last value."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # written as a stream: the file's length gives the count
            records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()

        ends, slabs = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            item = _TYPE_BYTES[self._integer(4)]
            self._count()  # the stated size, which overflows for large variables
            begin = self._integer(self._offset_bytes)
            if shape and shape[0] == 0:
                slabs.append((begin, item * math.prod(shape[1:])))
            else:
                ends.append(begin + item * math.prod(shape))
        if records:
            # The format leaves out the padding when there is only one record variable.
            stride = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
            ends += [begin + (records - 1) * stride + size for begin, size in slabs]
        return max(ends)

    def _integer(self, width: int) -> int:
        raw = self._file.read(width)
        if len(raw) < width:
            raise InputError("the file is cut off within its header; fetch it again")
        return int.from_bytes(raw, "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _list(self) -> range:
        self._integer(4)  # the tag that says what kind of list this is
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            item = _TYPE_BYTES[self._integer(4)]
            self._skip(item * self._count())
