"""The size and the cost of `streamst report`, for a global grid and for a long daily record."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from replay.benchmarks.speed.large_domains import Case, simulate
from replay.benchmarks.speed.replay import GERMANY, Unavailable, located
from replay.benchmarks.speed.timing import Figure, cost_of


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    if quick:
        raise Unavailable("it has no small size")
    with tempfile.TemporaryDirectory() as folder:
        simulate(Case("globe", (180, 360))).to_netcdf(archive := Path(folder, "globe.nc"))
        yield from _figures("180 × 360, 3 variables", archive, unit)
    yield from _figures(GERMANY, located(GERMANY), unit)


def _figures(name: str, archive: Path, unit: float) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        store, page = Path(folder, "store"), Path(folder, "report.html")
        cost_of("replay", archive, "--store", store)
        cost = cost_of("report", "--store", store, "-o", page)
        yield Figure(f"report {name}", cost.seconds / unit, "Y")
        yield Figure("  its peak memory", cost.megabytes, "MB")
        yield Figure("  its page", page.stat().st_size / 1e6, "MB", 10)
