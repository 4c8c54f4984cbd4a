import numpy as np
import pytest
from scipy.stats import multivariate_normal

from streamst.maths.dynbps import filtering
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.spectral import Spectral
from streamst.maths.kernels import Kernel
from tests.joint_gaussian import JointGaussian

ALPHA, RHO = np.array([0.7, 0.95]), np.array([1.0, 0.6])
BACKENDS = ["dense", "spectral"]


def problem(n=14, steps=9, p=2, q=2, missing=0.15, seed=0):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 1000, (n, 2))
    positions[1] = positions[0]
    designs = rng.normal(size=(steps, p, n))
    designs[:, :1] = 1.0
    values = rng.normal(size=(steps, q, n)).cumsum(0)
    values = np.where(rng.random((steps, 1, n)) < missing, np.nan, values)
    return positions, designs, values


def dynamics_of(positions, p):
    return Dynamics(Kernel(positions, 400.0), (1 - ALPHA) / ALPHA, RHO, p, drift=0.5, state_prior=2.0)


def run(dynamics, designs, values, backend):
    batches = [filtering.start(dynamics, values.shape[1], 3.0, backend)]
    for design, field in zip(designs, values, strict=True):
        batches.append(filtering.step(dynamics, batches[-1], design, field, backend)[0])
    return batches[1:]


def oracle(positions, designs, j):
    return JointGaussian(positions, designs, alpha=ALPHA[j], range_=400.0, rho=RHO[j], c0=2.0, drift=0.5, psi0=3.0)


def assert_matches(dynamics, batch, design, joint, t, j):
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(filtering.signal(batch.mean, design)[j], joint.mean[t], **close)
    np.testing.assert_allclose(batch.covariance.blocks(dynamics).signal(design)[j], joint.variance[t], **close)
    np.testing.assert_allclose(batch.scatter[j], joint.scatter, **close)
    assert batch.dof == joint.dof
    np.testing.assert_allclose(batch.log_determinant[j], np.linalg.slogdet(joint.observed)[1], **close)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("p", "missing"), [(0, 0.0), (0, 0.2), (3, 0.0), (3, 0.2)])
def test_filter_agrees_with_the_whole_joint_gaussian(backend, p, missing):
    positions, designs, values = problem(p=p, missing=missing, steps=25)
    values[3] = np.nan
    dynamics = dynamics_of(positions, p)
    for t, batch in enumerate(run(dynamics, designs, values, backend)):
        for j in range(2):
            assert_matches(dynamics, batch, designs[t], oracle(positions, designs, j).condition(values, t + 1), t, j)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_site_that_joins_late_is_as_if_it_had_been_missing(backend):
    positions, designs, values = problem()
    known = np.arange(14) % 4 != 2
    values[:5, :, ~known] = np.nan
    narrow, wide = dynamics_of(positions[known], 2), dynamics_of(positions, 2)
    batch = run(narrow, designs[:5, :, known], values[:5, :, known], backend)[-1]
    batch = filtering.extend(narrow, batch, wide, known, backend)
    for t in range(5, 9):
        batch = filtering.step(wide, batch, designs[t], values[t], backend)[0]
    for j in range(2):
        assert_matches(wide, batch, designs[-1], oracle(positions, designs, j).condition(values), 8, j)


def test_the_back_end_follows_the_gaps_and_the_answer_does_not():
    positions, designs, values = problem(n=120, steps=130, p=0, missing=0.0)
    values[5, :, :60] = np.nan
    values[100, :, 7] = np.nan
    dynamics = dynamics_of(positions, 0)
    chosen, dense = (run(dynamics, designs, values, backend) for backend in ("auto", "dense"))
    assert [type(chosen[t].covariance) for t in (4, 5, -1)] == [Spectral, Dense, Spectral]
    for first, second in zip(chosen, dense, strict=True):
        np.testing.assert_allclose(first.mean, second.mean, atol=1e-9)
        np.testing.assert_allclose(first.covariance.dense(dynamics), second.covariance.matrices, atol=1e-9)


def test_recognising_settled_rows_changes_nothing(monkeypatch):
    monkeypatch.setattr("streamst.maths.dynbps.spectral.MANY_SITES", 0)
    positions, designs, values = problem(n=200, steps=70, p=3, missing=0.0)
    designs[:] = designs[0]
    dynamics = dynamics_of(positions, 3)
    fast, dense = (run(dynamics, designs, values, backend) for backend in ("spectral", "dense"))
    assert 0 < len(dynamics.kernel._familiar[0]) < 150
    for first, second in zip(fast, dense, strict=True):
        np.testing.assert_allclose(first.covariance.dense(dynamics), second.covariance.matrices, rtol=0, atol=1e-9)


def test_a_settled_dense_filter_notices_a_new_gap():
    positions, designs, values = problem(n=5, steps=120, p=0, missing=0.0)
    values[-2, :, 3] = np.nan
    dynamics = dynamics_of(positions, 0)
    batches = run(dynamics, designs, values, "dense")
    assert batches[-3].covariance.settled is not None
    assert_matches(dynamics, batches[-1], designs[-1], oracle(positions, designs, 0).condition(values), 119, 0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("absent_everywhere", [False, True])
def test_partial_rows_give_the_exact_mean_given_sigma_and_teach_sigma_nothing(backend, absent_everywhere):
    positions, designs, values = problem(q=3, steps=4)
    values[-1, 0, [2, 5]] = values[-1, 1, [5, 6, 9]] = np.nan
    if absent_everywhere:
        values[-1, 2] = np.nan
    dynamics = dynamics_of(positions, 2)
    before, after = run(dynamics, designs, values, backend)[-2:]
    joint = oracle(positions, designs, 0).condition(values, 3)
    rows = joint.covariance[-14:, -14:]
    seen = np.isfinite(values[-1]).ravel()
    observed = np.kron(before.scatter[0], rows + joint.noise * np.eye(14))[np.ix_(seen, seen)]
    residual = (values[-1] - joint.mean[-1]).ravel()[seen]
    change = np.kron(before.scatter[0], rows)[:, seen] @ np.linalg.solve(observed, residual)
    np.testing.assert_allclose(
        filtering.signal(after.mean, designs[-1])[0], joint.mean[-1] + change.reshape(3, 14), atol=1e-9
    )
    np.testing.assert_allclose(after.scatter[0], joint.condition(values).scatter, rtol=1e-9)


def test_the_evidence_ranks_candidates_as_the_joint_likelihood_does():
    positions, designs, values = problem(q=1)
    batch = run(dynamics_of(positions, 2), designs, values, "dense")[-1]
    sigmas = np.geomspace(0.05, 500, 400)
    evidence = []
    for j in range(2):
        joint = oracle(positions, designs, j).condition(values)
        unit = multivariate_normal(cov=joint.observed)
        likelihood = unit.logpdf(joint.data.T / np.sqrt(sigmas)[:, None]) - len(joint.data) / 2 * np.log(sigmas)
        evidence.append(np.logaddexp.reduce(likelihood - np.log(sigmas) - 1.5 / sigmas))
    np.testing.assert_allclose(np.diff(batch.log_evidence()), np.diff(evidence), rtol=1e-6)
