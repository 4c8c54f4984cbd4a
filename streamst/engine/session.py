"""Keeping a stream in step with its store: following other writers' commits, and making its own."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamst.archives import ReadOptions, Sources
from streamst.engine.config import resolve
from streamst.engine.distributed.remote_tiles import spread
from streamst.engine.fitting import schedule
from streamst.engine.ingest.replay import Intake, Progress, open_for, take
from streamst.engine.resources import threads_for
from streamst.engine.state.log import Checkpoint, StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.store import Commit, Locked, Writer, is_store, read_generation


class Session:
    """With no store, it keeps the stream in memory. It holds a store's lock only while it writes."""

    def __init__(self, store: str | os.PathLike[str] | None) -> None:
        self.store = None if store is None else Path(os.path.expanduser(store)).absolute()
        self.intake = Intake()
        self._runner: Runner | None = None
        self._latest: Checkpoint | None = None

    def current(self) -> Runner:
        if self.store is not None:
            commit = self._runner.log.commit if self._runner else None
            if commit is None or read_generation(self.store) != (commit.manifest.identity, commit.manifest.generation):
                self._runner, self._latest = Runner(StreamLog.of(Commit.open(self.store))), None
        assert self._runner is not None
        return self._runner

    @contextmanager
    def reading(self) -> Iterator[tuple[Runner, Checkpoint]]:
        runner = self.current()
        with threads_for(runner.log.schema.domain.size):
            if self._latest is None:
                self._latest = runner.at(runner.log.last)
            yield runner, self._latest

    def take(
        self,
        sources: Sources,
        variables: Sequence[str] | None,
        until: str | None,
        given: Mapping[str, Any],
        progress: Progress | None,
        options: ReadOptions,
    ) -> None:
        with Writer(self.store) if self.store else nullcontext() as writer:
            runner = self.current() if self._runner or (self.store and is_store(self.store)) else None
            config = resolve(given, runner.log.config if runner else None, self.store)
            with open_for(sources, variables, config, runner.log.schema if runner else None, options) as archive:
                runner = runner or Runner(StreamLog(config, archive.schema))
                log = runner.log
                last = None if until is None else archive.schema.calendar.parse(until, end=True)
                # In a list, so that this frame does not keep a large state alive once it is stepped from.
                latest, self._latest = [self._latest], None
                try:
                    with threads_for(archive.schema.domain.size):
                        save = (lambda: log.save(writer)) if writer else (lambda: None)
                        self._latest, self.intake = take(runner, latest.pop(), archive, last, save, progress)
                except BaseException:
                    if writer:
                        self._runner = None  # What was not committed is forgotten, as after a crash.
                    raise
                self._runner = runner

    def take_on(self, cluster: str, taking: Callable[[], None]) -> None:
        """Make a call of `take` with the tiles on a cluster's workers."""
        if self.store is None:
            raise InputError("a replay on a cluster needs a store, from which a lost worker is rebuilt; give one")
        before = len(self.current().log.periods) if is_store(self.store) else 0
        spread(cluster, taking)
        # The head was on the workers. And what was committed before a loss is new too.
        self._latest, new = None, len(self.current().log.periods) - before
        self.intake = replace(self.intake, new=new, skipped=self.intake.skipped + self.intake.new - new)

    def retrain(self, model: str | None) -> list[dict[str, Any]]:
        entries = schedule.chosen(self.current().log, model)
        writer = None
        if self.store:
            try:
                writer = Writer(self.store)
            except Locked:
                for entry in entries:
                    schedule.request(self.store, entry)
                return []
        with writer or nullcontext(), self.reading() as (runner, latest):
            log, attempts = runner.log, []
            for entry in entries:
                attempts.append(schedule.described(log, schedule.retrain(runner, latest, entry)))
                if writer:
                    log.save(writer)
            return attempts
