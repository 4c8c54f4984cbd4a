"""Edits that wait in a store, one in each file, because another process held its lock."""

import time
import uuid
from collections.abc import Iterable
from typing import NamedTuple

from pydantic import TypeAdapter

from streamst.errors import WriteError
from streamst.online.quality.flags import Edit
from streamst.store import Location
from streamst.store.files import EDIT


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


def leave(store: Location, request: EditRequest) -> None:
    """Write a request durably. It appears whole, under a name that sorts after those of earlier ones."""
    name = f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}{EDIT}"
    try:
        store.replace(name, TypeAdapter(EditRequest).dump_json(request))
    except OSError as error:
        raise WriteError(f"cannot write to {store}: {error.strerror}; check its free space and permissions") from error


def waiting(store: Location, taken: Iterable[str]) -> list[str]:
    """The names of the requests that have not been `taken` up, oldest first."""
    return sorted({name for name in store.numbered() if name.endswith(EDIT)} - set(taken))


def read(store: Location, name: str) -> EditRequest:
    return TypeAdapter(EditRequest).validate_json(store.read(name))
