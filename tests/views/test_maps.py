import numpy as np
import pytest
from matplotlib.figure import Figure

from streamst.fields import Coordinate, Domain
from streamst.views.maps import SiteMap, coastlines


def curved(lat, lon):
    coordinates = {"lat": Coordinate(("j", "i"), lat), "lon": Coordinate(("j", "i"), lon)}
    return Domain(("j", "i"), lat.shape, coordinates, {"lat": "lat", "lon": "lon"})


def test_the_shore_of_iceland_lies_where_an_atlas_has_it():
    island = max(coastlines(-30, -10, 62, 68), key=len)
    np.testing.assert_allclose([island.min(0), island.max(0)], [[-24.53, 63.39], [-13.5, 66.54]], atol=0.15)
    np.testing.assert_array_equal(island[0], island[-1])


def test_shores_are_clipped_to_a_box_across_the_date_line():
    points = np.vstack(coastlines(170, 195, 60, 70))
    assert (points.min(0)[0], points.max(0)[0]) == (170, 195)
    assert points[:, 1].min() >= 60 and points[:, 1].max() <= 70
    assert np.hypot(*(points - [190.35, 66.08]).T).min() < 0.2  # Cape Dezhnev


def test_the_cuts_through_siberia_and_antarctica_are_not_shores():
    assert coastlines(179, 181, 67, 68.5) == coastlines(-5, 5, -90, -75) == coastlines(175, 185, -90, -86) == []


def test_the_mekong_is_not_a_coast():
    assert coastlines(104.5, 106.5, 14, 16) == []


def test_a_larger_box_has_a_coarser_shore():
    def in_brittany(*box):
        return (np.abs(np.vstack(coastlines(*box)) - [-3, 48]) < 2).all(1).sum()

    assert in_brittany(-6, 0, 45, 51) > 2 * in_brittany(-20, 20, 35, 60) > 4 * in_brittany(-180, 180, -90, 90) > 0


def test_a_grid_over_the_pole_is_drawn_from_above_without_smearing():
    x, y = np.meshgrid(*2 * [np.linspace(-20, 20, 40)])
    lat, lon = 90 - np.hypot(x, y), np.degrees(np.arctan2(x, -y))
    axes = Figure().add_subplot()
    mesh = SiteMap(curved(lat, lon)).draw(axes, x.ravel(), units="m")
    corners = mesh.get_coordinates()
    assert np.abs(mesh.get_array() - corners[1:, 1:, 0]).max() < 0.6  # half a cell, and a pixel
    assert axes.get_aspect() == 1
    assert mesh.colorbar.ax.get_ylabel() == "m"


def test_a_rotated_grid_across_the_date_line_keeps_its_cells_and_gets_its_shores():
    x, y = np.meshgrid(np.linspace(-10, 10, 11), np.linspace(-4, 4, 5))
    axes = Figure().add_subplot()
    mesh = SiteMap(curved(60 + y + 0.1 * x, (x - 0.5 * y) % 360 - 180)).draw(axes, x.ravel())
    np.testing.assert_array_equal(mesh.get_array(), x)
    assert axes.get_xlim() == pytest.approx((166.5, 193.5))
    assert np.nanmin(axes.lines[-1].get_xdata()) < 180 < np.nanmax(axes.lines[-1].get_xdata())
