"""The downloads of DWD, ECA&D, KNMI, Environment Canada and Open-Meteo."""

import random
import zipfile
from contextlib import suppress

import numpy as np
import pytest

from streamst.archives.options import ReadOptions
from streamst.archives.providers.registry import recognised
from streamst.errors import InputError
from tests.archives.csv.tables_read import read_tables

NAN = np.nan
DWD = """STATIONS_ID;MESS_DATUM;QN_3;  FX;QN_4; RSK; TMK;eor
         44;20190101;-999;-999;    3;   0.6;  -1.0;eor
         44;20190102;-999;-999;    3;  99.9;  -999;eor
"""
DWD_MONTHLY = """STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN_4;MO_TT;eor
         44;20190101;20190131;    3;   1.90;eor
         44;20190201;20190228;    3;   -999;eor
"""
DWD_HOURLY = """STATIONS_ID;MESS_DATUM;QN_8;V_N_I; V_N;eor
         44;2019010121;    3;   P;   8;eor
         44;2019010122;    3;   P;   7;eor
         44;2019010123;    3;   I;  -1;eor
"""
DWD_GEOGRAPHY = """Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname
    44;   40.00; 52.1000;  8.1000;19500101;19991231;Großenmoor
    44;   44.00; 52.9000;  8.2000;20000101;        ;Großenmoor
"""
DWD_LIST = """Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe
----------- --------- --------- ------------- --------- --------- ------------ ---------- ------
00003 19500401 20110331            202     50.7000    6.0000 Au (Ost)        Bayern     Frei
00044 20070401 20210314             44     52.9000    8.2000 Groß Moor       Hessen     Frei
"""
ECAD = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D)
17-21 TG   : mean temperature in 0.1 &#176;C
This is the blended series of station HEATH, UNITED KINGDOM (STAID: 18).

 SOUID,    DATE,   TG, Q_TG
100805,20190101,   14,    0
100805,20190102,  400,    1
100806,20190103,-9999,    9
100806,20190104,   -1,    0
"""
ECAD_LIST = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D)

STAID,STANAME             ,CN,      LAT,       LON,HGHT

   18,HEATH, THE          ,GB,+51:30:36,-000:27:00,  25
   19,FELL                ,GB,+54:00:00,-002:00:00,-9999
"""
ECAD_SOURCES = """STAID, SOUID,SOUNAME ,CN,      LAT,       LON,HGHT,ELEI,   START,    STOP,PARID,PARNAME
   18,100806,HEATH   ,GB,+51:30:36,-000:27:00,  25, TG1,19900101,20190104,   35,Office, The
   18,100805,OLD     ,GB,+51:42:00,-000:20:00,  20, TG1,19000101,19891231,   35,Office
"""
ECAD_SOURCE = "STAID, SOUID,    DATE,   RR, Q_RR\n    18,100806,20190101,   14,    0\n"
ECAD_UNBLENDED = "SOUID,SOUNAME ,CN,      LAT,       LON,HGHT\n100806,HEATH   ,GB,+51:30:36,-000:27:00,  25\n"
KNMI = """# STN         LON(east)   LAT(north)  ALT(m)      NAME
# 901         5.100       52.200      -2.00       De Elzen
# TG        : Daily mean temperature in (0.1 degrees Celsius)
# RH        : Daily precipitation amount (in 0.1 mm) (-1 for <0.05 mm)
# STN,YYYYMMDD,   TG,   RH
  901,20190101,   -1,   -1
  901,20190102,     ,   60
"""
KNMI_HOURLY = (
    "# STN,YYYYMMDD,   HH,   DD\n\n  901,20190101,   22,   10\n  901,20190101,   23,  990\n  901,20190101,   24,  180\n"
)
KNMI_RAIN = (
    "STN,YYYYMMDD,   RD,   SX,\n550,20190101,  999,  997,\n550,20190102,    0,    4,\n550,20190103,    2,  999,\n"
)
CANADA = """"Longitude (x)","Latitude (y)","Station Name","Climate ID","Date/Time","Year","Month","Day","Data Quality",\
"Total Precip (mm)","Total Precip Flag","Spd of Max Gust (km/h)","Spd of Max Gust Flag"
"-80.10","44.30","ALDER, N","699A","2019-01-01","2019","01","01","†","","T","<31",""
"-80.10","44.30","ALDER, N","699A","2019-01-02","2019","01","02","","0.0","C","44","E"
"-80.10","44.30","ALDER, N","699A","2019-01-03","2019","01","03","","31.0","A","","M"
"""
CANADA_OLD = """"Station Name","ALDER"
"Latitude","44.88"
"Longitude","-63.51"
"Elevation","145.40"
"Climate Identifier","820"

"Date/Time","Year","Month","Mean Temp (°C)","Mean Temp Flag"
"2019-01","2019","01","-4.5",""
"2019-02","2019","02","-3.0","^"
"""
OPEN_METEO = """latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
37.5,127.0,70.0,32400,Asia/Seoul,GMT+9

time,rain (mm)
1546268400,0.50
1546272000,0.00
1546275600,NaN

time,rain_sum (mm),sunrise (unixtime)
1546268400,3.00,1546296000
1546354800,4.00,1546382400
"""
OPEN_METEO_PLACES = """location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
0,37.5,127.0,70.0,0,GMT,GMT
1,-8.5,20.0,NaN,0,GMT,GMT

location_id,time,temperature_2m_max (°C)
1,2019-01-01,30.5
0,2019-01-01,2.5
"""


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    return [folder / name for name in files]


