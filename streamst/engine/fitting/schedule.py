"""Refits of batch models inside a stream: when one is due, what it is fitted to, and whether it is promoted.

Each runs in a process of its own. A replay waits for it; a consumer goes on, and `retrain` leaves the store free.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamst.batch.protocol import Record, Request
from streamst.engine.config import Config
from streamst.engine.resources import check_memory
from streamst.engine.state.log import Attempt, Outcome, StreamLog
from streamst.engine.state.runner import Runner, StreamView
from streamst.errors import InputError, StoreError, StreamstError, WriteError
from streamst.maths.arrays import Array
from streamst.online.anomalies.preprocessor import ANOMALY_BOUND
from streamst.online.settings import RetrainSettings
from streamst.processes import Child, ChildDied
from streamst.store import Commit, Location

logger = logging.getLogger("streamst")

NICENESS = 15
# However many streams a consumer holds, it runs one fit at a time.
_turn = threading.Lock()


@dataclass(frozen=True)
class FitResult:
    outcome: Outcome
    detail: str
    learned: Mapping[str, Array] | None = None
    seconds: float = 0.0


class FitProcess:
    """A fit in a background process, until it ends or `timeout` seconds have passed. Any failure becomes its result."""

    def __init__(self, task: Callable[[], FitResult], timeout: float, niceness: int = 0) -> None:
        self._child: Child | None = None
        self._result: Future[FitResult] = Future()
        try:
            self._child = Child(niceness, quiet=True)
        except OSError as error:
            self._result.set_result(FitResult("failed", f"its process could not be started ({error.strerror})"))
        else:
            threading.Thread(target=self._run, args=(self._child, task, timeout), daemon=True).start()

    @property
    def done(self) -> bool:
        return self._result.done()

    def result(self) -> FitResult:
        """Wait for the fit to end."""
        return self._result.result()

    def close(self) -> None:
        if self._child:
            self._child.close()
        self.result()

    def _run(self, child: Child, task: Callable[[], FitResult], timeout: float) -> None:
        started = time.monotonic()
        timer = threading.Timer(timeout, child.close)
        timer.start()
        try:
            result = child.call(task)
        except StreamstError as error:
            result = FitResult("failed", str(error))
        except Exception as error:
            reason = str(error) if isinstance(error, ChildDied) else f"{type(error).__name__}: {error}"
            result = FitResult("failed", reason[:300])
        timer.cancel()
        seconds = time.monotonic() - started
        if result.outcome == "failed" and seconds >= timeout:
            reason = f"it took more than {timeout:g} s; raise its timeout, or shorten its window"
            result = FitResult("timed out", reason)
        child.close()
        self._result.set_result(replace(result, seconds=round(seconds, 1)))


@dataclass(frozen=True, eq=False)
class FitTask:
    """A refit with all that it needs, ready to be sent to another process."""

    model: str
    record: Record
    config: Config
    warm: Mapping[str, Array] | None

    @classmethod
    def of(cls, runner: Runner, model: str, window: range) -> "FitTask":
        """Harmonics sees the transformed values. The others see anomalies against the cycle at the window's end."""
        view = StreamView.of(runner, runner.at(window[-1]))
        log, online = view.log, view.model
        schema, q = log.schema, len(online.spec.variables)
        check_memory(10 * len(window) * q * schema.domain.size, "shorten the window")
        rows = np.array([online.preprocessor.transformed(field) for field in log.fields(window.start, window.stop)])
        if model != "harmonics":
            assert online.preprocessor.seasons and view.state.baseline
            cycle = online.preprocessor.seasons.cycle(view.state.baseline.seasons, np.array(window))
            uncensored = cycle.uncensored(rows, online.preprocessor.censored(rows))[0]
            rows = np.clip(cycle.anomalies(uncensored), -ANOMALY_BOUND, ANOMALY_BOUND)
        values = np.full((len(window), schema.domain.size, q), np.nan)
        values[:, : view.spec.plan.sites] = rows[:, :q].swapaxes(1, 2)
        forecast = replace(schema, variables=tuple(schema.variables[index] for index in online.spec.order[:q]))
        warm = log.learned(fit) if (fit := log.promoted(model)) else None
        return cls(model, Record(forecast, window.start, values), _for_retraining(log.config), warm)

    def learn(self, workers: int | None = None) -> FitResult:
        from streamst.batch.chains import run_chains
        from streamst.batch.results import complaint, diagnose
        from streamst.engine.fitting.fit import prepare

        job = prepare(self.model, self.record, self.config, Request(warm=self.warm))
        run = run_chains(job.sampler, self.config.mcmc, job.lengths, workers)
        found = {name: diagnose(draws) for name, draws in run.parameters.items()}
        if fault := complaint(found):
            return FitResult("not converged", fault)
        learned = {name: np.asarray(values) for name, values in job.learned(run).items()}
        r_hat, ess = np.nanmax([each.r_hat for each in found.values()]), np.nanmin([e.ess_bulk for e in found.values()])
        return FitResult("promoted", f"R-hat at most {r_hat:.3f}, ESS at least {ess:,.0f}", learned)


