"""librdkafka's mock cluster: several brokers on the loopback address, whose leaders a test can move."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from typing import Any

from confluent_kafka import cimpl

NO_LEADER = -1
CLIENT = {"api_version": (2, 3), "heartbeat_interval_ms": 100, "fetch_max_wait_ms": 20}
# The Python package wraps none of these, but its extension links the library that has them.
_library = ctypes.CDLL(cimpl.__file__)


def _call(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, f"rd_kafka_{name}")
    function.restype = result
    return function(*arguments)


class MockCluster:
    def __init__(self, handle: c_void_p) -> None:
        self._handle = handle
        self.bootstrap = _call("mock_cluster_bootstraps", c_char_p, handle).decode()
        _call("mock_group_initial_rebalance_delay_ms", None, handle, 0)

    def create(self, topic: str, partitions: int) -> None:
        assert _call("mock_topic_create", c_int, self._handle, topic.encode(), partitions, 3) == 0

    def set_leader(self, topic: str, partition: int, broker: int) -> None:
        assert _call("mock_partition_set_leader", c_int, self._handle, topic.encode(), partition, broker) == 0


@contextmanager
def mock_cluster() -> Iterator[MockCluster]:
    """Three brokers, numbered from 1."""
    config, complaint = c_void_p(_call("conf_new", c_void_p)), ctypes.create_string_buffer(200)
    _call("conf_set", c_int, config, b"log_level", b"0", complaint, c_size_t(200))
    owner = c_void_p(_call("new", c_void_p, 0, config, complaint, c_size_t(200)))
    handle = c_void_p(_call("mock_cluster_new", c_void_p, owner, 3))
    try:
        yield MockCluster(handle)
    finally:
        _call("mock_cluster_destroy", None, handle)
        _call("destroy", None, owner)
