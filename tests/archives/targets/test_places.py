import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamst.archives import read_places, write_dataset
from streamst.errors import InputError
from streamst.fields import Calendar, Coordinate, Domain, Schema, Variable, to_dataset

NETWORK = Domain.from_sites({"lat": [37, 41], "lon": [-109, -102]}, {"Elevation": [1500, 3000]})
PLANE = Domain.from_sites({"x": [4e6, 5e6], "y": [2e6, 3e6]}, units="m")
USUAL = "id,lat,lon,elevation\n007,39.5,-105.25,1600\n012,38,-104,\n"


def read(tmp_path, content, domain=NETWORK):
    (tmp_path / "sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_places(tmp_path / "sites.csv", domain)


@pytest.mark.parametrize(
    "content",
    [
        USUAL,
        USUAL.encode("utf-8-sig"),
        USUAL.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + USUAL.replace(",", ";").replace(".", ","),
        "My stations\n\n" + USUAL.replace("\n", ",\n,,,\n"),
        USUAL.replace("lat,lon,elevation", ' Latitude (°N), "LONG", Elev (m)').encode("cp1252"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    places = read(tmp_path, content)
    assert (places.dims, places.per_site("id").tolist()) == (("site",), ["007", "012"])
    np.testing.assert_array_equal(places.positions, NETWORK.locate({"lat": [39.5, 38], "lon": [-105.25, -104]}))
    np.testing.assert_array_equal(places.covariates["Elevation"], [1600, np.nan])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("lat,lon\n", "no places"),
        ("39,-105\n", "headed lat and lon"),
        ("x,y\n1,2\n", "placed by lat and lon"),
        ("lat,lon\n39,-105\n\n39,west\n", "line 4 has 'west'"),
        ("lat,lon\n39,\n", "line 2 has no lon"),
        ("lat,lon\n-105,39\n", "line 2 .* swapped"),
        ("lat,lon\n39,5,-105,2\n", "line 2 has 4 cells"),
        ('lat,lon,elevation\n39,-105,"1,600"\n', "line 2 has '1,600'"),
        ("lat,latitude,lon\n39,39,-105\n", "keep one"),
        (b"PK\x03\x04", "as CSV"),
    ],
)
def test_a_bad_table_is_refused_by_name_and_line(tmp_path, content, words):
    with pytest.raises(InputError, match=f"sites.csv: .*{words}"):
        read(tmp_path, content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"lost\.csv: there is no such file"):
        read_places(tmp_path / "lost.csv", NETWORK)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda c: xr.Dataset({k: ("n", v) for k, v in c.items()})])
def test_columns_in_memory_lie_along_site(form):
    places = read_places(form({"lat": [39.0], "lon": [255.0], "ELEVATION": [1600], "name": ["Denver"]}), NETWORK)
    assert (places.dims, places.per_site("name").tolist(), places.covariates["Elevation"]) == (
        ("site",),
        ["Denver"],
        1600,
    )
    assert (places.axes["lon"], places.covariates["lon"]) == (255, -105)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_grid_keeps_its_dimensions_and_its_timeless_variables(tmp_path, suffix):
    height = np.arange(6.0).reshape(3, 2)
    grid = xr.Dataset(
        {"elevation": (("lon", "lat"), height), "temp": (("time", "lon", "lat"), np.zeros((2, 3, 2)))},
        {"lat": [38.0, 39.0], "lon": [-106.0, -105.0, -104.0], "time": pd.date_range("2000", periods=2)},
    )
    write_dataset(grid, tmp_path / f"grid{suffix}")
    places = read_places(tmp_path / f"grid{suffix}", NETWORK)
    assert (places.dims, set(places.covariates)) == (("lon", "lat"), {"lat", "lon", "Elevation"})
    np.testing.assert_array_equal(places.covariates["Elevation"], height.ravel())
    assert read_places(xr.Dataset(coords={"lon": grid.lon, "lat": grid.lat}), NETWORK).shape == (2, 3)


def test_lengths_are_in_the_units_of_the_stream_unless_they_state_their_own():
    grid = xr.Dataset(coords={"x": ("x", [4500.0], {"units": "km"}), "y": ("y", [2500.0], {"units": "km"})})
    for source in (grid, {"x": 4.5e6, "y": 2.5e6}, {"x_km": 4500, "Y (km)": 2500}):
        places = read_places(source, PLANE)
        np.testing.assert_allclose(places.positions, [[4500, 2500]])
        np.testing.assert_allclose(places.covariates["x"], 4.5e6)


def test_axes_take_the_names_that_the_stream_gave_them():
    axes = {name: Coordinate(("n",), np.array([10.0, 11.0])) for name in ("latitude", "longitude")}
    domain = Domain(("n",), (2,), axes, {"lat": "latitude", "lon": "longitude"})
    assert set(read_places({"lat": 10, "lon": 11}, domain).covariates) == {"latitude", "longitude"}


def test_only_places_far_outside_are_warned_of(caplog):
    read_places({"x": 5.1e6, "y": 2.5e6}, PLANE)
    assert not caplog.text
    read_places({"x": 4500, "y": 2500}, PLANE)
    assert "1 of 1 places lie far outside" in caplog.text


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_odd_columns_do_not_stop_a_result_from_being_written(tmp_path, suffix):
    places = read(tmp_path, "site,lat,lon,time,a_mean,wind m/s,% trees\nA,39,-105,3,4,5,6\nA,38,-104,3,4,5,6\n")
    schema = Schema(Calendar("monthly"), places, (Variable("a"),))
    path = tmp_path / f"out{suffix}"
    write_dataset(to_dataset(schema, [24000], {"a": {"mean": np.ones((1, 2))}}, title=""), path)
    found = pd.read_csv(path) if suffix == ".csv" else xr.load_dataset(path)
    columns = {name: np.ravel(found[name]).tolist() for name in ("site", "lat", "wind m_s", "_trees", "a_mean")}
    assert columns == {"site": ["A", "A"], "lat": [39, 38], "wind m_s": [5, 5], "_trees": [6, 6], "a_mean": [1, 1]}
    assert set(pd.to_datetime(np.ravel(found["time"]))) == {pd.Timestamp("2000-01-01")}
