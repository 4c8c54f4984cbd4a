"""Runs and predictors that come as messages are logged as a replay logs them."""

import json
import random
from contextlib import closing

import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.engine.stream import log_of
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_domain, encode_field, encode_predictors, encode_run
from streamst.service.messages.framing import BadMessage
from tests.cli.commands import run, saved
from tests.engine.ingest.test_outside_inputs import index, predictors
from tests.forecasts_made import QUICK, logged, observed, plain

FIELDS, INDEX = observed("MS", 6), index([1.0, 2, 3, 4])
RUNS = plain(["2019-12-01", "2020-02-01", "2020-03-01", "2020-07-01"], leads=range(1, 9))


def assert_as_replayed(store, expected):
    found = streamst.open_stream(store)
    runs = logged(found)
    assert runs.keys() == logged(expected).keys()
    assert all(each.same_as(runs[key]) for key, each in logged(expected).items())
    assert predictors(found, "nino") == predictors(expected, "nino")
    assert (log_of(found).models, log_of(found).predictors) == (log_of(expected).models, log_of(expected).predictors)
    xr.testing.assert_allclose(found.forecast(2), expected.forecast(2))


def deliver(store, messages, stop=None):
    """Read on from the committed offset, as a consumer that has just started does."""
    with closing(Receiver(store, QUICK)) as receiver:
        for offset in range(receiver.offset("t/0") or 0, stop or len(messages)):
            receiver.receive("t/0", offset, messages[offset], 0)
        receiver.writer.advance(60)
        receiver.commit()


@pytest.mark.parametrize(("seed", "form"), [(0, "json"), (1, "binary")])
def test_split_shuffled_and_repeated_messages_outlast_restarts(tmp_path, seed, form):
    expected = streamst.replay(FIELDS, forecasts=RUNS, predictors=INDEX, config=QUICK)
    schema, rng = log_of(expected).schema, random.Random(seed)
    outside = [part for each in logged(expected).values() for part in encode_run(schema, each, form, 280)]
    assert len(outside) > 4 and max(map(len, outside)) <= 280
    rows = log_of(expected).rows("predictors-nino", 0, 10**6)
    outside += [encode_predictors(schema, "nino", at, ["nino"], values, form) for at, values in rows]
    rng.shuffle(outside)
    with open_archive(FIELDS) as archive:
        rest = [part for field in archive.fields() for part in encode_field(schema, field)] + outside[4:] * 2
    messages = [encode_domain(schema), *outside[:4], *rng.sample(rest, len(rest))]
    for stop in (3, len(messages) // 2, None):
        deliver(tmp_path / "store", messages, stop)
    assert_as_replayed(tmp_path / "store", expected)


def test_a_run_for_stations_that_have_not_joined_waits_for_them(tmp_path):
    expected = streamst.replay(FIELDS.isel(time=slice(3), station=[0]), config=QUICK)
    expected.update(FIELDS.isel(time=slice(3, 6)), forecasts=RUNS, predictors=INDEX)
    messages = []
    for part in (FIELDS.isel(time=slice(3), station=[0]), FIELDS.isel(time=slice(3, 6))):
        with open_archive(part) as archive:
            schema = archive.schema
            messages.append(encode_domain(schema))
            if schema.domain.size == 2:
                messages += [each for whole in logged(expected).values() for each in encode_run(schema, whole)]
            messages += [each for field in archive.fields() for each in encode_field(schema, field)]
    deliver(tmp_path / "store", messages, len(messages) - 3)
    deliver(tmp_path / "store", messages)
    found = logged(streamst.open_stream(tmp_path / "store"))
    assert all(each.same_as(found[key]) for key, each in logged(expected).items())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"leads": [0, 1]}, "leads"),
        ({"leads": [2, 1]}, "ascending"),
        ({"mean": {"temp": [1, 2, 3]}}, "each lead"),
        ({"model": "dynbps"}, "own members"),
        ({"init": "2020-01-01"}, "monthly"),
        ({"start": 1}, "only 2 sites"),
    ],
)
def test_a_bad_run_is_refused(tmp_path, change, words):
    with open_archive(FIELDS) as archive, closing(Receiver(tmp_path / "store", QUICK)) as receiver:
        receiver.receive("t/0", 0, domain := encode_domain(archive.schema, "json"), 0)
        good = {"type": "run", "version": 1, "domain": json.loads(domain)["id"], "model": "gfs", "init": "2020-01"}
        good |= {"leads": [1, 2], "mean": {"temp": [1, 2, 3, None]}}
        receiver.receive("t/0", 1, json.dumps(good).encode(), 0)
        with pytest.raises(BadMessage, match=words):
            receiver.receive("t/0", 2, json.dumps(good | change).encode(), 0)


def test_publish_sends_runs_with_fields_or_without(trial, drain, tmp_path):
    fields, runs, indices = (saved(each, tmp_path / f"{at}.nc") for at, each in enumerate((FIELDS, RUNS, INDEX)))
    place = ["--bootstrap", trial.bootstrap, "--topic", trial.topic]
    assert "Sent 1 run" in run("publish", "--forecasts", runs, "--like", fields, "--until", "2019-12", *place).out
    run("publish", fields, "--forecasts", runs, "--predictors", indices, "--until", "2020-06", *place)
    drain(given=QUICK)
    run("publish", "--forecasts", runs, "--like", trial.root / "default", *place)
    assert not drain(given=QUICK).dead_letters
    assert_as_replayed(
        trial.root / "default", streamst.replay(fields, forecasts=runs, predictors=indices, config=QUICK)
    )
