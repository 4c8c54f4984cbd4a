"""The one way to compile a loop over arrays to machine code."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def compiled(
    function: Callable[..., Any] | None = None, *, fastmath: bool | set[str] = False, inline: bool = False
) -> Any:
    """A decorator that compiles a function when it is first called, and keeps the result on disk.

    Division follows NumPy's rules. `fastmath` lets sums be reordered, and assumes that no NaN or infinity comes.
    """
    if function is None:
        return partial(compiled, fastmath=fastmath, inline=inline)
    return njit(function, cache=True, fastmath=fastmath, error_model="numpy", inline="always" if inline else "never")
