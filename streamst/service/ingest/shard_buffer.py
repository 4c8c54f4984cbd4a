"""Shards put together into fields, for a bounded time and in bounded memory."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamst.maths.arrays import Array
from streamst.service.ingest.offsets import MessageId

# A revision may touch only part of a field, so a pause in its shards is taken for its end.
REVISION_PAUSE_SECONDS = 5.0
# What remembering a shard's offset costs, in memory and in every manifest, is charged with room to spare.
_MESSAGE_ID_BYTES = 1024
_REPEATS_KEPT = 8


@dataclass(frozen=True, eq=False)
class PlacedShard:
    """A shard in the stream's own terms. `cells` indexes a (sites, variables) array, and `values` fills those."""

    period: int
    cells: tuple[Array, ...]
    values: Array
    patch: bool = False
    preliminary: bool = False


@dataclass(frozen=True, eq=False)
class LoggedField:
    """A period as the log has it, with the indices of the variables that are final, and of those that are not."""

    values: Array
    final: frozenset[int]
    preliminary: frozenset[int]


@dataclass(eq=False)
class PartialField:
    """What has come of one period. With no `message_ids`, it has only repeated what is logged."""

    values: Array
    covered: Array
    due: float
    message_ids: list[MessageId] = field(default_factory=list)
    final: frozenset[int] = frozenset()
    preliminary: frozenset[int] = frozenset()

    @property
    def nbytes(self) -> int:
        if not self.message_ids:
            return 0
        return self.values.nbytes + self.covered.nbytes + _MESSAGE_ID_BYTES * len(self.message_ids)

    def widen(self, sites: int, dtype: np.dtype) -> None:
        if (more := sites - len(self.values)) > 0:
            self.values = np.pad(self.values, ((0, more), (0, 0)), constant_values=np.nan)
            self.covered = np.pad(self.covered, ((0, more), (0, 0)))
        self.values = self.values.astype(np.result_type(self.values, dtype), copy=False)

    def take_version(self, shard: PlacedShard, logged_sites: int) -> Array:
        """Note which variables a shard makes final or preliminary, and give the values that its cells are to have."""
        (sites, columns), values, standing = shard.cells, shard.values, self.values[shard.cells]
        given = frozenset(columns.ravel()[~np.isnan(values).all(0)].tolist())
        if shard.preliminary:
            known = self.covered[shard.cells] | (sites < logged_sites)
            values = np.where(known & np.isin(columns, list(self.final)), standing, values)
            self.preliminary |= given - self.final
        else:
            self.final, self.preliminary = self.final | given, self.preliminary - given
        return np.where(np.isnan(values), standing, values) if shard.patch else values


class ShardBuffer:
    """The unfinished fields and revisions of one stream, oldest first."""

    def __init__(self, wait_seconds: float, max_bytes: int) -> None:
        self._wait, self._max_bytes = wait_seconds, max_bytes
        self._open: dict[int, PartialField] = {}
        # The unchanged shards of a revision count towards its being whole, but nothing is lost with them.
        self._repeats: dict[int, PartialField] = {}
        self.nbytes = 0

    @property
    def overfull(self) -> bool:
        return self.nbytes > self._max_bytes

    @property
    def periods(self) -> list[int]:
        return list(self._open)

    @property
    def message_ids(self) -> list[MessageId]:
        return [message_id for partial in self._open.values() for message_id in partial.message_ids]

    def add(
        self, shard: PlacedShard, message_id: MessageId, now: float, shape: tuple[int, int], logged: LoggedField | None
    ) -> PartialField:
        """Lay a shard over what has come of its period, or over the `logged` values if nothing has."""
        partial = self._open.get(shard.period) or self._repeats.pop(shard.period, None)
        if partial is None or (not partial.message_ids and now >= partial.due):
            values = np.full(shape, np.nan, shard.values.dtype) if logged is None else logged.values.copy()
            partial = PartialField(values, np.zeros(values.shape, bool), now + self._wait)
            if logged:
                partial.final, partial.preliminary = logged.final, logged.preliminary
        self.nbytes -= partial.nbytes
        partial.widen(shape[0], shard.values.dtype)
        versions = partial.final, partial.preliminary
        values = partial.take_version(shard, len(logged.values) if logged else 0)
        changes = versions != (partial.final, partial.preliminary)
        changes |= not np.array_equal(partial.values[shard.cells], values, equal_nan=True)
        if changes or (logged is None and not partial.covered[shard.cells].all()):
            partial.values[shard.cells] = values
            partial.message_ids.append(message_id)
        partial.covered[shard.cells] = True
        if logged is not None and (changes or not partial.message_ids):
            partial.due = now + min(self._wait, REVISION_PAUSE_SECONDS)
        self.nbytes += partial.nbytes
        (self._open if partial.message_ids else self._repeats)[shard.period] = partial
        if len(self._repeats) > _REPEATS_KEPT:
            del self._repeats[next(iter(self._repeats))]
        return partial

    def remove(self, period: int) -> PartialField:
        partial = self._open.pop(period, None) or self._repeats.pop(period)
        self.nbytes -= partial.nbytes
        return partial

    def overdue(self, now: float = -math.inf) -> list[int]:
        """The periods that have waited long enough, and the oldest of those that do not fit."""
        self._repeats = {period: each for period, each in self._repeats.items() if each.due > now}
        periods, excess = [], self.nbytes - self._max_bytes
        for period, partial in self._open.items():
            if excess > 0 or partial.due <= now:
                periods.append(period)
                excess -= partial.nbytes
        return sorted(periods)
