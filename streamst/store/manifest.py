"""The manifest: the one file of a store that is ever replaced, and so the definition of a commit."""

import json
import os
import zlib
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamst.errors import InputError, StoreError
from streamst.store.bucket import Where, locate
from streamst.store.location import Location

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
    """An immutable zipped Zarr group of the store."""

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
    retired: dict[Annotated[str, Field(pattern=DATA_FILE)], int] = Field(
        {}, description="The files of earlier commits that readers may still need, and until when, in Unix time."
    )
    writer: str = Field("", description="In a bucket, the random token of the last writer to have opened the store.")

    @property
    def files(self) -> list[StoredFile]:
        """Every live file."""
        schema = [self.schema_file] if self.schema_file else []
        return [*schema, *(file for segments in self.series.values() for file in segments), *self.snapshots.values()]

    @property
    def kept(self) -> set[str]:
        """The names of the live files and the retired ones."""
        return {*(file.name for file in self.files), *self.retired}


def _first_line(body: bytes) -> bytes:
    return f'{{"checksum": "{checksum_of(body)}",'.encode()


def encode_manifest(manifest: Manifest) -> bytes:
    """JSON with one key on each line. The checksum covers bytes, so checking it needs no canonical form of JSON."""
    fields = manifest.model_dump(exclude={"checksum"})
    body = (",\n".join(f' "{key}": {json.dumps(value)}' for key, value in fields.items()) + "\n}\n").encode()
    return _first_line(body) + b"\n" + body


def read_manifest(location: Location) -> Manifest:
    try:
        return parse_manifest(location.read(MANIFEST), location)
    except (FileNotFoundError, NotADirectoryError):
        raise StoreError(
            f"{location} is not a store: it has no {MANIFEST}; check the path, or replay into it"
        ) from None
    except OSError as error:
        raise StoreError(f"cannot read {location}/{MANIFEST}: {error.strerror}") from error


def parse_manifest(content: bytes, location: Location) -> Manifest:
    try:
        return Manifest.model_validate(_checked_fields(content, location))
    except ValidationError as error:
        raise _damaged(location, f"its key {error.errors()[0]['loc'][0]!r} is not valid") from error


def read_generation(where: Where) -> tuple[str, int]:
    """The identity and generation of the last commit. A view that has other ones is stale."""
    manifest = read_manifest(locate(where))
    return manifest.identity, manifest.generation


def is_store(where: Where) -> bool:
    """Whether the location has a manifest, sound or not."""
    try:
        return locate(where).modified(MANIFEST) is not None
    except OSError:
        return False


def names_store(source: str | os.PathLike[str]) -> bool:
    """The same of a name that may instead be an archive's, such as a URL where no store can be."""
    try:
        return is_store(source)
    except InputError:
        return False


def _damaged(location: Location, reason: str) -> StoreError:
    return StoreError(
        f"{location}/{MANIFEST} is damaged, or is not a store's manifest ({reason}); "
        "restore the store from a backup, or replay into a new one"
    )


def _checked_fields(content: bytes, location: Location) -> dict[str, Any]:
    try:
        fields = json.loads(content)
    except ValueError:
        raise _damaged(location, "it is not JSON") from None
    version = fields.get("format_version") if isinstance(fields, dict) else None
    # The version comes before the checksum, because a later format may compute that differently.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, newer than version {FORMAT_VERSION} that this streamst reads; "
            "upgrade streamst"
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise _damaged(location, "it has no known format version")
    first_line, _, body = content.partition(b"\n")
    if first_line != _first_line(body):
        raise _damaged(location, "its checksum does not match")
    return fields
