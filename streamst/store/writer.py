"""Writing: the one process that may commit to a store, and its lock on the folder."""

import json
import os
import socket
import uuid
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

from streamst.errors import StoreError, WriteError
from streamst.store.bundles import Bundle, encode_bundle
from streamst.store.compaction import append_rows, thin
from streamst.store.derived_files import DerivedFiles
from streamst.store.draft import Draft
from streamst.store.files import HOLDER, LOCK, PENDING, discard, generation_of, is_data, names_in, sync_folder
from streamst.store.manifest import MANIFEST, Manifest, StoredFile, read_manifest
from streamst.store.segments import Row


class Locked(StoreError):
    """Another writer holds the store."""


class FolderLock:
    """Makes the folder if need be, and locks it. The system frees the lock when its process dies, however it dies."""

    def __init__(self, folder: Path) -> None:
        from filelock import FileLock, Timeout

        self._folder = folder
        self._made_folders = list(takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
        self._made_lock_file = not (folder / LOCK).exists()
        self._lock = FileLock(folder / LOCK, thread_local=False)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for made in self._made_folders:
                sync_folder(made.parent)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise Locked(
                f"{folder} is being written by {self._holder()}; wait for it to finish, or use another store"
            ) from None
        except OSError:
            self._remove_made_folders()
            raise
        # The holder's name has a file of its own, since filelock may truncate the lock's. It is only a courtesy.
        with suppress(OSError):
            (folder / HOLDER).write_text(json.dumps({"pid": os.getpid(), "host": socket.gethostname()}))

    def release(self, *, leave_no_trace: bool) -> None:
        """Unlock. With `leave_no_trace`, also remove the lock's file and the folders if this lock made them."""
        discard(self._folder, [HOLDER, LOCK] if leave_no_trace and self._made_lock_file else [HOLDER])
        self._lock.release()
        if leave_no_trace:
            self._remove_made_folders()

    def _remove_made_folders(self) -> None:
        for made in self._made_folders:
            with suppress(OSError):
                made.rmdir()

    def _holder(self) -> str:
        try:
            holder = json.loads((self._folder / HOLDER).read_text())
            return f"another writer (pid {holder['pid']} on {holder['host']})"
        except (OSError, ValueError, KeyError, TypeError):
            return "another writer"


class Writer:
    """Holds a store's lock from construction until `close`. The store comes to exist at the first commit."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        # Stays right if the process changes its working directory.
        self._folder = self.path.absolute()
        self._lock: FolderLock | None = None
        self.derived = DerivedFiles(self._folder)
        self._committed = False
        self._damaged: set[str] = set()
        try:
            try:
                self._refuse_foreign_path()
                self._lock = FolderLock(self._folder)
                self._manifest = self._last_commit()
                self._clear_orphans()
            except OSError as error:
                raise WriteError(f"cannot write to {self.path}: {error.strerror or error}") from error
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
        if self._lock is None:
            raise StoreError(f"the writer of {self.path} is closed; open the store again")
        previous = self._manifest
        surviving = {period: file for period, file in previous.snapshots.items() if period not in drop_snapshots}
        series = {name: segments for name, segments in previous.series.items() if name not in drop_series}
        draft = Draft(self._folder, previous)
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
            draft.publish(manifest)
            self._manifest, self._committed = manifest, True
        except BaseException as error:
            self._recover(draft)
            if isinstance(error, OSError):
                raise WriteError(
                    f"cannot commit to {self.path}: {error.strerror or error}. The last commit is whole; "
                    "check the disk's free space and permissions, then run again"
                ) from error
            raise
        if snapshots:  # Only a step shows which derived arrays are needed.
            self.derived.save()

    def _recover(self, draft: Draft) -> None:
        """Only the disk knows on which side of the manifest's replacement a commit failed."""
        try:
            if draft.generation > 1 or MANIFEST in names_in(self._folder):
                self._manifest = read_manifest(self._folder)
        except (OSError, StoreError):
            self.close()  # Another commit could overwrite files that are live.
            return
        if self._manifest.generation == draft.generation:
            self._committed = True
        else:
            draft.abandon()

    def _refuse_foreign_path(self) -> None:
        """Runs before the lock is taken, so that not even a lock file is put in a folder that is not ours."""
        if not self._folder.exists():
            return
        if not self._folder.is_dir():
            raise StoreError(f"{self.path} is a file, not a store; choose a new or empty folder")
        names = names_in(self._folder)
        if MANIFEST in names:
            read_manifest(self.path)
        elif foreign := sorted(name for name in names - {LOCK, HOLDER, PENDING} if not is_data(name)):
            raise StoreError(f"{self.path} is not a store, and holds {foreign[0]!r}; choose a new or empty folder")

    def _last_commit(self) -> Manifest:
        names = names_in(self._folder)
        if MANIFEST in names:
            return read_manifest(self.path)
        data = [name for name in names if is_data(name)]
        if data and not (PENDING in names and all(generation_of(name) == 1 for name in data)):
            raise StoreError(
                f"{self.path} holds a store's files but no {MANIFEST}; restore it from a backup, or use another folder"
            )
        return Manifest(identity=uuid.uuid4().hex, generation=0)

    def _clear_orphans(self) -> None:
        live = {file.name for file in self._manifest.files}
        orphans = [name for name in names_in(self._folder) - live if is_data(name)]
        if orphans:
            # The last writer may have died before its manifest was durable, and the one before needs these files.
            sync_folder(self._folder)
        discard(self._folder, [*orphans, PENDING])


def _write_snapshots(
    draft: Draft, surviving: Mapping[int, StoredFile], added: Mapping[int, Bundle]
) -> dict[int, StoredFile]:
    sizes = [*(file.size for file in surviving.values()), *(bundle.nbytes for bundle in added.values())]
    return {
        int(period): draft.add("snapshot", *encode_bundle(added[period])) if period in added else surviving[period]
        for period in thin([*surviving, *added], max(sizes, default=0))
    }
