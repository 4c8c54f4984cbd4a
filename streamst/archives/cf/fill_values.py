"""Mask fill values that xarray does not match, undeclared missing-value codes, and values outside a valid range."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.codes import Tally, among, far_code_note, may_hold_far_code, numbers_among
from streamst.archives.errors import decoding
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_HUGE = 1e30  # NetCDF's own fill for floats is 9.97e36, and GrADS, Ferret and CDO have others as large
_CODES = (1e20, -9.99e8, -99999.0, -32768.0, -32767.0, -9999.0, -9999.9, -999.0, -999.9)
UNWRITTEN = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
_SAMPLE = 100_000  # values from each of the start, middle and end of a file
_MOST_OUTSIDE = 0.01  # a range that shuts out a larger share of the values, other than a few codes, is not believed
_MOST_UNPACKED = 8_000_000  # values that may be decompressed for a sample, when a file is only being opened
_MOST_SEARCHES = 3  # of a whole variable, for a second instance of a far value
_RESERVED = 3  # so many integers at each end of a packing may be set aside for codes


class FillValueMask:
    """A filter that turns missing values to NaN in one variable, as xarray unpacked it, and notes what it decides.

    `codes` are those that the user names.
    """

    def __init__(
        self,
        name: str,
        variable: "xr.Variable",
        time_dim: str | None,
        add_note: Callable[[str], None],
        codes: Sequence[str] = (),
    ) -> None:
        self._name, self._variable, self._time_dim, self._add_note = name, variable, time_dim, add_note
        encoding = dict(variable.encoding)
        # Zarr 3 must have a fill value, and so one of 0 says nothing of what is missing.
        chosen_fill = [each for each in _numbers(encoding.pop("fill_value", None)) if each and each == each]
        attrs = {**encoding, **variable.attrs}
        self._stored = np.dtype(attrs.get("dtype", variable.dtype))
        self._scale = (*_numbers(attrs.get("scale_factor")), 1.0)[0]
        self._offset = (*_numbers(attrs.get("add_offset")), 0.0)[0]
        self._packed = (self._scale, self._offset) != (1.0, 0.0)
        self._slack = abs(self._scale) / 2 if self._stored.kind in "iu" else 0.0
        self._unsigned = str(attrs.get("_Unsigned")).lower() == "true"
        self._actual = _numbers(attrs.get("actual_range"))
        self.stated = tuple(tuple(_numbers(attrs.get(key))) for key in ("valid_range", "valid_min", "valid_max"))
        self._meanings = self._stated_ranges(attrs)
        self._ranges = [self._widened(each) for each in self._meanings]
        self._range_checked = False
        # A fill value of another type than the data's is not matched by xarray, nor one under another name.
        keys = ["_FillValue", "missing_value", "missing", "fill_value", "FillValue", "_Fillvalue", "fmissing_value"]
        # For packed data only CF's own are known to be in packed units, and xarray has matched all but text.
        keys = [key for key in keys[:2] if isinstance(attrs.get(key), str)] if self._packed else keys
        fills = [each for key in keys for each in _numbers(attrs.get(key)) if each == each]
        self._fills = [each * self._scale + self._offset for each in fills + chosen_fill]
        self._codes = numbers_among(codes)
        self._searched: dict[float, bool] = {}  # for a far value, whether the variable has it twice
        self._unwritten = math.nan
        self._from_file = "dtype" in variable.encoding
        if self._from_file and not self._unsigned and not {"_FillValue", "missing_value"} & attrs.keys():
            with suppress(KeyError):
                self._unwritten = UNWRITTEN[self._stored.name] * self._scale + self._offset
                self._fills.append(self._unwritten)

    def __call__(self, values: Array) -> Array:
        values = self._without_named_codes(values)
        low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
        values = self._without_fills(values, low, high)
        if self._ranges and (low < self._ranges[0][0] or high > self._ranges[0][1]):
            if not self._range_checked and self._outside(values, self._ranges[0]).any():
                self._check_range()
            if self._ranges and (outside := self._outside(values, self._ranges[0])).any():
                span = f"{self._ranges[0][0] + self._slack:.6g} to {self._ranges[0][1] - self._slack:.6g}"
                self._add_note(f"values of '{self._name}' outside its valid range, {span}, count as missing")
                values = np.where(outside, np.nan, values)
        if self._from_file and low <= high and may_hold_far_code(values, low, high):
            values = self._without_far_codes(values)
        return values

    def bounds(self) -> tuple[float, float] | None:
        """The valid range in unpacked units, if it is believed and bounds the quantity. An open end is infinite."""
        if not any(map(self._as_bounds, self._meanings)):
            return None
        sample = self._cheap_sample()
        believed = next((each for each in self._meanings if self._keeps_to(sample, self._widened(each))), None)
        return self._as_bounds(believed) if believed else None

    def rounded(self, span: tuple[float, float]) -> tuple[float, float]:
        """A range, widened to hold values at its ends as this file would store them and xarray would unpack them."""
        ends = np.array(span)
        if self._stored.kind in "iu":
            ends = np.round((ends - self._offset) / (self._scale or 1.0))
        with np.errstate(over="ignore"):
            ends = ends.astype(np.result_type(np.float32, self._variable.dtype))
        if self._stored.kind in "iu":
            ends = ends * (self._scale or 1.0) + self._offset
        return min(span[0], float(ends[0])), max(span[1], float(ends[1]))

    def _as_bounds(self, span: tuple[float, float]) -> tuple[float, float] | None:
        """A range, less any end that only tells what the type can hold, or what the file happens to."""
        real = [abs(each) < _HUGE for each in span]
        if self._stored.kind in "iu" and self._scale:
            limits = np.iinfo(f"u{self._stored.itemsize}" if self._unsigned else self._stored.name)
            for end, packed in enumerate((each - self._offset) / self._scale for each in span):
                real[end] &= limits.min + _RESERVED < packed < limits.max - _RESERVED
            # An unsigned packing starts at the quantity's own floor, unless it is merely filled from end to end.
            real[0] |= real[1] and limits.min == 0 and self._scale > 0 and math.isfinite(span[0])
        for end, actual in enumerate(self._actual[:2]):
            real[end] &= actual.is_integer() or not math.isclose(actual, span[end], rel_tol=1e-6)
        if not (any(real) and span[0] < span[1]):
            return None
        return self.rounded((span[0] if real[0] else -math.inf, span[1] if real[1] else math.inf))

    def _without_fills(self, values: Array, low: float, high: float) -> Array:
        if max(-low, high) >= _HUGE:
            values = np.where((np.abs(values) >= _HUGE) & np.isfinite(values), np.nan, values)
        for fill in (*self._fills, *(_CODES if self._from_file else ())):
            declared = fill in self._fills
            near = self._slack if self._packed and declared else abs(fill) * 1e-7
            if abs(fill) < _HUGE and low - near <= fill <= high + near and (hit := np.abs(values - fill) <= near).any():
                if fill == self._unwritten:
                    self._add_note(f"'{self._name}' holds NetCDF's default fill value, which counts as missing")
                if not declared:
                    # A code stands apart from the data, whereas a real value has neighbours.
                    ratios = np.concatenate([values.ravel(), self._sample]) / fill
                    if np.any((ratios > 0.5) & (ratios < 2) & (np.abs(ratios - 1) > 1e-3)):
                        continue
                    self._add_note(
                        f"{fill:g} in '{self._name}' counts as missing, although the file does not declare it"
                    )
                values = np.where(hit, np.nan, values)
        return values

    def _without_named_codes(self, values: Array) -> Array:
        """A code may be a value as it is unpacked, or the integer that is stored."""
        for code in self._codes:
            hit = among(values, [code])
            if self._packed and self._slack:
                hit |= np.abs(values - code) < self._slack
                hit |= np.abs(values - (code * self._scale + self._offset)) < self._slack * code.is_integer()
            if hit.any():
                self._add_note(f"{code:.7g} in {self._name} was read as missing, as asked")
                values = np.where(hit, np.nan, values)
        return values

    def _without_far_codes(self, values: Array) -> Array:
        tally = Tally.of(values)
        if values.size < self._variable.size:
            codes = tally.joined(self._sample_tally, overlapping=True).far_codes(self._repeats)
        else:
            codes = tally.far_codes()
        for code in codes:
            if (hit := values == code).any():
                self._add_note(far_code_note(code, self._name))
                values = np.where(hit, np.nan, values)
        return values

    def _repeats(self, value: float) -> bool:
        if value not in self._searched and len(self._searched) < _MOST_SEARCHES:
            counts = (np.count_nonzero(among(block, [value])) for block in self._blocks())
            self._searched[value] = any(total > 1 for total in accumulate(counts))
        return self._searched.get(value, False)

    def _blocks(self) -> Iterator[Array]:
        """The whole variable, some steps at a time; nothing if its chunks are too long in time for that."""
        variable, dim = self._variable, self._time_dim
        steps = variable.sizes.get(dim, 1)
        depth = min(steps, (variable.encoding.get("preferred_chunks") or {}).get(dim, 1))
        chunk_row = depth * (variable.size // steps)
        if dim and chunk_row <= _MOST_UNPACKED:
            length = depth * max(1, _SAMPLE // chunk_row)
            for start in range(0, steps, length):
                with decoding():
                    block = variable.isel({dim: slice(start, start + length)}).values
                yield block

    @cached_property
    def _sample_tally(self) -> Tally:
        return Tally.of(self._cheap_sample()).without([*self._fills, *self._codes, *_CODES])

    def _stated_ranges(self, attrs: dict[Any, Any]) -> list[tuple[float, float]]:
        """What the range may mean, the likelier first: CF wants it in packed units, but many give it unpacked."""
        given = _numbers(attrs.get("valid_range"))
        if len(given) != 2:
            given = _numbers(attrs.get("valid_min"))[:1] or [-math.inf]
            given += _numbers(attrs.get("valid_max"))[:1] or [math.inf]
        if not np.isfinite(given).any():
            return []
        if self._unsigned:
            given = [each + 256**self._stored.itemsize if -math.inf < each < 0 else each for each in given]
        ranges = [given]
        if self._packed:
            stated = next(attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs)
            unpacked = [each * self._scale + self._offset for each in given][:: 1 if self._scale > 0 else -1]
            ranges.insert(np.asarray(stated).dtype.kind == "f" and self._stored.kind != "f", unpacked)
        return [(a, b) for a, b in ranges]

    def _widened(self, span: tuple[float, float]) -> tuple[float, float]:
        low, high = span
        return low - self._slack - abs(low) * 1e-7, high + self._slack + abs(high) * 1e-7

    @staticmethod
    def _outside(values: Array, span: tuple[float, float]) -> Array:
        return (values < np.float64(span[0])) | (values > np.float64(span[1]))

    def _check_range(self) -> None:
        self._range_checked, sample = True, self._sample
        for span in self._ranges:
            if self._keeps_to(sample, span):
                self._ranges = [span]
                return
        self._ranges = []
        self._add_note(f"ignored the valid range of '{self._name}', since its values do not keep to it")

    def _keeps_to(self, sample: Array, span: tuple[float, float]) -> bool:
        outside = sample[self._outside(sample, span)]
        if outside.size <= _MOST_OUTSIDE * sample.size:
            return outside.size < sample.size
        return bool(np.unique(outside).size <= 5 < np.unique(sample).size - np.unique(outside).size)

    def _cheap_sample(self) -> Array:
        """The sample or, where chunks are so long in time that it would unpack much of the file, the middle chunk's."""
        variable = self._variable
        chunks = variable.encoding.get("preferred_chunks") or {}
        if variable.chunks:
            chunks = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
        depth, steps = chunks.get(self._time_dim, 1), variable.sizes.get(self._time_dim, 1)
        if depth == 1 or min(depth, steps) * (variable.size // steps) <= _MOST_UNPACKED:
            return self._sample
        starts = {dim: variable.sizes[dim] // 2 // size * size for dim, size in chunks.items() if dim in variable.dims}
        window = {dim: slice(at, at + chunks[dim]) for dim, at in starts.items() if dim != self._time_dim}
        return self._sample_of(variable.isel(window))

    @cached_property
    def _sample(self) -> Array:
        return self._sample_of(self._variable)

    def _sample_of(self, variable: "xr.Variable") -> Array:
        steps = variable.sizes.get(self._time_dim, 1)
        length = min(steps, max(1, _SAMPLE * steps // variable.size))
        starts = sorted({0, (steps - length) // 2, steps - length})
        ends = [min(at + length, after) for at, after in zip(starts, [*starts[1:], steps], strict=True)]
        runs = [{self._time_dim: slice(*run)} if self._time_dim else {} for run in zip(starts, ends, strict=True)]
        with decoding():
            pieces = (variable.isel(run).values for run in runs)
            values = np.concatenate([piece.ravel()[:: 1 + piece.size // (2 * _SAMPLE)] for piece in pieces])
        return values[np.abs(values) < _HUGE].astype(float)


def _numbers(value: object) -> list[float]:
    try:
        return [] if value is None else np.asarray(value).astype(float).ravel().tolist()
    except (TypeError, ValueError):
        return []
