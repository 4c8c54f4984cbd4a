"""The schedule of fits. A replay waits for each, and a consumer goes on while they run."""

import logging
import threading
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from streamst.engine.fitting.refit import FitProcess, FitResult, FitTask, learn_from_store
from streamst.engine.state.log import Attempt, StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError, WriteError
from streamst.online.settings import RetrainSettings

logger = logging.getLogger("streamst")

NICENESS = 15
# However many streams a consumer holds, it runs one fit at a time.
_turn = threading.Lock()


def next_due(log: StreamLog, entry: RetrainSettings) -> int:
    """The period after which the next fit is made."""
    last = max((each.last + 1 - log.first for each in log.attempts if each.model == entry.model), default=0)
    return log.first - 1 + entry.next_age(log.schema.calendar, last)


def due(log: StreamLog) -> list[RetrainSettings]:
    return [entry for entry in log.config.retrain if next_due(log, entry) <= log.recorded]


def chosen(log: StreamLog, model: str | None) -> list[RetrainSettings]:
    entries = log.config.retrain
    if not entries:
        raise InputError("this stream's config has no [[retrain]]; rebuild it with one, or use `fit`")
    if model is not None and model not in (names := [entry.model for entry in entries]):
        raise InputError(f"this stream does not retrain {model!r}; choose among {', '.join(names)}")
    return [entry for entry in entries if model in (None, entry.model)]


def retrain(runner: Runner, last: int, entry: RetrainSettings) -> Attempt:
    """Fit now, to the periods up to `last`. A fit that is promoted takes effect in the period after."""
    window = _window(runner.log, entry, last)
    try:
        task = FitTask.of(runner, entry.model, window)
    except InputError as error:
        return _enter(runner.log, entry, window, FitResult("failed", str(error)), last + 1)
    with closing(FitProcess(task.learn, entry.timeout)) as process:
        return _enter(runner.log, entry, window, process.result(), last + 1)


def request(store: Path, entry: RetrainSettings) -> None:
    """Ask the consumer that holds a store for a fit."""
    try:
        _request_file(store, entry).touch()
    except OSError as error:
        raise WriteError(f"cannot write to {store}: {error.strerror}") from error


class BackgroundFits:
    """One stream's fits beside a consumer. One that is cut short is not on record, and so is due again."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._running: tuple[FitProcess, RetrainSettings, range] | None = None

    @property
    def busy(self) -> bool:
        return self._running is not None

    def poll(self, log: StreamLog) -> None:
        """Take up a fit that has ended, or start one that is due. It never waits."""
        if self._running:
            training, entry, window = self._running
            if training.done:
                self.close()
                _enter(log, entry, window, training.result(), log.last + 1, f"{self._store.name}: ")
                with suppress(OSError):
                    _request_file(self._store, entry).unlink()
        elif log.commit and not log.unsaved and log.recorded == log.last:
            asked = [entry for entry in log.config.retrain if _request_file(self._store, entry).exists()]
            waiting = asked or sorted(due(log), key=partial(next_due, log))
            if waiting and _turn.acquire(blocking=False):
                entry, window = waiting[0], _window(log, waiting[0], log.last)
                task = partial(learn_from_store, self._store.absolute(), entry.model, window)
                self._running = FitProcess(task, entry.timeout, NICENESS), entry, window

    def close(self) -> None:
        if self._running:
            self._running[0].close()
            self._running = None
            _turn.release()


def summary(log: StreamLog) -> dict[str, Any]:
    """For each model: when it is next due, its latest promoted fit, and its attempts."""
    return {
        entry.model: {
            "next": log.schema.calendar.label(next_due(log, entry)),
            "promoted": (fit := log.promoted(entry.model)) and described(log, fit),
            "attempts": [described(log, each) for each in log.attempts if each.model == entry.model],
        }
        for entry in log.config.retrain
    }


def described(log: StreamLog, attempt: Attempt) -> dict[str, Any]:
    periods = {key: getattr(attempt, key) for key in ("first", "last", "effect")}
    return vars(attempt) | {key: None if at is None else log.schema.calendar.label(at) for key, at in periods.items()}


def _window(log: StreamLog, entry: RetrainSettings, last: int) -> range:
    return range(max(log.first, last + 1 - entry.length(log.schema.calendar)), last + 1)


def _request_file(store: Path, entry: RetrainSettings) -> Path:
    return store / f"{entry.model}.request"


def _enter(
    log: StreamLog, entry: RetrainSettings, window: range, result: FitResult, effect: int, prefix: str = ""
) -> Attempt:
    promoted = result.outcome == "promoted"
    said = (result.outcome, result.detail, result.seconds, effect if promoted else None)
    log.add_attempt(attempt := Attempt(entry.model, window[0], window[-1], *said), result.learned)
    level, last = logging.INFO if promoted else logging.WARNING, log.schema.calendar.label(window[-1])
    logger.log(level, "%sthe fit of %s up to %s: %s; %s", prefix, entry.model, last, result.outcome, result.detail)
    return attempt
