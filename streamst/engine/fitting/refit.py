"""One refit of a batch model: what it is fitted to, the process that runs it, and whether it may be promoted."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamst.batch.chains import run_chains
from streamst.batch.protocol import Record, Request
from streamst.batch.results import complaint, diagnose
from streamst.engine.config import Config
from streamst.engine.fitting.fit import prepare
from streamst.engine.resources import check_memory
from streamst.engine.state.log import Outcome, StreamLog
from streamst.engine.state.runner import Runner, StreamView
from streamst.errors import StreamstError
from streamst.maths.arrays import Array
from streamst.online.anomalies.preprocessor import ANOMALY_BOUND
from streamst.processes import Child, ChildDied
from streamst.store import Commit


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
        job = prepare(self.model, self.record, self.config, Request(warm=self.warm))
        run = run_chains(job.sampler, self.config.mcmc, job.lengths, workers)
        found = {name: diagnose(draws) for name, draws in run.parameters.items()}
        if fault := complaint(found):
            return FitResult("not converged", fault)
        learned = {name: np.asarray(values) for name, values in job.learned(run).items()}
        r_hat, ess = np.nanmax([each.r_hat for each in found.values()]), np.nanmin([e.ess_bulk for e in found.values()])
        return FitResult("promoted", f"R-hat at most {r_hat:.3f}, ESS at least {ess:,.0f}", learned)


def learn_from_store(store: Path, model: str, window: range) -> FitResult:
    """Read a window from a store and fit it, so that the consumer which starts this has nothing to prepare."""
    with Commit.open(store) as commit:
        task = FitTask.of(Runner(StreamLog.of(commit)), model, window)
    return task.learn(workers=1)


def _for_retraining(config: Config) -> Config:
    """Spans to compare mean nothing on a moving window, and anomalies are standardised already."""
    harmonics = config.harmonics.model_copy(update={"early": None, "late": None})
    mv_stdm = config.mv_stdm.model_copy(update={"standardise": False, "change": None})
    return config.model_copy(update={"harmonics": harmonics, "mv_stdm": mv_stdm})
