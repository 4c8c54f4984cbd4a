import numpy as np
import pytest

from streamst.archives import open_archive, simulate
from streamst.errors import InputError
from streamst.fields import Schema
from streamst.fields.names import same_units

GRID = simulate(sites=12, periods=4, grid=True).assign_coords(lat=[70.1, 80.1, 90], lon=[-20.1, -10.1, 0.1, 10.1])
STATIONS = simulate(sites=6, periods=4)


def schema(dataset):
    return Schema.from_arrays(*open_archive(dataset).schema.to_arrays())


def temp(archive):
    return np.stack([field.values[:, 0] for field in archive.fields()])


@pytest.mark.parametrize(
    "dataset",
    [
        GRID.sortby("lat", ascending=False),
        GRID.assign_coords(lon=(GRID.lon % 360).astype(np.float32)).sortby("lon"),
        GRID.transpose("lon", "time", "lat")[["dewpoint", "temp"]],
        GRID.convert_calendar("proleptic_gregorian", use_cftime=True),
        GRID.assign(temp=GRID.temp.assign_attrs(units="degrees Celsius"), extra=GRID.temp),
    ],
)
def test_the_same_grid_written_differently_comes_in_the_stores_order(dataset):
    like = schema(GRID)
    archive = open_archive(dataset, like=like)
    assert archive.schema is like
    np.testing.assert_array_equal(temp(archive), GRID.temp.values.reshape(4, 12))


@pytest.mark.parametrize("network", [STATIONS, STATIONS.drop_vars("station")], ids=["by id", "by place"])
def test_absent_stations_are_missing_and_new_ones_go_at_the_end(network):
    archive = open_archive(network.isel(station=[3, 4, 0, 5, 2]), like=schema(network.isel(station=slice(4))))
    expected = network.temp.values.copy()
    expected[:, 1] = np.nan
    np.testing.assert_array_equal(temp(archive), expected)
    assert archive.schema.domain == schema(network).domain


def test_two_stations_at_one_place_stay_apart_without_ids():
    network = STATIONS.drop_vars("station").assign_coords(
        lat=("station", [1, 1, 2, 3, 4, 5]), lon=("station", [1, 1, 2, 3, 4, 5])
    )
    archive = open_archive(network.isel(station=[5, 0, 4, 1, 3, 2]), like=schema(network))
    np.testing.assert_array_equal(temp(archive), network.temp)


def test_planar_sites_match_across_metres_and_kilometres():
    km = GRID.drop_attrs().rename(lat="y", lon="x")
    metres = km.assign_coords({axis: (axis, km[axis].values * 1000, {"units": "m"}) for axis in "xy"})
    like = schema(km)
    assert open_archive(metres, like=like).schema is like


@pytest.mark.parametrize(
    ("stored", "dataset", "message"),
    [
        (GRID, GRID.assign_coords(lon=GRID.lon + 0.01), "grid is not that of the store"),
        (GRID, GRID.isel(lat=[0, 1]), "2 × 4 cells"),
        (GRID, STATIONS, "grid is not that of the store"),
        (GRID, GRID.convert_calendar("noleap"), "calendar is noleap"),
        (GRID, simulate(sites=12, periods=4, grid=True, frequency="daily"), "are daily, but the store is monthly"),
        (simulate(sites=6, periods=4, frequency="daily"), STATIONS, "are monthly, but the store is daily"),
        (GRID, GRID[["temp"]], "'dewpoint' is absent"),
        (GRID, GRID.assign(temp=GRID.temp.assign_attrs(units="K")), "'temp' is in K, but in degC"),
        (STATIONS, STATIONS.assign_coords(lat=STATIONS.lat + np.eye(6)[2]), r"S00002 is 111\.2 km"),
        (STATIONS.isel(station=[0, 1]), STATIONS.isel(station=[2, 3]), "no station in common"),
    ],
)
def test_what_cannot_continue_the_store_is_refused(stored, dataset, message):
    with pytest.raises(InputError, match=message):
        open_archive(dataset, like=schema(stored))


@pytest.mark.parametrize("pair", [("m/s", "m s**-1"), ("kg/m^2/s", "kg m-2 s-1"), ("°C", "degree_C"), ("K", "kelvin")])
def test_spellings_of_one_unit_are_the_same(pair):
    assert same_units(*pair)


@pytest.mark.parametrize(
    "pair", [("mm", "m"), ("mm/day", "mm/month"), ("degC", "degF"), ("1", "1e-3"), ("0.1 mm", "mm")]
)
def test_different_units_are_told_apart(pair):
    assert not same_units(*pair)


def test_a_file_for_each_station_gives_the_whole_network():
    whole = simulate(sites=9, periods=4)
    order = [4, 0, 8, 2, 6, 1, 7, 3, 5]
    pieces = [whole.isel(time=span, station=[site]) for span in (slice(2), slice(2, 4)) for site in order]
    with open_archive(pieces, ["temp"]) as archive:
        found = np.array([field.values[:, 0] for field in archive.fields()])
        expected = whole.sel(station=list(archive.schema.domain.identities))
        np.testing.assert_array_equal(archive.schema.domain.covariates["elevation"], expected.elevation)
    assert found.shape == (4, 9)
    np.testing.assert_array_equal(found, expected.temp)
