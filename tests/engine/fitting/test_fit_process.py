import os
import signal
import time
from functools import partial

import pytest

from streamst.engine.arguments import one_of
from streamst.engine.fitting.schedule import FitProcess


@pytest.mark.parametrize(
    ("task", "timeout", "outcome", "words"),
    [
        (partial(time.sleep, 600), 0.5, "timed out", "0.5 s"),
        (partial(signal.raise_signal, signal.SIGKILL), 600, "failed", "signal 9"),
        (partial(divmod, 1, 0), 600, "failed", "ZeroDivisionError"),
        (partial(one_of, "model", "x", ["y"]), 600, "failed", "choose among y"),
    ],
)
def test_whatever_goes_wrong_in_a_fit_becomes_its_result(task, timeout, outcome, words):
    training = FitProcess(task, timeout)
    result = training.result()
    assert (result.outcome, words in result.detail) == (outcome, True)
    with pytest.raises(ProcessLookupError):
        os.kill(training._child.process.pid, 0)
