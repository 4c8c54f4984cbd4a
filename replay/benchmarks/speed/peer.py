"""streamst beside statsforecast's AutoETS on one monthly archive: the cost of each, and their one-step CRPS.

AutoETS is refitted to a station's whole past before each month, on a sample of the stations. Both are scored on those
same cases. streamst's cost is that of all the stations, and AutoETS's is scaled up to them.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from replay.benchmarks.skill.crps import crps
from replay.benchmarks.speed.replay import Unavailable, located
from replay.benchmarks.speed.timing import Figure, cost_of
from streamst.maths.arrays import Array

ARCHIVE, VARIABLE = "netemp_monthly.nc", "temp"
STATIONS, UNSCORED_MONTHS = 12, 60
LEVELS = np.arange(1, 20) / 20
# From a series' past to its next value's quantiles at LEVELS.
Forecaster = Callable[[Array], Array]


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    if quick:
        raise Unavailable("it has no small size")
    archive, peer = located(ARCHIVE), auto_ets()
    values = xr.load_dataset(archive)[VARIABLE].transpose("time", "station").values.astype(float)
    sample = np.sort(np.random.default_rng(0).choice(values.shape[1], STATIONS, replace=False))
    ours, our_seconds = _hindcast(archive)
    peer(values[:UNSCORED_MONTHS, 0])  # to load its code
    started = time.process_time()
    theirs = refitted(peer, values[:, sample], UNSCORED_MONTHS)
    their_seconds = time.process_time() - started

    came, scale = values[UNSCORED_MONTHS:, sample], values.shape[1] / STATIONS
    our_crps, their_crps = (crps(each, LEVELS, came).mean() for each in (ours[-len(came) :, sample], theirs))
    yield Figure(f"streamst, {values.shape[1]} stations, {len(values)} months", our_seconds / unit, "Y")
    yield Figure(f"AutoETS, {STATIONS} stations, {len(came)} months", their_seconds / unit, "Y")
    yield Figure(f"  scaled to {values.shape[1]} stations, not run", scale * their_seconds / unit, "Y")
    yield Figure(f"CRPS of streamst on those {came.size} cases", our_crps, "degC")
    yield Figure("CRPS of AutoETS", their_crps, "degC")


def auto_ets() -> Forecaster:
    try:
        from statsforecast.models import AutoETS
    except ImportError:
        raise Unavailable("it needs statsforecast: pip install '.[bench]'") from None
    widths = list(range(10, 100, 10))

    def forecast(past: Array) -> Array:
        found = AutoETS(season_length=12).forecast(past, h=1, level=widths)
        names = [*(f"lo-{width}" for width in widths[::-1]), "mean", *(f"hi-{width}" for width in widths)]
        return np.array([np.asarray(found[name])[0] for name in names])

    return forecast


def refitted(forecaster: Forecaster, values: Array, first: int) -> Array:
    """Quantiles (periods from `first` on, series, LEVELS) of values (periods, series), each from its own past alone."""
    return np.array([[forecaster(past) for past in values[:period].T] for period in range(first, len(values))])


def _hindcast(archive: Path) -> tuple[Array, float]:
    """streamst's quantiles (months, stations, LEVELS), and the seconds of the replay and hindcast that made them."""
    with tempfile.TemporaryDirectory() as folder:
        output, levels = Path(folder, "hindcast.nc"), ",".join(f"{level:g}" for level in LEVELS)
        # The first of the two runs also compiles, after an install.
        for store in (Path(folder, "first"), Path(folder, "second")):
            seconds = cost_of("replay", archive, "--store", store).seconds
            seconds += cost_of("hindcast", "--store", store, "--quantiles", levels, "-o", output).seconds
        return xr.load_dataset(output)[f"{VARIABLE}_quantile"].transpose("time", "station", "quantile").values, seconds
