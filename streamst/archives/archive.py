"""An archive: the fields of one or more files, read lazily in order of time, and in bounded memory."""

import heapq
import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product, repeat
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamst.archives.cf.fill_values import FillValueMask
from streamst.archives.cf.source import EXPVER, Part, merge_versions
from streamst.archives.errors import decoding, reading, scratch_space
from streamst.errors import InputError
from streamst.fields import Field, Schema
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

BLOCK_BYTES = 4 << 20  # the usual size of a read
SLAB_BYTES = 32 << 20  # the most that is held so as to read whole chunks


@dataclass(frozen=True, eq=False)
class FileSegment:
    """What one file gives of one variable, and where that goes in the fields."""

    part: Part
    variable: str
    periods: Array  # ascending
    steps: Array  # the index of each along the file's time axis
    sites: Array | slice

    def rows(self, chosen: Array, label: Callable[[int], str], add_note: Callable[[str], None]) -> Iterator[Array]:
        """Read the `chosen` ones of its periods, each as a row over the file's sites."""
        variable, dim = self.part.dataset.variables[self.variable], self.part.time.dim
        codes = self.part.variables[self.part.names.index(self.variable)].reading.get("missing", ())
        mask = FillValueMask(self.variable, variable, dim, add_note, codes)
        reader = StepReader(variable, dim, self.part.domain.dims, mask)
        with reading(self.part.name):
            rows = reader.read(self.steps[chosen])
            for flag in self.part.flags.get(self.variable, ()):
                rows = map(np.where, self._rejected(flag, self.steps[chosen]), repeat(np.nan), rows)
            for period, row in zip(self.periods[chosen], rows, strict=True):
                if np.isinf(row).any():
                    raise InputError(
                        f"'{self.variable}' is infinite in {label(period)} at site "
                        f"{self.part.domain.identities[np.isinf(row).argmax()]}; mark such values as missing (NaN)"
                    )
                yield row

    def _rejected(self, flag: str, steps: Array) -> Iterator[Array]:
        """For each step, a mask of the sites that a flag rejects. A flag may lack some of the field's dimensions."""
        variable, domain = self.part.dataset.variables[flag], self.part.domain
        dim = self.part.time.dim if self.part.time.dim in variable.dims else None
        reader = StepReader(variable, dim, tuple(each for each in domain.dims if each in variable.dims), np.asarray)
        shape = [variable.sizes.get(each, 1) for each in domain.dims]
        for row in reader.read(steps if dim else np.zeros_like(steps)):
            rejected = np.any([each.holds(row) for each in self.part.flags[self.variable][flag]], axis=0)
            yield np.broadcast_to(rejected.reshape(shape), domain.shape).ravel()


