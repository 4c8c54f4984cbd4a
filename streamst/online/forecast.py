"""A stacked forecast: a mixture of Student t distributions for each lead, variable and site."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture


@dataclass(frozen=True)
class Forecast:
    """Equation 12 of Presicce and Banerjee, in the data's units once `roots` have undone the transforms."""

    weights: Array  # (leads, q, J, n or 1), with nothing on a component that abstains
    location: Array  # (leads, J, q, n); NaN where a site has had no data
    scale: Array
    dof: Array  # (q,)
    roots: tuple[int, ...]  # of each variable's transform
    present: Array | None = None  # (leads, J, q, n), false where a component abstains; None if none does

    def marginal(self, lead: int, variable: int) -> Mixture:
        """The distribution at every site. `lead` counts the leads asked for, from zero."""
        location, scale = self.location[lead, :, variable], self.scale[lead, :, variable]
        return Mixture(self.weights[lead, variable], location, scale, float(self.dof[variable]), self.roots[variable])

    def moments(self) -> Array:
        """The means and sds of all the marginals, (2, leads, q, n)."""
        (leads, count, q, n), weights = self.location.shape, self.weights.swapaxes(1, 2)
        parts = [
            each.transpose(2, 1, 0, 3).reshape(q, count, -1)
            for each in np.broadcast_arrays(weights, self.location, self.scale)
        ]
        each = (
            Mixture(a, b, c, float(dof), root).moments()
            for a, b, c, dof, root in zip(*parts, self.dof, self.roots, strict=True)
        )
        return np.array(list(each)).reshape(q, 2, leads, n).transpose(1, 2, 0, 3)

    def component(self, lead: int, variable: int, index: int) -> Mixture:
        """One component's own distribution, which is NaN where it abstains."""
        whole, cell = self.marginal(lead, variable), (lead, [index], variable)
        location = (
            self.location[cell] if self.present is None else np.where(self.present[cell], self.location[cell], np.nan)
        )
        return replace(whole, weights=np.ones((1, 1)), location=location, scale=self.scale[cell])

    def only(self, components: Sequence[int]) -> "Forecast":
        """One member's forecast: its components, in the proportions of their weights. NaN where it abstains."""
        location, weights = self.location[:, components], self.weights[:, :, components] + 1e-300
        if self.present is not None:
            location = np.where(self.present[:, components], location, np.nan)
        weights /= weights.sum(2, keepdims=True)
        return replace(self, weights=weights, location=location, scale=self.scale[:, components], present=None)

    def at(self, sites: Array | slice) -> "Forecast":
        return replace(
            self,
            weights=self.weights[..., sites] if self.weights.shape[-1] > 1 else self.weights,
            location=self.location[..., sites],
            scale=self.scale[..., sites],
            present=None if self.present is None else self.present[..., sites],
        )

    def draws(self, uniforms: Array) -> Array:
        """Map a copula's draws (count, leads, q, n) onto the marginals, in place, so that draws and quantiles agree."""
        np.clip(uniforms, 1e-9, 1 - 1e-9, out=uniforms)
        for lead, variable in np.ndindex(uniforms.shape[1:3]):
            uniforms[:, lead, variable] = self.marginal(lead, variable).quantiles(uniforms[:, lead, variable])
        return uniforms
