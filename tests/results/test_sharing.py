"""Jobs that share an output folder, as real processes, also where locks are poor."""

import errno
import fcntl
import json
import multiprocessing
import os
import signal
import subprocess
import time

import pytest

from bids_mixmod.derivatives import locks
from bids_mixmod.derivatives.folder import OutputFolder
from bids_mixmod.derivatives.moved_datasets import InputFolders
from bids_mixmod.derivatives.root import ignore
from bids_mixmod.pipeline import runner

from support import NATIVE, brain_map, command, group_table, results, save, z_map

FORK = multiprocessing.get_context("fork")
QUIET = "--no-reports", "--nprocs", 1


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_flock_is_refused(app, dataset, out, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    app(dataset, out, *NATIVE, "--no-reports")
    assert len(list(out.rglob("*_metrics.json"))) == 2


@pytest.mark.slow
def test_flock_is_granted_to_all(tmp_path, out, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    start = FORK.Barrier(12)

    def job(dataset):
        dataset.mkdir(parents=True)
        start.wait()
        OutputFolder(out).connect(InputFolders([dataset], {dataset}), fitting=True)
        ignore(out, [dataset.parent.name])

    datasets = [tmp_path / f"job{number}/run.feat" for number in range(12)]
    jobs = [FORK.Process(target=job, args=(dataset,)) for dataset in datasets]
    for process in jobs:
        process.start()
    for process in jobs:
        process.join()
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    assert sorted((out / link).resolve() for link in links.values()) == sorted(datasets)
    assert (out / ".bidsignore").read_text().count("job") == 12


def start(*arguments, name="bids-mixmod"):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command(name, *arguments), **options)


def ended(jobs):
    said = [job.communicate(timeout=120)[0] for job in jobs]
    return [job.returncode for job in jobs], "".join(said)


def holder(out, own, shared=(), elsewhere=False):
    """Return a process that holds a lock until it is killed."""
    has_it = FORK.Event()

    def hold():
        if elsewhere:
            locks._machine = lambda: ["another-node"]
        with locks.locked(out, own, shared):
            has_it.set()
            time.sleep(120)

    process = FORK.Process(target=hold, daemon=True)
    process.start()
    assert has_it.wait(30)
    return process


@pytest.mark.slow
def test_a_lock_has_one_holder_at_a_time(out):
    """Writers count in a file, and readers see that it stands still."""
    out.mkdir()
    (counter := out / "count").write_text("0")

    def job(writes):
        for _ in range(8):
            with locks.locked(out, *((["a"], []) if writes else ([], ["a"]))):
                seen = counter.read_text()
                time.sleep(0.002)
                assert counter.read_text() == seen
                if writes:
                    counter.write_text(str(int(seen) + 1))

    jobs = [FORK.Process(target=job, args=(number < 5,)) for number in range(8)]
    for process in jobs:
        process.start()
    for process in jobs:
        process.join()
    assert [process.exitcode for process in jobs] == [0] * 8
    assert counter.read_text() == "40"
    assert list(out.iterdir()) == [counter]


def test_a_dead_job_on_this_machine_costs_no_wait(app, dataset, out):
    process = holder(out, [locks.WHOLE_FOLDER])
    os.kill(process.pid, signal.SIGKILL)
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # It stays a zombie.
    assert "another job" not in app(dataset, out, *NATIVE, "--no-reports")
    assert not (out / ".jobs").exists()


@pytest.mark.slow
def test_a_job_on_another_node_lives_while_it_beats(app, dataset, out, monkeypatch):
    monkeypatch.setattr(locks, "_BEAT", 0.05)
    monkeypatch.setattr(locks, "_SILENCE", 1.0)
    process = holder(out, [locks.WHOLE_FOLDER], elsewhere=True)
    was_untouched = FORK.Value("b", False)

    def kill_later():
        time.sleep(2)
        was_untouched.value = not list(out.glob("sub-*"))
        os.kill(process.pid, signal.SIGKILL)

    FORK.Process(target=kill_later).start()
    assert app(dataset, out, *NATIVE, "--no-reports").count("another-node") == 1
    assert was_untouched.value
    assert len(list(out.rglob("*_metrics.json"))) == 2


@pytest.mark.slow
def test_only_overlapping_work_waits_and_says_so(app, dataset, out):
    app(dataset, out, *NATIVE, "--no-reports", "--participant-label", "02")
    process = holder(out, ["sub-01"]), holder(out, [], [locks.WHOLE_FOLDER])
    codes, said = ended([start(dataset, out, *NATIVE, *QUIET, "--participant-label", "02")])
    assert codes == [0] and "another job" not in said
    jobs = [start(dataset, out, *NATIVE, *QUIET, "--participant-label", "01")]
    assert f"process {process[0].pid}" in jobs[0].stdout.readline()
    jobs.append(start(dataset, out, "group", *QUIET))
    assert "another job" in jobs[1].stdout.readline()
    for own in process:
        own.kill()
    assert ended(jobs)[0] == [0, 0]
    assert {row["participant_id"] for row in group_table(out)} == {"sub-01", "sub-02"}


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [(), ("--overwrite",)])
def test_unlike_jobs_end_as_in_some_order(tmp_path, out, overwrite):
    for subject in "1234":
        z_map(tmp_path / "data", subject)
    levels = 0.6, 0.7, 0.8
    common = tmp_path / "data", out, *NATIVE, *QUIET, *overwrite
    codes, said = ended([start(*common, "--threshold", level) for level in levels])
    assert sorted(codes) == ([0, 0, 0] if overwrite else [0, 2, 2]), said
    sidecars = [json.loads(path.read_text()) for path in out.glob("sub-*/*/*.json")]
    (kept,) = {sidecar["Threshold"] for sidecar in sidecars if "Threshold" in sidecar}
    assert overwrite or kept == levels[codes.index(0)]


