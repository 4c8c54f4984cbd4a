"""A file as rows of cells: plain, gzipped or zipped, in any usual encoding, with any line end."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

from streamst.archives.csv.encodings import _encoding_of
from streamst.archives.formats import decoding, zipped_table
from streamst.errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # a line's number, and its cells

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_START = 1 << 14  # bytes that show the encoding
_WORD = re.compile(r'"[^"]*"|\S+')


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb", buffering=_START))
            if stream.peek(2)[:2] == b"\x1f\x8b":
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            elif stream.peek(2)[:2] == b"PK" and path.is_file() and (member := zipped_table(path)):
                with decoding():
                    inner: Any = stack.enter_context(zipfile.ZipFile(stream)).open(member)
                stream = io.BufferedReader(inner, _START)
            encoding, errors = _encoding_of(stream.peek(_START))
            yield _lines(stack.enter_context(io.TextIOWrapper(stream, encoding, errors)))
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"is cut off or damaged ({error}); fetch or compress it again") from error
    except FileNotFoundError as error:
        raise InputError("there is no such file; check its name") from error
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check its name and permissions") from error


def split(lines: Iterable[str], separator: str, first: int = 1) -> Iterator[Row]:
    """Each row with the line on which it starts. Cells may keep spaces at their ends."""
    if separator == " ":
        for number, line in enumerate(lines, first):
            yield number, [word.strip('"') for word in _WORD.findall(line)] if '"' in line else line.split()
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            after = first + reader.line_num
            if after - number > 1 and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error("a quote is not closed")
            yield number, cells
            number = after
    except csv.Error as error:
        raise InputError(f"line {number} cannot be read ({error}); check its quotes") from error


def non_blank(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    for number, cells in rows:
        if any(trimmed := [cell.strip() for cell in cells]):
            yield number, trimmed


def word_ends(line: str) -> list[int]:
    return [word.end() for word in _WORD.finditer(line)]


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(1, width - 1) for line in cell.split("\n")[1:])


def _lines(stream: IO[str]) -> Iterator[str]:
    while block := stream.read(1 << 16):
        if "\0" in block:
            raise InputError("is not text; save the table as CSV, or give a NetCDF file")
        block += stream.readline()
        # A quote in a comment opens no cell.
        block = re.sub(r"(?m)^#[^\n\"]*\"[^\n\"]*$", "#", block) if "#" in block else block
        yield from io.StringIO(block.replace("\ufeff", "").replace("\x1a", ""))