def learn_from_store(store: Location, model: str, window: range) -> FitResult:
    """Read a window from a store and fit it, so that the consumer which starts this has nothing to prepare."""
    with Commit.open(store) as commit:
        task = FitTask.of(Runner(StreamLog.of(commit)), model, window)
    return task.learn(workers=1)


def _for_retraining(config: Config) -> Config:
    """Spans to compare mean nothing on a moving window, and anomalies are standardised already."""
    harmonics = config.harmonics.model_copy(update={"early": None, "late": None})
    mv_stdm = config.mv_stdm.model_copy(update={"standardise": False, "change": None})
    return config.model_copy(update={"harmonics": harmonics, "mv_stdm": mv_stdm})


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
    return _enter(runner.log, entry, window, _fit(runner, entry, window), last + 1)


def _fit(runner: Runner, entry: RetrainSettings, window: range) -> FitResult:
    try:
        task = FitTask.of(runner, entry.model, window)
    except InputError as error:
        return FitResult("failed", str(error))
    with closing(FitProcess(task.learn, entry.timeout)) as process:
        return process.result()


@dataclass(frozen=True, eq=False)
class Refit:
    """A fit on demand. It is made from a commit, with no lock, so the stream may go on before it is entered."""

    entry: RetrainSettings
    window: range
    result: FitResult
    basis: StreamLog  # as it was when the fit began

    @classmethod
    def of(cls, runner: Runner, model: str) -> "Refit":
        (entry,) = chosen(runner.log, model)
        window = _window(runner.log, entry, runner.log.last)
        return cls(entry, window, _fit(runner, entry, window), runner.log)

    def enter(self, log: StreamLog) -> Attempt:
        """Put it on record. It takes effect after the fields that are logged by now, so no past forecast changes."""
        identities = {each.commit.manifest.identity for each in (log, self.basis) if each.commit}
        if len(identities) > 1 or log.config != self.basis.config or log.last < self.window[-1]:
            raise StoreError(
                f"{log.commit and log.commit.location} was replaced, given another config or cut short during "
                f"the fit of {self.entry.model}, so the fit is not kept; retrain again"
            )
        result, promoted = self.result, log.promoted(self.entry.model)
        if promoted and promoted.last > self.window[-1]:
            result = FitResult("failed", "a fit to later fields was promoted while it ran", seconds=result.seconds)
        return _enter(log, self.entry, self.window, result, log.last + 1)


def request(store: Location, entry: RetrainSettings) -> None:
    """Ask the consumer that holds a store for a fit."""
    try:
        store.write(_request_name(entry), b"")
    except OSError as error:
        raise WriteError(f"cannot write to {store}: {error.strerror}") from error


class BackgroundFits:
    """One stream's fits beside a consumer. One that is cut short is not on record, and so is due again."""

    def __init__(self, store: Location) -> None:
        self._store, self._look_at = store, 0.0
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
                self._store.discard([_request_name(entry)])
        elif log.commit and not log.unsaved and log.recorded == log.last:
            waiting = self._asked(log) or sorted(due(log), key=partial(next_due, log))
            if waiting and _turn.acquire(blocking=False):
                entry, window = waiting[0], _window(log, waiting[0], log.last)
                task = partial(learn_from_store, self._store, entry.model, window)
                self._running = FitProcess(task, entry.timeout, NICENESS), entry, window

    def _asked(self, log: StreamLog) -> list[RetrainSettings]:
        if time.monotonic() < self._look_at:
            return []
        self._look_at = time.monotonic() + self._store.poll_seconds
        return [entry for entry in log.config.retrain if self._store.modified(_request_name(entry)) is not None]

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


def _request_name(entry: RetrainSettings) -> str:
    return f"{entry.model}.request"


def _enter(
    log: StreamLog, entry: RetrainSettings, window: range, result: FitResult, effect: int, prefix: str = ""
) -> Attempt:
    promoted = result.outcome == "promoted"
    said = (result.outcome, result.detail, result.seconds, effect if promoted else None)
    log.add_attempt(attempt := Attempt(entry.model, window[0], window[-1], *said), result.learned)
    level, last = logging.INFO if promoted else logging.WARNING, log.schema.calendar.label(window[-1])
    logger.log(level, "%sthe fit of %s up to %s: %s; %s", prefix, entry.model, last, result.outcome, result.detail)
    return attempt
