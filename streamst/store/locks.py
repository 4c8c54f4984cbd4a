"""What lets one writer at a time replace a store's manifest: a lock on a folder, or a lease on a bucket's prefix.

A lease only keeps writers out of each other's way, so a wrong clock or a long pause can do no harm. What makes a
bucket safe is that the manifest is replaced only if it is still the version that its writer last saw.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from itertools import count, takewhile
from typing import Any, Protocol

from streamst.errors import StoreError
from streamst.store.bucket import Bucket, Conflict
from streamst.store.files import HOLDER, LOCK, PENDING
from streamst.store.location import Fenced, Folder, Location, Locked, Unreachable
from streamst.store.manifest import MANIFEST, Manifest, encode_manifest, parse_manifest, read_manifest

# A consumer's group, and the group's generation when it was given its partitions.
Membership = tuple[str, int]
# A lease lasts so long, and is renewed three times in that while.
LEASE_SECONDS = 120.0
# The buckets whose servers have been seen to honour conditions.
_trusted: set[str] = set()


class Lock(Protocol):
    token: str  # what marks this writer's manifests

    def claim(self) -> Manifest:
        """The last commit, after which no earlier writer can make another."""

    def check(self) -> None:
        """Raise `Fenced` if the store is known to have been lost."""

    def publish(self, manifest: Manifest) -> None:
        """Replace the manifest, durably, once all that it names is durable."""

    def release(self, *, leave_no_trace: bool) -> None: ...


def lock_on(location: Location, membership: Membership | None = None) -> Lock:
    if isinstance(location, Bucket):
        return Lease(location, membership)
    assert isinstance(location, Folder)
    return FolderLock(location)


def _this_process() -> dict[str, Any]:
    return {"pid": os.getpid(), "host": socket.gethostname()}


def _holder(content: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(found := json.loads(content), dict):
            return found
    return {}


def _held(location: Location, holder: dict[str, Any], also: str = "") -> Locked:
    who = f" (pid {holder['pid']} on {holder['host']})" if {"pid", "host"} <= holder.keys() else ""
    return Locked(
        f"{location} is being written by another writer{who}; wait for it to finish{also}, or use another store"
    )


class FolderLock:
    """Makes the folder if need be, and locks it. The system frees the lock when its process dies, however it dies."""

    token = ""

    def __init__(self, folder: Folder) -> None:
        from filelock import FileLock, Timeout

        self._folder, path = folder, folder.path
        self._made_folders = list(takewhile(lambda each: not each.exists(), [path, *path.parents]))
        self._made_lock_file = not (path / LOCK).exists()
        self._lock = FileLock(path / LOCK, thread_local=False)
        try:
            path.mkdir(parents=True, exist_ok=True)
            for made in self._made_folders:
                Folder(made.parent).sync()
            self._lock.acquire(timeout=0)
        except Timeout:
            content = b""
            with suppress(OSError):
                content = folder.read(HOLDER)
            raise _held(folder, _holder(content)) from None
        except OSError:
            self._remove_made_folders()
            raise
        # The holder's name has a file of its own, since filelock may truncate the lock's. It is only a courtesy.
        with suppress(OSError):
            (path / HOLDER).write_text(json.dumps(_this_process()))

    def claim(self) -> Manifest:
        return read_manifest(self._folder)

    def check(self) -> None:
        """A lock is never lost."""

    def publish(self, manifest: Manifest) -> None:
        folder = self._folder
        folder.write(PENDING, encode_manifest(manifest))
        # After a power cut the new manifest must not name files that the folder has forgotten...
        folder.sync()
        (folder.path / PENDING).replace(folder.path / MANIFEST)
        # ...nor may the old manifest come back once its files are gone.
        folder.sync()

    def release(self, *, leave_no_trace: bool) -> None:
        """Unlock. With `leave_no_trace`, also remove the lock's file and the folders if this lock made them."""
        self._folder.discard([HOLDER, LOCK] if leave_no_trace and self._made_lock_file else [HOLDER])
        self._lock.release()
        if leave_no_trace:
            self._remove_made_folders()

    def _remove_made_folders(self) -> None:
        for made in self._made_folders:
            with suppress(OSError):
                made.rmdir()


