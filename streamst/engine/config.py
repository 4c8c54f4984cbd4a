"""The configuration: reading it, checking it, and holding a store to the one that it was made with."""

import difflib
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ValidationError

from streamst.batch.settings import HarmonicsSettings, McmcSettings, MvStdmSettings, PredictiveProcessSettings
from streamst.errors import InputError, option
from streamst.fields.schema import Schema
from streamst.online.members import member_versions
from streamst.online.members.outside import NotInstalled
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
    given = parse_config(path, overrides)
    _checked(given, f"{path}: " if path is not None and not overrides else "")
    return _nest(given)


def parse_config(path: str | os.PathLike[str] | None, overrides: Sequence[str]) -> dict[str, Any]:
    """The same by dotted key, and not yet checked."""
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
            raise InputError(f"{option('set', override)}: expected KEY=VALUE, such as dynbps.alpha=0.9")
        given |= _flatten({key: _value(text)})
    return given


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
        return _checked(given)
    kept = _flatten(stored.model_dump())
    asked = {key: value for key, value in _flatten(_validate(given).model_dump()).items() if key in given}
    shown = {key: "left to the data" if kept.get(key) is None else repr(kept[key]) for key in asked}
    if differ := [
        f"{key} is {shown[key]} there, not {value!r}" for key, value in asked.items() if value != kept.get(key)
    ]:
        raise InputError(f"{store} has another config: {'; '.join(differ)}. Leave that out, or rebuild the store")
    return stored


def stored_config(stored: Mapping[str, Any]) -> Config:
    """A store's own config. Its members need not be installed until a state is wanted."""
    return _validate(_flatten(stored))


def changed(stored: Config, config: ConfigLike) -> Config:
    """The config to rebuild a stream under. A mapping changes the keys that it names, and None restores a key's
    default. A file or a `Config` is the whole of the new config."""
    given = given_keys(config)
    kept: dict[str, Any] = {"frequency": stored.frequency}
    if config is None or isinstance(config, Mapping):
        kept = {key: each for key, each in _flatten(stored.model_dump()).items() if key.partition(".")[0] not in given}
    found = _checked({key: value for key, value in (kept | given).items() if value is not None})
    keeps_members = "members" in kept and "members" not in given and not stored.members and not stored.dynbps_alone
    return found.with_default_members(stored.in_stack) if keeps_members else found


def differences(before: Config, after: Config) -> dict[str, tuple[Any, Any]]:
    """The old and new value of each dotted key that differs."""
    old, new = (_flatten(each.model_dump()) | {"members": each.in_stack} for each in (before, after))
    return {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}


def _checked(given: Mapping[str, Any], where: str = "") -> Config:
    config = _validate(given, where)
    try:
        member_versions(config)
    except NotInstalled as error:
        raise InputError(f"{where}config key 'members': {error}") from None
    return config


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


def notes_on(config: ModelSettings, schema: Schema) -> list[str]:
    """What the user should be told of how a config meets the data."""
    domain, notes = schema.domain, []
    if not config.spatial(domain.placed, domain.size):
        cause = "this is a single series" if domain.size == 1 else "the sites have no coordinates"
        unnamed = domain.size > 1 and not domain.id_name
        by_order = ", and with no ids later files must list them in this order" * unnamed
        notes.append(f"{cause}, so the spatial members (dynbps and modes) are left out{by_order}")
    from_the_past = {"climatology", "persistence", "modes", "seasonal-lim", "cross-site"}
    if config.covariates and set(config.in_stack) <= from_the_past:
        notes.append("no member of this stack uses `covariates`, and those variables are not forecast")
    if "dynbps" not in config.in_stack:
        notes += [
            f"'{name}' is in dynbps.covariates, but dynbps is not a member, so it is forecast like any other variable; "
            "`covariates` gives it to every member"
            for name in config.dynbps.covariates
            if name in schema.names and name not in config.covariates
        ]
    return notes
