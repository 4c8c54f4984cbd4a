"""How the benchmarks measure: CPU time in a unit that suits any machine, and the cost of a whole command."""

import os
import subprocess
import sys
import time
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
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "streamst", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, text=True, check=True)
    seconds, size = map(float, done.stdout.split())
    return Cost(seconds, size / 1e6)
