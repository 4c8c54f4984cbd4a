"""Find the values that a file's own quality flags reject (CF conventions, sections 3.4 and 3.5)."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

# CF leaves the meanings free. These are the words of OceanSITES, Argo, SeaDataNet, QARTOD and GHRSST, and their like.
_BAD = {"bad", "fail", "failed", "invalid", "rejected", "reject", "erroneous", "wrong", "unusable", "missing"}
_NEUTRAL = {"data", "value", "values", "quality", "qc", "flag", "measurement", "observation", "pixel", "retrieval"}
_NEUTRAL |= {"check", "checks", "test", "tests", "control", "is", "or", "by"}
_BAD_PHRASES = {"no_data", "do_not_use", "not_usable", "not_valid", "bad_data_that_are_potentially_correctable"}
_FAILED_TEST = re.compile(r"fail(ed|s)?_\w+_(check|test)|\w+_(check|test)_fail(ed)?")
_HEDGES = {"no", "not", "never", "none", "probably", "possibly", "corrected", "replaced"}


@dataclass(frozen=True)
class Rejection:
    """One meaning of a flag that rejects a value: it holds where `flag & mask` is `value`, or is not 0 without one."""

    meaning: str
    mask: int
    value: int | None

    def holds(self, flags: Array) -> Array:
        known = np.isfinite(flags)
        bits = np.where(known, flags, 0).astype(np.int64) & self.mask
        return known & (bits != 0 if self.value is None else bits == self.value & self.mask)


def rejections(dataset: "xr.Dataset", name: str, notes: list[str]) -> dict[str, list[Rejection]]:
    """The flag variables of a variable, each with those of its meanings that surely say that a value is bad."""
    variable, found = dataset.variables[name], {}
    for key in str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split():
        if (flag := dataset.variables.get(key)) is None:
            continue
        stated = flag.attrs.get("flag_meanings", "")
        meanings = stated.replace(",", " ").split() if isinstance(stated, str) else list(map(str, np.ravel(stated)))
        if not any(map(_means_bad, meanings)):
            continue
        masks, values = (_integers(flag.attrs.get(each)) for each in ("flag_masks", "flag_values"))
        aligned = all(dim in variable.dims or size == 1 for dim, size in flag.sizes.items())
        if flag.dtype.kind not in "fiub" or not aligned or {len(masks), len(values)} - {0} != {len(meanings)}:
            notes.append(f"the flags in '{key}' are not applied: they do not give '{name}' a number for each meaning")
            continue
        found[key] = [
            Rejection(meaning, masks[at] if masks else -1, values[at] if values else None)
            for at, meaning in enumerate(meanings)
            if _means_bad(meaning)
        ]
        listed = ", ".join(each.meaning for each in found[key])
        notes.append(f"'{name}' counts as missing where '{key}' says {listed}; its other flags reject nothing")
    return found


def _means_bad(meaning: str) -> bool:
    words = re.findall(r"[a-z]+", meaning.lower())
    telling, phrase = set(words) - _NEUTRAL, "_".join(words)
    if phrase in _BAD_PHRASES or (telling and telling <= _BAD):
        return True
    return not telling & _HEDGES and bool(_FAILED_TEST.fullmatch(phrase))


def _integers(stated: Any) -> list[int]:
    """The numbers of an attribute, which may be written as text, such as "0b, 1b"; or none if it has other things."""
    items = re.findall(r"-?\d+", stated) if isinstance(stated, str) else np.ravel(stated).tolist()
    try:
        return [(int(each) + 2**63) % 2**64 - 2**63 for each in items]
    except (TypeError, ValueError, OverflowError):
        return []
