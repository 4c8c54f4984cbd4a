"""Write a Dataset (NetCDF, Zarr or CSV) or a page, so that the path holds the old result or the whole new one."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from streamst.archives.files.detect import is_zarr
from streamst.archives.output.table import write_table
from streamst.errors import InputError, WriteError

if TYPE_CHECKING:
    import xarray as xr


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_dataset` could not write, before any work is spent on it."""
    path = Path(os.path.expanduser(path))
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the suffix does not name a format; end it with .nc, .zarr or .csv")
    _check_place(path, suffix)


def check_page(path: str | os.PathLike[str]) -> None:
    """The same for `write_page`. A link is followed, and must lead to a page too."""
    path = Path(os.path.expanduser(path))
    for each in (path, Path(os.path.realpath(path))):
        if each.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{each}: a page is HTML; end the name with .html")
    _check_place(path, ".html")


def _check_place(path: Path, suffix: str) -> None:
    try:
        if not path.parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}; create it, or choose another path")
        if path.is_dir() and not (suffix == ".zarr" and (is_zarr(path) or not any(path.iterdir()))):
            raise InputError(
                f"{path}: a folder of other things is there, and will not be replaced; choose another path"
            )
        if suffix == ".zarr" and path.is_file():
            raise InputError(f"{path}: a file is there, and a Zarr is a folder; remove it, or choose another path")
    except OSError as error:
        raise InputError(f"{path}: cannot be used ({error.strerror}); choose another path") from error
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable; choose another path")


def write_dataset(dataset: "xr.Dataset | xr.DataTree", path: str | os.PathLike[str]) -> None:
    """Of a tree, CSV takes the root alone."""
    import xarray as xr

    check_output(path)
    groups = (
        {"/": dataset} if isinstance(dataset, xr.Dataset) else {each.path: _whole(each) for each in dataset.subtree}
    )
    write = _WRITERS[Path(path).suffix.lower()]
    with _replacing(path) as new, warnings.catch_warnings():
        # Zarr warns that its consolidated metadata is an extension, yet xarray warns on opening without it.
        warnings.simplefilter("ignore")
        for group, each in groups.items():
            write(each, new, group.strip("/") or None)


def write_page(html: str, path: str | os.PathLike[str]) -> None:
    check_page(path)
    with _replacing(path) as new:
        new.write_text(html, encoding="utf-8", errors="backslashreplace")  # a file's name need not be UTF-8


@contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write, which takes that of `path` once it is whole."""
    target = Path(os.path.expanduser(path)).resolve()
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".streamst-", dir=target.parent))
        try:
            yield scratch / "new"
            _replace(scratch / "new", target, scratch / "old")
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except (OSError, RuntimeError) as error:  # the NetCDF library reports a full disk as a RuntimeError
        cause = getattr(error, "strerror", None) or error
        raise WriteError(f"{path}: cannot be written ({cause}); check the disk's free space and permissions") from error


def _whole(node: "xr.DataTree") -> "xr.Dataset":
    """A group with the coordinates that it needs from above, so that it can be opened by itself."""
    own, whole = node.to_dataset(inherit=False), node.to_dataset()
    return whole.drop_dims([dim for dim in whole.dims if dim not in own.dims])


def _replace(new: Path, target: Path, aside: Path) -> None:
    if new.is_file():
        with new.open("rb+") as file:
            os.fsync(file.fileno())
    if not target.is_dir():
        new.replace(target)
        return
    # A rename cannot replace a folder that has files in it.
    try:
        target.rename(aside)
        new.rename(target)
    finally:
        if not target.exists():
            aside.rename(target)


def _write_netcdf(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    dataset = dataset.copy()
    for name in dataset.indexes:
        dataset.variables[name].encoding["_FillValue"] = None  # CF allows an axis no missing values
    dataset.to_netcdf(path, mode="a" if group else "w", group=group, engine="netcdf4")


def _write_zarr(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    # Zarr 3 specifies only text of variable length, which is how xarray stores objects.
    text = {name: each.astype(object) for name, each in dataset.coords.items() if each.dtype.kind == "U"}
    dataset.assign_coords({name: each.variable for name, each in text.items()}).to_zarr(path, mode="w-", group=group)


def _write_csv(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    if group is None:
        write_table(dataset, path)


_WRITERS: dict[str, Callable[["xr.Dataset", Path, str | None], None]] = {
    ".nc": _write_netcdf,
    ".zarr": _write_zarr,
    ".csv": _write_csv,
}
