"""Results as other programs read them. compliance-checker and CDO are used if they are on the PATH."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive, write_dataset
from streamst.fields import Calendar, Domain, Schema, Variable, to_dataset
from streamst.fields.cf import with_time_first
from streamst.service.http.worker import dataset_to_json
from tests.cli.commands import run

QUICK = {"members": ["climatology"]}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": np.array([35.0, 45.0]),
    "longitude_of_central_meridian": np.float32(-3),
    "latitude_of_projection_origin": 40.0,
}
STATISTICS = ["temp_mean", "temp_sd", "temp_quantile", "temp_draws"]
SCHEMA = Schema(Calendar("monthly"), Domain.from_sites({"lat": [0], "lon": [0]}), (Variable("a"), Variable("b")))


def archive(kind):
    fields = streamst.simulate(sites=9, periods=14, variables=1, grid=kind != "stations")
    if kind != "projected":
        return fields
    fields = fields.rename(lat="y", lon="x").assign(crs=((), 0, LAMBERT))
    fields["temp"].attrs["grid_mapping"] = "crs"
    return fields.assign_coords({axis: (axis, np.arange(3) * 100_000, {"units": "m"}) for axis in "xy"})


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    root = tmp_path_factory.mktemp("stores")
    for kind in ("grid", "projected", "stations"):
        streamst.replay(archive(kind), root / kind, config=QUICK)
    return root


def labelled(store):
    """A forecast with variables along labels and along thresholds of their own."""
    result = streamst.open_stream(store).forecast(2, draws=2)
    chances = result["temp_quantile"].drop_vars("quantile")
    result["temp_tercile"] = chances.rename(quantile="category")
    result["temp_above"] = chances[:2].rename(quantile="temp_threshold")
    return result.assign_coords(
        category=("category", ["below", "near", "above"], {"long_name": "tercile"}),
        temp_threshold=("temp_threshold", np.float32([0.1, 30]), {"long_name": "threshold"}),
    )


def program(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"needs {name}")
    done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_window_has_its_bounds_its_methods_and_its_origin():
    results = {name: {"mean": np.ones((2, 1))} for name in "ab"}
    found = to_dataset(SCHEMA, [24000, 24001], results, title="", origin=23999, over=(3, {"a": "sum", "b": "mean"}))
    days = found["time_bnds"].dt.strftime("%F").values.tolist()
    assert days == [["2000-01-01", "2000-04-01"], ["2000-02-01", "2000-05-01"]]
    assert (found["forecast_reference_time"] == np.datetime64("1999-12-01")).all()
    assert found["forecast_period"].values.tolist() == [31, 62]
    assert [each.attrs["cell_methods"] for each in found.values()] == ["time: sum", "time: mean"]


def test_running_windows_of_thirty_days_are_not_read_back_as_months():
    daily = Schema(Calendar("daily"), SCHEMA.domain, SCHEMA.variables)
    found = to_dataset(daily, np.arange(5), {"a": {"mean": np.ones((5, 1))}}, title="", over=(30, "mean"))
    assert open_archive(found).periods.tolist() == [0, 1, 2, 3, 4]


def test_a_hindcast_is_laid_out_as_the_forecast_was():
    fields = archive("stations")
    then = streamst.replay(fields.isel(time=slice(12)), config=QUICK).forecast(2)
    stream = streamst.replay(fields, config=QUICK)
    later = stream.hindcast(2)
    xr.testing.assert_allclose(later.isel(time=-1), then.isel(time=-1))
    xr.testing.assert_allclose(stream.hindcast(2, start="2001-02"), then.isel(time=[-1]))
    assert later.lead == 2
    assert (then.featureType, then["station"].cf_role) == ("timeSeries", "timeseries_id")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_bounds_and_the_grid_mapping_are_no_data_variables(stores, tmp_path, suffix):
    run("forecast", "--store", stores / "projected", "--draws", 2, "--time-first", "-o", tmp_path / f"out{suffix}")
    found = xr.load_dataset(tmp_path / f"out{suffix}")
    assert sorted(found.data_vars) == sorted(STATISTICS)
    assert found["temp_quantile"].dims == ("time", "quantile", "y", "x")
    assert {each.attrs["grid_mapping"] for each in found.values()} == {"crs"}
    assert list(found["crs"].standard_parallel) == [35, 45]
    assert "featureType" not in found.attrs


def test_every_answer_at_projected_places_names_the_grid_mapping(stores):
    stream = streamst.open_stream(stores / "projected")
    for result in (stream.flags(), stream.forecast(region="all"), stream.forecast(at={"x": [5], "y": [5]})):
        assert {each.attrs["grid_mapping"] for each in result.values()} == {"crs"} <= set(result.coords)


def test_a_table_has_a_column_for_each_label_and_none_for_the_conventions(stores, tmp_path):
    write_dataset(labelled(stores / "projected"), tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert len(table) == 18
    assert [name for name in table if not name.startswith("temp_")] == ["time", "y", "x"]
    labels = ["tercile_below", "tercile_near", "tercile_above", "above_0.1", "above_30.0"]
    assert list(table)[-5:] == [f"temp_{each}" for each in labels]
    run("forecast", "--store", stores / "grid", "--time-first", "-o", tmp_path / "first.csv")
    assert "temp_quantile_0.5" in pd.read_csv(tmp_path / "first.csv")


def test_json_and_zarr_keep_labels_and_dates(stores, tmp_path):
    result = labelled(stores / "projected")
    found = xr.Dataset.from_dict(json.loads(dataset_to_json(result)))
    assert found["time_bnds"].values.tolist() == [["2001-03", "2001-04"], ["2001-04", "2001-05"]]
    assert found["forecast_reference_time"].values.tolist() == ["2001-02"] * 2
    write_dataset(result, tmp_path / "out.zarr")
    for each in (found, xr.load_dataset(tmp_path / "out.zarr")):
        np.testing.assert_allclose(each["temp_tercile"].sel(category="near"), result["temp_tercile"][1])


@pytest.mark.parametrize("kind", ["grid", "projected", "stations"])
def test_the_compliance_checker_finds_no_error(stores, tmp_path, kind):
    write_dataset(labelled(stores / kind), tmp_path / "out.nc")
    program("compliance-checker", "--test=cf:1.8", "--criteria=lenient", tmp_path / "out.nc")


@pytest.mark.parametrize("kind", ["grid", "projected"])
def test_cdo_keeps_every_variable_with_time_first(stores, tmp_path, kind):
    result = with_time_first(labelled(stores / kind))
    assert result["category"].flag_meanings == "below near above"
    write_dataset(result, tmp_path / "out.nc")
    program("cdo", "remapbil,r360x180", tmp_path / "out.nc", tmp_path / "global.nc")
    found = xr.load_dataset(tmp_path / "global.nc")
    for name, each in result.items():
        assert found[name].shape == (*each.shape[:-2], 180, 360)
        assert each.min() - 1e-6 <= found[name].min() <= found[name].max() <= each.max() + 1e-6
