"""The cost of a filter step at the size of the DYNBPS paper's study: q = 4, p = 13, and four candidates."""

import time
from collections.abc import Iterator

import numpy as np

from replay.benchmarks.speed.timing import Figure
from streamst.maths.dynbps import filtering
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.kernels import Kernel

ALPHA = np.array([0.7, 0.9])
RANGES = (300.0, 900.0)
VARIABLES = 4
SETTLING = 60


def step_times(sites: int, steps: int, backend: filtering.Backend) -> list[float]:
    """The CPU time of each step of all four candidates, with the variances that scoring the next field needs."""
    rng = np.random.default_rng(0)
    positions, fixed = rng.uniform(0, 3000, (sites, 2)), rng.normal(size=(2, sites))
    models = [Dynamics(Kernel(positions, each), (1 - ALPHA) / ALPHA, np.ones(2), covariates=13) for each in RANGES]
    batches = [filtering.start(dynamics, VARIABLES, backend=backend) for dynamics in models]
    field, times = np.zeros((VARIABLES, sites)), []
    for period in range(steps):
        months = np.repeat(np.arange(1, 12)[:, None] == period % 12, sites, axis=1)
        design, field = np.vstack([months, fixed]), field + rng.normal(size=field.shape)
        started = time.process_time()
        for index, dynamics in enumerate(models):
            batches[index], _ = filtering.step(dynamics, batches[index], design, field, backend)
            batches[index].covariance.blocks(dynamics)
        times.append(time.process_time() - started)
    return times


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    sites = 100 if quick else 2000
    # A whole year is averaged, since each month has its own design.
    spectral = float(np.mean(step_times(sites, SETTLING + 12, "spectral")[SETTLING:]))
    yield Figure(f"settled spectral step, {sites:,} sites", spectral / unit, "Y", 0.19)
    dense = min(step_times(sites, 2, "dense"))
    yield Figure(f"dense step, {sites:,} sites", dense / unit, "Y")
    yield Figure("dense over spectral", dense / spectral, "times")
