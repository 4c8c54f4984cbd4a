"""Any archive cut to the design of Presicce and Banerjee's case study, and a climatology to judge it by."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import t as student

from streamst.archives import Sources, open_archive
from streamst.errors import InputError
from streamst.fields import Domain

HELD_SHARE = 1 / 6  # the paper's 100 of 600
LEAST_MONTHS, LEAST_SITES = 24, 12
NEIGHBOURS = 8


@dataclass(frozen=True)
class Holdout:
    fields: xr.Dataset  # along time and station, with nothing hidden
    domain: Domain
    outcomes: tuple[str, ...]
    months: int  # the first so many are learned from
    held: np.ndarray  # a mask of the stations that are never shown

    @cached_property
    def values(self) -> np.ndarray:
        """(variables, months, stations)."""
        return np.array([self.fields[name].values for name in self.outcomes])

    @property
    def shown(self) -> xr.Dataset:
        """The held stations keep only their covariates."""
        hidden = xr.DataArray(self.held, dims="station")
        return self.fields.assign({name: self.fields[name].where(~hidden) for name in self.outcomes})

    @property
    def places(self) -> dict[str, np.ndarray]:
        return {name: values[self.held] for name, values in self.domain.covariates.items()}


def evenly_spread(positions: np.ndarray, count: int) -> np.ndarray:
    """Indices, each the farthest from those before it."""
    chosen, apart = [], np.full(len(positions), np.inf)
    for _ in range(min(count, len(positions))):
        chosen.append(apart.argmax())
        apart = np.minimum(apart, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        apart[chosen[-1]] = -1
    return np.sort(chosen)


def cut(source: Sources, covariates: list[str], sites: int, months: int, ahead: int, seed: int) -> Holdout:
    """The last `months + ahead` months, or all, at up to `sites` sites and a fifth as many more. Days are averaged."""
    with open_archive(source) as archive:
        name, schema = archive.name, archive.schema
        schema.domain.require_places("the case study")
        labels = np.array([schema.calendar.label(period)[:7] for period in archive.periods], "datetime64[M]")
        time = np.arange(labels[0], labels[-1] + np.timedelta64(1, "M"))[-months - ahead :]
        recent, sums = labels >= time[0], defaultdict(float)
        for label, field in zip(labels[recent], archive.fields(archive.periods[recent]), strict=True):
            sums[label] += np.array([np.nan_to_num(field.values), np.isfinite(field.values)])
    if len(time) < LEAST_MONTHS + ahead:
        raise InputError(f"{name} spans {len(time)} months; give at least {LEAST_MONTHS + ahead}")
    totals, counts = np.stack([sums.get(month, 0 * sums[time[-1]]) for month in time], 1)
    values = totals / np.where(counts, counts, np.nan)
    usable = np.flatnonzero((np.isfinite(values[:-ahead]).mean(0) >= 0.5).all(-1))
    if len(usable) < LEAST_SITES:
        raise InputError(f"{name} has {len(usable)} sites with every variable in half the months; give {LEAST_SITES}")
    chosen = usable[evenly_spread(schema.domain.positions[usable], round(sites / (1 - HELD_SHARE)))]
    held = np.random.default_rng(seed).permutation(len(chosen)) < round(HELD_SHARE * len(chosen))

    whole = schema.domain
    others = {key: each[chosen] for key, each in whole.covariates.items() if key not in whole.axis_names.values()}
    axes = (
        {axis: each[chosen] for axis, each in whole.axes.items()}
        if whole.geographic
        else dict(zip("xy", whole.positions[chosen].T, strict=True))
    )
    domain = Domain.from_sites(axes, others)
    coords = {key: ("station", each, domain.coordinates[key].attrs) for key, each in domain.covariates.items()}
    data = {
        each.name: (("time", "station"), values[:, chosen, index].astype(float), {"units": each.units})
        for index, each in enumerate(schema.variables)
    }
    fields = xr.Dataset(data, {"time": time.astype("datetime64[s]"), **coords})
    outcomes = tuple(each for each in schema.names if each not in covariates)
    return Holdout(fields, domain, outcomes, len(time) - ahead, held)


def _mean(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """And the count, past gaps."""
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count, count, np.nan), count


def climatology(holdout: Holdout, level: float) -> np.ndarray:
    """The mean and the interval's ends, (3, variables, months, stations), from what was learned from.

    A shown site has its own mean and Student t interval for each calendar month. A held one has its neighbours' means,
    by inverse squared distance, and an interval from the errors that this makes at the shown sites.
    """
    held, positions, values = holdout.held, holdout.domain.positions, holdout.values
    apart = cdist(positions, positions[~held]).clip(1e-3)
    apart[np.flatnonzero(~held), np.arange((~held).sum())] = np.inf
    closeness = np.where(apart <= np.sort(apart)[:, NEIGHBOURS - 1, None], apart**-2.0, 0).T
    out = np.empty((3, *values.shape))
    for month in range(12):
        past = values[:, month : holdout.months : 12][..., ~held]
        own, count = _mean(past, 1)
        weight = np.isfinite(own) @ closeness
        mean = np.nan_to_num(own) @ closeness / np.where(weight, weight, np.nan)
        errors = np.abs(past - mean[:, None, ~held])
        half = np.nanquantile(errors, level, axis=(1, 2))[:, None] * np.ones(len(held))
        dof = np.where(count > 1, count - 1, np.nan)
        variance = _mean((past - own[:, None]) ** 2, 1)[0] * (count + 1) / dof
        # A site with one value of this month, or none, is treated as a held one.
        mean[:, ~held] = np.where(count > 1, own, mean[:, ~held])
        half[:, ~held] = np.where(count > 1, student.ppf((1 + level) / 2, dof) * np.sqrt(variance), half[:, ~held])
        out[:, :, month::12] = np.array([mean, mean - half, mean + half])[:, :, None]
    return out
