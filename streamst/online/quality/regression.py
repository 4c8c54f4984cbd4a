"""Each station's ridge regression on its neighbours, with forgetting: the βᵀf of `neighbours`.

With G = Σ ffᵀ and g = Σ fy over the past cases, the coefficients solve (G + Λ)β = g. Each block of periods takes
them one Gauss-Seidel sweep nearer. The sites are the last axis of every array, so that the loops take many at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.blocks import block_ending

# The features after the neighbours': m, a constant, the season's cosine and sine, and the site's last miss.
OTHERS = 5
# The ridge is worth this many periods of a feature's typical square.
RIDGE = 12.0
# The longest block.
BLOCK_DAYS = 8


@dataclass(frozen=True)
class Regression:
    """With k features. Where there is no regression, k is 0."""

    regressors: Array  # (n, k - OTHERS), the sites that the first features belong to
    gram: Array  # (k (k + 1) / 2, q, n): the upper triangle of G, row by row
    moments: Array  # (k, q, n): g
    coefficients: Array  # (k, q, n): β
    age: int = 0
    waiting: tuple[tuple[Array, Array], ...] = ()  # the features and targets of the block so far

    @classmethod
    def empty(cls, regressors: Array, features: int, shape: tuple[int, int]) -> "Regression":
        return cls(
            regressors=regressors,
            gram=np.zeros((features * (features + 1) // 2, *shape)),
            moments=np.zeros((features, *shape)),
            coefficients=np.zeros((features, *shape)),
        )

    def learn(self, features: Array, targets: Array, variances: Array, keep: float, block: int = 1) -> "Regression":
        """The regression with one more case at each cell whose target is not NaN, learned when its block ends.

        `features` is (k, q, n). `targets` and the `variances` of the misses, which scale the ridge, are (q, n).
        With each case, past ones count for `keep` times as much as they did. `block` is the longest, in periods.
        """
        if not len(features):
            return self
        age, cases = self.age + 1, (*self.waiting, (features, targets))
        if not block_ending(age, block):
            return Regression(self.regressors, self.gram, self.moments, self.coefficients, age, cases)
        gram, moments, coefficients = np.empty(self.gram.shape), np.empty(features.shape), np.empty(features.shape)
        before = tuple(each.reshape(len(each), -1) for each in (self.gram, self.moments, self.coefficients))
        after = tuple(each.reshape(len(each), -1) for each in (gram, moments, coefficients))
        features = np.stack([case[0] for case in cases], axis=1).reshape(len(features), len(cases), -1)
        targets = np.array([case[1] for case in cases]).reshape(len(cases), -1)
        _sweep(before, features, targets, variances.ravel(), keep, after)
        return Regression(self.regressors, gram, moments, coefficients, age)

    def rematched(self, empty: "Regression") -> "Regression":
        """The regression once sites have joined. What was learned of a neighbour stays with it, if it is still near.

        The cases that were waiting are let go.
        """
        old, new, sites = len(self.moments), len(empty.moments), len(self.regressors)
        if not (old and new):
            return empty
        # For each feature and site, (new, sites): its index among the old features, and whether it had one.
        now, then = empty.regressors[:sites], self.regressors
        same = np.zeros((new, sites, old), bool)
        same[:-OTHERS, :, :-OTHERS] = now.T[:, :, None] == then
        same[-OTHERS:, :, -OTHERS:] = np.eye(OTHERS, dtype=bool)[:, None]
        index, known = same.argmax(2), same.max(2)
        entry = np.zeros((old, old), np.int64)
        entry[np.triu_indices(old)] = entry.T[np.triu_indices(old)] = np.arange(len(self.gram))
        rows, columns = np.triu_indices(new)

        def moved(values: Array, index: Array, known: Array) -> Array:
            out = np.zeros((len(index), *empty.moments.shape[1:]))
            out[..., :sites] = np.take_along_axis(values, index[:, None], 0) * known[:, None]
            return out

        return replace(
            empty,
            age=self.age,
            gram=moved(self.gram, entry[index[rows], index[columns]], known[rows] & known[columns]),
            moments=moved(self.moments, index, known),
            coefficients=moved(self.coefficients, index, known),
        )


@compiled(fastmath={"contract"})
def _sweep(
    before: tuple[Array, ...], features: Array, targets: Array, variances: Array, keep: float, after: tuple[Array, ...]
) -> None:
    """Add cases to each cell's G and g, and sweep its β once. `before` and `after` hold the three, over flat cells.

    The `features`, (k, cases, cells), and `targets`, (cases, cells), are set to zero where a target is NaN.
    """
    old_gram, old_moments, old_coefficients = before
    gram, moments, coefficients = after
    k, cases, cells = features.shape
    kept, taught, residual = np.ones(cells), np.zeros(cells, np.bool_), np.empty((k, cells))
    for case in range(cases):
        for cell in range(cells):
            if np.isnan(targets[case, cell]):
                targets[case, cell] = 0.0
                for a in range(k):
                    features[a, case, cell] = 0.0
            else:
                kept[cell], taught[cell] = keep * kept[cell], True
    for a in range(k):
        _add_products(old_moments[a], kept, features[a], targets, moments[a])
        for cell in range(cells):
            residual[a, cell] = moments[a, cell]
    diagonal = 0
    for a in range(k):
        # The row's residual g − Gβ still lacks the coefficients from this one on, which have not yet moved.
        for offset in range(k - a):
            b, entry = a + offset, diagonal + offset
            _add_products(old_gram[entry], kept, features[a], features[b], gram[entry])
            for cell in range(cells):
                residual[a, cell] -= gram[entry, cell] * old_coefficients[b, cell]
        # The constant and the season have no units.
        unitless = k - 4 <= a < k - 1
        for cell in range(cells):
            variance, old = variances[cell], old_coefficients[a, cell]
            penalty = RIDGE * (1.0 if unitless else variance) + 1e-300
            move = (residual[a, cell] - penalty * old) / (gram[diagonal, cell] + penalty)
            coefficients[a, cell] = old + move if taught[cell] else old
        for offset in range(1, k - a):
            for cell in range(cells):
                residual[a + offset, cell] -= gram[diagonal + offset, cell] * coefficients[a, cell]
        diagonal += k - a


@compiled(fastmath={"contract"})
def _add_products(old: Array, kept: Array, left: Array, right: Array, sums: Array) -> None:
    """Fill `sums` with kept · old plus the sum of left · right, (cases, cells), over the cases."""
    for cell in range(len(sums)):
        sums[cell] = kept[cell] * old[cell] + left[0, cell] * right[0, cell]
    for case in range(1, len(left)):
        for cell in range(len(sums)):
            sums[cell] += left[case, cell] * right[case, cell]
