"""Score what `smooth` says of values that it was not shown: gaps in records, and stations left out whole.

The data are the reference archives in the folder named by STREAMST_REFERENCE_DATA.
"""

import argparse
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import streamst
from replay.benchmarks.skill.baselines import interpolate
from streamst.archives import open_archive

HOLDOUT = "peers/spdynlm_netemp/holdout.csv"
HOLDOUT_MONTHS = 61
LEFT_OUT = 0.15
INTERVAL = (0.05, 0.95)


@dataclass(frozen=True)
class Score:
    rmse: float
    coverage: float  # of the 90% intervals
    rival: float  # the other method's RMSE, on the same values
    count: int

    def line(self, name: str, rival: str) -> str:
        ours = f"{name:<16}RMSE {self.rmse:7.3f}   {self.coverage:6.1%} in the 90% intervals"
        return f"{ours}   {rival} {self.rival:7.3f}   {self.count:,} values"


def score(truth: np.ndarray, mean: np.ndarray, bounds: np.ndarray, rival: np.ndarray) -> Score:
    """Over every value that is known, so that an answer that is missing shows as NaN."""
    known = np.isfinite(truth)
    ours, theirs = (float(np.sqrt(np.mean((each - truth)[known] ** 2))) for each in (mean, rival))
    inside = (bounds[0] <= truth) & (truth <= bounds[1])
    return Score(ours, float(inside[known].mean()), theirs, int(known.sum()))


def holdout(folder: Path) -> Score:
    """The 1,000 values that spBayes's spDynLM was also asked for."""
    fields = xr.load_dataset(folder / "netemp_monthly.nc").isel(time=slice(HOLDOUT_MONTHS))
    held = pd.read_csv(folder / HOLDOUT)
    months, stations = fields.indexes["time"].get_indexer(pd.to_datetime(held["month"])), held["station"].to_numpy()
    fields["temp"].values[months, stations] = np.nan
    result = streamst.replay(fields).smooth(noise=True, quantiles=INTERVAL)
    mean, bounds = (result[name].values[..., months, stations] for name in ("temp_mean", "temp_quantile"))
    return score(held["observed"].to_numpy(), mean, bounds, held["median"].to_numpy())


def left_out(archive: Path, years: int | None = None, seed: int = 0) -> dict[str, Score]:
    """For each variable, at a random 15% of the stations that have data, over the last `years` or all."""
    fields = xr.load_dataset(archive).isel(time=slice(-12 * years if years else None, None))
    fields = fields.isel(station=fields.to_dataarray().notnull().any(("variable", "time")).values)
    count = fields.sizes["station"]
    hidden = np.random.default_rng(seed).permutation(count) < round(LEFT_OUT * count)
    with open_archive(fields) as opened:
        domain = opened.schema.domain
    heights = domain.covariates["elevation"]
    places = {name: values[hidden] for name, values in {**domain.axes, "elevation": heights}.items()}
    result = streamst.replay(fields.isel(station=~hidden)).smooth(at=places, noise=True, quantiles=INTERVAL)
    scores = {}
    for name, array in fields.data_vars.items():
        values = array.transpose("time", "station").values.astype(float)
        rival = interpolate(values, domain.positions, heights, hidden)
        scores[str(name)] = score(
            values[:, hidden], result[f"{name}_mean"].values, result[f"{name}_quantile"].values, rival
        )
    return scores


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, help="use only the last years of Colorado (default: all 103)")
    parser.add_argument("--seed", type=int, default=0, help="chooses the stations that are left out")
    options = parser.parse_args(arguments)
    folder = Path(os.environ.get("STREAMST_REFERENCE_DATA", ""))
    for name in ("netemp_monthly.nc", "colorado_monthly.nc", HOLDOUT):
        if not (folder / name).is_file():
            parser.error(f"set STREAMST_REFERENCE_DATA to a folder that holds {name}")

    print("Gaps (target: RMSE at most 0.42, 86–94% inside)")
    print(holdout(folder).line("netemp temp", "spDynLM"), flush=True)
    print(f"\n{LEFT_OUT:.0%} of stations left out (target: below inverse distance with a lapse rate, 85–95% inside)")
    for network, years in (("netemp", None), ("colorado", options.years)):
        for name, each in left_out(folder / f"{network}_monthly.nc", years, options.seed).items():
            print(each.line(f"{network} {name}", "inverse distance"), flush=True)


if __name__ == "__main__":
    main()
