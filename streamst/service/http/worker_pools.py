"""Worker processes, in pools, so that a slow query holds up only its own kind. The manual calls a pool a lane.

Queries are bound by the CPU, and neither a `Stream` nor HDF5 may be shared between threads.
"""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from streamst.processes import Child, ChildDied
from streamst.service.http import worker
from streamst.service.http.errors import HttpError
from streamst.service.http.worker import QueryJob

logger = logging.getLogger("streamst")

# The most workers in each pool, and their niceness. At 19, a busy consumer would all but stop them.
POOLS = {"quick": (2, 2), "forecasts": (1, 5), "past": (2, 10)}
MAX_SECONDS = 600.0  # in a worker
MAX_WAITING = 64  # requests in one pool
# A job whose client has left may run this much longer, since a new worker would cost about as much.
_GRACE_SECONDS = 2.0


class WorkerPool:
    """Workers that take jobs in order of arrival. Each starts when it is first needed, and is replaced if it dies."""

    def __init__(self, size: int, niceness: int) -> None:
        self.requests = 0  # waiting or running
        self._niceness = niceness
        # The worker used last is used next: it is warm, and the others need never start on a quiet server.
        self._idle: list[Child] = []
        self._busy: set[Child] = set()
        self._turns, self._threads = asyncio.Semaphore(size), ThreadPoolExecutor(size)
        self._closed = False

    def warm(self) -> None:
        self._idle.append(self._worker())

    async def run(self, job: QueryJob) -> bytes:
        if self.requests >= MAX_WAITING:
            raise HttpError(503, f"{MAX_WAITING} queries of this kind are under way, which is the limit; try later")
        self.requests += 1
        try:
            await self._turns.acquire()
            task = asyncio.create_task(self._try_twice(job))
            task.add_done_callback(lambda _: self._turns.release())
            try:
                status, content = await asyncio.shield(task)
            except asyncio.CancelledError:
                asyncio.get_running_loop().call_later(_GRACE_SECONDS, task.cancel)
                raise
        finally:
            self.requests -= 1
        if status != 200:
            raise HttpError(status, content.decode())
        return content

    def close(self) -> None:
        self._closed = True
        for child in (*self._idle, *self._busy):
            child.close()
        self._threads.shutdown()

    async def _try_twice(self, job: QueryJob) -> tuple[int, bytes]:
        """Queries change nothing, so one whose worker died is safe to try again."""
        for _ in range(2):
            if self._closed:
                return 503, b"the server is stopping; try again later"
            try:
                return await self._ask(job)
            except TimeoutError:
                return 422, f"the query passed the limit of {MAX_SECONDS:g} s of work; ask for less".encode()
            except (ChildDied, OSError):
                if not self._closed:
                    logger.warning("a worker died during %s of %s, and is replaced", job.method, job.store)
        return 503, b"the query's worker died twice, perhaps for lack of memory; ask for less"

    async def _ask(self, job: QueryJob) -> tuple[int, bytes]:
        self._busy.add(child := self._worker())
        try:
            call = self._threads.submit(child.call, partial(worker.reply, job))
            reply = await asyncio.wait_for(asyncio.wrap_future(call), MAX_SECONDS)
        except BaseException:
            await asyncio.to_thread(child.close)
            raise
        finally:
            self._busy.remove(child)
        self._idle.append(child)
        return reply

    def _worker(self) -> Child:
        while self._idle:
            if (child := self._idle.pop()).process.poll() is None:
                return child
            child.close()
        return Child(self._niceness, setup=worker.prepare)
