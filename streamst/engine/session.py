"""A Python program's hold on a stream: it follows other writers' commits, and takes the lock only while it writes."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamst.engine.ingest.writer import StreamWriter, current
from streamst.engine.resources import threads_for
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Runner, StreamView
from streamst.online.members.dynbps.tiled import TileExecutor


class Session:
    """One stream, open for reading and writing by turns. With no store, it is kept in memory."""

    def __init__(self, store: str | os.PathLike[str] | None) -> None:
        self.store = None if store is None else Path(os.path.expanduser(store)).absolute()
        self._runner: Runner | None = None
        self._view: StreamView | None = None

    @property
    def log(self) -> StreamLog:
        """As of the last commit, whoever made it."""
        if self.store is not None:
            self._runner = current(self.store, self._runner)
        assert self._runner is not None
        return self._runner.log

    @contextmanager
    def reading(self) -> Iterator[StreamView]:
        log = self.log
        assert self._runner is not None
        with threads_for(log.schema.domain.size):
            if self._view is None or self._view.log is not log:
                self._view = StreamView.of(self._runner, self._runner.at(log.last))
            yield self._view

    @contextmanager
    def writing(self, given: Mapping[str, Any], executor: TileExecutor | None = None) -> Iterator[StreamWriter]:
        """The stream's writer. `given` is config keys, which an existing stream must agree with."""
        with StreamWriter(self.store, given, None if executor else self._runner, executor) as writer:
            self._view = None
            if self.store:
                self._runner = None  # If the writing fails, what was not committed is forgotten, as after a crash.
            yield writer
            # States that are on a cluster's workers go with it.
            self._runner = None if executor else writer.runner
