"""The CRPS of the default blend of outside forecasts, over that of the best of several kinds of EMOS.

A set is NAME_observed.nc and NAME_forecast.nc, the second with `init`, `lead` and `member`. The later half of its
runs is scored, at sites where ten have been verified. The best EMOS is chosen in hindsight.
"""

import argparse
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import streamst
from replay.benchmarks.skill.crps import crps
from replay.benchmarks.skill.emos import Pairs, Variant, emos
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.views.wording import table

LEADS = {
    "pnw": (2,),
    "germany": (1, 2),
    "innsbruck": (2,),
    "enso": (1, 3, 6),
    "mjo": (1, 5, 10, 20, 30),
    "iberia": (3, 4, 5),
}
LEVELS = np.arange(1, 100, 2) / 100
LEAST_VERIFIED = 10
# Past this many sites, their records are too short or their fits too many for coefficients of their own.
FEW_SITES = 10
LOCAL = (
    Variant(local=True),
    Variant(local=True, window=60),
    Variant(local=True, window=150),
    Variant(local=True, harmonics=True),
    Variant(local=True, harmonics=True, window=730),
    Variant(local=True, bias="season"),
)
SHARED = (
    Variant(local=False, bias="site"),
    Variant(local=False, bias="site", window=25),
    Variant(local=False, bias="season"),
    Variant(local=False, bias="season", harmonics=True),
)


@dataclass(frozen=True)
class Comparison:
    cases: int
    blend: float
    coverage: float  # of the blend's 90% intervals
    rivals: dict[Variant, float]


def paired(observed: xr.DataArray, runs: xr.DataArray, lead: int) -> tuple[Pairs, Array]:
    """The runs at a lead with what came, and the times that they are for. `observed` has time first."""
    daily = np.diff(observed.time.values).min() < np.timedelta64(28, "D")
    inits = runs["init"].values.astype("datetime64[D]" if daily else "datetime64[M]")
    times, sites = (inits + lead).astype("datetime64[ns]"), observed.dims[1:]
    runs = runs.sel(lead=lead).expand_dims([name for name in ("model", "member") if name not in runs.dims])
    places = {name: observed[name] for name in sites if name in observed.coords}
    runs = runs.interp(places) if len(sites) > 1 else runs.reindex(places)
    members = runs.transpose("init", *sites, "model", "member").values.astype(float)
    pairs = Pairs(
        members=members.reshape(len(inits), -1, *members.shape[-2:]),
        observed=observed.reindex(time=times).values.reshape(len(inits), -1).astype(float),
        verified=(inits + lead <= inits[:, None]).sum(1),
        phase=(inits + lead).astype(int) / (365.25 if daily else 12) % 1,
        rain=observed.name == "precip",
    )
    return pairs, times


def compare(stream: streamst.Stream, observed: xr.DataArray, runs: xr.DataArray, lead: int) -> Comparison:
    pairs, times = paired(observed := observed.transpose("time", ...), runs, lead)
    first, sites = len(times) // 2, pairs.observed.shape[1]
    whole = np.isfinite(pairs.observed) & np.isfinite(pairs.members).any((2, 3))
    scored = whole[first:] & np.array([whole[:count].sum(0) >= LEAST_VERIFIED for count in pairs.verified[first:]])
    if not scored.any():
        raise InputError(f"no site has {LEAST_VERIFIED} verified runs at lead {lead}; give a longer record")
    truth = pairs.observed[first:][scored]

    ours = stream.hindcast(lead, quantiles=LEVELS.tolist())[f"{observed.name}_quantile"].reindex(time=times[first:])
    blend = ours.transpose(*observed.dims, "quantile").values.reshape(-1, sites, len(LEVELS))[scored]
    low, high = blend[:, np.isin(LEVELS, (0.05, 0.95))].T
    variants = [each for each in LOCAL * (sites <= FEW_SITES) + SHARED if (each.window or 0) < len(times)]
    return Comparison(
        cases=len(truth),
        blend=crps(blend, LEVELS, truth).mean(),
        coverage=((low <= truth) & (truth <= high)).mean(),
        rivals={each: crps(emos(pairs, each, first, LEVELS)[scored], LEVELS, truth).mean() for each in variants},
    )


def _rows(folder: Path, name: str, leads: list[int] | None) -> list[list[str]]:
    fields, forecasts = folder / f"{name}_observed.nc", folder / f"{name}_forecast.nc"
    stream, rows = streamst.replay(fields, forecasts=forecasts), []
    observed = next(each for each in xr.load_dataset(fields).data_vars.values() if "time" in each.dims)
    runs = xr.load_dataset(forecasts)[observed.name]
    for lead in leads or LEADS.get(name) or runs["lead"].values[:1].tolist():
        if lead not in runs["lead"]:
            raise InputError(f"{forecasts} has no lead {lead}; choose among {runs['lead'].values.tolist()}")
        found = compare(stream, observed, runs, lead)
        score, best = min((score, str(each)) for each, score in found.rivals.items() if np.isfinite(score))
        figures = f"{score:.4g}", f"{found.blend:.4g}", f"{found.blend / score:.3f}", f"{found.coverage:.1%}"
        rows.append([f"{name}, lead {lead}", f"{found.cases:,}", best, *figures])
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="NAME", help=f"default: {', '.join(LEADS)}")
    parser.add_argument("--folder", type=Path, help="default: forecasts, in the folder STREAMST_REFERENCE_DATA")
    parser.add_argument("--lead", type=int, action="append", help="may be repeated (default: a few for each set)")
    options, data = parser.parse_args(arguments), os.environ.get("STREAMST_REFERENCE_DATA")
    if not options.folder and not data:
        parser.error("give --folder, or set STREAMST_REFERENCE_DATA to a folder that holds forecasts/")
    rows = [["set", "cases", "best EMOS", "its CRPS", "the blend's", "ratio", "in 90%"]]
    try:
        for name in options.sets or LEADS:
            rows += _rows(options.folder or Path(data or "", "forecasts"), name, options.lead)
    except InputError as error:
        parser.error(str(error))
    print(*table(rows), sep="\n")


if __name__ == "__main__":
    main()
