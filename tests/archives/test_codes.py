"""Missing-value codes that are found or named, headings that are given, and ids in two Unicode forms."""

import random
from contextlib import suppress
from unicodedata import normalize

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import ReadOptions, open_archive
from streamst.archives.codes import Tally
from streamst.errors import InputError

NAN = np.nan
RAIN = [0, 6, 0, 0, 5.8, 41, 2.6, 0, 3, 1.7, 0, 88.2, 1.5, 12, 0, 1.8]
ONE, TWO = (normalize(form, "Mühlried") for form in ("NFC", "NFD"))
QUICK = {"members": ["climatology"]}


def read(sources, like=None, **options):
    with open_archive(sources, like=like, options=ReadOptions.of(**options)) as archive:
        return np.array([field.values for field in archive.fields()]).squeeze(), archive


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def series(path, values, start="2019-01-01", **encoding):
    days = pd.date_range(start, periods=len(values), name="time")
    if path.suffix == ".csv":
        pd.DataFrame({"rain": values}, days).to_csv(path)
        return path
    data = xr.Dataset({"rain": ("time", np.array(values, float))}, {"time": days})
    (data.to_netcdf if path.suffix == ".nc" else data.to_zarr)(path, encoding={"rain": encoding})
    return path


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
@pytest.mark.parametrize("codes", [[8888, 8888], [-7777, 8888, -7777, 8888], [8888, 9999, 8888, 9999]])
def test_a_value_that_repeats_far_from_all_others_is_a_code(tmp_path, suffix, codes):
    values, archive = read(series(tmp_path / f"a{suffix}", RAIN + codes + RAIN))
    np.testing.assert_array_equal(values, RAIN + [NAN] * len(codes) + RAIN)
    assert any("8888 in rain was read as missing" in note for note in archive.notes)


@pytest.mark.parametrize(
    "values",
    [
        [0] * 500 + [25.4, 25.4],
        [0] * 500 + [0.1, 0.2, 0.1, 50, 50],
        [0] * 5000 + [0.1, 0.2, 0.3, 0.5, 0.8, 1, 1.2, 2, 30, 30],
        [0] * 50 + [25.4, 25.5, 25.4],
        [1013] * 50 + [1, 2, 3],
        [*RAIN, 8888],
        [*RAIN, 8888, 8888, 8887, 8887],
    ],
)
def test_dry_days_storms_constants_and_lone_values_are_not_codes(values):
    assert Tally.of(np.array(values, float)).far_codes() == []


def test_a_code_is_found_among_more_values_than_are_tallied():
    rain, tally = np.random.default_rng(0).gamma(0.5, 30, (20, 20_000)).round(1), Tally()
    rain[[3, 11], 5] = 8888
    for chunk in rain:
        tally = tally.joined(Tally.of(chunk))
    assert tally.far_codes() == [8888]


def test_a_rare_code_is_found_in_a_field_that_is_read_alone(tmp_path):
    rain = np.random.default_rng(0).gamma(0.5, 10, (20, 200, 200)).astype("f4")
    rain[[5, 14], 3, 3] = 8888
    axes = {"time": pd.date_range("2019", periods=20), "lat": np.arange(200) / 10, "lon": np.arange(200) / 10}
    xr.DataArray(rain, axes, name="rain").to_netcdf(tmp_path / "a.nc")
    with open_archive(tmp_path / "a.nc") as archive:
        assert np.isnan(next(archive.fields(archive.periods[[5]])).values).sum() == 1


def test_a_lone_value_does_not_repeat_by_being_sampled_too(tmp_path):
    with open_archive(series(tmp_path / "a.nc", [*RAIN, 8888, *RAIN])) as archive:
        assert next(archive.fields(archive.periods[[len(RAIN)]])).values.item() == 8888


@pytest.mark.parametrize(
    ("name", "encoding", "code"),
    [
        ("a.csv", {}, 77.7),
        ("a.nc", {"dtype": "f4"}, "77.7"),
        ("a.nc", {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}, 77.7),
        ("a.nc", {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}, 777),
    ],
)
def test_a_named_code_is_missing_in_any_format(tmp_path, name, encoding, code):
    values, archive = read(series(tmp_path / name, [1, 77.7, 77.8], **encoding), missing=code)
    np.testing.assert_allclose(values, [1, NAN, 77.8], rtol=1e-6)
    assert any("as asked" in note for note in archive.notes)


