"""The same data, saved in each form that people use, gives the same fields as in NetCDF."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.archives.csv import spool
from streamst.archives.options import ReadOptions
from tests.archives.csv.tables_read import read_tables

IDS = ["03804", "03810", "13811"]


def made(times):
    values = np.random.default_rng(0).normal(5, 9, (2, len(times), 3)).round(1)
    values[0, 3, 1] = values[1, 5, 2] = np.nan
    places = {"lat": ("station", [39.35, 35.733, 35.6]), "lon": ("station", [-81.433, -81.38, -88.9])}
    fields = {name: (("time", "station"), each) for name, each in zip(("tmax", "tmin"), values, strict=True)}
    return xr.Dataset(fields, {"time": times, "station": IDS, **places})


MONTHLY = made(pd.date_range("1999", periods=24, freq="MS"))


@pytest.fixture(scope="module", params=["made", "us_central"])
def daily(request):
    if request.param == "made":
        return made(pd.date_range("1999-12-20", periods=30))
    path = Path(os.environ.get("STREAMST_REFERENCE_DATA", "")) / "us_central_daily.csv.gz"
    if not path.exists():
        pytest.skip("needs the reference data")
    table = pd.read_csv(path, nrows=5000, parse_dates=["date"]).query("station <= 3811 and date < '1990-01-31'")
    table = table.rename(columns={"date": "time"}).assign(station=table.station.map("{:05}".format))
    data = table.set_index(["time", "station"]).to_xarray()
    return data[["tmax", "tmin"]].assign_coords(lat=data.lat.max("time"), lon=data.lon.max("time"))


def long(data):
    table = data.to_dataframe().reset_index().rename(columns={"time": "date"})
    return table[["date", "station", "lat", "lon", "tmax", "tmin"]]


def text(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def wide(data, name="tmax"):
    return data[name].to_pandas().to_csv(index_label="date")


def sites(data, form=str):
    return text(pd.DataFrame({"id": [form(each) for each in data.station.values], "lat": data.lat, "lon": data.lon}))


def in_parts(table):
    dates = table.pop("date").dt
    return table.assign(Year=dates.year, Mo=dates.month, Day=dates.day)


def save(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    table = folder / "sites.csv"
    return [folder / name for name in files if name != table.name], str(table) if table.exists() else None


def check(folder, files, data, names=("tmax", "tmin"), **options):
    paths, table = save(folder, files if isinstance(files, dict) else {"data.csv": files})
    _, found = read_tables(paths, names, ReadOptions(sites=table, **options))
    for name in (*names, "time", "station", "lat", "lon"):
        np.testing.assert_array_equal(found[name], data[name], err_msg=name)


LONG = {
    "plain": text,
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "bom": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda t: text(t.assign(name="Zürich"), sep=";", decimal=",").encode("cp1252"),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";", decimal=","),
    "quoted commas": lambda t: text(t, decimal=","),
    "bars, CR": lambda t: text(t, sep="|").replace("\n", "\r"),
    "spaces": lambda t: t.to_string(index=False, float_format=str),
    "capitals": lambda t: text(t).upper(),
    "empty columns": lambda t: text(t).replace("\n", ",,\n"),
    "empty rows": lambda t: text(t).replace("\n", "\n\n,,,,,\n"),
    "titles": lambda t: 'Daily "data\nDate,2024-05-06\n\n# by hand\n' + text(t) + "\nSource: NOAA\nMean,,,,3.5,1\n",
    "units row": lambda t: text(t).replace("\n", "\n,,deg,deg,degF,degF\n", 1),
    "header again": lambda t: text(t[:40]) + text(t[40:]),
    "shuffled, repeated": lambda t: text(pd.concat([t, t[:9]]).sample(frac=1, random_state=0)),
    "minus": lambda t: text(t).replace(",-", ",−"),
    "flags": lambda t: text(t.assign(tmax_flag="E", QN_3=10, tmin_ATTRIBUTES=",,7")),
    "year, month, day": lambda t: text(in_parts(t)),
    "serials": lambda t: text(t.assign(date=(t.date - pd.Timestamp("1899-12-30")).dt.days)),
    "elements": lambda t: text(t.melt(["date", "station", "lat", "lon"], var_name="ELEMENT")),
    **{gap: lambda t, gap=gap: text(t, na_rep=gap) for gap in ("NA", "#N/A", "---", "-999", "-9999.0", "-99.9")},
    **{
        form: lambda t, form=form: text(t, date_format=form)
        for form in (
            *("%Y%m%d", "%Y/%m/%d", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00+01:00", "%d/%m/%Y", "%m/%d/%y"),
            *("%d.%m.%y", "%d-%b-%y", "%A, %B %d, %Y", "%m/%d/%Y 12:00:00 AM"),
        )
    },
}
SEVERAL = {
    "by month": lambda d: {f"{m}.csv": text(t) for m, t in long(d).groupby(long(d).date.dt.strftime("%b"))},
    "by station": lambda d: {f"{s}.csv": text(t) for s, t in long(d).groupby("station")},
    "named by station": lambda d: (
        {"sites.csv": sites(d)}
        | {f"obs_{s}.csv": text(t[["date", "tmax", "tmin"]]) for s, t in long(d).groupby("station")}
    ),
    "wide": lambda d: {"tmax.csv": wide(d), "tmin.csv": wide(d, "tmin"), "sites.csv": sites(d)},
    "zeros lost": lambda d: {
        "a.csv": text(long(d).drop(columns=["lat", "lon"]).astype({"station": int})),
        "sites.csv": sites(d),
    },
    "two header rows": lambda d: {
        "a.csv": long(d).pivot(index="date", columns="station", values=["tmax", "tmin"]).to_csv(),
        "sites.csv": sites(d),
    },
}


@pytest.mark.parametrize("form", LONG)
def test_a_long_table_reads_the_same_however_it_was_saved(tmp_path, daily, form, monkeypatch):
    check(tmp_path, LONG[form](long(daily)), daily)
    monkeypatch.setattr("streamst.archives.csv.rows.ROWS_FOR_EACH_COLUMN", 0)  # as a large table is read
    monkeypatch.setattr("streamst.archives.csv.rows.CHUNK_CELLS", 250)
    check(tmp_path, LONG[form](long(daily)), daily)


@pytest.mark.parametrize("form", SEVERAL)
def test_several_tables_make_one_archive(tmp_path, daily, form):
    check(tmp_path, SEVERAL[form](daily), daily)


def test_zeros_that_only_the_sites_file_lost_are_kept(tmp_path, daily):
    check(tmp_path, {"a.csv": wide(daily), "sites.csv": sites(daily, int)}, daily, ["tmax"])


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%b-%y", "%B %Y", "%m/%Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_months_are_read_in_any_spelling(tmp_path, form):
    check(tmp_path, text(long(MONTHLY), date_format=form), MONTHLY)


def test_a_column_for_each_month_is_read_without_the_annual_one(tmp_path):
    table = long(MONTHLY).assign(year=lambda t: t.date.dt.year, month=lambda t: t.date.dt.strftime("%b"))
    table = table.pivot(index=["station", "lat", "lon", "year"], columns="month", values="tmax").assign(Annual=7.0)
    check(tmp_path, table.to_csv(), MONTHLY, ["tmax"])


def test_a_column_for_each_date_is_read(tmp_path):
    table = long(MONTHLY).pivot(index=["station", "lat", "lon"], columns="date", values="tmax")
    check(tmp_path, table.to_csv() + "Total,," + ",1" * 24 + "\n", MONTHLY, ["tmax"])


def test_a_table_read_in_many_chunks_through_the_disk_is_the_same(tmp_path, daily, monkeypatch):
    monkeypatch.setattr("streamst.archives.csv.rows.CHUNK_CELLS", 1)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 64)
    check(tmp_path, text(long(daily), date_format="%d/%m/%Y"), daily)


def test_rows_with_places_and_no_ids_make_a_grid(tmp_path):
    values = np.arange(24.0).reshape(2, 3, 4)
    axes = {"time": pd.date_range("2000", periods=2), "lat": [10.0, 12.0, 14.0], "lon": [0.0, 2.0, 4.0, 6.0]}
    values[:, 1, 1] = np.nan
    xr.DataArray(values, axes, name="sst").to_dataframe().dropna().to_csv(tmp_path / "a.csv")
    with open_archive(tmp_path / "a.csv") as archive:
        assert archive.schema.domain.shape == (3, 4)
        np.testing.assert_array_equal([field.values[:, 0] for field in archive.fields()], values.reshape(2, 12))


def test_a_table_gives_the_forecast_of_the_same_data_in_netcdf(tmp_path, daily):
    daily.to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.csv").write_bytes(LONG["windows"](long(daily)))
    forecasts = [streamst.replay(tmp_path / name).forecast(horizon=2) for name in ("a.nc", "a.csv")]
    for name in ("tmax_mean", "tmin_sd", "time"):
        np.testing.assert_array_equal(forecasts[0][name], forecasts[1][name])
