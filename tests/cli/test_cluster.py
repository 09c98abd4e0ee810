"""Kills, full disks, bare environments and crowds of jobs, all for real. Linux only."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import (
    BIN,
    assert_valid,
    brain_maps,
    command,
    func,
    group_table,
    isolated,
    lines_with,
    load,
    results,
    run,
    save,
    script,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses /proc and namespaces"),
]
OPTIONS = "participant", "--resolution", "3", "--no-reports"


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """A dataset that takes a few seconds, and what an undisturbed run makes of it."""
    root = tmp_path_factory.mktemp("cluster")
    for number in range(4):
        save(func(root / "data", f"{number:02}"), brain_maps(12, number))
    run("bids-mixmod", root / "data", root / "out", *OPTIONS, "--nprocs", 1, check=True)
    return root / "data", results(root / "out")


def start(data, out, scratch):
    arguments = command("bids-mixmod", data, out, *OPTIONS, "--nprocs", 2, "-w", scratch)
    return subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.001)
    return found


def seen(folder, pattern):
    try:
        return any(folder.glob(pattern))
    except FileNotFoundError:
        return False


def living(session):
    """Return the processes of a session that are not zombies."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = stat.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if int(fields[3]) == session and fields[0] != "Z":
            found.append(int(stat.parent.name))
    return found


