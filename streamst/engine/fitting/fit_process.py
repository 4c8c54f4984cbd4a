"""One fit in a process of its own. Whatever befalls it there becomes a verdict here."""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from streamst.batch.processes import ONE_THREAD, follow
from streamst.engine.state.log import Outcome
from streamst.errors import StreamstError
from streamst.maths.arrays import Array

_PROGRAM = "from streamst.engine.fitting.fit_process import main; main()"


@dataclass(frozen=True)
class FitResult:
    outcome: Outcome
    detail: str
    learned: Mapping[str, Array] | None = None
    seconds: float = 0.0


class FitProcess:
    """It starts at once. The task and its verdict are pickles on the process's standard input and output."""

    def __init__(self, task: Callable[[], FitResult], timeout: float, niceness: int = 0) -> None:
        self._result = FitResult("failed", "it was stopped")
        self._stopped = False
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = threading.Thread(target=self._run, args=(task, timeout, niceness), daemon=True)
        self._thread.start()

    @property
    def done(self) -> bool:
        return not self._thread.is_alive()

    def result(self) -> FitResult:
        """Waits for it."""
        self._thread.join()
        return self._result

    def close(self) -> None:
        self._stopped = True
        if self._process:
            self._process.kill()
        self._thread.join()

    def _run(self, task: Callable[[], FitResult], timeout: float, niceness: int) -> None:
        started = time.monotonic()
        try:
            result = self._ask(task, timeout, niceness)
        except OSError as error:
            result = FitResult("failed", f"its process could not be started ({error.strerror})")
        self._result = replace(result, seconds=round(time.monotonic() - started, 1))

    def _ask(self, task: Callable[[], FitResult], timeout: float, niceness: int) -> FitResult:
        command = [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), str(niceness)]
        environment = {key: value for key, value in os.environ.items() if not key.startswith("STREAMST_")} | ONE_THREAD
        pipe = subprocess.PIPE
        # In a group of its own it does not hear Ctrl-C, which would be taken for a failed fit.
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment, process_group=0) as child:
            self._process = child
            if self._stopped:
                child.kill()
            try:
                reply, said = child.communicate(pickle.dumps(task), timeout)
            except subprocess.TimeoutExpired:
                child.kill()
                return FitResult(
                    "timed out", f"it took more than {timeout:g} s; raise its timeout, or shorten its window"
                )
        if child.returncode < 0:
            return FitResult("failed", f"its process was ended by signal {-child.returncode}")
        if child.returncode:
            return FitResult("failed", said.decode(errors="replace").strip().rpartition("\n")[2][:300])
        result: FitResult = pickle.loads(reply)
        return result


def main() -> None:
    follow(int(sys.argv[1]))
    os.nice(int(sys.argv[2]))
    # Whatever a library prints must not land in the reply.
    with os.fdopen(os.dup(1), "wb") as reply:
        os.dup2(2, 1)
        try:
            result = pickle.load(sys.stdin.buffer)()
        except StreamstError as error:
            result = FitResult("failed", str(error))
        pickle.dump(result, reply)
