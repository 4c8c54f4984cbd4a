"""Where to start reading a partition.

A store knows the offset after its own last message. That alone would send every restart back to the last message of
the quietest stream, so a small file says how far the whole partition was read, and what the stores held by then. It
is believed only as far as the stores bear it out.
"""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from pydantic import BaseModel, NonNegativeInt, ValidationError

from streamst.errors import StoreError, WriteError
from streamst.store import Location
from streamst.store.manifest import read_manifest

FOLDER = ".progress"  # no stream's name starts with a dot
log = logging.getLogger(__name__)


class Progress(BaseModel):
    """A partition's file."""

    next: NonNegativeInt = 0  # each earlier message is in a store, is a dead letter, or is in `owed`
    stores: dict[str, NonNegativeInt] = {}  # each stream's own offset at the time
    owed: dict[str, NonNegativeInt] = {}  # the first message that a stream could not be given
    era: NonNegativeInt = 0  # how often the partition's offsets have started again


def stored_offsets(root: Location) -> dict[str, Mapping[str, int]]:
    """Each store's offsets by source, read without its lock."""
    found: dict[str, Mapping[str, int]] = {}
    with suppress(OSError):
        for name in sorted(name for name in root.names() if not name.startswith(".")):
            with suppress(StoreError):
                found[name] = read_manifest(root / name).offsets
    return found


@dataclass(frozen=True)
class SavedOffsets:
    """How far the stores and the progress files say that a topic was read.

    They must be read before the broker is asked where its partitions end. Otherwise what another consumer stores in
    between would lie past that end, as if the topic had been made anew.
    """

    stores: Mapping[str, Mapping[str, int]]
    progress: Mapping[int, Progress | None]  # by partition

    @classmethod
    def read(cls, root: Location, topic: str, numbers: Iterable[int]) -> Self:
        progress = {number: _read_progress(root, topic, number) for number in numbers}
        return cls(stores=stored_offsets(root), progress=progress)


def _file_name(topic: str, number: int) -> str:
    return f"{topic}-{number}.json"


def _read_progress(root: Location, topic: str, number: int) -> Progress | None:
    folder, name = root / FOLDER, _file_name(topic, number)
    try:
        return Progress.model_validate_json(folder.read(name))
    except FileNotFoundError:
        return None
    except (OSError, ValidationError):
        log.warning(f"{folder}/{name} cannot be read, so {topic}/{number} is read from its start")
        return None


class Partition:
    """The reading of one partition, whose broker holds the offsets from `first` up to `end`."""

    def __init__(self, root: Location, topic: str, number: int, first: int, end: int, offsets: SavedOffsets) -> None:
        self.label = f"{topic}/{number}"
        self._folder, self._name = root / FOLDER, _file_name(topic, number)
        self._saved = saved = offsets.progress[number]
        self._era = saved.era if saved else 0
        self.stores = {name: each[self.source] for name, each in offsets.stores.items() if self.source in each}
        self.undelivered = dict(saved.owed) if saved else {}  # the first such offset, by stream
        self.keys_checked = saved.next if saved else 0  # a bad key before this is a dead letter already
        self.lost = 0
        self.moved = True  # the client has yet to seek to `position`

        if (reached := max([self.keys_checked, *self.stores.values()])) > end:
            log.warning(
                f"{self.label} ends at offset {end:,} but was read to {reached:,}: the topic was made anew, or the "
                "broker lost records. Reading it from the start; fields that are already stored are skipped"
            )
            # Under the old source's name, the stores would take the new messages for ones they had seen.
            self._era, self.stores, self.undelivered, self.keys_checked, saved = self._era + 1, {}, {}, 0, None

        if saved is None:
            self.position, needed = first, first if reached > end else min(self.stores.values(), default=0)
        else:
            for name, offset in saved.stores.items():
                if self.stores.get(name, 0) < offset:
                    self.mark_for_redelivery(name, self.stores.get(name, 0))
            self.position, needed = max(first, saved.next), saved.next
        self._first, self.safe = first, self.position
        self._report_loss(needed, "")

    @property
    def trimmed(self) -> bool:
        """Whether the broker has deleted the partition's earliest messages."""
        return self._first > 0

    @property
    def source(self) -> str:
        return f"{self.label}#{self._era}" if self._era else self.label

    def pass_over(self, offset: int) -> None:
        """Move on to where the client is. The offsets between held transaction markers, or aborted messages."""
        if not self.moved:
            self.position = max(self.position, offset)

    def mark_for_redelivery(self, stream: str, offset: int) -> None:
        self.undelivered[stream] = min(offset, self.undelivered.get(stream, offset))

    def redeliver(self, stream: str, stored: int) -> None:
        """Go back for a stream's undelivered messages, now that its store is open and holds all before `stored`."""
        if stored < self.stores.get(stream, 0):
            self.mark_for_redelivery(stream, stored)
        self.stores.pop(stream, None)
        self.stores |= {stream: stored} if stored else {}
        if stream in self.undelivered:
            offset = max(self.undelivered.pop(stream), stored)
            self._report_loss(offset, f" for the stream '{stream}'")
            if (offset := max(offset, self._first)) < self.position:
                self.position, self.safe, self.moved = offset, min(offset, self.safe), True

    def save(self, safe: int) -> None:
        """Record that nothing before `safe` need be read again."""
        self.safe = safe
        progress = Progress(next=safe, stores=dict(self.stores), owed=dict(self.undelivered), era=self._era)
        if progress == self._saved:
            return
        # The last owner may be writing too. Either file is true, but a mixture would not be.
        try:
            self._folder.replace(self._name, progress.model_dump_json().encode())
        except OSError as error:
            raise WriteError(
                f"{self._folder}/{self._name} cannot be written ({error.strerror}); check the disk"
            ) from error
        self._saved = progress

    def _report_loss(self, needed: int, whose: str) -> None:
        if needed < self._first:
            self.lost += self._first - needed
            log.error(
                f"{self.label}: offsets {needed:,} to {self._first - 1:,} were lost to retention before they were "
                f"stored{whose}. Their periods count as gaps; publish them again, and they are taken as late fields"
            )
