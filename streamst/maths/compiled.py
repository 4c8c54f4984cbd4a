"""The one way to compile a loop over arrays to machine code."""

import inspect
import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from streamst.maths import code_cache, machine_code

logger = logging.getLogger("streamst")
_loading = threading.RLock()


def compiled(
    function: Callable[..., Any] | None = None, *, fastmath: bool | set[str] = False, inline: bool = False
) -> Any:
    """A decorator that compiles a function with numba when it is first called, and keeps the result on disk.

    Division follows NumPy's rules. `fastmath` lets sums be reordered, and assumes that no NaN or infinity comes.
    """
    if function is None:
        return partial(compiled, fastmath=fastmath, inline=inline)
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return function
    return CompiledFunction(function, fastmath=fastmath, error_model="numpy", inline="always" if inline else "never")


class CompiledFunction:
    """A function with machine code for each set of argument types. numba is imported only if some must be made."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        # numba looks for these two names when it inlines a call.
        self.py_func, self.targetoptions = function, options
        self._by_types: dict[bytes | None, Callable[..., Any]] = {}
        self._fingerprint: Callable[[Any], bytes | None] = lambda _: b""  # It matches nothing, until the first call.

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            code = self._by_types[self._fingerprint(arguments)]
        except (KeyError, NotImplementedError, ValueError):
            code = None
        return self._call_slowly(arguments, named) if named or code is None else code(*arguments)

    def _call_slowly(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """The first call with some types, or one with names or defaults."""
        if named or len(arguments) != self.py_func.__code__.co_argcount:
            bound = self._signature.bind(*arguments, **named)
            bound.apply_defaults()
            arguments = bound.args
        self._fingerprint = _fingerprinter()
        try:
            types = self._fingerprint(arguments)
        except (NotImplementedError, ValueError):
            types = None
        return (self._by_types.get(types) or self._load(types, arguments))(*arguments)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this for, when another compiled function calls it."""
        return self._dispatcher._numba_type_

    @cached_property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(self.py_func)

    def _load(self, types: bytes | None, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        with _loading:
            if types not in self._by_types:
                self._by_types[types] = (types and self._linked(types, arguments)) or self._caching_dispatcher
            return self._by_types[types]

    def _linked(self, types: bytes, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        """The code for these types, from disk or compiled now. None if it cannot be run without numba."""
        name = f"{self.py_func.__name__}-{code_cache.digest(self, types, _platform())}.code"
        try:
            code = code_cache.read(name)
        except KeyError:
            code = self._compile(arguments)
            code_cache.write(name, code)
        try:
            return code and machine_code.link(code, self.py_func.__name__)
        except Exception:
            logger.debug("%s is left to numba's own cache", name, exc_info=True)
            return None

    def _compile(self, arguments: tuple[Any, ...]) -> machine_code.MachineCode | None:
        announce_compiling()
        self._dispatcher.compile(tuple(map(self._dispatcher.typeof_pyval, arguments)))
        with suppress(Exception):
            return machine_code.extract(self._dispatcher, arguments)
        return None

    @cached_property
    def _dispatcher(self) -> Any:
        from numba import njit

        return njit(self.py_func, **self.targetoptions)

    @cached_property
    def _caching_dispatcher(self) -> Any:
        """numba's ordinary way. Its cache watches only a function's own file, so the digest goes into the name."""
        from numba import njit

        announce_compiling()
        plain = self.py_func
        renamed = FunctionType(plain.__code__, plain.__globals__, None, plain.__defaults__, plain.__closure__)
        renamed.__qualname__ = f"{plain.__name__}_{code_cache.digest(self)}"
        try:
            return njit(renamed, cache=True, **self.targetoptions)
        except RuntimeError:  # It found no folder to write in.
            return self._dispatcher


@cache
def announce_compiling() -> None:
    """Say that there will be a wait, unless a run since the install has said so."""
    name = f"installed-{Path(__file__).stat().st_mtime_ns}"
    try:
        code_cache.read(name)
    except KeyError:
        if code_cache.write(name, None):
            logger.warning("compiling for this machine; after an install, the first run of each command is slower")
        else:
            logger.warning(
                "compiling for this machine, as every run must while the result cannot be kept in %s; "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                " or ".join(map(str, code_cache.folders())),
            )


@cache
def _fingerprinter() -> Callable[[Any], bytes | None]:
    """What tells the types of arguments apart. With a numba of another build it tells nothing, and numba must."""
    try:
        _platform()
        with _loading:
            return machine_code.fingerprinter()
    except Exception:
        logger.debug("compiled code is left to numba's own cache", exc_info=True)
        return lambda _: None


@cache
def _platform() -> str:
    """A digest of all that machine code depends on, besides its source."""
    harmless = ("NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT", "NUMBA_NUM_THREADS")
    settings = sorted(each for each in os.environ.items() if each[0].startswith("NUMBA_") and each[0] not in harmless)
    return code_cache.digest(sys.version, np.__version__, machine_code.target(), settings)
