"""Where a store is: a flat set of named files, in a folder or under a prefix in a bucket."""

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

from streamst.errors import StoreError, WriteError


class Locked(StoreError):
    """Another writer holds the store."""


class Fenced(Locked):
    """Another writer has taken the store from this one, which can commit no more."""


class Unreachable(WriteError):
    """A bucket's server refused a request, or did not answer. It says nothing of the store."""


class Location(ABC):
    """A missing file raises FileNotFoundError. Any other failure is an OSError, or in a bucket `Unreachable`."""

    # How long a service waits before it looks again for files that others may have left.
    poll_seconds: ClassVar[float] = 0.0

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @abstractmethod
    def __truediv__(self, name: str) -> Self:
        """The location of this name within it."""

    @abstractmethod
    def names(self) -> set[str]:
        """Those of its files and of the locations within it. There are none if it does not exist."""

    @abstractmethod
    def is_file(self) -> bool:
        """Whether its own name is that of a file."""

    def numbered(self) -> list[str]:
        """The names that start with a digit, in order. They are found without listing all the others."""
        return sorted(name for name in self.names() if name[0].isdigit())

    @abstractmethod
    def modified(self, name: str) -> float | None:
        """When a file was written, in seconds since 1970, or None if there is none."""

    @abstractmethod
    def read(self, name: str) -> bytes: ...

    @abstractmethod
    def write(self, name: str, *pieces: bytes | memoryview) -> None:
        """Write a file that nobody reads until this has returned."""

    @abstractmethod
    def replace(self, name: str, content: bytes) -> None:
        """Write a file durably, so that a reader finds all of the old one or all of the new."""

    @abstractmethod
    def discard(self, names: Iterable[str]) -> None:
        """Delete dead files. One that stays harms nothing, and the next writer tries again."""

    def sync(self) -> None:  # noqa: B027
        """Make the names of the files that have been written durable."""


@dataclass(frozen=True)
class Folder(Location):
    """A folder of a POSIX file system."""

    path: Path  # absolute, so that it stays right if the process changes its working directory

    def __str__(self) -> str:
        return str(self.path)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def parent(self) -> Self:
        return type(self)(self.path.resolve().parent)

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.path / name)

    def names(self) -> set[str]:
        with suppress(FileNotFoundError):
            return set(os.listdir(self.path))  # noqa: PTH208
        return set()

    def is_file(self) -> bool:
        return self.path.exists() and not self.path.is_dir()

    def modified(self, name: str) -> float | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return (self.path / name).stat().st_mtime
        return None

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def write(self, name: str, *pieces: bytes | memoryview) -> None:
        write_synced(self.path / name, *pieces)

    def replace(self, name: str, content: bytes) -> None:
        draft = f"{uuid.uuid4().hex}.draft"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.write(draft, content)
            (self.path / draft).replace(self.path / name)
        except OSError:
            self.discard([draft])
            raise
        self.sync()

    def discard(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                (self.path / name).unlink()

    def sync(self) -> None:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_synced(path: Path, *pieces: bytes | memoryview) -> None:
    with path.open("wb") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())
