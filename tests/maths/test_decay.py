import numpy as np
import pytest

from streamst.maths.kernels import decay


@pytest.mark.parametrize("rate", [1e-9, 0.003, 1.0, 1e6])
def test_decay_is_the_exponential_at_any_distance(rate):
    distances = np.r_[0, np.geomspace(1e-9, 1e5, 2999)].reshape(30, 100)
    for layout in (distances, distances.T):
        np.testing.assert_allclose(decay(layout, rate), np.exp(-rate * layout), rtol=0, atol=1e-15)
    assert decay(distances, rate)[0, 0] == 1
