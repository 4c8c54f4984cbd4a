"""The cost of `streamst replay` with no config on large simulated domains, commits included."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import streamst
from replay.benchmarks.speed.timing import Cost, Figure, cost_of, reckoning
from streamst.fields import Domain
from streamst.processes import ONE_THREAD

WAVES = 48


@dataclass(frozen=True)
class Case:
    name: str
    shape: tuple[int, ...]  # a global grid's, or a count of stations
    variables: int = 3
    land: float = 0.0
    gaps: float = 0.0
    periods: int = 30


@dataclass(frozen=True)
class Measured:
    field: float  # seconds
    set_up: float
    whole: Cost
    stored: float


def simulate(case: Case) -> xr.Dataset:
    """A seasonal cycle, waves of 300 to 10,000 km that persist, and noise."""
    rng = np.random.default_rng(0)
    if len(case.shape) == 2:
        rows, columns = case.shape
        lat = np.linspace(-90, 90, rows) if rows % 2 else (np.arange(rows) + 0.5) * 180 / rows - 90
        dims, coords = ("lat", "lon"), {"lat": lat, "lon": np.arange(columns) * 360 / columns}
        axes = dict(zip(dims, np.meshgrid(*coords.values(), indexing="ij"), strict=True))
    else:
        axes = {"lat": rng.uniform(25, 60, case.shape), "lon": rng.uniform(-125, -65, case.shape)}
        dims, coords = ("station",), {name: ("station", values) for name, values in axes.items()}
    positions = Domain.from_sites(axes).positions
    waves = np.cos(positions @ (rng.normal(size=(3, WAVES)) / np.geomspace(300, 1e4, WAVES)) + rng.uniform(0, 7, WAVES))
    height = waves[:, WAVES // 3 :].sum(1)
    land = height > np.quantile(height, 1 - case.land)
    values, sizes = (
        np.empty((case.variables, case.periods, len(positions)), np.float32),
        np.zeros((case.variables, WAVES)),
    )
    for period in range(case.periods):
        sizes = 0.7 * sizes + rng.normal(size=sizes.shape) / np.sqrt(WAVES)
        cycle = 280 + np.cos(np.pi * period / 6) * positions[:, 2] / 600
        values[:, period] = cycle + sizes @ waves.T + 0.3 * rng.normal(size=values[:, 0].shape)
        values[:, period, land | (rng.random(len(land)) < case.gaps)] = np.nan
    fields = {f"t{i}": (("time", *dims), v.reshape(-1, *case.shape), {"units": "K"}) for i, v in enumerate(values)}
    return xr.Dataset(fields, {"time": pd.date_range("2000-01", periods=case.periods, freq="MS"), **coords})


@cache
def measure(case: Case) -> Measured:
    """A replay of two fields stands for the set-up: imports, bases and one commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive, store = Path(folder) / "archive.nc", Path(folder) / "store"
        simulate(case).to_netcdf(archive)
        start = cost_of("replay", archive, "--store", Path(folder) / "start", "--until", "2000-02")
        whole = cost_of("replay", archive, "--store", store)
        stored = sum(path.stat().st_size for path in store.iterdir()) / 1e6
    return Measured((whole.seconds - start.seconds) / (case.periods - 2), start.seconds, whole, stored)


def figures(case: Case, unit: float, quick: bool, most: float, megabytes: float | None) -> Iterator[Figure]:
    if quick:
        return
    _compile()
    found = measure(case)
    yield Figure(f"a field, {case.name}", found.field / unit, "Y", most)
    yield Figure("  its peak memory", found.whole.megabytes, "MB", megabytes)
    yield from reckoning(found.whole)
    yield Figure("  its set-up", found.set_up / unit, "Y")
    yield Figure(f"  its store after {case.periods}", found.stored, "MB")


GLOBE, STATIONS = Case("180 × 360 × 3", (180, 360)), Case("20,000 stations × 3, 5% gaps", (20_000,), gaps=0.05)
QUARTER = Case("721 × 1,440", (721, 1440), 1, periods=18)


def globe(unit: float, quick: bool) -> Iterator[Figure]:
    return figures(GLOBE, unit, quick, 0.7, 2000)


def land(unit: float, quick: bool) -> Iterator[Figure]:
    return figures(Case("180 × 360 × 3, 30% land", (180, 360), land=0.3), unit, quick, 6, 4000)


def stations(unit: float, quick: bool) -> Iterator[Figure]:
    return figures(STATIONS, unit, quick, 10, None)


def quarter(unit: float, quick: bool) -> Iterator[Figure]:
    yield from figures(QUARTER, unit, quick, 7, 4000)
    if not quick:
        tenth = measure(Case("a tenth", (229, 454), 1, periods=QUARTER.periods))
        yield Figure("  over a tenth of its sites", measure(QUARTER).field / tenth.field, "times", 20)


def quarter_of_three(unit: float, quick: bool) -> Iterator[Figure]:
    return figures(replace(QUARTER, name="721 × 1,440 × 3", variables=3), unit, quick, 7, 4000)


def scaling(unit: float, quick: bool) -> Iterator[Figure]:
    """Whole replays of 2,000 and of 20,000 stations, a different twentieth of which are missing each month."""
    if quick:
        return
    _compile()
    few, many = (measure(Case("", (sites,), 1, gaps=0.05, periods=36)) for sites in (2000, 20_000))
    for sites, found in (("2,000", few), ("20,000", many)):
        yield Figure(f"36 months of {sites} stations, 5% gaps", found.whole.seconds / unit, "Y")
        yield from reckoning(found.whole)
        yield Figure("  its store", found.stored, "MB")
    yield Figure("ten times the stations: time", many.whole.seconds / few.whole.seconds, "times", 13)
    yield Figure("  time of a field, without the set-up", many.field / few.field, "times")
    yield Figure("  peak memory", many.whole.megabytes / few.whole.megabytes, "times", 13)
    yield Figure("  store", many.stored / few.stored, "times", 13)


def spread(unit: float, quick: bool) -> Iterator[Figure]:
    """The median time of a step on the clock, so without the cluster's start or the commits."""
    if quick:
        return
    archive, seconds = simulate(Case("", STATIONS.shape, gaps=STATIONS.gaps, periods=12)), []
    from distributed import LocalCluster

    for workers in (1, 2):
        marks: list[float] = []
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "env": ONE_THREAD}
        with (
            LocalCluster(n_workers=workers, threads_per_worker=1, **options) as own,
            tempfile.TemporaryDirectory() as store,
        ):
            streamst.replay(
                archive, store, cluster=own.scheduler_address, progress=lambda *_, m=marks: m.append(time.monotonic())
            )
        seconds.append(float(np.median(np.diff(marks[2:]))))
        yield Figure(f"a field of 20,000 stations, {workers} workers", seconds[-1] / unit, "Y")
    yield Figure("  two workers' time over one's", seconds[1] / seconds[0], "times", round(1 / 1.5, 3))


@cache
def _compile() -> None:
    """Fill numba's cache, which a user does only once."""
    measure(Case("", (60, 120), periods=3))
    measure(Case("", (6100,), gaps=0.05, periods=3))
