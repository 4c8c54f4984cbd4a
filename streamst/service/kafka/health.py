"""Whether a consumer's loop still turns, and how a process is ended when it does not."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Above what a few requests in a row can take to time out, at 30 s each.
_POLL_SECONDS = 120.0
# A turn is meant to take half a second, but one may rebuild a large stream's state from its log.
_TURN_SECONDS = 1800.0
# Within the 30 s that Kubernetes allows before it kills.
_STOP_SECONDS = 25.0
log = logging.getLogger(__name__)


class Health:
    """When the main thread last polled or tried to connect, and since when the worker has been at one job."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._polled_at = clock()
        self._working_since: float | None = None

    def polled(self) -> None:
        self._polled_at = self._clock()

    @contextmanager
    def working(self) -> Iterator[None]:
        self._working_since = self._clock()
        try:
            yield
        finally:
            self._working_since = None

    def poll_age(self) -> float:
        return self._clock() - self._polled_at

    def stall(self) -> str | None:
        """What has stalled, if anything. A broker that is down is no stall, since a restart would not mend it."""
        if (age := self.poll_age()) > _POLL_SECONDS:
            return f"the consumer has not polled for {age:,.0f} s"
        if (since := self._working_since) is not None and (age := self._clock() - since) > _TURN_SECONDS:
            return f"one step or commit has taken {age:,.0f} s"
        return None


@contextmanager
def deadline_after(stop: threading.Event) -> Iterator[None]:
    """End the process if the block goes on for too long once `stop` is set. Like a kill, that loses nothing."""
    done = threading.Event()

    def enforce() -> None:
        stop.wait()
        if not done.wait(_STOP_SECONDS):
            log.error(f"the consumer did not stop within {_STOP_SECONDS:g} s; each store keeps its last commit")
            os._exit(1)

    threading.Thread(target=enforce, name="deadline", daemon=True).start()
    try:
        yield
    finally:
        done.set()
        stop.set()
