"""One fit in a process of its own. Whatever goes wrong there becomes a `FitResult` here."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from streamst.engine.state.log import Outcome
from streamst.errors import StreamstError
from streamst.maths.arrays import Array
from streamst.processes import Child, ChildDied


@dataclass(frozen=True)
class FitResult:
    outcome: Outcome
    detail: str
    learned: Mapping[str, Array] | None = None
    seconds: float = 0.0


class FitProcess:
    """A fit that starts at once, and runs in the background until it ends or `timeout` seconds have passed."""

    def __init__(self, task: Callable[[], FitResult], timeout: float, niceness: int = 0) -> None:
        self._child: Child | None = None
        self._ended = threading.Event()
        try:
            self._child = Child(niceness, quiet=True)
        except OSError as error:
            self._result = FitResult("failed", f"its process could not be started ({error.strerror})")
            self._ended.set()
        else:
            threading.Thread(target=self._run, args=(self._child, task, timeout), daemon=True).start()

    @property
    def done(self) -> bool:
        return self._ended.is_set()

    def result(self) -> FitResult:
        """Wait for the fit to end."""
        self._ended.wait()
        return self._result

    def close(self) -> None:
        if self._child:
            self._child.close()
        self._ended.wait()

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
            result = FitResult(
                "timed out", f"it took more than {timeout:g} s; raise its timeout, or shorten its window"
            )
        child.close()
        self._result = replace(result, seconds=round(seconds, 1))
        self._ended.set()