def test_a_store_remembers_codes_whenever_they_were_named(tmp_path):
    store = tmp_path / "store"
    first = series(tmp_path / "a.csv", [1, "gap", 3])
    streamst.replay(first, store, missing=["GAP"], config=QUICK)
    streamst.replay(first, store, missing=[77])
    stream = streamst.replay(series(tmp_path / "b.csv", [77, "gap", 6], "2019-01-04"), store)
    np.testing.assert_array_equal(stream.values()["rain"].squeeze(), [1, NAN, 3, NAN, NAN, 6])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("An index\n1990 1990\n1990 1 1.5\n1990 2 2.5\n", "year,month,soi"),
        ("a;b;c\n1990-01;x;1,5\n1990-02;y;2,5\n", ["date", "", "soi"]),
        ("0,1,2\n1990,1.5,2.5\n", "year,Jan,Feb"),
    ],
)
def test_columns_stand_in_for_a_header(tmp_path, text, columns):
    values, archive = read(written(tmp_path / "a.txt", text), columns=columns)
    assert values.tolist() == [1.5, 2.5]
    assert archive.schema.calendar.label(archive.periods[0]) == "1990-01"


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("1990,1,1.5\n1990,2,2.5\n", None, "name its columns with columns="),
        ("1990,1,1.5,7\n1990,2,2.5,7\n", "year,month,soi", "a date and 3 cells"),
        ("199O,1,1.5\n1990,2,2.5\n", "year,month,soi", "line 1"),
        ("1990,1,1.5\n", "year month soi", "with commas between"),
    ],
)
def test_columns_that_are_lacking_or_do_not_fit_are_refused(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / "a.txt", text), columns=columns)


def test_a_damaged_table_under_given_columns_is_read_or_refused(tmp_path):
    chance, good = random.Random(0), "Title\n" + "".join(f"1990 {month} {month}.5\n" for month in range(1, 9))
    for _ in range(60):
        text = "".join(chance.choice('9,; \n"x-') if chance.random() < 0.04 else each for each in good)
        with suppress(InputError):
            read(written(tmp_path / "a.txt", text[: chance.randrange(150)]), columns="year,month,soi", missing="x")


def stations(path, *ids, first=1):
    rows = (f"2015-{month:02},{name},48.2,11.1,{month}\n" for month, name in enumerate(ids, first))
    return written(path, "date,station,lat,lon,t\n" + "".join(rows))


@pytest.mark.parametrize("listed", [None, ONE, TWO])
def test_an_id_in_two_unicode_forms_is_one_station(tmp_path, listed):
    sites = listed and written(tmp_path / "sites.csv", f"station,lat,lon\n{listed},48.2,11.1\n")
    values, archive = read(stations(tmp_path / "a.csv", TWO, ONE, TWO), sites=sites)
    assert (values.tolist(), archive.schema.domain.identities) == ([1, 2, 3], (listed or ONE,))


@pytest.mark.parametrize(("kept", "given"), [(ONE, TWO), (TWO, ONE)])
def test_a_store_takes_its_ids_in_either_form(tmp_path, kept, given):
    stream = streamst.replay(stations(tmp_path / "a.csv", kept, kept), config=QUICK)
    places = {"station": [given], "lat": ("station", [48.2]), "lon": ("station", [11.1])}
    stream.update(xr.Dataset({"t": (("time", "station"), [[3.0]])}, {"time": pd.to_datetime(["2015-03-01"])} | places))
    assert stream.values()["station"].values.tolist() == [kept]
    assert stream.drop("2015-03", "2015-03", sites=[given]) == 1


@pytest.mark.parametrize(
    ("ids", "noted"), [((ONE, "Muehlried"), True), (("mast1", "mast2"), False), ((ONE, "Erlenmoor"), False)]
)
def test_stations_with_nearly_one_name_at_one_place_get_a_note(tmp_path, ids, noted):
    notes = read(stations(tmp_path / "a.csv", *ids))[1].notes
    assert any("nearly one name" in note for note in notes) == noted
