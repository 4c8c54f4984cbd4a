"""How often the variogram's grid brackets simulated truths, and what it and smooth kernels do to real forecasts.

The real data are the reference archives in the folder named by STREAMST_REFERENCE_DATA.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import streamst
from streamst.archives import open_archive
from streamst.maths.kernels import SMOOTHNESSES, Kernel
from streamst.online.plan import Plan, Specification
from streamst.online.planning.variogram_grid import grid_for, periods_needed

SIDE = 1000.0
GRID = {"dynbps.alpha": "variogram", "dynbps.range": "variogram"}
STUDIES: dict[str, dict[str, Any]] = {
    "values": {"anomalies": "none"},
    "covariates": {"anomalies": "none", "dynbps": {"covariates": ["intercept", "height", "soil"]}},
    "anomalies": {},
    "smoothness 1.5": {"anomalies": "none", "dynbps": {"smoothness": 1.5}},
    "smoothness 2.5": {"anomalies": "none", "dynbps": {"smoothness": 2.5}},
}
ARCHIVES = ("netemp_monthly.nc", "iberia_cru_monthly.nc", "germany_daily.nc")
# Scores are of these periods, which come after the grid is chosen.
SCORED = {"netemp": slice(60, 129), "iberia": slice(60, 180), "germany": slice(730, 1460)}


def simulate(config: streamst.Config, periods: int, rng: np.random.Generator) -> tuple[xr.Dataset, float, float]:
    """Fields from the model under a random truth, and its α and range."""
    seasonal = config.anomalies == "seasonal"
    alpha, range_ = rng.uniform(0.5, 0.98), SIDE * np.exp(rng.uniform(np.log(0.1), 0.0))
    rho = rng.choice([0.0, 0.4, 0.8] if seasonal else [0.0, 0.4, 0.8, 1.0, 1.0, 1.0])
    n, q, missing = rng.choice([50, 100, 200, 500]), rng.integers(1, 5), rng.choice([0.0, 0.1, 0.3])
    positions = rng.uniform(0, SIDE, (n, 2))
    kernel = Kernel(positions, range_, config.dynbps.smoothness)
    mixing = rng.uniform(0.5, 3, (q, 1)) * np.linalg.cholesky(0.5 + 0.5 * np.eye(q))
    latent = kernel.draw((periods + 1) * q, rng).reshape(-1, q, n)
    for time in range(periods):
        latent[time + 1] += rho * latent[time]
    values = latent[1:] + np.sqrt((1 - alpha) / alpha) * rng.standard_normal((periods, q, n))
    # One covariate is smooth in space, and one is not.
    height, soil = Kernel(positions, 0.3 * SIDE).draw(1, rng)[0], rng.standard_normal(n)
    if config.dynbps.covariates:
        values += rng.standard_normal((periods, q, 3)).cumsum(0) @ np.array([np.ones(n), height, soil])
    if seasonal:
        values += 5 * np.cos(np.pi * np.arange(periods) / 6)[:, None, None] * (1 + positions[:, 1] / SIDE)
    values = np.where(rng.random((periods, 1, n)) < missing, np.nan, mixing @ values)
    coords: dict[str, Any] = {axis: ("site", positions[:, i], {"units": "km"}) for i, axis in enumerate("xy")}
    coords |= {"time": pd.date_range("2000", periods=periods, freq="MS"), "height": ("site", height)}
    data = {f"y{v}": (("time", "site"), values[:, v]) for v in range(q)}
    return xr.Dataset(data, coords | {"soil": ("site", soil)}), alpha, range_


def bracketing(study: str, replicates: int, seed: int) -> dict[str, float]:
    """The shares of replicates in which the grid holds the truth, and its median widths."""
    given = STUDIES[study]
    dynbps = given.get("dynbps", {}) | {"alpha": "variogram", "range": "variogram"}
    config, rng, rows = streamst.Config(**given | {"dynbps": dynbps}), np.random.default_rng(seed), []
    for _ in range(replicates):
        fields, alpha, range_ = simulate(config, 48, rng)
        with open_archive(fields) as archive:
            schema = archive.schema
        # The choice that a stream makes, without the cost of its filters. No simulated variable is an amount.
        q, n, age = len(schema.names), schema.domain.size, periods_needed(config, schema.calendar)
        spec = Specification(config, schema, Plan(n, (tuple(range(q)),), (0,) * q, (0.0,) * q))
        logged = fields.to_dataarray().transpose("time", "site", "variable").values
        grid = grid_for(spec, age - 1, age, lambda count, logged=logged: iter(logged[:count]))  # type: ignore[misc]
        assert grid is not None
        held = (grid.alpha[0] <= alpha <= grid.alpha[1], grid.range[0] <= range_ <= grid.range[1])
        rows.append((*held, all(held), grid.alpha[1] - grid.alpha[0], grid.range[1] / grid.range[0]))
    found = np.array(rows)
    names = ("alpha", "range", "both", "alpha_width", "range_ratio")
    return dict(zip(names, [*found[:, :3].mean(0), *np.median(found[:, 3:], 0)], strict=True))


def forecasts(path: Path, alone: bool, quick: bool) -> Iterator[str]:
    """For each grid and kernel, the CRPS one period ahead over that of the default, and the 90% coverage."""
    scored = SCORED[path.name.split("_")[0]]
    fields = xr.load_dataset(path).isel(time=slice(scored.start + 3 if quick else scored.stop))
    start = str(fields["time"].values[scored.start])[: 10 if "daily" in path.name else 7]
    yield f"\n{path.name}, {'DYNBPS alone' if alone else 'the default stack'}: {', '.join(map(str, fields))}"
    plain = None
    for smoothness in SMOOTHNESSES if alone and not quick else SMOOTHNESSES[:1]:
        for name, grid in (("default", {}), ("variogram", GRID)):
            config = {"dynbps.smoothness": smoothness} | grid | ({"members": ["dynbps"]} if alone else {})
            stream = streamst.replay(fields, config=config)
            scores, chosen = stream.score(start, leads=[1]).squeeze("lead"), stream.status().get("variogram")
            plain = scores["crps"].values if plain is None else plain
            crps = " ".join(f"{each:.3f}" for each in scores["crps"].values / plain)
            held = " ".join(f"{each:.0%}" for each in scores["coverage_90"].values)
            told = f"   α {chosen['alpha']}, range {chosen['range']}" if chosen else ""
            yield f"  smoothness {smoothness}, {name:<10}CRPS {crps}   held {held}{told}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("simulated", "real"), help="(default: both)")
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that it runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    folder = Path(os.environ.get("STREAMST_REFERENCE_DATA", ""))
    with threadpool_limits(1):
        if options.part != "real":
            replicates = 2 if options.quick else 200
            print(f"The grid holds the truth, in {replicates} replicates (target: both in 90%), and its median width")
            for study in STUDIES:
                line = "α {alpha:6.1%}  range {range:6.1%}  both {both:6.1%}   α {alpha_width:.2f}  ×{range_ratio:.1f}"
                print(f"  {study:<16}{line.format(**bracketing(study, replicates, options.seed))}", flush=True)
        for name in ARCHIVES[: 1 if options.quick else None] if options.part != "simulated" else ():
            if not (folder / name).is_file():
                print(f"{name}: skipped; set STREAMST_REFERENCE_DATA to a folder that holds it")
                continue
            for alone in (False, True):
                for line in forecasts(folder / name, alone, options.quick):
                    print(line, flush=True)


if __name__ == "__main__":
    main()
