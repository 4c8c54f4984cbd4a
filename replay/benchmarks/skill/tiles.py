"""Tiles against the exact filter, on the Pacific's sea temperature and on networks whose gaps move.

The data are the reference archives in the folder named by STREAMST_REFERENCE_DATA.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import streamst
from streamst.archives import open_archive
from streamst.fields import Field
from streamst.inference.dynbps.copula import dynbps_copula
from streamst.online.member import ForecastRequest, Observation
from streamst.online.model import Model
from streamst.online.planning.choose import first_plan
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
        copula = dynbps_copula(member, state, ForecastRequest(0, np.array([1])), None, None)
        draws = ndtri(copula(4000, rng)[:, 0, 0, sea])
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


def moving_gaps(fields: xr.Dataset) -> None:
    """The default against the dense filter: the CRPS, and the RMSE of a twentieth of the last year's values, hidden."""
    names, months = [name for name in fields if "time" in fields[name].dims], fields.time.dt.strftime("%Y-%m").values
    rng, shown, crps, gaps = np.random.default_rng(0), fields.copy(), [], []
    for name in names:
        hidden = fields.time.isin(fields.time[-12:]) & fields[name].copy(data=rng.random(fields[name].shape) < 0.05)
        shown[name] = fields[name].where(~hidden)
    for config in ({}, {"dynbps.backend": "dense"}):
        stream = streamst.replay(shown, config=config)
        filled = stream.smooth(start=months[-12])
        errors = [(filled[f"{name}_mean"] - fields[name]).where(shown[name].isnull()) for name in names]
        gaps.append(np.array([float(np.sqrt(np.square(each).mean())) for each in errors]))
        crps.append(stream.score(start=months[12], leads=LEADS).crps.transpose("variable", "lead").values)
        print(f"{stream.status()['backend']}: CRPS {crps[-1].round(4).tolist()}, RMSE {gaps[-1].round(4)}", flush=True)
    for name, ahead, filling in zip(names, crps[0] / crps[1] - 1, gaps[0] / gaps[1] - 1, strict=True):
        print(f"{name}: CRPS at leads {LEADS} {(100 * ahead).round(2)}%, RMSE in gaps {filling:+.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("stack", "alone", "structure", "hole", "colorado", "network"))
    parser.add_argument("--tiles", type=int, nargs="+", default=[256, 64], help="sizes to set against the exact filter")
    parser.add_argument("--months", type=int, help="score only so many of the first")
    given = parser.parse_args()
    if given.case == "network":
        return moving_gaps(streamst.simulate(sites=2000, periods=36, variables=1, missing=0.05))
    name = "colorado_monthly.nc" if given.case == "colorado" else "pacific_sst_anomaly_monthly.nc"
    fields = xr.load_dataset(Path(os.environ["STREAMST_REFERENCE_DATA"]) / name)
    if given.case == "colorado":
        moving_gaps(fields)
    elif given.case == "structure":
        structure(fields.isel(time=slice(-120, None)), given.tiles)
    elif given.case == "hole":
        hole(fields.isel(time=slice(-24, None)), given.tiles)
    else:
        compare(
            fields.isel(time=slice(given.months)), {"members": ["dynbps"]} if given.case == "alone" else {}, given.tiles
        )


if __name__ == "__main__":
    main()
