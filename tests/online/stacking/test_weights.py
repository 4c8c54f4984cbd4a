from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from streamst.maths.stacking_scores import DOF, energies
from streamst.online.stacking.weights import CrpsWeights, LateMemberWeights, Verification


def weights_after(locations, scales, draw):
    forecasts = (
        np.ones((1, 2, 1, len(locations), 200), np.float32)
        * np.array([locations, scales], np.float32)[:, None, :, None]
    )
    weigher = CrpsWeights(300.0, (1, len(locations)))
    state = weigher.start()
    for _ in range(400):
        found = energies(forecasts, draw((1, 1, 200)), np.zeros((1, 1, 200)), np.full((1, 1, 200), 1 / 200))
        state = weigher.step(state, found[0])
    return state.weights[0, :, 0]


def test_online_weights_find_the_mixture_that_made_the_data():
    rng, truth, centres = np.random.default_rng(0), [0.7, 0.3, 0.0], [0.0, 2.0, -3.0]
    found = weights_after(
        centres, [1, 1, 1], lambda size: rng.choice(centres, size, p=truth) + rng.standard_t(DOF, size)
    )
    np.testing.assert_allclose(found, truth, atol=0.02)


def test_online_weights_prefer_the_calibrated_spread():
    rng, scales = np.random.default_rng(0), np.array([0.5, 1.0, 2.0])
    assert abs(weights_after([0, 0, 0], scales, lambda size: rng.standard_t(DOF, size)) @ scales - 1) < 0.06


def test_a_component_that_abstains_is_scored_as_the_mixture_of_its_substitutes():
    rng, weights = np.random.default_rng(0), np.array([0.2, 0.3, 0.4, 0.1])
    location, scale, values = rng.normal(size=(4, 9)), rng.uniform(0.5, 2, (4, 9)), rng.normal(size=9)
    present, preferred = rng.random((4, 9)) < [[1], [0.7], [0.5], [0.5]], np.array([0.25, 0.75, 0, 0])
    forecasts, one = np.array([location, scale], np.float32)[None, :, None], np.ones((1, 1, 9))
    due = Verification(
        forecasts, one * values, 0 * one, one > 0, one, None, present[None, None], preferred[None, None, :, None]
    )

    # The CRPS by its definition, of normals with the mean distance of these t distributions.
    sd, x = scale * stats.t(DOF).expect(abs) / np.sqrt(2 / np.pi), np.linspace(-25, 25, 200_001)[:, None]
    expected = 0.0
    for site, here in enumerate(present.T):
        own = weights * here + weights[~here].sum() * preferred * here / (preferred @ here)
        cdf = stats.norm.cdf(x, location[:, site], sd[:, site]) @ own
        expected += np.trapezoid((cdf - (x[:, 0] >= values[site])) ** 2, x[:, 0])
    assert weights @ due.energies[0] @ weights / 2 == pytest.approx(expected, rel=1e-3)


def test_a_late_member_is_judged_only_from_when_it_forecasts():
    weigher = LateMemberWeights(CrpsWeights(180.0, (1, 1)), 1)
    state, absent = weigher.start(), np.array([True, False])[None, None, :, None]
    for _ in range(50):
        state = weigher.learn(state, SimpleNamespace(energies=np.full((1, 2, 2), 2.4), present=absent))
    assert state.weights.ravel().tolist() == [1, 0]
    # The CRPS of a share s of it is (1 − s)² + 0.2.
    state = weigher.learn(state, SimpleNamespace(energies=np.array([[[2.4, 0.4], [0.4, 0.4]]]), present=None))
    assert state.weights[0, 1, 0] == pytest.approx((2 - 0.02) / (2 + 0.5))
