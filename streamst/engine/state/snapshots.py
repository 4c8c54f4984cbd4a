"""States to named arrays and back. States are frozen dataclasses of arrays, so no model needs code of its own."""

import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.store import Bundle

# Raise this whenever the step or a state changes. Older snapshots are then rebuilt from the log.
MODEL_VERSION = 4


class StaleSnapshot(Exception):
    """The snapshot was written by another version of the model."""


def pack(state: Any) -> Bundle:
    arrays: dict[str, Array] = {}
    return Bundle(arrays, {"model_version": MODEL_VERSION, "state": _describe(state, "state", arrays)})


def unpack(bundle: Bundle) -> Any:
    if bundle.attrs.get("model_version") != MODEL_VERSION:
        raise StaleSnapshot
    return _build(bundle.attrs["state"], bundle.arrays)


# These are not closures: one that calls itself is a reference cycle, and would keep every saved array alive.
def _describe(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    if type(value) is int:
        return value  # A plan may list thousands of sites.
    if hasattr(value, "resolved"):  # It is held by another process.
        value = value.resolved()
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [_describe(each, f"{name}.{index}", arrays) for index, each in enumerate(value)]
    if is_dataclass(value):
        kept = (each.name for each in fields(value) if not each.metadata.get("derived"))
        parts = {part: _describe(getattr(value, part), f"{name}.{part}", arrays) for part in kept}
        return {"module": type(value).__module__, "class": type(value).__name__, "parts": parts}
    return value.item() if isinstance(value, np.generic) else value


def _build(entry: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(entry, list):
        return tuple(_build(each, arrays) for each in entry)
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        return arrays[entry["array"]]
    # A store is data: it may name only this package's own plain records, and nothing is imported for it.
    kind = getattr(sys.modules.get(entry["module"]), entry["class"], None)
    if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__.startswith("streamst.")):
        raise StaleSnapshot
    # An optional part came later, and its default is what every snapshot without it meant.
    optional = {each.name for each in fields(kind) if each.metadata.get("optional")}
    if set(entry["parts"]) | optional != {each.name for each in fields(kind) if not each.metadata.get("derived")}:
        raise StaleSnapshot
    return kind(**{name: _build(part, arrays) for name, part in entry["parts"].items()})
