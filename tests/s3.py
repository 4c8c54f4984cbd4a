"""A bucket for tests: SeaweedFS on 127.0.0.1, and a proxy before it that counts requests and makes them fail.

`conftest.py` offers the fixtures to every test. `bucket_url` is a fresh `s3://bucket/prefix`, with the AWS variables
set. A test that also asks for `proxy` reaches the bucket through it:

    proxy.fail("503", method="PUT", path="manifest.json", times=2)
    ...
    assert len(proxy.requests) == 5
"""

import hashlib
import hmac
import http.client
import os
import re
import shutil
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, urlsplit

import pytest

from replay.benchmarks.seaweed import BUCKET, SECRET_KEY, aws_settings, running_seaweed

CONDITIONS = ("if-match", "if-none-match")


@pytest.fixture(scope="session", autouse=True)
def s3_start(request, tmp_path_factory):
    """Gives the future of the endpoint. A server is slow to start, so it does that while earlier tests run."""
    with ExitStack() as stack, ThreadPoolExecutor(1) as thread:

        @cache
        def start():
            return thread.submit(stack.enter_context, running_seaweed(tmp_path_factory.mktemp("seaweed")))

        if shutil.which("weed") and any(
            "s3_server" in getattr(test, "fixturenames", ()) for test in request.session.items
        ):
            start()
        yield start


@pytest.fixture(scope="session")
def s3_server(s3_start):
    """The endpoint of a server that holds the empty bucket `BUCKET`."""
    if not shutil.which("weed"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("SeaweedFS's `weed` is not on the PATH")
    return s3_start().result()


@pytest.fixture
def bucket_url(s3_server, monkeypatch):
    """A prefix that holds nothing yet. No AWS setting of the machine is left."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in aws_settings(s3_server).items():
        monkeypatch.setenv(name, value)
    return f"s3://{BUCKET}/{uuid.uuid4().hex[:12]}"


@pytest.fixture
def proxy(s3_server, bucket_url, monkeypatch):
    with Proxy(s3_server) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server
        server.shutdown()


@dataclass
class Request:
    method: str
    path: str  # with the bucket and the query
    fault: str | None = None
    reply_bytes: int = 0


@dataclass
class Fault:
    kind: str
    method: str | None
    path: str
    times: float
    after: int


class Proxy(ThreadingHTTPServer):
    """Hands each request on to the server, and lists it in `requests`."""

    request_queue_size = 128

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.faults = [], []
        self._lock = threading.Lock()

    def fail(self, kind, method=None, path="", times=1, after=0):
        """Of the requests whose path matches the pattern, let `after` through and then spoil `times` (or `math.inf`).

        - "503": refused, and not handed on.
        - "timeout": not handed on, and not answered until the client hangs up. Set AWS_READ_TIMEOUT to, say, "300ms".
        - "lost reply": carried out, and then the connection is closed.
        - "503 after": carried out, and then answered with 503.
        - "no conditions": carried out without If-Match and If-None-Match.
        - "409": answered as S3 does while an earlier try is under way, and carried out when `land()` is called.
        """
        assert kind in ("503", "timeout", "lost reply", "503 after", "no conditions", "409")
        self.faults.append(Fault(kind, method, path, times, after))

    def record(self, method, path):
        request = Request(method, path)
        with self._lock:
            self.requests.append(request)
            for fault in self.faults:
                if fault.times > 0 and fault.method in (None, method) and re.search(fault.path, path):
                    fault.after -= 1
                    if fault.after < 0:
                        fault.times -= 1
                        request.fault = fault.kind
                        break
        return request


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass

    def relay(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = self.server.record(self.command, self.path)
        if request.fault == "409":
            self.server.land = lambda: self.hand_on(body, conditions=True)
            return self.answer(409, {"connection": "close"}, b"<Error><Code>ConditionalRequestConflict</Code></Error>")
        if request.fault == "timeout":
            self.rfile.read()
        elif request.fault != "503":
            status, headers, reply = self.hand_on(body, conditions=request.fault != "no conditions")
        if request.fault in ("timeout", "lost reply"):
            self.close_connection = True
        elif request.fault in ("503", "503 after"):
            self.answer(503, {}, b"<Error><Code>SlowDown</Code></Error>")
        else:
            request.reply_bytes = len(reply)
            self.answer(status, headers, reply)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def hand_on(self, body, conditions):
        headers = {name.lower(): value for name, value in self.headers.items()}
        if not conditions:
            headers = {name: value for name, value in headers.items() if name not in CONDITIONS}
            headers["authorization"] = _signed_again(self.command, self.path, headers)
        with closing(http.client.HTTPConnection(self.server.upstream, timeout=60)) as connection:
            connection.request(self.command, self.path, body or None, headers)
            reply = connection.getresponse()
            return reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read()

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in ({"content-length": len(body)} | headers).items():
            if name != "transfer-encoding":
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _signed_again(method, target, headers):
    """The Authorization header (AWS Signature Version 4) of a request that has lost some of its signed headers."""
    key_id, scope, signed = re.search(r"=(\w+)/(\S+), *SignedHeaders=(\S+),", headers["authorization"]).groups()
    names = [name for name in signed.split(";") if name in headers]
    path, _, query = target.partition("?")
    query = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(parse_qsl(query, True)))
    lines = [f"{name}:{headers[name]}" for name in names]
    request = "\n".join([method, path, query, *lines, "", ";".join(names), headers["x-amz-content-sha256"]])
    text = "\n".join(["AWS4-HMAC-SHA256", headers["x-amz-date"], scope, hashlib.sha256(request.encode()).hexdigest()])
    digest = f"AWS4{SECRET_KEY}".encode()
    for part in [*scope.split("/"), text]:
        digest = hmac.digest(digest, part.encode(), "sha256")
    return f"AWS4-HMAC-SHA256 Credential={key_id}/{scope}, SignedHeaders={';'.join(names)}, Signature={digest.hex()}"
