"""The reader of plain files, against xarray."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from streamst.archives.files.netcdf import open_fields, opened
from streamst.archives.files.plain_netcdf import PlainDataset

SINGLE, DOUBLE = ({"scale_factor": kind(0.013), "add_offset": kind(273.15)} for kind in (np.float32, np.float64))


def written(path, dtype, fill, attrs, form="NETCDF4"):
    values = np.random.default_rng(0).integers(1, 100, (6, 1, 4)).astype(dtype)
    values[2, 0, 1], values[3, 0, 2] = 101, 102
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in {"time": None, "level": 1, "station": 4, "unused": 2}.items():
            file.createDimension(dim, size)
        field = file.createVariable("temp", dtype, ("time", "level", "station"), fill_value=fill)
        field.set_auto_maskandscale(False)
        field[:] = values
        field.setncatts({"units": "K", "coordinates": "lat height", **attrs})
        file.createVariable("time", "i4", "time")[:] = np.arange(6)
        file.createVariable("lat", "f8", "station")[:] = [50, 51, 52, 53]
        file.createVariable("height", "f4", ())[...] = 2
        if form == "NETCDF4":
            file.createVariable("name", str, "station")[:] = np.array(["Köln", "", "Ulm", "Garmisch"], object)
        file.title = "a test"
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "fill", "attrs"),
    [
        ("f4", np.nan, {}),
        ("f8", 101, {"missing_value": 102.0}),
        ("i2", None, {}),
        ("i2", 101, {}),
        ("i4", 101, {}),
        ("i1", None, SINGLE),
        ("i2", 101, SINGLE),
        ("i2", 101, DOUBLE),
        ("i4", 101, SINGLE),
    ],
)
def test_a_plain_file_reads_as_it_does_in_xarray_to_the_bit(tmp_path, form, dtype, fill, attrs):
    path = written(tmp_path / "plain.nc", dtype, fill, attrs, form)
    with opened(path) as lazy:
        expected = lazy.load()
    found, close = open_fields(path)
    assert isinstance(found, PlainDataset)
    for name in ("variables", "data_vars", "coords"):
        assert set(getattr(found, name)) == set(getattr(expected, name))
    assert (found.sizes, found.attrs) == (dict(expected.sizes), expected.attrs)
    for name, variable in found.variables.items():
        other = expected.variables[name]
        assert (variable.dims, variable.dtype, variable.attrs) == (other.dims, other.dtype, other.attrs)
        np.testing.assert_equal(variable.encoding, {key: other.encoding[key] for key in variable.encoding})
        np.testing.assert_array_equal(variable.values, other.values, strict=True)

    def block(dataset):
        return dataset.variables["temp"].isel({"time": slice(1, 5), "level": 0}).transpose("station", ...)

    for index in ({}, {"time": -2}, {"time": slice(1, None), "station": slice(1, 2)}, {"station": [3, 0]}, {}):
        np.testing.assert_array_equal(block(found).isel(index).values, block(expected).isel(index).values, strict=True)
    xr.testing.assert_identical(found.isel(time=[0, 3]), expected.isel(time=[0, 3]))
    close()


@pytest.mark.parametrize(
    "attrs", [{"_Unsigned": "true"}, {"scale_factor": 0.5}, {"missing_value": 101.0}, {"Units": "K", "Add_Offset": 1.0}]
)
def test_any_other_encoding_is_left_to_xarray(tmp_path, attrs):
    found, close = open_fields(written(tmp_path / "other.nc", "i2", None, attrs))
    close()
    assert isinstance(found, xr.Dataset)
