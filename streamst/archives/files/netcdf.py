"""Open NetCDF or Zarr as a lazy Dataset, with its times left as numbers."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from streamst.archives.errors import decoding
from streamst.archives.files.classic_netcdf import ClassicHeader
from streamst.archives.files.find import CLASSIC_MAGIC, AnyPath, first_bytes, netcdf_or_zarr
from streamst.archives.files.plain_netcdf import NetcdfFile, PlainDataset, is_plain
from streamst.archives.remote import RemotePath
from streamst.errors import InputError
from streamst.fields.limits import check_length_of

if TYPE_CHECKING:
    import xarray as xr

_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False, "chunks": None}
_PACKING = ("scale_factor", "add_offset")
_KNOWN = (*_PACKING, "units", "calendar", "missing_value")


def open_file(path: AnyPath) -> tuple["xr.Dataset", Callable[[], None]]:
    """Open a file as a Dataset, with what closes it. A read reopens it, and `Dataset.close` works only once."""
    with decoding(), _all_fetched(path), warnings.catch_warnings():
        # Remarks on unusual attributes, such as two fill values, ask nothing of the user.
        warnings.simplefilter("ignore")
        opener, close = (_zarr_opener if netcdf_or_zarr(path) == "zarr" else _netcdf_opener)(path)
        dataset = opener(**_LAZY)
        if any(_repairs({**each.encoding, **each.attrs}) for each in dataset.variables.values()):
            dataset = _repaired(opener(mask_and_scale=False, **_LAZY))
        return dataset, close


def open_fields(path: AnyPath) -> tuple["xr.Dataset", Callable[[], None]]:
    """The same for a file of fields. If it is plain NetCDF, what stands for the Dataset needs no xarray."""
    if isinstance(path, RemotePath) or netcdf_or_zarr(path) == "zarr":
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
def opened(path: str | os.PathLike[str] | RemotePath) -> Iterator["xr.Dataset"]:
    dataset, release = open_file(path if isinstance(path, RemotePath) else Path(os.path.expanduser(path)))
    try:
        yield dataset
    finally:
        release()


@contextmanager
def _all_fetched(path: AnyPath) -> Iterator[None]:
    """Raise any failure to fetch part of a file, which HDF5 may have taken for damage or for an absent attribute."""
    try:
        yield
    finally:
        if isinstance(path, RemotePath) and path.is_file():
            path.file.check()


def _zarr_opener(path: AnyPath) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr
    import zarr

    from streamst.archives.files.absent_chunks import with_gaps
    from streamst.archives.remote.zarr_store import RemoteZarr

    store: Any = RemoteZarr(path) if isinstance(path, RemotePath) else path.absolute()
    version: Any = 3 if (path / "zarr.json").is_file() else 2
    # Consolidated metadata can be stale after an append.
    group = zarr.open_group(store, zarr_format=version, mode="r", use_consolidated=False)
    while not (arrays := dict(group.arrays())) and (inner := dict(group.groups())):
        group = _only_group(inner)
    for name, array in arrays.items():
        check_length_of(name, max(array.shape, default=0))
    store = with_gaps(group.store, arrays.values())
    where: Any = {"group": group.path or None, "zarr_format": version, "consolidated": False}

    def opener(**options: Any) -> xr.Dataset:
        dataset = xr.open_dataset(store, engine=xr.backends.ZarrBackendEntrypoint, **where, **options)
        # Zarr gives its arrays in the order in which their metadata happen to arrive.
        return dataset[sorted(dataset.variables, key=str)]

    return opener, lambda: None


def _netcdf_opener(path: AnyPath) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr

    from streamst.archives.files.ranged_netcdf import ClassicStore, open_hdf5

    # Engines are given as classes, since a name makes xarray import every plugin that is installed.
    opener = partial(xr.open_dataset, engine=xr.backends.StoreBackendEntrypoint)
    backend: Any
    if isinstance(path, Path):
        _check_not_truncated(path)
        handle = xr.backends.CachingFileManager(_open_netcdf, str(path.absolute()), mode="r")
        backend = xr.backends.NetCDF4DataStore
    elif first_bytes(path).startswith(CLASSIC_MAGIC):
        return partial(opener, ClassicStore(path)), lambda: None
    else:
        handle = xr.backends.CachingFileManager(open_hdf5, path, mode="r")
        backend = xr.backends.H5NetCDFStore
    with handle.acquire_context() as group:
        while True:
            _check_lengths(group)
            if group.variables or not group.groups:
                break
            group = _only_group(group.groups)
        inner = (group.path if isinstance(path, Path) else group.name).strip("/") or None
    return partial(opener, backend(handle, group=inner, mode="r")), handle.close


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
    with path.open("rb") as file:
        if file.peek(4).startswith(CLASSIC_MAGIC):
            ClassicHeader(file)
