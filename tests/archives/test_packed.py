"""Workbooks, Parquet and zipped Zarr, and the limit on what any packed file may unpack to."""

import gzip
import shutil
import sys
import zipfile
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamst.archives import scratch
from streamst.errors import InputError
from tests.archives.reading import read, read_damaged
from tests.archives.workbooks import write_workbook

WIDE = [["Rain, by gauge"], [], ["date", "03804", 13733], [date(2015, 1, 1), 1.234, None], [date(2015, 2, 1), 0, 1e-05]]
LONG = pd.DataFrame(
    {
        "date": pd.to_datetime(["2015-01", "2015-01", "2015-02", "2015-02"]),
        "station": ["007", "A, B"] * 2,
        "tmax": [1.234, np.nan, 3, 4],
    }
)


def test_a_sheet_is_read_as_its_csv_would_be_with_sites_from_a_workbook(tmp_path):
    book = write_workbook(tmp_path / "rain.xlsx", About=[["Read me first"]], Rain=WIDE, Empty=[])
    sites = write_workbook(tmp_path / "sites.xlsx", Sites=[["id", "lat", "lon"], ["03804", 1, 2], [13733, 3, 4.5]])
    found = read(tmp_path, ["rain"], sites=sites)
    assert (found.periods, found.coordinates["station"]) == (["2015-01", "2015-02"], ["03804", "13733"])
    assert found.coordinates["lon"] == [2, 4.5] and f"{book}: read as the sheet 'Rain'" in found.notes
    np.testing.assert_array_equal(found.values[..., 0], [[1.234, np.nan], [0, 1e-05]])


def test_one_of_several_sheets_is_read_only_if_it_is_named(tmp_path):
    book = write_workbook(tmp_path / "a.xlsx", North=WIDE, South=[["year", "month", "t"], [2015, 1, 7], [2015, 2, 8]])
    with pytest.raises(InputError, match=r"several sheets \(North, South\)"):
        read(book)
    with pytest.raises(InputError, match="no sheet=West"):
        read(book, select={"sheet": "West"})
    assert read(book, select={"sheet": "south"}).values.ravel().tolist() == [7, 8]


def test_a_workbook_beside_other_data_is_passed_over_with_a_note(tmp_path):
    write_workbook(tmp_path / "about.xlsx", Rain=WIDE)
    LONG.to_csv(tmp_path / "t.csv", index=False)
    assert "passed over about.xlsx" in read(tmp_path).notes


@pytest.mark.parametrize(
    ("table", "options"),
    [(LONG, {}), (LONG.set_index(["date", "station"]), {}), (LONG, {"partition_cols": ["station"]})],
)
def test_parquet_is_read_with_its_index_and_its_partitions(tmp_path, table, options):
    table.to_parquet(tmp_path / "t.parquet", **options)
    found = read(tmp_path)
    assert (found.periods, found.coordinates["station"]) == (["2015-01", "2015-02"], ["007", "A, B"])
    np.testing.assert_array_equal(found.values[..., 0], [[1.234, np.nan], [3, 4]])


def test_damaged_tables_are_read_or_refused(tmp_path):
    LONG.to_parquet(tmp_path / "t.parquet")
    read_damaged(tmp_path / "t.parquet", 15)
    read_damaged(write_workbook(tmp_path / "t.xlsx", Rain=WIDE), 15)


@pytest.mark.parametrize(("extra", "module"), [("excel", "python_calamine"), ("parquet", "pyarrow")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, extra, module):
    LONG.to_parquet(tmp_path / "parquet")
    write_workbook(tmp_path / "excel", Rain=WIDE)
    monkeypatch.setattr("streamst.archives.errors.find_spec", lambda name: name != module and sys)
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        read(tmp_path / extra)


@pytest.mark.parametrize(("version", "root"), [(2, "t.zarr"), (3, ".")])
def test_a_zipped_zarr_is_read_with_or_without_its_folder(tmp_path, version, root):
    dataset = xr.Dataset({"t": ("time", [1.0, 2.0])}, {"time": pd.to_datetime(["2015-01", "2015-02"])})
    dataset.to_zarr(tmp_path / "t.zarr", zarr_format=version, consolidated=False)
    packed = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / ("t.zarr" if root == "." else ""), root)
    assert read(packed).values.ravel().tolist() == [1, 2]


def test_a_zipped_zarr_may_not_write_outside_its_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as bundle:
        bundle.writestr(".zgroup", "{}")
        bundle.writestr("../other", "")
    with pytest.raises(InputError, match="outside its folder"):
        read(tmp_path / "t.zip")


@pytest.mark.parametrize("name", ["t.zip", "t.csv.gz", "late.csv.gz", "rows.parquet", "words.parquet"])
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(scratch, "ALWAYS_UNPACKED_BYTES", 1 << 16)
    monkeypatch.setattr(scratch, "MOST_EXPANSION", 10)
    path, text = tmp_path / name, "date,t\n" + "2015-01,1\n" * 20_000
    if name == "t.zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as bundle:
            bundle.writestr("t.csv", text)
    elif name.endswith(".gz"):
        if name == "late.csv.gz":
            monkeypatch.setattr(scratch.LimitedGzip, "check_start", lambda _: None)
        path.write_bytes(gzip.compress(text.encode()))
    else:
        rows, word = (20_000, "A") if name == "rows.parquet" else (100, "A" * 5000)
        pd.DataFrame({"date": ["2015-01"] * rows, "station": word, "t": 1.0}).to_parquet(path)
    with pytest.raises(InputError, match="unpacks past the limit"):
        read(path)


def test_a_sheet_with_a_cell_in_its_far_corner_is_refused(tmp_path):
    with pytest.raises(InputError, match="spans more than the limit"):
        read(write_workbook(tmp_path / "t.xlsx", Rain={"A1": 1, "XFD1048576": 2}))
