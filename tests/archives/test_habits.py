"""Files as R, xarray, weather services and spreadsheets of other countries save them."""

import bz2
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamst.archives import ReadOptions, open_archive
from streamst.archives.csv import spool
from streamst.errors import InputError
from tests.archives.csv.tables_read import read_tables

NAN = np.nan
DAYS = ",".join(map(str, range(1, 32)))
FEBRUARY = ",".join(map(str, range(101, 129)))
TIMES = pd.date_range("2000", periods=3, freq="MS")
SERIES = xr.Dataset({"t": ("time", [1.0, 2.0, 3.0])}, {"time": TIMES, "lat": 1.0, "lon": 2.0})


def table(tmp_path, content, name="a.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def read(sources, variables=None, like=None, **options):
    with open_archive(sources, variables, like=like, options=ReadOptions.of(**options)) as archive:
        values = np.array([field.values for field in archive.fields()])
        labels = [archive.schema.calendar.label(each) for each in archive.periods]
        return archive, labels, values.ravel().tolist()


@pytest.mark.parametrize(
    ("content", "last", "fields"),
    [
        ('"date" "t"\n"1" 2000-01-01 5\n"2" 2000-01-02 6\n', "2000-01-02", {"t": [5, 6]}),
        ("year\tmonth\tt\n1\t2000\t1\t5\n2\t2000\t2\t6\n", "2000-02-01", {"t": [5, 6]}),
        ("...1,X.1,OBJECTID,system:index,date,t\n1,1,1,0,2000-01,5\n", "2000-01-01", {"t": [5]}),
        ("date,name,value\n2000-01,tmax,5\n2000-01,tmin,2\n", "2000-01-01", {"tmax": [5], "tmin": [2]}),
        ("date,name,value\n2000-01,Oslo,5\n2000-01,Rome,2\n", "2000-01-01", {"value": [5, 2]}),
        ("date,X3804,X3810\n2000-01,5,2\n", "2000-01-01", {"value": [5, 2]}),
        ("station,X2000.01.01,X2000.01.02,X2000.01.03\nA,1,2,3\n", "2000-01-03", {"value": [1, 2, 3]}),
        ("time,bnds,number,height,spatial_ref,t\n2000-01,0,0,2,0,5\n2000-01,1,0,2,0,5\n", "2000-01-01", {"t": [5]}),
        ("date,height,t\n2000-01,2,5\n2000-02,3,5\n", "2000-02-01", {"height": [2, 3], "t": [5, 5]}),
        ("AAAAMMJJ;TX;QTX\n20000101;5.5;1\n20000102;mq;\n20000103;2;9\n", "2000-01-03", {"TX": [5.5, NAN, 2]}),
        ("date,V2M,QV2M\n2000-01,1,0.007\n", "2000-01-01", {"V2M": [1], "QV2M": [0.007]}),
        ("Datum;t\nMontag, 3. Januar 2000;#DIV/0!\nDienstag, 4. Januar 2000;1,5\n", "2000-01-04", {"t": [NAN, 1.5]}),
        ("Data;Estação;t\n13/01/2000;7;1,5\n", "2000-01-13", {"t": [1.5]}),
        ("年,月,日,地点,気温\n2000,1,5,東京,3\n".encode("cp932"), "2000-01-05", {"気温": [3]}),
        ("年,1月,2月\n2000,3,4\n", "2000-02-01", {"value": [3, 4]}),
        ("Datum;Wärme\r13.01.2000;1\r".encode("mac_roman"), "2000-01-13", {"Wärme": [1]}),
        ("Datum;Wärme;Größe\n13.01.2000;1;2\n".encode("cp1252"), "2000-01-13", {"Wärme": [1], "Größe": [2]}),
        ("year,J,F,M,A,M,J,J,A,S,O,N,D\n2000,1,2,3" + ",-99.99" * 9 + "\n", "2000-03-01", {"value": [1, 2, 3]}),
        ("date,PRCP,PRCP_M\n2000-01,T,T\n2000-02,T,\n2000-03,4,\n", "2000-03-01", {"PRCP": [0, 0, 4]}),
        (f"year,month,{DAYS}\n2001,2,{FEBRUARY},,-9999,-99.9\n", "2001-02-28", {"value": range(101, 129)}),
        (
            f"date,{DAYS.replace(',', ',D').replace('1', 'D1', 1)}\n2001-01,{DAYS}\n",
            "2001-01-31",
            {"value": range(1, 32)},
        ),
        ("year,day,Feb,Mar\n2001,28,1,2\n2001,29,,3\n", "2001-03-29", {"value": [1, 2, 3]}),
    ],
)
def test_the_habits_of_programs_and_countries_are_read(tmp_path, content, last, fields):
    found = read_tables([table(tmp_path, content)], None, ReadOptions())[1]
    assert (str(found.time.values[-1])[:10], list(found)) == (last, list(fields))
    for name, values in fields.items():
        np.testing.assert_array_equal(found[name].values.ravel(), values)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,tmax\n2000-01,1\n2000-02,T\n", "line 3 has 'T' .* a name such as precip"),
        (f"year,month,{DAYS}\n2001,2,{DAYS}\n", "line 2 has 29 under 29.*`sites`"),
        ("date,t\n2001-01-30,1\n2001-01-31,1\n2001-02-30,1\n", "line 4 .* not a date"),
        (bz2.compress(b"date,t\n"), "bunzip2"),
    ],
)
def test_what_only_resembles_a_habit_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(table(tmp_path, content))