class Archive:
    """A run of fields under one schema, made by `open_archive`, whose values are read only on demand.

    `notes` says how the files were read, and what was ignored. What shows only in the values is added as they are read.
    """

    def __init__(
        self, name: str, schema: Schema, segments: Sequence[FileSegment], notes: list[str], label: Callable[[int], str]
    ) -> None:
        self.label = label
        self.name, self.schema, self.notes = name, schema, notes
        self.periods: Array = np.unique(np.concatenate([segment.periods for segment in segments]))
        self._segments = segments  # where they overlap, the later one is written over the earlier
        self._spans = np.array([segment.periods[[0, -1]] for segment in segments]).T
        self._any_preliminary = any(segment.part.preliminary for segment in segments)
        dtypes = {segment.part.dataset.variables[segment.variable].dtype for segment in segments}
        self._dtype = np.result_type(np.float32, *dtypes)

    def fields(self, periods: ArrayLike | None = None) -> Iterator[Field]:
        """Read the fields in order: all, or those of `periods` that the archive has."""
        wanted = self.periods if periods is None else np.intersect1d(self.periods, periods).astype(np.int64)
        reads, unread = [], Counter[Part]()
        for rank, segment in enumerate(self._segments):
            if (chosen := _among(segment.periods, wanted)).size:
                reads.append(self._reads(rank, chosen))
                unread[segment.part] += chosen.size
        for period, due in groupby(heapq.merge(*reads), key=lambda read: read[0]):
            values = np.full((self.schema.domain.size, len(self.schema.variables)), np.nan, self._dtype)
            for _, rank, rows in due:
                segment = self._segments[rank]
                values[segment.sites, self.schema.names.index(segment.variable)] = next(rows)
                unread[segment.part] -= 1
                if not unread[segment.part]:
                    segment.part.release()
            yield Field(period, values)

    def _reads(self, rank: int, chosen: Array) -> Iterator[tuple[int, int, Iterator[Array]]]:
        """Each chosen period of a segment, with its rank and its rows. No file is opened until a row is taken."""
        segment = self._segments[rank]
        rows = segment.rows(chosen, self.label, self.add_note)
        for period in map(int, segment.periods[chosen]):
            yield period, rank, rows

    def covers(self, period: int) -> Array:
        """A mask (sites, variables) of what the files speak of in a period, with a value or with a gap."""
        return self.covers_any(np.array([period]))

    def covers_any(self, periods: Array) -> Array:
        mask = np.zeros((self.schema.domain.size, len(self.schema.variables)), bool)
        for segment in self._holding(periods):
            mask[segment.sites, self.schema.names.index(segment.variable)] = True
        return mask

    def preliminary(self, period: int) -> frozenset[int]:
        """The indices of the variables whose values in a period are preliminary, in whole or in part."""
        return self.preliminary_in(np.array([period])) if self._any_preliminary else frozenset()

    def preliminary_in(self, periods: Array) -> frozenset[int]:
        early = (each for each in self._holding(periods) if each.part.preliminary) if self._any_preliminary else ()
        return frozenset(self.schema.names.index(each.variable) for each in early)

    def _holding(self, periods: Array) -> Iterator[FileSegment]:
        first, last = self._spans
        near = (first <= periods.max()) & (last >= periods.min()) if len(periods) else ()
        segments = (self._segments[index] for index in np.flatnonzero(near).tolist())
        return (segment for segment in segments if _among(periods, segment.periods).size)

    def add_note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def close(self) -> None:
        for segment in self._segments:
            segment.part.release()

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _among(periods: Array, ascending: Array) -> Array:
    """The indices of those `periods` that are in `ascending`, at a cost that does not grow with its length."""
    return np.flatnonzero(np.searchsorted(ascending, periods, "right") > np.searchsorted(ascending, periods))


def summarise(archive: Archive) -> dict[str, Any]:
    """Summarise an archive for JSON. `sites` counts those with any value, and a variable with none has no mean."""
    schema = archive.schema
    check_periods(archive.name, schema.calendar, archive.periods)
    shape = (schema.domain.size, len(schema.variables))
    totals, counts = np.zeros(shape), np.zeros(shape, np.int64)
    for field in archive.fields():
        present = ~np.isnan(field.values)
        np.add(totals, field.values, out=totals, where=present)
        counts += present
    sums, finite = totals.sum(axis=0).tolist(), counts.sum(axis=0).tolist()
    return {
        "frequency": schema.calendar.frequency,
        "calendar": schema.calendar.name,
        "steps": len(archive.periods),
        "first": schema.calendar.label(archive.periods[0]),
        "last": schema.calendar.label(archive.periods[-1]),
        "sites": int(counts.any(axis=1).sum()),
        "variables": {
            variable.name: {"mean": total / count if count else None, "finite": count, "units": variable.units}
            for variable, total, count in zip(schema.variables, sums, finite, strict=True)
        },
    }


