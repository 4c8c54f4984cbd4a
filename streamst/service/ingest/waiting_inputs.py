"""Runs and predictors that have come before the stream can log them."""

import pickle
import tempfile
from collections.abc import Iterator

from streamst.engine.ingest.outside import PredictorRow
from streamst.errors import InputError
from streamst.fields import Run
from streamst.service.ingest.offsets import MessageId

MAX_WAITING = 100_000
MAX_WAITING_BYTES = 4 * 2**30
_IN_MEMORY_BYTES = 2**20


class WaitingInputs:
    """Inputs that wait for a stream's first field, or for their stations to join, in the order in which they came.

    They are kept in a scratch file. Their messages count as unfinished, so after a crash they are read again.
    """

    def __init__(self) -> None:
        self.message_ids: list[MessageId] = []
        self._spool = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (`close` closes it)
        self._series: dict[str, tuple[str, ...]] = {}

    def add(self, item: Run | PredictorRow, message_id: MessageId) -> None:
        if len(self.message_ids) >= MAX_WAITING or self._spool.tell() > MAX_WAITING_BYTES:
            raise InputError("too many runs and predictors wait for a field of their sites; send one, then these again")
        if isinstance(item, PredictorRow) and self._series.setdefault(item.name, item.series) != item.series:
            raise InputError(f"the predictors '{item.name}' came before with other series; give these another name")
        pickle.dump(item, self._spool)
        self.message_ids.append(message_id)

    def drain(self) -> Iterator[tuple[Run | PredictorRow, MessageId]]:
        """Each input, once. The scratch file is then closed."""
        self._spool.seek(0)
        with self._spool:
            for message_id in self.message_ids:
                yield pickle.load(self._spool), message_id

    def close(self) -> None:
        self._spool.close()
