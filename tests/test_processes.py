import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial

import pytest

from streamst import processes
from streamst.errors import command_line, option
from streamst.processes import Child, ChildDied, Pool, cores


def test_a_child_is_nice_has_one_thread_and_no_secrets_and_outlasts_noise_errors_and_ctrl_c(monkeypatch, capfd):
    monkeypatch.setenv("STREAMST_TOKEN", "hush")
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    with closing(Child(3, quiet=True)) as child:
        assert child.call(partial(os.nice, 0)) == min(os.nice(0) + 3, 19)
        assert [child.call(partial(os.getenv, name)) for name in ("STREAMST_TOKEN", "OMP_NUM_THREADS")] == [None, "1"]
        assert child.call(partial(os.write, 1, b"noise")) == 5
        with pytest.raises(ZeroDivisionError):
            child.call(partial(divmod, 1, 0))
        os.kill(child.process.pid, signal.SIGINT)
        assert child.call(os.getppid) == os.getpid()
    assert capfd.readouterr() == ("", "")


def test_a_child_names_options_as_its_parent_does():
    token = command_line.set(True)
    with closing(Child()) as child:
        command_line.reset(token)
        assert child.call(partial(option, "variables")) == "--var"


def test_a_child_that_ends_in_a_call_says_how():
    with pytest.raises(ChildDied, match="no memory left"):
        Child(quiet=True).call(partial(sys.exit, "no memory left"))
    child = Child()
    threading.Timer(0.2, child.close).start()
    with pytest.raises(ChildDied, match="signal 9"):
        child.call(partial(time.sleep, 600))


def test_leaving_a_pool_ends_the_calls_that_run_and_those_that_wait():
    with Pool(2) as pool:
        assert list(pool.map(pow, range(5), [2] * 5)) == [0, 1, 4, 9, 16]
        futures = [pool.submit(time.sleep, 600) for _ in range(3)]
    assert all(future.done() for future in futures)


def test_a_busy_child_does_not_run_the_script_again_and_ends_when_its_parent_is_killed(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import functools; from streamst.processes import Child; print('script', flush=True)\n"
        "Child().call(functools.partial(exec, 'import os, time; os.kill(os.getppid(), 9); time.sleep(600)'))"
    )
    # The child holds the same standard error, which closes only when it has ended.
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGKILL, "script\n", "")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "1600000 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_the_cores_are_within_a_containers_quota(monkeypatch, tmp_path, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(processes, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores() == expected
