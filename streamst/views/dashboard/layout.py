"""Where the page draws each site: a cell, a dot, or a line in a list."""

from typing import Any

import numpy as np

from streamst.fields import Domain
from streamst.maths.arrays import Array
from streamst.views.figures import edges_around
from streamst.views.maps import CREDIT, SiteMap


def layout(domain: Domain) -> dict[str, Any]:
    names = {"names": domain.identities if domain.id_name or not domain.placed else None}
    return names | (_Plan(domain).document() if domain.placed else {"kind": "list"})


class _Plan(SiteMap):
    """The map that a figure would show, as numbers."""

    def document(self) -> dict[str, Any]:
        shown = (self._is_grid and self._mesh()) or self._scatter()
        axes = () if self._on_sphere else (self._domain.axis_names[axis] for axis in "xy")
        return shown | {
            "sphere": self._on_sphere,
            "pole": self._pole,
            "aspect": self._aspect,
            "units": [str(self._domain.coordinates[name].attrs.get("units", "")) for name in axes],
            "east": self._east,
            "north": self._north,
            "projected": [self.x, self.y] if self._pole else None,
            "coast": np.column_stack(self._coast(*shown["box"])) if self._on_sphere else np.empty(0),
            "credit": CREDIT if self._on_sphere else "",
        }

    def _scatter(self) -> dict[str, Any]:
        x, y = self._limits()
        return {"kind": "dots", "box": [*x, *self._within(y)]}

    def _mesh(self) -> dict[str, Any] | None:
        """Upright rows and columns, with the site in each or -1. A curved grid on a plane has none, and gets dots."""
        sites = self._cell_order()
        if (self.x[sites] == self.x[sites[:, :1]]).all():
            sites = sites.T
        x, y = self.x[sites[0]], self.y[sites[:, 0]]
        if self._pole or (self.x[sites] != x).any() or (self.y[sites] != y[:, None]).any():
            if not self._on_sphere:
                return None
            x, y, sites = self._resampled
        columns, rows = edges_around(x), self._within(edges_around(y))
        box = [columns[0], columns[-1], rows[0], rows[-1]]
        return {"kind": "cells", "box": box, "columns": columns, "rows": rows, "sites": sites}

    def _within(self, y: Array) -> Array:
        return np.clip(y, -90, 90) if self._on_sphere and not self._pole else y
