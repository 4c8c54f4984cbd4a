"""A bound on the memory that some code takes."""

import tracemalloc
from contextlib import contextmanager


@contextmanager
def within(limit, peak=True):
    """Bound in bytes the peak, or else what is still held at the end."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[peak] < limit
    finally:
        tracemalloc.stop()
