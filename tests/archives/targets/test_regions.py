import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamst.archives import open_archive, read_regions, write_dataset
from streamst.errors import InputError
from streamst.fields import Calendar, Domain, Schema, Variable, to_dataset

GRID = xr.DataArray(np.ones((13, 36)), {"lat": np.arange(-30.0, 31, 5), "lon": np.arange(0.0, 360, 10)})
PLANE = Domain.from_sites({"x": [0, 1, 2], "y": [5, 6, 7]})


def domain_of(field):
    return open_archive(field.expand_dims(time=pd.date_range("2000", periods=2))).schema.domain


@pytest.fixture(scope="module")
def globe():
    return domain_of(GRID)


def by_area(inside):
    return (GRID * inside * np.cos(np.radians(GRID.lat))).values.ravel()


@pytest.mark.parametrize("spec", ["nino3.4", "Niño 3.4", "-5,5,-170,-120", "box=-5, 5, 190, 240", (-5, 5, 190, -120)])
def test_a_box_includes_its_edges_in_either_convention(globe, spec):
    (weights,) = read_regions(spec, globe).values()
    np.testing.assert_allclose(weights, by_area((abs(GRID.lat) <= 5) & (GRID.lon >= 190) & (GRID.lon <= 240)))


def test_a_box_may_cross_any_meridian_or_circle_the_globe(globe):
    regions = read_regions(["date=0,0,170,-170", "zero=0,0,-10,10", "ring=0,0,-180,180", "all"], globe)
    counts = {name: np.count_nonzero(each) for name, each in regions.items()}
    assert counts == {"date": 3, "zero": 3, "ring": 36, "all": GRID.size}
    np.testing.assert_allclose(np.cos(np.radians(globe.regions(regions).axes["lon"][:2])), [-1, 1])


def test_stations_in_a_plane_weigh_the_same():
    assert read_regions("east=1,2,0,9", PLANE)["east"].tolist() == [0, 1, 1]


def test_uneven_and_curvilinear_cells_weigh_as_their_areas(globe):
    uneven = domain_of(xr.DataArray(np.ones((2, 4)), {"y": [0.0, 1], "x": [0.0, 1, 4, 7]}))
    np.testing.assert_allclose(read_regions("all", uneven)["all"][:4] * 3, [1, 2, 3, 3])
    lat, lon = (each.values for each in xr.broadcast(GRID.lat, GRID.lon))
    curved = domain_of(xr.DataArray(GRID.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i")))
    np.testing.assert_allclose(read_regions("all", curved)["all"], by_area(1), rtol=0.01)


def test_a_mask_is_matched_by_place_and_may_hold_fractions_and_gaps(globe, tmp_path):
    mask = (GRID * GRID.lon / 360).where(GRID.lat > 0)
    mask.T.sortby("lat", ascending=False).to_dataset(name="land").to_netcdf(tmp_path / "north.nc")
    regions = read_regions([tmp_path / "north.nc", f"named={tmp_path / 'north.nc'}", mask], globe)
    assert list(regions) == ["north", "named", "mask"]
    for weights in regions.values():
        np.testing.assert_allclose(weights, by_area(mask.fillna(0)))
    np.testing.assert_allclose(read_regions({"n": GRID.lat[::-1] > 0}, globe)["n"], by_area(GRID.lat > 0))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("1,2,3,4", "none of the stream's"),
        ("1,2,3", "four numbers"),
        ("5,-5,0,10", "backwards"),
        ("120,170,-5,5", "poles"),
        ("atlantis", "nino3.4"),
        ("lost.nc", "no such file"),
        (["all", "all"], "two regions"),
        ([], "no region"),
        (GRID * 2, "from 2 to 2"),
        (GRID[1:], "its grid is not"),
    ],
)
def test_a_bad_region_is_refused_with_the_cure(globe, spec, words):
    with pytest.raises(InputError, match=words):
        read_regions(spec, globe)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_results_for_regions_are_written_under_their_names(globe, tmp_path, suffix):
    schema = Schema(Calendar("monthly"), globe.regions(read_regions(["nino3.4", "all"], globe)), (Variable("a"),))
    path = tmp_path / f"out{suffix}"
    write_dataset(to_dataset(schema, [24000], {"a": {"mean": np.ones((1, 2))}}, title=""), path)
    result = pd.read_csv(path) if suffix == ".csv" else xr.load_dataset(path)
    assert list(result["region"].values) == ["nino3.4", "all"]
    np.testing.assert_allclose([result["lat"][0], result["lon"][0]], [0, 215], atol=1e-9)
