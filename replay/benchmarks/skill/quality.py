"""Put spikes into real station records, and count those caught and the good values flagged, beside titanlib's.

The data are the reference archives in the folder named by STREAMST_REFERENCE_DATA. titanlib (MET Norway) is compared
if it is installed. Its buddy check is given its best radius and least spread, and the threshold that flags as many good
values as streamst does, all chosen in hindsight.
"""

import argparse
import os
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

import streamst
from streamst.maths.arrays import Array

WARM_UP_YEARS = 3
# For each archive: its variable, its years, the periods in a year, the sizes of the spikes, and their share.
CASES = {
    "germany_daily.nc": ("tmax", slice("1995", "2004"), 365, (5, 10), 0.002),
    "netemp_monthly.nc": ("temp", slice(None), 12, (2, 4), 0.005),
}
RADII_KM, LEAST_SDS = (60, 120, 240), (0.3, 1.0)


def flagged(field: xr.DataArray) -> Array:
    stream = streamst.replay(field.to_dataset(), config={"members": "climatology"})
    return stream.values()[f"{field.name}_flag"].values > 0


def buddy_check(field: xr.DataArray, values: Array, radius: float, least_sd: float, threshold: float) -> Array:
    titanlib = import_module("titanlib")
    planar = "lat" not in field.coords
    lat, lon = (field.y / 111e3, field.x / 111e3) if planar else (field.lat, field.lon)
    lat, lon = (lat - lat.mean(), lon - lon.mean()) if planar else (lat, lon)
    out = np.zeros(values.shape, bool)
    for row, found in zip(values, out, strict=True):
        seen = np.isfinite(row)
        points = titanlib.Points(lat.values[seen], lon.values[seen], np.zeros(seen.sum()))
        # No height difference is too large, and none is corrected for.
        found[seen] = titanlib.buddy_check(points, row[seen], [1e3 * radius], [3], threshold, -1, 0, least_sd, 2)
    return out


def titanlib_caught(field: xr.DataArray, truth: Array, spikes: Array, scored: Array, allowed: float) -> float:
    """The best share caught, among the buddy checks that flag no more than the `allowed` share of good values."""
    best, spiked = 0.0, spikes != 0
    for radius, least_sd in product(RADII_KM, LEAST_SDS):
        low, high = 1.0, 30.0
        for _ in range(7):
            middle = (low * high) ** 0.5
            found = buddy_check(field, truth + spikes, radius, least_sd, middle)
            if found[scored & ~spiked].mean() > allowed:
                low = middle
            else:
                high, best = middle, max(best, found[spiked].mean())
    return best


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args(arguments).seed)
    for archive, (name, years, per_year, sizes, share) in CASES.items():
        if not (path := Path(os.environ.get("STREAMST_REFERENCE_DATA", ""), archive)).exists():
            parser.error(f"set STREAMST_REFERENCE_DATA to a folder that holds {archive}")
        field = xr.load_dataset(path)[name].sel(time=years).astype(float).drop_encoding()
        truth = field.values
        scored = np.isfinite(truth) & (np.arange(len(truth)) >= WARM_UP_YEARS * per_year)[:, None]
        spikes = (scored & (rng.random(truth.shape) < share)) * rng.choice([-1, 1], truth.shape)
        spikes = spikes * rng.uniform(*sizes, truth.shape)
        found = flagged(field.copy(data=truth + spikes))
        false = found[scored & (spikes == 0)].mean()
        print(f"{archive}: {found[spikes != 0].mean():.1%} of spikes caught, {false:.3%} of good values flagged")
        if find_spec("titanlib"):
            anomalies = (field.groupby("time.month") - field.groupby("time.month").mean()).values
            for kind, values in (("values", truth), ("anomalies from the whole record", anomalies)):
                print(f"  titanlib on {kind}: {titanlib_caught(field, values, spikes, scored, false):.1%}", flush=True)


if __name__ == "__main__":
    main()
