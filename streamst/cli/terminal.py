"""Results to standard output; errors, logs and progress to standard error. All text is printed as it is."""

import json
import logging
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from streamst.errors import WriteError

# Names and units come from files, and must not be able to steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(*lines: str) -> None:
    try:
        _write(sys.stdout, "\n".join(lines))
    except BrokenPipeError:
        pass  # the reader has all it wants, as with `| head`
    except OSError as error:
        raise WriteError(f"standard output cannot be written ({error.strerror}); check where it is sent") from error


def say_json(value: Any) -> None:
    say(json.dumps(value, indent=2))


def complain(message: str) -> None:
    with suppress(OSError):
        _write(sys.stderr, message)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        # Python flushes again as it exits, and would report the same failure with a traceback.
        sink = os.open(os.devnull, os.O_WRONLY)
        os.dup2(sink, stream.fileno())
        os.close(sink)
        raise


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(f"{record.levelname.lower()}: {record.getMessage()}")


@contextmanager
def shown_logs() -> Iterator[None]:
    logger, handler = logging.getLogger("streamst"), _Complaints()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """A function to call with the periods done and their total, or None where no one is watching."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=5,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def suggestion(*arguments: str) -> str:
    """The next command to try, ready to paste into a shell."""
    return f"Next: {shlex.join(['streamst', *arguments])}"
