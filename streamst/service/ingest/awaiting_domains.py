"""Messages whose domain may have been deleted from the topic, kept until a producer sends it again."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamst.service.ingest.offsets import MessageId

MAX_MESSAGES = 100_000
# Their fields are all in memory between the domain and the next commit.
MAX_BYTES = 256 * 2**20
_IN_MEMORY_BYTES = 2**20


@dataclass(frozen=True)
class Awaiting:
    message_id: MessageId
    domain: str
    since: float
    start: int  # in the scratch file
    size: int


class AwaitingDomains:
    """One stream's messages that name an unknown domain, in the order in which they came.

    They are kept in a scratch file, and count as unfinished, so after a crash they are read again.
    """

    def __init__(self) -> None:
        self._messages: list[Awaiting] = []
        self._spool = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (`close` closes it)
        self._end = 0

    def __bool__(self) -> bool:
        return bool(self._messages)

    @property
    def message_ids(self) -> list[MessageId]:
        return [each.message_id for each in self._messages]

    def add(self, message_id: MessageId, domain: str, value: bytes, now: float) -> bool:
        """Keep a message if there is room, and say whether there was."""
        if not self._messages:
            self._end = 0
        if len(self._messages) >= MAX_MESSAGES or self._end + len(value) > MAX_BYTES:
            return False
        self._spool.seek(self._end)
        self._messages.append(Awaiting(message_id, domain, now, self._end, len(value)))
        self._end += self._spool.write(value)
        return True

    def take(self, wanted: Callable[[Awaiting], bool]) -> Iterator[tuple[MessageId, bytes]]:
        """Remove some of the messages, and give each with its bytes."""
        taken = [each for each in self._messages if wanted(each)]
        self._messages = [each for each in self._messages if not wanted(each)]
        for each in taken:
            self._spool.seek(each.start)
            yield each.message_id, self._spool.read(each.size)

    def close(self) -> None:
        self._spool.close()