class StepReader:
    """A reader of one variable's steps, in bounded memory, that decompresses each chunk once.

    A step is a row of sites, flattened in the order of `dims`. Any other dimension but `expver` has length 1.
    """

    def __init__(
        self, variable: "xr.Variable", time_dim: str | None, dims: tuple[str, ...], mask: Callable[[Array], Array]
    ) -> None:
        self._mask = mask
        self._variable, self._time_dim, self._dims = variable, time_dim, dims
        self._shape = tuple(variable.sizes[dim] for dim in dims)
        self._dtype = np.result_type(np.float32, variable.dtype)
        self._chunks = variable.encoding.get("preferred_chunks") or {}
        if variable.chunks:
            self._chunks = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}

    def read(self, steps: Array) -> Iterator[Array]:
        """One row for each of `steps`, which index the time axis."""
        step_bytes = math.prod(self._shape) * self._dtype.itemsize
        depth = self._chunks.get(self._time_dim, 1)
        length = depth * max(1, BLOCK_BYTES // (depth * step_bytes))
        for run in np.split(steps, np.flatnonzero(np.diff(steps // length)) + 1):
            span = slice(int(run.min()), int(run.max()) + 1)
            if (span.stop - span.start) * step_bytes > max(SLAB_BYTES, step_bytes):
                yield from self._through_disk(span, run - span.start, max(1, BLOCK_BYTES // step_bytes))
            else:
                block = self._load(span, {}).reshape(span.stop - span.start, -1)
                yield from (block[step] for step in (run - span.start).tolist())

    def _load(self, span: slice, window: dict[str, slice]) -> Array:
        order = self._dims if self._time_dim is None else (self._time_dim, *self._dims)
        versions = (EXPVER,) if EXPVER in self._variable.dims else ()
        index: dict[str, slice | int] = {str(dim): 0 for dim in self._variable.dims if dim not in (*order, *versions)}
        index |= window if self._time_dim is None else {**window, self._time_dim: span}
        with decoding():
            piece = self._variable.isel(index)
            values = np.asarray(piece.values)
        values = values.transpose(piece.get_axis_num((*versions, *order)))
        values = self._mask(np.ascontiguousarray(values, dtype=self._dtype))
        return merge_versions(values) if versions else values

    def _through_disk(self, span: slice, steps: Array, length: int) -> Iterator[Array]:
        """For chunks that are long in time: unpack them tile by tile to a scratch file, then read across the tiles."""
        depth = span.stop - span.start
        with scratch_space("unpack the archive's long chunks"), tempfile.TemporaryFile() as scratch:
            tiles = []
            for window in self._windows(depth):
                tile = self._load(span, dict(zip(self._dims, window, strict=True)))
                tiles.append((window, scratch.tell(), tile.shape[1:], tile[0].nbytes))
                scratch.write(tile.data)
                del tile
            for run in np.split(steps, np.flatnonzero(np.diff(steps // length)) + 1):
                first, count = int(run.min()), int(np.ptp(run)) + 1
                block = np.empty((count, *self._shape), self._dtype)
                for window, offset, shape, row_bytes in tiles:
                    scratch.seek(offset + first * row_bytes)
                    rows = np.frombuffer(scratch.read(count * row_bytes), self._dtype)
                    block[:, *window] = rows.reshape(count, *shape)
                yield from (block[step].ravel() for step in (run - first).tolist())

    def _windows(self, depth: int) -> Iterator[tuple[slice, ...]]:
        """Tiles of whole chunks, each as near the size of a block as its chunks allow."""
        sizes = [min(self._chunks.get(dim, size), size) for dim, size in zip(self._dims, self._shape, strict=True)]
        for axis in reversed(range(len(sizes))):
            room = BLOCK_BYTES // (depth * math.prod(sizes) * self._dtype.itemsize)
            sizes[axis] = min(self._shape[axis], sizes[axis] * max(1, room))
        spans = zip(self._shape, sizes, strict=True)
        return product(*([slice(start, start + size) for start in range(0, total, size)] for total, size in spans))
