"""A prefix in a bucket as a store's location, and `locate`, which tells one from a folder."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

from streamst import buckets
from streamst.errors import InputError
from streamst.store.location import Folder, Location, Unreachable

Where: TypeAlias = str | os.PathLike[str] | Location
T = TypeVar("T")

# obstore repeats only a request that it knows to be harmless twice. All of a store's are, so each is made so often.
ATTEMPTS = 3
# A larger file is sent in parts of this size.
PART_BYTES = 64 * 2**20


def locate(where: Where) -> Location:
    """The location that a path or an s3:// URL names."""
    if isinstance(where, Location):
        return where
    if buckets.is_bucket_url(name := os.fspath(where)):
        return Bucket(*buckets.split_url(name))
    if re.match(r"s3:/(?!/)", name, re.IGNORECASE):
        raise InputError(f"{name} has lost a slash, as it does in a Path; give s3://bucket/prefix as text")
    if found := re.match(r"([a-z][a-z0-9+]+)://", name, re.IGNORECASE):
        raise InputError(f"a store cannot be at {found[1]}://; give a folder, or s3://bucket/prefix")
    return Folder(Path(os.path.expanduser(name)).absolute())


class Conflict(Exception):
    """The file was not the version that a conditional put named."""


@dataclass(frozen=True)
class Bucket(Location):
    """It holds no keys, so it can be shown, logged and sent to another process."""

    bucket: str
    prefix: str

    poll_seconds: ClassVar[float] = 5.0

    def __str__(self) -> str:
        return f"{buckets.SCHEME}{self.bucket}/{self.prefix}".rstrip("/")

    @property
    def name(self) -> str:
        return self.prefix.rpartition("/")[2] or self.bucket

    @property
    def parent(self) -> Self:
        return type(self)(self.bucket, self.prefix.rpartition("/")[0])

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.bucket, self._key(name))

    def names(self) -> set[str]:
        found = self._request(lambda client: client.list_with_delimiter(self.prefix or None))
        keys = [*found["common_prefixes"], *(each["path"] for each in found["objects"])]
        return {key.rpartition("/")[2] for key in keys if key != self.prefix}

    def is_file(self) -> bool:
        # Some servers, and consoles, stand an empty object in for a folder.
        with suppress(FileNotFoundError):
            return bool(self.prefix and self._request(lambda client: client.head(self.prefix))["size"])
        return False

    def numbered(self) -> list[str]:
        def first_keys(client: Any) -> list[str]:
            found = []
            # Keys come in order, digits before letters, and a page is fetched only when it is reached.
            for (each,) in client.list(self.prefix or None, chunk_size=1):
                if (name := each["path"].removeprefix(self._key(""))) > "9~":
                    break
                found.append(name)
            return found

        return [name for name in self._request(first_keys) if name[:1].isdigit() and "/" not in name]

    def modified(self, name: str) -> float | None:
        with suppress(FileNotFoundError):
            return float(self._request(lambda client: client.head(self._key(name)))["last_modified"].timestamp())
        return None

    def read(self, name: str) -> bytes:
        return self.read_version(name)[0]

    def read_version(self, name: str) -> tuple[bytes, str, float]:
        """A file's content, its version, and when it was written."""

        def get(client: Any) -> tuple[bytes, str, float]:
            found = client.get(self._key(name))
            about = found.meta
            return bytes(found.bytes()), about["e_tag"], about["last_modified"].timestamp()

        return self._request(get)

    def write(self, name: str, *pieces: bytes | memoryview) -> None:
        if sum(map(len, pieces)) <= PART_BYTES:
            return self.replace(name, b"".join(pieces))
        options = {"use_multipart": True, "chunk_size": PART_BYTES, "max_concurrency": 2}

        def parts() -> Iterable[bytes]:
            return (bytes(each[at : at + PART_BYTES]) for each in pieces for at in range(0, len(each), PART_BYTES))

        self._request(lambda client: client.put(self._key(name), parts(), **options))

    def replace(self, name: str, content: bytes) -> None:
        self._request(lambda client: client.put(self._key(name), content, use_multipart=False))

    def swap(self, name: str, content: bytes, version: str | None) -> str:
        """Replace a file if it still is that version, or make it if that is None. Gives its new version.

        No two calls may have the same content, since that is what tells a lost reply from a lost race.
        """
        mode = "create" if version is None else {"e_tag": version}
        try:
            return str(
                self._request(lambda client: client.put(self._key(name), content, mode=mode), conditional=True)["e_tag"]
            )
        except (Conflict, FileNotFoundError):
            standing = None
            with suppress(FileNotFoundError):
                found, standing, _ = self.read_version(name)
                if found == content:
                    return standing
            if standing == version:
                # No put has won yet. The one that is under way may be an earlier try of this, and may still land.
                raise Unreachable(f"{self} cannot be used: a put of {name} is still under way; run again") from None
            raise Conflict from None

    def discard(self, names: Iterable[str]) -> None:
        if keys := [self._key(name) for name in names]:
            with suppress(Unreachable, FileNotFoundError):
                self._request(lambda client: client.delete(keys))

    def _key(self, name: str) -> str:
        return f"{self.prefix}/{name}" if self.prefix else name

    def _request(self, request: Callable[[Any], T], conditional: bool = False) -> T:
        """What a request gives. obstore's errors are not passed on, since they name the endpoint."""
        client = buckets.client(self.bucket)
        from obstore import exceptions

        for _ in range(ATTEMPTS):
            try:
                return request(client)
            except (exceptions.PreconditionError, exceptions.AlreadyExistsError):
                if conditional:
                    raise Conflict from None
                why = "another put of the same file is under way"
            except (exceptions.BaseError, OSError) as error:
                if isinstance(error, FileNotFoundError) and "NoSuchBucket" not in str(error):
                    raise FileNotFoundError(2, "there is no such file") from None
                why = buckets.reason(error)
                if not isinstance(error, exceptions.GenericError):
                    break
        raise Unreachable(f"{self} cannot be used: {why}")
