"""The arrays that a query fills, period by period, and their Dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from streamst.fields import Schema, to_dataset
from streamst.maths.arrays import Array
from streamst.online.forecast import Forecast

if TYPE_CHECKING:
    import xarray as xr


class Marginal(Protocol):
    def moments(self) -> tuple[Array, Array]: ...

    def quantiles(self, levels: Array) -> Array: ...


class Results:
    """The moments, quantiles and draws of an answer. Sites that had not yet joined stay NaN."""

    def __init__(self, schema: Schema, variables: Sequence[str], periods: range, levels: Array) -> None:
        self.schema, self.variables, self.periods, self.levels = schema, variables, periods, levels
        self.values = np.full((len(variables), 2 + len(levels), len(periods), schema.domain.size), np.nan)
        self.draws: Array | None = None  # (count, periods, q, n)

    def put(self, period: int, variable: int, marginal: Marginal, sites: Array | None = None) -> None:
        """`sites` masks those that the marginal covers, if they are not the first."""
        found = np.vstack([*marginal.moments(), marginal.quantiles(self.levels)])
        self.values[variable, :, period - self.periods.start][:, slice(found.shape[1]) if sites is None else sites] = (
            found
        )

    def put_forecast(self, periods: range, stacked: Forecast) -> None:
        """The marginals of a forecast of some periods. Any draws must be a copula's, and are mapped onto them."""
        for lead, variable in np.ndindex(len(periods), len(self.variables)):
            self.put(periods[lead], variable, stacked.marginal(lead, variable))
        if self.draws is not None:
            stacked.draws(self.draws[:, periods.start - self.periods.start : periods.stop - self.periods.start])

    def blank(self, cells: Array) -> None:
        """Leave the cells in a mask (q, sites) without an answer."""
        np.moveaxis(self.values, 0, 2)[..., cells] = np.nan
        if self.draws is not None:
            self.draws[..., cells] = np.nan

    def dataset(self, title: str) -> "xr.Dataset":
        named = {}
        for index, (name, values) in enumerate(zip(self.variables, self.values, strict=True)):
            named[name] = {"mean": values[0], "sd": values[1], "quantile": values[2:]}
            if self.draws is not None:
                named[name]["draws"] = self.draws[:, :, index]
        return to_dataset(self.schema, np.array(self.periods), named, quantiles=self.levels, title=title)
