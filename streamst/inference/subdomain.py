"""A stream as it is at some of its sites, or at all: enough to smooth and krige there with no regard to the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamst.inference.dynbps.posterior import Fields
from streamst.maths.arrays import Array
from streamst.online.anomalies import transforms
from streamst.online.anomalies.seasonal_fit import SeasonalFit, SeasonalState
from streamst.online.cycle import Cycle
from streamst.online.members.dynbps.member import Dynbps
from streamst.online.model import Model, State
from streamst.online.places import Places

# The log is read once for as many subdomains as have this many values.
READ_AT_ONCE = 4e7


@dataclass(frozen=True, eq=False)
class Subdomain:
    model: Model
    latest: State
    sites: Array | None = None  # ascending; None for all
    whole: "Subdomain | None" = None

    def part(self, sites: Array) -> "Subdomain":
        return Subdomain(self.model, self.latest, sites, self)

    def of(self, values: Array) -> Array:
        """Along the last axis, from all the stream's sites to these."""
        return values if self.sites is None else values[..., self.sites]

    @cached_property
    def known(self) -> Array:
        return self.of(self.latest.known)

    @cached_property
    def positions(self) -> Array:
        return self.model.spec.positions if self.sites is None else self.model.spec.positions[self.sites]

    @cached_property
    def dynbps(self) -> Dynbps:
        model = self.model
        if self.sites is None:
            assert isinstance(model.dynbps, Dynbps)
            return model.dynbps
        settings = model.spec.dynbps.model_copy(update={"backend": "auto"})
        design = model.spec.design.elsewhere(Places(self.positions, {}, self.sites))
        return Dynbps(settings, design, self.positions, model.dynbps.groups, model.dynbps.candidates)

    @property
    def _seasons(self) -> tuple[SeasonalFit, SeasonalState]:
        assert self.model.preprocessor.seasons and self.latest.baseline
        return self.model.preprocessor.seasons, self.latest.baseline.seasons

    def cycle(self, periods: Array) -> Cycle:
        return self._seasons[0].cycle(self._seasons[1], periods, self.sites)

    @cached_property
    def unshared(self) -> Array:
        return self.of(self.whole.unshared) if self.whole else self._seasons[0].unshared(self._seasons[1])

    @cached_property
    def optimism(self) -> Array:
        return self.of(self.whole.optimism) if self.whole else self._seasons[0].optimism(self._seasons[1])

    def localised(self, places: Places) -> Places:
        """The same places, of which those at other sites of the stream are new."""
        if self.sites is None:
            return places
        index = np.minimum(np.searchsorted(self.sites, places.sites), len(self.sites) - 1)
        return replace(places, sites=np.where(self.sites[index] == places.sites, index, -1))


def read(model: Model, fields: Fields, span: range, sets: Sequence[Array]) -> Iterator[Array]:
    """The transformed rows (periods, variables, sites) of each set of sites, in turn."""
    batches = np.cumsum([len(each) for each in sets]) * len(span) * len(model.spec.order) // READ_AT_ONCE
    for batch in np.unique(batches):
        own = [sets[index] for index in np.flatnonzero(batches == batch).tolist()]
        sites = np.unique(np.concatenate(own))
        values = np.full((len(span), len(model.spec.order), len(sites)), np.nan)
        for rows, field in zip(values, fields(span.start, span.stop), strict=True):
            if field is not None:
                declared = np.searchsorted(sites, len(field))
                rows[:, :declared] = field[sites[:declared]].T[model.spec.order]
                transforms.apply(rows, model.spec.plan.roots)
        yield from (values[..., np.searchsorted(sites, each)] for each in own)
