"""Arrays that are dear to work out and the same in every run, such as a kernel's eigenvectors.

Within `keeping`, they are looked up by a digest of how they are made. It is only a cache: the bits are the same.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import scipy

from streamst.maths.arrays import Array
from streamst.maths.code_cache import digest


class Keeper(Protocol):
    """Where derived arrays are kept between runs."""

    def fetch(self, key: str, compute: Callable[[], list[Array]]) -> list[Array]:
        """The arrays that are kept under a key, or else those that `compute` gives."""


_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


@contextmanager
def keeping(keeper: Keeper | None) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def derived(function: Callable[..., Sequence[Array]], *inputs: Any) -> list[Array]:
    """`function(*inputs)`, as C-contiguous arrays that the caller must hold on to, and not change.

    The result must depend only on the inputs, which are arrays, numbers and tuples, and on the function's own file
    and the functions that it calls.
    """

    def compute() -> list[Array]:
        return [np.ascontiguousarray(each) for each in function(*inputs)]

    if (keeper := _keeper.get()) is None:
        return compute()
    return keeper.fetch(digest(_code_digest(getattr(function, "__func__", function)), inputs), compute)


@cache
def _code_digest(function: Callable[..., Any]) -> str:
    source = b""
    with suppress(OSError):  # An install may hold only bytecode.
        source = Path(inspect.getfile(function)).read_bytes()
    return digest(function, source, np.__version__, scipy.__version__)
