"""Checkpoints as named arrays, and back; and the checkpoints that a stream has at hand.

A snapshot is plain data, and names no module or class. Each dataclass in it is known again by the names of its fields,
among those that the state's annotations allow. So code may move and be renamed, and a store can never run any.
"""

import logging
import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from typing import Any, get_args

import numpy as np

from streamst.errors import MemberError, dialect, option
from streamst.maths.arrays import Array
from streamst.online.events import Event
from streamst.online.members import SetAside
from streamst.online.model import Model, State
from streamst.online.plan import Plan
from streamst.online.quality import QualityState, Verdict
from streamst.store import Bundle, Commit, DamagedSnapshot
from streamst.store.compaction import ANCHOR_SPACING

logger = logging.getLogger("streamst")
# Raise this when the numbers or the state change outside the members, each of which has a version of its own.
MODEL_VERSION = 5
# Between commits, the earlier checkpoints that are kept may take this many bytes.
CHECKPOINT_BYTES, AMPLE_ROOM = 2**27, 8


@dataclass(frozen=True)
class Checkpoint:
    """The stream as it stood after a period: the plan that it was under, and the model's state."""

    plan: Plan
    state: State
    # What a state that was rebuilt for this period had found just before it. The old one may not have got so far.
    missed: tuple[Event, ...] = ()
    quality: QualityState | None = None  # unless quality control is off
    verdict: Verdict | None = field(default=None, metadata={"derived": True})  # on the period's field

    @property
    def period(self) -> int:
        return self.state.period


class StaleSnapshot(Exception):
    """A snapshot was written by another version of the model, or of a member. The message says of what."""


def pack(value: Any, **attrs: Any) -> Bundle:
    """A tree of dataclasses, tuples, mappings, arrays and plain values."""
    arrays: dict[str, Array] = {}
    return Bundle(arrays, {"tree": _describe(value, arrays), **attrs})


def unpack(bundle: Bundle, annotation: Any) -> Any:
    """The tree again, with the dataclasses that an annotation, or a tuple of them, allows.

    >>> unpack(pack(Event(0, "shift", 7, np.ones(2, bool), 1.5)), Event)
    Event(variable=0, kind='shift', onset=7, sites=array([ True,  True]), size=1.5)
    """
    return _build(bundle.attrs["tree"], bundle.arrays, _records(annotation))


def restore(bundle: Bundle, versions: Mapping[str, int], model_for: Callable[[Plan], Model]) -> Checkpoint:
    """The checkpoint in a snapshot, if these versions of the members wrote it."""
    attrs = bundle.attrs
    if attrs["model_version"] != MODEL_VERSION:
        raise StaleSnapshot("streamst's model")
    for name, version in versions.items():
        if (saved := attrs["members"].get(name)) != version:
            raise StaleSnapshot(f"the member '{name}' ({saved}, and now {version})")
    parts, core = attrs["tree"]["record"], _records(Checkpoint)
    plan, missed, quality = (_build(parts.get(name), bundle.arrays, core) for name in ("plan", "missed", "quality"))
    members = []
    for (name, member), own in zip(
        model_for(plan).members.named.items(), parts["state"]["record"]["members"], strict=True
    ):
        try:
            members.append(_build(own, bundle.arrays, _records((member.state_type, SetAside))))
        except StaleSnapshot:
            raise StaleSnapshot(f"the member '{name}', whose state had other fields") from None
    state = _build({"record": parts["state"]["record"] | {"members": None}}, bundle.arrays, core)
    return Checkpoint(plan, replace(state, members=tuple(members)), missed, quality)


def _saved_fields(kind: Any) -> list[Any]:
    """A field that is marked as derived is only a cache."""
    return [each for each in fields(kind) if not each.metadata.get("derived")]


@cache
def _records(annotation: Any) -> dict[frozenset[str], type]:
    """The dataclasses that an annotation leads to, by the names of their fields."""
    found: dict[frozenset[str], type] = {}
    waiting = [annotation]
    while waiting:
        kind = waiting.pop()
        if isinstance(kind, type) and is_dataclass(kind):
            saved = _saved_fields(kind)
            key = frozenset(each.name for each in saved)
            waiting += [] if key in found else [each.type for each in saved]
            if found.setdefault(key, kind) is not kind:
                raise MemberError(f"{kind.__name__} and {found[key].__name__} have the same fields; rename one of them")
        else:
            waiting += kind if isinstance(kind, tuple) else get_args(kind)
    return found


