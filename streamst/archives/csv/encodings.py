"""Tell a table's encoding from its first bytes."""

import codecs
import re

from streamst.errors import InputError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAC = re.compile(rb"[A-Za-z][\x8a\x8e\x8f\x9f][a-z]")  # ä, é, è and ü, where Windows would put a capital within a word
_FOREIGN = re.compile(r"(?<![A-Za-z])[^\x00-\x7f](?![A-Za-z])")


def _encoding_of(start: bytes) -> tuple[str, str]:
    """The codec, and its handler of errors. Only names can be misread: digits are the same in every code page."""
    if start.startswith(_WORKBOOKS):
        raise InputError("is a workbook or a zip file, not text; unpack it, or save its sheet as CSV")
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked, "replace"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le", "replace"
    if _decoded(start, "utf-8") is None:
        if _is_japanese(_decoded(start, "cp932") or ""):
            return "cp932", "replace"
        if _MAC.search(start) and not re.search(rb"[\xe0-\xff]", start):
            return "mac_roman", "replace"
    codecs.register_error("streamst.cp1252", _as_windows)
    return "utf-8", "streamst.cp1252"


def _decoded(start: bytes, codec: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(codec)().decode(start)  # which allows a last character that is cut
    except UnicodeDecodeError:
        return None


def _is_japanese(text: str) -> bool:
    """Other code pages may pass for Shift JIS, but give rare characters, or ones that stand within Latin words."""
    common = sum(b"\x81" <= each.encode("cp932") < b"\x99" for each in _FOREIGN.findall(text))
    return common > 1 and 2 * common > sum(not each.isascii() for each in text)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """A byte that Windows-1252 lacks stays itself, so that two names never become one."""
    assert isinstance(error, UnicodeDecodeError)
    found = error.object[error.start : error.end]
    return "".join(bytes([each]).decode("cp1252", errors="ignore") or chr(each) for each in found), error.end
