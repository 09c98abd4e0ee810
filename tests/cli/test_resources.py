"""The job's allocation, and the spellings of the options for it."""

import os
import subprocess
from pathlib import Path

import pytest

from bids_mixmod.cli import resources
from bids_mixmod.cli.app import build_parser
from bids_mixmod.cli.arguments import read_settings
from bids_mixmod.options import Command

from support import script


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(48)), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "350000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": str(900 * 2**20),
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": str(900 * 2**20),
            },
        ),
        (
            "4:cpuacct,cpu:/job\n3:memory:/job\n2:cpuset:/",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": str(900 * 2**20),
            },
        ),
    ],
    ids=["version 2", "version 1", "version 1 in another order"],
)
def test_control_groups(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (resources.cpus(tmp_path), resources.memory_mb(tmp_path)) == (3, 900)


def test_affinity_and_slurm(tmp_path, monkeypatch):
    assert resources.cpus(tmp_path) == 48
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "200")
    assert (resources.cpus(tmp_path), resources.memory_mb(tmp_path)) == (4, 800)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "700")
    assert resources.memory_mb(tmp_path) == 700


@pytest.mark.parametrize("flag", ["--nprocs", "--n_cpus", "--n-cpus", "--nthreads"])
def test_nipreps_spellings(flag):
    args = build_parser().parse_args(["a", "b", "participant", flag, "5", "--mem", "2G"])
    settings = read_settings(args, Command.APP)
    assert (settings.nprocs, settings.mem_mb) == (5, 2048)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_MEM_PER_NODE": "2048"}, "2048"),
        ({"SLURM_MEM_PER_NODE": "0"}, None),
        ({}, None),
        ({"SLURM_MEM_PER_CPU": "500", "SLURM_CPUS_PER_TASK": "3"}, "1500"),
    ],
)
def test_the_job_script_passes_on_the_memory(tmp_path, variables, expected):
    script(tmp_path / "apptainer", 'printf "%s\\n" "$@"')
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "IMAGE": "x.sif", **variables}
    job = Path(__file__).parents[2] / "cluster/job.sh"
    words = subprocess.check_output(
        [job, "list", "1", "in", "out", "group"], env=environment, text=True
    ).split()
    args = build_parser().parse_args(words[words.index("x.sif") + 1 :])
    assert getattr(args, "mem_mb", None) == (expected and int(expected))
