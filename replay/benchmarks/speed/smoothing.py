"""The cost of smoothing: at the size of the DYNBPS paper's case study, as a stream grows, and as the window does."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import streamst
from replay.benchmarks.speed.filter_step import ALPHA, RANGES, VARIABLES
from replay.benchmarks.speed.timing import Figure

# Eleven month dummies and two site covariates make p = 13.
STUDY = {
    "anomalies": "none",
    "members": ["dynbps"],
    "dynbps": {"alpha": ALPHA.tolist(), "range": list(RANGES), "rho": [1.0], "covariates": ["month", "lat", "lon"]},
}
WINDOW = 12


def study(unit: float, quick: bool) -> Iterator[Figure]:
    sites, periods, draws = (12, 6, 2) if quick else (500, 120, 200)
    if not quick:
        _study(120, 40, 2)  # imports and compilation
    replaying, smoothing = _study(sites, periods, draws)
    yield Figure(f"case study, {sites} sites, {draws} paths", (replaying + smoothing) / unit, "Y", 12)
    yield Figure("  its replay", replaying / unit, "Y")
    yield Figure("  its smoothing", smoothing / unit, "Y")


def queries(unit: float, quick: bool) -> Iterator[Figure]:
    """Each query opens the store afresh, so that nothing is left in memory from the last."""
    sites, lengths, tries = (6, (3, 30), 1) if quick else (200, (240, 2400), 5)
    with tempfile.TemporaryDirectory() as folder:
        stores = [Path(folder) / str(periods) for periods in lengths]
        starts = [_replayed(store, sites, periods)[-WINDOW:][0] for store, periods in zip(stores, lengths, strict=True)]
        asked = {
            f"smoothing {WINDOW} periods": [partial(_smooth, *each) for each in zip(stores, starts, strict=True)],
            "a forecast": [partial(_forecast, store) for store in stores],
        }
        for name, pair in asked.items():
            # Taking turns spreads a busy spell of the machine over both.
            short, long = np.min([[_seconds(query) for query in pair] for _ in range(tries)], axis=0)
            yield Figure(f"{name} after {lengths[0]:,}, {sites} sites", short / unit, "Y")
            yield Figure(f"  after {lengths[1]:,}", long / short, "times", 1.2)


def window(unit: float, quick: bool) -> Iterator[Figure]:
    sites, periods, windows = (6, 6, (2, 6)) if quick else (200, 600, (WINDOW, 10 * WINDOW, 600))
    with tempfile.TemporaryDirectory() as folder:
        labels = _replayed(store := Path(folder) / "store", sites, periods)
        _smooth(store, labels[-1])  # imports and compilation
        for length in windows:
            tracemalloc.start()
            try:
                _smooth(store, labels[-length])
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
            yield Figure(f"memory to smooth {length} of {periods}, {sites} sites", peak / 1e6, "MB")


def _study(sites: int, periods: int, draws: int) -> tuple[float, float]:
    fields = streamst.simulate(sites=sites, periods=periods, variables=VARIABLES)
    started = time.process_time()
    stream = streamst.replay(fields, config=STUDY)
    return time.process_time() - started, _seconds(lambda: stream.smooth(draws=draws, seed=0))


def _replayed(store: Path, sites: int, periods: int) -> list[str]:
    fields = streamst.simulate(sites=sites, periods=periods)
    streamst.replay(fields, store)
    return fields["time"].dt.strftime("%Y-%m").values.tolist()


def _smooth(store: Path, start: str) -> None:
    streamst.open_stream(store).smooth(start)


def _forecast(store: Path) -> None:
    streamst.open_stream(store).forecast(WINDOW)


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started
