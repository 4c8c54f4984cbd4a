"""A receiver ends as a replay of the same fields would, however they come."""

import json
import random
import zlib
from contextlib import closing

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import encode_alert, encode_domain, encode_field
from streamst.service.messages.framing import BadMessage
from tests.memory import within
from tests.service.by_hand import STATIONS, domain, framed, plain, planes, sealed, shard, validate

SOURCE = "fields/0"
QUICK = {"members": ["climatology", "persistence"]}


def assert_as_replayed(store, archives, config=QUICK):
    found, expected = streamst.open_stream(store), streamst.replay(archives[0], config=config)
    for archive in archives[1:]:
        expected.update(archive)
    xr.testing.assert_allclose(found.forecast(3), expected.forecast(3), rtol=1e-9, atol=0)
    assert found.status()["steps"] == expected.status()["steps"]
    assert found.alerts() == expected.alerts()
    return expected


def in_order(archive, **more):
    with open_archive(archive) as opened:
        schema = opened.schema
        return [encode_domain(schema), *(m for field in opened.fields() for m in encode_field(schema, field, **more))]


def disordered(archive, rng):
    """Each field is cut in its own way. Some shards come twice, some late, and some first with wrong values."""
    head = in_order(archive)[0]
    with open_archive(archive) as opened:
        fields = [json.loads(encode_field(opened.schema, field, "json")[0]) for field in opened.fields()]
    timed = []
    for index, whole in enumerate(fields):
        for name, values in whole["values"].items():
            cut = rng.randrange(1, len(values))
            for start, part in ((0, values[:cut]), (cut, values[cut:])):
                when = index + rng.uniform(0, 3) + 15 * (rng.random() < 0.03)
                if rng.random() < 0.05:
                    timed.append((when, plain(whole | {"start": start, "values": {name: [99.0] * len(part)}})))
                    when += rng.choice((0.01, 1, 10))
                right = plain(whole | {"start": start, "values": {name: part}})
                timed += [(when, right), *[(when + rng.uniform(0, 9), right)] * (rng.random() < 0.2)]
    timed += [(rng.uniform(0, len(fields)), each) for each in (head, head, b"{")]
    return [head, *(message for _, message in sorted(timed))]


def run_with_crashes(store, messages, rng, config):
    """Returns the ids of the alerts that were sent, and how often the receiver was closed with work in hand."""
    sent, crashes, furthest = set(), -1, 0
    while True:
        crashes += 1
        with closing(Receiver(store, config, wait_seconds=rng.choice((8, 40, 1e6)))) as receiver:
            # Reading may start earlier than this stream needs, for the sake of another in its partition.
            for offset in range(rng.choice((0, receiver.offset(SOURCE) or 0)), len(messages)):
                try:
                    receiver.receive(SOURCE, offset, messages[offset], float(offset))
                except BadMessage:
                    assert messages[offset] == b"{"
                if offset < furthest:
                    continue
                furthest = offset
                receiver.expire(float(offset))
                if rng.random() < 0.1:
                    receiver.writer.advance(0)
                if rng.random() < 0.04:
                    receiver.commit()
                if rng.random() < 0.025:
                    break
            else:
                receiver.expire(np.inf)
                assert receiver.writer.advance(60)
                receiver.commit()
                assert (receiver.offset(SOURCE), receiver.held(SOURCE)) == (len(messages), None)
                return sent | {each["id"] for each in receiver.unsent()}, crashes


def feed(receiver, messages, start=0, now=0.0):
    for offset, message in enumerate(messages, start):
        receiver.receive(SOURCE, offset, message if isinstance(message, bytes) else plain(message), now)
    assert receiver.writer.advance(60)
    receiver.commit()


def shifted(seed=0, **more):
    archive = streamst.simulate(sites=12, periods=60, missing=0.02, seed=seed, **more)
    archive["temp"][-10:] += 12
    return archive


@pytest.fixture
def receiver(tmp_path):
    with closing(Receiver(tmp_path / "s", QUICK, wait_seconds=60)) as opened:
        yield opened


