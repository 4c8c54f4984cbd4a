"""Tiles against the exact filter on the Pacific's sea temperature, and the tiled member's cost on large domains.

The data are the reference archives in the folder named by STREAMST_REFERENCE_DATA.
"""

import argparse
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import streamst
from replay.benchmarks.speed.timing import yardstick
from streamst.archives import open_archive
from streamst.engine.state.snapshots import pack
from streamst.fields import Field
from streamst.online.member import ForecastRequest, Observation
from streamst.online.model import Model
from streamst.online.planning.choose import first_plan, with_backend
from streamst.online.settings import ModelSettings

LEADS = (1, 3, 6)


def scores(fields: xr.Dataset, config: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, int]:
    """The CRPS and the coverage of the 90% intervals at each lead, and the number of tiles."""
    stream = streamst.replay(fields, config=config)
    found = stream.score(leads=LEADS).isel(variable=0)
    return found.crps.values, found.coverage_90.values, stream.status().get("tiles", {}).get("count", 1)


def compare(fields: xr.Dataset, config: dict[str, Any], tiles: list[int]) -> None:
    crps, coverage, _ = scores(fields, config)
    print(
        f"{config or 'default'}, exact, at leads {LEADS}: CRPS {crps.round(4)}, coverage {(100 * coverage).round(1)}%"
    )
    for tile in tiles:
        tiled, covered, count = scores(fields, config | {"dynbps.tile": tile})
        changes = (
            f"CRPS {(100 * (tiled / crps - 1)).round(2)}%, coverage {(100 * (covered - coverage)).round(2)} points"
        )
        print(f"  {count} tiles of at most {tile} sites: {changes}", flush=True)


def filtered(fields: xr.Dataset, **dynbps: Any) -> tuple[Any, Any, np.ndarray]:
    """DYNBPS on its own, its last state, and its one-step means (periods, J, n) of the first variable."""
    archive, settings = open_archive(fields), ModelSettings(dynbps=dynbps)
    member = Model(settings, archive.schema, first_plan(settings, archive.schema, archive.schema.domain.size)).dynbps
    state, means = member.start(), []
    for field in archive.fields(archive.periods):
        state = member.step(state, observed(field))
        means.append(member.predict(state, ForecastRequest(field.period, np.array([1]))).location[0, :, 0])
    return member, state, np.array(means)


def observed(field: Field) -> Observation:
    values = field.values.T.astype(float)
    return Observation.plain(field.period, values, values[:0])


def structure(fields: xr.Dataset, tiles: list[int]) -> None:
    """Forecasts of the basin's mean, and the correlation of draws, for the candidate that pools most."""
    one = {"alpha": 0.6, "range": 3000.0, "rho": 0.85}
    whole, state, exact = filtered(fields, **one)
    group, rng = state.groups[0], np.random.default_rng(0)
    dynamics, sea = whole.dynamics(group)[0], group.active
    covariance = 0.85**2 * group.batches[0].covariance.dense(dynamics)[0] + dynamics.kernel.matrix
    covariance += dynamics.noise[0] * np.eye(len(covariance))
    truth = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    basin, apart = fields.sst.mean(("lat", "lon")).values[1:], cdist(whole.positions[sea], whole.positions[sea])
    for tile in tiles:
        member, state, means = filtered(fields, tile=tile, **one)
        ours, theirs = (np.sqrt(np.mean((each[:-1, 0, sea].mean(1) - basin) ** 2)) for each in (means, exact))
        draws = ndtri(member.uniforms(state, ForecastRequest(0, np.array([1])), None, 4000, rng)[:, 0, 0, sea])
        shares = np.zeros((len(member.tiling.sites), len(sea)))
        for row, (sites, weights) in zip(shares, member.tiling.blend(member.positions), strict=True):
            row[sites] = weights
        home, error = shares.argmax(0)[sea], np.corrcoef(draws.T) - truth
        seam, near = home[:, None] != home, (apart > 0) & (apart < 250)
        print(
            f"tiles of {tile}: RMSE of the basin's mean {ours / theirs:.3f} of exact; its sd in draws "
            f"{draws.mean(1).std() / np.sqrt(truth.mean()):.3f}; a site's {draws.std():.3f}\n"
            f"  neighbours' correlation {truth[near].mean():.3f}, off by {error[near & ~seam].mean():+.3f} within a "
            f"tile and {error[near & seam].mean():+.3f} across a seam; "
            f"beyond 2,000 km {error[apart > 2000].mean():+.3f}"
        )


