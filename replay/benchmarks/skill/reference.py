"""The CRPS of the default forecasts on the reference archives, over that of the best of three baselines.

Each archive is replayed with no config, and scored from its sixth year on, wherever all the baselines have a forecast.
They are climatology, past quantiles and damped persistence, refitted every year on all earlier years.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import streamst
from replay.benchmarks.skill.crps import crps
from replay.benchmarks.skill.site_baselines import LEVELS, NAMES, UNSCORED_YEARS, Record, yearly_forecasts
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.views.wording import table

ARCHIVES = {
    "colorado": "colorado_monthly.nc",
    "germany": "germany_daily.nc",
    "iberia": "iberia_cru_monthly.nc",
    "merra2": "merra2_pinatubo_monthly.nc",
    "netemp": "netemp_monthly.nc",
    "pacific": "pacific_sst_anomaly_monthly.nc",
}
# An interval that ends at zero holds every zero, so coverage says little past this share of them.
OFTEN_ZERO = 0.05


@dataclass(frozen=True)
class Skill:
    variable: str
    crps: float
    baselines: dict[str, float]
    coverage: float  # of the 90% intervals; NaN for a variable that is often zero

    @property
    def best(self) -> str:
        return min(self.baselines, key=self.baselines.__getitem__)

    @property
    def ratio(self) -> float:
        return self.crps / self.baselines[self.best]


def load(name: str) -> xr.Dataset:
    """A reference archive by its short name, or a NetCDF file with a `time` that skips no period."""
    path = Path(os.environ.get("STREAMST_REFERENCE_DATA", ""), ARCHIVES[name]) if name in ARCHIVES else Path(name)
    if not path.is_file():
        raise InputError(f"there is no {path}; name a NetCDF file, or set STREAMST_REFERENCE_DATA to its folder")
    archive = xr.load_dataset(path)
    if "time" not in archive.dims or np.unique(archive.time.dt.year).size <= UNSCORED_YEARS:
        raise InputError(f"{path}: give more than {UNSCORED_YEARS} years along a dimension called 'time'")
    steps = np.diff(archive.time.values) / np.timedelta64(1, "D")
    if steps.min() <= 0 or steps.max() > 1.5 * steps.min():
        raise InputError(f"{path}: its times skip a period or are out of order; sort them, and fill the gaps with NaN")
    return archive


def record_of(variable: xr.DataArray) -> Record:
    values = variable.transpose("time", ...).values.reshape(variable.time.size, -1)
    return Record(values.astype(float), variable.time.dt.year.values, variable.time.dt.month.values - 1)


def quantiles_of(hindcast: xr.Dataset, variable: xr.DataArray) -> Array:
    """A hindcast's quantiles as (periods, sites, levels), laid out as the variable's record. Both end together."""
    found = hindcast[f"{variable.name}_quantile"].transpose(*variable.transpose("time", ...).dims, "quantile").values
    found = found.reshape(len(found), -1, found.shape[-1])
    return np.pad(found, [(variable.time.size - len(found), 0), (0, 0), (0, 0)], constant_values=np.nan)


def variables_of(hindcast: xr.Dataset, archive: xr.Dataset) -> list[xr.DataArray]:
    return [each for name, each in archive.data_vars.items() if f"{name}_quantile" in hindcast]


def baseline_scores(record: Record, lead: int) -> Array:
    """Each baseline's CRPS, (baselines, periods, sites). The scored cases are those where none is NaN."""
    scores = np.full((len(NAMES), *record.values.shape), np.nan)
    for periods, quantiles in yearly_forecasts(record, lead):
        scores[:, periods] = crps(quantiles, LEVELS, record.values[periods])
    return scores


def skills(archive: xr.Dataset, hindcast: xr.Dataset, lead: int) -> Iterator[Skill]:
    for variable in variables_of(hindcast, archive):
        record = record_of(variable)
        rivals = baseline_scores(record, lead)
        if not (scored := np.isfinite(rivals).all(0)).any():
            raise InputError(f"no site has had '{variable.name}' for long enough to fit the baselines")
        ours, observed = quantiles_of(hindcast, variable)[scored], record.values[scored]
        inside = (ours[:, 0] <= observed) & (observed <= ours[:, -1])
        yield Skill(
            variable=str(variable.name),
            crps=crps(ours, LEVELS, observed).mean(),
            baselines=dict(zip(NAMES, rivals[:, scored].mean(1), strict=True)),
            coverage=np.nan if (observed == 0).mean() > OFTEN_ZERO else inside.mean(),
        )


def _lines(lead: int, found: list[tuple[str, Skill]]) -> list[str]:
    rows = [[f"lead {lead}", "best baseline", "its CRPS", "ratio", "in 90%"]]
    for name, each in found:
        coverage = "-" if np.isnan(each.coverage) else f"{each.coverage:.1%}"
        best = f"{each.baselines[each.best]:.4g}"
        rows.append([f"{name} {each.variable}", each.best, best, f"{each.ratio:.3f}", coverage])
    ratios = [each.ratio for _, each in found]
    return [*table(rows), f"mean ratio {np.mean(ratios):.3f}, worst {np.max(ratios):.3f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="*", help=f"NetCDF files, or any of {', '.join(ARCHIVES)} (default: all six)")
    parser.add_argument("--lead", type=int, action="append", help="may be repeated (default: 1)")
    options = parser.parse_args(arguments)
    found: dict[int, list[tuple[str, Skill]]] = {lead: [] for lead in options.lead or [1]}
    try:
        for name in options.archives or ARCHIVES:
            stream = streamst.replay(archive := load(name))
            for lead, own in found.items():
                hindcast = stream.hindcast(lead, quantiles=LEVELS.tolist())
                own += [(Path(name).stem, each) for each in skills(archive, hindcast, lead)]
    except InputError as error:
        parser.error(str(error))
    print("\n\n".join("\n".join(_lines(lead, own)) for lead, own in found.items()))


if __name__ == "__main__":
    main()
