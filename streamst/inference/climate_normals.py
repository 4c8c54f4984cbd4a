"""What is normal for the time of year, in the data's units: an anomaly is a value less this."""

import numpy as np

from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture
from streamst.maths.stacking_scores import DOF
from streamst.online.model import Model, State


def normals(model: Model, state: State, periods: Array, sites: Array | None = None) -> Array:
    """The seasonal cycle with its trend, as `state` has learned it, (periods, rows of `model.spec.order`, sites).

    Shifts are left out, so that they show as anomalies. A transformed variable gets its mean, and not its median.
    """
    if model.preprocessor.seasons is None or state.baseline is None:
        raise InputError('this stream learns no seasonal cycle; replay it with anomalies = "seasonal"')
    cycle = model.preprocessor.seasons.cycle(state.baseline.seasons, periods, sites)
    means = np.array(cycle.mean, float)
    for row, root in enumerate(model.spec.plan.roots):
        if root:
            location, sd = means[:, row].reshape(1, -1), cycle.sd[:, row].reshape(1, -1)
            spread = Mixture(np.ones((1, 1)), location, sd * np.sqrt(1 - 2 / DOF), DOF, root)
            means[:, row] = spread.moments()[0].reshape(len(periods), -1)
    return means
