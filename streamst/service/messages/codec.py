"""Records to messages, whatever they hold, and domains, fields, runs, predictors and alerts to records."""

import hashlib
import json
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict
from typing import Any, Literal
from weakref import finalize

import numpy as np
from pydantic import ValidationError

from streamst.errors import InputError
from streamst.fields import Coordinate, Field, Run, Schema
from streamst.fields.runs import PATH_STEP
from streamst.maths.arrays import Array
from streamst.service.messages.framing import MAX_JSON_BYTES, BadMessage, from_bytes, to_binary, to_json
from streamst.service.messages.schemas import DomainMessage, PredictorsMessage, RunMessage, ShardMessage

VERSION = 1

_STREAM_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
Message = DomainMessage | ShardMessage | RunMessage | PredictorsMessage
_MODELS: dict[str, type[Message]] = {
    "domain": DomainMessage,
    "shard": ShardMessage,
    "run": RunMessage,
    "predictors": PredictorsMessage,
}
Form = Literal["binary", "json"]
_WRITERS = {"binary": to_binary, "json": to_json}
# So many values stay within every limit, however long their digits are and however well they compress.
_SHARD_VALUES = MAX_JSON_BYTES // 32
# Hashing a large domain for each field would cost more than encoding the field. A schema cannot be a key itself.
_ids: dict[int, str] = {}


def decode(value: bytes | None) -> Message:
    """A message in either form. Any other bytes raise `BadMessage`."""
    if not value:
        raise BadMessage("the message is empty")
    document = from_bytes(bytes(value))
    if not isinstance(document, dict):
        raise BadMessage("the message is not a JSON object")
    version, kind = document.get("version"), document.get("type")
    if type(version) is not int or version != VERSION:
        found = f"version {version} is not known" if type(version) is int else 'it has no whole number as its "version"'
        raise BadMessage(f"{found}; this streamst reads version {VERSION}")
    if not isinstance(kind, str) or kind not in _MODELS:
        raise BadMessage('its "type" is neither "domain" nor "shard", "run" or "predictors"')
    try:
        return _MODELS[kind].model_validate(document)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        place = ".".join(map(str, (kind, *first["loc"])))
        raise BadMessage(f"{place}: {first['msg'].removeprefix('Value error, ')}") from None


def stream_name(key: bytes | str | None) -> str:
    """The stream that a record's key names. It is safe as the name of a folder."""
    if not key:
        raise BadMessage("the message has no key; give the stream's name as its key")
    name = key if isinstance(key, str) else bytes(key).decode(errors="replace")
    if not _STREAM_NAME.fullmatch(name):
        raise BadMessage(
            f"{name[:140]!r} is not a stream name; use up to 128 ASCII letters, digits, '.', '_' and '-', "
            "starting with a letter or a digit"
        )
    return name


def encode_domain(schema: Schema, form: Form = "binary", *, patch: bool = False) -> bytes:
    """The message that must come before the shards of `encode_field`. Its id is a hash of the schema."""
    head = {"type": "domain", "version": VERSION, "id": _id_of(schema), **_flags(patch=patch)}
    return _WRITERS[form](head | _described(schema))


def encode_field(
    schema: Schema,
    field: Field,
    form: Form = "binary",
    max_bytes: int = 900_000,
    *,
    patch: bool = False,
    preliminary: Collection[int] = (),
) -> list[bytes]:
    """A field as shards of at most `max_bytes` each. The `preliminary` variables, by index, get shards of their own."""
    period = schema.calendar.label(field.period)
    head = {"type": "shard", "version": VERSION, "domain": _id_of(schema), "period": period}
    values, names = _portable(field.values), schema.names
    if values.shape != (schema.domain.size, len(names)):
        raise InputError(f"the field is {values.shape}, not {schema.domain.size} sites by {len(names)} variables")
    if np.isinf(values).any():
        raise InputError(f"the field of {period} has infinite values; mark them as missing (NaN)")

    def shards(sites: range, columns: Sequence[int]) -> Iterator[bytes]:
        pieces = math.ceil(len(sites) * len(columns) / _SHARD_VALUES)
        if pieces == 1:
            chosen = {names[column]: values[sites.start : sites.stop, column] for column in columns}
            flags = _flags(patch=patch, preliminary=columns[0] in preliminary)
            message = _WRITERS[form]({**head, **flags, "start": sites.start, "values": chosen})
            if len(message) <= max_bytes:
                yield message
                return
            if len(sites) == len(columns) == 1:
                raise InputError(f"a shard of one value takes {len(message)} bytes; allow more than {max_bytes}")
            pieces = math.ceil(1.02 * len(message) / max(max_bytes, 1))
        if len(sites) > 1:
            for part in _split(sites, pieces):
                yield from shards(part, columns)
        else:
            for part in _split(range(len(columns)), pieces):
                yield from shards(sites, columns[part.start : part.stop])

    kinds = ([column for column in range(len(names)) if (column in preliminary) == early] for early in (False, True))
    return [message for columns in kinds if columns for message in shards(range(len(values)), columns)]


