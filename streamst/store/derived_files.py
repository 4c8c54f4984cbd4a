"""A store's cache of derived arrays. The files are no part of a commit, and any may be lost without harm."""

import re
import weakref
from collections.abc import Callable
from contextlib import suppress
from io import FileIO

from streamst.maths.arrays import Array
from streamst.store.bundles import Bundle, encode_bundle, read_bundle
from streamst.store.files import DamagedFile
from streamst.store.location import Folder, Location
from streamst.store.manifest import StoredFile, checksum_of

# Smaller arrays are worked out about as quickly as they are read.
FEWEST_BYTES = 2**20
_NAME = re.compile(r"derived-(?P<key>[0-9a-f]+)-(?P<checksum>[0-9a-f]{8})\.zarr\.zip")
# Weakly, the arrays that this process has fetched: those that are still alive are in use.
_fetched: dict[str, list["weakref.ref[Array]"]] = {}


class DerivedFiles:
    """Anyone may fetch. Only the store's writer saves. A bucket keeps none, since fetching is slow."""

    def __init__(self, location: Location) -> None:
        self._folder = location if isinstance(location, Folder) else None
        self._unsaved: set[str] = set()

    def fetch(self, key: str, compute: Callable[[], list[Array]]) -> list[Array]:
        """The arrays that are kept under a key, or else those that `compute` gives."""
        kept = self._read(key)
        arrays = kept or _in_use(key) or compute()
        if sum(each.nbytes for each in arrays) >= FEWEST_BYTES:
            _fetched[key] = [weakref.ref(each) for each in arrays]
            if not kept:
                self._unsaved.add(key)
        return arrays

    def save(self) -> None:
        """Write what was computed and is still in use, and delete the files of all that is not."""
        if self._folder is None:
            return
        dead = [each.string for each in self._files() if each["key"] in self._unsaved or not _in_use(each["key"])]
        self._folder.discard(dead)
        while self._unsaved:
            if arrays := _in_use(key := self._unsaved.pop()):
                _write(self._folder, key, arrays)

    def _files(self) -> list[re.Match[str]]:
        with suppress(OSError):
            return [
                found for name in (self._folder.names() if self._folder else ()) if (found := _NAME.fullmatch(name))
            ]
        return []

    def _read(self, key: str) -> list[Array] | None:
        for found in (each for each in self._files() if each["key"] == key):
            assert self._folder
            path = self._folder.path / found.string
            with suppress(OSError, DamagedFile), FileIO(path) as handle:
                file = StoredFile.model_construct(name=path.name, size=path.stat().st_size, checksum=found["checksum"])
                return list(read_bundle(self._folder, file, handle).arrays.values())
        return None


def _write(folder: Folder, key: str, arrays: list[Array]) -> None:
    """The name holds the checksum, so a file that is cut short is known to be damaged."""
    pieces = encode_bundle(Bundle({str(index): each for index, each in enumerate(arrays)}))
    path = folder.path / f"derived-{key}-{checksum_of(*pieces)}.zarr.zip"
    try:
        with path.open("wb") as file:
            file.writelines(pieces)
    except OSError:
        folder.discard([path.name])


def _in_use(key: str) -> list[Array] | None:
    references = _fetched.get(key, [])
    arrays = [array for each in references if (array := each()) is not None]
    return arrays if arrays and len(arrays) == len(references) else None