@pytest.mark.parametrize("seed", range(4))
def test_disorder_and_crashes_change_no_forecast_and_no_alert(tmp_path, seed):
    rng, archive, config = random.Random(seed), shifted(seed, grid=seed % 2 == 1), QUICK if seed else {}
    sent, crashes = run_with_crashes(tmp_path / "s", disordered(archive, rng), rng, config)
    alerts = assert_as_replayed(tmp_path / "s", [archive], config).alerts()
    assert alerts
    assert crashes > 1
    assert sent == {each["id"] for each in alerts}


@pytest.mark.parametrize("seed", range(2))
def test_stations_join_leave_and_change_order_as_in_a_replay(tmp_path, seed):
    archive, rng = streamst.simulate(sites=8, periods=30, seed=seed), random.Random(seed)
    (site,) = set(archive["temp"].dims) - {"time"}
    parts = [
        archive.isel({"time": slice(15), site: slice(5)}),
        archive.isel({"time": slice(15, 30), site: [7, 3, 6, 0]}),
    ]
    run_with_crashes(tmp_path / "s", [message for part in parts for message in disordered(part, rng)], rng, QUICK)
    assert assert_as_replayed(tmp_path / "s", parts).status()["sites"] == 7


def test_a_field_is_taken_with_gaps_after_the_wait_and_revised_by_its_late_shard(receiver, tmp_path, caplog):
    archive = streamst.simulate(sites=40, periods=4, variables=1)
    *early, late = in_order(archive, form="json", max_bytes=600)
    feed(receiver, early, now=100.0)
    receiver.expire(159.0)
    assert receiver.writer.last == "2000-03"
    assert receiver.offset(SOURCE) < len(early)

    receiver.expire(160.0)
    feed(receiver, [])
    assert "not all of 2000-04 came" in caplog.text
    assert receiver.offset(SOURCE) == len(early)
    gappy = archive.copy(deep=True)
    gappy["temp"][-1, json.loads(late)["start"] :] = np.nan
    assert_as_replayed(tmp_path / "s", [gappy])

    feed(receiver, [late], len(early), now=200.0)
    receiver.expire(205.0)
    feed(receiver, [])
    assert_as_replayed(tmp_path / "s", [archive])


def test_an_archive_that_is_sent_again_costs_no_step(receiver):
    messages = in_order(streamst.simulate(sites=40, periods=5), form="json", max_bytes=600)
    feed(receiver, messages)
    feed(receiver, messages, len(messages))
    assert (receiver.writer.steps, receiver.pending_bytes, receiver.offset(SOURCE)) == (5, 0, 2 * len(messages))


def test_a_restart_takes_again_only_the_shards_that_were_unfinished(receiver, tmp_path):
    messages = [domain(), shard("2000-02", [1]), shard(temp=[9, 9, 9]), shard(temp=[1, 2, 3])]
    feed(receiver, messages)
    receiver.close()
    with closing(Receiver(tmp_path / "s", QUICK)) as again:
        assert again.offset(SOURCE) == again.held(SOURCE) == 1
        feed(again, messages[1:3], 1)
        assert again.writer.steps == 0
        feed(again, [messages[3], shard("2000-02", [2, 3], start=1)], 3)
        assert (again.writer.steps, again.writer.last, again.offset(SOURCE)) == (1, "2000-02", 5)


def test_the_least_recently_used_domain_is_forgotten_even_over_a_restart(receiver, tmp_path):
    feed(receiver, [domain(id="a"), shard(domain="a")])
    feed(receiver, [domain(id="z"), *(domain(id=f"m{n}") for n in range(62)), shard(domain="a")], 2)
    receiver.close()
    with closing(Receiver(tmp_path / "s", QUICK)) as again:
        feed(again, [domain(id="new"), shard("2000-02", domain="a"), shard("2000-03", domain="m0")], 66)
        with pytest.raises(BadMessage, match="'z' has not been declared"):
            feed(again, [shard(domain="z")], 69)


