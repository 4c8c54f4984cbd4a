"""The memory check: the limits that it sees, in a made-up /proc, and what it says when a replay must stop."""

import resource

import numpy as np
import pytest

import streamst
from streamst.engine import resources
from streamst.engine.ingest import writer
from streamst.online.planning import backends
from tests.archives_made import stations, weather

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files of a machine with 64 GB available, on which the process has no limits of its own."""

    def write(files):
        for name, text in ({"proc/meminfo": f"MemAvailable: {64 * GB // 1024} kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text).replace("ROOT", str(tmp_path)))

    monkeypatch.setattr(resources, "PROC", tmp_path / "proc")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return write


def test_the_limit_of_a_systemd_slice_above_the_process_counts_less_what_it_cannot_give_back(machine):
    machine(
        {
            "proc/self/cgroup": "0::/work.slice/job.service",
            "proc/self/mountinfo": "30 1 0:26 / ROOT/cg rw shared:4 - cgroup2 cgroup2 rw",
            "cg/work.slice/job.service/memory.max": "max",
            "cg/work.slice/job.service/memory.current": GB,
            "cg/work.slice/memory.max": 8 * GB,
            "cg/work.slice/memory.current": 5 * GB,
            "cg/work.slice/memory.stat": f"anon {3 * GB}\ninactive_file {2 * GB}",
        }
    )
    assert resources.available_memory() == 5 * GB


@pytest.mark.parametrize(("root", "job"), [("/", "memory/slurm/job_7"), ("/slurm/job_7", "memory")])
def test_a_slurm_job_under_the_older_control_groups_is_seen_from_inside_a_container_too(machine, root, job):
    machine(
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0",
            "proc/self/mountinfo": f"40 36 0:36 {root} ROOT/memory rw - cgroup cgroup rw,memory",
            f"{job}/step_0/memory.limit_in_bytes": 2**63 - 4096,
            f"{job}/step_0/memory.usage_in_bytes": GB,
            f"{job}/memory.limit_in_bytes": 4 * GB,
            f"{job}/memory.usage_in_bytes": GB,
        }
    )
    assert resources.available_memory() == 3 * GB


def test_a_cap_on_the_address_space_counts_what_is_already_mapped(machine, monkeypatch):
    machine({"proc/self/status": "Name: python\nVmSize: 1000 kB\nVmRSS: 10 kB"})
    assert resources.available_memory() == 64 * GB
    caps = {resource.RLIMIT_AS: 2 * GB}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (caps.get(kind, resource.RLIM_INFINITY),) * 2)
    assert resources.available_memory() == 2 * GB - 1_024_000


def test_a_replay_that_stops_after_a_commit_says_how_far_it_got_and_can_carry_on(monkeypatch, tmp_path):
    values, positions = weather(6, q=1, n=24)
    values[4:, :, :8] = np.nan
    fields = stations(values, positions)
    monkeypatch.setattr(backends, "MOST_DENSE", 5)
    monkeypatch.setattr(writer, "COMMIT_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(backends, "footprint", lambda choice, *_: 1e15 * (choice.backend == "tiles"))
        with pytest.raises(streamst.WriteError, match=r"GB of memory.*has learned the fields up to 2000-04"):
            streamst.replay(fields, tmp_path)
    assert streamst.open_stream(tmp_path).status()["steps"] == 4
    assert streamst.replay(fields, tmp_path).status()["steps"] == 6


def test_a_store_that_is_too_large_to_carry_on_here_is_refused_unchanged(monkeypatch, tmp_path):
    fields = stations(*weather(4, q=1, n=12))
    streamst.replay(fields.isel(time=slice(3)), tmp_path)
    monkeypatch.setattr(resources, "available_memory", lambda: 2e7)
    with pytest.raises(streamst.InputError, match=r"0\.02 GB is free"):
        streamst.replay(fields, tmp_path)
    assert streamst.open_stream(tmp_path).status()["steps"] == 3
