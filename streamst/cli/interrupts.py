"""Ctrl-C that is never lost, and never gives a traceback.

Python raises KeyboardInterrupt wherever the program happens to be. In a finaliser or a callback it is printed and
forgotten, and a library that is being imported may swallow it, or turn it into another error. So it is put off while
an import runs, and is raised again until the command is on its way out.
"""

import signal
import sys
from types import FrameType

_RETRY_SECONDS = 0.02


class CtrlC:
    """The handler of SIGINT for a process that runs one command."""

    def __init__(self) -> None:
        self.pressed = False
        self._watching = False

    def watch(self) -> None:
        # A shell starts its background jobs with SIGINT ignored, and they must stay deaf to it.
        if hasattr(signal, "setitimer") and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._watching = True
            signal.signal(signal.SIGINT, self._press)

    def stop(self) -> None:
        """Nothing is left to tidy, so from here on Ctrl-C ends the process at once."""
        if self._watching:
            self._watching = False
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    def _press(self, number: int, frame: FrameType | None) -> None:
        if self.pressed and self._watching:
            raise KeyboardInterrupt  # A second press waits for nothing.
        self.pressed = True
        if self._watching:
            sys.unraisablehook = _say_nothing
            signal.signal(signal.SIGALRM, self._interrupt)
            signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS, _RETRY_SECONDS)
            self._interrupt(number, frame)

    def _interrupt(self, _: int, frame: FrameType | None) -> None:
        if self._watching and not _importing(frame) and not is_interrupt(sys.exception()):
            raise KeyboardInterrupt


def is_interrupt(error: BaseException | None) -> bool:
    """Whether an error is Ctrl-C, or was raised while handling it, as happens within compiled code."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or is_interrupt(error.__context__))


def _importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib._bootstrap"):
        frame = frame.f_back
    return frame is not None


def _say_nothing(_: object) -> None:
    """What finalisers raise after Ctrl-C is of no use to the user."""