def test_skill_and_the_outbox_outlast_a_restart(receiver, tmp_path):
    assert receiver.writer.skill == {}
    feed(receiver, in_order(archive := shifted()))
    replayed = streamst.replay(archive, config=QUICK)
    skill, alerts = replayed.status()["skill"], replayed.alerts()
    assert receiver.writer.skill == pytest.approx(skill)
    receiver.close()
    with closing(Receiver(tmp_path / "s", QUICK)) as again:
        assert again.writer.skill == pytest.approx(skill)
        assert again.unsent() == alerts
        assert validate(encode_alert("s", alerts[0]))["stream"] == "s"
        again.mark_sent([alerts[0]["id"]])
        again.commit()
    with closing(Receiver(tmp_path / "s", QUICK)) as again:
        assert again.unsent() == alerts[1:]


def test_bad_messages_are_refused_with_a_reason_and_the_stream_goes_on(receiver, tmp_path):
    bad = [
        (b'{"type": ', "not valid JSON"),
        (plain(shard(temp=[1, 2, 3, 4])), "has only 3 sites"),
        (plain(shard(start=1)), "sites 1 to 3"),
        (plain(shard(version=2)), "version 2 is not known"),
        (plain(shard(temp=[1, 2, np.inf])), "holds Infinity"),
        (plain(shard()).replace(b"1.5", b"1e999"), "value 0 is infinite"),
        (framed(shard(temp={"$array": "float32", "count": 2}), planes("f", [0, -np.inf])), "value 1 is infinite"),
        (plain(shard(temp=[1e300])), "mark such values as missing"),
        (plain(shard("9000-01")), "9000-01 is more than 60 years ahead of the stream's 2000-01"),
        (plain(shard("1000-01")), "60 years before"),
        (plain(shard("2000-13")), "not a period"),
        (plain(shard("2000-02-01")), "the stream is monthly"),
        (sealed(zlib.compress(bytes(65 * 2**20), 1)), "unpacks past the limit of 64 MiB"),
        (plain(shard(domain="other")), "has not been declared"),
        (plain(shard(values={"rain": [1]})), "has no 'rain', only temp"),
        (plain(domain(id="e", frequency="daily")), "the stream's are monthly"),
        (plain(domain(id="e", variables=[{"name": "temp", "units": "K"}])), "convert it"),
        (plain(domain(stations={name: each[::-1] for name, each in STATIONS.items()})), "give this one a new id"),
    ]
    good = [domain(), shard(), shard("2000-02", [2, 3, 4])]
    feed(receiver, good[:2])
    for offset, (message, reason) in enumerate(bad, 2):
        with pytest.raises(BadMessage, match=reason):
            receiver.receive(SOURCE, offset, message, 0.0)
    feed(receiver, good[2:], 2 + len(bad))
    assert (receiver.offset(SOURCE), receiver.pending_bytes, receiver.writer.steps) == (3 + len(bad), 0, 2)

    with closing(Receiver(tmp_path / "clean", QUICK)) as clean:
        feed(clean, good)
    xr.testing.assert_equal(*(streamst.open_stream(tmp_path / name).forecast(2) for name in ("s", "clean")))


def test_a_domain_whose_model_would_not_fit_is_refused(receiver, monkeypatch):
    monkeypatch.setattr("streamst.engine.resources.available_memory", lambda: 1e8)
    with pytest.raises(BadMessage, match="GB of memory"):
        feed(receiver, [domain(grid={"x": [*range(300)], "y": [*range(300)]})])


def test_unfinished_fields_hold_bounded_memory(tmp_path):
    """Each shard of one value opens a field of 90 kB, and the 150 of them would hold 13 MB."""
    limit, grid = 2**20, {"x": [*range(100)], "y": [*range(100)]}
    with closing(Receiver(tmp_path / "s", QUICK, max_pending_bytes=limit)) as receiver:
        feed(receiver, [domain(grid=grid), shard("1999-01", [0] * 10_000)])
        with within(2 * limit, peak=False):
            for offset in range(2, 152):
                receiver.receive(SOURCE, offset, plain(shard(f"{2000 + offset}-01", [1])), 0.0)
                assert receiver.pending_bytes <= limit
            receiver.commit()
        assert receiver.writer.last == "2140-01"


