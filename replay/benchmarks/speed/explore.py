"""The cost of `streamst explore`, on real archives and as an archive grows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from replay.benchmarks.speed.replay import GERMANY, PACIFIC, Unavailable, located
from replay.benchmarks.speed.timing import Figure, cost_of


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    if quick:
        raise Unavailable("it has no small size")
    with tempfile.TemporaryDirectory() as folder:
        archive, page = Path(folder, "global.nc"), Path(folder, "page.html")
        for days, rows in ((4000, 180), (10_000, 18), (100_000, 18)):
            _write_globe(archive, days, rows)
            yield from _figures(f"{days:,} days of {rows} × {2 * rows}", archive, page, unit)
        for name in (PACIFIC, GERMANY):
            yield from _figures(name, located(name), page, unit)


def _figures(name: str, archive: Path, page: Path, unit: float) -> Iterator[Figure]:
    cost = cost_of("explore", archive, "-o", page)
    yield Figure(f"explore {name}", cost.seconds / unit, "Y")
    yield Figure("  its peak memory", cost.megabytes, "MB")
    yield Figure("  its page", page.stat().st_size / 1e6, "MB")


def _write_globe(path: Path, days: int, rows: int) -> None:
    lon = (np.arange(2 * rows) + 0.5) * 180 / rows
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        for name, values in (("time", np.arange(days)), ("lat", lon[:rows] - 90), ("lon", lon)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file["time"].units = "days since 2000-01-01"
        noise = file.createVariable("noise", "f4", ("time", "lat", "lon"))
        for start in range(0, days, 100):
            noise[start : start + 100] = rng.standard_normal((100, rows, 2 * rows), np.float32)
