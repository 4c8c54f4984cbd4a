"""The streams in a folder, and what can be said of each without running its model."""

import logging
import os
import threading
import unicodedata
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from streamst.engine.state.log import StreamLog
from streamst.errors import InputError, StoreError
from streamst.service.http.errors import HttpError
from streamst.store import Commit, Location, Where, is_store, locate, read_generation
from streamst.store.location import Folder

logger = logging.getLogger("streamst")

_REMEMBERED = 512
_NAME_BYTES = 255  # as in a file system


class Catalogue:
    def __init__(self, root: Where) -> None:
        self.root = locate(root)
        if is_store(self.root):
            raise InputError(f"{root} is itself a store; give --stores the folder that holds it, {self.root.parent}")
        try:
            self._entries()
        except OSError as error:
            raise InputError(
                f"{root} cannot be served ({error.strerror}); give --stores a folder with one store for each stream"
            ) from None
        self._outlines: OrderedDict[str, tuple[tuple[str, int], StreamLog]] = OrderedDict()
        self._reported: set[str] = set()
        self._lock = threading.Lock()

    def _entries(self) -> list[str]:
        """A folder must exist. A prefix does only once something is stored under it."""
        return sorted(os.listdir(self.root.path) if isinstance(self.root, Folder) else self.root.names())  # noqa: PTH208

    def names(self) -> list[str]:
        try:
            entries = self._entries()
        except OSError as error:
            raise HttpError(503, f"the folder of stores cannot be read ({error.strerror})") from None
        found = []
        for entry in (each for each in entries if is_store(self.root / each)):
            name = _composed(entry)
            fault = _fault_in(name)
            if not fault and name != entry and self._entry_for(name) != entry:
                fault = "another store has the same name in another Unicode form"
            if not fault:
                found.append(name)
            elif entry not in self._reported:
                self._reported.add(entry)
                logger.warning("the store %a in %s is not served, since %s; rename it", entry, self.root, fault)
        return sorted(found)

    def path(self, name: str) -> Location:
        """The store of a stream. The name is a client's, and can lead nowhere but to an entry of the root."""
        name = _composed(name)
        if fault := _fault_in(name):
            raise HttpError(404, f"there is no stream {name[:140]!r}, since {fault}")
        if (entry := self._entry_for(name)) is None:
            raise HttpError(404, f"there is no stream '{name}'; /streams lists them")
        return self.root / entry

    def _entry_for(self, name: str) -> str | None:
        """The store's name as it is spelled in the root."""
        if is_store(self.root / name):
            return name
        with suppress(OSError):
            alike = (each for each in self._entries() if _composed(each) == name)
            return next((each for each in alike if is_store(self.root / each)), None)
        return None

    def outline(self, name: str) -> StreamLog:
        """The latest commit's schema, periods and alerts. Its files are closed, so its rows cannot be read."""
        path = self.path(name)
        generation = read_generation(path)
        with self._lock:
            if name not in self._outlines or self._outlines[name][0] != generation:
                with Commit.open(path) as commit:
                    self._outlines[name] = generation, StreamLog.of(commit)
            self._outlines.move_to_end(name)
            if len(self._outlines) > _REMEMBERED:
                self._outlines.popitem(last=False)
            return self._outlines[name][1]

    def listing(self, describe: Callable[[StreamLog], dict[str, Any]]) -> list[dict[str, Any]]:
        """Each stream's name and description. A store that cannot be read has its error, and hides no other."""
        found: list[dict[str, Any]] = []
        for name in self.names():
            try:
                found.append({"name": name, **describe(self.outline(name))})
            except StoreError as error:
                found.append({"name": name, "error": self.without_paths(str(error))})
            except HttpError:
                continue  # It was deleted a moment ago.
        return found

    def without_paths(self, message: str) -> str:
        return message.replace(f"{self.root}{os.sep}", "")


def _composed(name: str) -> str:
    """A name in one Unicode form. An ö may be one character or, as macOS writes it, two."""
    return unicodedata.normalize("NFC", name)


def _fault_in(name: str) -> str | None:
    """Why a name cannot be a served stream's, if it cannot."""
    if not name or name.startswith("."):
        return "a name that starts with a dot is hidden"
    if "/" in name or any(unicodedata.category(each) in ("Cc", "Cs") for each in name):
        return "the name has a slash or a control character, or is not UTF-8"
    return f"the name is longer than {_NAME_BYTES} bytes" if len(name.encode()) > _NAME_BYTES else None


def summary(log: StreamLog) -> dict[str, Any]:
    calendar = log.schema.calendar
    return {
        "frequency": calendar.frequency,
        "calendar": calendar.name,
        "first": calendar.label(log.first),
        "last": calendar.label(log.last),
        "steps": len(log.periods),
        "variables": list(log.schema.names),
        "alerts": len(log.alerts),
    }


def version_of(log: StreamLog) -> dict[str, Any]:
    """What tells a commit from every other."""
    assert log.commit is not None
    return {"identity": log.commit.manifest.identity, "generation": log.commit.manifest.generation}
