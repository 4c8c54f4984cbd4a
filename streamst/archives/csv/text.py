"""A text file as rows of cells: plain, gzipped or zipped, in any usual encoding, with any line end.

A workbook or a Parquet file is given as the same lines as its CSV would be.
"""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias

from streamst.archives.csv.typed_tables import parquet_lines, sheet_lines
from streamst.archives.errors import decoding
from streamst.archives.files.find import GZIP_MAGIC, ZIP_MAGIC, AnyPath, first_bytes, kind_of, typed_table, zipped_table
from streamst.archives.scratch import LimitedGzip
from streamst.errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # a line's number, and its cells

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_START = 1 << 14  # bytes that show the encoding
_WORD = re.compile(r'"[^"]*"|\S+')
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (ZIP_MAGIC, b"\xd0\xcf\x11\xe0")
_MAC = re.compile(rb"[A-Za-z][\x8a\x8e\x8f\x9f][a-z]")  # ä, é, è and ü, where Windows would put a capital within a word
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # a byte that surrogateescape has kept
_FOREIGN = re.compile(r"(?<![A-Za-z])[^\x00-\x7f](?![A-Za-z])")


@dataclass(frozen=True)
class TableText:
    """A table's lines. If they were made from another format, `origin` says which, and `selected` names any sheet."""

    lines: Iterator[str]
    origin: str = ""
    selected: dict[str, str] = field(default_factory=dict)


@contextmanager
def open_table(path: AnyPath, select: Mapping[str, str] | None = None) -> Iterator[TableText]:
    """A table in any format. `select` may name a workbook's sheet, and is None where no option could."""
    with decoding():
        # `kind_of` refuses what unpacks past the limit, before any line is held.
        kind = typed_table(path, first_bytes(path)) if path.is_file() and kind_of(path) == "text" else None
    if kind == "workbook":
        sheet, rows = sheet_lines(path, select)
        selected = {key: sheet for key in select or () if key.lower() == "sheet"}
        yield TableText(rows, f"the sheet '{sheet}' of a workbook", selected)
    elif kind == "parquet":
        with closing(parquet_lines(path)) as rows:
            yield TableText(rows, "Parquet")
    else:
        with open_lines(path) as lines:
            yield TableText(lines)


@contextmanager
def open_lines(path: AnyPath) -> Iterator[Iterator[str]]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb", buffering=_START))
            if stream.peek(2)[:2] == GZIP_MAGIC:
                stream = stack.enter_context(LimitedGzip(stream))
            elif stream.peek(2)[:2] == b"PK" and path.is_file() and (member := zipped_table(path)):
                with decoding():
                    inner: Any = stack.enter_context(zipfile.ZipFile(stream)).open(member)
                stream = io.BufferedReader(inner, _START)
            encoding = _encoding_of(stream.peek(_START))
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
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
        block = block if block.isascii() else _NOT_UTF8.sub(_as_windows, block)
        # A quote in a comment opens no cell.
        block = re.sub(r"(?m)^#[^\n\"]*\"[^\n\"]*$", "#", block) if "#" in block else block
        yield from io.StringIO(block.replace("\ufeff", "").replace("\x1a", ""))


def _encoding_of(start: bytes) -> str:
    """The codec that a file's first bytes show. Only names can be misread: digits are the same in every code page."""
    if start.startswith(_WORKBOOKS):
        raise InputError("is a workbook or a zip file, not text; unpack it, or save its sheet as CSV")
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    if _decoded(start, "utf-8") is None:
        if _is_japanese(_decoded(start, "cp932") or ""):
            return "cp932"
        if _MAC.search(start) and not re.search(rb"[\xe0-\xff]", start):
            return "mac_roman"
    return "utf-8"


def _decoded(start: bytes, codec: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(codec)().decode(start)  # which allows a last character that is cut
    except UnicodeDecodeError:
        return None


def _is_japanese(text: str) -> bool:
    """Other code pages may pass for Shift JIS, but give rare characters, or ones that stand within Latin words."""
    common = sum(b"\x81" <= each.encode("cp932") < b"\x99" for each in _FOREIGN.findall(text))
    return common > 1 and 2 * common > sum(not each.isascii() for each in text)


def _as_windows(found: re.Match[str]) -> str:
    """Read a byte as Windows-1252. One which that lacks stays itself, so that two names never become one."""
    byte = found[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")
