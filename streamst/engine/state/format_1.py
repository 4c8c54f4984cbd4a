"""How a store of format 1 is read: the settings that it left unsaid, and the layout of its snapshots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamst.fields import Schema
from streamst.store import Bundle

# What a config that names no members meant.
MEMBERS = ("climatology", "persistence", "modes", "dynbps")
_MODEL_VERSION = 4
_LEADS = np.array([1, 2, 3, 6, 12])
_RENAMED = {
    "aftermath": "suppression",
    "banks": "batches",
    "belief": "shrinkage",
    "drivers": "covariates",
    "panel": "sample",
    "unrest": "volatility",
    "watch": "monitor",
}


def config(stored: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """The config in today's keys. A variable among DYNBPS's covariates was then one even if DYNBPS was no member."""
    if "dynbps" in (stored.get("members") or MEMBERS):
        return dict(stored)
    return {**stored, "covariates": [name for name in stored["dynbps"]["covariates"] if name in schema.names]}


def snapshot(bundle: Bundle, members: Mapping[str, int]) -> dict[str, Any]:
    """A snapshot's attributes in today's layout. The arrays that it lacks are added to the bundle."""
    attrs = {"model_version": bundle.attrs["model_version"], "members": dict.fromkeys(members, 1)}
    if attrs["model_version"] != _MODEL_VERSION:
        return attrs
    tree = _plain(bundle.attrs["state"])
    tree["record"]["plan"]["record"].setdefault("grid", None)
    state = tree["record"]["state"]["record"]
    sampled, stack = state.pop("spreads"), state["stack"]["record"]
    if "pending" in stack:
        state["stack"] = _stack(stack, sampled, bundle.arrays)
    return attrs | {"tree": tree}


def _plain(entry: Any) -> Any:
    """The tree without its names of modules and classes."""
    if isinstance(entry, list):
        return [_plain(each) for each in entry]
    if not (isinstance(entry, dict) and "parts" in entry):
        return entry
    return _record(**{_RENAMED.get(name, name): _plain(part) for name, part in entry["parts"].items()})


def _stack(old: dict[str, Any], sampled: Any, arrays: Any) -> dict[str, Any]:
    """The default stack's state. It kept only the number of periods in which each retrained member had forecast."""

    def added(values: Any) -> dict[str, str]:
        arrays[name := str(len(arrays))] = np.array(values)
        return {"array": name}

    served, counts, squares = (arrays[old[name]["array"]] for name in ("served", "counts", "squares"))
    _, q, components, n = squares.shape
    present, weigher = None, old["weigher"]
    if len(served):
        ever = np.r_[np.full(components - len(served), _LEADS[-1]), served][:, None]
        present = [[added(np.tile(ever >= ago, (q, 1, n))) for ago in range(lead, 0, -1)] for lead in _LEADS]
        late = weigher["record"]
        weigher = _record(
            standing=late["standing"], energies=late["energies"], pull=late["doubt"], shares=late["shares"]
        )
    calibration = _record(
        counts=added(np.repeat(counts[:, :, None], components if len(served) else 1, axis=2)),
        verified=added(np.repeat(np.maximum(served - _LEADS[:, None], 0)[:, None], q, axis=1)),
        **{name: old[name] for name in ("squares", "recent", "volatility", "age")},
    )
    pending = _record(forecasts=old["pending"], cycles=old["cycles"], present=present)
    return _record(pending=pending, weigher=weigher, calibration=calibration, sampled=sampled, crps=old["crps"])


def _record(**parts: Any) -> dict[str, Any]:
    return {"record": parts}
