"""Tables in their producers' layouts, and those that leave a doubt."""

import gzip

import numpy as np
import pytest

import streamst
from streamst.archives import open_archive
from streamst.archives.options import ReadOptions
from streamst.errors import InputError
from tests.archives.csv.tables_read import read_tables

NAN = np.nan
DAYS = "date,t\n" + "".join(f"2019-01-{day:02},{day}\n" for day in range(1, 21))
MET_OFFICE = """Somewhere
Location 507800E 176700N, Lat 51.479 Lon -0.449, 25m amsl
Estimated data is marked with a * after the value.
   yyyy  mm   tmax    tmin
              degC    degC
   1948   1    8.9     3.3
   1948   2    ---     2.2
   1948   3   14.2*    3.8  Provisional
Site closed
"""
ALIGNED = "year    jan    feb    mar    win\n2001    1.0    2.0    3.0    9.0\n2002    4.0                  8.0\n"


def read(tmp_path, *contents, variables=None, **options):
    paths = [tmp_path / f"{letter}.csv" for letter, _ in zip("abc", contents, strict=False)]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tables(paths, variables, ReadOptions(**options))[1]


@pytest.mark.parametrize(
    ("content", "first", "fields"),
    [
        (MET_OFFICE, "1948-01-01", {"tmax": [8.9, NAN, 14.2], "tmin": [3.3, 2.2, 3.8]}),
        (ALIGNED, "2001-01-01", {"value": [1, 2, 3, 4]}),
        ("Global Means\nYear,Jan,Feb,J-D,DJF\n1880,-.19,***,1,2\n", "1880-01-01", {"value": [-0.19]}),
        (
            "STATIONS_ID;MESS_DATUM;QN_4; TMK;eor\n  44;19690102;  5; -999;eor\n  44;19690103;  5; 1.5;eor\n",
            "1969-01-02",
            {"TMK": [NAN, 1.5]},
        ),
        (
            "USW00094728,18690101,TMAX,-17,,,Z,\nUSW00094728,18690101,PRCP,191,,,Z,\n",
            "1869-01-01",
            {"TMAX": [-17], "PRCP": [191]},
        ),
        (
            "Year, Month, Day, Extent\nYYYY, MM, DD, 10^6 sq km\n1978, 10, 26, 10.231\n",
            "1978-10-26",
            {"Extent": [10.231]},
        ),
        ("# Source\n# STN,YYYYMMDD,   TG\n\n  260,20200105,   8\n", "2020-01-05", {"TG": [8]}),
        ("id,date,t\n1,2000-01,5\n2,2000-02,6\n", "2000-01-01", {"t": [5, 6]}),
        ("date,101,102,Mean,Kept by\n2000-01,5,7,6,Ann\n", "2000-01-01", {"value": [5, 7]}),
        (",tmax,,tmin,\ndate,A,B,A,B\n2000-01,1,2,3,4\n", "2000-01-01", {"tmax": [1, 2], "tmin": [3, 4]}),
        (",A,,B,\ndate,tmax,tmin,tmax,tmin\n2000-01,1,2,3,4\n", "2000-01-01", {"tmax": [1, 3], "tmin": [2, 4]}),
        ("date,site,t\n2000-01-05 07:00,A,1\n2000-01-05 09:00,B,2\n", "2000-01-05", {"t": [1, 2]}),
        ("YEAR,DOY,T2M\n2020,60,1\n", "2020-02-29", {"T2M": [1]}),
        ("Päivä;lämpö\n1.2.2003;1,5\n", "2003-02-01", {"lämpö": [1.5]}),
        ("Monat;p\nMär 91;1.013,5\nApr 91;1.020\nMai 91;1 001,5\n", "1991-03-01", {"p": [1013.5, 1020, 1001.5]}),
        ('date,p\n2000-01,"1,013"\n2000-02,998.5\n', "2000-01-01", {"p": [1013, 998.5]}),
        ("date,p\n2000-01,999.9\n2000-02,1002\n2000-03,1020\n", "2000-01-01", {"p": [999.9, 1002, 1020]}),
        ("date,t\n2000-01,-999.90002\n2000-02,-999.999\n2000-03,-99.900002\n", "2000-01-01", {"t": [NAN] * 3}),
        ("date,t\n1991-06-30 24:00,1\n1991-07-31 24:00,2\n", "1991-06-30", {"t": [1, 2]}),
        ("date_created,date,t\n2024-05-01,2000-01,3\n", "2000-01-01", {"t": [3]}),
        ("date_created,year,month,t\n2024-05-01,2000,1,3\n", "2000-01-01", {"t": [3]}),
        ("date_local,year,month,t\n2000-01-05,2000,1,3\n", "2000-01-05", {"t": [3]}),
        ("month,t\nDec-01,1\nJan-02,2\nFeb-02,3\n", "2001-12-01", {"t": [1, 2, 3]}),
        ("date,t\n2000-01,999.9\n2000-02,2\n2000-03,20\n", "2000-01-01", {"t": [NAN, 2, 20]}),
    ],
)
def test_the_layouts_of_producers_are_read(tmp_path, content, first, fields):
    found = read(tmp_path, content)
    assert (str(found.time.values[0])[:10], list(found)) == (first, list(fields))
    for name, values in fields.items():
        np.testing.assert_array_equal(found[name].values.ravel(), values)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("date,t\n", "no rows"),
        (b"PK\x03\x04", "as CSV"),
        (gzip.compress(DAYS.encode(), mtime=0)[:-12], "cut off"),
        ("2000-01-01,5\n2000-01-02,6\n", "header"),
        ("year,t\n2000,5\n2001,6\n", "no month or day"),
        ("date,t\n01/02/2003,1\n02/02/2003,2\n", "line 2 .*dates='dmy' or dates='mdy'"),
        ("date,t\n13/02/2003,1\n02/14/2003,2\n", "line 3 .*`dates`"),
        ('date,t\n2000-01,"1,234"\n2000-02,12\n', "line 2 has '1,234'.*decimal=','"),
        ("date;t\n2000-01;1.234\n2000-02;12\n", "line 2 has '1.234'.*decimal=','"),
        (DAYS + "\n2019-01-03,4\n", "lines 4 and 23 give 3 and 4 for t on 2019-01-03"),
        (DAYS + "2019-01-21,1O\n", "line 22 has '1O' for t"),
        (DAYS + "2019-01-21,1,5\n", "line 22 has 3 cells"),
        (DAYS + "2019-02-30,1\n", "line 22 .* not a date"),
        (DAYS + "soon,1\n", "line 22 has 'soon'"),
        (DAYS + ",1\n", "line 22 has values but no date"),
        (DAYS + "2019-01-21", "line 22 .* cut off"),
        (DAYS.replace("01-05,5", '01-05,"5'), "line 6 .* quotes"),
        *[(DAYS.replace("2019-01-05", f"{year}-01-05"), f"line 6 .*{year}") for year in ("0219", 20019, 9999, 2091)],
        (DAYS.replace("2019-01-01", "2O19-01-01"), "line 2 has '2O19"),
        ("year,date,t\n2000,Jan-01,3\n2000,Jan-02,4\n", "line 2 has 'Jan-01'.* a day with no year"),
        ("station,date,t\nGHCND:1,2000-01,3\nGHCND:1,,4\n", "line 3 has values but no date"),
        ("date,lat,Lon (°W),t\n2000-01,10,100,3\n", "counts degrees west"),
        ("date,lat (rad),lon (rad),t\n2000-01,1,1,3\n", "in radians"),
        ("date,a,b\n2000-01,1,2\ndate,b,a\n2000-02,2,1\n", "line 3 starts a table with other headings"),
        ("date,101,102\n2000-01,1,2\nDate,101,103\n2000-02,2,1\n", "line 3 starts a table with other headings"),
        ("date,t,\n2000-01,1,5\n2000-02,2,5\n", "as if 1,5 were one number"),
        ("date,t\n2000.09,1\n2000.1,2\n2000.11,3\n", "line 3 has '2000.1'"),
        ("year,Nov,Dec,Jan\n2000,1,2,3\n", "line 1 run over a new year"),
        (",a,a,b,b\ndate,c,d,c,d\n2000-01,1,2,3,4\n", "either could be the sites"),
        ("date t u\n2000-01 1 2\n2000-02 3\n", "line 3 has 2 cells"),
        ("date,station,t\n2000-01,A,1\n2000-02,,1\n", "line 3 has no station"),
        ("date,id,lat,lon,t\n2000-01,A,1,1,1\n2000-02,A,5,1,1\n", "line 2 .* line 3 put station A"),
        ("date,element,value,unit\n2000-01,t,1,C\n2000-02,t,1,F\n", "line 3 has t in F"),
    ],
)
def test_a_fault_is_named_by_file_and_line(tmp_path, content, words):
    with pytest.raises(InputError, match=f"a.csv.*{words}"):
        read(tmp_path, content)


