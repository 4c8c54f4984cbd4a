"""The configuration: reading it, checking it, and holding a store to the one that it was made with."""

import difflib
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ValidationError

from streamst.batch.settings import HarmonicsSettings, McmcSettings, MvStdmSettings, PredictiveProcessSettings
from streamst.errors import InputError
from streamst.fields.schema import Schema
from streamst.online.settings import ModelSettings, RetrainSettings


class Config(ModelSettings):
    """The settings of a stream. None is needed: what is left out is worked out from the data."""

    frequency: Literal["monthly", "daily"] | None = None
    """Needed only where the times leave it open, as in a first file with one field."""
    mcmc: McmcSettings = McmcSettings()
    predictive_process: PredictiveProcessSettings = PredictiveProcessSettings()
    harmonics: HarmonicsSettings = HarmonicsSettings()
    mv_stdm: MvStdmSettings = MvStdmSettings()


ConfigLike: TypeAlias = Config | Mapping[str, Any] | str | os.PathLike[str] | None


def read_config(path: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The keys given in a TOML file and as `KEY=VALUE`, checked."""
    given: dict[str, Any] = {}
    if path is not None:
        try:
            given = _flatten(tomllib.loads(Path(os.path.expanduser(path)).read_text(encoding="utf-8-sig")))
        except OSError as error:
            raise InputError(f"cannot read the config {path}: {error.strerror}") from error
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not valid TOML: {error}") from error
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not key or not equals:
            raise InputError(f"--set {override}: expected KEY=VALUE, such as dynbps.alpha=0.9")
        given |= _flatten({key: _value(text)})
    _validate(given, f"{path}: " if path is not None and not overrides else "")
    return _nest(given)


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # A shell strips the quotes from ["a","b"].
        if text.startswith("[") and text.endswith("]"):
            return [_value(part.strip()) for part in text[1:-1].split(",") if part.strip()]
        return text


def given_keys(config: ConfigLike) -> dict[str, Any]:
    """What the user said, by dotted key."""
    if isinstance(config, Config):
        return _flatten(config.model_dump(exclude_unset=True))
    return _flatten(config if isinstance(config, Mapping) else read_config(config))


def resolve(given: Mapping[str, Any], stored: Config | None = None, store: object = "the stream") -> Config:
    """The config to run with. A store keeps its own, and refuses any key that says otherwise."""
    if stored is None:
        return _validate(given)
    kept = _flatten(stored.model_dump())
    asked = {key: value for key, value in _flatten(_validate(given).model_dump()).items() if key in given}
    shown = {key: "left to the data" if kept.get(key) is None else repr(kept[key]) for key in asked}
    if differ := [
        f"{key} is {shown[key]} there, not {value!r}" for key, value in asked.items() if value != kept.get(key)
    ]:
        raise InputError(f"{store} has another config: {'; '.join(differ)}. Leave that out, or use a new store")
    return stored


def _validate(given: Mapping[str, Any], where: str = "") -> Config:
    try:
        return Config.model_validate(_nest(given))
    except ValidationError as error:
        raise InputError(where + "; ".join(dict.fromkeys(map(_explain, error.errors())))) from None


def _explain(error: Any) -> str:
    key = ".".join(part for part in error["loc"] if isinstance(part, str))
    if error["type"] == "extra_forbidden":
        if isinstance(error["input"], dict) and error["input"]:
            key += "." + next(iter(_flatten(error["input"])))
        known = _keys(Config)
        near = [each for each in known if each.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
        return f"unknown config key '{key}'; " + (
            f"did you mean '{near[0]}'?" if near else f"the keys are {', '.join(known)}"
        )
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"config key '{key}' is {error['input']!r}: {message}" if key else message


def _keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        inner = field.default if isinstance(field.default, BaseModel) else None
        kind = type(inner) if inner else RetrainSettings if name == "retrain" else None
        keys += [f"{name}.{key}" for key in _keys(kind)] if kind else [name]
    return keys


def _flatten(tree: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": each for inner, each in _flatten(value).items()}
        else:
            flat[key] = value
    return flat


def _nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *tables, name = key.split(".")
        node = tree
        for table in tables:
            node = node.setdefault(table, {})
            if not isinstance(node, dict):
                raise InputError(f"unknown config key '{key}': '{table}' is a value, not a table")
        node[name] = value
    return tree


def left_out(config: ModelSettings, schema: Schema) -> list[str]:
    """A note for the user, if the spatial members are left out."""
    domain = schema.domain
    if config.spatial(domain.placed, domain.size):
        return []
    cause = "this is a single series" if domain.size == 1 else "the sites have no coordinates"
    by_order = ", and with no ids later files must list them in this order" * (domain.size > 1 and not domain.id_name)
    return [f"{cause}, so the spatial members (dynbps and modes) are left out{by_order}"]
