"""The `streamst` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from streamst.errors import StreamstError, WriteError, command_line

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. With no `arguments` it is the process's own, and its last act."""
    if arguments is None:
        # pydantic would search every installed package for plugins.
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
        # Python would look through all objects for cycles as it exits, though every file has been closed.
        atexit.register(gc.freeze)
    pace, token = gc.get_threshold(), command_line.set(True)
    # Imports and steps make many objects and few cycles, so the usual pace of collection only costs time.
    gc.set_threshold(20_000)
    try:
        return _run(arguments)
    except BaseException as error:
        if not _interrupted(error):
            raise
        return INTERRUPTED
    finally:
        gc.set_threshold(*pace)
        command_line.reset(token)


def _run(arguments: Sequence[str] | None) -> int:
    from streamst.cli.app import app_for
    from streamst.cli.terminal import complain, shown_logs

    try:
        with shown_logs():
            return app_for(sys.argv[1:] if arguments is None else arguments)(args=arguments, prog_name="streamst")
    except SystemExit as end:
        if end.code != INTERRUPTED:
            return int(end.code or 0)
    except Exception as error:
        if not _interrupted(error):
            status, message = _failure(error)
            complain(f"error: {message}")
            return status
    complain("interrupted; a store keeps its last commit and a fit its checkpoints, so the same command carries on")
    return INTERRUPTED


def _failure(error: Exception) -> tuple[int, str]:
    """The exit status and the message of an error that is meant for the user. Any other is raised again."""
    if isinstance(error, StreamstError):
        return FAILED if isinstance(error, WriteError) else BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return FAILED, f"out of memory{detail}; ask for fewer sites, periods or draws"
    raise error


def _interrupted(error: BaseException | None) -> bool:
    """Ctrl-C within compiled code or an import comes out as another error, which was raised while handling it."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _interrupted(error.__context__))
