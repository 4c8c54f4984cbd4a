"""Context managers that turn a failure in reading into an error that names the file and the cure."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from streamst.errors import InputError, StreamstError, WriteError, option

SCRATCH_TABLE = "streamst-table-"  # starts the name of the folder to which a pandas table is written


def without_scratch(text: str) -> str:
    """A message in which a pandas table is called that, and not by the file through which it was read."""
    if SCRATCH_TABLE not in text:
        return text
    return re.sub(rf"{re.escape(tempfile.gettempdir())}.{SCRATCH_TABLE}[\w-]+.table\.csv", "the table", text)


def without_secrets(name: str) -> str:
    """A source's name as it may be shown: a URL loses its userinfo and its query.

    >>> without_secrets("https://me:word@example.org/sst.nc?token=1"), without_secrets("s3://climate/19??.nc")
    ('https://example.org/sst.nc', 's3://climate/19??.nc')
    """
    name = re.sub(r"(?is)^(https?:/+)(?:[^/?#]*@)?([^?#]*).*", r"\1\2", name)
    return re.sub(r"(?is)^(s3:/+)(?:[^/]*@)?(.*?)(?:\?[\w-]+=.*)?$", r"\1\2", name)


def refuse_url(given: object, name: str) -> None:
    """Refuse a URL, perhaps after `NAME=`, as the value of an option that takes only local files."""
    if isinstance(given, str) and re.match(r"(?i)([^=]*=)?\s*(https?|s3)://", given):
        raise InputError(f"{option(name)} takes no URL; fetch the file, and give its path")


def require_extra(kind: str, extra: str, *modules: str) -> None:
    """Refuse a `kind` of file whose libraries are not installed."""
    if not all(map(find_spec, modules)):
        raise InputError(
            f"is {kind}, which needs the extra '{extra}'; in streamst's clone, run: pip install '.[{extra}]'"
        )


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Put the file's name to whatever goes wrong inside."""
    try:
        yield
    except InputError as error:
        raise InputError(without_scratch(f"{without_secrets(name)}: {error}")) from error
    except MemoryError as error:
        raise InputError(
            f"{without_secrets(name)}: out of memory in reading it; give fewer sites or variables, or smaller chunks"
        ) from error


@contextmanager
def decoding() -> Iterator[None]:
    """Report an error in a format's library as a damaged file. Each codec has its own, and any read may fail."""
    try:
        yield
    except (StreamstError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError("permission to read it was denied; check the file's owner and mode") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"cannot be read ({cause}); it may be cut off or damaged, so fetch it again") from error


@contextmanager
def scratch_space(task: str) -> Iterator[None]:
    """Report a failed write to TMPDIR, saying which `task` needed it."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"cannot {task} in {tempfile.gettempdir()} ({error.strerror}); "
            "free some space there, or set TMPDIR to a larger disk"
        ) from error
