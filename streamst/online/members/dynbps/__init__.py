"""DYNBPS as a member: whole in `member.py`, or on tiles in `tiled.py`.

`streamst/maths/dynbps/__init__.py` maps the paper's equations to functions.
"""

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.variogram import DEFAULT_ALPHAS
from streamst.online.members.dynbps.member import Dynbps, candidate_grid
from streamst.online.members.dynbps.tiled import Tiled, TileExecutor
from streamst.online.plan import Specification

# Anomalies revert to zero, quickly or slowly. Values as they are follow the paper's random walk.
DEFAULT_RHOS = {"seasonal": (0.35, 0.85), "none": (1.0,)}


def candidates_of(spec: Specification) -> Array:
    """The candidates, (J, 3). The default ranges follow the width of the sites that have been declared."""
    return candidate_grid(spec.dynbps, spec.positions, DEFAULT_ALPHAS, DEFAULT_RHOS[spec.settings.anomalies])


def build_dynbps(spec: Specification, executor: TileExecutor | None = None) -> Dynbps | Tiled:
    """DYNBPS on the back end that the plan has chosen."""
    settings, plan = spec.dynbps, spec.plan
    rest = (spec.design, spec.positions, tuple(map(np.array, plan.groups)), candidates_of(spec))
    if plan.backend == "tiles":
        return Tiled(settings, *rest, plan.tile, executor)
    return Dynbps(settings.model_copy(update={"backend": "zonal"}) if plan.backend == "zonal" else settings, *rest)
