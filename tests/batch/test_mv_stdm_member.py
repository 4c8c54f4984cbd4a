import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

from streamst.fields import Calendar, Domain, Schema
from streamst.fields.schema import Variable
from streamst.maths.wendland import lattice_within
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.fitted.mv_stdm import MvStdm

SITES = np.random.default_rng(0).uniform(0, 100, (2, 60))
SCHEMA = Schema(Calendar("monthly"), Domain.from_sites({"x": SITES[0], "y": SITES[1]}), (Variable("a"), Variable("b")))


def learned(most, own=0.6):
    lattice = lattice_within(SCHEMA.domain.positions, most)
    transition = own * np.eye(2)[..., None] + np.random.default_rng(1).uniform(-0.15, 0.15, (2, 2, len(lattice.nodes)))
    arrays = {"nodes": lattice.nodes, "spacing": np.array([lattice.spacing]), "transition": transition}
    return lattice, arrays | {"tau2": np.array([4.0, 9.0]), "sigma2": np.array([0.3, 0.6])}


def seen(values):
    return Observation(0, values, values, np.isfinite(values).astype(float), np.empty((0, values.shape[1])))


def test_the_member_is_a_kalman_filter():
    (lattice, fit), rng, member = learned(15), np.random.default_rng(2), MvStdm(SCHEMA, 60, 2)
    basis, sar = lattice.basis(SCHEMA.domain.positions).toarray(), lattice.autoregression()
    design, noise = block_diag(basis, basis), fit["sigma2"].repeat(60)
    move = np.block([[np.diag(each) for each in row] for row in fit["transition"]])
    innovation = np.kron(np.diag(fit["tau2"]), np.linalg.inv(sar.T @ sar))
    state, mean, covariance = member.promote(None, fit), np.zeros(len(move)), solve_discrete_lyapunov(move, innovation)
    for gaps in ([0.3, 0.3], [0, 0], [0, 1], [1, 1], [0.5, 0.1]):
        values = np.where(rng.random((2, 60)) < np.array(gaps)[:, None], np.nan, rng.standard_normal((2, 60)))
        state, known = member.step(state, seen(values)), np.isfinite(values).ravel()
        mean, covariance, rows = move @ mean, move @ covariance @ move.T + innovation, design[known]
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(noise[known]))
        mean, covariance = mean + gain @ (values.ravel()[known] - rows @ mean), covariance - gain @ rows @ covariance
    leads = [1, 2, 7, 13]
    forecast = MvStdm(SCHEMA, 60, 2).predict(state, ForecastRequest(0, np.array(leads)))
    for lead in range(1, 14):
        mean, covariance = move @ mean, move @ covariance @ move.T + innovation
        if lead in leads:
            np.testing.assert_allclose(forecast.location[leads.index(lead)].ravel(), design @ mean, atol=1e-9)
            variance = np.diag(design @ covariance @ design.T) + noise
            np.testing.assert_allclose(forecast.scale[leads.index(lead)].ravel() ** 2, variance, rtol=1e-9)


def test_an_explosive_fit_gives_bounded_forecasts():
    member = MvStdm(SCHEMA, 60, 2)
    state = member.step(member.promote(None, learned(15, own=1.4)[1]), seen(np.ones((2, 60))))
    forecast = member.predict(state, ForecastRequest(0, np.array([1200])))
    assert np.abs(forecast.location).max() < 0.01
    assert forecast.scale.max() < 50


@pytest.mark.parametrize("most", [15, 45])
def test_a_new_fit_keeps_the_field_even_on_other_nodes_and_more_sites(most):
    member, outlook = MvStdm(SCHEMA, 50, 2), ForecastRequest(0, np.array([1]))
    state = member.step(member.promote(None, learned(15)[1]), seen(np.full((2, 50), 2.0)))
    grown = MvStdm(SCHEMA, 60, 2)
    location = grown.predict(grown.promote(state, learned(most)[1]), outlook).location
    assert location.shape == (1, 1, 2, 60)
    assert location.mean() == pytest.approx(0.6 * 2, abs=0.25)
