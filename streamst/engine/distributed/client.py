"""A Dask cluster: one that is started on this machine, or one that is already running."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from streamst.errors import InputError, WriteError
from streamst.processes import ONE_THREAD, cores

PATIENCE_SECONDS = 60


@contextmanager
def connect(cluster: str) -> Iterator[Any]:
    """A client of "local", or of a scheduler's address, once it has a worker."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("a cluster needs Dask; install it with: pip install 'streamst[cluster]'") from None
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # A field for the workers' tiles is large, and is meant to travel with its task.
        warnings.filterwarnings("ignore", "Sending large graph")
        target: Any = cluster
        if cluster == "local":
            # Left alone, Dask listens on every interface, and restarts a worker that passes its share of memory.
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0, "env": ONE_THREAD}
            target = LocalCluster(n_workers=cores(), threads_per_worker=1, silence_logs=logging.CRITICAL, **options)
            stack.enter_context(target)
        try:
            client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"there is no Dask scheduler at {cluster!r} ({error}); give its address, as tcp://HOST:8786, or local"
            ) from None
        workers_of(client)
        yield client


def workers_of(client: Any) -> list[str]:
    try:
        client.wait_for_workers(1, PATIENCE_SECONDS)
        return sorted(client.nthreads())
    except OSError as error:
        raise WriteError(
            f"the cluster has had no worker for {PATIENCE_SECONDS} s; start one, and run the same command again"
        ) from error
