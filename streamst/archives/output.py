"""Write a Dataset (NetCDF, Zarr, CSV or CPT) or a page, so that the path holds the old result or the whole new one."""

import csv
import math
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.cpt_output import write_cpt
from streamst.archives.files.find import is_zarr
from streamst.errors import InputError, WriteError
from streamst.fields.cf import ORIGIN_COORDINATES
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 200_000
_MONTH = (
    "jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|apr(?:il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(?:ust)?|sep(?:t|tember)?"
    "|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?"
)
# A short whole number is shown as it was written, so it needs no escape.
_UNCHANGED = re.compile(r"0|[1-9][0-9]{0,10}")
# Digits with no word but a month, an exponent or a time of day: 007, 1E5, 3-4, 50%, MAR1, 3 PM.
_NUMBER_OR_DATE = re.compile(rf"(?=.*\d)(?:[\W\d]|{_MONTH}|(?<=[\d.])[et](?=[+-]?\d)|(?<=[\d ])[ap]m?$)+", re.I)


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_dataset` could not write, before any work is spent on it."""
    path = Path(os.path.expanduser(path))
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the suffix does not name a format; end it with .nc, .zarr, .csv or, for CPT, .tsv")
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
    """Write a result in the format that its suffix names. Of a tree, CSV and CPT take the root alone."""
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
        if dataset[name].dtype.kind == "U":
            dataset.variables[name].encoding["dtype"] = "S1"  # nor text, unless it is an array of characters
    for each in (dataset.variables[name] for name in dataset.coords):
        if each.dtype == np.int64 and np.array_equal(each.values, each.values.astype(np.int32)):
            each.encoding["dtype"] = "int32"  # CF 1.8 has no longer integers
    dataset.to_netcdf(path, mode="a" if group else "w", group=group, engine="netcdf4")


def _write_zarr(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    # Zarr 3 specifies only text of variable length, which is how xarray stores objects.
    text = {name: each.astype(object) for name, each in dataset.coords.items() if each.dtype.kind == "U"}
    dataset.assign_coords({name: each.variable for name, each in text.items()}).to_zarr(path, mode="w-", group=group)


def _write_csv(dataset: "xr.Dataset", path: Path, group: str | None) -> None:
    """A long table: a row for each time and site with data, and a column for each statistic."""
    if group is not None:
        return
    mappings = [each.attrs.get("grid_mapping", "") for each in dataset.data_vars.values()]
    dataset, across = dataset.drop_vars([*ORIGIN_COORDINATES, *mappings], errors="ignore"), _across(dataset)
    used = dict.fromkeys(dim for each in dataset.data_vars.values() for dim in each.dims if dim not in across)
    sizes = {dim: dataset.sizes[dim] for dim in sorted(used, key=lambda dim: dim != "time")}
    labels = [*sizes]
    labels += [name for name, each in dataset.coords.items() if name not in sizes and set(each.dims) <= set(sizes)]
    columns = {str(name): _by_row(dataset[name].variable, sizes) for name in labels}
    statistics = {name: _by_row(variable, sizes) for name, variable in _statistics(dataset, across)}
    columns |= statistics

    shape = tuple(sizes.values()) or (1,)
    total, batch = math.prod(shape), max(1, _CELLS_AT_ONCE // max(1, len(columns)))
    words = (item for name in labels if dataset[name].dtype.kind in "OSUT" for item in dataset[name].values.flat)
    texts = [*columns, *map(_text, words)]
    # Without a byte-order mark Excel reads UTF-8 as the local code page.
    with path.open("w", newline="", encoding="utf-8" if "".join(texts).isascii() else "utf-8-sig") as file:
        csv.writer(file, lineterminator="\n").writerow(map(escape_formula, columns))
        # Quotes keep text in one cell whatever a spreadsheet takes for the separator.
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for start in range(0, total, batch):
            rows = np.unravel_index(np.arange(start, min(start + batch, total)), shape)
            kept = np.any([values[rows] == values[rows] for values in statistics.values()], axis=0)
            rows = tuple(index[kept] for index in rows)
            writer.writerows(zip(*(_cells(values[rows]) for values in columns.values()), strict=True))


def _across(dataset: "xr.Dataset") -> set[Hashable]:
    """The dimensions that become columns: quantiles, draws, and any other that only some variables have before time."""
    timed = [each.dims for each in dataset.data_vars.values() if "time" in each.dims]
    leading = {dim for dims in timed for dim in dims[: dims.index("time")]}
    return {"quantile", "draw", *(dim for dim in leading if not all(dim in dims for dims in timed))}


def _statistics(dataset: "xr.Dataset", columns: set[Hashable]) -> Iterator[tuple[str, "xr.Variable"]]:
    for name, array in dataset.data_vars.items():
        across = [dim for dim in array.dims if dim in columns]
        for picks in product(*(enumerate(dataset[dim].values) for dim in across)):
            index = {dim: position for dim, (position, _) in zip(across, picks, strict=True)}
            yield "_".join([str(name), *(str(label) for _, label in picks)]), array.variable.isel(index)


def _by_row(variable: "xr.Variable", sizes: dict[Hashable, int]) -> Array:
    """A view of a variable with one value for each row, dates and text being ready to write."""
    import xarray as xr

    values = variable.values
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="D")
    elif values.dtype.kind not in "fiub":
        values = np.array([_text(item) for item in values.flat], dtype=object).reshape(values.shape)
    return np.atleast_1d(xr.Variable(variable.dims, values).set_dims(sizes).values)


def _text(item: Any) -> str:
    if hasattr(item, "calendar"):
        return f"{item.year:04d}-{item.month:02d}-{item.day:02d}"
    return escape_formula(item.decode(errors="replace") if isinstance(item, bytes) else str(item))


def _cells(values: Array) -> list[Any]:
    if values.dtype.kind != "f":
        return values.tolist()
    # By way of text, a float32 0.1 is written as 0.1 and not as 0.10000000149.
    cells = (values.astype(str).astype(float) if values.itemsize < 8 else values).astype(object)
    cells[np.isnan(values)] = ""
    return cells.tolist()


def escape_formula(text: str) -> str:
    """Put an apostrophe first if a spreadsheet, which ignores quotes, would run or change it, or if it has one."""
    return f"'{text}" if _at_risk(text) else text


def unescape_formula(text: str) -> str:
    """The inverse of `escape_formula`. An apostrophe that escapes nothing, as in 's-Hertogenbosch, stays."""
    return text[1:] if text.startswith("'") and _at_risk(text[1:]) else text


def _at_risk(text: str) -> bool:
    bare = text.strip()
    if text.startswith(("\t", "\r")) or bare.startswith(("=", "+", "-", "@", "#", "'")):
        return True
    return bare.lower() in ("true", "false") or bool(_NUMBER_OR_DATE.fullmatch(bare) and not _UNCHANGED.fullmatch(text))


_WRITERS: dict[str, Callable[["xr.Dataset", Path, str | None], None]] = {
    ".nc": _write_netcdf,
    ".zarr": _write_zarr,
    ".csv": _write_csv,
    ".tsv": write_cpt,
}
