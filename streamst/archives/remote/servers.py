"""Requests to a bucket or a web server. A library's error may hold a key or a whole URL, so none is passed on."""

import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from streamst import buckets
from streamst.archives.scratch import ScratchFile
from streamst.errors import InputError

MOST_DOWNLOAD_BYTES = 16 << 30
RETRY_WAITS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # seconds before each further try
CHANGED = "it changed while it was being read; try again once it has been written"
_TRY_AGAIN = {408, 429, *range(500, 600)}
_requesting = ContextVar("requesting", default=False)


class Denied(InputError):
    """A web server answered 401 or 403, as some do for a file that is not there."""


class _Transient(InputError):
    """A failure that may not happen again."""


class Reply(NamedTuple):
    """The bytes that were asked for, or all the file on disk if its server sends no ranges."""

    body: bytes | ScratchFile
    size: int  # of the whole file
    tag: str | None  # its ETag, or else its date

    @property
    def version(self) -> tuple[int, str | None]:
        return self.size, self.tag


def require(*modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError("reading a URL needs the extra 's3'; in streamst's clone, run: pip install '.[s3]'")


def check_download(size: int) -> None:
    if size > MOST_DOWNLOAD_BYTES:
        raise InputError(
            f"it cannot be read in parts, and is over the {MOST_DOWNLOAD_BYTES / 2**30:g} GiB that may be downloaded "
            "whole; fetch it, and give the file"
        )


class Bucket:
    """A bucket that speaks S3. obstore does the retrying."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.root = self.identity = f"{buckets.SCHEME}{name}"

    def get(self, key: str, span: range | None = None) -> Reply | None:
        """Some bytes of an object or all of them, or None if there is no such object."""
        with self._client() as client:
            try:
                found = client.get(key, options={"range": (span.start, span.stop)} if span else {})
                meta = found.meta
                return Reply(bytes(found.bytes()), meta["size"], meta["e_tag"])
            except Exception as error:
                if isinstance(error, FileNotFoundError) and "NoSuchBucket" not in str(error):
                    return None
                if "status code: 416" in str(error):  # the object ends before the range starts
                    return Reply(b"", 0, None)
                raise

    def listing(self, key: str) -> dict[str, bool]:
        """The names directly beneath a prefix, each with whether it is a folder."""
        with self._client() as client:
            found = client.list_with_delimiter(key or None)
        paths = {each["path"]: False for each in found["objects"]} | dict.fromkeys(found["common_prefixes"], True)
        # A console marks a folder with an empty object of its name.
        return {path.rpartition("/")[2]: is_folder for path, is_folder in sorted(paths.items()) if path != key}

    @contextmanager
    def _client(self) -> Iterator[Any]:
        client = buckets.client(self._name)
        try:
            yield client
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(CHANGED if "Precondition" in repr(error) else buckets.reason(error)) from None


class WebServer:
    """The host of an http:// or https:// URL, whose userinfo and query go with each request."""

    def __init__(self, url: str) -> None:
        require("httpx")
        self._parts = parts = urlsplit(url)._replace(path="", fragment="")
        self.root = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        self.identity = parts.geturl()

    def get(self, key: str, span: range | None = None) -> Reply | None:
        """Some bytes of a file or all of them, or None if there is no such file."""
        for wait in RETRY_WAITS:
            try:
                return self._get_once(key, span)
            except _Transient:
                time.sleep(wait)
        return self._get_once(key, span)

    def _get_once(self, key: str, span: range | None) -> Reply | None:
        url = self._parts._replace(path=f"/{key}").geturl()
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        with _web_client() as client, client.stream("GET", url, headers=headers) as response:
            status = response.status_code
            tag = response.headers.get("ETag") or response.headers.get("Last-Modified")
            if status in (404, 410):
                response.read()  # so that the connection can be used again
                return None
            if span and status == 416:
                return Reply(b"", 0, None)
            if span and status == 206:
                return _part(response, span, tag)
            if status != 200:
                raise _refusal(status)
            if span:
                check_download(int(response.headers.get("Content-Length", 0)))
                whole = ScratchFile(_limited(response.iter_bytes(1 << 20)), "download the archive")
                return Reply(whole, whole.path.stat().st_size, tag)
            body = b"".join(_limited(response.iter_bytes()))
            return Reply(body, len(body), tag)


def _part(response: Any, span: range, tag: str | None) -> Reply:
    stated = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", response.headers.get("Content-Range", ""))
    first, last, size = map(int, stated.groups()) if stated else (-1, -1, -1)
    if (first, last + 1) != (span.start, min(span.stop, size)):
        raise InputError("the server sent other bytes than were asked for; fetch it, and give the file")
    body = b"".join(response.iter_raw())
    if len(body) != last + 1 - first:
        raise _Transient("the server's reply was cut off; try again later")
    return Reply(body, size, tag)


def _limited(blocks: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        check_download(size)
        yield block


def _refusal(status: int) -> InputError:
    if status in (401, 403):
        return Denied(f"access was denied ({status}); check the URL, and any password or signature in it")
    if status in _TRY_AGAIN:
        return _Transient(f"the server answered {status}; try again later")
    return InputError(f"the server answered {status}; check the URL")


@contextmanager
def _web_client() -> Iterator[Any]:
    import httpx

    token = _requesting.set(True)
    try:
        yield _shared_client(os.getpid(), os.environ.get("SSL_CERT_FILE"))
    except httpx.TimeoutException:
        raise _Transient("the server did not answer in time; try again later") from None
    except (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ProxyError) as error:
        if "CERTIFICATE" in str(error):
            raise InputError("the server's certificate is not trusted; name its issuer's in SSL_CERT_FILE") from None
        raise _Transient("the server cannot be reached, or broke off; check the URL and the network") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise InputError(f"the request failed ({type(error).__name__}); check the URL") from None
    finally:
        _requesting.reset(token)


@cache
def _shared_client(process: int, certificates: str | None) -> Any:
    """One pool of connections for each process."""
    import httpx

    # These log each URL whole, and each redirect's.
    for name in ("httpx", "httpcore.http11"):
        logging.getLogger(name).addFilter(lambda _: not _requesting.get())
    headers = {"Accept-Encoding": "identity", "User-Agent": "streamst"}
    try:
        return httpx.Client(headers=headers, follow_redirects=True, timeout=buckets.SILENCE_SECONDS)
    except (OSError, ValueError, ImportError):
        raise InputError("no request can be made; check SSL_CERT_FILE and the settings of any proxy") from None
