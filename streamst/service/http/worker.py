"""A process that answers one job at a time. Jobs and replies are pickles on its standard input and output."""

import logging
import os
import pickle
import sys
import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from streamst.errors import InputError, StoreError, WriteError

if TYPE_CHECKING:
    from streamst.engine.stream import Stream

OPEN_STREAMS = 8
PREFIX_BYTES = 8  # the length of a reply

logger = logging.getLogger("streamst")


@dataclass(frozen=True)
class Job:
    store: str
    method: str  # of Stream or of the dashboard's Answers, or "skill"
    arguments: dict[str, Any] = field(default_factory=dict)
    format: str = "json"  # or "netcdf", or "dashboard"


class Answerer:
    def __init__(self) -> None:
        self.streams: OrderedDict[str, Stream] = OrderedDict()

    def reply(self, job: Job) -> tuple[int, bytes]:
        """An HTTP status, with the answer or else the reason."""
        try:
            return 200, self._answer(job)
        except InputError as error:
            status, reason = 422, str(error)
        except StoreError as error:
            status, reason = 500, str(error)
        except MemoryError:
            status, reason = 503, "the server ran out of memory; ask for fewer periods, places or draws"
        except WriteError as error:
            logger.error("%s", error)
            status, reason = 503, "the server cannot write a temporary file; ask for JSON, or try again later"
        except Exception:
            logger.exception("%s of %s failed", job.method, job.store)
            status, reason = 500, "the query failed; the server's log has the cause"
        if status != 422:
            self.streams.pop(job.store, None)
        return status, reason.encode(errors="replace")

    def _answer(self, job: Job) -> bytes:
        from streamst.engine.stream import open_stream, view_of
        from streamst.service.http import encoding

        stream = self.streams.get(job.store) or open_stream(job.store)
        if job.method == "skill":
            # A scrape visits every stream, and must not push out those that clients ask for.
            return encoding.to_json(stream.status()["skill"])
        self.streams[job.store] = stream
        self.streams.move_to_end(job.store)
        if len(self.streams) > OPEN_STREAMS:
            self.streams.popitem(last=False)
        if job.format == "dashboard":
            from streamst.views.dashboard.answers import Answers
            from streamst.views.dashboard.packing import pack

            with view_of(stream) as view:
                return pack(getattr(Answers(view), job.method)(**job.arguments))
        if job.method == "status":
            status = stream.status()
            del status["store"]["path"]
            return encoding.to_json(status)
        # Places that lie far away are the client's business. Other warnings name files, and go to the log.
        heard = BufferingHandler(100)
        heard.addFilter(lambda record: record.module == "places")
        logger.addHandler(heard)
        try:
            dataset = getattr(stream, job.method)(**job.arguments)
        finally:
            logger.removeHandler(heard)
        if heard.buffer:
            dataset.attrs["warning"] = "\n".join(record.getMessage() for record in heard.buffer)
        return (encoding.dataset_to_netcdf if job.format == "netcdf" else encoding.dataset_to_json)(dataset)


def _listen(jobs: SimpleQueue[Job]) -> None:
    """The pipe closes however the server ends, even by SIGKILL, and this process then ends in the middle of its job."""
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    os.nice(int(sys.argv[1]))
    # Whatever a library prints must not land among the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    logging.basicConfig(format="%(message)s")
    jobs: SimpleQueue[Job] = SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    # The first client should not have to wait for these.
    import xarray  # noqa: F401

    import streamst.engine.stream  # noqa: F401

    answerer = Answerer()
    while True:
        status, content = answerer.reply(jobs.get())
        try:
            replies.write(status.to_bytes(2) + len(content).to_bytes(PREFIX_BYTES))
            replies.write(content)
            replies.flush()
        except BrokenPipeError:
            os._exit(0)
        del content
