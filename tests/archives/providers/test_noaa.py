"""The files of NOAA and Berkeley Earth."""

import contextlib
import random

import numpy as np
import pytest

from streamst.archives import ReadOptions, open_archive
from streamst.archives.providers.protocol import ProviderFile
from streamst.archives.providers.registry import recognised
from streamst.archives.runs.predictors import read_predictors
from streamst.errors import InputError
from streamst.fields import Calendar

NAN = np.nan
YEAR = list(range(1, 13))
TWELVE = "".join(f"{month:7.2f}" for month in YEAR)
MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"


def fixed(start, cells, count):
    return start + "".join(f"{value:5}{flags}" for value, flags in cells) + "-9999   " * (count - len(cells)) + "\n"


DLY = fixed("USC00000001201902TMAX", [(-12, "  7"), (5378, " X7"), (-9999, "   "), (0, "T 7")], 31)
DAT = fixed("101603550002015TAVG", [(240, "a k"), (9000, " Ok"), (-60, " Ak")], 12)
STATIONS = (
    "USC00000001  17.1167 -161.7833   10.1 AK ST JOHNS                       GSN\n"
    "ACW00011647 -17.1333  -61.7833 -999.9    ELSEWHERE\n"
)
INVENTORY = (
    "10160355000  36.9300    6.9500    7.0 EL SKIKDA                        18U\n"
    "10160360000  36.8300    7.8200    4.0 ANNABA\n"
)
SOI = (
    f"200 MB WINDS\n   ANOMALY\n\nYEAR {MONTHS}\n2020   2.0  -3.3{'-999.9' * 10}\n\n"
    f"200 MB WINDS\n   STANDARDIZED    DATA\n\nYEAR {MONTHS}\n2020   1.0  -2.0{'-999.9' * 10}\n"
)
BERKELEY = (
    "% Prose\n% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.\n 1850 1 -0.7 0.4 9 9\n 1850 2 -0.2 0.5 NaN NaN\n"
    "% From water\n% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.\n 1850 1 -0.6 0.4 9 9\n 1850 2 -0.1 0.5 NaN NaN\n"
)
PSL = f" 2019 2020\n 2019{TWELVE}\n 2020  -9.90   0.50{'  -9.90' * 10}\n  -9.9\n 1981 to 2010 is the base\n"
GML = "# USE OF NOAA GML DATA\n"
# Each is a file's text, its first date, and its values.
FILES = {
    "dly": (DLY, "2019-02-01", {"TMAX": [-12, NAN, NAN, 0]}),
    "dat": (DAT, "2015-01", {"TAVG": [240, NAN, -60]}),
    "by station": (
        "USC00000001,20190101,TMAX,999,,,7,0700\nUSC00000001,20190102,TMAX,5378,,X,7,\n"
        "USC00000001,20190103,TMAX,3,H,,7,\n",
        "2019-01-01",
        {"TMAX": [999, NAN, 3]},
    ),
    "attributes": (
        'STATION,DATE,NAME,PRCP,PRCP_ATTRIBUTES\nUSC00000001,2019-01-01,"A, US","  7",",G,7"\n'
        'USC00000001,2019-01-02,"A, US",,\nUSC00000001,2019-01-03,"A, US",0,"T,,7,0700"\n',
        "2019-01-01",
        {"PRCP": [NAN, NAN, 0]},
    ),
    "gsod": (
        "STATION,DATE,SLP,STP,STP_ATTRIBUTES,PRCP\n03005099999,2019-01-01,999.9,999.9, 0,99.99\n"
        "03005099999,2019-01-02,9999.9,999.9,24,0.10\n03005099999,2019-01-03,1010.0,007.8,24,0.00\n",
        "2019-01-01",
        {"SLP": [999.9, NAN, 1010], "STP": [NAN, 999.9, 1007.8], "PRCP": [NAN, 0.1, 0]},
    ),
    "psl": (PSL, "2019-01", {"value": [*YEAR, NAN, 0.5]}),
    "psl csv": (
        "Date, PDO  missing value -9.9\n1950-01-01, -9.900\n1950-02-01, 1.3\n1950-03-01,-9999.000\n",
        "1950-01",
        {"PDO missing value -9.9": [NAN, 1.3]},
    ),
    "seasons": ("SEAS YR ANOM\n NDJ 1950 -0.8\n DJF 1951 -0.7\n", "1950-12", {"ANOM": [-0.8, -0.7]}),
    "regions": (
        "YR MON NINO3 ANOM NINO4 ANOM\n1982 1 25 0.1 28 -0.2\n1982 2 26 0.3 29 -0.4\n",
        "1982-01",
        {"NINO3": [25, 26], "NINO3_ANOM": [0.1, 0.3], "NINO4": [28, 29], "NINO4_ANOM": [-0.2, -0.4]},
    ),
    "patterns": (
        "column 1: Year\nyyyy mm NAO EA WP Expl. Var.\n\n1950 1 0.5 -2.7-99.90 58.0\n1950 2 0.1 0.6 1.0 58.6\n",
        "1950-01",
        {"NAO": [0.5, 0.1], "EA": [-2.7, 0.6], "WP": [NAN, 1]},
    ),
    "blocks": (SOI, "2020-01", {"anomaly": [2, -3.3], "standardized": [1, -2]}),
    "years": (f"1950{TWELVE}\n1951{TWELVE}\n1952 0.5\n", "1950-01", {"value": [*YEAR, *YEAR, 0.5]}),
    "months named": (f"   {MONTHS.title()}\n1950{TWELVE}\n", "1950-01", {"value": YEAR}),
    "monthly": (" 1950 11 0.9\n 1950 12 -0.4\n 1951 1 0.1\n", "1950-11", {"value": [0.9, -0.4, 0.1]}),
    "daily": ("2003  4 29  0.500\n2003  4 30-99.000\n2003  5  1 -1.000\n", "2003-04-29", {"value": [0.5, NAN, -1]}),
    "gml text": (
        "#  decimal  monthly  de-season  #days  st.dev  unc. of\n#  date  average  alized  of days  mon mean\n"
        "1958 3 1958.2 315.7 314.4 -1 -9.99 -0.99\n1958 4 1958.3 317.4 315.1 20 0.5 0.2\n",
        "1958-03",
        {
            "average": [315.7, 317.4],
            "deseasonalized": [314.4, 315.1],
            "ndays": [NAN, 20],
            "sdev": [NAN, 0.5],
            "unc": [NAN, 0.2],
        },
    ),
    "gml csv": (
        f"{GML}year,month,decimal,average,average_unc\n1983,7,1983.5,1625.9,2.2\n1983,8,1983.6,1628.0,-9.9\n",
        "1983-07",
        {"average": [1625.9, 1628], "average_unc": [2.2, NAN]},
    ),
    "gml daily": (
        f"{GML}1974,05,19,1974.3781,333.46\n1974,05,20,1974.3808,333.64\n",
        "1974-05-19",
        {"value": [333.46, 333.64]},
    ),
    "gml flasks": (
        "# data_fields: site year month value\nBRW 2020 1 -8.5\nBRW 2020 2 -999.99\nBRW 2020 3 -8.7\n",
        "2020-01",
        {"value": [-8.5, NAN, -8.7]},
    ),
    "berkeley": (BERKELEY, "1850-01", {"Anomaly": [-0.7, -0.2]}),
    "berkeley daily": (
        "% Date Number, Year, Month, Day, Day of Year, Anomaly\n1880.001 1880 1 1 1 -0.6\n1880.004 1880 1 2 2 -0.5\n",
        "1880-01-01",
        {"Anomaly": [-0.6, -0.5]},
    ),
}
OP = (
    "STN--- WBAN   YEARMODA    TEMP       DEWP      SLP        STP       VISIB      WDSP     MXSPD   GUST    MAX     "
    "MIN   PRCP   SNDP   FRSHTT\n"
) + "".join(
    f"030050 99999  1929100{day}    45.3  4    40.0  4  1001.6  4  9999.9  0   17.1  4    4.5  4    8.9  999.9    "
    "51.1    44.1*  0.10G 999.9  000000\n"
    for day in (1, 2)
)


