"""How the cost of reading grows with an archive's rows and files, and whether one larger than memory replays."""

import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

import streamst
from replay.benchmarks.speed.replay import Unavailable
from replay.benchmarks.speed.timing import Figure, cost_of, reckoning
from streamst.archives import open_archive, summarise

MOST_GROWTH = 12
CAP = 2 * 2**30


def rows(unit: float, quick: bool) -> Iterator[Figure]:
    """A long daily table of two variables, grown in days and then in stations."""
    sites, days = (2, 5) if quick else (100, 1000)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.csv") for index in range(3)]
        for path, shape in zip(paths, ((sites, days), (sites, 10 * days), (10 * sites, days)), strict=True):
            _table(*shape).to_csv(path, index=False, float_format="%.2f")
        seconds = _least(paths, quick)
    yield Figure(f"a CSV of {10 * sites * days:,} rows", seconds[1] / unit, "Y")
    yield Figure("ten times the rows, by days", seconds[1] / seconds[0], "times", MOST_GROWTH)
    yield Figure("ten times the rows, by stations", seconds[2] / seconds[0], "times", MOST_GROWTH)


def files(unit: float, quick: bool) -> Iterator[Figure]:
    """A folder with a file for each day, or for each station."""
    few = 1 if quick else 100
    for suffix in ("nc", "csv"):
        for dim in ("time",) if quick else ("time", "station"):
            with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
                _split(Path(small), suffix, dim, few)
                _split(Path(large), suffix, dim, 10 * few)
                seconds = _least([Path(small), Path(large)], quick)
            yield Figure(f"{10 * few:,} .{suffix} files, split by {dim}", seconds[1] / unit, "Y")
            yield Figure("  against a tenth of them", seconds[1] / seconds[0], "times", MOST_GROWTH)


def beyond_memory(unit: float, quick: bool) -> Iterator[Figure]:
    """A replay into a store, by a process whose address space is capped below the size of its archive."""
    if quick:
        raise Unavailable("it has no small size")
    shape, days = (100, 200), 15_000
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path, store = Path(folder, "large.nc"), Path(folder, "store")
        with netCDF4.Dataset(path, "w") as file:
            for name, values in (
                ("time", np.arange(days)),
                ("lat", np.arange(shape[0]) / 4),
                ("lon", np.arange(shape[1]) / 4),
            ):
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["time"].units = "days since 1980-01-01"
            field = file.createVariable("temp", "f8", ("time", "lat", "lon"), fill_value=False)
            for start in range(0, days, 500):
                field[start : start + 500] = rng.normal(size=(500, *shape))
        usual = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (CAP, usual[1]))  # the command inherits it
        try:
            cost = cost_of(
                "replay", path, "--store", store, "--set", "members=climatology", "--set", "stacking.sites=100"
            )
        finally:
            resource.setrlimit(resource.RLIMIT_AS, usual)
        size, steps = path.stat().st_size / 1e6, streamst.open_stream(store).status()["steps"]
    yield Figure("an archive under a cap of 2 GiB", size, "MB")
    yield Figure("its replay", cost.seconds / unit, "Y")
    yield Figure("its peak memory", cost.megabytes, "MB", round(CAP / 1e6))
    yield from reckoning(cost)
    yield Figure("its fields not stored", days - steps, "", 0)


def _table(sites: int, days: int) -> pd.DataFrame:
    return streamst.simulate(sites=sites, periods=days, frequency="daily").to_dataframe().reset_index()


def _split(folder: Path, suffix: str, dim: str, count: int) -> None:
    sizes = {"time": 50, "station": 50, dim: count}
    whole = streamst.simulate(sites=sizes["station"], periods=sizes["time"], frequency="daily")
    for index in range(count):
        part, path = whole.isel({dim: [index]}), folder / f"{index:05d}.{suffix}"
        if suffix == "nc":
            part.to_netcdf(path)
        else:
            part.to_dataframe().reset_index().to_csv(path, index=False, float_format="%.2f")


def _reading(path: Path, times: int) -> float:
    """The mean CPU time to open an archive and read all of it, in this process, so that start-up flatters nothing."""
    started = time.process_time()
    for _ in range(times):
        with open_archive(path) as archive:
            summarise(archive)
    return (time.process_time() - started) / times


def _least(paths: list[Path], quick: bool) -> list[float]:
    """For a small archive and larger ones. The small one is read ten times over, so each try lasts about as long."""
    counts = [1 if quick else 10] + [1] * (len(paths) - 1)
    tries = [list(map(_reading, paths, counts)) for _ in range(1 if quick else 2)]
    return [min(each) for each in zip(*tries, strict=True)]
