"""The features of a file of regions, and how their properties name them and choose among them."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from streamst.errors import InputError

logger = logging.getLogger("streamst.places")

# As in Natural Earth, GADM, geoBoundaries, NUTS, OCHA's boundaries, the US census and regionmask.
_NAME = re.compile(r"(\w+_|shape|region)?(names?|nombre|nome?|naam)(_?\d+|_en)?|adm\d_[a-z]{2}|admin|label|title", re.I)
_OTHER_NAME = re.compile(r"(var|nl_|alt_?|loc_?)name.*", re.I)
_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Feature:
    """A piece of a region: its properties, and a GeoJSON geometry or each site's share in it."""

    properties: Mapping[str, Any]
    shape: Any

    def text(self, key: str) -> str:
        """A property as a name that any output can hold. It is empty if the feature lacks the property."""
        value = self.properties.get(key)
        if isinstance(value, float):
            value = int(value) if value.is_integer() else None if math.isnan(value) else value
        if value is None or isinstance(value, Mapping | list):
            return ""
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return re.sub(r"[\x00-\x1f\x7f]+", " ", text.encode(errors="replace").decode()).strip()


def named_features(
    features: Sequence[Feature], choices: Sequence[str], unnamed: str, whole: bool = False
) -> dict[str, list[Feature]]:
    """The features of each region, by its name. Those that share a name are one region.

    A choice is a PROPERTY that names them, PROPERTY=VALUE,... to keep some, or NAME,... to keep some by name.
    `unnamed` serves where there are no names, and for all the features together if they are wanted `whole`.
    """
    keys = list(dict.fromkeys(key for each in features for key in each.properties))
    asked = [_key(choice, keys) for choice in choices]
    filters = [_key(choice.partition("=")[0], keys) for choice in choices]
    chosen = next(filter(None, [*asked, *filters]), None)
    naming = chosen or _name_property(features, keys)
    for choice, plain, key in zip(choices, asked, filters, strict=True):
        if not plain:
            features = _kept(features, key or naming, choice.partition("=")[2] if key else choice, keys)
    if whole:
        return {unnamed: list(features)}
    regions: dict[str, list[Feature]] = {}
    for number, each in enumerate(features, 1):
        name = (each.text(naming) if naming else "") or (f"{unnamed} {number}" if features[1:] else unnamed)
        regions.setdefault(name, []).append(each)
    if not chosen and (shared := [name for name, parts in regions.items() if parts[1:]]):
        logger.warning(
            "%s: features with the same %s are one region: %s; to keep them apart, name them by another of %s",
            *(unnamed, naming, listed(shared), listed(keys)),
        )
    return regions


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_SHOWN]) + (f" and {len(names) - _SHOWN:,} more" if names[_SHOWN:] else "")


def _key(word: str, keys: Sequence[str]) -> str | None:
    alike = (key for key in keys if str(key).casefold() == word.strip().casefold())
    return word if word in keys else next(alike, None)


def _name_property(features: Sequence[Feature], keys: Sequence[str]) -> str | None:
    """The property that is called a name and best tells the features apart, or else any text or number that does."""
    distinct = {key: len({each.text(key) for each in features} - {""}) for key in keys}
    names = [key for key in keys if _NAME.fullmatch(str(key)) and not _OTHER_NAME.fullmatch(key) and distinct[key]]
    names = [key for key in names if 2 * distinct[key] > len(features)]
    if names:
        # GADM and OCHA list the levels from the country down, so of those that do as well the last is the finest.
        return max(names, key=lambda key: (key.lower() in ("name", "names"), distinct[key], re.findall(r"\d", key)))
    unique = [key for key in keys if distinct[key] == len(features)]
    texts = [key for key in unique if all(isinstance(each.properties[key], str | bytes) for each in features)]
    texts.sort(key=lambda key: any(re.search(r"\d", each.text(key)) for each in features))  # words before codes
    numbers = [key for key in unique if re.search(r"id$|code|number|region", str(key), re.I)]
    return next(iter([*texts, *numbers]), None)


def _kept(features: Sequence[Feature], key: str | None, wanted: str, keys: Sequence[str]) -> list[Feature]:
    """The features whose property has one of some values, which have commas between them and may have some within."""
    held = {each.text(key).casefold(): each.text(key) for each in features if key and each.text(key)}
    parts, picked = wanted.split(","), set()
    while parts:
        runs = ((count, ",".join(parts[:count]).strip().casefold()) for count in range(len(parts), 0, -1))
        count, value = next((run for run in runs if run[1] in held), (0, ""))
        if not count:
            near = get_close_matches(parts[0].strip(), list(held.values())) or list(held.values())
            raise InputError(
                f"'{parts[0].strip()}' is neither a property nor a feature's {key or 'name'}; choose among the "
                f"properties ({listed(keys) or 'none'}) or the values ({listed(near) or 'none'})"
            )
        picked.add(value)
        parts = parts[count:]
    return [each for each in features if key and each.text(key).casefold() in picked]
