"""The amortised forecasts of Presicce and Banerjee (section 4.1), beside the exact stack that they imitate.

With no archive it runs the paper's design, judged on fresh simulations. With `ARCHIVE [--var NAME]...` it trains on
real data, and is judged on the last periods, which training never saw.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import streamst
from replay.benchmarks.speed.timing import cost_of, yardstick
from streamst.amortised.network import Network
from streamst.amortised.teacher import Window
from streamst.amortised.training import QUANTILES
from streamst.archives import open_archive
from streamst.batch.protocol import Record
from streamst.maths.arrays import Array, Generator

LEVELS, PERIODS, HELD_OUT = np.array(QUANTILES), 10, 36
SIGMA = np.array([[1.0, -0.3], [-0.3, 1.0]])
ALPHAS, RANGES, TRUE_CANDIDATE = [0.7, 0.8, 0.9], [1 / 2, 1 / 4, 1 / 6], 4


def design(sites: int, rng: Generator) -> xr.Dataset:
    """Sites on the unit square with one predictor. Its values tell the training only their size."""
    x, y, predictor = rng.uniform([0, 0, -1], 1, (sites, 3)).T
    coords = {"x": ("site", x), "y": ("site", y), "predictor": ("site", predictor)}
    times = xr.date_range("2000-01", periods=PERIODS, freq="MS")
    walks = rng.normal(size=(2, PERIODS, sites)).cumsum(1)
    return xr.Dataset({f"y{v + 1}": (("time", "site"), walks[v]) for v in range(2)}, coords | {"time": times})


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.process_time()
    return work(*arguments, **keywords), time.process_time() - started


def both(network: Network, windows: Sequence[Window]) -> dict[str, tuple[Array, float]]:
    """Quantiles (windows, q, 2, levels, n) and the median CPU time of one window, by each method."""

    def exact(window: Window) -> Array:
        return np.array([[each.quantiles(LEVELS) for each in pair] for pair in network._teacher.forecast(window)])

    found = {}
    for name, method in (("exact stack", exact), ("network", network._quantiles)):
        quantiles, seconds = zip(*(timed(method, window) for window in windows), strict=True)
        found[name] = np.array(quantiles), float(np.median(seconds))
    return found


def scores(quantiles: Array, truth: Array) -> tuple[float, float, float]:
    """The pinball loss, the coverage and the median's RMSE, from quantiles (..., levels, n) and values (..., n)."""
    miss = truth[..., None, :] - quantiles
    pinball = np.maximum(LEVELS[:, None] * miss, (LEVELS[:, None] - 1) * miss).mean()
    return pinball, ((miss[..., 0, :] >= 0) & (miss[..., -1, :] <= 0)).mean(), np.sqrt(np.mean(miss[..., 1, :] ** 2))


def show(label: str, found: dict[str, Array], truth: Array) -> float:
    """Print each method's scores, and return the network's loss over the exact stack's."""
    table = {name: scores(quantiles, truth) for name, quantiles in found.items()}
    for name, (pinball, coverage, rmse) in table.items():
        ratio = pinball / table["exact stack"][0]
        print(f"{label:8}{name:16}pinball {pinball:.4f} ({ratio:.3f})  coverage {coverage:.1%}  RMSE {rmse:.3f}")
    return table["network"][0] / table["exact stack"][0]


def simulation_study(quick: bool = False, seed: int = 0) -> list[float]:
    """The ratios of the losses for Y and Ω."""
    sites, simulations, trials = (30, 60, 30) if quick else (500, 500, 300)
    rng = np.random.default_rng([seed, 1])
    config = {"dynbps.alpha": ALPHAS, "dynbps.range": RANGES, "dynbps.covariates": ["intercept", "predictor"]}
    archive = design(sites, rng)
    network, training = timed(streamst.amortise, archive, config=config, simulations=simulations, seed=seed)
    like = Window(0, np.empty((PERIODS, 2, sites)), np.empty((PERIODS, 0, sites)))
    fresh = [network._teacher.simulate(like, TRUE_CANDIDATE, np.linalg.cholesky(SIGMA), rng) for _ in range(trials)]
    found, truth = both(network, [window for window, _ in fresh]), np.array([after for _, after in fresh])
    print(f"{trials} fresh simulations at {sites} sites, each with its own Θ; α = 0.8, φ = 4, 95% intervals")
    ratios = [
        show(label, {name: each[:, :, kind] for name, (each, _) in found.items()}, truth[:, :, kind])
        for kind, label in enumerate(("Y", "Omega"))
    ]
    print(f"{sum(each.size for each in network._weights.values()):,} weights (the paper has about 49 million)")
    print(f"training {training:.0f} s of CPU; one window:", *(f"{k} {s * 1e3:.1f} ms;" for k, (_, s) in found.items()))
    if not quick:
        _commands(network, archive, config)
    return ratios


