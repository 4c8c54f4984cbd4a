"""Grids whose meaning lies in their metadata: Zarr's fills, forecast periods, flags, windows and rates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from streamst.archives import ReadOptions, open_archive
from streamst.archives.combine.merge import join_schema
from streamst.errors import InputError
from tests.archives.test_as_saved import flat, grid, months, read

DAYS = pd.date_range("2001-04-01", periods=30)


@pytest.mark.filterwarnings("ignore:saving variable")
@pytest.mark.parametrize("units", ["mm", "m"])
@pytest.mark.parametrize("packing", [{"dtype": "i2"}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}])
def test_dry_days_in_zarr_3_are_values_even_when_they_fill_a_chunk(tmp_path, packing, units):
    rain = grid(DAYS, units=units)
    rain.t.values = (rain.t.values > 280) * 3.0 * (DAYS.day.values > 10)[:, None, None]
    rain.to_zarr(tmp_path / "a.zarr", consolidated=False, encoding={"t": {"chunks": (10, 2, 3), **packing}})
    assert not (tmp_path / "a.zarr/t/c/0/0/0").exists()
    np.testing.assert_array_equal(read(tmp_path / "a.zarr")[1], flat(rain.t))


@pytest.mark.filterwarnings("ignore:saving variable")
@pytest.mark.parametrize(
    ("version", "units", "packing"),
    [(3, "m", {"add_offset": 280.0, "_FillValue": -32768}), (2, "m", {"add_offset": 280.0}), (3, "K", {}), (3, "", {})],
)
def test_an_absent_chunk_of_a_packed_zarr_is_missing(tmp_path, version, units, packing):
    data = grid(DAYS, units=units)
    data.t[0, 0, 0] = 280
    encoding = {"chunks": (10, 2, 3), "dtype": "i2", "scale_factor": 0.01, **packing}
    data.to_zarr(tmp_path / "a.zarr", consolidated=False, zarr_format=version, encoding={"t": encoding})
    (tmp_path / "a.zarr/t" / ("c/1/0/0" if version == 3 else "1.0.0")).unlink()
    data.t[10:20] = np.nan
    np.testing.assert_allclose(read(tmp_path / "a.zarr")[1], flat(data.t), atol=0.006)


@pytest.mark.parametrize(
    ("lead", "units", "first"),
    [(2400, "hours", "2000-04"), (2, "months", "2000-03"), (np.timedelta64(40, "D"), None, "2000-02")],
)
def test_a_field_is_dated_by_its_start_plus_its_forecast_period(lead, units, first):
    data = grid(months(6)).rename(time="forecast_reference_time")
    labels, _, notes = read(data.assign_coords(forecast_period=((), lead, {"units": units} if units else {})))
    assert (labels[0], len(labels)) == (first, 6)
    assert "plus 'forecast_period'" in notes


def test_one_forecast_lies_along_its_periods_and_one_without_units_is_refused(tmp_path):
    data = grid([1, 2, 3]).rename(time="forecast_period").assign_coords(forecast_reference_time=DAYS[0])
    with pytest.raises(InputError, match="give it in hours"):
        read(data)
    data.forecast_period.attrs["units"] = "days"
    data.to_netcdf(tmp_path / "a.nc")
    labels, values, _ = read(tmp_path / "a.nc")
    assert labels == ["2001-04-02", "2001-04-03", "2001-04-04"]
    np.testing.assert_array_equal(values, flat(data.t))


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time"), ("time",), ("lon",)])
@pytest.mark.parametrize(
    ("attrs", "bad"),
    [
        ({"flag_values": [0, 1, 2, 3], "flag_meanings": "not_bad bad_data probably_bad FAIL"}, [1, 3]),
        ({"flag_masks": [1, 2], "flag_meanings": "bad_weather failed_range_check"}, [2, 3]),
        ({"flag_masks": [3, 3], "flag_values": [1, 2], "flag_meanings": "invalid good"}, [1]),
    ],
)
def test_values_that_their_flags_reject_are_missing(tmp_path, dims, attrs, bad):
    data = grid(DAYS, ancillary_variables="qc")
    shape = [data.sizes[dim] for dim in dims]
    data["qc"] = (dims, np.arange(np.prod(shape)).reshape(shape) % 4, attrs)
    data.to_netcdf(tmp_path / "a.nc")
    _, values, notes = read(tmp_path / "a.nc")
    np.testing.assert_array_equal(values, flat(data.t.where(~data.qc.isin(bad))))
    assert "counts as missing where 'qc' says" in notes


def test_a_variable_on_a_window_of_the_grid_is_missing_outside_it():
    whole, wind = grid(DAYS), grid(DAYS, "wind", seed=1)
    window = wind.isel(lon=[1, 2], lat=[1, 0])
    window = window.assign_coords(lon=window.lon + 1.4e-4)
    expected = flat(wind.wind.where(wind.lon > -1))
    with open_archive([window, whole], ["wind", "t"]) as archive:
        np.testing.assert_array_equal([field.values[:, 0] for field in archive.fields()], expected)
    with open_archive(window, like=archive.schema, match="part") as later:
        np.testing.assert_array_equal([field.values[:, 0] for field in later.fields()], expected)
    for other in (whole.isel(lon=[1, 2]), window.assign_coords(lon=window.lon - 0.5)):
        with pytest.raises(InputError, match="grid is not that of"):
            open_archive([whole, other])


def test_a_sum_of_fluxes_has_its_own_units_and_still_continues_a_store_that_has_the_fluxes():
    flux, options = grid(DAYS, units="kg m-2 s-1"), ReadOptions.of(aggregate="monthly:sum")
    schema = open_archive(flux, options=options).schema
    assert schema.variables[0].units == "kg m-2 s-1 day"
    older = replace(schema, variables=(replace(schema.variables[0], attrs={"units": "kg m-2 s-1"}),))
    for like in (schema, older):
        (field,) = open_archive(flux, like=like).fields()
        np.testing.assert_allclose(field.values[:, 0], flat(flux.t).sum(axis=0), rtol=1e-6)
    assert join_schema(older, schema)[0] is older