def test_lines_are_counted_through_chunks_blank_lines_and_broken_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("streamst.archives.csv.rows.CHUNK_CELLS", 1)
    monkeypatch.setattr("streamst.archives.csv.rows.ROWS_FOR_EACH_COLUMN", 0)
    rows = [f"{1950 + row}-01,1,ok" for row in range(70)]
    rows[15], rows[20], rows[60] = '1965-01,1,"two\nlines"', "", "2010-01,oops,ok"
    with pytest.raises(InputError, match="line 63 has 'oops'"):
        read(tmp_path, "date,t,note\n" + "\n".join(rows))


def test_flags_settle_what_a_table_leaves_in_doubt(tmp_path):
    content = "date\tlevel\tt\n01/02/2003\t500\t1,234\n01/02/2003\t850\t7\n"
    one = read(tmp_path, content, dates="dmy", decimal=",", select={"level": "500"})
    other = read(tmp_path, content, dates="mdy", decimal=".", select={"level": "500"})
    assert (str(one.time.values[0])[:10], one.t.item()) == ("2003-02-01", 1.234)
    assert (str(other.time.values[0])[:10], other.t.item()) == ("2003-01-02", 1234)


def test_hours_at_one_station_stay_apart(tmp_path):
    found = read(tmp_path, "date,time,t\n2000-01-05,7:00 AM,1\n2000-01-05,7:30 PM,2\n")
    assert found.time.dt.strftime("%d %H:%M").values.tolist() == ["05 07:00", "05 19:30"]


