"""The covariates of DYNBPS, as a design matrix for any period."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import lru_cache

import numpy as np

from streamst.errors import InputError
from streamst.fields import Calendar, Schema
from streamst.maths.arrays import Array
from streamst.online.places import Places

MONTHS = ("feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
IN_TIME = {"intercept": ("intercept",), "month": MONTHS, "harmonics": ("cos1", "sin1", "cos2", "sin2")}


def harmonics(calendar: Calendar, periods: Array, count: int) -> Array:
    """cos and sin of the first harmonics of the year, (periods, 2 · count)."""
    angles = 2 * np.pi * calendar.phase(periods)[:, None] * np.arange(1, count + 1)
    return np.exp(1j * angles).view(float)


@lru_cache(maxsize=4)
def annual(calendar: Calendar, period: int) -> tuple[float, float]:
    cos, sin = harmonics(calendar, np.array([period]), 1)[0]
    return cos, sin


def covariate_variables(covariates: Sequence[str], schema: Schema) -> list[str]:
    """The covariates that are variables of the stream. Any name that is nothing at all is refused."""
    known = [*IN_TIME, *schema.domain.covariates]
    drivers = [name for name in covariates if name not in known]
    if unknown := [name for name in drivers if name not in schema.names]:
        choices = ", ".join([*known, *schema.names])
        raise InputError(f"dynbps.covariates: '{unknown[0]}' is not in the data; choose from {choices}")
    if len(drivers) == len(schema.names):
        raise InputError("dynbps.covariates: every variable is a covariate, which leaves none to forecast")
    return drivers


class Design:
    """Site covariates are centred and scaled over the declared sites, so that their units do not matter."""

    def __init__(self, covariates: Sequence[str], schema: Schema, sites: int) -> None:
        self.calendar = schema.calendar
        self.variables = covariate_variables(covariates, schema)
        self.in_time = [name for name in covariates if name in IN_TIME]
        self.of_sites = [name for name in covariates if name not in IN_TIME and name not in self.variables]
        self.names = (*(part for name in self.in_time for part in IN_TIME[name]), *self.of_sites, *self.variables)
        self._raw = {name: schema.domain.covariates[name][:sites] for name in self.of_sites}
        self.site_values = self.standardise(self._raw, sites)

    def standardise(self, covariates: Mapping[str, Array], sites: int) -> Array:
        """(site covariates, sites); a value that is missing counts as the mean."""
        out = np.zeros((len(self.of_sites), sites))
        for row, name in zip(out, self.of_sites, strict=True):
            known = self._raw[name][np.isfinite(self._raw[name])]
            if len(known) and np.ptp(known) > 0:
                row[:] = np.nan_to_num((covariates[name] - known.mean()) / known.std())
        return out

    def elsewhere(self, places: Places) -> "Design":
        """The same covariates at other places."""
        new = places.sites < 0
        if new.any() and self.variables:
            raise InputError(
                f"'{self.variables[0]}' is a covariate of this stream, and is not known at new places; "
                "add them to the fields as sites that report only the covariates"
            )
        if new.any() and (absent := [name for name in self.of_sites if name not in places.covariates]):
            raise InputError(f"'{absent[0]}' is a covariate of this stream; give it for the new places too")
        moved = copy(self)
        moved.site_values = self.site_values[:, places.sites]
        if new.any():
            moved.site_values[:, new] = self.standardise(places.covariates, len(new))[:, new]
        return moved

    def at(self, periods: Array, site_values: Array, drivers: Array) -> Array:
        """(periods, p, n), from standardised site covariates and drivers (periods, c, n)."""
        out = np.empty((len(periods), len(self.names), site_values.shape[1]))
        row = 0
        for name in self.in_time:
            if name == "month":
                block = np.eye(12)[self.calendar.month(periods), 1:]
            else:
                block = harmonics(self.calendar, periods, 2) if name == "harmonics" else np.ones((len(periods), 1))
            out[:, row : row + block.shape[1]] = block[..., None]
            row += block.shape[1]
        out[:, row : row + len(site_values)] = site_values
        out[:, row + len(site_values) :] = drivers
        return out