def zipped(folder, files):
    with zipfile.ZipFile(folder / "download.zip", "w") as archive:
        for path in written(folder, files):
            archive.write(path, path.name)
    return [folder / "download.zip"]


def read(paths, wanted=None, **options):
    return read_tables(paths, wanted, ReadOptions(**options))[1]


@pytest.mark.parametrize(
    ("text", "last", "fields", "note"),
    [
        (DWD, "2019-01-02", {"RSK": [0.6, 99.9], "TMK": [-1, NAN]}, "-999 was read as missing"),
        (DWD_MONTHLY, "2019-02-01", {"MO_TT": [1.9, NAN]}, "QN_4"),
        (DWD_HOURLY, "2019-01-01T23", {"V_N": [8, 7, NAN]}, "-1 in V_N"),
        (ECAD, "2019-01-04", {"TG": [14, NAN, NAN, -1]}, "suspect"),
        (KNMI, "2019-01-02", {"TG": [-1, NAN], "RH": [0, 60]}, "TG in 0.1 degrees Celsius; RH in 0.1 mm"),
        (KNMI_HOURLY, "2019-01-01T23:59", {"DD": [10, NAN, 180]}, "990 in DD"),
        (KNMI_RAIN, "2019-01-03", {"RD": [999, 0, 2], "SX": [NAN, 4, NAN]}, "997 in SX"),
        (CANADA, "2019-01-03", {"Total Precip": [0, NAN, NAN], "Spd of Max Gust": [NAN, 44, NAN]}, "<31"),
        (CANADA_OLD, "2019-02-01", {"Mean Temp": [-4.5, -3]}, "incomplete"),
        (OPEN_METEO, "2019-01-02", {"rain_sum": [3, 4]}, "ignored the tables of rain"),
        (OPEN_METEO_PLACES, "2019-01-01", {"temperature_2m_max": [2.5, 30.5]}, "zone GMT"),
    ],
    ids=lambda each: each[:12] if isinstance(each, str) else "",
)
def test_codes_and_flags_are_applied_and_noted(tmp_path, text, last, fields, note):
    found = read(written(tmp_path, {"data.txt": text}))
    np.testing.assert_equal({name: each.values.ravel() for name, each in found.items()}, fields)
    assert found.time.values[-1] == np.datetime64(last)
    assert ("time_bnds" in found.coords) == (text in (DWD_MONTHLY, CANADA_OLD))
    assert note in "\n".join(found.attrs["notes"])


@pytest.mark.parametrize("saved", [written, zipped])
@pytest.mark.parametrize(
    ("files", "place"),
    [
        (
            {"produkt_44.txt": DWD, "Metadaten_Geographie_44.txt": DWD_GEOGRAPHY, "Metadaten_Geraete_44.txt": "a;b\n"},
            (52.9, 8.2, 44),
        ),
        ({"produkt_44.txt": DWD, "KL_Beschreibung_Stationen.txt": DWD_LIST}, (52.9, 8.2, 44)),
        ({"TG_STAID000018.txt": ECAD, "stations.txt": ECAD_LIST, "elements.txt": ECAD[:46]}, (51.51, -0.45, 25)),
        ({"TG_STAID000018.txt": ECAD, "sources.txt": ECAD_SOURCES}, (51.51, -0.45, 25)),
        ({"result.txt": KNMI}, (52.2, 5.1, -2)),
        ({"eng-monthly.csv": CANADA_OLD}, (44.88, -63.51, 145.4)),
        ({"open-meteo.csv": OPEN_METEO}, (37.5, 127, 70)),
    ],
)
def test_stations_get_their_places_zipped_or_not(tmp_path, saved, files, place):
    found = read(saved(tmp_path, files))
    assert (found.lat.item(), found.lon.item(), found.elevation.item()) == pytest.approx(place)


