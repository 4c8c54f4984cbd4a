"""Transforms for variables that cannot be negative, such as rain and aerosol.

A transform is a whole root k: the model sees y^(1/k), and a zero is a value that fell below the floor. A forecast is
max(x, 0)^k, so it is never negative, and it can put weight on zero itself. A root of 0 means no transform and no floor.
"""

import numpy as np

from streamst.fields import Variable
from streamst.maths.arrays import Array

ROOTS = {"none": 0, "nonnegative": 1, "sqrt": 2, "cbrt": 3, "fourth-root": 4}
# Packing leaves zeros slightly negative: by at most this share of the largest value.
ROUNDING = 1e-3
OFTEN_ZERO = 0.15
# A change of root costs a rebuild, so it must gain this much log likelihood for each value.
WORTH_CHANGING = 0.01


def could_be_amount(variable: Variable) -> bool:
    """A temperature that has not yet been below zero still can be."""
    units = variable.units.lower().replace("_", "").replace(" ", "")
    degrees = units.startswith(("deg", "°")) or units in ("k", "c", "f", "kelvin", "celsius", "fahrenheit")
    return not degrees and "anomal" not in " ".join([variable.name, *variable.attrs.values()]).lower()


def apply(values: Array, roots: tuple[int, ...]) -> Array:
    """Transform the first rows of (rows, n) in place."""
    for row, root in zip(values, roots, strict=False):
        if root:
            row[:] = np.maximum(row, 0.0) ** (1 / root)
    return values


def best_root(values: Array, season: Array, before: int) -> int:
    """The root under which (periods, n) values are most nearly normal about each site's seasonal cycle.

    `season` is (periods, k), a design for that cycle. This is the criterion of Box and Cox (1964).
    """
    present, positive = np.isfinite(values), values > 0
    enough = (positive.sum(0) >= season.shape[1] + 5) & (
        np.where(present, values, -np.inf).max(0) > np.where(present, values, np.inf).min(0)
    )
    if not enough.any():
        return before
    values, present, positive = values[:, enough], present[:, enough], positive[:, enough]
    if 1 - positive.sum() / present.sum() > OFTEN_ZERO * (0.5 if before == 2 else 1.0):
        return 2  # The floor takes up much of the skew, and the criterion does not hold with it.
    values = np.where(positive, values, 1.0) / np.where(positive, values, 0.0).max(0)
    gram = np.einsum("tn,ta,tb->nab", positive, season, season) + 1e-9 * np.eye(season.shape[1])
    likelihood = {}
    for root in range(1, 5):
        rooted = root * (values ** (1 / root) - 1) * positive
        fit = season @ np.linalg.solve(gram, (rooted.T @ season)[..., None])[..., 0].T
        variance = (np.square(rooted - fit) * positive).sum(0) / positive.sum(0)
        each = positive * ((1 / root - 1) * np.log(values) - 0.5 * np.log(variance + 1e-18))
        likelihood[root] = each.sum() / positive.sum() + WORTH_CHANGING * (root == before)
    return max(likelihood, key=likelihood.__getitem__)