def _commands(network: Network, archive: xr.Dataset, config: dict[str, Any]) -> None:
    """What a user waits for, beside a stream that has only the newest field to learn."""
    config, steps = config | {"anomalies": "none"}, []
    stream = streamst.replay(archive.isel(time=slice(5)), config=config)
    for period in range(5, PERIODS):
        steps.append(timed(stream.update, archive.isel(time=period))[1] + timed(stream.forecast)[1])
    called = np.median([timed(network.forecast, archive)[1] for _ in steps])
    print(f"from a Dataset: update and forecast {np.median(steps) * 1e3:.1f} ms; network {called * 1e3:.1f} ms")
    with tempfile.TemporaryDirectory() as folder:
        data, saved, store, out = (Path(folder, name) for name in ("data.nc", "network.npz", "store", "out.nc"))
        archive.to_netcdf(data)
        network.save(saved)
        streamst.replay(data, store, config=config)
        exact = cost_of("forecast", "--store", store, "-o", out).seconds
        amortised = cost_of("amortise", "forecast", data, "--network", saved, "-o", out).seconds
    print(f"whole commands: forecast {exact:.1f} s; amortise forecast {amortised:.1f} s; Y = {yardstick():.2f} s")


def archive_study(path: str, variables: Sequence[str] | None, quick: bool = False, seed: int = 0) -> None:
    with open_archive(path, variables) as archive:
        schema, periods = archive.schema, range(archive.periods[0], archive.periods[-1] + 1)
        record = Record.of(schema, periods, archive.fields())
    if len(periods) < HELD_OUT + PERIODS:
        raise streamst.InputError(f"{path}: the study needs {HELD_OUT + PERIODS} periods; choose a longer archive")
    until, start = (schema.calendar.label(periods[-HELD_OUT] + shift) for shift in (-1, 0))
    settings = {"config": {"dynbps.covariates": ["intercept"]}, "simulations": 60 if quick else 500, "seed": seed}
    network, training = timed(streamst.amortise, path, variables=variables, until=until, **settings)
    teacher = network._teacher
    spans = [
        teacher.window(p - PERIODS, record.values[p - PERIODS - record.first :][: PERIODS + 1])
        for p in periods[-HELD_OUT:]
    ]
    whole = [index for index, span in enumerate(spans) if np.isfinite(span.values).all()]
    if not whole:
        raise streamst.InputError(f"{path}: each of the last {HELD_OUT} windows has a gap; choose another archive")
    found = both(network, [Window(spans[i].first, spans[i].values[:-1], spans[i].drivers[:-1]) for i in whole])
    truth = np.array([spans[index].values[-1] for index in whole])
    usual = streamst.replay(path, variables=variables).hindcast(start=start, quantiles=QUANTILES)
    print(f"{len(whole)} periods from {start} at {teacher.covered.sum()} sites; training {training:.0f} s of CPU")
    for v, name in enumerate(schema.names):
        default = usual[f"{name}_quantile"].values.reshape(len(LEVELS), HELD_OUT, -1)[:, whole][..., teacher.covered]
        methods = {method: each[:, v, 0] for method, (each, _) in found.items()}
        show(name, methods | {"default stream": default.swapaxes(0, 1)}, truth[:, v])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("archive", nargs="?")
    parser.add_argument("--var", action="append")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    try:
        if given.archive:
            archive_study(given.archive, given.var, given.quick, given.seed)
        else:
            simulation_study(given.quick, given.seed)
    except streamst.StreamstError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
