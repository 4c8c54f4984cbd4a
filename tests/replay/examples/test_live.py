import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np

import streamst


def test_the_live_demo_serves_what_a_replay_gives_and_stops_on_ctrl_c(tmp_path):
    fields = streamst.simulate(sites=6, periods=8, variables=1)
    fields.to_netcdf(archive := tmp_path / "fields.nc")
    command = [sys.executable, "-m", "replay.examples.live", "--archive", archive, "--port", "0", "--pace", "0.01"]
    with subprocess.Popen(command, cwd=Path(__file__).parents[3], stdout=subprocess.PIPE, text=True) as live:
        try:
            said = ""
            while "fields 8," not in said:
                line = live.stdout.readline()
                assert line, said
                said += line
            answers = [httpx.get(url, timeout=120, trust_env=False) for url in re.findall(r"http://[^\s']+", said)]
        finally:
            live.send_signal(signal.SIGINT)
            said += live.communicate(timeout=120)[0]
    assert live.returncode == 0
    assert [answer.status_code for answer in answers] == [200] * 6
    assert answers[0].headers["content-type"].startswith("text/html")
    expected = streamst.replay(fields).forecast(6, region="all")["temp_mean"]
    np.testing.assert_allclose(answers[2].json()["data_vars"]["temp_mean"]["data"], expected, rtol=1e-6)
    assert "Read 10 messages" in said, "eight fields, and the domain before and after them"
    for port in set(re.findall(r"127\.0\.0\.1:(\d+)", said)):
        with socket.socket() as probe:
            assert probe.connect_ex(("127.0.0.1", int(port))) != 0
