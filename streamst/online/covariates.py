"""Places, and the design matrix X at them: an intercept, terms in time, the sites' coordinates and other variables."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from streamst.errors import InputError, option
from streamst.fields import Calendar, Domain, Schema
from streamst.maths.arrays import Array
from streamst.online.settings import ModelSettings

SAME_PLACE = 0.005  # km: coordinates kept as float32 are this near


@dataclass(frozen=True)
class Places:
    positions: Array
    covariates: Mapping[str, Array]
    sites: Array  # the stream's site at each place, or −1

    @classmethod
    def own(cls, domain: Domain) -> "Places":
        return cls(domain.positions, domain.covariates, np.arange(domain.size))

    @classmethod
    def matched(cls, other: Domain, domain: Domain, reporting: Array) -> "Places":
        """A place where a site has reported is that site, unless its covariates say otherwise."""
        candidates = np.flatnonzero(reporting)
        distance, nearest = KDTree(domain.positions[candidates]).query(other.positions)
        sites, same = candidates[nearest], distance <= SAME_PLACE
        for name in (set(other.covariates) & set(domain.covariates)) - set(domain.axis_names.values()):
            given, known = other.covariates[name], domain.covariates[name]
            same &= ~(np.abs(given - known[sites]) > 0.01 * np.ptp(np.nan_to_num(known)))
        covariates = {**other.covariates, **{name: other.axes[axis] for axis, name in domain.axis_names.items()}}
        return cls(other.positions, covariates, np.where(same, sites, -1))

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, kept: Array | slice) -> "Places":
        covariates = {name: values[kept] for name, values in self.covariates.items()}
        return Places(self.positions[kept], covariates, self.sites[kept])

    def among(self, mask: Array) -> Array:
        """Each place's index among the sites in a mask, or −1."""
        return np.where((self.sites >= 0) & mask[self.sites], (np.cumsum(mask) - 1)[self.sites], -1)


MONTHS = ("feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
IN_TIME = {"intercept": ("intercept",), "month": MONTHS, "harmonics": ("cos1", "sin1", "cos2", "sin2")}


def harmonics(calendar: Calendar, periods: Array, count: int) -> Array:
    """cos and sin of the first harmonics of the year, (periods, 2 · count)."""
    angles = 2 * np.pi * calendar.phase(periods)[:, None] * np.arange(1, count + 1)
    return np.exp(1j * angles).view(float)


@lru_cache(maxsize=4)
def annual(calendar: Calendar, period: int) -> tuple[float, float]:
    """cos and sin of the time of year."""
    angle = 2 * math.pi * ((period + 0.5) % calendar.per_year / calendar.per_year)
    return math.cos(angle), math.sin(angle)


def covariate_variables(settings: ModelSettings, schema: Schema) -> tuple[str, ...]:
    """The stream's variables that the members are given, and that are not forecast. An unknown name is refused.

    Those of `dynbps.covariates` count only if DYNBPS is a member, since no other would have asked for them.
    """
    others = [*IN_TIME, *schema.domain.covariates]
    of_dynbps = [name for name in settings.dynbps.covariates if name not in others]
    for key, names, known in (("dynbps.covariates", of_dynbps, others), ("covariates", settings.covariates, [])):
        if unknown := [name for name in names if name not in schema.names]:
            choices = ", ".join([*known, *schema.names])
            raise InputError(
                f"{key}: '{unknown[0]}' is not in the data; choose from {choices}. "
                f"Give an index, or a field on other sites, with {option('predictors')}"
            )
    chosen = tuple(dict.fromkeys([*of_dynbps * ("dynbps" in settings.in_stack), *settings.covariates]))
    if len(chosen) == len(schema.names):
        key = "covariates" if settings.covariates else "dynbps.covariates"
        raise InputError(f"{key}: every variable is a covariate, which leaves none to forecast")
    return chosen


class Design:
    """The design matrix X of DYNBPS: functions of time, site coordinates, and the variables that are covariates.

    Site covariates are centred and scaled over the declared sites, so that their units do not matter.
    """

    def __init__(self, terms: Sequence[str], variables: Sequence[str], schema: Schema, sites: int) -> None:
        self.calendar = schema.calendar
        self.variables = variables
        self.in_time = [name for name in terms if name in IN_TIME]
        self.of_sites = [name for name in terms if name not in IN_TIME and name in schema.domain.covariates]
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

    def at(self, periods: Array, site_values: Array, variables: Array) -> Array:
        """(periods, p, n), from standardised site covariates and the variables' values (periods, c, n)."""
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
        out[:, row + len(site_values) :] = variables
        return out
