"""Everyday jobs with no config, each a whole command from a cold process: its CPU time and its peak memory."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from replay.benchmarks.speed.replay import GERMANY, PACIFIC, Unavailable, located
from replay.benchmarks.speed.timing import Cost, Figure, cost_of, reckoning

COLORADO = "colorado_monthly.nc"
FIVE_YEARS, MORNINGS = 1826, 3


def morning(unit: float, quick: bool) -> Iterator[Figure]:
    """The least of a few, each of which adds one day to a store of five years."""
    days, costs = xr.load_dataset(located(GERMANY)).drop_encoding(), []
    with _scratch(quick) as folder:
        archive, store = folder / "days.nc", folder / "store"
        for span in (slice(FIVE_YEARS), *([FIVE_YEARS + day] for day in range(MORNINGS))):
            days.isel(time=span).to_netcdf(archive)
            costs.append(cost_of("replay", archive, "--store", store))
    cost = min(costs[1:], key=lambda each: each.seconds)
    yield from _figures("one more day of German stations", cost, unit, 4, 0.25)
    yield from reckoning(cost)


def germany(unit: float, quick: bool) -> Iterator[Figure]:
    return _replay("replay of German daily stations", located(GERMANY), "1979-06-30", unit, quick, 60, 0.4)


def colorado(unit: float, quick: bool) -> Iterator[Figure]:
    return _replay("replay of Colorado's stations", located(COLORADO), "1899-12", unit, quick, 45, 0.4)


def network(unit: float, quick: bool) -> Iterator[Figure]:
    """36 months of 2,000 stations, a different twentieth of which are missing each month."""
    with _scratch(quick) as folder:
        archive = folder / "network.nc"
        cost_of("simulate", "-o", archive, "--sites", 2000, "--periods", 36, "--variables", 1, "--missing", 0.05)
        yield from _replay("replay of 2,000 stations, 5% gaps", archive, "2001-03", unit, quick, 30, 0.6)


def report(unit: float, quick: bool) -> Iterator[Figure]:
    """The second of two, since the first after an install also compiles."""
    archive = located(PACIFIC)
    with _scratch(quick) as folder:
        cost_of("replay", archive, "--store", folder / "store")
        *_, cost = (cost_of("report", "--store", folder / "store", "-o", folder / "report.html") for _ in range(2))
    yield from _figures("report of Pacific sea temperatures", cost, unit, 25, 0.6)


def _replay(
    name: str, archive: Path, early: str, unit: float, quick: bool, most: float, gib: float
) -> Iterator[Figure]:
    """A replay of a whole archive, once one up to an `early` period has compiled what it needs."""
    with _scratch(quick) as folder:
        cost_of("replay", archive, "--store", folder / "early", "--until", early)
        cost = cost_of("replay", archive, "--store", folder / "store")
    yield from _figures(name, cost, unit, most, gib)
    yield from reckoning(cost)


def _figures(name: str, cost: Cost, unit: float, most: float, gib: float) -> Iterator[Figure]:
    yield Figure(name, cost.seconds / unit, "Y", most)
    yield Figure("  its peak memory", cost.megabytes * 1e6 / 2**30, "GiB", gib)


@contextmanager
def _scratch(quick: bool) -> Iterator[Path]:
    if quick:
        raise Unavailable("it has no small size")
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