class Lease:
    """A writer's hold on a prefix. It passes to another when it runs out, or at once to a consumer whom the holder's
    own group has given the stream."""

    def __init__(self, bucket: Bucket, membership: Membership | None) -> None:
        self.token, self._bucket, self._membership = uuid.uuid4().hex, bucket, membership
        self._renewals, self._renewing = count(), threading.Lock()
        self._ended = threading.Event()
        self._manifest_version: str | None = None
        self._version: str | None = None
        with suppress(FileNotFoundError):
            content, self._version, written = bucket.read_version(HOLDER)
            if not self._may_take(holder := _holder(content), time.time() - written):
                raise _held(bucket, holder, f" (if it was killed, {LEASE_SECONDS:.0f} s at most)")
        try:
            self._renew()
        except Fenced:
            raise _held(bucket, {}) from None
        try:
            self._refuse_heedless_server()
        except StoreError:
            bucket.discard([HOLDER])
            raise
        threading.Thread(target=self._keep, name="lease", daemon=True).start()

    def claim(self) -> Manifest:
        content, self._manifest_version, _ = self._bucket.read_version(MANIFEST)
        manifest = parse_manifest(content, self._bucket).model_copy(update={"writer": self.token})
        self.publish(manifest)
        return manifest

    def check(self) -> None:
        if self._ended.is_set():
            raise self._lost()

    def publish(self, manifest: Manifest) -> None:
        if first := self._manifest_version is None:
            self._renew()  # There is no manifest yet by which a later writer could have shut this one out.
        try:
            self._manifest_version = self._bucket.swap(MANIFEST, encode_manifest(manifest), self._manifest_version)
        except Conflict:
            raise self._lost() from None
        if first:
            self._bucket.discard([PENDING])

    def release(self, *, leave_no_trace: bool) -> None:
        # A deletion has no condition, so the lease is first shown to be this writer's still.
        with suppress(Fenced, Unreachable):
            try:
                self._renew()
            finally:
                self._ended.set()
            with self._renewing:
                self._bucket.discard([HOLDER])

    def _may_take(self, holder: dict[str, Any], age: float) -> bool:
        if age > LEASE_SECONDS or "token" not in holder:
            return True
        ours, theirs = self._membership, holder.get("membership")
        return bool(ours and theirs and ours[0] == theirs[0] and ours[1] >= theirs[1])

    def _content(self) -> bytes:
        said = {"token": self.token, "membership": self._membership, "renewal": next(self._renewals)}
        return json.dumps(_this_process() | said).encode()

    def _renew(self) -> None:
        with self._renewing:
            self.check()
            try:
                self._version = self._bucket.swap(HOLDER, self._content(), self._version)
            except Conflict:
                with suppress(FileNotFoundError):
                    # An earlier renewal may have gone through with no reply.
                    content, version, _ = self._bucket.read_version(HOLDER)
                    if _holder(content).get("token") == self.token:
                        self._version = version
                        return
                self._ended.set()
                raise self._lost() from None

    def _keep(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / 3):
            with suppress(Fenced, Unreachable):
                self._renew()

    def _refuse_heedless_server(self) -> None:
        """Two puts that must fail, once for each bucket in a process."""
        for version in () if self._bucket.bucket in _trusted else (None, f'"{uuid.uuid4().hex}"'):
            with suppress(Conflict):
                self._bucket.swap(HOLDER, self._content(), version)
                raise StoreError(
                    f"the server of {self._bucket} ignores the conditions of a put (If-Match and If-None-Match), so "
                    "two writers could spoil a store there; upgrade it, or use a folder"
                )
        _trusted.add(self._bucket.bucket)

    def _lost(self) -> Fenced:
        return Fenced(f"{self._bucket} has been taken over by another writer; this one can commit no more")
