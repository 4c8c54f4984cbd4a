"""Files that correct a stream, add to it, or are mistaken, by every way in. Each is held to a replay of the truth."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import ReadOptions, open_archive
from streamst.errors import InputError
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_domain, encode_field
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import assert_one_message, attempt, run, saved

QUICK = {"members": ["climatology", "persistence"]}


class ByPython:
    """A way in, which opens the store anew for each archive, and gives what it had to say."""

    def __init__(self, store, caplog):
        self.store, self.caplog, self.offset = store, caplog, 0

    def __call__(self, data, patch=False, config=QUICK, aggregate=None):
        if self.store.exists():
            return "\n".join(self.stream.update(data, patch=patch, aggregate=aggregate).notes)
        return "\n".join(streamst.replay(data, self.store, config=config, aggregate=aggregate).last_intake.notes)

    @property
    def stream(self):
        return streamst.open_stream(self.store)


class ByMessages(ByPython):
    def __call__(self, data, patch=False, config=QUICK, aggregate=None):
        self.caplog.clear()
        with open_archive(data, options=ReadOptions(aggregate=aggregate)) as archive:
            messages = [encode_domain(archive.schema, "json", patch=patch)]
            for field in archive.fields():
                early = archive.preliminary(field.period)
                messages += encode_field(archive.schema, field, "json", 230, patch=patch, preliminary=early)
        with closing(Receiver(self.store, config)) as receiver:
            for message in messages:
                receiver.receive("fields/0", self.offset, message, 0.0)
                self.offset += 1
            assert receiver.writer.advance(60) and not receiver.pending_bytes
            receiver.commit()
        return self.caplog.text


@pytest.fixture(params=[ByPython, ByMessages])
def send(request, tmp_path, caplog):
    return request.param(tmp_path / "store", caplog)


def network(steps=30, n=6, **more):
    return stations(*weather(steps, n=n), **more)


def assert_as(send, truth, config=QUICK, tolerance=1e-12, **more):
    found, expected = send.stream, streamst.replay(truth, config=config, **more)
    for name in truth.data_vars:
        np.testing.assert_array_equal(found.values()[name], expected.values()[name])
    assert_same(found.forecast(2), expected.forecast(2), tolerance)


def corrected(data):
    """The truth, and a file that is blank but for the one value that was wrong."""
    truth, correction = data.copy(deep=True), data.isel(time=[20]) * np.nan
    truth.a[20, 2] = correction.a[0, 2] = float(data.a[20, 2]) + 0.5
    return truth, correction


def test_a_patch_corrects_only_the_values_that_it_holds(send):
    truth, correction = corrected(data := network())
    send(data)
    assert "withdraw" not in send(correction, patch=True)
    assert_as(send, truth)


def test_without_patch_gaps_withdraw_values_and_are_counted(send):
    truth, correction = corrected(data := network())
    send(data)
    said = send(correction)
    assert "withdraw 11 logged values" in said and "patch" in said
    assert_as(send, xr.concat([truth.isel(time=slice(20)), correction, truth.isel(time=slice(21, None))], "time"))


@pytest.mark.parametrize("patch", [False, True])
def test_one_variable_is_corrected_and_the_others_stay(send, patch):
    truth, _ = corrected(data := network())
    send(data)
    send(truth[["a"]].isel(time=[20]), patch)
    assert_as(send, truth)


def test_a_variable_that_a_file_lacks_is_missing_in_new_periods_and_kept_in_logged_ones(send):
    data = network()
    send(data.isel(time=slice(28)))
    send(data[["a"]].isel(time=slice(26, None)))
    data.b[28:] = np.nan
    assert_as(send, data)
    with pytest.raises(InputError, match=r"'a' is absent|has no 'c'"):
        send(data[["a"]].rename(a="c"), patch=True)


def test_days_that_lack_a_variable_are_combined_all_the_same(send):
    data = network(121, frequency="D")
    send(data.sel(time=slice("2000-03")), aggregate="monthly")
    send(data[["b"]].sel(time=slice("2000-03", None)), aggregate="monthly")
    data.a[91:] = np.nan
    assert_as(send, data, aggregate="monthly")


@pytest.mark.parametrize("since", [0, 14])
def test_a_new_stations_history_gives_a_replay_of_the_merged_data(send, since):
    data = network(40)
    data.a[:since, 5] = data.b[:since, 5] = np.nan
    send(data.isel(station=slice(5)), config={})
    send(data.isel(station=[5], time=slice(since, None)), config={})
    assert_as(send, data, {}, 1e-8)
    merged = streamst.replay(data)
    assert_same(send.stream.flags(), merged.flags())
    assert_same(send.stream.hindcast(), merged.hindcast())


def test_another_networks_file_is_refused_unless_it_is_a_patch(send):
    data = network()
    send(data.isel(station=slice(5)))
    with pytest.raises(InputError, match=r"no station in common.* brings 6 of its own.*patch"):
        send(data.assign_coords(station=list("uvwxyz")))
    send.offset += 1
    data = data.assign_coords(x=data.x + 5000 * (data.station == "s5"))
    with pytest.raises(InputError, match=r"no station in common.* s5 is [\d,]+ km from the nearest.*patch"):
        send(data.isel(station=[5]))
    send.offset += 1
    send(data.isel(station=[5]), patch=True)
    assert_as(send, data)


@pytest.mark.parametrize(("frequency", "wrong"), [("MS", "2012-05"), ("D", "2000-02-25")])
def test_a_field_far_ahead_is_warned_of_and_a_drop_takes_it_back(send, frequency, wrong):
    data = network(frequency=frequency)
    assert "drop" not in send(data.isel(time=slice(28)), config={})
    mistake = data.isel(time=[28]).assign_coords(time=pd.to_datetime([wrong]))
    assert f"Stream.drop('{wrong}')" in send(mistake, config={})
    send.stream.drop(wrong)
    assert_as(send, data.isel(time=slice(28)), {}, 0)
    assert "drop" not in send(mistake, config={}) + send(data.isel(time=[28, 29]), config={})
    clean = type(send)(send.store.with_name("clean"), send.caplog)
    clean(data.isel(time=slice(28)), config={})
    clean(data.isel(time=[28, 29]), config={})
    xr.testing.assert_identical(send.stream.forecast(2), clean.stream.forecast(2))
    assert_as(send, data, {})
    assert send.stream.alerts() == streamst.replay(data).alerts()


def download(data, preliminary, error):
    """The data as ERA5's, whose last steps are preliminary, and off by so much."""
    early = np.arange(data.time.size) >= data.time.size - preliminary
    return (data + error * xr.DataArray(early, dims="time")).assign_coords(
        expver=("time", np.where(early, "0005", "0001"))
    )


