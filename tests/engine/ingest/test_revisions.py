import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import streamst
from tests.archives_made import assert_same, stations, weather

STEPS = 20
FINAL = stations(*weather(STEPS, n=6, missing=0.1))
# With `b` mostly absent, a draft also parts the variables into other groups than the final values do.
DRAFT = (FINAL + 1).assign(b=FINAL.b.where(FINAL.station == "s0"))
CONFIG = {"frequency": "monthly", "dynbps": {"alpha": [0.8], "range": [400.0], "rho": [0.6]}}
OLD = ["s0", "s1", "s2", "s3"]

either_way = pytest.mark.parametrize("stored", [False, True])


def replay(fields, store=None, **options):
    return streamst.replay(fields, store, config=CONFIG, **options)


def answers(stream):
    return stream.forecast(2), stream.hindcast(), stream.weights()


def assert_answers(stream, expected):
    for found, wanted in zip(answers(stream), expected, strict=True):
        assert_same(found, wanted)


def fed(deliveries, store=None):
    """A stored stream is opened afresh for each delivery, and for the queries."""
    stream = replay(deliveries[0], store)
    for fields in deliveries[1:]:
        (streamst.open_stream(store) if store else stream).update(fields)
    return streamst.open_stream(store) if store else stream


def absent(fields, station, before):
    return fields.where((fields.station != station) | (fields.time >= fields.time[before]))


@pytest.fixture(scope="module")
def clean():
    return answers(replay(FINAL))


@st.composite
def deliveries(draw):
    """Batches of (period, whether its values are final), in which each period's last word is final."""
    periods = st.lists(st.integers(0, STEPS - 1), min_size=1, max_size=8, unique=True)
    early = draw(st.lists(st.tuples(periods, st.booleans()), max_size=3))
    order, cuts = draw(st.permutations(range(STEPS))), draw(st.sets(st.integers(1, STEPS - 1), max_size=2))
    return [*early, *((batch.tolist(), True) for batch in np.split(order, sorted(cuts)))]


@either_way
@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(batches=deliveries())
@example(batches=[(list(range(3, STEPS)), True), ([0], False), ([2, 1, 0], True), ([0], True)])
def test_fields_shuffled_repeated_and_revised_give_a_clean_run(clean, stored, batches):
    fields = [(FINAL if final else DRAFT).isel(time=periods) for periods, final in batches]
    with tempfile.TemporaryDirectory() as folder:
        assert_answers(fed(fields, Path(folder) / "s" if stored else None), clean)


@either_way
def test_stations_that_join_give_the_merged_forecast_and_leave_earlier_hindcasts(tmp_path, stored):
    merged = absent(absent(FINAL, "s4", 14), "s5", 17)
    first = merged.isel(time=slice(14)).sel(station=OLD)
    later = [merged.isel(time=slice(14, 17), station=slice(5)), merged.isel(time=slice(17, None))]
    stream = fed([first, *later], tmp_path / "s" if stored else None)
    assert_same(stream.forecast(2), replay(merged).forecast(2))
    earlier = stream.hindcast(end="2001-02")
    assert_same(earlier.sel(station=OLD), replay(first).hindcast())
    assert earlier.a_mean.sel(station=["s4", "s5"]).isnull().all()


@either_way
@pytest.mark.parametrize("in_one_file", [False, True])
def test_a_joining_station_may_bring_its_past(tmp_path, clean, stored, in_one_file):
    first = FINAL.isel(time=slice(17)).sel(station=OLD)
    later = [FINAL] if in_one_file else [FINAL.isel(time=slice(17, None)), FINAL.isel(time=slice(17))]
    assert_answers(fed([first, *later], tmp_path / "s" if stored else None), clean)


@either_way
def test_a_file_with_some_stations_leaves_the_values_of_the_others(tmp_path, clean, stored):
    wrong = FINAL.where(FINAL.station != "s2", 5.0)
    assert_answers(fed([wrong, FINAL.sel(station=["s3", "s2"])], tmp_path / "s" if stored else None), clean)


def test_an_update_tells_what_was_late_what_was_revised_and_what_joined():
    stream = replay(absent(FINAL, "s4", 18).isel(time=[*range(5), *range(6, 18)]).sel(station=OLD))
    fields = absent(FINAL, "s4", 18).isel(station=slice(5)).copy(deep=True)
    fields.a[[7, 9], 0] = 0
    told = stream.update(fields)
    assert (told.new, told.revised, told.skipped) == (3, 2, 15)
    assert (told.late_periods, told.revised_periods, told.joined) == (("2000-06",), ("2000-08", "2000-10"), ("s4",))


class Crash(BaseException):
    pass


def crash_at_the_fourth_step(done, total):
    if done == 4:
        raise Crash


@pytest.mark.parametrize("resumed_with", [slice(None), slice(STEPS - 1, None)], ids=["the same file", "a later one"])
def test_a_crash_in_mid_rewind_loses_nothing(tmp_path, clean, monkeypatch, resumed_with):
    store, held = tmp_path / "s", FINAL.isel(time=slice(STEPS - 1))
    replay(xr.concat([held.isel(time=[0]) + 3, held.isel(time=slice(1, None))], "time"), store)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", -1)
        replay(held, store, progress=crash_at_the_fourth_step)

    stream, expected = streamst.open_stream(store), replay(held)
    assert_same(stream.forecast(2), expected.forecast(2))
    weights = stream.weights()
    assert_same(weights, expected.weights().sel(time=weights.time))
    if resumed_with == slice(None):
        stream.update(held)
        assert_answers(stream, answers(expected))
    stream.update(FINAL.isel(time=resumed_with))
    assert_answers(stream, clean)


def test_a_reader_sees_only_whole_commits_while_a_writer_revises(tmp_path):
    versions = [FINAL.where(FINAL.time != FINAL.time[2], FINAL + shift) for shift in range(5)]
    expected = [replay(each).hindcast(start="2001-05").a_mean for each in versions]
    reader, seen = replay(versions[0], tmp_path / "s"), []
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [streamst.open_stream(tmp_path / "s").update(each) for each in versions[1:]])
        finished = False
        while not finished:
            finished = writing.done()
            found = reader.hindcast(start="2001-05").a_mean
            (version,) = (index for index, each in enumerate(expected) if np.allclose(found, each, 1e-8, 1e-8))
            seen.append(version)
        writing.result()
    assert (seen, seen[-1]) == (sorted(seen), 4)
