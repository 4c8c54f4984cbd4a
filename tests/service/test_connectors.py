"""The files in connectors/, as far as they can be run with no Docker and no systemd."""

import re
import runpy
import shlex
import subprocess
import sys
from string import Template

import numpy as np
import pytest
import typer.main
import xarray as xr
from kafka import KafkaConsumer, TopicPartition

import streamst
from replay.benchmarks.kafka.harness import until
from streamst.cli.app import app_for
from tests.service.by_hand import ROOT, validate

FOLDER = ROOT / "connectors"
WITHOUT_STREAMST = (
    "import runpy, sys; sys.modules.update(streamst=None, numpy=None); del sys.argv[0]; "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


def network(frequency):
    rng, times = np.random.default_rng(0), xr.date_range("2000-01-01", periods=14, freq=frequency)
    temp, precip = rng.normal(size=(14, 3)), rng.exponential(size=(14, 3))
    temp[5, 1] = temp[7, 2] = precip[7, 2] = np.nan
    sites = {"id": ["a", "b", "c"], "lat": [50.0, 51, 52], "lon": [7.0, 9, 8], "elevation": [10.0, 500, 90]}
    return xr.Dataset(
        {"temp": (("time", "site"), temp, {"units": "degC"}), "precip": (("time", "site"), precip, {"units": "mm"})},
        {"time": times, **{name: ("site", each) for name, each in sites.items()}},
    )


def test_the_producer_leads_to_the_forecast_of_a_replay(trial, drain, tmp_path):
    archive = network("MS")
    table = archive.to_dataframe().reset_index().dropna(subset=["temp", "precip"], how="all")
    table["period"] = table["time"].dt.strftime("%Y-%m")
    table[["id", "lat", "lon", "elevation"]][:3].to_csv(tmp_path / "stations.csv", index=False)
    table[["period", "id", "temp", "precip"]][::-1].to_csv(tmp_path / "readings.csv", index=False)
    trial.send([])
    options = ["--bootstrap", trial.bootstrap, "--topic", trial.topic, "--units", "temp=degC", "--units", "precip=mm"]
    command = [sys.executable, "-c", WITHOUT_STREAMST, FOLDER / "producer.py", "stations.csv", "readings.csv"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True, timeout=120)

    reader, records = KafkaConsumer(bootstrap_servers=trial.bootstrap, auto_offset_reset="earliest"), []
    reader.assign([TopicPartition(trial.topic, number) for number in range(2)])
    until(lambda: records.extend(each for batch in reader.poll(50).values() for each in batch) or len(records) >= 16)
    reader.close()
    assert [validate(each.value)["type"] for each in records] == ["domain", *["shard"] * 14, "domain"]

    assert drain().dead_letters == 0
    found, expected = streamst.open_stream(trial.root / "default").forecast(2), streamst.replay(archive).forecast(2)
    for name in ("temp_quantile", "precip_quantile"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2000-01,z,1", "station 'z'"),
        ("Jan,a,1", "not a period"),
        ("2000-01,a", "fewer cells"),
        ("2000-01,a,x", "'x'"),
        ("2000-01,a,1\n2000-01,a,2", "differ"),
    ],
)
def test_the_producer_refuses_a_faulty_table_before_it_connects(tmp_path, monkeypatch, capsys, row, reason):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.csv").write_text("id,lat,lon\na,50,7\n")
    (tmp_path / "r.csv").write_text(f"period,id,temp\n{row}\n")
    monkeypatch.setattr("kafka.KafkaProducer", None)
    monkeypatch.setattr("sys.argv", ["producer.py", "s.csv", "r.csv", "--bootstrap", "unused", "--topic", "t"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(FOLDER / "producer.py"), run_name="__main__")
    assert reason in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted(FOLDER.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_an_example_config_runs_a_stream(path):
    assert np.isfinite(streamst.replay(network("D"), config=path).forecast()["precip_quantile"]).all()


def test_the_command_lines_of_compose_and_systemd_are_understood():
    lines = [each.replace(",", "") for each in re.findall(r"command: \[(.*)\]", (FOLDER / "compose.yaml").read_text())]
    for name in ("consume", "serve"):
        variables = dict(re.findall(r"(?m)^(\w+)=(.*)", (FOLDER / f"systemd/{name}.env").read_text()))
        unit = (FOLDER / f"systemd/streamst-{name}.service").read_text()
        lines.append(Template(re.search(r"ExecStart=\S+ (.*)", unit)[1]).substitute(variables))
    commands = typer.main.get_command(app_for()).commands
    stores = [commands[name].make_context(name, rest).params["stores"] for name, *rest in map(shlex.split, lines)]
    assert list(map(str, stores)) == [*["s3://streamst/stores"] * 2, *["/var/lib/streamst/stores"] * 2]
