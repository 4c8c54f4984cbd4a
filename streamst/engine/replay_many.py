"""Many archives, each replayed into a stream of its own."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from glob import glob
from pathlib import Path
from typing import Any

from streamst.archives.errors import reading
from streamst.archives.files.find import name_of
from streamst.archives.remote import RemotePath, is_url
from streamst.engine.distributed import connect
from streamst.engine.ingest.replay import WARNING
from streamst.engine.stream import replay
from streamst.errors import InputError, MemberError, StoreError, StreamstError, WriteError, command_line
from streamst.store import locate

Result = dict[str, Any] | StreamstError


def replay_each(
    archives: Sequence[str], root: str, cluster: str | None, **options: Any
) -> Iterator[tuple[str, Result]]:
    """Each stream's name, and its status or its error, as it ends. One stream's fault stops no other."""
    named: dict[str, str] = {}
    for name, path in (each for archive in archives for each in _streams_of(archive)):
        if named.setdefault(name, path) != path:
            raise InputError(
                f"{name_of(named[name])} and {name_of(path)} would both be the stream '{name}'; rename one"
            )
    folder = locate(root)
    tasks = {name: partial(_replay, path, str(folder / name), options) for name, path in named.items()}
    if cluster is None:
        yield from ((name, task()) for name, task in tasks.items())
        return
    with connect(cluster) as client:
        from distributed import KilledWorker, as_completed

        # Dask gives a lost worker's stream to another, which carries on from the store's last commit.
        names = {client.submit(task, pure=False): name for name, task in tasks.items()}
        for future in as_completed(names, loop=client.loop):
            try:
                yield names[future], future.result()
            except KilledWorker:
                yield names[future], WriteError("each worker that took it died, perhaps for lack of memory")


def _streams_of(archive: str) -> list[tuple[str, str]]:
    """Each file, folder or URL that an archive names or matches, after the name of its stream."""
    if is_url(archive):
        with reading(name_of(archive)):
            remote = RemotePath.of(archive)
            return [(each.stem or "stream", each.url) for each in remote.matches() or [remote]]
    name = os.path.expanduser(archive)
    matches = [] if os.path.lexists(name) else sorted(glob(name))  # noqa: PTH207
    return [(path.stem, str(path)) for path in (Path(each).absolute() for each in matches or [name])]


def _replay(archive: str, store: str, options: dict[str, Any]) -> Result:
    token = command_line.set(True)  # Only the command replays many, and a Dask worker does not know that.
    try:
        stream = replay(archive, store, **options)
        intake = stream.last_intake
        return stream.status() | {
            "new": intake.new,
            "flagged": intake.flagged,
            "warnings": [each for each in intake.notes if each.startswith(WARNING)],
        }
    except StreamstError as error:
        # The public kinds are the ones that can be sent between processes.
        return next(kind for kind in (InputError, StoreError, WriteError, MemberError) if isinstance(error, kind))(
            str(error)
        )
    finally:
        command_line.reset(token)
