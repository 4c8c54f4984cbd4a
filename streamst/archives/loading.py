"""Each file or object as lazy Datasets, whatever its format."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamst.archives.formats import kind_of, open_file, reading
from streamst.archives.hints import ReadOptions
from streamst.archives.unpacking import ScratchFile, unpacked
from streamst.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def datasets(
    items: Sequence[object], wanted: Sequence[str] | None, options: ReadOptions, calendar: str | None, passed: list[str]
) -> Iterator[tuple[str, "xr.Dataset", Callable[[], None], list[str]]]:
    """Each dataset with its name, what closes its file, and the notes on it so far."""
    tables = []
    for item in items:
        with reading(name_of(item)):
            if not isinstance(item, str):
                yield name_of(item), _as_dataset(item, wanted), lambda: None, []  # the caller's to close
            elif kind_of(whole := Path(os.path.expanduser(item))) == "text":
                tables.append(whole)
            else:
                for name, path, scratch in unpacked(item, whole, passed):
                    if kind_of(path) == "grib":
                        from streamst.archives.grib import open_grib

                        for dataset, notes in open_grib(path, wanted, options):
                            yield name, dataset, partial(_release, lambda: None, scratch), notes
                    else:
                        dataset, close = open_file(path)
                        yield name, dataset, partial(_release, close, scratch), []
    if tables:
        from streamst.archives.csv import read_tables

        for name, dataset in read_tables(tables, wanted, options, calendar):
            yield name, dataset, lambda: None, list(dataset.attrs.get("notes", ()))


def name_of(item: object) -> str:
    return os.fspath(item) if isinstance(item, str | os.PathLike) else "the dataset"


def _release(close: Callable[[], None], _: ScratchFile | None) -> None:
    """Whoever holds this keeps the unpacked file on disk."""
    close()


def _as_dataset(item: object, wanted: Sequence[str] | None) -> "xr.Dataset":
    import xarray as xr

    if isinstance(item, xr.DataArray):
        unnamed = wanted[0] if wanted and len(wanted) == 1 else "value"
        item = item.to_dataset(name=unnamed if item.name is None else str(item.name))
    if not isinstance(item, xr.Dataset):
        raise InputError(f"is of type {type(item).__name__}; give a path, an xarray Dataset or a DataArray")
    # A dataset opened without decoding still has its fill values and packing as attributes.
    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    if any(packing & variable.attrs.keys() for variable in item.data_vars.values()):
        return xr.decode_cf(item, decode_times=False, decode_timedelta=False)
    return item
