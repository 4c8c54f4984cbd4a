"""Settings, and what is said when TLS or SASL fails. No broker of the tests speaks either, so small servers do."""

import shutil
import ssl
import struct
import subprocess
import threading
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest

import streamst
from streamst.cli import main
from streamst.errors import InputError
from streamst.service.kafka.clients import Cluster
from streamst.service.kafka.consumer import Outage
from streamst.service.kafka.metrics import Metrics

HANDSHAKE, API_VERSIONS, AUTHENTICATE = 17, 18, 36
UNSUPPORTED_VERSION, AUTHENTICATION_FAILED = 35, 58


def text(value):
    return struct.pack(">h", len(value)) + value


class RefusingPasswords(StreamRequestHandler):
    """Offers PLAIN, and repeats the password in its refusal."""

    def handle(self):
        while size := self.rfile.read(4):
            request = self.rfile.read(int.from_bytes(size))
            kind, level = struct.unpack_from(">hh", request)
            spoken = struct.pack(">i12h", 4, 3, 0, 5, HANDSHAKE, 0, 1, API_VERSIONS, 0, 0, AUTHENTICATE, 0, 1)
            body = {
                API_VERSIONS: struct.pack(">h", UNSUPPORTED_VERSION if level else 0) + spoken,
                HANDSHAKE: struct.pack(">hi", 0, 1) + text(b"PLAIN"),
                AUTHENTICATE: struct.pack(">h", AUTHENTICATION_FAILED)
                + text(b"hush is the wrong password")
                + bytes(12),
            }[kind]
            self.wfile.write(struct.pack(">i", 4 + len(body)) + request[4:8] + body)


@contextmanager
def serving(handler):
    with ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@pytest.fixture
def refusal(tmp_path, capsys):
    """What `publish` says as it fails."""
    streamst.simulate(sites=3, periods=3).to_netcdf(path := tmp_path / "fields.nc")

    def publish(address, *settings):
        flags = [word for each in ("bootstrap_timeout_ms=700", *settings) for word in ("--kafka", each)]
        assert main(["publish", str(path), "--bootstrap", address, "--topic", "t", *flags]) != 0
        return capsys.readouterr().err

    return publish


@pytest.mark.parametrize(
    ("mechanism", "cause"), [("PLAIN", "*** is the wrong password"), ("SCRAM-SHA-256", "Enabled mechanisms: ['PLAIN']")]
)
def test_the_cause_of_a_sasl_failure_is_shown_without_the_password(refusal, monkeypatch, mechanism, cause):
    monkeypatch.setenv("STREAMST_KAFKA_SASL_PLAIN_PASSWORD", "hush")
    with serving(RefusingPasswords) as address:
        said = refusal(
            address, "security_protocol=SASL_PLAINTEXT", f"sasl_mechanism={mechanism}", "sasl_plain_username=me"
        )
    assert cause in said
    assert "hush" not in said


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_cause_of_a_tls_failure_is_shown(refusal, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    making = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=elsewhere"]
    subprocess.run([*making, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    class Handshaking(StreamRequestHandler):
        def handle(self):
            with suppress(OSError):
                context.wrap_socket(self.request, server_side=True).close()

    with serving(Handshaking) as address:
        assert "mismatch" in refusal(address, "security_protocol=SSL", f"ssl_cafile={certificate}")
        assert "no certificate" in refusal(address, "security_protocol=SSL", f"ssl_cafile={key}").lower()


def test_a_failure_of_tls_is_told_though_the_broker_was_down_before(caplog):
    outage = Outage(Metrics())
    for message in ("cannot be reached", "[SSL: CERTIFICATE_VERIFY_FAILED]", "[SSL: CERTIFICATE_VERIFY_FAILED]"):
        outage.begin(message)
    assert caplog.text.count("CERTIFICATE_VERIFY_FAILED") == 1


def test_the_variables_that_kubernetes_sets_for_a_service_are_not_settings():
    links = ["SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_TCP_CLIENTS", "PORT", "PORT_9092_TCP", "PORT_9092_TCP_ADDR"]
    environment = {f"STREAMST_KAFKA_{service}{link}": "1" for link in links for service in ("", "BOOTSTRAP_")}
    environment["STREAMST_KAFKA_CLIENT_ID"] = "mine"
    assert Cluster.of("127.0.0.1:9092", [], environment).settings == {"client_id": "mine"}
    with pytest.raises(InputError, match="clientid"):
        Cluster.of("127.0.0.1:9092", [], {"STREAMST_KAFKA_CLIENTID": "mine"})


def test_the_client_whose_private_attributes_are_used_is_the_only_one_allowed():
    project = (Path(__file__).parents[3] / "pyproject.toml").read_text(encoding="utf-8")
    assert f'"kafka-python[lz4,snappy,zstd]=={version("kafka-python")}"' in project
