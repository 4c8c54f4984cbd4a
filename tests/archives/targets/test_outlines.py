"""Regions from GeoJSON, shapefiles and labelled masks."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapefile
import shapely
import xarray as xr

import streamst
from streamst.archives import open_archive, read_regions
from streamst.errors import InputError
from streamst.fields import EARTH_RADIUS, Domain
from streamst.fields.domain import GridMapping
from streamst.service.http import parameters
from tests.cli.commands import attempt, run

GRID = xr.DataArray(np.ones((36, 72)), {"lat": np.arange(87.5, -90, -5), "lon": np.arange(2.5, 360, 5)})
UTM = 'PROJCS["UTM_Zone_30N",GEOGCS["x",UNIT["Degree",0.017]],PARAMETER["Central_Meridian",-3.0],UNIT["Meter",1.0]]'


def domain_of(field):
    return open_archive(field.expand_dims(time=pd.date_range("2000", periods=2))).schema.domain


def ring(west, south, east, north):
    return [[west, south], [west, north], [east, north], [east, south], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def collection(*features):
    listed = [{"type": "Feature", "properties": about, "geometry": shape} for about, shape in features]
    return {"type": "FeatureCollection", "features": listed}


def by_area(inside):
    return (GRID * inside * np.cos(np.radians(GRID.lat))).values.ravel()


def box(west, south, east, north):
    return ((GRID.lon - west) % 360 < east - west) & (GRID.lat > south) & (GRID.lat < north)


def only(spec, domain):
    (weights,) = read_regions(spec, domain).values()
    return weights


@pytest.fixture(scope="module")
def globe():
    return domain_of(GRID)


PROVINCES = collection(
    ({"GID": "X.1", "NAME_0": "X", "NAME_1": "North", "NAME_2": "Ávila"}, polygon(ring(0, 10, 10, 20))),
    ({"GID": "X.2", "NAME_0": "X", "NAME_1": "North", "NAME_2": "Rioja, La"}, polygon(ring(10, 10, 20, 20))),
    ({"GID": "X.3", "NAME_0": "X", "NAME_1": "South", "NAME_2": "=Cádiz"}, polygon(ring(0, 0, 20, 10))),
)


def write_shapefile(path, features, prj=None, encoding="utf-8"):
    with shapefile.Writer(str(path), encoding=encoding) as writer:
        for key in features["features"][0]["properties"]:
            writer.field(key, "C")
        for each in features["features"]:
            writer.poly(each["geometry"]["coordinates"])
            writer.record(*each["properties"].values())
    if prj:
        path.with_suffix(".prj").write_text(prj)
    return path


@pytest.mark.parametrize(
    ("geometry", "inside"),
    [
        (polygon(ring(-10, 0, 10, 20)), box(-10, 0, 10, 20)),
        (polygon(ring(350, 0, 10, 20)), box(-10, 0, 10, 20)),
        (polygon(ring(160, -5, -150, 5)), box(160, -5, 210, 5)),
        (polygon(ring(160, -5, 210, 5)), box(160, -5, 210, 5)),
        (polygon(ring(-180, -20, 180, 20)), box(0, -20, 360, 20)),
        (polygon(ring(0, -90, 360, 90)), True),
        (polygon([[0, 70], [120, 70], [-120, 70], [0, 70]]), GRID.lat > 70),
        (polygon([[-180, -70], [0, -70], [180, -70], [180, -90], [-180, -90], [-180, -70]]), GRID.lat < -70),
        (
            polygon([[170, 0], [180, 0], [-180, 0], [-170, 0], [-170, 5], [-180, 5], [180, 5], [170, 5]]),
            box(170, 0, 190, 5),
        ),
        (polygon(ring(160, -20, -160, 20), ring(-175, -5, 175, 5)), box(160, -20, 200, 20) & ~box(175, -5, 185, 5)),
        (
            {"type": "MultiPolygon", "coordinates": [[ring(170, 0, 180, 10)], [ring(-180, 0, -170, 10)]]},
            box(170, 0, 190, 10),
        ),
    ],
)
def test_outlines_may_have_holes_and_parts_and_cross_any_meridian(globe, geometry, inside):
    np.testing.assert_allclose(only(geometry, globe), by_area(inside), atol=1e-9)
    assert np.count_nonzero(only(geometry, globe)) == np.count_nonzero(by_area(inside))


def test_a_cell_counts_by_the_share_of_its_area_inside(globe):
    weights = only(shapely.box(1, 61, 2, 62), globe)
    share = np.diff(np.sin(np.radians([61, 62]))) / np.diff(np.sin(np.radians([60, 65]))) / 5
    np.testing.assert_allclose(weights, by_area(box(0, 60, 5, 65)) * share, rtol=1e-3)


@pytest.mark.parametrize("curved", [False, True])
def test_the_weights_add_up_to_the_area_of_a_cap(curved):
    lat, lon = (each.values for each in xr.broadcast(GRID.lat, GRID.lon))
    field = xr.DataArray(GRID.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i"))
    domain = domain_of(field if curved else GRID)
    angles = np.linspace(0, 2 * np.pi, 400)
    x, y, z = np.cos(0.4), np.sin(0.4) * np.cos(angles), np.sin(0.4) * np.sin(angles)
    cap = polygon(np.degrees([np.arctan2(y, -x), np.arcsin(z)]).T.tolist())
    share = only(cap, domain).sum() / only("all", domain).sum()
    assert share * 4 * np.pi * EARTH_RADIUS**2 == pytest.approx(2 * np.pi * EARTH_RADIUS**2 * (1 - x), rel=5e-3)


def test_the_cells_at_the_edge_of_a_grid_are_no_wider_than_the_rest():
    domain = domain_of(GRID.sel(lon=[2.5, 7.5, 352.5, 357.5], lat=[2.5, -2.5]))
    np.testing.assert_allclose(only(polygon(ring(7.5, 0, 60, 60)), domain)[:4], [0, 0.5, 0, 0], atol=1e-3)


def test_a_station_is_inside_or_not():
    stations = Domain.from_sites({"lat": [0, 5, 0, 0], "lon": [180, 185, -171, 0]})
    assert only(polygon(ring(170, -5, -170, 5)), stations).tolist() == [1, 1, 1, 0]


@pytest.fixture(params=["geojson", "shp", "latin", "zip"])
def provinces(request, tmp_path):
    if request.param == "geojson":
        (tmp_path / "p.geojson").write_text(json.dumps(PROVINCES))
        return tmp_path / "p.geojson"
    path = write_shapefile(tmp_path / "p.shp", PROVINCES, encoding="cp1252" if request.param == "latin" else "utf-8")
    if request.param != "zip":
        return path
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as bundle:
        for suffix in ("shp", "shx", "dbf"):
            bundle.write(tmp_path / f"p.{suffix}", f"folder/p.{suffix}")
    return tmp_path / "p.zip"


def test_features_are_named_and_picked_by_their_properties(globe, provinces):
    cells = {
        "{}": {"Ávila": 4, "Rioja, La": 4, "=Cádiz": 8},
        "{}:name_1": {"North": 8, "South": 8},
        "{}:Rioja, La,ávila": {"Ávila": 4, "Rioja, La": 4},
        "{}:NAME_1=North": {"North": 8},
        "{}:GID:NAME_1=North": {"X.1": 4, "X.2": 4},
        "both={}:NAME_2=Ávila,=Cádiz": {"both": 12},
    }
    for spec, expected in cells.items():
        found = read_regions(spec.format(provinces), globe)
        assert {name: np.count_nonzero(each) for name, each in found.items()} == expected
    with pytest.raises(InputError, match=r"p\.\w+:Avila.*NAME_1.*Ávila"):
        read_regions(f"{provinces}:Avila", globe)


def test_a_projected_file_must_match_the_sites(globe, tmp_path):
    metres = collection(({"name": "a"}, polygon(ring(400_000, 4_400_000, 450_000, 4_500_000))))
    path = write_shapefile(tmp_path / "utm.shp", metres, UTM)
    for spec in (path, metres):
        with pytest.raises(InputError, match=r"in degrees.*ogr2ogr"):
            read_regions(spec, globe)
    plane = Domain.from_sites({"x": [410, 460], "y": [4450, 4450]}, units="km")
    assert only(path, plane).tolist() == [1, 0]
    attrs = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 3.0}
    other = replace(plane, grid_mapping=GridMapping("crs", attrs))
    with pytest.raises(InputError, match=r"UTM_Zone_30N.*is not that of"):
        read_regions(path, other)
    with pytest.raises(InputError, match="is in degrees"):
        read_regions(PROVINCES, other)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.geojson", '{"type": "Feat', "not JSON"),
        ("a.geojson", "[1]", "not GeoJSON"),
        ("a.json", '{"type": "Topology"}', "TopoJSON"),
        ("a.geojson", '{"type": "Point", "coordinates": [0, 0]}', "no polygon"),
        ("a.geojson", '{"type": "FeatureCollection", "features": [3]}', "well-formed"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[0, 0]]}', "rings"),
        ("a.geojson", '{"type": "Polygon", "coordinates": []}', "none of the stream's"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, 0]]]}', "none of the stream's"),
        ("a.shp", "rubbish", "damaged"),
        ("a.zip", "rubbish", "damaged"),
    ],
)
def test_a_bad_file_is_refused_by_name(globe, tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        read_regions(tmp_path / name, globe)


def test_labelled_masks_give_a_region_for_each_label(globe, tmp_path):
    north, south = box(0, 10, 20, 20), box(0, -20, 20, 0)
    flags = {"standard_name": "region", "flag_values": [0, 1], "flag_meanings": "N S"}
    flat = (GRID * south).where(north | south).assign_attrs(flags)
    layers = xr.concat([north, south], "region").assign_coords(
        region=[3, 7], abbrevs=("region", ["N", "S"]), names=("region", ["Far north", "South"])
    )
    layers.to_dataset(name="mask").to_netcdf(tmp_path / "layers.nc")
    numbers = (GRID * (3 * north + 7 * south)).astype(int)
    numbers.to_dataset(name="mask").assign(names=layers.names.reset_coords(drop=True)).to_netcdf(tmp_path / "flat.nc")
    full = ["Far north", "South"]
    forms = [(flat, "NS"), (layers, full), (f"{tmp_path}/layers.nc:abbrevs", "NS"), (tmp_path / "flat.nc", full)]
    for spec, names in forms:
        found = read_regions(spec, globe)
        assert list(found) == list(names)
        np.testing.assert_allclose(list(found.values()), [by_area(north), by_area(south)])
    land = (GRID * north).assign_attrs(flag_values=[0, 1], flag_meanings="sea land")
    np.testing.assert_allclose(only(land, globe), by_area(north))


def test_a_region_with_no_data_is_left_out_of_many_and_refused_alone(tmp_path):
    fields = streamst.simulate(sites=16, periods=14, variables=1, grid=True)
    fields["temp"][:, 0, 0] = np.nan
    streamst.replay(fields, tmp_path / "store", config={"members": ["climatology"]})
    spots = {"gap": (fields.lon[0], fields.lat[0]), "small/ñ": (fields.lon[1], fields.lat[2]), "far": (100, -60)}
    shapes = {name: shapely.Point(*map(float, at)).buffer(0.01).__geo_interface__ for name, at in spots.items()}
    path = tmp_path / "p.geojson"
    path.write_text(json.dumps(collection(*(({"name": name}, shape) for name, shape in shapes.items()))))
    words = ("forecast", "--store", tmp_path / "store", "-o", tmp_path / "out.nc", "--region")
    assert "gap, far" in run(*words, path).err
    found, whole = xr.load_dataset(tmp_path / "out.nc"), streamst.open_stream(tmp_path / "store").forecast()
    assert found["region"].values.tolist() == ["small/ñ"]
    assert found["temp_mean"].item() == pytest.approx(whole["temp_mean"][0, 2, 1].item(), abs=0.1)
    assert "holds no site with data" in attempt(*words, f"{path}:gap").err


def test_over_http_a_region_is_inline_geojson_and_never_a_path(globe):
    query = parameters.ForecastAt(region=["all", PROVINCES | {"named_by": "NAME_1"}])
    assert list(read_regions(query.arguments()["region"], globe)) == ["all", "North", "South"]
    for region in (["p.geojson"], [{"a": "p.geojson"}], {"type": "p.geojson", "features": "p.geojson"}):
        with pytest.raises(InputError, match="GeoJSON"):
            parameters.ForecastAt(region=region).arguments()
    with pytest.raises(InputError, match="limit"):
        parameters.ForecastAt(region=PROVINCES | {"features": PROVINCES["features"] * 100}).arguments()
