"""Nipype's execution plugins. The scheduler is a stand-in that runs each job at once."""

import os

import numpy as np
import pytest

from support import BRAIN, failure_lines, func, lines_with, results, save, script

FAST = "participant", "--resolution", "6", "--no-reports"


@pytest.mark.slow
@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_use_plugin(app, dataset, tmp_path, out, plugin):
    app(dataset, tmp_path / "plain", *FAST)
    save(func(dataset, "03"), BRAIN)
    (tmp_path / "plugin.yml").write_text(f"plugin: {plugin}\nplugin_args: {{n_procs: 2}}\n")
    text = app(dataset, out, *FAST, "--use-plugin", tmp_path / "plugin.yml", expect=1)
    assert lines_with(text, "sub-03", "constant")
    assert results(out) == results(tmp_path / "plain")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    script(
        tmp_path / "bin/sbatch", 'bash "${@: -1}" >/dev/null 2>&1; echo "Submitted batch job $$"'
    )
    script(tmp_path / "bin/squeue", "exit 0")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    (tmp_path / "slurm.yml").write_text("plugin: SLURM\nplugin_args: {retry_timeout: 0}\n")
    return tmp_path / "slurm.yml"


@pytest.mark.slow
def test_each_input_of_a_batch_has_its_own_cause(fit_files, slurm, tmp_path, out):
    few = np.zeros(BRAIN.shape, np.float32)
    few[5, 5, :10] = np.arange(1, 11)
    maps = save(tmp_path / "flat.nii", BRAIN), save(tmp_path / "few.nii", few)
    text = fit_files(*maps, "-o", out, "--no-reports", "--use-plugin", slurm, expect=1)
    few_line, flat_line = sorted(failure_lines(text))
    assert ("few.nii" in few_line, "constant" in few_line) == (True, False)
    assert ("flat.nii" in flat_line, "constant" in flat_line) == (True, True)


def test_a_scheduler_that_refuses_is_named(app, dataset, slurm, tmp_path, out):
    script(tmp_path / "bin/sbatch", "echo 'sbatch: error: invalid partition' >&2; exit 1")
    text = app(dataset, out, *FAST, "--use-plugin", slurm, expect=1)
    named = [bool(lines_with(line, slurm, "arguments")) for line in failure_lines(text)]
    assert named == [True, True]


@pytest.mark.parametrize("dry_run", [(), ("--dry-run",)])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("plugin: MultiProc\nplugin_args: {n_procs: '1'}", ["n_procs", "number"]),
        ("plugin: MultiProc\nplugin_args: {n_procs: 0}", ["n_procs", "number"]),
        ("plugin: MultiProc\nplugin_args: {memory_gb: 4G}", ["memory_gb"]),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [-p, short]}", ["sbatch_args"]),
        ("plugin: SLURM\nplugin_args: [1]", ["plugin_args"]),
        ("plugin: SLURMGraph", ["SLURMGraph", "before"]),
        ("plugin: Slurm", ["Nipype", "plugin"]),
        ("plugin: [", ["read"]),
    ],
)
def test_a_bad_file_is_the_cause(app, dataset, tmp_path, out, content, cause, dry_run):
    (tmp_path / "bad.yml").write_text(content)
    text = app(dataset, out, *FAST, "--use-plugin", tmp_path / "bad.yml", *dry_run, expect=2)
    assert lines_with(text, "bad.yml", *cause)
    assert not out.exists()


def test_no_scheduler_here(app, dataset, slurm, out, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert lines_with(
        app(dataset, out, *FAST, "--use-plugin", slurm, "--dry-run"), "sbatch", "PATH"
    )
    assert lines_with(app(dataset, out, *FAST, "--use-plugin", slurm, expect=2), "sbatch", "PATH")
