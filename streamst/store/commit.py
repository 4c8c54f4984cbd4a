"""Reading: a view of one commit that later commits cannot disturb."""

import errno
import resource
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from io import FileIO
from pathlib import Path
from typing import Self

import numpy as np

from streamst.errors import StoreError
from streamst.maths.arrays import Array
from streamst.store.bucket import Where, locate
from streamst.store.bundles import Bundle, decode_bundle, read_bundle
from streamst.store.files import DamagedFile, read_checked
from streamst.store.location import Folder, Location
from streamst.store.manifest import Manifest, StoredFile, read_manifest
from streamst.store.segments import Row, decode_segment

_SEGMENTS_IN_MEMORY = 8


class DamagedSnapshot(StoreError):
    """A snapshot cannot be read. An earlier one and the log can stand in for it."""


class Commit:
    """A read-only view of one commit. It takes no lock: its files outlast it by a grace period, and in a folder
    open handles keep them readable even after that."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.location, self.manifest = location, manifest
        self._handles: dict[str, FileIO] = {}
        self._last_read: dict[str, tuple[str, dict[int, Row]]] = {}  # for each series

    @classmethod
    def open(cls, where: Where, manifest: Manifest | None = None) -> Self:
        """Pin the last commit, unless its writer gives it. A missing or damaged file is reported when it is read."""
        location = locate(where)
        view = cls(location, manifest or read_manifest(location))
        try:
            while not view._pin():
                latest = read_manifest(location)
                if latest == view.manifest:
                    break  # No commit explains the missing file, so it is lost.
                view._move_to(latest)
        except BaseException:
            view.close()
            raise
        return view

    def close(self) -> None:
        for handle in self._handles.values():
            handle.close()

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def nbytes(self) -> int:
        """The size on disk of the live files."""
        return sum(file.size for file in self.manifest.files)

    @property
    def snapshot_periods(self) -> list[int]:
        return sorted(self.manifest.snapshots)

    def schema(self) -> Bundle:
        """The schema last committed, or an empty bundle if none ever was."""
        file = self.manifest.schema_file
        return decode_bundle(self.read(file)) if file else Bundle({}, {})

    def snapshot(self, period: int) -> Bundle:
        """The snapshot at one of `snapshot_periods`."""
        if period not in self.manifest.snapshots:
            raise StoreError(f"{self.location} has no snapshot at period {period}; it has {self.snapshot_periods}")
        try:
            file = self.manifest.snapshots[period]
            return read_bundle(self.location, file, self._handles.get(file.name))
        except DamagedFile as damage:
            raise DamagedSnapshot(damage.finding) from damage

    def periods(self, series: str) -> Array:
        """The periods that have a row, ascending, from the manifest alone."""
        ranges = [np.arange(*run) for segment in self.manifest.series.get(series, []) for run in segment.runs]
        return np.unique(np.concatenate([np.empty(0, np.int64), *ranges]))

    def rows(self, series: str, start: int | None = None, stop: int | None = None) -> Iterator[Row]:
        """The row last committed for each period with `start <= period < stop`, ascending, read as it is needed."""
        source = {
            period: segment
            for segment in self.manifest.series.get(series, [])
            for period in segment.periods(start, stop)
        }
        periods = sorted(source)
        last_use = {source[period].name: period for period in periods}
        loaded: OrderedDict[str, dict[int, Row]] = OrderedDict()
        for period in periods:
            segment = source[period]
            if segment.name not in loaded:
                if len(loaded) == _SEGMENTS_IN_MEMORY:
                    loaded.popitem(last=False)
                loaded[segment.name] = {row.period: row for row in decode_segment(self.read(segment))}
            loaded.move_to_end(segment.name)
            # Copies, so that a row which the caller keeps does not keep its segment alive.
            arrays = {name: values.copy() for name, values in loaded[segment.name][period].arrays.items()}
            if period == last_use[segment.name]:
                del loaded[segment.name]
            yield Row(period, arrays)

    def row(self, series: str, period: int) -> Mapping[str, Array] | None:
        """The arrays last committed for one period. Its segment is kept, since its neighbours are often wanted next."""
        for segment in reversed(self.manifest.series.get(series, [])):
            if any(low <= period < high for low, high in segment.runs):
                if self._last_read.get(series, ("",))[0] != segment.name:
                    rows = {row.period: row for row in decode_segment(self.read(segment))}
                    self._last_read[series] = segment.name, rows
                return {name: values.copy() for name, values in self._last_read[series][1][period].arrays.items()}
        return None

    def verify(self) -> list[str]:
        """Check every live file, and describe each that is damaged."""
        findings = []
        for file in self.manifest.files:
            try:
                self.read(file)
            except DamagedFile as damage:
                findings.append(damage.finding)
        return findings

    def read(self, file: StoredFile) -> bytes:
        """One of the commit's files, checked."""
        try:
            return read_checked(self.location, file, self._handles.get(file.name))
        except DamagedFile:
            if file.name in self._handles or file in read_manifest(self.location).files:
                raise
        raise StoreError(f"{self.location} has moved on so far that the commit being read is gone; ask again")

    def _pin(self) -> bool:
        """Open the live files that are not open yet, and say whether all were there."""
        if not isinstance(folder := self.location, Folder):
            return True
        complete = True
        for file in self.manifest.files:
            try:
                if file.name not in self._handles:
                    self._handles[file.name] = _open_handle(folder.path / file.name)
            except FileNotFoundError:
                complete = False
            except OSError as error:
                raise StoreError(f"cannot open {folder}/{file.name}: {error.strerror}") from error
        return complete

    def _move_to(self, latest: Manifest) -> None:
        # Keeping the handles that are still live makes each retry short, so a busy writer cannot starve a reader.
        live = {file.name for file in latest.files} if latest.identity == self.manifest.identity else set()
        for name in self._handles.keys() - live:
            self._handles.pop(name).close()
        self.manifest = latest


def _open_handle(path: Path) -> FileIO:
    try:
        return FileIO(path)
    except OSError as error:
        # A log of a few gigabytes has more segments than the usual soft limit on open files.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if error.errno != errno.EMFILE or soft == hard:
            raise
        try:
            wanted = 2 * soft if hard == resource.RLIM_INFINITY else min(2 * soft, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except ValueError:
            raise error from None
        return FileIO(path)