def test_one_file_shows_the_order_of_dates_for_another(tmp_path):
    found = read(tmp_path, "date,t\n02/01/2003,1\n", "date,t\n01/31/2003,2\n")
    assert found.time.dt.strftime("%b %d").values.tolist() == ["Jan 31", "Feb 01"]


def test_var_makes_columns_sites_unless_it_is_a_slip_for_one_of_them(tmp_path):
    assert read(tmp_path, "date,Oslo,Rome\n2000-01,1,2\n", variables=["t"]).t.sel(station="Rome") == 2
    with pytest.raises(InputError, match=r"no field 'tmx' \(found: tmax, tmin"):
        read(tmp_path, "date,tmax,tmin\n2000-01,1,2\n", variables=["tmx"])


def test_a_file_that_starts_later_revises_a_station_with_a_warning(tmp_path, caplog):
    found = read(tmp_path, "date,id,t\n2000-02,7,5\n", "date,id,t\n2000-01,007,1\n2000-02,007,2\n")
    assert (found.t.values.tolist(), found.station.item()) == ([[1], [5]], "007")
    assert "b.csv: line 3 and line 2 of" in caplog.text


def test_files_that_name_no_station_may_not_differ(tmp_path):
    with pytest.raises(InputError, match=r"line 3 and line 2 of .*two stations"):
        read(tmp_path, "date,t\n2000-01,1\n2000-02,2\n", "date,t\n2000-02,5\n")


def test_a_station_that_the_sites_file_lacks_is_named(tmp_path):
    (tmp_path / "sites.csv").write_text("station,lat,lon,Elevation (m)\nA,1,2,30\n")
    found = read(tmp_path, "date,A\n2000-01,1\n", sites=str(tmp_path / "sites.csv"))
    assert (found.elevation.item(), found.elevation.units) == (30, "m")
    with pytest.raises(InputError, match="no place for station B"):
        read(tmp_path, "date,A,B\n2000-01,1,2\n", sites=str(tmp_path / "sites.csv"))


@pytest.mark.parametrize(
    ("later", "joined"),
    [(["3804", "ab"], []), (["3804.0", "AB"], []), (["3804", "03804"], ["3804"]), (["38040", "AB"], ["38040"])],
)
def test_a_later_table_that_lost_its_zeros_continues_the_same_stations(tmp_path, later, joined):
    def table(month, ids):
        rows = "".join(f"2019-{month:02},{each},{value}\n" for value, each in enumerate(ids))
        (tmp_path / "a.csv").write_text("date,station,t\n" + rows)
        return tmp_path / "a.csv"

    stream = streamst.replay(table(1, ["03804", "AB"]))
    assert list(stream.update(table(2, later)).joined) == joined


def test_hours_from_1_to_24_belong_to_the_date_that_is_written(tmp_path):
    rows = "".join(f"1991-06-{day:02},{hour},{day}\n" for day in (1, 2) for hour in range(1, 25))
    (tmp_path / "a.csv").write_text("date,hour,rain\n" + rows)
    with open_archive(tmp_path / "a.csv", options=ReadOptions(aggregate="daily:sum")) as archive:
        totals = {archive.schema.calendar.label(each.period): each.values.item() for each in archive.fields()}
    assert totals == {"1991-06-01": 24, "1991-06-02": 48}


def test_lengths_in_two_units_are_never_mixed(tmp_path):
    metres = "date,station,lat,lon,elevation (m),t\n2000-01,A,1,2,100,3\n"
    feet = "date,station,lat,lon,elevation (ft),t\n2000-02,A,1,2,328,3\n2000-02,B,1,3,1000,3\n"
    with pytest.raises(InputError, match=r"b\.csv: elevation is in ft, but in m in .*a\.csv"):
        read(tmp_path, metres, feet)
    with open_archive(tmp_path / "a.csv") as first, open_archive(tmp_path / "b.csv", like=first.schema) as later:
        assert later.schema.domain.covariates["elevation"] == pytest.approx([100, 304.8])


def test_names_in_utf8_and_in_windows_1252_may_share_a_file_and_stay_apart(tmp_path):
    names = ["Zürich".encode(), "Cœur".encode("cp1252"), b"A\x81a", b"A\x9da"]  # the code page lacks the last two
    rows = [b"2000-0%d,%s,1\n" % (month, name) for month in (1, 2) for name in names]
    found = read(tmp_path, b"date,station,t\n" + b"".join(rows))
    assert set(found["station"].values) == {"Zürich", "Cœur", "A\x81a", "A\x9da"}