def encode_run(schema: Schema, run: Run, form: Form = "binary", max_bytes: int = 900_000) -> list[bytes]:
    """A run as messages of at most `max_bytes` each, split by lead, variable and site. Empty parts are left out."""
    head = {"type": "run", "version": VERSION, "domain": _id_of(schema), "model": run.model}
    head["init"] = schema.calendar.label(run.init)

    def parts(*box: range) -> Iterator[bytes]:
        leads, columns, sites = (slice(each.start, each.stop) for each in box)
        mean, spread = run.mean[leads, columns, sites], run.spread[leads, columns, sites]
        held = {name: at for at, name in enumerate(schema.names[columns]) if np.isfinite(mean[:, at]).any()}
        if not held:
            return
        paths = np.empty((0, *mean.shape)) if run.paths is None else run.paths[:, leads, columns, sites] * PATH_STEP
        pieces = math.ceil((2 * mean.size + paths.size) / _SHARD_VALUES)
        if pieces == 1:
            means = {name: mean[:, at].ravel() for name, at in held.items()}
            spreads = {name: spread[:, at].ravel() for name, at in held.items() if (spread[:, at] > 0).any()}
            body = {"leads": run.leads[leads].tolist(), "start": sites.start, "mean": means, "spread": spreads}
            if paths.size:
                flat = paths.astype(np.float32).swapaxes(1, 2).reshape(len(paths), mean.shape[1], -1)
                body["paths"] = {name: list(flat[:, at]) for name, at in held.items()}
            if len(message := _WRITERS[form](head | body)) <= max_bytes:
                yield message
                return
            if mean.size == 1:
                raise InputError(f"a run of one value takes {len(message)} bytes; allow more than {max_bytes}")
            pieces = math.ceil(1.02 * len(message) / max(max_bytes, 1))
        axis = next(at for at, each in enumerate(box) if len(each) > 1)
        for part in _split(box[axis], pieces):
            yield from parts(*box[:axis], part, *box[axis + 1 :])

    return list(parts(*map(range, run.mean.shape)))


def encode_predictors(
    schema: Schema, name: str, period: int, series: Sequence[str], values: Array, form: Form = "binary"
) -> bytes:
    head = {"type": "predictors", "version": VERSION, "domain": _id_of(schema), "name": name}
    return _WRITERS[form](head | {"period": schema.calendar.label(period), "series": list(series), "values": values})


def encode_alert(stream: str, alert: dict[str, Any]) -> bytes:
    """An `AlertMessage`, which is always JSON."""
    return json.dumps({"type": "alert", "version": VERSION, "stream": stream, **alert}, allow_nan=False).encode()


def _flags(**flags: bool) -> dict[str, bool]:
    """The optional keys that are set. The others are left out, since an older consumer would refuse them."""
    return {key: True for key, each in flags.items() if each}


def _split(whole: range, pieces: int) -> list[range]:
    length = math.ceil(len(whole) / pieces)
    return [whole[start : start + length] for start in range(0, len(whole), length)]


def _id_of(schema: Schema) -> str:
    if id(schema) not in _ids:
        _ids[id(schema)] = hashlib.sha256(to_json(_described(schema))).hexdigest()[:20]
        finalize(schema, _ids.pop, id(schema), None)
    return _ids[id(schema)]


def _described(schema: Schema) -> dict[str, Any]:
    domain = schema.domain
    return {
        "frequency": schema.calendar.frequency,
        "calendar": schema.calendar.name,
        "variables": [{"name": each.name, **each.attrs, **each.stated_bounds} for each in schema.variables],
        "layout": {
            "dims": list(domain.dims),
            "shape": [int(size) for size in domain.shape],
            "coordinates": {name: _entry(each) for name, each in domain.coordinates.items()},
            "axes": dict(domain.axis_names),
            "ids": domain.id_name,
        }
        | ({"grid_mapping": asdict(domain.grid_mapping)} if domain.grid_mapping else {}),
    }


def _entry(coordinate: Coordinate) -> dict[str, Any]:
    flat = coordinate.values.ravel()
    values = flat.tolist() if coordinate.is_text else _portable(flat)
    return {"dims": list(coordinate.dims), "values": values, "attrs": dict(coordinate.attrs)}


def _portable(array: Array) -> Array:
    if array.dtype.kind != "f":
        return array.astype(np.int64)
    return array.astype(np.float32 if array.dtype.itemsize <= 4 else np.float64, copy=False)
