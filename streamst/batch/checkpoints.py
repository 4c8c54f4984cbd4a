"""Chains on disk, so that a fit that was killed goes on from where it was. Nothing is pickled."""

import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout

from streamst.batch.sampler import Chain, Stretch
from streamst.errors import InputError, WriteError
from streamst.maths.arrays import Array

logger = logging.getLogger("streamst")
_OURS = re.compile(r"chain-\d+(-\d+)?\.npz(\.pending)?|chains\.lock")


class Checkpoints:
    """Each stretch is written once, and then the chain's state replaces the last one.

    `fingerprint` stands for the data and the settings. Chains that were saved under another are not used.
    """

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder, self._fingerprint, self._lock = folder, fingerprint, FileLock(folder / "chains.lock")
        self._stretches: dict[int, int] = {}
        try:
            folder.mkdir(exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{folder} is in use by another fit; wait for it, or choose another output") from None
        except OSError as error:
            raise InputError(f"{folder} cannot hold checkpoints ({error.strerror}); choose another path") from error

    def resume(self, index: int, fresh: Chain) -> tuple[Chain, list[Stretch]]:
        """The chain as it was saved, or else the fresh one."""
        if not (path := self._folder / f"chain-{index}.npz").exists():
            return fresh, []
        try:
            arrays = _read(path)
            fingerprint, generator, done, count = json.loads(str(arrays["about"]))
            if fingerprint != self._fingerprint:
                logger.warning("%s is from other data or settings, so that chain starts again", path)
                return fresh, []
            parts = (_read(self._folder / f"chain-{index}-{number}.npz") for number in range(count))
            stretches = [Stretch(_under("parameters", part), _under("latents", part)) for part in parts]
            state = _rebuilt(fresh.state, "state", arrays)
        except (OSError, BadZipFile, ValueError, KeyError, EOFError):
            logger.warning("%s or its draws are damaged, so that chain starts again", path)
            return fresh, []
        self._stretches[index] = count
        return Chain(state, generator, done, _under("sums", arrays)), stretches

    def save(self, index: int, chain: Chain, stretch: Stretch) -> None:
        count = self._stretches.get(index, 0)
        if stretch.parameters:
            kept = _named("parameters", stretch.parameters) | _named("latents", stretch.latents)
            self._write(f"chain-{index}-{count}.npz", kept)
            count = self._stretches[index] = count + 1
        about = json.dumps([self._fingerprint, chain.generator, chain.done, count])
        arrays = {"about": about, **dict(_leaves(chain.state, "state")), **_named("sums", chain.sums)}
        self._write(f"chain-{index}.npz", arrays)

    def close(self) -> None:
        self._lock.release()

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        pending = self._folder / f"{name}.pending"
        try:
            with pending.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            pending.replace(self._folder / name)
        except OSError as error:
            raise WriteError(f"{pending} cannot be written ({error.strerror}); make room, and run it again") from error


def discard(folder: Path) -> None:
    """Remove the checkpoints, and their folder if nothing else is in it."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def _read(path: Path) -> dict[str, Array]:
    with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
        return dict(file)


def _named(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.partition(".")[2]: values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, tuple):
        for index, each in enumerate(value):
            yield from _leaves(each, f"{name}.{index}")
    elif is_dataclass(value):
        for part in fields(value):
            yield from _leaves(getattr(value, part.name), f"{name}.{part.name}")
    elif value is not None:
        yield name, value


def _rebuilt(like: Any, name: str, arrays: Mapping[str, Array]) -> Any:
    """A state with the structure of `like`, and the saved numbers."""
    if isinstance(like, tuple):
        return tuple(_rebuilt(each, f"{name}.{index}", arrays) for index, each in enumerate(like))
    if is_dataclass(like) and not isinstance(like, type):
        parts = (part.name for part in fields(like))
        return replace(like, **{part: _rebuilt(getattr(like, part), f"{name}.{part}", arrays) for part in parts})
    if like is None:
        return arrays.get(name)
    return arrays[name] if isinstance(like, np.ndarray) else arrays[name].item()
