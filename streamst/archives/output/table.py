"""A Dataset as a long CSV table: a row for each time and site with data, and a column for each statistic."""

import csv
import math
from collections.abc import Hashable, Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.csv.cells import escape_formula
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_ACROSS = ("quantile", "draw")  # dimensions that become columns
_CELLS_AT_ONCE = 200_000


def write_table(dataset: "xr.Dataset", path: Path) -> None:
    used = dict.fromkeys(dim for each in dataset.data_vars.values() for dim in each.dims if dim not in _ACROSS)
    sizes = {dim: dataset.sizes[dim] for dim in sorted(used, key=lambda dim: dim != "time")}
    labels = [
        *sizes,
        *(name for name, each in dataset.coords.items() if name not in sizes and set(each.dims) <= set(sizes)),
    ]
    columns = {str(name): _spread(dataset[name].variable, sizes) for name in labels}
    statistics = {name: _spread(variable, sizes) for name, variable in _statistics(dataset)}
    columns |= statistics

    shape = tuple(sizes.values()) or (1,)
    total, batch = math.prod(shape), max(1, _CELLS_AT_ONCE // max(1, len(columns)))
    texts = [
        *columns,
        *(_text(item) for name in labels if dataset[name].dtype.kind in "OSUT" for item in dataset[name].values.flat),
    ]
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


def _statistics(dataset: "xr.Dataset") -> Iterator[tuple[str, "xr.Variable"]]:
    for name, array in dataset.data_vars.items():
        across = [dim for dim in _ACROSS if dim in array.dims]
        for picks in product(*(enumerate(dataset[dim].values.tolist()) for dim in across)):
            index = {dim: position for dim, (position, _) in zip(across, picks, strict=True)}
            yield "_".join([str(name), *(str(label) for _, label in picks)]), array.variable.isel(index)


def _spread(variable: "xr.Variable", sizes: dict[Hashable, int]) -> Array:
    """A view with one value for each row, dates and text being ready to write."""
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
