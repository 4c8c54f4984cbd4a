"""How a store of format 1 is read: the settings that it left unsaid. Its snapshots are stale."""

from collections.abc import Mapping
from typing import Any

from streamst.fields import Schema

# What a config that names no members meant.
MEMBERS = ("climatology", "persistence", "modes", "dynbps")


def config(stored: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """The config in today's keys. A variable among DYNBPS's covariates was then one even if DYNBPS was no member."""
    if "dynbps" in (stored.get("members") or MEMBERS):
        return dict(stored)
    return {**stored, "covariates": [name for name in stored["dynbps"]["covariates"] if name in schema.names]}
