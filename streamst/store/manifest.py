"""The manifest: the one file of a store that is ever replaced, and so the definition of a commit."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamst.errors import StoreError

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
DATA_FILE = r"^(schema|snapshot|log|history|rows)-[0-9]{8,}-[0-9]+\.zarr\.zip$"


def checksum_of(*pieces: bytes | memoryview) -> str:
    # The enemy is accidental damage, and CRC-32 runs nearly three times as fast as SHA-256.
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return f"{checksum:08x}"


class StoredFile(BaseModel):
    """An immutable zipped Zarr group in the store's folder."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = Field(pattern=DATA_FILE)
    size: int = Field(description="In bytes.")
    checksum: str = Field(description="CRC-32 of the whole file, in hexadecimal.")


class Segment(StoredFile):
    """A file of rows that have the same names, dtypes and shapes."""

    rows: int = Field(description="The number of rows, superseded ones included.")
    runs: list[tuple[int, int]] = Field(description="The periods held, as ascending ranges [start, stop).")
    layout: str = Field(description="An opaque label, equal for segments that can be merged.")

    def periods(self, start: int | None = None, stop: int | None = None) -> list[int]:
        """The distinct periods held with `start <= period < stop`, ascending."""
        held: list[int] = []
        for low, high in self.runs:
            held += range(low if start is None else max(low, start), high if stop is None else min(high, stop))
        return held


class Manifest(BaseModel):
    """One commit of a store."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    checksum: str = Field("", description="Alone on the first line: CRC-32 of all the bytes after that line.")
    format_version: int = FORMAT_VERSION
    identity: str = Field(description="Random, and fixed for the life of the store.")
    generation: int = Field(description="1 at the first commit, rising by one with each.")
    config: dict[str, Any] = {}
    notes: dict[str, Any] = Field({}, description="Small facts that the engine keeps beside its arrays.")
    offsets: dict[str, int] = Field({}, description="How far each source has been read.")
    schema_file: StoredFile | None = None
    series: dict[str, list[Segment]] = Field({}, description="The segments of each series, oldest receipt first.")
    snapshots: dict[int, StoredFile] = Field({}, description="By period.")

    @property
    def files(self) -> list[StoredFile]:
        """Every live file."""
        schema = [self.schema_file] if self.schema_file else []
        return [*schema, *(file for segments in self.series.values() for file in segments), *self.snapshots.values()]


def _first_line(body: bytes) -> bytes:
    return f'{{"checksum": "{checksum_of(body)}",'.encode()


def encode_manifest(manifest: Manifest) -> bytes:
    """JSON with one key on each line. The checksum covers bytes, so checking it needs no canonical form of JSON."""
    fields = manifest.model_dump(exclude={"checksum"})
    body = (",\n".join(f' "{key}": {json.dumps(value)}' for key, value in fields.items()) + "\n}\n").encode()
    return _first_line(body) + b"\n" + body


def read_manifest(folder: Path) -> Manifest:
    try:
        return Manifest.model_validate(_read_fields(folder))
    except ValidationError as error:
        raise _damaged(folder, f"its key {error.errors()[0]['loc'][0]!r} is not valid") from error


def read_generation(path: str | os.PathLike[str]) -> tuple[str, int]:
    """The identity and generation of the last commit. A view that has other ones is stale."""
    manifest = read_manifest(Path(path))
    return manifest.identity, manifest.generation


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether the folder has a manifest, sound or not."""
    try:
        return (Path(path) / MANIFEST).is_file()
    except OSError:
        return False


def _damaged(folder: Path, reason: str) -> StoreError:
    return StoreError(
        f"{folder / MANIFEST} is damaged, or is not a store's manifest ({reason}); "
        "restore the store from a backup, or replay into a new one"
    )


def _read_fields(folder: Path) -> dict[str, Any]:
    try:
        content = (folder / MANIFEST).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise StoreError(f"{folder} is not a store: it has no {MANIFEST}; check the path, or replay into it") from None
    except OSError as error:
        raise StoreError(f"cannot read {folder / MANIFEST}: {error.strerror}") from error
    try:
        fields = json.loads(content)
    except ValueError:
        raise _damaged(folder, "it is not JSON") from None
    version = fields.get("format_version") if isinstance(fields, dict) else None
    # The version comes before the checksum, because a later format may compute that differently.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{folder} has format version {version}, newer than version {FORMAT_VERSION} that this streamst reads; "
            "upgrade streamst"
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise _damaged(folder, "it has no known format version")
    first_line, _, body = content.partition(b"\n")
    if first_line != _first_line(body):
        raise _damaged(folder, "its checksum does not match")
    return fields
