"""What a provider's reader is, and the file that it is shown."""

import io
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any, Protocol

from streamst.archives.csv.text import open_lines
from streamst.archives.errors import decoding
from streamst.archives.files.find import GZIP_MAGIC, ZIP_MAGIC, AnyPath
from streamst.archives.scratch import LimitedGzip, open_zip
from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# A signature must lie within so much of a file's start.
HEAD_BYTES = 2**14


class Provider(Protocol):
    """A reader of one provider's files. Register one with `streamst.register_provider`."""

    name: str

    def recognises(self, file: "ProviderFile") -> bool:
        """Whether the file is surely of this kind. Every table is shown, so it should look only at the start."""

    def read(self, file: "ProviderFile") -> "Iterator[pd.DataFrame | xr.Dataset]":
        """The file's content: tables of values in long form, lists of stations, or Datasets in CF style.

        A table of values has `time`, `variable` and `value`, and may have `station`, `units`, `line`, `name`, `lat`,
        `lon` and `elevation`. If its times stand for months, its `attrs["monthly"]` is true. A list of stations has
        `station`, `lat` and `lon`, may have `name` and `elevation`, and has no `time`.
        """


class ProviderFile:
    """A file on disk, at a URL or in a zip. Its content is given through gzip."""

    def __init__(
        self, path: "AnyPath | _Member", variables: Sequence[str] | None = None, notes: list[str] | None = None
    ) -> None:
        self._path: Any = path
        self.name: str = path.name.removesuffix(".gz")
        self.variables = variables
        self.notes = [] if notes is None else notes
        self.as_predictors = False  # whether a value must be dated no earlier than it could be known

    @cached_property
    def head(self) -> bytes:
        """The first bytes. A damaged file has none, and is left to be refused by the general readers."""
        with suppress(InputError), decoding(), self.open() as stream:
            return stream.read(HEAD_BYTES)
        return b""

    @cached_property
    def first_lines(self) -> list[str]:
        """The lines that start within the head, without their ends. A binary file has none."""
        found, size = [], 0
        with suppress(InputError), self.lines() as lines:
            for line in lines:
                found.append(line.rstrip("\r\n"))
                if (size := size + len(line)) > HEAD_BYTES:
                    break
        return found

    def lines(self) -> AbstractContextManager[Iterator[str]]:
        """All the lines, in whatever usual encoding. A zip that holds one table gives that table's."""
        return open_lines(self._path)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            with decoding():
                stream: Any = stack.enter_context(self._path.open("rb"))
                packed = stream.read(len(GZIP_MAGIC)) == GZIP_MAGIC
                stream.seek(0)
            if packed:
                stream = stack.enter_context(LimitedGzip(stream))
            yield stream

    def members(self) -> list["ProviderFile"]:
        """The files in a zip. Any other file has none."""
        return [ProviderFile(_Member(self, name), self.variables, self.notes) for name in self._member_names]

    def series_name(self, default: str) -> str:
        """The name of a series that has none of its own: the one variable that was asked for, if one was."""
        return self.variables[0] if self.variables and len(self.variables) == 1 else default

    def note(self, text: str) -> None:
        """Tell the user of a code, a flag or a unit that was applied."""
        if text not in self.notes:
            self.notes.append(text)

    @cached_property
    def _member_names(self) -> list[str]:
        if self.head.startswith(ZIP_MAGIC):
            with suppress(InputError), decoding():
                return [name for name in self._zip.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        return []

    @cached_property
    def _zip(self) -> zipfile.ZipFile:
        """It stays open while a member lives, since reading the list of many members again for each would be slow."""
        stream = self._path.open("rb")
        weakref.finalize(self, stream.close)
        return open_zip(stream)


@dataclass(frozen=True)
class _Member:
    """A file in a zip, with as much of a path's interface as reading needs."""

    within: ProviderFile
    member: str

    @property
    def name(self) -> str:
        return self.member.rpartition("/")[2]

    def is_file(self) -> bool:
        return True

    def open(self, mode: str = "rb", buffering: int = HEAD_BYTES) -> IO[bytes]:
        with decoding():
            inner: Any = self.within._zip.open(self.member)
        return io.BufferedReader(inner, buffering)
