"""Make the absent chunks of a Zarr read as missing, where they cannot stand for zeros.

An array's `fill_value` is 0 unless its writer chose one, and a chunk that holds nothing else is not stored. So an
absent chunk of rain is a dry spell, but one of temperatures, or of values packed about an offset, is a gap.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from streamst.archives.cf.fill_values import UNWRITTEN
from streamst.fields.names import same_units
from streamst.maths.arrays import Array

_NEVER_ALL_ZERO = ("K", "degC", "degF", "Pa", "hPa", "kPa")
_OFTEN_ZERO = ("mm", "cm", "in", "kg m-2", "mm/day", "mm/h", "mm/month", "kg m-2 s-1")
_COMMON = 0.05  # with such a share of zeros in the chunks that are stored, a whole chunk of them is no surprise


def with_gaps(store: Store, arrays: Iterable[zarr.Array]) -> Store:
    """The store, with a code for missing as the `fill_value` of each array whose absent chunks are gaps."""
    codes = {each.path: code for each in arrays if _absent_is_gap(each) and (code := _missing_code(each)) is not None}
    return _Refilled(store, codes) if codes else store


class _Refilled(WrapperStore[Store]):
    """A store whose arrays at some paths have another fill value."""

    def __init__(self, store: Store, codes: dict[str, int | str]) -> None:
        super().__init__(store)
        self._codes = codes

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        path, _, name = key.rpartition("/")
        if found is None or path not in self._codes or name not in ("zarr.json", ".zarray"):
            return found
        metadata = json.loads(found.to_bytes()) | {"fill_value": self._codes[path]}
        if name == "zarr.json" and isinstance(self._codes[path], int):
            metadata.setdefault("attributes", {}).setdefault("_FillValue", self._codes[path])
        return prototype.buffer.from_bytes(json.dumps(metadata).encode())


def _absent_is_gap(array: zarr.Array) -> bool:
    attrs: dict[str, Any] = dict(array.attrs)
    units, fill = str(attrs.get("units", "")), array.metadata.fill_value
    # In Zarr 2 any fill value, even 0, is CF's code for missing already.
    unchosen = fill is None if array.metadata.zarr_format == 2 else fill == 0
    is_place = units.lower().endswith(("north", "east")) or array.path.endswith(("bnds", "bounds"))
    if array.dtype.kind not in "fiu" or not unchosen or array.ndim < 2 or not array.size or is_place:
        return False
    offset, scale = attrs.get("add_offset", 0), attrs.get("scale_factor", 1)
    if isinstance(offset, int | float) and isinstance(scale, int | float) and abs(offset) > abs(scale) / 2:
        return True
    if any(same_units(units, each) for each in _NEVER_ALL_ZERO):
        return True
    is_measured = units or "scale_factor" in attrs  # and so is not a mask or a flag
    if not is_measured or any(same_units(units, each) for each in _OFTEN_ZERO):
        return False
    return _shuns_zero(_stored_sample(array))


def _stored_sample(array: zarr.Array) -> Array:
    """The values of the first, middle and last chunks, less those that are absent or missing."""
    places = {tuple(int(share * (count - 1)) for count in array.cdata_shape) for share in (0, 0.5, 1)}
    corners = (zip(place, array.chunks, strict=True) for place in sorted(places))
    chunks = (np.ravel(array[tuple(slice(at * size, (at + 1) * size) for at, size in each)]) for each in corners)
    values = np.concatenate([each if each.any() else each[:0] for each in chunks])
    return values[np.isfinite(values) & (values != _missing_code(array))].astype(float)


def _shuns_zero(values: Array) -> bool:
    """Whether zeros are rare among some values, and are not their floor either."""
    if not values.size or not np.ptp(values) or np.mean(values == 0) >= _COMMON:
        return False
    return bool(values.min() < 0 < values.max() or np.abs(values).min() > np.ptp(values) / 2)


def _missing_code(array: zarr.Array) -> int | str | None:
    if array.dtype.kind == "f":
        return "NaN"
    limits = np.iinfo(array.dtype)
    for code in (array.attrs.get("_FillValue"), array.attrs.get("missing_value")):
        if isinstance(code, int) and limits.min <= code <= limits.max:
            return code
    return UNWRITTEN.get(array.dtype.name)