def test_a_field_that_never_ends_does_not_gather_offsets_for_ever(tmp_path):
    with closing(Receiver(tmp_path / "s", QUICK, max_pending_bytes=50_000)) as receiver:
        feed(receiver, [domain(), *(shard(temp=[n]) for n in range(500))])
        assert receiver.offset(SOURCE) > 450


@pytest.mark.parametrize("station", [0, slice(None)])
def test_sites_with_no_coordinates_are_received_as_they_are_replayed(tmp_path, station):
    archive = streamst.simulate(sites=3, periods=4).drop_vars(["lat", "lon"]).isel(station=station)
    with closing(Receiver(tmp_path / "s", {})) as receiver:
        feed(receiver, in_order(archive))
    assert_as_replayed(tmp_path / "s", [archive], {})


@pytest.mark.parametrize("mistyped", ["0200-01", "2200-01"])
def test_a_stream_that_began_with_a_mistyped_year_says_so_and_what_to_do(receiver, mistyped):
    feed(receiver, [domain(), shard(mistyped)])
    with pytest.raises(BadMessage, match=f"stream's {mistyped}.*stream 's' that began with a mistyped year") as caught:
        receiver.receive(SOURCE, 2, plain(shard("2000-02")), 0.0)
    assert "under a new stream name" in str(caught.value)[:300]  # so much of a reason is logged


def feed_trimmed(receiver, messages, start, now=0.0):
    """As from a partition whose earliest messages are gone. Gives the offsets and reasons of those that are refused."""
    for offset, message in enumerate(messages, start):
        receiver.receive(SOURCE, offset, message if isinstance(message, bytes) else plain(message), now, trimmed=True)
    refused = [(each.message_id[1], each.reason) for each in receiver.refusals(now)]
    assert receiver.writer.advance(60)
    receiver.commit()
    return refused


def test_shards_whose_domain_was_deleted_wait_until_it_is_sent_again(receiver, tmp_path, caplog):
    archive = streamst.simulate(sites=4, periods=20)
    head, *shards = in_order(archive, max_bytes=200)
    assert not feed_trimmed(receiver, shards, 7)
    assert (receiver.refusals(1e9), receiver.held(SOURCE)) == ([], 7)
    assert caplog.text.count("lost to retention") == 1
    assert not feed_trimmed(receiver, [head], 7 + len(shards))
    assert (receiver.offset(SOURCE), receiver.held(SOURCE)) == (8 + len(shards), None)
    assert_as_replayed(tmp_path / "s", [archive])


def test_a_shard_that_waits_for_its_domain_outlives_a_crash_and_a_bad_one_is_refused(tmp_path):
    messages = [
        domain(),
        shard(),
        shard("2000-02", domain="e"),
        shard("2000-04", [1] * 9, domain="e"),
        shard("2000-03"),
    ]
    with closing(Receiver(tmp_path, QUICK)) as receiver:
        assert not feed_trimmed(receiver, messages, 10)
    with closing(Receiver(tmp_path, QUICK)) as receiver:
        assert receiver.offset(SOURCE) == 12
        ((offset, reason),) = feed_trimmed(receiver, [*messages[2:], domain(id="e")], 12)
        assert (offset, "only 3 sites" in reason, receiver.offset(SOURCE)) == (13, True, 16)
    assert streamst.open_stream(tmp_path).status()["steps"] == 3


def test_the_wait_for_a_domain_is_bounded_in_time_and_size(receiver, monkeypatch):
    stray = plain(shard("2000-02", domain="e"))
    monkeypatch.setattr("streamst.service.ingest.awaiting_domains.MAX_BYTES", len(stray))
    assert not feed_trimmed(receiver, [domain(), shard(), stray], 10)
    with pytest.raises(BadMessage, match="no more messages can wait"):
        feed_trimmed(receiver, [stray], 13)
    assert not feed_trimmed(receiver, [], 14, now=59.0)
    ((offset, reason),) = feed_trimmed(receiver, [], 14, now=60.0)
    assert (offset, "has not been declared" in reason, receiver.offset(SOURCE)) == (12, True, 14)
    assert not feed_trimmed(receiver, [stray], 14, now=60.0)