def test_numbered_columns_are_sites_if_the_sites_file_lists_them(tmp_path):
    sites = table(tmp_path, "id,lat,lon\n" + "".join(f"{each},{each}°S,81.5W\n" for each in range(1, 32)), "sites.csv")
    archive, labels, values = read(table(tmp_path, f"year,month,{DAYS}\n2001,2,{DAYS}\n"), sites=str(sites))
    assert (labels, values) == (["2001-02"], list(range(1, 32)))
    assert "lat -31 to -1, lon -81.5" in archive.notes[1]


def test_empty_rows_at_the_end_are_periods_and_the_user_is_told(tmp_path):
    archive, labels, _ = read(table(tmp_path, "date,t\n2000-01,1\n2000-02,\n"))
    assert labels == ["2000-01", "2000-02"]
    assert "forecasts start after them" in archive.notes[-1]


def test_one_table_shows_a_year_of_360_days_for_the_others_and_for_later_ones(tmp_path):
    march = table(tmp_path, "date,t\n2001-03-01,3\n2001-03-02,4\n", "b.csv")
    archive, labels, values = read([march, table(tmp_path, "date,t\n2001-02-29,1\n2001-02-30,2\n")])
    assert (labels, values) == (["2001-02-29", "2001-02-30", "2001-03-01", "2001-03-02"], [1, 2, 3, 4])
    assert read(march, like=archive.schema)[0].periods.tolist() == [31 * 360 + 60, 31 * 360 + 61]
    with pytest.raises(InputError, match=r"line 2 .* not a date in the 360_day calendar"):
        read(table(tmp_path, "date,t\n2001-03-31,3\n"), like=archive.schema)


def test_a_table_of_months_continues_a_store_of_any_calendar(tmp_path):
    like = read(SERIES.convert_calendar("noleap"))[0].schema
    assert read(table(tmp_path, "date,lat,lon,t\n2000-04,1,2,4\n"), like=like)[1:] == (["2000-04"], [4])


def test_a_table_alone_in_a_zip_is_read_through_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 8)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr("a.csv", "date,id,t\n2000-01,A,1\n2000-01,B,2\n2000-02,B,4\n2000-02,A,3\n")
    assert read(tmp_path / "a.zip")[1:] == (["2000-01", "2000-02"], [1, 2, 3, 4])


def counted(**attrs):
    return SERIES.assign_coords(time=("time", [0, 31, 60], attrs))


@pytest.mark.parametrize(
    ("dataset", "group"),
    [
        (SERIES, "Grid"),
        (counted(units="days since 2000/01/01"), None),
        (counted(units="days since 01-JAN-2000 00:00:00"), None),
        (counted(Units="days since 2000-01-01"), None),
        (SERIES.assign(t=(SERIES.t * 2).assign_attrs(scale_factor="0.5")), None),
        (SERIES.assign(t=(SERIES.t * 2 - 2).assign_attrs(Scale_Factor=0.5, Add_Offset=1.0)), None),
        (SERIES.drop_vars("time").assign(year=("time", [2000] * 3), month=("time", [1, 2, 3])), None),
    ],
)
def test_netcdf_that_strays_from_cf_is_read(tmp_path, dataset, group):
    dataset.to_netcdf(tmp_path / "a.nc", group=group)
    assert read(tmp_path / "a.nc")[1:] == (["2000-01", "2000-02", "2000-03"], [1, 2, 3])


def test_one_group_of_a_zarr_is_read_and_several_are_named(tmp_path):
    SERIES.to_zarr(tmp_path / "a.zarr", group="one", consolidated=False)
    assert read(tmp_path / "a.zarr")[2] == [1, 2, 3]
    SERIES.to_zarr(tmp_path / "a.zarr", group="two", consolidated=False)
    with pytest.raises(InputError, match=r"several groups \(one, two\)"):
        read(tmp_path / "a.zarr")


def test_a_tar_file_is_named_as_one(tmp_path):
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as bundle:
        bundle.add(table(tmp_path, "date,t\n2000-01,1\n"), "a.csv")
    with pytest.raises(InputError, match="tar xf"):
        read(tmp_path / "a.tar.gz")


@pytest.mark.parametrize("unit", ["℃", "ºC", "oC", "deg. C"])
def test_other_signs_for_celsius_continue_a_store(unit):
    like = read(SERIES.assign(t=SERIES.t.assign_attrs(units="degC")))[0].schema
    assert read(SERIES.assign(t=SERIES.t.assign_attrs(units=unit)), like=like)[2] == [1, 2, 3]


def test_an_undeclared_code_is_a_gap_in_a_file_and_a_value_in_memory(tmp_path):
    built = SERIES.assign(t=("time", [1.0, -999.0, 3.0]))
    built.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        declared = built.assign(t=built.t.assign_attrs(missing_value=-999.0))
        found = [read(each)[2][1] for each in (tmp_path / "a.nc", opened, declared, built)]
    np.testing.assert_array_equal(found, [NAN, NAN, NAN, -999])
