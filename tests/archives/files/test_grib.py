import sys

import numpy as np
import pytest

from streamst.archives import ReadOptions, open_archive
from streamst.errors import InputError

eccodes = pytest.importorskip("eccodes")

BASE = np.arange(6.0)
GRID = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 1.0}
GRID |= {"latitudeOfFirstGridPointInDegrees": 51.0, "latitudeOfLastGridPointInDegrees": 50.0}
GRID |= {"longitudeOfFirstGridPointInDegrees": 0.0, "longitudeOfLastGridPointInDegrees": 2.0}


def write(path, messages, edition=2):
    """Each message is a number to add to BASE, and its keys."""
    with path.open("wb") as file:
        for value, keys in messages:
            handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            for key, each in {**GRID, "dataTime": 0, "bitsPerValue": 16, **keys}.items():
                eccodes.codes_set(handle, key, each)
            eccodes.codes_set_values(handle, BASE + value)
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    return path


def read(path, variables=None, **options):
    with open_archive(path, variables, options=ReadOptions.of(**options)) as archive:
        labels = [archive.schema.calendar.label(each) for each in archive.periods]
        values = np.array([field.values for field in archive.fields()])
        return labels, dict(zip(archive.schema.names, values.transpose(2, 0, 1), strict=True))


def total(date, span, clock=0):
    return {"paramId": 228, "dataDate": date, "dataTime": clock, "stepType": "accum", "stepRange": span}


@pytest.mark.parametrize("edition", [1, 2])
def test_every_variable_is_read_and_nothing_is_written_beside_the_file(tmp_path, edition):
    messages = []
    for day in (3, 1, 2):
        date = {"dataDate": 20240100 + day}
        messages += [(day, {"paramId": 167, **date}), (10 * day, {"paramId": 165, **date})]
        messages += [(100 * day, total(20240100 + day, "0-24"))]
        messages += [(1000 * day, {"paramId": 134, "step": 24, **date})]
    labels, found = read(write(tmp_path / "a.grib", messages, edition))
    assert labels == ["2024-01-01", "2024-01-02", "2024-01-03"]
    for name, scale in (("t2m", 1), ("u10", 10), ("tp", 100), ("sp", 1000)):
        np.testing.assert_allclose(found[name], BASE + scale * np.c_[1:4], atol=1e-3)
    assert [each.name for each in tmp_path.iterdir()] == ["a.grib"]


def test_hourly_totals_of_two_forecasts_a_day_add_up_to_the_day_that_they_cover(tmp_path):
    runs = [(20231231, 1800), (20240101, 600), (20240101, 1800)]
    steps = [total(date, f"{hour}-{hour + 1}", clock) for date, clock in runs for hour in range(12)]
    labels, found = read(write(tmp_path / "a.grib", enumerate(steps), 1), aggregate="daily:sum")
    assert labels == ["2024-01-01"]
    np.testing.assert_allclose(found["tp"][0], 24 * BASE + sum(range(6, 30)), atol=1e-2)


def test_running_totals_need_a_step(tmp_path):
    messages = [(end, total(date, f"0-{end}")) for date in (20240101, 20240102) for end in (12, 24)]
    with pytest.raises(InputError, match=r"select=\{'step': 24\}"):
        read(write(tmp_path / "a.grib", messages, 1), aggregate="daily:sum")
    labels, found = read(tmp_path / "a.grib", select={"step": 24})
    assert labels == ["2024-01-01", "2024-01-02"]
    np.testing.assert_allclose(found["tp"], [BASE + 24] * 2, atol=1e-3)


def test_a_level_is_chosen_and_a_bitmap_marks_gaps(tmp_path):
    keys = {"paramId": 130, "typeOfLevel": "isobaricInhPa", "bitmapPresent": 1, "missingValue": 500}
    messages = [(at, {**keys, "level": at, "dataDate": date}) for at in (500, 850) for date in (20240101, 20240201)]
    with pytest.raises(InputError, match=r"500, 850.*select=\{'isobaricInhPa': 500\}"):
        read(write(tmp_path / "a.grib", messages))
    labels, found = read(tmp_path / "a.grib", select={"isobaricInhPa": 500})
    assert labels == ["2024-01", "2024-02"]
    np.testing.assert_allclose(found["t"][1], [np.nan, *BASE[1:] + 500], atol=1e-3)


def test_a_cut_file_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    whole = write(tmp_path / "a.grib", [(0, {"dataDate": 20240101}), (0, {"dataDate": 20240102})]).read_bytes()
    for length in (len(whole) - 9, len(whole) // 2 + 6):
        (tmp_path / "b.grib").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"b\.grib: .*cut off"):
            read(tmp_path / "b.grib")
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(InputError, match=r"a\.grib: .*streamst\[grib\]"):
        read(tmp_path / "a.grib")


def marked_as_instant(parameter, date, step):
    return {"paramId": parameter, "dataDate": date, "step": step}


def test_a_total_that_grib_1_marks_as_an_instant_belongs_to_the_day_that_it_covers(tmp_path):
    messages = [(step, marked_as_instant(228, date, step)) for date in (20240101, 20240102) for step in range(25)]
    path = write(tmp_path / "a.grib", messages, 1)
    with pytest.raises(InputError, match=r"select=\{'step': 24\}"):
        read(path, aggregate="daily:sum")
    labels, found = read(path, select={"step": 24})
    assert labels == ["2024-01-01", "2024-01-02"]
    np.testing.assert_allclose(found["tp"], [BASE + 24] * 2, atol=1e-3)


def test_running_totals_in_a_file_for_each_step_are_refused(tmp_path):
    paths = [write(tmp_path / f"{at}.grib", [(at, marked_as_instant(228, 20240101, at))], 1) for at in (6, 12, 18, 24)]
    with pytest.raises(InputError, match="running total"):
        read(paths, aggregate="daily:sum")


@pytest.mark.parametrize("parameter", [121, 201])
def test_a_maximum_that_grib_1_marks_as_an_instant_ends_at_its_step(tmp_path, parameter):
    messages = [(step, marked_as_instant(parameter, 20240101, step)) for step in range(0, 49, 6)]
    labels, found = read(write(tmp_path / "a.grib", messages, 1), aggregate="daily:max")
    assert labels == ["2024-01-01", "2024-01-02"]
    np.testing.assert_allclose(*found.values(), [BASE + 24, BASE + 48], atol=1e-3)


def test_an_instant_beside_a_mean_of_the_same_name_stays_an_instant(tmp_path):
    means = [(0, {"paramId": 130, "dataDate": 20240101, "stepType": "avg", "stepRange": "0-24"})]
    instants = [(hour, {"paramId": 130, "dataDate": 20240101, "dataTime": 100 * hour}) for hour in (0, 6, 12, 18)]
    labels, found = read(write(tmp_path / "a.grib", means + instants, 1), aggregate="daily")
    assert labels == ["2024-01-01"]
    np.testing.assert_allclose(found["t_instant"], [BASE + 9], atol=1e-3)
