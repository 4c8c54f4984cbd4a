"""A web server on 127.0.0.1 that serves a folder by ranges, counts what it sends, and fails when it is told to."""

import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class WebServer(ThreadingHTTPServer):
    """`fault` is asked about each request's path, and may give a status, "cut", "silence" or "other range"."""

    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.ranges, self.absent, self.fault = True, 404, lambda path: None
        self.requests, self.sent = [], []


@contextmanager
def serving(folder, tls=None):
    with WebServer(folder) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http", "https")
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def log_message(self, *_):
        pass

    def do_GET(self):
        name = unquote(urlsplit(self.path).path)
        self.server.requests.append((self.path, self.headers.get("Authorization")))
        fault, path = self.server.fault(name), self.server.folder / name.lstrip("/")
        self.close_connection = fault in ("cut", "silence")
        if fault == "silence":
            return self.rfile.read()
        if isinstance(fault, int) or not path.is_file():
            return self.answer(fault if isinstance(fault, int) else self.server.absent, {}, b"<html>No</html>")
        body, status, headers = path.read_bytes(), 200, {"ETag": f'"{path.stat().st_mtime_ns}"'}
        if self.server.ranges and (asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            first, last = int(asked[1]) + (fault == "other range"), min(int(asked[2]), len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            body, status = body[first : last + 1], 206 if first < len(body) else 416
        self.answer(status, headers, body, cut=fault == "cut")

    def answer(self, status, headers, body, cut=False):
        self.server.sent.append(len(body))
        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)
