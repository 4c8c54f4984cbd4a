import numpy as np
import pytest

from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.zonal_grid import Rings
from streamst.maths.dynbps.zonal_kernel import ZonalKernel, shared_zonal_kernel
from tests.maths.dynbps.test_filtering import ALPHA, RHO, assert_matches, oracle, problem, run


def globe(lat, lon, radius=6371.0):
    lat, lon = np.meshgrid(*(np.radians(np.asarray(each, float)) for each in (lat, lon)), indexing="ij")
    return radius * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1).reshape(-1, 3)


GRIDS = {
    "poles": globe(np.linspace(90, -90, 5), np.arange(0, 360, 60)),
    "gaussian": globe(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(4)[0])), np.arange(-180, 180, 72)),
    "one hemisphere": globe([10, 35, 70, 90], np.arange(330, 0, -60)),
    "shuffled": np.random.default_rng(0).permutation(globe([-90, -20, 20, 90], np.arange(5, 360, 90))),
    "one ring": globe([0], np.arange(0, 360, 40)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_basis_is_orthonormal_and_diagonalises_the_correlation(name, monkeypatch):
    monkeypatch.setattr("streamst.maths.dynbps.zonal_kernel.BLOCK", 200)
    positions = GRIDS[name]
    kernel, unit = shared_zonal_kernel(positions, 5000.0), np.eye(len(positions))
    basis = kernel.to_basis(unit)
    expected = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=-1) / 5000)
    np.testing.assert_allclose(basis @ basis.T, unit, atol=1e-13)
    np.testing.assert_allclose(kernel.to_sites(basis * kernel.eigenvalues), expected, atol=1e-13)
    some = np.arange(len(positions))[::-1][np.arange(len(positions)) % 3 > 0]
    np.testing.assert_allclose(kernel.between(some, kernel.eigenvalues), expected[np.ix_(some, some)], atol=1e-13)
    variances = kernel.per_site(kernel.site_variances(kernel.distinct(kernel.eigenvalues[None] ** 2)))
    np.testing.assert_allclose(variances[0], (expected**2).sum(1))


@pytest.mark.parametrize(("name", "p", "missing"), [("poles", 0, 0.0), ("gaussian", 2, 0.0), ("shuffled", 2, 0.1)])
def test_the_filter_agrees_with_the_whole_joint_gaussian(name, p, missing):
    positions = GRIDS[name] / 10
    _, designs, values = problem(n=len(positions), p=p, missing=missing)
    values[3] = np.nan
    dynamics = Dynamics(shared_zonal_kernel(positions, 400.0), (1 - ALPHA) / ALPHA, RHO, p, 0.5, 2.0)
    for t, batch in enumerate(run(dynamics, designs, values, "zonal")):
        for j in range(2):
            assert_matches(dynamics, batch, designs[t], oracle(positions, designs, j).condition(values, t + 1), t, j)


def test_a_basis_in_single_precision_gives_the_filter_to_five_digits(monkeypatch):
    positions, found = globe(np.linspace(90, -90, 13), np.arange(0, 360, 15)), []
    values = np.random.default_rng(0).normal(size=(6, 2, len(positions)))
    values[2, :, 40] = np.nan
    for most in (10**9, 0):
        monkeypatch.setattr("streamst.maths.dynbps.zonal_grid.MOST_DOUBLE", most)
        kernel = ZonalKernel(positions, 8000.0, Rings.find(positions))
        dynamics = Dynamics(kernel, (1 - ALPHA) / ALPHA, RHO)
        last = list(run(dynamics, np.empty((6, 0, len(positions))), values, "zonal"))[-1]
        found.append(np.r_[last.mean.ravel(), last.covariance.latent(dynamics).ravel()])
    assert 0 < np.abs(found[1] - found[0]).max() < 2e-5


def test_a_repeated_column_is_traced_to_the_first():
    rings = Rings.find(globe([-90, 0, 90], [0, 90, 180, 270, 360]))
    assert rings.sources.tolist() == [0, 1, 2, 3, 0, 5, 6, 7, 8, 5, 10, 11, 12, 13, 10]


def test_single_precision_coordinates_are_a_grid():
    lat, lon = np.float32([-89.9, -0.1, 0.1, 89.9]), np.float32(np.arange(3600) / 10 + 0.05)
    rings = Rings.find(globe(lat, lon))
    assert rings.sites.shape == (4, 3600)
    assert rings.mirrored


@pytest.mark.parametrize(
    "positions",
    [
        globe([-30, 0, 30], np.arange(0, 300, 30)),
        globe([-30, 0, 30], [0, 90, 181, 270]),
        globe([-30, 0, 30], np.arange(0, 360, 30))[1:],
        globe([-30, 0, 0, 30], np.arange(0, 360, 30)),
        np.vstack([globe([0], [0, 120, 240]), globe([30], [60, 180, 300])]),
        globe([90], [0, 90, 180, 270]),
        GRIDS["poles"][:, :2],
        np.empty((0, 3)),
    ],
)
def test_anything_but_a_full_grid_is_not_taken_for_one(positions):
    assert Rings.find(positions) is None
