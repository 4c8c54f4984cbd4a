"""The machine's memory and threads: refusing work that would not fit, and limiting the linear algebra to one core."""

import os
import resource
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from streamst.errors import InputError
from streamst.fields import Schema
from streamst.online.plan import BackendChoice
from streamst.online.planning import backends
from streamst.online.settings import MOST_SITES, ModelSettings


def check_model_fits(
    config: ModelSettings, schema: Schema, choice: BackendChoice | None = None, share: float = 1.0
) -> None:
    """Refuse a stream whose state could not be held. `share` of its sites have data: before it starts, perhaps all."""
    sites, variables, placed = schema.domain.size, len(schema.variables), schema.domain.placed
    # A few states are alive at once. Most of one is kept only for the sites on which members are judged.
    judged = min(sites, config.stacking.sites or MOST_SITES) if placed else sites
    numbers = variables * (900 * sites + 5100 * judged if config.anomalies == "seasonal" else 1500 * sites)
    # First, since even the positions of a domain that is far too large may not fit.
    check_memory(numbers, "use fewer sites or variables")
    if "dynbps" not in config.in_stack or not placed:
        return
    positions = schema.domain.positions
    choice = choice or backends.for_domain(config.dynbps, positions)
    advice = 'leave "dynbps" out of the members, or use fewer sites'
    if choice.backend == "tiles":
        advice = f"give dynbps fewer candidates or a smaller tile, {advice}"
    elif choice.backend == "whole" and sites > MOST_SITES:
        advice = 'set dynbps.backend to "auto"'
    check_memory(numbers + backends.footprint(choice, config.dynbps, positions, variables, share), advice)


def check_memory(numbers: float, advice: str) -> None:
    """Refuse a request whose working arrays, of so many float64 numbers, would not fit."""
    needed, free = 8.0 * numbers, available_memory()
    if needed > 0.8 * free:
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free; {advice}"
        )


def available_memory() -> float:
    """Bytes, by the tightest of the machine's, the container's and the process's limits."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [float(os.sysconf("SC_PHYS_PAGES") * page)]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        used = 0
        with suppress(OSError):
            used = page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(float(cap - used))
    return min(limits)


# Below this many sites a product takes less time than waking the threads that would share it.
MANY_SITES = 3000

_controller = cache(ThreadpoolController)
_limiting = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the linear algebra to one thread. The limit is the whole process's, so only one caller at a time sets it,
    and that one lifts it. Others would take its limit for the original, and restore that."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def threads_for(sites: int) -> AbstractContextManager[Any]:
    """The context in which to work on a stream of so many sites."""
    return one_blas_thread() if sites < MANY_SITES else nullcontext()