def saved(folder, text, name="download"):
    (folder / name).write_text(text)
    return folder / name


def read(folder, text, *variables):
    """The first date, and each variable's values."""
    with open_archive(saved(folder, text), list(variables) or None) as archive:
        fields = list(archive.fields())
        series = np.array([field.values[0] for field in fields]).T.tolist()
        return archive.schema.calendar.label(fields[0].period), dict(zip(archive.schema.names, series, strict=True))


@pytest.mark.parametrize("kind", FILES)
def test_each_layout_gives_its_values_without_its_codes_and_failed_values(tmp_path, kind):
    text, first, expected = FILES[kind]
    start, found = read(tmp_path, text)
    assert start == first
    assert set(found) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values)


def test_gsod_is_read_from_its_fixed_columns(tmp_path):
    _, found = read(tmp_path, OP, "TEMP", "SLP", "MIN", "PRCP")
    assert [found[name][0] for name in ("TEMP", "SLP", "MIN", "PRCP")] == [45.3, 1001.6, 44.1, 0.1]


def test_a_series_with_no_name_takes_the_one_asked_for(tmp_path):
    assert list(read(tmp_path, PSL, "nino34")[1]) == ["nino34"]


def test_two_indices_with_no_names_are_predictors_only_under_names_of_their_own(tmp_path):
    first, second = saved(tmp_path, PSL, "a"), saved(tmp_path, PSL.replace("0.50", "0.70"), "b")
    given = (Calendar("monthly", "standard"), ReadOptions(), [])
    sets = read_predictors({"pdo": first, "amo": second}, *given)
    assert [(each.name, each.values[-1, 0]) for each in sets] == [("pdo", 0.5), ("amo", 0.7)]
    with pytest.raises(InputError, match="NAME=PATH"):
        read_predictors([first, second], *given)


