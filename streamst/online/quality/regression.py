"""Each station's ridge regression on its neighbours, with forgetting: the βᵀf of `neighbours`.

With G = Σ ffᵀ and g = Σ fy over the past cases, the coefficients solve (G + Λ)β = g. Each period takes them one
Gauss-Seidel sweep nearer. The sites are the last axis of every array, so that the loops take many sites at once.
"""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# The features after the neighbours': m, a constant, the season's cosine and sine, and the site's last miss.
OTHERS = 5
# The ridge is worth this many periods of a feature's typical square.
RIDGE = 12.0


@dataclass(frozen=True)
class Regression:
    """With k features. Where there is no regression, k is 0."""

    regressors: Array  # (n, k - OTHERS), the sites that the first features belong to
    gram: Array  # (k (k + 1) / 2, q, n): the upper triangle of G, row by row
    moments: Array  # (k, q, n): g
    coefficients: Array  # (k, q, n): β

    @classmethod
    def empty(cls, regressors: Array, features: int, shape: tuple[int, int]) -> "Regression":
        return cls(
            regressors=regressors,
            gram=np.zeros((features * (features + 1) // 2, *shape)),
            moments=np.zeros((features, *shape)),
            coefficients=np.zeros((features, *shape)),
        )

    def learn(self, features: Array, targets: Array, variances: Array, keep: float) -> "Regression":
        """The regression with one more case at each cell whose target is not NaN.

        `features` is (k, q, n). `targets` and the `variances` of the misses, which scale the ridge, are (q, n).
        Past cases count for `keep` times as much as they did.
        """
        if not len(features):
            return self
        gram, moments, coefficients = np.empty(self.gram.shape), np.empty(features.shape), np.empty(features.shape)
        before = tuple(each.reshape(len(each), -1) for each in (self.gram, self.moments, self.coefficients))
        after = tuple(each.reshape(len(each), -1) for each in (gram, moments, coefficients))
        _sweep(before, features.reshape(len(features), -1), targets.ravel(), variances.ravel(), keep, after)
        return Regression(regressors=self.regressors, gram=gram, moments=moments, coefficients=coefficients)

    def rematched(self, empty: "Regression") -> "Regression":
        """The regression once sites have joined. What was learned of a neighbour stays with it, if it is still near."""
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

        return Regression(
            regressors=empty.regressors,
            gram=moved(self.gram, entry[index[rows], index[columns]], known[rows] & known[columns]),
            moments=moved(self.moments, index, known),
            coefficients=moved(self.coefficients, index, known),
        )


@compiled(fastmath={"contract"})
def _sweep(
    before: tuple[Array, ...], features: Array, targets: Array, variances: Array, keep: float, after: tuple[Array, ...]
) -> None:
    """Add a case to each cell's G and g, and sweep its β once. `before` and `after` hold the three, over flat cells."""
    old_gram, old_moments, old_coefficients = before
    gram, moments, coefficients = after
    k, cells = features.shape
    kept, case, residual = np.empty(cells), np.empty((k, cells)), np.empty((k, cells))
    for cell in range(cells):
        kept[cell] = 1.0 if np.isnan(targets[cell]) else keep
    for a in range(k):
        for cell in range(cells):
            feature, target = features[a, cell], targets[cell]
            if np.isnan(target):
                feature = target = 0.0
            case[a, cell] = feature
            moments[a, cell] = residual[a, cell] = kept[cell] * old_moments[a, cell] + feature * target
    diagonal = 0
    for a in range(k):
        # The row's residual g − Gβ still lacks the coefficients from this one on, which have not yet moved.
        for offset in range(k - a):
            b, entry = a + offset, diagonal + offset
            for cell in range(cells):
                updated = kept[cell] * old_gram[entry, cell] + case[a, cell] * case[b, cell]
                gram[entry, cell] = updated
                residual[a, cell] -= updated * old_coefficients[b, cell]
        # The constant and the season have no units.
        unitless = k - 4 <= a < k - 1
        for cell in range(cells):
            variance, old = variances[cell], old_coefficients[a, cell]
            penalty = RIDGE * (1.0 if unitless else variance) + 1e-300
            move = (residual[a, cell] - penalty * old) / (gram[diagonal, cell] + penalty)
            coefficients[a, cell] = old if np.isnan(targets[cell]) else old + move
        for offset in range(1, k - a):
            for cell in range(cells):
                residual[a + offset, cell] -= gram[diagonal + offset, cell] * coefficients[a, cell]
        diagonal += k - a