# These are not closures: one that calls itself is a reference cycle, and would keep every saved array alive.
def _describe(value: Any, arrays: dict[str, Array]) -> Any:
    if type(value) is int:
        return value  # A plan may list thousands of sites.
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [_describe(each, arrays) for each in value]
    if isinstance(value, dict):
        return {"mapping": {key: _describe(each, arrays) for key, each in value.items()}}
    if is_dataclass(value):
        return {"record": {each.name: _describe(getattr(value, each.name), arrays) for each in _saved_fields(value)}}
    return value.item() if isinstance(value, np.generic) else value


def _build(entry: Any, arrays: Mapping[str, Array], records: Mapping[frozenset[str], type]) -> Any:
    if isinstance(entry, list):
        return tuple(_build(each, arrays, records) for each in entry)
    if not isinstance(entry, dict):
        return entry
    ((form, content),) = entry.items()
    if form == "array":
        return arrays[content]
    parts = {name: _build(part, arrays, records) for name, part in content.items()}
    if form == "record" and frozenset(parts) not in records:
        raise StaleSnapshot("streamst's model")
    return records[frozenset(parts)](**parts) if form == "record" else parts


class SnapshotCache:
    """The checkpoints at hand: the last commit's snapshots, and those made since. Any may be lost without harm."""

    def __init__(self, commit: Commit | None, newest: Checkpoint | None = None) -> None:
        """`newest` is the checkpoint in the commit's latest snapshot, if that is still in memory."""
        self._commit, self._newest = commit, newest
        self.unsaved: dict[int, Checkpoint] = {}
        # The commit's snapshots that no longer hold, or that cannot be read.
        self.void: set[int] = set()
        self._room = 0  # how many checkpoints fitted in CHECKPOINT_BYTES, when one was last weighed

    def drop_from(self, period: int) -> None:
        self.unsaved = {at: each for at, each in self.unsaved.items() if at < period}
        self.void |= {at for at in self._stored if at >= period}
        if self._newest and self._newest.period >= period:
            self._newest = None

    def keep(self, checkpoint: Checkpoint, least: int) -> None:
        """Keep the latest checkpoint, and up to two earlier ones to rewind to: `least` of them, however large."""
        period = checkpoint.period
        spaced = sorted([at for at in self.unsaved if at % ANCHOR_SPACING == 0 and at < period])[-2:]
        if period - 1 in spaced:
            # Weighing takes longer than a small state's step, so a state with room to spare is seldom weighed.
            if self._room < AMPLE_ROOM or (period - 1) % ANCHOR_SPACING**2 == 0:
                self._room = CHECKPOINT_BYTES // max(pack(checkpoint).nbytes, 1)
            spaced = spaced[::-1][: max(self._room, least)][::-1]
        self.unsaved = {at: self.unsaved[at] for at in spaced} | {period: checkpoint}
        self._newest = None

    def look_ahead(self, last: int) -> None:
        """Forget the earlier checkpoints if the steps up to `last` will keep later ones in their place."""
        if self.unsaved and last - (newest := max(self.unsaved)) > 2 * ANCHOR_SPACING:
            self.unsaved = {newest: self.unsaved[newest]}

    @property
    def newest(self) -> Checkpoint | None:
        return self.unsaved[max(self.unsaved)] if self.unsaved else self._newest

    def latest_first(self, until: int, restored: Callable[[Bundle], Checkpoint]) -> Iterator[Checkpoint]:
        """Those of the periods up to `until`. A snapshot that cannot be used is passed over, with a warning."""
        for period in sorted((at for at in {*self._stored, *self.unsaved} if at <= until), reverse=True):
            if period in self.unsaved:
                yield self.unsaved[period]
            elif self._newest and self._newest.period == period:
                yield self._newest
            elif period not in self.void and (checkpoint := self._read(period, restored)):
                yield checkpoint

    @property
    def _stored(self) -> list[int]:
        return self._commit.snapshot_periods if self._commit else []

    def _read(self, period: int, restored: Callable[[Bundle], Checkpoint]) -> Checkpoint | None:
        assert self._commit
        try:
            checkpoint = restored(self._commit.snapshot(period))
        except DamagedSnapshot as error:
            logger.warning("%s; rebuilding it from the log", error)
            self.void.add(period)
            return None
        except StaleSnapshot as of_what:
            path = self._commit.location
            cure = dialect(
                python="Stream.rebuild()", shell=f"streamst rebuild {option('store', shlex.quote(str(path)))}"
            )
            logger.warning(
                "%s was saved by another version of %s, so its state is worked out again from the whole log. Until it "
                "takes another field, every reader must do so; to save the state now, run: %s",
                *(path, of_what, cure),
            )
            # The earlier ones are at least as old.
            self.void |= {at for at in self._stored if at <= period}
            return None
        if period == self._stored[-1] and not self.unsaved:
            self._newest = checkpoint
        return checkpoint
