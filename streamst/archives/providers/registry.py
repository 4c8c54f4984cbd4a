"""The providers' readers: those built in, those that installed packages offer, and those registered in this process."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from streamst.archives.files.find import AnyPath
from streamst.archives.providers import berkeley, cpc, ghcn, gml, gsod, psl
from streamst.archives.providers.canada import Canada
from streamst.archives.providers.cpt import Cpt
from streamst.archives.providers.dwd import Dwd
from streamst.archives.providers.ecad import Ecad
from streamst.archives.providers.geotiff import GeoTiff
from streamst.archives.providers.knmi import Knmi
from streamst.archives.providers.open_meteo import OpenMeteo
from streamst.archives.providers.protocol import Provider, ProviderFile
from streamst.errors import InputError, StreamstError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ENTRY_POINTS = "streamst.providers"
# To add one, write its file and list it here.
BUILT_IN: list[Provider] = [
    # NOAA and Berkeley Earth
    ghcn.GHCN_DAILY,
    ghcn.GHCN_MONTHLY,
    ghcn.GhcnLongCsv(),
    gsod.Gsod(),
    ghcn.GhcnWideCsv(),
    ghcn.GhcnStations(),
    psl.PslStandard(),
    psl.PslCsv(),
    cpc.CpcSeasons(),
    cpc.CpcRegions(),
    cpc.CpcPatterns(),
    cpc.CpcBlocks(),
    cpc.CpcYears(),
    cpc.CpcSeries(),
    gml.GmlTrends(),
    gml.GmlFlasks(),
    berkeley.BerkeleyEarth(),
    # National services
    Dwd(),
    Ecad(),
    Knmi(),
    Canada(),
    OpenMeteo(),
    # Formats
    Cpt(),
    GeoTiff(),
]

_registered: dict[str, Provider] = {}


def register_provider(provider: Provider) -> None:
    """Have a reader asked about each file, before those built in. It replaces any registered under its name.

    For the command line, give it an entry point in the group "streamst.providers".
    """
    _registered[_checked(provider).name] = provider


def recognised(path: AnyPath, variables: Sequence[str] | None = None) -> tuple[Provider, ProviderFile] | None:
    """The first reader that knows a file, and the file as it is shown to that reader."""
    file = ProviderFile(path, variables)
    for provider in (*_registered.values(), *_installed(), *BUILT_IN):
        with _guarded(provider.name):
            if provider.recognises(file):
                return provider, file
    return None


def contents(provider: Provider, file: ProviderFile) -> "Iterator[pd.DataFrame | xr.Dataset]":
    """What a reader finds in a file that it knows."""
    file.note(f"read as {provider.name}")
    with _guarded(provider.name):
        yield from provider.read(file)


@cache
def _installed() -> list[Provider]:
    from importlib.metadata import entry_points

    found = []
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda each: each.name):
        with _guarded(entry.name):
            offered = entry.load()
            found.append(_checked(offered() if isinstance(offered, type) else offered))
    return found


def _checked(provider: Any) -> Provider:
    has_methods = all(callable(getattr(provider, method, None)) for method in ("recognises", "read"))
    if isinstance(provider, type) or not (has_methods and isinstance(getattr(provider, "name", None), str)):
        raise InputError(
            f"{provider!r} is no provider; give an object with a name, and the methods recognises and read"
        )
    checked: Provider = provider
    return checked


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    """Turn whatever a reader raises into an error that names it."""
    try:
        yield
    except (StreamstError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"the reader of {name} failed ({type(error).__name__}: {str(error)[:200]}); if the file is of that kind, "
            "it may be damaged, so fetch it again"
        ) from error
