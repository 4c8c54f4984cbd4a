"""Open NetCDF or Zarr as a lazy Dataset, with its times left as numbers."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from streamst.archives.errors import decoding
from streamst.archives.files.find import CLASSIC_MAGIC, netcdf_or_zarr
from streamst.archives.files.plain_netcdf import NetcdfFile, PlainDataset, is_plain
from streamst.errors import InputError
from streamst.fields.limits import check_length_of

if TYPE_CHECKING:
    import xarray as xr

_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False, "chunks": None}
_PACKING = ("scale_factor", "add_offset")
_KNOWN = (*_PACKING, "units", "calendar", "missing_value")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def open_file(path: Path) -> tuple["xr.Dataset", Callable[[], None]]:
    """Open a file as a Dataset, with what closes it. A read reopens it, and `Dataset.close` works only once."""
    with decoding(), warnings.catch_warnings():
        # Remarks on unusual attributes, such as two fill values, ask nothing of the user.
        warnings.simplefilter("ignore")
        opener, close = (_zarr_opener if netcdf_or_zarr(path) == "zarr" else _netcdf_opener)(path)
        dataset = opener(**_LAZY)
        if any(_repairs({**each.encoding, **each.attrs}) for each in dataset.variables.values()):
            dataset = _repaired(opener(mask_and_scale=False, **_LAZY))
        return dataset, close


def open_fields(path: Path) -> tuple["xr.Dataset", Callable[[], None]]:
    """The same for a file of fields. If it is plain NetCDF, what stands for the Dataset needs no xarray."""
    if netcdf_or_zarr(path) == "zarr":
        return open_file(path)
    path = path.absolute()
    file = NetcdfFile(partial(_open_netcdf, str(path), "r"), partial(open_file, path))
    # Whatever is wrong with a file, `open_file` names it.
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _check_not_truncated(path)
        with file.handle() as handle:
            _check_lengths(handle)
            plain = PlainDataset(file, handle) if is_plain(handle) else None
        if plain and not any(_repairs({**each.encoding, **each.attrs}) for each in plain.variables.values()):
            return cast("xr.Dataset", plain), file.close
    file.close()
    return open_file(path)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator["xr.Dataset"]:
    dataset, release = open_file(Path(os.path.expanduser(path)))
    try:
        yield dataset
    finally:
        release()


def _zarr_opener(path: Path) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr
    import zarr

    # Consolidated metadata can be stale after an append, and saves nothing on a local disk.
    group = zarr.open_group(path.absolute(), mode="r", use_consolidated=False)
    while not (arrays := dict(group.arrays())) and (inner := dict(group.groups())):
        group = _only_group(inner)
    for name, array in arrays.items():
        check_length_of(name, max(array.shape, default=0))
    engine = xr.backends.ZarrBackendEntrypoint
    return partial(xr.open_dataset, path.absolute() / group.path, engine=engine, consolidated=False), lambda: None


def _netcdf_opener(path: Path) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr

    _check_not_truncated(path)
    handle = xr.backends.CachingFileManager(_open_netcdf, str(path.absolute()), mode="r")
    with handle.acquire_context() as group:
        while True:
            _check_lengths(group)
            if group.variables or not group.groups:
                break
            group = _only_group(group.groups)
        inner = group.path.strip("/") or None
    # Engines are given as classes, since a name makes xarray import every plugin that is installed.
    store = xr.backends.NetCDF4DataStore(handle, group=inner, mode="r")
    return partial(xr.open_dataset, store, engine=xr.backends.StoreBackendEntrypoint), handle.close


def _check_lengths(group: Any) -> None:
    """Each axis is read whole as a file is opened, and a file of a few bytes can declare any length."""
    for name, dimension in group.dimensions.items():
        check_length_of(name, len(dimension))


def _only_group(groups: dict[str, Any]) -> Any:
    if len(groups) > 1:
        raise InputError(f"its variables lie in several groups ({', '.join(sorted(groups))}); save one as its own file")
    return next(iter(groups.values()))


def _open_netcdf(path: str, mode: Any) -> Any:
    """Open with a small cache. Each chunk is read once, so it would only grow, by 64 MB a variable."""
    import netCDF4

    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(1 << 20)
    try:
        return netCDF4.Dataset(path, mode)
    finally:
        netCDF4.set_chunk_cache(*usual)


def _repaired(packed: "xr.Dataset") -> "xr.Dataset":
    """Unpack a dataset that was opened with its values as they are stored."""
    import xarray as xr

    for variable in packed.variables.values():
        variable.attrs.update(_repairs(variable.attrs))
    return xr.decode_cf(packed, decode_times=False, decode_timedelta=False)


def _repairs(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The CF attributes that were written in another letter case, or with a number as text, as they should be."""
    found = {name: attrs[key] for key in attrs if (name := str(key).lower()) in _KNOWN and name not in attrs}
    for name in _PACKING:
        if isinstance(text := found.get(name, attrs.get(name)), str):
            found.pop(name, None)
            with suppress(ValueError):
                found[name] = float(text.strip().removesuffix("f"))
    return found


def _check_not_truncated(path: Path) -> None:
    """Refuse a cut-off NetCDF-3 file, whose missing bytes the NetCDF library reads as zeros without complaint."""
    found = path.stat().st_size
    with path.open("rb") as file:
        declared = _ClassicHeader(file).data_end() if file.peek(4).startswith(CLASSIC_MAGIC) else 0
    if found < declared:
        raise InputError(f"the file is cut off at {found:,} of {declared:,} bytes; fetch it again")


def _padded(size: int) -> int:
    return size + -size % 4


class _ClassicHeader:
    """The header of the classic, 64-bit offset and 64-bit data formats, whose integers differ in width."""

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
