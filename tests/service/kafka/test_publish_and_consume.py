"""Publishing and consuming, over real sockets."""

import base64
import json
import logging
import struct
import threading
import zlib
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from kafka import KafkaAdminClient

import streamst
from replay.benchmarks.kafka.broker import free_port
from replay.benchmarks.kafka.harness import assert_as_replayed, messages, read, shifted, until
from replay.benchmarks.speed.kafka import Gauges
from streamst.archives import open_archive
from streamst.cli import main
from streamst.errors import InputError
from streamst.service.kafka.clients import Cluster
from streamst.service.kafka.producer import with_domain
from streamst.service.messages.codec import encode_field
from streamst.service.messages.framing import MAX_UNPACKED_BYTES

QUICK = {"members": ["climatology"]}


def place(trial):
    return ["--bootstrap", trial.bootstrap, "--topic", trial.topic]


def test_publish_then_consume_gives_the_forecasts_and_alerts_of_a_replay(trial, tmp_path, capsys):
    archive, path = shifted(), str(tmp_path / "fields.nc")
    archive.to_netcdf(path)
    assert main(["publish", path, *place(trial), "--until", "2002-12", "--form", "json"]) == 0
    assert main(["publish", path, *place(trial), "--from", "2002-06", "--pace", "0.001"]) == 0
    assert main(["consume", *place(trial), "--stores", str(trial.root), "--exit-when-idle", "0"]) == 0

    alerts = assert_as_replayed(trial.root / "default", archive)
    assert alerts
    assert [each["id"] for each in read(trial.bootstrap, f"{trial.topic}.alerts")] == [each["id"] for each in alerts]
    assert "Read 83 messages" in capsys.readouterr().out
    with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
        (offsets,) = admin.list_group_offsets(f"streamst.{trial.topic}").values()
    assert sum(each.offset for each in offsets.values()) == 83


def test_publish_marks_a_patch_and_preliminary_data(trial, tmp_path):
    truth = streamst.simulate(sites=4, periods=12, variables=1)
    patch, early = truth.isel(time=[5]) * np.nan, (truth + 1).assign_coords(expver="0005")
    for name, data in {"all": truth, "patch": patch, "early": early}.items():
        if name == "patch":
            truth.temp[5, 1] = patch.temp[0, 1] = float(truth.temp[5, 1]) + 0.5
        data.to_netcdf(path := tmp_path / f"{name}.nc")
        flags = ["--patch"] if name == "patch" else []
        assert main(["publish", str(path), *place(trial), "--frequency", "monthly", *flags]) == 0
    assert main(["consume", *place(trial), "--stores", str(trial.root), "--exit-when-idle", "0"]) == 0
    np.testing.assert_array_equal(streamst.open_stream(trial.root / "default").values().temp, truth.temp)


def test_an_archive_with_a_fault_near_its_end_is_not_sent_at_all(trial, tmp_path, capsys):
    archive = streamst.simulate(sites=3, periods=5)
    archive["temp"][-1, 0] = np.inf
    archive.to_netcdf(tmp_path / "fields.nc")
    assert main(["publish", str(tmp_path / "fields.nc"), *place(trial)]) == 2
    assert "infinite" in capsys.readouterr().err
    with closing(KafkaAdminClient(bootstrap_servers=trial.bootstrap)) as admin:
        assert trial.topic not in admin.list_topics()


def test_publish_says_once_that_the_broker_is_down(tmp_path, capsys):
    streamst.simulate(sites=3, periods=5).to_netcdf(tmp_path / "fields.nc")
    address = f"127.0.0.1:{free_port()}"
    options = ["--bootstrap", address, "--topic", "t", "--kafka", "bootstrap_timeout_ms=200"]
    assert main(["publish", str(tmp_path / "fields.nc"), *options]) == 1
    assert capsys.readouterr().err == f"error: the broker at {address} cannot be reached; nothing was sent\n"


def test_bad_messages_become_dead_letters_and_every_stream_goes_on(trial, drain):
    archive = streamst.simulate(sites=4, periods=6, variables=1)
    with open_archive(archive) as opened:
        shard = json.loads(encode_field(opened.schema, next(opened.fields([opened.periods[3]])), "json")[0])

    def changed(**keys):
        return json.dumps(shard | keys).encode()

    bomb = zlib.compress(bytes(MAX_UNPACKED_BYTES + 1))
    bad = [
        (b"a", b'{"type": ', "JSON"),
        (b"a", changed(values={"temp": [1.0] * 9}), "sites"),
        (b"a", changed(version=99), "version 99"),
        (b"a", changed(values={"temp": [7.5] * 4}).replace(b"7.5", b"1e999"), "infinit"),
        (b"a", changed(period="9000-01"), "9000-01"),
        (b"a", b"\x89SST" + struct.pack("<I", zlib.crc32(bomb)) + bomb, "unpacks past"),
        (b"a", None, "empty"),
        (b"../x", changed(), "not a stream name"),
        (None, changed(), "no key"),
        (b"nameless", changed(), "domain"),
        (b"a", b"\xff" * 1_048_400, "JSON"),
    ]
    good = messages("a", archive)
    trial.send([*good[:3], *(each[:2] for each in bad), *good[3:], *messages("b", archive)])
    assert drain(given=QUICK).dead_letters == len(bad)

    letters = read(trial.bootstrap, f"{trial.topic}.dead-letters")
    assert len(letters) == len(bad)
    for key, value, reason in bad:
        (letter,) = (
            each
            for each in letters
            if each["key"] == (key and key.decode())
            and base64.b64decode(each["value_base64"]) == (value or b"")[:600_000]
        )
        assert reason in letter["reason"]
        assert letter["truncated"] == (letter["size"] > 600_000)
    for name in "ab":
        assert_as_replayed(trial.root / name, archive, QUICK)
    assert sorted(path.name for path in trial.root.iterdir()) == [".progress", "a", "b"]
    assert not (trial.root.parent / "x").exists()
    assert drain(given=QUICK).messages == 0


