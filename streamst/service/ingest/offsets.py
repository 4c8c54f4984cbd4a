"""Which messages a commit holds the effect of, so that reading again neither loses nor repeats one."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

logger = logging.getLogger("streamst")

MessageId = tuple[str, int]  # a source, and an offset in it


class OffsetTracker:
    """How far each source was read, and the offsets before that whose effect a commit lacks.

    One unfinished field holds a source's offset back while later messages take effect. After a restart exactly the
    unfinished are taken again. Taking the others too would undo a revision with the values that it revised.
    """

    def __init__(self, offsets: Mapping[str, int], saved: Mapping[str, Any]) -> None:
        self.offsets = dict(offsets)
        self._read = self.offsets | {source: each["read"] for source, each in saved.items()}
        # Latest first, so that the next one is cheap to remove.
        self._awaited = {source: sorted(each["unfinished"], reverse=True) for source, each in saved.items()}
        self._first_effect: dict[str, int] = {}

    def is_awaited(self, source: str, offset: int) -> bool:
        awaited, lost = self._awaited.get(source, []), 0
        while awaited and awaited[-1] < offset:
            awaited.pop()
            lost += 1
        if lost:
            logger.warning("%s: %d unfinished messages before offset %d never came again", source, lost, offset)
        return bool(awaited) and awaited[-1] == offset

    def is_new(self, source: str, offset: int) -> bool:
        return offset >= self._read.get(source, 0)

    def handled(self, source: str, offset: int) -> None:
        if self.is_awaited(source, offset):
            self._awaited[source].pop()
        self._read[source] = max(self._read.get(source, 0), offset + 1)

    def took_effect(self, message_ids: Iterable[MessageId]) -> None:
        """These messages have changed what the next commit will hold."""
        for source, offset in message_ids:
            self._first_effect[source] = min(offset, self._first_effect.get(source, offset))

    def held(self, source: str, unfinished: Iterable[MessageId]) -> int | None:
        offsets = [offset for each, offset in (*unfinished, *self._first_effect.items()) if each == source]
        return min([*offsets, *self._awaited.get(source, [])[-1:]], default=None)

    def to_save(self, unfinished: Iterable[MessageId]) -> tuple[dict[str, int], dict[str, Any]]:
        """The manifest's offsets, and the note to go with them."""
        lacking = {source: list(self._awaited.get(source, [])) for source in self._read}
        for source, offset in unfinished:
            lacking[source].append(offset)
        offsets = {source: min(lacking[source], default=read) for source, read in self._read.items()}
        note = {
            source: {"read": self._read[source], "unfinished": sorted(each)} for source, each in lacking.items() if each
        }
        return offsets, note

    def committed(self, offsets: dict[str, int]) -> None:
        self.offsets, self._first_effect = offsets, {}
