"""Where compiled code is kept between runs, and the digest that says when it is out of date."""

import hashlib
import os
import pickle
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def folders() -> list[Path]:
    """The folder that NUMBA_CACHE_DIR names, or else one in the package and one in the user's cache."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "streamst")]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).parent / "__pycache__", *([Path(users, "streamst")] if Path(users).is_absolute() else [])]


def read(name: str) -> Any:
    """What was kept under a name. If it is missing or damaged, this raises KeyError."""
    for folder in folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:4] == _checksum(content[4:]):
                return pickle.loads(content[4:])
    raise KeyError(name)


def write(name: str, value: Any) -> bool:
    """Keep a value in the first folder that will take it, and say whether any did."""
    content = pickle.dumps(value)
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                (draft := Path(scratch, name)).write_bytes(_checksum(content) + content)
                draft.replace(folder / name)
            return True
    return False


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def digest(*values: Any) -> str:
    """A digest of some values. That of a function covers all that a compiler would build into it: its code, the
    constants that it names, and the functions that it calls, in whatever file they are."""
    return hashlib.sha256(repr(list(_contents(values, set()))).encode()).hexdigest()[:24]


def _contents(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """What a value consists of, in terms that are the same in every process."""
    parts: Any = ()
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen and not _of_numerical_library(value):
            seen.add(value)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = (value.__code__, value.__defaults__, *cells, *_globals_named(value))
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        parts = value.co_consts
    elif isinstance(value, tuple | list | set | frozenset):
        yield type(value).__name__, getattr(value, "_fields", len(value))
        parts = value if isinstance(value, tuple | list) else sorted(value, key=repr)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, type):
        yield value.__module__, value.__qualname__, getattr(value, "_fields", None)
        parts = list(value) if issubclass(value, Enum) else list(getattr(value, "_field_defaults", {}).items())
    elif hasattr(value, "py_func"):
        parts = (value.py_func, sorted(value.targetoptions.items()))
    else:
        yield value.__name__ if callable(value) and hasattr(value, "__name__") else repr(value)
    for part in parts:
        yield from _contents(part, seen)


def _of_numerical_library(value: FunctionType | ModuleType) -> bool:
    """Whether a function or a module is that of a library, whose release is known, so that its name is enough."""
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return module.partition(".")[0] in ("math", "numba", "numpy", "scipy")


def _globals_named(function: FunctionType) -> Iterator[Any]:
    """The globals that a function names. A module stands for those of its attributes that the function names."""
    names = list(dict.fromkeys(_names(function.__code__)))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif not _of_numerical_library(value):
            yield [vars(value)[name] for name in names if name in vars(value)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
