import numpy as np
import pytest

from streamst.fields import Calendar
from streamst.maths.harmonic_ridge import BLOCK, solve
from streamst.online.anomalies.seasonal_fit import SeasonalFit, tabulate


@pytest.mark.parametrize("frequency", ["monthly", "daily"])
def test_the_distinct_sums_give_the_regression_of_the_whole_gram_matrix(frequency):
    rng, calendar = np.random.default_rng(0), Calendar(frequency)
    fit = SeasonalFit(calendar, np.zeros((1, 2)), 1)
    features, products, _ = tabulate(calendar, fit.order, 24000, 24000 + 11 * np.arange(40))
    k, cells = features.shape[1], (2, BLOCK + 5)
    seen = rng.random((40, *cells)) < 0.6
    moment, penalty, scale = rng.normal(size=(k, *cells)), rng.uniform(0.1, 9, (k, *cells)), rng.uniform(1, 2, (k, 2))
    sums = np.tensordot(products.T, seen, 1)
    coefficients, diagonal, leverage = solve(sums, *fit._expansion, moment, penalty, scale)

    gram = np.einsum("ta,tb,tqn->qnab", features, features, seen)
    inverse = np.linalg.inv(gram + np.einsum("aqn,ab->qnab", penalty, np.eye(k)))
    scaled = features[:, :, None] * scale
    np.testing.assert_allclose(coefficients, np.einsum("qnab,bqn->aqn", inverse, moment), atol=1e-10)
    np.testing.assert_allclose(diagonal, np.einsum("qnaa->aqn", inverse))
    plain = np.einsum("taq,qnab,tbq->tqn", scaled, inverse, scaled)
    np.testing.assert_allclose(np.tensordot(products, leverage, 1), plain)