def test_a_dead_webhook_holds_up_no_field_and_loses_no_alert(trial, drain, consuming, caplog, monkeypatch):
    monkeypatch.setattr("streamst.service.kafka.consumer._LINGER_SECONDS", 0.5)
    archive, port, posts = shifted(), free_port(), []
    hook = {"webhook": f"http://127.0.0.1:{port}/hush", "webhook_token": "token"}
    trial.send(messages("a", archive))
    assert drain(**hook).alerts == 0
    alerts = assert_as_replayed(trial.root / "a", archive)
    assert "the webhook at 127.0.0.1 failed" in caplog.text
    assert "hush" not in caplog.text

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append((json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.headers))
            self.send_response(500 if len(posts) == 1 else 204)
            self.end_headers()

    gauges = Gauges(metrics_port := free_port())
    with HTTPServer(("127.0.0.1", port), Hook) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            with consuming(**hook, metrics_port=metrics_port):
                until(lambda: gauges.value("streamst_consumer_alerts_total") == len(alerts))
                assert gauges.value("streamst_consumer_skill") != 0
        finally:
            server.shutdown()
    assert sorted(body["id"] for body, _ in posts[1:]) == sorted(each["id"] for each in alerts)
    assert posts[0][1]["Authorization"] == "Bearer token"


def test_more_streams_than_may_be_open_all_get_their_fields(trial, consuming):
    archive = streamst.simulate(sites=3, periods=6, variables=1)
    queues, gauges = [messages(name, archive) for name in "abcde"], Gauges(port := free_port())
    with consuming(given=QUICK, max_open_streams=2, metrics_port=port) as consumer:
        for part, steps in ((slice(4), 15), (slice(4, None), 30)):
            trial.send(message for queue in queues for message in queue[part])
            until(lambda steps=steps: consumer.tally.steps >= steps and gauges.value("consumer_streams") == 2)
    for name in "abcde":
        assert_as_replayed(trial.root / name, archive, QUICK)


@pytest.mark.parametrize("limit", [{"wait_seconds": 0.1}, {"max_pending_bytes": 1}, {"exit_when_idle": 0}])
def test_an_unfinished_field_is_taken_with_gaps(trial, consuming, limit):
    archive = streamst.simulate(sites=40, periods=3, variables=1)
    with open_archive(archive) as opened:
        shards = encode_field(opened.schema, list(opened.fields())[-1], "json", max_bytes=600)
    trial.send([*messages("a", archive)[:-1], (b"a", shards[0])])
    with consuming(given=QUICK, **limit) as consumer:
        until(lambda: consumer.tally.steps >= 3)
    archive["temp"][-1, json.loads(shards[1])["start"] :] = np.nan
    assert_as_replayed(trial.root / "a", archive, QUICK)


def test_secrets_come_only_from_the_environment():
    secret = {"STREAMST_KAFKA_SASL_PLAIN_PASSWORD": "1234"}
    cluster = Cluster.of("localhost:9092", ["security.protocol=SASL_SSL", "ssl_check_hostname=false"], secret)
    assert cluster.settings == {
        "sasl_plain_password": "1234",
        "security_protocol": "SASL_SSL",
        "ssl_check_hostname": False,
    }
    assert "1234" not in repr(cluster) + cluster.why(ValueError("refused 1234"))
    with pytest.raises(InputError, match="STREAMST_KAFKA_SASL_PLAIN_PASSWORD") as refusal:
        Cluster.of("localhost:9092", ["sasl_plain_password=1234"], {})
    assert "1234" not in str(refusal.value)


def test_secrets_reach_neither_store_nor_log(trial, caplog, capfd, monkeypatch):
    secrets = {
        "STREAMST_KAFKA_SASL_PLAIN_PASSWORD": "hush-1",
        "STREAMST_KAFKA_SSL_PASSWORD": "hush-2",
        "STREAMST_WEBHOOK_TOKEN": "hush-3",
        "STREAMST_WEBHOOK": f"http://127.0.0.1:{free_port()}/hush-4",
    }
    for name, secret in secrets.items():
        monkeypatch.setenv(name, secret)
    monkeypatch.setattr("streamst.service.kafka.consumer._LINGER_SECONDS", 0.5)
    caplog.set_level(logging.DEBUG)
    trial.send(messages("a", shifted()))
    assert main(["consume", *place(trial), "--stores", str(trial.root), "--exit-when-idle", "0"]) == 0
    assert streamst.open_stream(trial.root / "a").alerts()
    assert "hush" not in caplog.text + "".join(capfd.readouterr())
    assert not [path for path in trial.root.rglob("*") if path.is_file() and b"hush" in path.read_bytes()]


@pytest.mark.parametrize("pair", ["enable_auto_commit=true", "sesion_timeout_ms=1", "session_timeout_ms=soon", "ssl"])
def test_a_kafka_setting_that_is_unknown_or_unsafe_is_refused(pair):
    with pytest.raises(InputError):
        Cluster.of("localhost:9092", [pair], {})


def test_a_long_run_of_shards_has_its_domain_before_among_and_after_them():
    sent = with_domain(b"domain", iter([bytes(2**23)] * 5))
    assert [index for index, each in enumerate(sent) if each == b"domain"] == [0, 3, 6, 8]
