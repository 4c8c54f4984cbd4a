"""The cost of `streamst replay` with no config, on real archives and as a stream grows."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from replay.benchmarks.speed.timing import Cost, Figure, cost_of, reckoning
from streamst.archives import simulate, write_dataset

PACIFIC, GERMANY = "pacific_sst_anomaly_monthly.nc", "germany_daily.nc"


class Unavailable(Exception):
    """A benchmark's data, or its peer, are not on this machine."""


def pacific(unit: float, quick: bool) -> Iterator[Figure]:
    cost = _reference(PACIFIC, "1970-03" if quick else None)
    yield Figure("replay of Pacific sea temperatures", cost.seconds / unit, "Y", 120)
    yield Figure("  its peak memory", cost.megabytes, "MB", 1000)
    yield from reckoning(cost)


def hindcast(unit: float, quick: bool) -> Iterator[Figure]:
    levels = ",".join(f"{step / 20:g}" for step in range(1, 20))
    for label, name, until in (("Pacific", PACIFIC, "1970-03"), ("Germany", GERMANY, "1979-01-31")):
        archive = located(name)
        if not quick:
            _compile()
        with tempfile.TemporaryDirectory() as folder:
            store, output = Path(folder) / "store", Path(folder) / "hindcast.nc"
            if not quick:
                cost_of("replay", archive, "--store", store, "--until", until)
                cost_of("hindcast", "--store", store, "-o", output)  # compiles the search for quantiles
                shutil.rmtree(store)
            replaying = cost_of("replay", archive, "--store", store, *(["--until", until] if quick else []))
            cost = cost_of("hindcast", "--store", store, "--quantiles", levels, "-o", output)
        yield Figure(f"hindcast of {label}, 19 quantiles", cost.seconds / unit, "Y")
        yield Figure("  over its replay", cost.seconds / replaying.seconds, "times", 2)


def length(unit: float, quick: bool) -> Iterator[Figure]:
    sites, periods = (12, 6) if quick else (400, 400)
    if not quick:
        _compile()
    # A replay of two fields stands for start-up: the imports, the eigenbases and the last commit.
    start, short, long = (_simulated(sites, count) for count in (2, periods, 10 * periods))
    each = [(cost.seconds - start.seconds) / (count - 2) for cost, count in ((short, periods), (long, 10 * periods))]
    yield Figure(f"a step among {periods:,}, {sites} sites", each[0] / unit, "Y")
    yield Figure(f"a step among {10 * periods:,}", each[1] / unit, "Y")
    yield Figure("ten times as long: time for each step", each[1] / each[0] if each[0] else float("nan"), "times", 1.2)
    yield Figure("ten times as long: peak memory", long.megabytes / short.megabytes, "times", 1.2)
    yield from reckoning(long)


def located(name: str) -> Path:
    folder = os.environ.get("STREAMST_REFERENCE_DATA")
    if not folder or not (Path(folder) / name).is_file():
        raise Unavailable(f"set STREAMST_REFERENCE_DATA to a folder that holds {name}")
    return Path(folder) / name


def _reference(name: str, until: str | None) -> Cost:
    archive = located(name)
    if until:
        return _replay(archive, "--until", until)
    _compile()
    return _replay(archive)


@cache
def _compile() -> None:
    """Fill numba's cache, which a user does only once, by way of both filters."""
    _simulated(20, 40, missing=0.05)
    _simulated(120, 40)


def _simulated(sites: int, periods: int, missing: float = 0.0) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "archive.nc"
        write_dataset(simulate(sites=sites, periods=periods, missing=missing), archive)
        return _replay(archive)


def _replay(archive: Path, *options: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        return cost_of("replay", archive, "--store", Path(folder) / "store", *options)