def hole(fields: xr.Dataset, tiles: list[int]) -> None:
    """Forecasts inside 20° by 40° of the central Pacific that stop reporting after the first month."""
    lost, one = (abs(fields.lat) < 10) & (abs(fields.lon - 200) < 20), {"alpha": 0.97, "range": 3000.0, "rho": 0.85}
    inside, shown = lost.values.ravel(), fields.where(~(lost & (fields.time > fields.time[0])))
    truth = fields.sst.values[1:].reshape(-1, len(inside))[:, inside]
    print(f"RMSE of no anomaly {np.sqrt(np.mean(truth**2)):.3f}")
    for tile in (None, *tiles):
        means = filtered(shown, tile=tile, **one)[2][:-1, 0, inside]
        print(f"{f'tiles of {tile}' if tile else 'exact'}: {np.sqrt(np.mean((means - truth) ** 2)):.3f}")


def large(case: str, steps: int) -> xr.Dataset:
    """Three variables of white noise: the cost does not depend on the values."""
    rng = np.random.default_rng(0)
    if case == "stations":
        lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 20_000))), rng.uniform(0, 360, 20_000)
        dims, coords = ("time", "site"), {"lat": ("site", lat), "lon": ("site", lon)}
        values = np.where(rng.random((steps, 20_000)) < 0.05, np.nan, rng.normal(size=(3, steps, 20_000)))
    else:
        lat, lon = np.arange(-89.5, 90), np.arange(0.5, 360)
        dims, coords = ("time", "lat", "lon"), {"lat": lat, "lon": lon}
        height = np.sin(np.radians(3 * lon)) * np.cos(np.radians(4 * lat))[:, None] + np.sin(
            np.radians(lon + lat[:, None])
        )
        values = np.where(height > np.quantile(height, 0.7), np.nan, rng.normal(size=(3, steps, 180, 360)))
    time_axis = {"time": xr.date_range("2000-01-01", periods=steps, freq="MS")}
    return xr.Dataset({name: (dims, each) for name, each in zip("abc", values, strict=True)}, coords | time_axis)


def cost(fields: xr.Dataset) -> None:
    archive, settings, unit = open_archive(fields), ModelSettings(), yardstick()
    schema, given = archive.schema, list(archive.fields(archive.periods))
    plan = first_plan(settings, schema, schema.domain.size)
    for field in given:
        plan = with_backend(plan, settings, schema, plan.sites, field.values)
    member, marks = Model(settings, schema, plan).dynbps, [time.process_time()]
    state = member.start()
    for field in given:
        state = member.step(state, observed(field))
        member.predict(state, ForecastRequest(field.period, np.array([1])))
        marks.append(time.process_time())
    times, arrays = np.diff(marks) / unit, pack(state).arrays
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"tiles of {plan.tile}: first field {times[0]:.1f} Y, then {np.median(times[1:]):.2f} Y; {peak / 1e9:.2f} GB")
    print(f"state: {len(arrays):,} arrays, {sum(each.nbytes for each in arrays.values()) / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("stack", "alone", "structure", "hole", "masked", "stations"))
    parser.add_argument("--tiles", type=int, nargs="+", default=[256, 64], help="sizes to set against the exact filter")
    parser.add_argument("--steps", type=int, default=8, help="fields to time")
    parser.add_argument("--months", type=int, help="score only so many of the first")
    given = parser.parse_args()
    if given.case in ("masked", "stations"):
        cost(large(given.case, given.steps))
        return
    fields = xr.load_dataset(Path(os.environ["STREAMST_REFERENCE_DATA"]) / "pacific_sst_anomaly_monthly.nc")
    if given.case == "structure":
        structure(fields.isel(time=slice(-120, None)), given.tiles)
    elif given.case == "hole":
        hole(fields.isel(time=slice(-24, None)), given.tiles)
    else:
        compare(
            fields.isel(time=slice(given.months)), {"members": ["dynbps"]} if given.case == "alone" else {}, given.tiles
        )


if __name__ == "__main__":
    main()
