"""Time the server's answers to 16 clients while a writer commits, and its health checks during slow smoothing."""

import argparse
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import streamst
from replay.examples.live import running, serving
from streamst.store import read_generation

CLIENTS = 16
STREAM = "/streams/bench"
# Each route, and how often a client picks it. The rare ones are slow.
MIX = {
    "/health": 4,
    "/metrics": 1,
    "/streams": 4,
    STREAM: 4,
    f"{STREAM}/alerts": 4,
    f"{STREAM}/forecast?horizon=6": 8,
    f"{STREAM}/forecast?horizon=6&format=netcdf": 4,
    f"{STREAM}/forecast?horizon=6&region=all": 0.5,
    f"{STREAM}/smooth?from=RECENT": 0.2,
    f"{STREAM}/hindcast?from=RECENT": 0.2,
    f"{STREAM}/score?from=RECENT": 0.2,
}

Timing = tuple[str, float, bool]  # a route, its seconds, and whether it was answered


def ask(port: int, routes: Callable[[], str], done: Callable[[], bool], pause: float = 0.0) -> list[Timing]:
    """One client, on one connection, which asks again as soon as it has its answer."""
    timings = []
    with closing(HTTPConnection("127.0.0.1", port, timeout=600)) as connection:
        while not timings or not done():
            route, started = routes(), time.perf_counter()
            try:
                connection.request("GET", route)
                response = connection.getresponse()
                answered = bool(response.read()) and response.status == 200
            except (OSError, HTTPException):
                answered = False
                connection.close()
            timings.append((route, time.perf_counter() - started, answered))
            time.sleep(pause)
    return timings


def crowd(port: int, mix: dict[str, float], done: Callable[[], bool]) -> list[Timing]:
    routes, shares = list(mix), np.array(list(mix.values())) / sum(mix.values())

    def client(seed: int) -> list[Timing]:
        rng = np.random.default_rng(seed)
        return ask(port, lambda: routes[rng.choice(len(routes), p=shares)], done)

    with ThreadPoolExecutor(CLIENTS) as threads:
        return [timing for timings in threads.map(client, range(CLIENTS)) for timing in timings]


def during_smoothing(port: int) -> list[Timing]:
    """Four clients smooth the whole stream, while two others ask for quick things."""
    over, slow = threading.Event(), f"{STREAM}/smooth?format=netcdf&draws=20"
    with ThreadPoolExecutor(6) as threads:
        smoothing = [threads.submit(ask, port, lambda: slow, lambda: True) for _ in range(4)]
        quick = [
            threads.submit(ask, port, lambda route=route: route, over.is_set, 0.02)
            for route in ("/health", f"{STREAM}/forecast?horizon=6")
        ]
        try:
            timings = [timing for each in smoothing for timing in each.result()]
        finally:
            over.set()
        return timings + [timing for each in quick for timing in each.result()]


def report(title: str, timings: Sequence[Timing]) -> int:
    """Print a table, and return the number of failures."""
    by_route, failures = defaultdict(list), sum(not answered for *_, answered in timings)
    for route, seconds, _ in timings:
        by_route[route].append(1000 * seconds)
    print(f"\n{title}: {len(timings):,} requests, {failures} failed")
    print(f"{'route':56}{'requests':>9}{'median ms':>11}{'99% ms':>9}")
    for route, times in sorted(by_route.items()):
        print(f"{route:56}{len(times):9,}{np.median(times):11,.1f}{np.percentile(times, 99):9,.1f}", flush=True)
    return failures


def _after(seconds: float) -> Callable[[], bool]:
    end = time.monotonic() + seconds
    return lambda: time.monotonic() > end


def _write(archive: str, store: str, first: int) -> None:
    """Commit one more field each second. This runs in a process of its own, as a consumer would."""
    import xarray as xr

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    fields, stream = xr.load_dataset(archive), streamst.open_stream(store)
    for index in range(first, fields.sizes["time"]):
        started = time.monotonic()
        stream.update(fields.isel(time=[index]))
        time.sleep(max(0.0, started + 1 - time.monotonic()))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=500)
    parser.add_argument("--periods", type=int, default=240, help="months in the store at the start")
    parser.add_argument("--seconds", type=float, default=15, help="how long the clients ask")
    options = parser.parse_args(arguments)
    fields = streamst.simulate(
        sites=options.sites, periods=options.periods + 2 * int(options.seconds) + 300, variables=1
    )
    last, recent = (str(fields["time"].values[options.periods - back])[:7] for back in (1, 12))
    mix = {route.replace("RECENT", recent): share for route, share in MIX.items()}
    with tempfile.TemporaryDirectory() as scratch:
        archive, store = Path(scratch) / "fields.nc", Path(scratch) / "bench"
        fields.to_netcdf(archive)
        with running("replay", archive, "--store", store, "--until", last, stdout=subprocess.DEVNULL) as replaying:
            replaying.wait()
        writer = get_context("spawn").Process(target=_write, args=(str(archive), str(store), options.periods))
        with serving(Path(scratch)) as (_, port):
            writer.start()
            try:
                # Workers start when they are first needed, which is not what is measured here.
                with ThreadPoolExecutor(len(mix)) as threads:
                    first = threads.map(lambda route: ask(port, lambda: route, lambda: True)[0], mix)
                    failures = report("The first request of each route, all at once", list(first))
                quick = {route: share for route, share in mix.items() if share >= 1}
                for title, trial in (
                    (f"{CLIENTS} clients, quick routes", lambda: crowd(port, quick, _after(options.seconds))),
                    (f"{CLIENTS} clients, all routes", lambda: crowd(port, mix, _after(options.seconds))),
                    ("During slow smoothing", lambda: during_smoothing(port)),
                ):
                    before, started = read_generation(store)[1], time.monotonic()
                    failures += report(title, trial())
                    commits = read_generation(store)[1] - before
                    print(f"The writer made {commits} commits in {time.monotonic() - started:.0f} s.")
            finally:
                writer.terminate()
                writer.join()
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
