"""Edits that wait in a store's folder, one in each file, because another process held its lock."""

import os
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from streamst.errors import WriteError
from streamst.online.quality.flags import Edit
from streamst.store.files import discard, sync_folder, write_synced

_SUFFIX = ".edit"


class EditRequest(NamedTuple):
    """A `drop` or an `accept`, in the user's own words. None stands for all, or for no end."""

    mark: Edit
    start: str
    end: str | None
    variables: list[str] | None
    sites: list[str] | None

    @property
    def lasting(self) -> bool:
        """Whether it retires stations, or brings them back."""
        return self.end is None and self.sites is not None


def leave(store: Path, request: EditRequest) -> None:
    """Write a request durably. It appears whole, under a name that sorts after those of earlier ones."""
    draft = store / f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.draft"
    try:
        write_synced(draft, TypeAdapter(EditRequest).dump_json(request))
        draft.rename(draft.with_suffix(_SUFFIX))
        sync_folder(store)
    except OSError as error:
        discard(store, [draft.name])
        raise WriteError(f"cannot write to {store}: {error.strerror}; check its free space and permissions") from error


def waiting(store: Path, taken: Iterable[str]) -> list[str]:
    """The names of the requests that have not been `taken` up, oldest first."""
    with suppress(FileNotFoundError):
        return sorted({name for name in os.listdir(store) if name.endswith(_SUFFIX)} - set(taken))  # noqa: PTH208
    return []


def read(path: Path) -> EditRequest:
    return TypeAdapter(EditRequest).validate_json(path.read_bytes())
