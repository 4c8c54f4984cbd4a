"""The median over the sites, for use within compiled loops."""

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# A field's quantiles are taken from about this many sites.
SAMPLE = 2000


@compiled
def sampling_step(sites: int) -> int:
    """The step between the sites that stand for a field."""
    return 1 + sites // SAMPLE


@compiled
def median(values: Array) -> float:
    """The upper median of a row, leaving NaN out, from a sample of a long one. It is NaN if there is no value.

    This is Hoare's quickselect. Each pass writes every value to both sides of the pivot, and counts it only on its
    own, since a branch on the comparison could not be predicted.
    """
    sides, side, count = np.empty((2, min(len(values), SAMPLE))), 0, 0
    for site in range(0, len(values), sampling_step(len(values))):
        sides[side, count] = values[site]
        count += not np.isnan(values[site])
    rank = count // 2
    while count:
        pivot, below, above = sides[side, count // 2], 0, 0
        for index in range(count):
            value = sides[side, index]
            sides[0, below] = value
            sides[1, above] = value
            below += value < pivot
            above += value > pivot
        if rank < below:
            side, count = 0, below
        elif rank >= count - above:
            side, count, rank = 1, above, rank - (count - above)
        else:
            return float(pivot)
    return np.nan
