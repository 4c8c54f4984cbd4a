"""CF attributes that were written in another letter case, or with a number as text."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

_PACKING = ("scale_factor", "add_offset")
_KNOWN = (*_PACKING, "units", "calendar", "missing_value")


def _needs_repair(dataset: "xr.Dataset") -> bool:
    return any(_repairs({**each.encoding, **each.attrs}) for each in dataset.variables.values())


def _repaired(packed: "xr.Dataset") -> "xr.Dataset":
    """Unpack a dataset that was opened with its values as they are stored."""
    import xarray as xr

    for variable in packed.variables.values():
        variable.attrs.update(_repairs(variable.attrs))
    return xr.decode_cf(packed, decode_times=False, decode_timedelta=False)


def _repairs(attrs: dict[Any, Any]) -> dict[str, Any]:
    found = {name: attrs[key] for key in attrs if (name := str(key).lower()) in _KNOWN and name not in attrs}
    for name in _PACKING:
        if isinstance(text := found.get(name, attrs.get(name)), str):
            found.pop(name, None)
            with suppress(ValueError):
                found[name] = float(text.strip().removesuffix("f"))
    return found