@pytest.mark.slow
def test_jobs_for_one_participant_leave_what_one_job_would(app, tmp_path, out):
    for task in "abc":
        z_map(tmp_path / "data", "01", task)
    common = *NATIVE, "--nprocs", 1
    jobs = [start(tmp_path / "data", out, *common, "--task-id", task) for task in "abca"]
    codes, said = ended(jobs)
    assert codes == [0] * 4 and "Warning" not in said, said
    app(tmp_path / "data", tmp_path / "alone", *common)
    assert results(out) == results(tmp_path / "alone")
    assert (out / "sub-01.html").read_bytes() == (tmp_path / "alone/sub-01.html").read_bytes()
    assert [path.name for path in out.rglob(".*")] == [".bidsignore"]


@pytest.mark.slow
def test_plain_namesakes_each_get_a_name(tmp_path, out):
    maps = [save(tmp_path / f"s{k}/zstat1.nii.gz", brain_map(k)) for k in range(3)]
    codes, said = ended([start(path, "-o", out, name="bids-mixmod-fit") for path in maps])
    assert codes == [0] * 3, said
    assert len(list(out.glob("*_metrics.tsv"))) == 3
    assert (out / "report.html").read_text("utf-8").count("zstat1.nii.gz</div>") == 3


@pytest.mark.slow
def test_a_job_that_has_lost_its_lock_replaces_nothing(app, dataset, out, monkeypatch):
    publish = runner.publish

    def after_another_job(step, files):
        monkeypatch.setattr(runner, "publish", publish)
        for path in out.glob(".jobs/*"):
            path.unlink()
        app(dataset, out, *NATIVE, "--no-reports", "--threshold", 0.9)
        publish(step, files)

    monkeypatch.setattr(runner, "publish", after_another_job)
    app(dataset, out, *NATIVE, "--no-reports", expect=1)
    assert {json.loads(p.read_text())["Threshold"] for p in out.rglob("*_metrics.json")} == {0.9}


def foreign_lock(out):
    """Return the file of a lock on the whole folder, which a job on another node has left."""
    (out / ".jobs").mkdir(parents=True)
    claim = {"Own": ["/"], "Shared": [], "Process": 1, "Machine": ["node2"], "Start": "1"}
    (path := out / ".jobs/1-other.json").write_text(json.dumps(claim))
    return path


def test_a_lock_that_is_dated_ahead_is_passed_over(out, monkeypatch):
    monkeypatch.setattr(locks, "_SILENCE", 0.2)
    os.utime(path := foreign_lock(out), (time.time() + 3600,) * 2)
    with locks.locked(out, ["/"]):
        assert not path.exists()


@pytest.mark.parametrize("call", ["open", "glob", "mkdir", "stat"])
def test_a_waiting_job_survives_a_stale_handle(out, monkeypatch, call):
    path = foreign_lock(out)
    original, calls = getattr(type(path), call), []

    def once_stale(file, *arguments, **options):
        if ".jobs" in file.parts and not calls:
            calls.append(file)
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return original(file, *arguments, **options)

    monkeypatch.setattr(locks, "_SILENCE", 0.1)
    monkeypatch.setattr(type(path), call, once_stale)
    with locks.locked(out, ["/"]):
        assert calls and len(list(out.glob(".jobs/*.json"))) == 1


@pytest.mark.parametrize("name", [".1-a.json.0.partial", "1-a.json"])
@pytest.mark.parametrize("text", ["", '{"Own": [', "{}"])
def test_a_half_written_lock_is_cleared(out, name, text):
    (out / ".jobs").mkdir(parents=True)
    (out / ".jobs" / name).write_text(text)
    with locks.locked(out, ["/"]):
        pass
    assert not (out / ".jobs").exists()
