"""A commit in the making, and the order of the writes that makes it atomic."""

import time

from streamst.store.files import PENDING, data_name, read_checked
from streamst.store.location import Location
from streamst.store.locks import Lock
from streamst.store.manifest import Manifest, StoredFile, checksum_of

# A file that is no longer live stays so long, for those who are reading an earlier commit. Snapshots are large, are
# read at the start of a query, and can be done without.
GRACE_SECONDS, SNAPSHOT_GRACE_SECONDS = 600, 60


class Draft:
    """The files of the next generation. No reader knows of them until `publish` replaces the manifest."""

    def __init__(self, location: Location, lock: Lock, previous: Manifest) -> None:
        self.generation = previous.generation + 1
        self._location, self._lock, self._previous = location, lock, previous
        self._written: list[str] = []

    def begin(self) -> None:
        self._lock.check()
        # This mark tells the leftovers of a killed first commit from a store that has lost its manifest.
        if self.generation == 1:
            self._location.write(PENDING, b"")
            self._location.sync()

    def add(self, kind: str, *pieces: bytes | memoryview) -> StoredFile:
        name = data_name(kind, self.generation, len(self._written))
        self._written.append(name)
        self._location.write(name, *pieces)
        return StoredFile(name=name, size=sum(map(len, pieces)), checksum=checksum_of(*pieces))

    def read(self, file: StoredFile) -> bytes:
        return read_checked(self._location, file)

    def publish(self, manifest: Manifest) -> Manifest:
        """Commit, and delete what nobody can still be reading. Gives the manifest as it was written."""
        now, live = int(time.time()), {file.name for file in manifest.files}
        dead = (file.name for file in self._previous.files if file.name not in live)
        retired = self._previous.retired | {name: now + _grace(name) for name in dead}
        kept = {name: until for name, until in retired.items() if until > now}
        manifest = manifest.model_copy(update={"retired": kept, "writer": self._lock.token})
        self._lock.publish(manifest)
        self._location.discard(sorted({*retired, *self._written} - manifest.kept))
        return manifest

    def abandon(self, standing: Manifest) -> None:
        """Remove what was written, but for what the manifest that stands has use for. It must not change any more."""
        # In a bucket the mark may by now be another writer's.
        mark = [PENDING] if standing.generation or not self._lock.token else []
        self._location.discard([*sorted(set(self._written) - standing.kept), *mark])


def _grace(name: str) -> int:
    return SNAPSHOT_GRACE_SECONDS if name.startswith("snapshot") else GRACE_SECONDS
