"""The commands that cluster/submit.sh runs. Slurm, Apptainer and the app are stand-ins here."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from bids_mixmod.cli.app import build_parser
from bids_mixmod.cli.arguments import read_settings
from bids_mixmod.options import Command, Stage
from bids_mixmod.settings import RUN_STAGES, options_of

from support import script

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs GNU find and Bash 4")
SUBMIT = Path(__file__).parents[2] / "cluster/submit.sh"
#: Runs each job at once, as the array's only task. It exports variables as Slurm's manual says.
SBATCH = """
folder=$(dirname "$0") export=${SBATCH_EXPORT:-ALL}
echo "$*" >>"$folder/submitted"
until [[ $1 = */job.sh ]]; do
    [[ $1 = --export=* ]] && export=${1#*=}
    shift
done
[ "$export" = ALL ] || set -- env -i PATH="$PATH" "$@"
SLURM_ARRAY_TASK_ID=0 "$@" >&2
wc -l <"$folder/submitted"
"""
#: Notes its command, and names the maps as a group ICA does.
PROGRAM = """
printf '%q ' "${APPTAINER_BIND:-}" "${0##*/}" "$@" >>"$(dirname "$0")/commands"
echo >>"$(dirname "$0")/commands"
echo "Group maps: /maps.nii.gz (4 components)"
"""


@pytest.fixture
def submit(tmp_path):
    """Return a function that submits a study, and returns the words of each job's command."""
    for label in ("01", "02", "03"):
        (tmp_path / f"data/sub-{label}").mkdir(parents=True)
    script(tmp_path / "bin/sbatch", SBATCH)
    script(tmp_path / "bin/apptainer", PROGRAM)
    script(tmp_path / "bin/bids-mixmod", PROGRAM)

    def submit(options, **variables):
        environment = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", **variables}
        words = [SUBMIT, "data", "out", *shlex.split(options)]
        subprocess.run(words, cwd=tmp_path, env=environment, check=True, capture_output=True)
        return [shlex.split(line) for line in (tmp_path / "bin/commands").read_text().splitlines()]

    return submit


def settings_of(command):
    """Return the settings that the app reads from a job's command. It must accept them."""
    start = next(index for index, word in enumerate(command) if word.endswith("/data"))
    return read_settings(build_parser().parse_args(command[start:]), Command.APP)


def test_jobs_get_their_variables_where_a_site_exports_none(submit, tmp_path):
    (tmp_path / "some.txt").write_text("sub-01\n03\n")
    variables = {"IMAGE": "x.sif", "APPTAINER_BIND": "/a,/b", "GROUP_ICA": "4", "SEED": "7"}
    variables |= {"PARTICIPANTS": "some.txt", "PER_TASK": "2", "SBATCH_EXPORT": "NONE"}
    commands = submit("--test mean", **variables)
    assert [command[:2] for command in commands] == [["/a,/b", "apptainer"]] * 4
    ica, array, summary, tests = map(settings_of, commands)
    assert (ica.ica, ica.seed) == (4, 7)
    assert array.group_maps == summary.group_maps == tests.group_maps == Path("/maps.nii.gz")
    assert ica.participants == array.participants == tests.participants == ("01", "03")


def test_the_tests_come_last_and_each_job_gets_what_it_can_use(submit, tmp_path):
    options = (
        "--covariates age 'head size' --smooth=6 --guide group --test mean group --seed 3 "
        "--difference session 2 1 --table t.csv --permutations=99 --confounds 'trans_*' -t rest"
    )
    ica, array, summary, tests = map(settings_of, submit(options, GROUP_ICA="auto"))
    assert ica.given == {"tasks", "smooth", "confounds", "ica", "seed"}
    assert array.given == {"tasks", "smooth", "confounds", "guide", "group_maps", "participants"}
    assert summary.given == {"tasks", "guide", "group_maps"}
    assert tests.given == {"tasks", "group_maps", "seed", *options_of(Stage.TESTING)}
    assert (tests.tests, tests.covariates) == (("mean", "group"), ("age", "head size"))
    assert ica.seed == tests.seed == 3
    assert "--dependency afterany:3 " in (tmp_path / "bin/submitted").read_text().splitlines()[3]


def test_single_run_ica_is_for_the_array_alone(submit):
    options = "--ica 4 --seed 3 --smooth 6 --high_pass 100 --confounds a b --test mean"
    array, summary, tests = map(settings_of, submit(options))
    assert array.given == {"participants", *options_of(*RUN_STAGES)} - {"group_maps"}
    assert (summary.given, tests.given) == (set(), {"tests"})


@pytest.mark.parametrize(
    ("options", "array_fdr", "tests_fdr"),
    [
        ("--fdr 0.05 --test mean", 0.05, 0.05),
        ("--test mean --fdr 0.01", None, 0.01),
        ("--threshold 0.9 --test=mean --fdr=0.01", None, 0.01),
        ("--fdr 0.05 --test mean --threshold 0.9", 0.05, None),
    ],
)
def test_a_threshold_after_test_is_for_the_tests_alone(submit, options, array_fdr, tests_fdr):
    array, _, tests = map(settings_of, submit(options))
    assert (array.fdr, tests.fdr) == (array_fdr, tests_fdr)


def test_submits_no_tests_unless_asked(submit):
    assert [command[4:] for command in submit("")] == [
        ["participant", "--participant-label=01"],
        ["group"],
    ]


def test_refuses_an_option_of_the_tests_without_test(submit, tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        submit("--covariates age")
    assert refusal.value.stderr == b"--covariates needs --test.\n"
    assert not (tmp_path / "bin/submitted").exists()
