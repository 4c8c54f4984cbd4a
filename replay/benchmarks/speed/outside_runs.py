"""The cost of each morning's work: a day's field and a 51-member run of 15 leads, on a 1° global grid."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import streamst
from replay.benchmarks.speed.timing import Cost, Figure, cost_of, reckoning
from streamst.maths.arrays import Array

MEMBERS, LEADS = 51, 15
# Enough days for every lead to have been verified, and for the state to have reached its full size.
HISTORY = 21
# Of each kind. The first in a running process is not counted, since it reads the snapshot.
MORNINGS = 3
TARGET_Y, TARGET_MB = 15, 2000


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    shape, history, mornings = ((3, 6), 2, 1) if quick else ((180, 360), HISTORY, MORNINGS)
    rng = np.random.default_rng(0)
    truth = 280 + 0.3 * rng.standard_normal((history + 2 * mornings + 1 + LEADS, *shape), np.float32).cumsum(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder, store = Path(scratch), Path(scratch, "store")
        # Only a run's mean and spread are kept, so the history can do with few members.
        for day in range(history):
            write_day(folder, truth, day, 3, rng)
        cost_of("replay", folder / "field-*.nc", "--forecasts", folder / "run-*.nc", "--store", store)
        logged, cold = _sizes(store, "rows"), []
        for day in range(history, history + mornings):
            field, run = write_day(folder, truth, day, MEMBERS, rng)
            cold.append(cost_of("replay", field, "--forecasts", run, "--store", store))
            run.unlink()
        growth = (sum(_sizes(store, "rows")) - sum(logged)) / mornings
        days = [write_day(folder, truth, day, MEMBERS, rng) for day in history + mornings + np.arange(mornings + 1)]
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            running = pool.submit(_in_one_process, store, days).result()[1:]
        for name, costs in (("by a new process", cold), ("by a running process", running)):
            seconds = float(np.median([each.seconds for each in costs]))
            yield Figure(f"a field and a run, {name}", seconds / unit, "Y", TARGET_Y)
            yield Figure("  its peak memory", max(each.megabytes for each in costs), "MB", TARGET_MB)
        yield from reckoning(cold[-1])
        yield Figure("the log's growth with each run", growth, "MB")
        yield Figure("a snapshot", max(_sizes(store, "snapshot")), "MB")


def write_day(folder: Path, truth: Array, day: int, members: int, rng: np.random.Generator) -> tuple[Path, Path]:
    """Write a day's field, and a run from it whose members are the truth with a bias and noise."""
    rows, columns = truth.shape[1:]
    grid = {"lat": (np.arange(rows) + 0.5) * 180 / rows - 90, "lon": (np.arange(columns) + 0.5) * 360 / columns}
    date = [pd.Timestamp("2020-01-01") + pd.Timedelta(days=day)]
    values = rng.standard_normal((1, LEADS, members, rows, columns), np.float32)
    values += truth[day + 1 : day + 1 + LEADS, None] + 1
    axes = {"time": date} | grid, {"init": date, "lead": np.arange(1, LEADS + 1), "member": np.arange(members)} | grid
    paths = folder / f"field-{day:02}.nc", folder / f"run-{day:02}.nc"
    for path, own, data in zip(paths, axes, (truth[day : day + 1], values), strict=True):
        xr.Dataset({"t2m": (tuple(own), data, {"units": "K"})}, own).to_netcdf(path)
    return paths


def _in_one_process(store: Path, days: list[tuple[Path, Path]]) -> list[Cost]:
    """The cost of each day's `update`, with its commit."""
    stream, costs = streamst.open_stream(store), []
    with threadpool_limits(1):
        for field, run in days:
            started = time.process_time()
            stream.update(field, forecasts=run)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            costs.append(Cost(time.process_time() - started, peak / 1e6))
    return costs


def _sizes(store: Path, kind: str) -> list[float]:
    return [path.stat().st_size / 1e6 for path in store.glob(f"{kind}-*")]
