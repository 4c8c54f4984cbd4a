"""The `streamst` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from streamst.cli.interrupts import CtrlC, is_interrupt

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. With no `arguments` it is the process's own, and its last act."""
    ctrl_c, pace = CtrlC(), gc.get_threshold()
    try:
        if arguments is None:
            ctrl_c.watch()
            # pydantic would search every installed package for plugins.
            os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
            # Python would look through all objects for cycles as it exits, though every file has been closed.
            atexit.register(gc.freeze)
        # Imports and steps make many objects and few cycles, so the usual pace of collection only costs time.
        gc.set_threshold(20_000)
        status = _run(arguments, ctrl_c)
        ctrl_c.stop()
        if ctrl_c.pressed:
            raise KeyboardInterrupt
        return status
    except BaseException as error:
        ctrl_c.stop()
        if not (ctrl_c.pressed or is_interrupt(error)):
            raise
        from streamst.cli.terminal import complain

        complain("interrupted; a store keeps its last commit and a fit its checkpoints, so the same command carries on")
        return INTERRUPTED
    finally:
        gc.set_threshold(*pace)


def _run(arguments: Sequence[str] | None, ctrl_c: CtrlC) -> int:
    from streamst.cli.app import app_for
    from streamst.cli.terminal import complain, shown_logs
    from streamst.errors import command_line

    token = command_line.set(True)
    try:
        with shown_logs():
            return app_for(sys.argv[1:] if arguments is None else arguments)(args=arguments, prog_name="streamst")
    except SystemExit as end:
        if end.code == INTERRUPTED:
            raise KeyboardInterrupt from None
        return int(end.code or 0)
    except Exception as error:
        if ctrl_c.pressed or is_interrupt(error):
            raise
        status, message = _failure(error)
        complain(f"error: {message}")
        return status
    finally:
        command_line.reset(token)


def _failure(error: Exception) -> tuple[int, str]:
    """The exit status and the message of an error that is meant for the user. Any other is raised again."""
    from streamst.errors import StreamstError, WriteError

    if isinstance(error, StreamstError):
        return FAILED if isinstance(error, WriteError) else BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return FAILED, f"out of memory{detail}; ask for fewer sites, periods or draws"
    raise error
