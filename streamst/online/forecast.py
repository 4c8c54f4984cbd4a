"""A stacked forecast, in the data's units."""

from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture
from streamst.online.member import Predictive


@dataclass(frozen=True)
class Forecast:
    weights: Array  # (leads, q, J, n or 1)
    predictive: Predictive  # NaN where a site has had no data
    roots: tuple[int, ...]  # of each variable's transform

    def marginal(self, lead: int, variable: int) -> Mixture:
        """The distribution at every site. `lead` counts the leads asked for, from zero."""
        location, scale = self.predictive.location[lead, :, variable], self.predictive.scale[lead, :, variable]
        return Mixture(
            self.weights[lead, variable], location, scale, float(self.predictive.dof[variable]), self.roots[variable]
        )

    def component(self, lead: int, variable: int, index: int) -> Mixture:
        """One member's own distribution."""
        whole = self.marginal(lead, variable)
        return replace(whole, weights=np.ones((1, 1)), location=whole.location[[index]], scale=whole.scale[[index]])

    def at(self, sites: Array | slice) -> "Forecast":
        weights, whole = self.weights[..., sites] if self.weights.shape[-1] > 1 else self.weights, self.predictive
        return Forecast(weights, Predictive(whole.location[..., sites], whole.scale[..., sites], whole.dof), self.roots)

    def draws(self, uniforms: Array) -> Array:
        """Map joint ranks (count, leads, q, n) onto the marginals, in place, so that draws and quantiles agree."""
        np.clip(uniforms, 1e-9, 1 - 1e-9, out=uniforms)
        for lead, variable in np.ndindex(uniforms.shape[1:3]):
            uniforms[:, lead, variable] = self.marginal(lead, variable).quantiles(uniforms[:, lead, variable])
        return uniforms
