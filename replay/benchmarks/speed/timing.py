"""How the benchmarks measure: CPU time in a unit that suits any machine, and the cost of a whole command."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamst.processes import ONE_THREAD

# On Linux a child's peak memory starts at its parent's, so a small process stands between this one and the command.
_WATCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""
# `python -m streamst`, with the memory check's reckonings written to the file that is named first.
_COMMAND = """
import logging, runpy, sys
logger = logging.getLogger("streamst.memory")
logger.setLevel(logging.DEBUG)
logger.addHandler(logging.FileHandler(sys.argv.pop(1)))
logger.propagate = False
runpy.run_module("streamst", run_name="__main__")
"""
# The memory check's reckoning may be so many times the measured peak, or so many times less.
RECKONING = 1.5


@dataclass(frozen=True)
class Figure:
    """One measurement, and the most that it may be."""

    name: str
    value: float
    unit: str
    target: float | None = None

    @property
    def missed(self) -> bool:
        return self.target is not None and not self.value <= self.target


@dataclass(frozen=True)
class Cost:
    seconds: float  # of CPU time
    megabytes: float  # resident, at the peak
    reckoned: float | None = None  # the peak that the memory check foresaw, if the command took steps


def reckoning(cost: Cost) -> Iterator[Figure]:
    """What the memory check foresaw, and the factor by which that is off, either way."""
    reckoned = cost.reckoned or float("nan")
    yield Figure(f"  reckoned, of {cost.megabytes:,.0f} MB measured", reckoned, "MB")
    yield Figure(
        "  the reckoning is off by", max(reckoned / cost.megabytes, cost.megabytes / reckoned), "times", RECKONING
    )


def line(figure: Figure, judged: bool) -> str:
    value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
    text = f"{figure.name:<42}{value:>9} {figure.unit:<6}"
    if figure.target is not None:
        text += f" at most {figure.target:<6g}"
        text += ("MISSED" if figure.missed else "met") if judged else ""
    return text.rstrip()


def yardstick(size: int = 2000) -> float:
    """Y: the least CPU time, in five tries, of one float64 product of two square matrices."""
    first, second = np.random.default_rng(0).normal(size=(2, size, size))
    product, times = np.empty_like(first), []
    for _ in range(5):
        started = time.process_time()
        np.matmul(first, second, out=product)
        times.append(time.process_time() - started)
    return min(times)


def cost_of(*arguments: object) -> Cost:
    """Run a streamst command in a process of its own, on one thread. Start-up counts."""
    with tempfile.NamedTemporaryFile("r") as notes:
        command = [sys.executable, "-c", _WATCHER, sys.executable, "-c", _COMMAND, notes.name, *map(str, arguments)]
        done = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, text=True, check=True)
        reckoned = max((float(line) / 1e6 for line in notes), default=None)
    seconds, size = map(float, done.stdout.split())
    return Cost(seconds, size / 1e6, reckoned)
