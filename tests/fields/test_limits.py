"""What is too large, or has a mistyped year, is refused before any work."""

import netCDF4
import numpy as np
import pytest
import zarr

import streamst
from streamst.archives import open_archive
from streamst.errors import InputError
from streamst.fields import Calendar
from streamst.fields.limits import check_periods, check_size
from streamst.service.kafka.producer import publish_archive
from tests.cli.commands import assert_one_message, attempt, saved

QUICK = {"members": ["climatology"]}


def in_years(*years):
    times = (
        "time",
        [12 * (year - 2000) + month for month, year in enumerate(years)],
        {"units": "months since 2000-1-1"},
    )
    return streamst.simulate(sites=3, periods=len(years), variables=1).assign_coords(time=times)


def declaring(path, time=2, y=2, x=2, variables=1):
    """A file of a few kilobytes, in which nothing but the first two times was ever written."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": time, "y": y, "x": x}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time", chunksizes=[2]).units = "days since 2000-01-01"
        file["time"][:2] = [0, 1]
        for name in ("lat", "lon"):
            file.createVariable(name, "f8", ("y", "x"), chunksizes=[2, 2])[:2, :2] = [[0, 1], [2, 3]]
        for index in range(variables):
            file.createVariable(f"v{index}", "f4", ("time", "y", "x"), chunksizes=[2, 2, 2])
    return path


def test_real_sizes_are_within_the_limits():
    check_size("a 0.1° grid", 1, 1801 * 3600, 100)
    check_periods("250 years of days", Calendar("daily"), np.arange(250 * 366))
    check_periods("a control run", Calendar("monthly"), np.arange(12 * 10_000))


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ({"time": 10**11}, "'time' is 100,000,000,000 long"),
        ({"y": 10**6, "x": 10**6}, "1,000,000,000,000 sites"),
        ({"variables": 257}, "257 variables"),
    ],
)
def test_a_tiny_file_that_declares_too_much_is_refused(tmp_path, sizes, words):
    path = declaring(tmp_path / "huge.nc", **sizes)
    assert_one_message(attempt("replay", path, "--store", tmp_path / "store"), "huge.nc", words, "limit")


def test_a_zarr_is_refused_before_its_axes_are_read(tmp_path):
    zarr.open_group(tmp_path / "huge.zarr").create_array("time", shape=(10**11,), dtype="f8", dimension_names=["time"])
    assert_one_message(attempt("inspect", tmp_path / "huge.zarr"), "'time' is 100,000,000,000 long")


def test_empty_periods_count_towards_the_limit():
    with pytest.raises(InputError, match="510,001 periods"):
        check_periods("sparse.nc", Calendar("daily"), np.arange(52) * 10_000)


@pytest.mark.parametrize("year", [2919, 219, 2091, 1919])
def test_a_mistyped_year_is_named_wherever_it_comes_in(tmp_path, year):
    path = saved(in_years(2019, 2019, year, 2019), tmp_path / "typo.nc")
    words = f"the year of {year:04d}-03 may be mistyped"
    assert_one_message(attempt("inspect", path), words)
    assert_one_message(attempt("replay", path, "--store", tmp_path / "store"), words)
    with pytest.raises(InputError, match=words):
        streamst.fit("mv-stdm", path)
    with pytest.raises(InputError, match=words), open_archive(path) as archive:
        publish_archive(archive, None, "fields")
    stream = streamst.replay(in_years(2019, 2019), config=QUICK)
    with pytest.raises(InputError, match=words):
        stream.update(in_years(2019, 2019, year).isel(time=[2]))
    assert stream.status()["steps"] == 2


def test_a_gap_of_decades_is_real():
    check_periods("paused.nc", Calendar("daily"), [0, 1, 50 * 366])
    assert streamst.replay(in_years(1990, 1990, 2010), config=QUICK).status()["last"] == "2010-03"


def test_running_out_of_memory_in_a_file_names_it(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    path = saved(in_years(2019), tmp_path / "big.nc")
    monkeypatch.setattr("netCDF4.Dataset", fail)
    assert_one_message(attempt("inspect", path), "big.nc", "out of memory")
