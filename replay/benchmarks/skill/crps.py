"""The continuous ranked probability score (CRPS) of a forecast that is given as quantiles."""

import numpy as np

from streamst.maths.arrays import Array


def crps(quantiles: Array, levels: Array, observed: Array) -> Array:
    """Twice the pinball loss, averaged over evenly spaced levels. Quantiles are (…, levels), and the rest (…)."""
    excess = quantiles - observed[..., None]
    return np.asarray(2 * (excess * ((excess > 0) - levels)).mean(-1))
