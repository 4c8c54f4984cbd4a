"""Real fits, in real processes, beside a consumer."""

import os
import signal
import subprocess
from contextlib import closing

import streamst
from replay.benchmarks.kafka.harness import messages, until
from streamst.service.ingest.receiver import Receiver
from tests.archives_made import stations, weather
from tests.cli.commands import run, spawn

MODEL = "predictive-process"
ARCHIVE = stations(*weather(30, q=1, n=6))
CONFIG = {
    "members": ["climatology"],
    "retrain": [{"model": MODEL, "every": 100, "window": 12}],
    "predictive_process.spatial": False,
    "mcmc.chains": 2,
    "mcmc.draws": 600,
}


def trainers(parent):
    """The processes that a consumer has started for fits, and that are not dead."""
    listed = subprocess.run(["ps", "-ww", "-A", "-o", "pid=,stat=,args="], capture_output=True, text=True, check=True)
    rows = (line.split() for line in listed.stdout.splitlines() if "streamst.processes" in line)
    return [int(row[0]) for row in rows if row[-2] == str(parent) and not row[1].startswith("Z")]


def attempts(store):
    return streamst.open_stream(store).status()["retraining"][MODEL]["attempts"]


def test_fields_go_on_during_a_fit_which_takes_effect_after_them(tmp_path):
    queue = list(enumerate(value for _, value in messages("a", ARCHIVE)))
    with closing(Receiver(tmp_path, CONFIG)) as receiver:
        for part in (queue[:15], queue[15:21]):
            for offset, value in part:
                receiver.receive("fields/0", offset, value, 0.0)
            receiver.writer.advance(600)
            receiver.commit()
            assert not attempts(tmp_path)
            if not receiver.writer.training:
                receiver.writer.poll_fits()
        until(lambda: receiver.writer.poll_fits() or not receiver.writer.training)
        receiver.commit()
        assert [(each["last"], each["effect"]) for each in attempts(tmp_path)] == [("2001-02", "2001-09")]

        assert "a request is left" in run("retrain", "--store", tmp_path).out
        receiver.writer.poll_fits()
        until(lambda: trainers(os.getpid()))
        os.kill(trainers(os.getpid())[0], signal.SIGKILL)
        until(lambda: receiver.writer.poll_fits() or not receiver.writer.training)
        receiver.commit()
        receiver.writer.poll_fits()
        assert not receiver.writer.training
    assert [each["outcome"] for each in attempts(tmp_path)] == ["promoted", "failed"]
    assert streamst.replay(ARCHIVE, tmp_path).status()["steps"] == 30


def test_a_consumer_killed_in_a_fit_leaves_no_process_loses_no_field_and_fits_again(trial, tmp_path):
    (config := tmp_path / "config.toml").write_text(
        f'members = ["climatology"]\nmcmc.draws = 1000000\n[[retrain]]\nmodel = "{MODEL}"\nwindow = 12'
    )
    queue = messages("a", ARCHIVE)
    kafka = ("--bootstrap", trial.bootstrap, "--topic", trial.topic, "--kafka", "group_instance_id=one")
    for part, steps, ending in ((queue[:20], 19, signal.SIGKILL), (queue[20:], 30, signal.SIGTERM)):
        trial.send(part)
        with spawn("consume", *kafka, "--stores", trial.root, "--config", config) as consumer:
            try:
                until(lambda pid=consumer.pid: trainers(pid))
                until(lambda steps=steps: streamst.open_stream(trial.root / "a").status()["steps"] == steps)
            finally:
                consumer.send_signal(ending)
        until(lambda pid=consumer.pid: not trainers(pid))
    assert (consumer.returncode, attempts(trial.root / "a")) == (0, [])
