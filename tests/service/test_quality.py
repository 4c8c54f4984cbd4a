"""Flags and edits of a stream that is fed by messages."""

import logging
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import pytest
import xarray as xr

import streamst
from replay.benchmarks.kafka.broker import free_port
from replay.benchmarks.kafka.harness import read, until
from streamst.cli import main
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_alert
from tests.faults import QUICK, clean, faulty
from tests.service.by_hand import validate
from tests.service.ingest.test_receiver import SOURCE, in_order


def feed(receiver, messages, first=0):
    for offset, message in enumerate(messages, first):
        receiver.receive(SOURCE, offset, message, 0.0)
    receiver.writer.advance(60)
    receiver.commit()


def assert_same_flags(found, expected):
    assert expected.values()["temp_flag"].any()
    xr.testing.assert_equal(found.flags().reset_coords(drop=True), expected.flags().reset_coords(drop=True))
    assert found.alerts() == expected.alerts()


def test_flags_are_the_same_after_a_restart_a_rewind_and_through_a_receiver(tmp_path):
    fields = faulty()
    expected = streamst.replay(fields, config=QUICK)
    streamst.replay(fields.isel(time=slice(41)), tmp_path / "restarted", config=QUICK)
    assert_same_flags(streamst.replay(fields, tmp_path / "restarted"), expected)

    wrong = fields.copy(deep=True)
    wrong["temp"][35, 3] = 200.0
    streamst.replay(wrong.drop_isel(time=38), tmp_path / "rewound", config=QUICK)
    assert_same_flags(streamst.replay(fields, tmp_path / "rewound"), expected)

    messages = in_order(fields)
    for first, stop in ((0, 42), (42, None)):
        with closing(Receiver(tmp_path / "received", QUICK)) as receiver:
            feed(receiver, messages[first:stop], first)
    assert_same_flags(streamst.open_stream(tmp_path / "received"), expected)
    assert ["<b>Aachen</b>"] in [validate(encode_alert("s", each)).get("sites") for each in expected.alerts()]


@pytest.mark.parametrize("committed", [False, True])
def test_a_request_is_made_once_wherever_the_consumer_crashes(committed, tmp_path):
    fields = clean(6)
    messages = in_order(fields)
    fields["temp"][4, 0] += 0.5
    with closing(Receiver(tmp_path, QUICK)) as receiver:
        feed(receiver, messages)
        assert streamst.open_stream(tmp_path).drop("2000-05", "2000-05", sites="007") is None
        assert receiver.take_edits()
        if committed:
            feed(receiver, [in_order(fields)[5]], len(messages))
    with closing(Receiver(tmp_path, QUICK)) as receiver:
        assert receiver.take_edits() != committed
        feed(receiver, [])
        assert not receiver.take_edits()
    found = streamst.open_stream(tmp_path).values()
    assert (found["temp_flag"][4, 0], found["dewpoint_flag"][4, 0]) == (0 if committed else 7, 7)
    assert not list(tmp_path.glob("*.edit"))


def test_a_request_that_cannot_be_read_is_passed_over_with_one_warning(tmp_path, caplog):
    with closing(Receiver(tmp_path, QUICK)) as receiver:
        feed(receiver, in_order(clean(3)))
        (tmp_path / "1.edit").write_text("{")
        assert [receiver.take_edits(), receiver.take_edits()] == [True, False]
    assert caplog.text.count("1.edit is passed over") == 1


def test_a_consumer_logs_and_counts_flags_and_takes_up_an_edit(trial, consuming, tmp_path, caplog):
    caplog.set_level(logging.INFO, "streamst")
    faulty().to_netcdf(path := tmp_path / "fields.nc")
    assert main(["publish", str(path), "--bootstrap", trial.bootstrap, "--topic", trial.topic]) == 0
    expected, store, port = streamst.replay(faulty(), config=QUICK), trial.root / "default", free_port()
    with consuming(given=QUICK, metrics_port=port) as consumer:
        until(lambda: consumer.tally.steps == 60 and consumer.tally.alerts == len(expected.alerts()))
        until(lambda: streamst.open_stream(store).status()["steps"] == 60)
        assert_same_flags(stream := streamst.open_stream(store), expected)
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as answer:
            text = answer.read().decode()
        assert 'flagged_values_total{reason="impossible",stream="default",variable="temp"} 2.0' in text
        assert stream.drop("2004-06", sites="S5") is None
        until(lambda: stream.status()["quality"]["retired"])
    assert "default: values were flagged in the fields up to" in caplog.text
    assert [each.get("cause") for each in read(trial.bootstrap, f"{trial.topic}.alerts")].count("silent") == 1
    expected.drop("2004-06", sites="S5")
    assert_same_flags(streamst.open_stream(store), expected)
