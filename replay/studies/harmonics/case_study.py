"""The harmonics model beside least squares and the findings of North, Schliep and Wikle, and at their size.

python -m replay.studies.harmonics.case_study [--quick] [stations] [planted] [speed]

The stations are germany_daily.nc in the folder STREAMST_REFERENCE_DATA, or else simulated.
"""

import argparse
import logging
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import streamst
from replay.benchmarks.speed.timing import cost_of, yardstick
from replay.studies.harmonics.planted_shift import Scene, harmonics, plant, recovery
from streamst.archives import open_archive
from streamst.batch.harmonics.job import prepare
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import HarmonicsSettings
from streamst.maths.arrays import Array

NAMES = ("tmax", "tmin")
SCENES = {
    "a peak in July": Scene(),
    "a peak that crosses the turn of the year": Scene(peak=361),
    "a steady shift and no other change": Scene(wander=0),
    "noise with a lag-1 correlation of 0.75": Scene(memory=0.75),
    "the same, with 80% of it common to all sites": Scene(memory=0.75, shared=0.8),
}


def least_squares(values: xr.DataArray) -> tuple[Array, Array, float]:
    """Estimates and errors (years, 5, sites) where a year has 300 days, and the residuals' lag-1 correlation."""
    years = [year for _, year in values.transpose("time", ...).groupby("time.year")]
    estimates, errors = np.full((2, len(years), 5, values[0].size), np.nan)
    lagged = []
    for index, year in enumerate(years):
        angles = 2 * np.pi * (year.time.dt.dayofyear.values - 1) / year.time.dt.days_in_year.values
        design = np.column_stack([np.ones(len(angles)), harmonics(angles)])
        for site, series in enumerate(year.values.reshape(len(angles), -1).T):
            if (seen := np.isfinite(series)).sum() >= 300:
                estimates[index, :, site], squares, *_ = np.linalg.lstsq(design[seen], series[seen])
                variance = squares[0] / (seen.sum() - 5)
                errors[index, :, site] = np.sqrt(variance * np.diag(np.linalg.inv(design[seen].T @ design[seen])))
                residuals = series - design @ estimates[index, :, site]
                lagged.append(np.nanmean(residuals[1:] * residuals[:-1]) / variance)
    return estimates, errors, float(np.mean(lagged))


def stations(path: Path | None, quick: bool) -> Iterator[str]:
    data = (
        xr.load_dataset(path)
        if path
        else plant(Scene(), 8 if quick else 50, 6 if quick else 30, np.random.default_rng(0))[0]
    )
    started, config = time.process_time(), {"mcmc": {"chains": 2, "warmup": 20, "draws": 40}} if quick else {}
    tree = streamst.fit("harmonics", data, variables=NAMES, config=config, workers=1)
    yield f"{path.name if path else 'Simulated stations'}: fitted in {time.process_time() - started:.0f} s of CPU time"
    for name, each in tree["posterior"].data_vars.items():
        yield f"  {name}: R-hat at most {each.attrs['r_hat']:.3f}, bulk ESS at least {each.attrs['ess_bulk']:.0f}"
    cycle = tree["cycle"].to_dataset()
    for name in NAMES:
        estimates, errors, lagged = least_squares(data[name])
        mean, sd = (cycle[f"{name}_coefficient_{each}"].values.reshape(estimates.shape) for each in ("mean", "sd"))
        known = np.isfinite(estimates[:, 1:])
        apart, errors, sd = np.abs(mean - estimates)[:, 1:][known], errors[:, 1:][known], sd[:, 1:][known]
        yield f"{name}, {known.sum():,} coefficients beside least squares for each site and year"
        yield f"  within 1.96 of its standard errors: {np.mean(apart < 1.96 * errors):.1%}"
        yield f"  RMS difference {np.sqrt(np.mean(apart**2)):.2f}; its error {errors.mean():.2f}, ours {sd.mean():.2f}"
        yield f"  lag-1 correlation of its residuals: {lagged:.2f}"
        for shift, statistic in (("amplitude_shift", "amplitude_t"), ("phase_shift", "phase_t")):
            ours, theirs = (
                _clear(cycle.sel(harmonic=1), f"{name}_{shift}"),
                np.abs(cycle[f"{name}_{statistic}"][0]) > 2.1,
            )
            yield f"  annual {shift}: not 0 at {ours:.0%} of sites, |t| > 2.1 at {float(theirs.mean()):.0%}"
    yield from _findings(cycle)


