"""Tiles, their blend, and draws over a whole domain."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streamst.maths.kernels import Vecchia
from streamst.maths.tiling import Tiling

rng = np.random.default_rng(0)
LAT, LON = np.radians(np.mgrid[-90:91:10, 0:361:10].reshape(2, -1))
DOMAINS = {
    "scattered": rng.uniform(0, 1000, (700, 2)),
    "clustered": np.r_[rng.normal(0, 1, (400, 2)), rng.normal(500, 100, (100, 2))],
    "line": np.c_[np.arange(300.0), np.zeros(300)],
    "globe": 6371 * np.c_[np.cos(LAT) * np.cos(LON), np.cos(LAT) * np.sin(LON), np.sin(LAT)],
}


def weights(tiling, places):
    out = np.zeros((len(tiling.sites), len(places)))
    for row, (where, share) in zip(out, tiling.blend(places), strict=True):
        row[where] = share
    return out


@pytest.mark.parametrize("name", DOMAINS)
def test_tiles_are_small_and_their_weights_sum_to_one_over_their_own_sites(name):
    positions = DOMAINS[name]
    tiling = Tiling.of(positions, 50)
    assert max(map(len, tiling.sites)) <= 50
    assert sum(map(len, tiling.sites)) < 3 * len(positions)
    np.testing.assert_allclose(weights(tiling, positions).sum(0), 1.0)
    for sites, (where, _) in zip(tiling.sites, tiling.blend(positions), strict=True):
        np.testing.assert_array_equal(sites, where)


def test_weights_have_no_step_along_a_line_that_leaves_the_domain():
    found = weights(Tiling.of(DOMAINS["scattered"], 50), np.linspace([-200, -100], [1200, 1100], 5000))
    np.testing.assert_allclose(found.sum(0), 1.0)
    assert np.abs(np.diff(found)).max() < 0.02


def test_sites_at_one_place_stay_together():
    assert [len(each) for each in Tiling.of(np.zeros((30, 2)), 10).sites] == [30]


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("share", [0.05, 1.5])
def test_whole_domain_draws_have_the_exponential_correlation(name, share):
    apart = cdist(DOMAINS[name], DOMAINS[name])
    field = Vecchia(DOMAINS[name], share * apart.max())
    factor = field.colour(np.eye(field.size))
    error = factor.T @ factor - np.exp(-apart / (share * apart.max()))
    assert np.abs(error).max() < 0.04
    assert np.abs(error.diagonal()).max() < 0.005


@pytest.mark.parametrize("sites", [1, 2, 17])
def test_draws_at_a_few_sites_are_exact(sites):
    positions = DOMAINS["scattered"][:sites]
    factor = Vecchia(positions, 300.0).colour(np.eye(sites))
    np.testing.assert_allclose(factor.T @ factor, np.exp(-cdist(positions, positions) / 300), atol=1e-7)
