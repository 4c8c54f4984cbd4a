"""The numbers behind an outlook's pictures: its chances, and its track record. Each is worked out once."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives import RegionsLike
from streamst.engine.queries import walk
from streamst.engine.queries.forecast import forecast
from streamst.engine.queries.product import Over, Thresholds, Years, product_of
from streamst.engine.queries.score import WARM_UP_YEARS
from streamst.engine.queries.targets import locate, own_sites
from streamst.engine.queries.verify import Threshold, Verification, thresholds_of
from streamst.engine.state.runner import Progress, StreamView
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

# A young model's errors say little of today's, so the record is the later half of a stream, or so many years if more.
RECORD_YEARS = 10
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclass(frozen=True, eq=False)
class Asked:
    """An outlook, in the keywords of `Stream.forecast`. Pictures that are given the same one share its numbers."""

    terciles: bool = True
    over: Over = None
    normal: Years = None
    above: Thresholds = None
    below: Thresholds = None
    region: "RegionsLike | None" = None
    first_scored: int | None = None  # by default, see RECORD_YEARS
    made: "xr.Dataset | None" = None  # the forecast, if it is at hand


class Bulletin:
    """One outlook at one lead."""

    def __init__(self, view: StreamView, asked: Asked, lead: int, progress: Progress | None) -> None:
        self._view, self._asked, self.lead, self._progress = view, asked, lead, progress
        self.product = product_of(view, asked.over, asked.terciles, asked.normal, asked.above, asked.below)
        self._targets = own_sites(view) if asked.region is None else locate(view, None, asked.region, silent=False)
        self.regional = asked.region is not None

    @cached_property
    def forecast(self) -> "xr.Dataset":
        if (made := self._asked.made) is None:
            targets, plain = self._targets if self.regional else None, (np.array([0.5]), 0, np.random.default_rng(0))
            made = forecast(self._view, targets, self.product, self.lead, *plain, None, None, self._progress)
        # The precipitation index puts windows that have begun before those to come.
        begun = (self.product.length - 1) * ("spi_class" in made.dims)
        return made.isel(time=begun + self.lead - 1)

    @cached_property
    def record(self) -> "xr.Dataset":
        return self.verification.finish(self._progress).isel(lead=0)

    @cached_property
    def verification(self) -> Verification:
        view, log, calendar = self._view, self._view.log, self._view.log.schema.calendar
        span = max((log.last + 1 - log.first) // 2, round(RECORD_YEARS * calendar.per_year))
        first = log.last + 2 - self.product.length - min(span, walk.memory(view))
        first = first if self._asked.first_scored is None else self._asked.first_scored
        start = calendar.label(first) if first > log.first + WARM_UP_YEARS * calendar.per_year else None
        leads, by = np.array([self.lead]), None if self.regional else "site"
        return Verification(view, self._targets, self.product, leads, start, None, by, chances_only=True)

    def thresholds(self, name: str) -> list[Threshold]:
        return thresholds_of(self.product, self._view.spec.variables.index(name))

    def skill(self, name: str, threshold: Threshold | None) -> tuple[Array, Array]:
        """At each site, the skill of the terciles or of a threshold, and the low end of its interval."""
        own = self.record.sel({"variable": name} | ({"event": threshold.label} if threshold else {}))
        key = ("" if self.regional else "site_") + ("brier_skill" if threshold else "rpss")
        return self.at_sites(own[key].values), self.at_sites(own[f"{key}_low"].values)

    def at_sites(self, values: Array) -> Array:
        """A value for each site. A region's goes to all its sites, and where regions overlap the smaller shows."""
        if (regions := self._targets.regions) is None:
            return values.ravel()
        out = np.full(self._view.log.schema.domain.size, np.nan)
        for region in np.argsort(-(regions > 0).sum(1), kind="stable"):
            out[self._targets.places.sites[regions[region] > 0]] = values[region]
        return out

    def quantity(self, name: str) -> str:
        """Such as "3-month total of pr"."""
        step = "month" if self._view.log.schema.calendar.frequency == "monthly" else "day"
        how = "total" if self.product.totals[self._view.spec.variables.index(name)] else "mean"
        return name if self.product.length == 1 else f"{self.product.length}-{step} {how} of {name}"

    @property
    def window(self) -> str:
        """Such as "Dec 2010 – Feb 2011"."""
        calendar, first = self._view.log.schema.calendar, self._view.period + self.lead

        def written(period: int) -> str:
            year, month, *day = calendar.label(period).split("-")
            return " ".join([*(each.lstrip("0") for each in day), _MONTHS[int(month) - 1], year])

        return " – ".join(dict.fromkeys(map(written, (first, first + self.product.length - 1))))