def _findings(cycle: xr.Dataset) -> Iterator[str]:
    yield "The paper's findings are for North America, 1979-1988 to 2009-2018; ours for " + " to ".join(
        cycle["span"].values
    )
    for extreme in ("peak", "trough"):
        shifts = np.array([cycle[f"{name}_{extreme}_shift_mean"].values.ravel() for name in NAMES])
        shifts = shifts[:, np.isfinite(shifts).all(0)]
        share = np.mean([_clear(cycle, f"{name}_{extreme}_shift_semiannual") for name in NAMES])
        yield f"  {extreme} shifts: paper -15 to +15 days; ours {shifts.min():+.0f} to {shifts.max():+.0f}"
        yield f"    maps of tmax and tmin: paper alike; ours correlate by {np.corrcoef(shifts)[0, 1]:.2f}"
        yield f"    semi-annual contribution: paper significant over whole regions; ours at {share:.0%} of sites"
    turns = np.abs(np.angle(np.exp(1j * cycle["tmax_phase_mean"].diff("year").values)))
    annual, semiannual = np.nanmean(turns.swapaxes(0, 1).reshape(2, -1), axis=1)
    yield f"  yearly change of phase: paper far more in the semi-annual; ours {semiannual:.2f} rad against {annual:.2f}"


def _clear(cycle: xr.Dataset, key: str) -> float:
    return float(((cycle[f"{key}_lower"] > 0) | (cycle[f"{key}_upper"] < 0)).sum() / cycle[f"{key}_mean"].count())


def planted(quick: bool) -> Iterator[str]:
    sites, years, records, draws = (6, 6, 1, 20) if quick else (40, 15, 20, 400)
    yield f"Planted shifts, {records} records of {sites} sites and {years} years: inside the 95% interval (RMS error)"
    for name, scene in SCENES.items():
        (peak, days), (amplitude, degrees) = recovery(scene, sites, years, records, draws).values()
        yield f"  {name}: peak day {peak:.1%} ({days:.2f} days), amplitude {amplitude:.1%} ({degrees:.3f})"


def speed(quick: bool) -> Iterator[str]:
    """At this size, 4 chains of 27 draws keep as many draws of the coefficients as chains of any length."""
    shape, years, knots, unit = ((3, 4), 3, 4, yardstick(200)) if quick else ((51, 71), 40, 144, yardstick())
    with tempfile.TemporaryDirectory() as folder:
        _grid(shape, years).to_netcdf(path := Path(folder) / "grid.nc")
        yield f"{np.prod(shape):,} sites, {years} years, 2 variables, {knots} knots"
        yield f"  an iteration: {_iteration(path, knots) / unit:.2f} Y (at most 1)"
        if not quick:
            lengths = ("--set", "mcmc.warmup=2", "--set", "mcmc.draws=27", "--set", f"harmonics.knots={knots}")
            cost = cost_of("fit", "harmonics", path, *lengths, "--workers", 1, "-o", Path(folder) / "fit.nc")
            yield f"  the command, with short chains: {cost.megabytes / 1000:.2f} GB (at most 4), {cost.seconds:.0f} s"


def _grid(shape: tuple[int, int], years: int) -> xr.Dataset:
    rng, days = np.random.default_rng(0), np.arange("1979", str(1979 + years), dtype="datetime64[D]")
    cycle = harmonics(2 * np.pi * np.arange(len(days)) / 365.25) @ [-10, -3, 1, 0.5]
    data = {}
    for name in NAMES:
        values = rng.standard_normal((len(days), *shape), np.float32)
        values *= rng.uniform(2, 5, shape)
        values += cycle[:, None, None]
        data[name] = (("time", "lat", "lon"), values)
    axes = {"lat": np.linspace(25, 50, shape[0]), "lon": np.linspace(-125, -70, shape[1])}
    return xr.Dataset(data, {"time": days.astype("datetime64[ns]"), **axes})


def _iteration(path: Path, knots: int) -> float:
    with open_archive(path) as archive:
        record = Record.of(archive.schema, range(archive.periods[0], archive.periods[-1] + 1), archive.fields())
    sampler, rng = prepare(record, HarmonicsSettings(knots=knots), Request()).sampler, np.random.default_rng(0)
    state, started = sampler.start(rng), time.process_time()
    for _ in range(20):
        state = sampler.step(state, rng)
    return (time.process_time() - started) / 20


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="stations, planted or speed; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose figures mean nothing")
    given, folder = parser.parse_args(arguments), os.environ.get("STREAMST_REFERENCE_DATA")
    parts = {
        "stations": stations(Path(folder) / "germany_daily.nc" if folder else None, given.quick),
        "planted": planted(given.quick),
        "speed": speed(given.quick),
    }
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part '{unknown.pop()}'; choose among {', '.join(parts)}")
    with threadpool_limits(1):
        for part in given.parts or parts:
            for line in parts[part]:
                print(line, flush=True)


if __name__ == "__main__":
    # The planted records get short single chains, each of which would be warned of.
    logging.getLogger("streamst").setLevel(logging.ERROR)
    main()