@pytest.mark.parametrize(("steps", "frequency", "aggregate"), [(30, "MS", None), (121, "D", "monthly")])
def test_preliminary_data_replace_preliminary_ones_but_never_final_ones(send, steps, frequency, aggregate):
    data = network(steps, frequency=frequency)
    send(download(data.isel(time=slice(-30 if aggregate else -1)), 2, 0.5), aggregate=aggregate)
    send(later := download(data, 32 if aggregate else 3, 0.25), aggregate=aggregate)
    assert_as(send, later, aggregate=aggregate)
    send(download(data, 0, 0), aggregate=aggregate)
    send(later, aggregate=aggregate)
    assert_as(send, data, aggregate=aggregate)


def test_final_data_that_equal_the_preliminary_ones_clear_their_mark(send):
    data = network()
    send(download(data, 2, 0))
    send(download(data[["a"]], 0, 0))
    send(later := download(data, 2, 0.5))
    assert_as(send, data.assign(b=later.b.drop_vars("expver")))


def test_a_valid_range_bounds_the_forecasts(send):
    data = network().clip(0)
    data.a.attrs["valid_min"] = 0.0
    send(data)
    forecast = send.stream.forecast(12)
    assert forecast.a_quantile.min() >= 0
    assert_same(forecast, streamst.replay(data, config=QUICK).forecast(12))


def test_the_command_line_patches_from_a_table_and_names_its_own_flags(tmp_path, caplog):
    data, store, table = network(), tmp_path / "store", tmp_path / "fix.csv"
    run("replay", saved(data, tmp_path / "all.nc"), "--store", store, "--set", "members=climatology")
    table.write_text("date,station,a,b\n2001-02,s1,4.5,\n2001-03,s2,,5.25\n")
    run("replay", table, "--store", store, "--patch")
    data.a[13, 1], data.b[14, 2] = 4.5, 5.25
    assert_as(ByPython(store, caplog), data, {"members": ["climatology"]})
    said = run("replay", table, "--store", store, "--var", "a").out
    assert "withdraw 3 logged values" in said and "--patch" in said
    table.write_text("date,station,a\n2020-07,s1,4.5\n")
    said = run("replay", table, "--store", store).out
    assert "lacks 'b'" in said and f"streamst drop --store {store} --from 2020-07" in said
    other = saved(data.rename(a="c", b="d"), tmp_path / "other.nc")
    assert_one_message(attempt("replay", other, "--store", store, "--patch"), "other.nc", "'a' is absent")
