from dataclasses import replace

import numpy as np
import pytest

from streamst.maths.dynbps import filtering, sequential
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.kernels import Kernel


def dynamics_of(sites, rng):
    positions = rng.uniform(0, 100, (sites, 2))
    positions[-1] = positions[0]
    return Dynamics(Kernel(positions, 60.0), np.array([sequential.LEAST_NOISE, 0.03, 0.7]), np.array([1.0, 0.85, 0.0]))


@pytest.mark.parametrize(("sites", "variables"), [(1, 1), (2, 2), (9, 1), (23, 3)])
def test_readings_taken_one_at_a_time_give_the_dense_filter(sites, variables):
    rng = np.random.default_rng(sites)
    dynamics, fields = dynamics_of(sites, rng), rng.normal(size=(12, variables, sites))
    fields[2:][rng.random(fields[2:].shape) < 0.2] = np.nan
    fields[3, :, ::3] = fields[5] = fields[7, 0] = fields[9, -1, ::2] = np.nan
    plain = fast = filtering.start(dynamics, variables, backend="dense")
    for values in fields:
        plain, innovation = filtering.step(dynamics, plain, np.empty((0, sites)), values, "dense")
        fast, filled = sequential.step(dynamics, fast, values)
        for name in ("mean", "scatter", "dof", "log_determinant", "age", "recent_gaps"):
            np.testing.assert_allclose(getattr(fast, name), getattr(plain, name), rtol=1e-8, atol=1e-8, err_msg=name)
        np.testing.assert_allclose(fast.covariance.matrices, plain.covariance.matrices, atol=1e-11)
        assert (filled is None) == (innovation.filled_variance is None)
        if filled is not None:
            np.testing.assert_allclose(filled, innovation.filled_variance, rtol=1e-8)


def test_a_settled_filter_gives_the_same_digits_after_a_restart():
    rng = np.random.default_rng(0)
    dynamics = replace(dynamics_of(6, rng), rho=np.full(3, 0.5))
    batch = filtering.start(dynamics, 2, backend="dense")
    for values in rng.normal(size=(60, 2, 6)):
        batch = sequential.step(dynamics, batch, values)[0]
    assert batch.covariance.steady
    restored = replace(batch, covariance=Dense(batch.covariance.matrices))
    on, again = (sequential.step(dynamics, each, values)[0] for each in (batch, restored))
    np.testing.assert_array_equal(on.mean, again.mean)
    np.testing.assert_array_equal(on.log_determinant, again.log_determinant)