def test_a_station_is_selected_by_its_id(tmp_path):
    text = FILES["by station"][0] + "USC00000002,20190101,TMAX,5,,,7,\nUSC00000002,20190102,TMAX,6,,,7,\n"
    with open_archive(saved(tmp_path, text), options=ReadOptions(select={"id": "USC00000002"})) as archive:
        assert [field.values.item() for field in archive.fields()] == [5, 6]


def test_the_second_series_of_berkeley_earth_is_read_when_asked_for(tmp_path):
    assert read(tmp_path, BERKELEY, "Anomaly_water")[1]["Anomaly_water"] == [-0.6, -0.1]


@pytest.mark.parametrize(
    ("text", "names", "elevations"),
    [(STATIONS, ["ST JOHNS", "ELSEWHERE"], [10.1, NAN]), (INVENTORY, ["EL SKIKDA", "ANNABA"], [7, 4])],
)
def test_lists_of_stations_give_names_and_elevations(tmp_path, text, names, elevations):
    provider, file = recognised(saved(tmp_path, text))
    (stations,) = provider.read(file)
    assert stations["name"].tolist() == names
    np.testing.assert_array_equal(stations["elevation"], elevations)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DLY + DLY[:100], "line 2 is not an id"),
        (fixed("USC00000001201902TMAX", [(1, "   ")] * 30, 31), "a day that its month lacks"),
        (PSL[: PSL.index("  -9.9\n")], "cut short"),
        (FILES["by station"][0] + "USC00000001,20190230,TMAX,3,,,7,\n", "line 4 has '20190230'"),
        ("YR MON ANOM\n1955 12 0.1\n1955 13 0.1\n", "1955 13, which is no date"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "1950 1 0.5\n1950 2 0.5\n1950 32 0.5\n",
        "1950 1 0.5\n1950 1 0.6\n1950 2 0.5\n",
        'STATION,DATE,TMAX,TMAX_ATTRIBUTES\nUSW00094728,1869-01,4.1,"3,,,Z"\n',
        "STATION,DATE,TEMP,PRCP\n1,2019-01-01,3,99.99\n",
        "# Mine\nyear,month,average\n2000,1,-3.5\n",
    ],
)
def test_tables_that_only_resemble_a_providers_are_left_to_the_general_reader(tmp_path, text):
    assert recognised(saved(tmp_path, text)) is None


@pytest.mark.parametrize("text", [*(text for text, _, _ in FILES.values()), OP, STATIONS], ids=[*FILES, "op", "list"])
def test_a_mutated_file_is_read_or_refused(tmp_path, text):
    provider, _ = recognised(saved(tmp_path, text))
    generator = random.Random(0)
    for _ in range(12):
        start = generator.randrange(len(text))
        rest = text[start + generator.choice((0, 1, 1, 5, len(text))) :]
        file = ProviderFile(saved(tmp_path, text[:start] + generator.choice([*'9-., "\né', "9" * 20, ""]) + rest))
        if provider.recognises(file):
            with contextlib.suppress(InputError):
                list(provider.read(file))


@pytest.mark.parametrize(
    "text",
    [
        "SEAS YR TOTAL ANOM\nOND 2015 29.1 2.5\nNDJ 2015 29.2 2.6\n",
        f"2015 2015\n2015{' -99.9' * 10} 2.5 2.6\n -99.9\n ONI from CPC\n 3 month running mean\n",
        "Date,  ONI from CPC  missing value -99.9\n2015-11-01, 2.5\n2015-12-01, 2.6\n",
    ],
    ids=["cpc", "psl", "psl csv"],
)
def test_a_running_season_is_a_predictor_only_once_its_last_month_has_come(tmp_path, text):
    path = saved(tmp_path, text)
    for as_predictors, months in ((False, ["2015-11", "2015-12"]), (True, ["2015-12", "2016-01"])):
        with open_archive(path, options=ReadOptions(as_predictors=as_predictors)) as archive:
            assert [archive.schema.calendar.label(period) for period in archive.periods][-2:] == months


@pytest.mark.parametrize(
    ("text", "warning", "is_given"),
    [
        (PSL + " AMO smoothed\n", "looks ahead", True),
        (PSL + " AMO unsmoothed\n", "looks ahead", False),
        (FILES["gml text"][0], "interpolated the average", True),
        (FILES["gml text"][0].replace("-9.99", "0.4"), "interpolated the average", False),
    ],
)
def test_values_that_later_ones_may_have_entered_are_noted(tmp_path, text, warning, is_given):
    provider, file = recognised(saved(tmp_path, text))
    list(provider.read(file))
    assert any(warning in note for note in file.notes) == is_given
