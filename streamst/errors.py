"""The errors that streamst raises on purpose. Each message says what was found, where, and what to do."""

import shlex
from contextvars import ContextVar


class StreamstError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(StreamstError, ValueError):
    """A file, setting or request cannot be used. Nothing was changed."""


class StoreError(StreamstError):
    """A store is missing, damaged, too new, or held by another writer."""


class WriteError(StreamstError):
    """The system refused a write, as on a full disk, or a replay had to stop midway. The last commit is whole."""


class MemberError(StreamstError):
    """A member of the stack raised an exception, or gave something that its protocol does not allow."""


_FLAGS = {"variables": "var", "start": "from", "end": "to", "leads": "lead"}
command_line = ContextVar("command_line", default=False)
"""Whether messages are read at a shell. The `streamst` command sets it while it runs."""


def option(name: str, value: object = None) -> str:
    """An option, and a value for it, as the reader of a message would type them: a keyword, or at a shell a flag.

    >>> option("select", {"depth": 0}), option("until")
    ("select={'depth': 0}", '`until`')
    """
    if not command_line.get():
        return f"`{name}`" if value is None else f"{name}={value!r}"
    flag = _flag(name)
    if value is True:
        return flag
    if isinstance(value, dict):
        value = [shlex.quote(f"{key}={each}") for key, each in value.items()]
    if isinstance(value, list):
        return " ".join(f"{flag} {each}" for each in value)
    return flag if value is None else f"{flag} {value}"


def command(name: str, **options: object) -> str:
    """A command of the shell, whoever reads the message.

    >>> command("drop", store="my store", start="2042-03")
    "streamst drop --store 'my store' --from 2042-03"
    """
    words = (word for key, value in options.items() for word in (_flag(key), str(value)))
    return shlex.join(["streamst", name, *words])


def _flag(name: str) -> str:
    return f"--{_FLAGS.get(name, name).replace('_', '-')}"


def dialect(*, python: str, shell: str) -> str:
    """The words for the reader of a message, where more than an option differs, as the name of a command does."""
    return shell if command_line.get() else python
