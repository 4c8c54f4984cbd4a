"""Rows of a series, and the files that hold runs of alike rows in order of receipt."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamst.maths.arrays import Array
from streamst.store.zipped import dtype_name, storable, unzip_group, zip_group

MAX_ROWS = 2048
MAX_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Row:
    """What a series holds for one period."""

    period: int
    arrays: Mapping[str, Array]


def layout_of(row: Row) -> str:
    """A digest of the names, dtypes and shapes of a row. Only rows that agree in it share a segment."""
    arrays = {name: storable(name, values) for name, values in row.arrays.items()}
    return _digest(*[(name, dtype_name(array.dtype), array.shape) for name, array in arrays.items()])


@lru_cache
def _digest(*description: tuple[str, str, tuple[int, ...]]) -> str:
    return hashlib.sha256(json.dumps(sorted(description)).encode()).hexdigest()[:16]


def capacity_for(row: Row) -> int:
    """How many rows like this one fill a segment."""
    size = sum(np.asarray(values).nbytes for values in row.arrays.values())
    return max(1, min(MAX_ROWS, MAX_BYTES // max(1, size)))


def encode_segment(rows: Sequence[Row]) -> list[memoryview]:
    """Stack rows of one layout along the dimension `row`."""
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        "period": (("row",), np.array([row.period for row in rows], dtype=np.int64))
    }
    keys = {}
    for index, name in enumerate(rows[0].arrays):
        stack = np.array([storable(name, row.arrays[name]) for row in rows])
        # Other names could read as paths to Zarr, or collide with the segment's own.
        plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in ("period", "row")
        key = keys[name] = name if plain else f"_{index}"
        variables[key] = (("row", *(f"{key}.{axis}" for axis in range(stack.ndim - 1))), stack)
    return zip_group(variables, {"arrays": json.dumps(keys)})


def decode_segment(content: bytes) -> list[Row]:
    """Every row in order of receipt, superseded ones too. Their arrays are views of the segment's."""
    stacks, attrs = unzip_group(content)
    keys = json.loads(attrs["arrays"])
    return [
        Row(period, {name: stacks[key][index, ...] for name, key in keys.items()})
        for index, period in enumerate(stacks["period"].tolist())
    ]