@pytest.mark.parametrize("moment", ["logs/*", "sub-*/func/*", "sub-*/func/*_metrics.json"])
def test_a_kill_leaves_nothing_that_looks_finished(app, work, tmp_path, out, moment):
    data, expected = work
    process = start(data, out, tmp_path / "scratch")
    wait_for(lambda: seen(out, moment))
    process.kill()
    process.communicate()
    wait_for(lambda: not living(process.pid))
    assert results(out).items() < expected.items()
    app(data, out, *OPTIONS)
    assert results(out) == expected
    assert not list(out.glob("sub-*/func/.*"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_cleanly(work, tmp_path, out, number):
    if signal.getsignal(number) is signal.SIG_IGN:
        pytest.skip("this signal is ignored here, as in a background job")
    process = start(work[0], out, tmp_path / "scratch")
    wait_for(lambda: seen(tmp_path / "scratch", "*/*/*.partial"))
    process.send_signal(number)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + number
    wait_for(lambda: not living(process.pid))
    assert not list((tmp_path / "scratch").iterdir())
    assert not list(out.rglob("*.partial"))
    assert lines_with(run("bids-mixmod", work[0], out, "group").stderr, "not finished")


def test_a_killed_worker_costs_one_input(work, tmp_path, out):
    process = start(work[0], out, tmp_path / "scratch")
    wait_for(lambda: seen(tmp_path / "scratch", "*/*/*.partial"))
    worker = min(set(living(process.pid)) - {process.pid})
    assert len(list(Path(f"/proc/{worker}/task").iterdir())) == 1, "no BLAS threads"
    os.kill(worker, signal.SIGKILL)
    assert len(lines_with(process.communicate(timeout=120)[1], "worker", "killed")) == 1
    assert process.returncode == 1
    assert len(list(out.rglob("*_metrics.json"))) == 3


@pytest.mark.parametrize(("full", "size"), [("out", "8k"), ("out", "2m"), ("scratch", "3m")])
def test_a_full_disk(work, tmp_path, out, full, size):
    data, expected = work
    app = shlex.join(command("bids-mixmod", data, "out", *OPTIONS, "-w", "scratch"))
    done = isolated(f"""
        cd {shlex.quote(str(tmp_path))}; mkdir out scratch
        mount -t tmpfs -o size={size} tmpfs {full}
        {app} || echo "first: $?"
        cp -r out cramped
        mount -o remount,size=200m {full}
        {app}
        cp -r out roomy""")
    assert done.returncode == 0, done.stderr
    assert "first: 1" in done.stdout
    assert lines_with(done.stderr, "disk", "full")
    assert "Traceback" not in done.stderr
    assert results(tmp_path / "cramped").items() < expected.items()
    assert not list((tmp_path / "cramped").rglob("*.partial"))
    assert results(tmp_path / "roomy") == expected


def test_a_header_that_claims_too_much_under_a_memory_cap(tmp_path, out):
    import resource

    path = save(tmp_path / "map.nii")
    data = path.read_bytes()
    path.write_bytes(data[:42] + (500).to_bytes(2, "little") * 3 + data[48:])
    cap = 2**30
    done = run(
        "bids-mixmod-fit",
        path,
        "-o",
        out,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    assert done.returncode == 1
    assert lines_with(done.stderr, path, "500,000,352")


@pytest.mark.parametrize(
    "environment",
    [
        "",
        "HOME=$PWD/locked",
        "HOME=$PWD/home",
        "TEMPLATEFLOW_HOME=$PWD/locked",
        "TEMPLATEFLOW_HOME=$PWD/half",
    ],
)
def test_singularity_conditions(dataset, tmp_path, out, environment):
    placeholder = tmp_path / "half/tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_res-01_T1w.nii.gz"
    placeholder.parent.mkdir(parents=True)
    placeholder.touch()
    app = shlex.join(command("bids-mixmod", dataset, out))
    done = isolated(f"""
        cd {shlex.quote(str(tmp_path))}; mkdir locked home tmp
        mount -t tmpfs -o ro tmpfs locked
        mount --bind data data; mount -o remount,bind,ro data
        set -- TMPDIR=$PWD/tmp {environment}
        cd locked
        env -i "$@" {app} participant --resolution 6 --nprocs 2
        env -i "$@" {app} group""")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert "<image" in (out / "sub-02.html").read_text()
    assert [*(tmp_path / "home").iterdir(), *(tmp_path / "tmp").iterdir()] == []
    assert [path for path in (tmp_path / "half").rglob("*") if path.is_file()] == [placeholder]


def test_sixteen_jobs_share_one_folder(app, tmp_path, out):
    labels = [f"{number:02}" for number in range(16)]
    for number, label in enumerate(labels):
        # Two pipelines, so that the jobs also add different links to one description.
        save(func(tmp_path / f"raw/derivatives/pipeline{number % 2}", label), brain_maps(2, number))
    options = "participant", "--resolution", "6", "-w", tmp_path / "scratch"
    environment = os.environ | {"TEMPLATEFLOW_HOME": str(tmp_path / "templateflow")}
    jobs = [
        subprocess.Popen(
            command("bids-mixmod", tmp_path / "raw", out, *options, "--participant_label", label),
            env=environment,
        )
        for label in labels
    ]
    assert [job.wait() for job in jobs] == [0] * 16
    app(tmp_path / "raw", tmp_path / "serial", *options, "--no-reports")
    assert results(out) == results(tmp_path / "serial")
    assert load(next(out.rglob("*_dseg.nii.gz"))).max() == 3
    assert len(list(out.glob("logs/*"))) == len(list(out.glob("*.html"))) == 16
    assert_valid(out)


def test_the_slurm_pipeline_takes_a_guide_and_two_spaces(runs, tmp_path, out):
    root, _ = runs
    for path in list(root.rglob("*_bold.nii")):
        os.link(path, path.with_name(path.name.replace("NLin6", "NLin2009c")))
    # This sbatch runs the job at once, as the array's only task.
    body = 'until [[ $1 = */job.sh ]]; do shift; done; SLURM_ARRAY_TASK_ID=0 "$@" >&2; echo 1'
    script(tmp_path / "bin/sbatch", body)
    variables = {"PATH": f"{tmp_path / 'bin'}:{BIN}:{os.environ['PATH']}"}
    variables |= {"GROUP_ICA": "1", "PER_TASK": "2"}
    submit = Path(__file__).parents[2] / "cluster/submit.sh"
    options = "--guide", "group", "--resolution", "native", "--no-reports"
    subprocess.run([submit, root, out, *options], env=os.environ | variables, check=True)
    assert [row["model"] for row in group_table(out)] == ["bgim+guided"] * 4