@pytest.mark.parametrize(("data", "stations", "name"), [(DWD, DWD_LIST, "Groß Moor"), (ECAD, ECAD_LIST, "HEATH, THE")])
def test_a_list_of_stations_serves_as_sites(tmp_path, data, stations, name):
    data, stations = written(tmp_path, {"data.txt": data, "list.txt": stations})
    assert read([data], sites=stations).station_name.item() == name


def test_a_zip_of_sources_places_each_station_by_its_source(tmp_path):
    found = read(zipped(tmp_path, {"RR_SOUID100806.txt": ECAD_SOURCE, "sources.txt": ECAD_UNBLENDED}))
    assert (found.station.item(), found.lat.item()) == ("18", 51.51)


def test_series_of_ecad_without_their_preambles_are_the_stations_in_their_names(tmp_path):
    rows = ECAD[ECAD.index(" SOUID") :]
    found = read(written(tmp_path, {"TG_STAID000018.txt": rows, "TG_STAID000019.txt": rows, "stations.txt": ECAD_LIST}))
    assert dict(zip(found.station.values, found.lat.values, strict=True)) == {"18": 51.51, "19": 54}


def test_a_file_without_ids_is_the_station_that_it_is_named_after(tmp_path):
    data, sites = written(tmp_path, {"seoul.csv": OPEN_METEO, "sites.csv": "station,lat,lon\nseoul,37.6,127\n"})
    found = read([data], sites=sites)
    assert (found.station.item(), found.lat.item()) == ("seoul", 37.6)


def test_a_station_is_selected_by_its_providers_heading(tmp_path):
    paths = written(tmp_path, {"data.txt": KNMI + "  902,20190101,    5,    5\n"})
    assert read(paths, select={"STN": "901"}).station.values.tolist() == ["901"]
    with pytest.raises(InputError, match="no row has STN=903"):
        read(paths, select={"STN": "903"})


def test_the_variable_chooses_among_the_tables_of_open_meteo(tmp_path):
    found = read(written(tmp_path, {"data.csv": OPEN_METEO}), ["rain"])
    np.testing.assert_equal(found.rain.values.ravel(), [0.5, 0, NAN])
    assert found.rain.units == "mm"
    assert found.time.values[-1] == np.datetime64("2019-01-01T02")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DWD[:-8], "line 3 has 7 cells under 8 headings"),
        (DWD.replace("0102", "0132"), "line 3 has '20190132' under MESS_DATUM"),
        (DWD_MONTHLY.replace("20190228", "20191231"), "line 3 covers more than a month"),
        (ECAD.replace("400,    1", "400,    5"), "line 7 has '5' under Q_TG"),
        (KNMI + "# STN,YYYYMMDD,   TX,   RH\n", "line 8 is a second header"),
        (KNMI + "# STN,YYYYMMDD,   TG,   SQ\n", "line 8 is a second header"),
        (OPEN_METEO_PLACES + "2,2019-01-01,4\n", "line 8 has no place"),
    ],
    ids=lambda each: each[:12],
)
def test_a_damaged_file_is_refused_by_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, {"data.txt": text}))


def test_a_table_that_a_spreadsheet_has_redated_goes_to_the_general_reader(tmp_path):
    found = read(
        written(tmp_path, {"data.csv": DWD.replace("20190101", "13.01.2019").replace("20190102", "14.01.2019")})
    )
    assert list(found) == ["RSK", "TMK"]
    assert found.time.values[0] == np.datetime64("2019-01-13")


def test_a_mutated_file_gives_a_result_or_a_refusal(tmp_path):
    chance = random.Random(0)
    lists = (DWD_GEOGRAPHY, DWD_LIST, ECAD_LIST, ECAD_SOURCES)
    for text in (*lists, DWD, DWD_MONTHLY, ECAD, KNMI, KNMI_HOURLY, CANADA, CANADA_OLD, OPEN_METEO, OPEN_METEO_PLACES):
        for _ in range(25):
            at = chance.randrange(len(text))
            patch = chance.choice(["", "-", ",", ";", '"', "\n", " ", "x", "9" * 30, "#"])
            rest = text[at + chance.randrange(4) :] if chance.random() < 0.8 else ""
            if known := recognised(*written(tmp_path, {"data.txt": text[:at] + patch + rest})):
                with suppress(InputError):
                    list(known[0].read(known[1]))
