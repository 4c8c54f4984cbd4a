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
from streamst.online.site_sample import sample_size

PROC = Path("/proc")
# For each kind of control group: the files of its limits, that of its use, and the statistics of what it can give back.
_CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}
# The float64 numbers that a run holds at the least for each value of a field, and for each that members are scored on.
PER_CELL, PER_SCORED_CELL = 200, 1000


def check_model_fits(config: ModelSettings, schema: Schema) -> None:
    """Refuse a stream that is plainly too large, before anything is made for it. `footprint` then weighs its state."""
    sites, placed = schema.domain.size, schema.domain.placed
    scored = sample_size(sites, config.stacking.sites) if placed else sites
    numbers = len(schema.variables) * (PER_CELL * sites + PER_SCORED_CELL * scored * (config.anomalies == "seasonal"))
    # First, since even the positions of a domain that is far too large may not fit.
    check_memory(numbers, _FEWER)
    if _has_filters(config, schema):
        choice = backends.for_domain(config.dynbps, schema.domain.positions)
        check_memory(numbers + filter_numbers(config, schema, choice, 1.0), advice_for(config, schema, choice))


_FEWER = "use fewer sites or variables"


def _has_filters(config: ModelSettings, schema: Schema) -> bool:
    return "dynbps" in config.in_stack and schema.domain.placed


def filter_numbers(config: ModelSettings, schema: Schema, choice: BackendChoice, share: float) -> float:
    """About how many float64 numbers DYNBPS holds at its peak, if this share of the sites have data."""
    if not _has_filters(config, schema):
        return 0.0
    return backends.footprint(choice, config.dynbps, schema.domain.positions, len(schema.variables), share)


def advice_for(config: ModelSettings, schema: Schema, choice: BackendChoice) -> str:
    """What would make a stream smaller."""
    if not _has_filters(config, schema):
        return _FEWER
    if choice.backend == "whole" and schema.domain.size > MOST_SITES:
        return 'set dynbps.backend to "auto"'
    advice = 'leave "dynbps" out of the members, or use fewer sites'
    return f"give dynbps fewer candidates or a smaller tile, {advice}" if choice.backend == "tiles" else advice


def check_memory(numbers: float, advice: str) -> None:
    """Refuse a request whose working arrays, of so many float64 numbers, would not fit."""
    needed, free = 8.0 * numbers, available_memory()
    if needed > 0.8 * free:
        digits = 1 if free >= 1e9 else 2
        sizes = [f"{size / 1e9:,.{digits}f} GB" for size in (needed, free)]
        raise InputError(f"this needs about {sizes[0]} of memory, and {sizes[1]} is free; {advice}")


def available_memory() -> float:
    """The bytes that the process may still take, by the tightest of the machine's, its groups' and its own limits."""
    machine = _sizes(PROC / "meminfo").get("MemAvailable")
    if machine is None:
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - resident_memory()
    rooms = [machine, *_room_in_cgroups()]
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            rooms.append(cap - _sizes(PROC / "self/status").get(used, 0))
    return float(max(min(rooms), 0))


def resident_memory() -> int:
    """The bytes that the process holds, or 0 where the system does not say."""
    return _sizes(PROC / "self/status").get("VmRSS", 0)


def _room_in_cgroups() -> Iterator[int]:
    """What is left under each limit of the process's control group and its ancestors, as Slurm and systemd set them."""
    for kind, folder in _cgroup_folders():
        limits, usage, reclaimable = _CGROUP_FILES[kind]
        for name in limits:
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit, statistics = int((folder / name).read_text()), _sizes(folder / "memory.stat")
                cached = sum(statistics.get(each, 0) for each in reclaimable)
                yield limit - max(int((folder / usage).read_text()) - cached, 0)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """The kind and folder of each group that the process is in, from its own up to the highest that is mounted."""
    groups = {}
    for line in _lines(PROC / "self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(PROC / "self/mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.split()[0], system.split()[-1].split(",")
        if kind in groups and (kind == "cgroup2" or "memory" in options):
            # A container sees only its own part of the tree.
            root, point = map(Path, mount.split()[3:5])
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from ((kind, point / each) for each in (own, *own.parents))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _sizes(path: Path) -> dict[str, int]:
    """The bytes in a table of lines such as "VmRSS: 12 kB" or "active_file 4096"."""
    rows = (line.split() for line in _lines(path))
    return {
        row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
        for row in rows
        if len(row) > 1 and row[1].isdecimal()
    }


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
