"""Writing: the one process that may commit to a store."""

import time
import uuid
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any, Self

from streamst.errors import StoreError, WriteError
from streamst.store.bucket import Where, locate
from streamst.store.bundles import Bundle, encode_bundle
from streamst.store.commit import Commit
from streamst.store.compaction import append_rows, thin
from streamst.store.derived_files import DerivedFiles
from streamst.store.draft import Draft
from streamst.store.files import COPYING, EDIT, HOLDER, LOCK, PENDING, generation_of, is_data
from streamst.store.location import Fenced, Unreachable
from streamst.store.locks import Lock, Membership, lock_on
from streamst.store.manifest import MANIFEST, Manifest, StoredFile, read_manifest
from streamst.store.segments import Row


class Writer:
    """Holds a store's lock from construction until `close`. The store comes to exist at the first commit."""

    def __init__(self, where: Where, membership: Membership | None = None) -> None:
        """In a bucket, a consumer's `membership` lets it take the store from an earlier member of its group."""
        self.location = locate(where)
        self._lock: Lock | None = None
        self._committed = False
        self._damaged: set[str] = set()
        self.derived = DerivedFiles(self.location)
        try:
            try:
                self._refuse_foreign_path()
                self._lock = lock_on(self.location, membership)
                # Listed before the claim, so that no file of a later writer is taken for an orphan.
                names = self.location.names()
                self._manifest = self._lock.claim() if MANIFEST in names else self._before_first(names)
                self._clear_orphans(names)
            except OSError as error:
                raise WriteError(f"cannot write to {self.location}: {error.strerror or error}") from error
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._lock is not None:
            lock, self._lock = self._lock, None
            lock.release(leave_no_trace=not self._committed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def commit(
        self,
        *,
        config: dict[str, Any],
        notes: dict[str, Any],
        schema: Bundle | None = None,
        offsets: dict[str, int] | None = None,
        rows: Mapping[str, Sequence[Row]] = MappingProxyType({}),
        snapshots: Mapping[int, Bundle] = MappingProxyType({}),
        drop_snapshots: Collection[int] = (),
        drop_series: Collection[str] = (),
    ) -> None:
        """Make all of these changes durable, or none of them.

        A `schema` or `offsets` of None keeps the present one. Rows are appended, and supersede earlier rows of their
        periods. The two `drop_` arguments remove snapshots and whole series of earlier commits.
        New snapshots then replace any at their periods, and the whole set is thinned.
        """
        previous = self._manifest
        surviving = {period: file for period, file in previous.snapshots.items() if period not in drop_snapshots}
        series = {name: segments for name, segments in previous.series.items() if name not in drop_series}
        draft = Draft(self.location, self._held(), previous)
        try:
            draft.begin()
            for name, added in rows.items():
                if added:
                    series[name] = append_rows(draft, name, series.get(name, []), added, self._damaged)
            manifest = Manifest(
                identity=previous.identity,
                generation=draft.generation,
                config=config,
                notes=notes,
                offsets=previous.offsets if offsets is None else offsets,
                schema_file=previous.schema_file if schema is None else draft.add("schema", *encode_bundle(schema)),
                series=series,
                snapshots=_write_snapshots(draft, surviving, snapshots),
            )
            self._manifest, self._committed = draft.publish(manifest), True
        except BaseException as error:
            self._recover(draft, error)
            if isinstance(error, OSError):
                raise self._refused(error) from error
            raise
        if snapshots:  # Only a step shows which derived arrays are needed.
            self.derived.save()

    def view(self) -> Commit:
        """The last commit that this writer knows of."""
        return Commit.open(self.location, self._manifest)

    def adopt(self, other: Commit) -> None:
        """Make another store's commit the first of this one, with the edits that wait for its writer."""
        lock, location = self._held(), self.location
        if self._manifest.generation:
            raise StoreError(f"{location} holds a store already; choose a new or empty place for the copy")
        try:
            location.write(COPYING, b"")
            location.sync()
            # The snapshots first, since they are the first to go if the other store is being written.
            for file in reversed(other.manifest.files):
                location.write(file.name, other.read(file))
            for name in (name for name in other.location.numbered() if name.endswith(EDIT)):
                with suppress(FileNotFoundError):  # It has just been taken up, by a later commit than this.
                    location.write(name, other.location.read(name))
            manifest = other.manifest.model_copy(update={"retired": {}, "writer": lock.token})
            lock.publish(manifest)
        except OSError as error:
            raise self._refused(error) from error
        self._manifest, self._committed = manifest, True
        location.discard([COPYING])

    def _held(self) -> Lock:
        if self._lock is None:
            raise StoreError(f"the writer of {self.location} is closed; open the store again")
        return self._lock

    def _refused(self, error: OSError) -> WriteError:
        return WriteError(
            f"cannot commit to {self.location}: {error.strerror or error}. The last commit is whole; "
            "check the disk's free space and permissions, then run again"
        )

    def _recover(self, draft: Draft, error: BaseException) -> None:
        """Only the store knows on which side of the manifest's replacement a commit failed."""
        if self._held().token and not isinstance(error, Fenced):
            # A put may still be on its way, so its files must stay. The next writer's claim will settle it.
            return self.close()
        try:
            if draft.generation > 1 or self.location.modified(MANIFEST) is not None:
                self._manifest = read_manifest(self.location)
        except (OSError, StoreError, Unreachable):
            return self.close()  # It is not known which commit the next should follow.
        self._committed |= self._manifest.generation == draft.generation
        draft.abandon(self._manifest)
        if isinstance(error, Fenced):
            self.close()

    def _refuse_foreign_path(self) -> None:
        """Runs before the lock is taken, so that not even a lock file is put in a place that is not ours."""
        location = self.location
        if location.modified(MANIFEST) is not None:
            read_manifest(location)
            return
        if location.is_file():
            raise StoreError(f"{location} is a file, not a store; choose a new or empty folder")
        names = location.names()
        edits = {name for name in names if name.endswith(EDIT) and COPYING in names}
        own = {LOCK, HOLDER, PENDING, COPYING, MANIFEST, *edits}
        if foreign := sorted(name for name in names - own if not is_data(name)):
            raise StoreError(f"{location} is not a store, and holds {foreign[0]!r}; choose a new or empty folder")

    def _before_first(self, names: set[str]) -> Manifest:
        """What stands in for a commit where there is none."""
        data = [name for name in names if is_data(name)]
        unfinished = COPYING in names or (PENDING in names and all(generation_of(name) == 1 for name in data))
        if data and not unfinished:
            raise StoreError(
                f"{self.location} holds a store's files but no {MANIFEST}; restore it from a backup, "
                "or use another folder"
            )
        return Manifest(identity=uuid.uuid4().hex, generation=0)

    def _clear_orphans(self, names: set[str]) -> None:
        if self._held().token and not self._manifest.generation:
            return  # Nothing has shut an earlier writer out yet, and its commit may be on the way.
        expired = {name for name, until in self._manifest.retired.items() if until <= time.time()}
        orphans = [name for name in names - (self._manifest.kept - expired) if is_data(name)]
        if orphans:
            # The last writer may have died before its manifest was durable, and the one before needs these files.
            self.location.sync()
        if not self._manifest.generation:
            orphans += [name for name in names if name.endswith(EDIT)]  # of a copy that was cut short
        self.location.discard([*orphans, *names & {PENDING, COPYING}])


def _write_snapshots(
    draft: Draft, surviving: Mapping[int, StoredFile], added: Mapping[int, Bundle]
) -> dict[int, StoredFile]:
    sizes = [*(file.size for file in surviving.values()), *(bundle.nbytes for bundle in added.values())]
    return {
        int(period): draft.add("snapshot", *encode_bundle(added[period])) if period in added else surviving[period]
        for period in thin([*surviving, *added], max(sizes, default=0))
    }
