"""Streaming Bayesian forecasts for monthly and daily maps of measurements.

The names listed here are the public interface. The modules beneath are not, and may change.
"""

from importlib import import_module

TYPE_CHECKING = False  # Importing `typing` would lengthen the time before the command can handle Ctrl-C.
if TYPE_CHECKING:
    from typing import Any

    from streamst import testing
    from streamst.amortised.network import open_network
    from streamst.amortised.training import amortise
    from streamst.archives import simulate
    from streamst.archives.providers.registry import register_provider
    from streamst.engine.config import Config
    from streamst.engine.fitting.fit import fit
    from streamst.engine.stream import Stream, open_stream, replay
    from streamst.errors import InputError, MemberError, StoreError, StreamstError, WriteError
    from streamst.online.member import Member, Prediction
    from streamst.online.members.outside import register_member
    from streamst.river import RiverForecaster
    from streamst.views.report.page import report
    from streamst.views.report.plots import plot

__all__ = [
    "Config",
    "InputError",
    "Member",
    "MemberError",
    "Prediction",
    "RiverForecaster",
    "StoreError",
    "Stream",
    "StreamstError",
    "WriteError",
    "amortise",
    "fit",
    "open_network",
    "open_stream",
    "plot",
    "register_member",
    "register_provider",
    "replay",
    "report",
    "simulate",
    "testing",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    **dict.fromkeys(("InputError", "MemberError", "StoreError", "StreamstError", "WriteError"), "errors"),
    "Config": "engine.config",
    "Member": "online.member",
    "Prediction": "online.member",
    "register_member": "online.members.outside",
    "register_provider": "archives.providers.registry",
    "RiverForecaster": "river",
    "Stream": "engine.stream",
    "amortise": "amortised.training",
    "fit": "engine.fitting.fit",
    "open_network": "amortised.network",
    "open_stream": "engine.stream",
    "plot": "views.report.plots",
    "replay": "engine.stream",
    "report": "views.report.page",
    "simulate": "archives",
}


def __getattr__(name: str) -> "Any":
    if name == "testing":
        return import_module("streamst.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'streamst' has no attribute '{name}'")
    return getattr(import_module(f"streamst.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
