"""Child processes that answer pickled calls. Chains, fits and HTTP queries all run in these.

The standard library's pool would not do: it runs the user's script again, it cannot end one call, and one worker's
death breaks all the others.
"""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from streamst.errors import command_line

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_PROGRAM = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import streamst.processes as p; p.serve()"
_CGROUP = Path("/sys/fs/cgroup")
T = TypeVar("T")


def cores() -> int:
    """The number of cores that this process may use, within a container's quota (cgroups v2 or v1)."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # No quota is written as "max", or as -1.
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in files for word in (_CGROUP / name).read_text().split())
            if quota > 0 and period > 0:
                return min(count, math.ceil(quota / period))
    return count


class ChildDied(BrokenExecutor):
    """A child ended without an answer."""


class Child:
    """A process that answers one call at a time, on one thread, and sees no STREAMST_ secrets.

    It ends with its parent, even after SIGKILL. `setup` is run there first. A `quiet` child prints nothing.
    """

    def __init__(self, niceness: int = 0, *, setup: Callable[[], None] | None = None, quiet: bool = False) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), str(niceness)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if quiet else None,
            env={key: value for key, value in os.environ.items() if not key.startswith("STREAMST_")} | ONE_THREAD,
            # In a group of its own it does not hear Ctrl-C. A session of its own would undo its niceness on Linux.
            process_group=0,
        )
        self._calls, self._replies = cast(IO[bytes], self.process.stdin), cast(IO[bytes], self.process.stdout)
        self._last_line: deque[bytes] = deque(maxlen=1)
        self._listener = threading.Thread(target=self._last_line.extend, args=[self.process.stderr or ()], daemon=True)
        self._listener.start()
        self._calls.write(pickle.dumps(sys.path) + pickle.dumps((command_line.get(), setup)))
        self._calls.flush()

    def call(self, task: Callable[[], T]) -> T:
        """Return what `task` returns in the child, or raise what it raises."""
        request = pickle.dumps(task)
        try:
            self._calls.write(request)
            self._calls.flush()
            result, error = pickle.load(self._replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):  # ValueError: another thread closed the pipes
            self.close()
            if (status := self.process.returncode) < 0:
                raise ChildDied(f"its process was ended by signal {-status}") from None
            said = b"".join(self._last_line).decode(errors="replace").strip()
            raise ChildDied(said or f"its process ended with status {status}") from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """Kill the process. Any thread may do so, and a call that is under way then raises `ChildDied`."""
        self.process.kill()
        self.process.wait()
        self._listener.join()
        for pipe in filter(None, (self._calls, self._replies, self.process.stderr)):
            with suppress(OSError):
                pipe.close()


class Pool(ThreadPoolExecutor):
    """An executor whose calls run in children. They are killed at the end of its `with` block."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._children = [Child() for _ in range(size)]
        self._idle = list(self._children)

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(self._call, partial(function, *arguments, **keywords))

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            child.close()
        self.shutdown(cancel_futures=True)

    def _call(self, task: Callable[[], T]) -> T:
        child = self._idle.pop()
        try:
            return child.call(task)
        finally:
            self._idle.append(child)


def serve() -> None:
    """The child's loop. Calls and replies are pickles on its standard input and output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[int(sys.argv[1])], daemon=True).start()
    os.nice(int(sys.argv[2]))
    # Whatever a library prints must not land among the replies. The pipe closes only once there is an exit status.
    replies = os.fdopen(os.dup(1), "wb", closefd=False)
    os.dup2(2, 1)
    at_shell, setup = pickle.load(sys.stdin.buffer)
    command_line.set(at_shell)
    if setup:
        setup()
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):  # The parent has gone.
        while True:
            pickle.dump(_outcome(pickle.load(sys.stdin.buffer)), replies)
            replies.flush()
    os._exit(0)


def _outcome(task: Callable[[], T]) -> tuple[T | None, Exception | None]:
    try:
        return task(), None
    except Exception as error:
        error.add_note(f"In the child process:\n{traceback.format_exc()}")
        return None, error


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
