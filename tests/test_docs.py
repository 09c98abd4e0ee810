"""The manual's examples run, its links lead somewhere, and it names every option and flag."""

import doctest
import inspect
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import FunctionType

import nibabel as nib
import numpy as np
import pytest

import bids_mixmod
from bids_mixmod import interfaces, reports, workflows
from bids_mixmod.api import Segmentation
from bids_mixmod.cli import app, fit
from bids_mixmod.example import write_example
from bids_mixmod.flags import FLAGS
from bids_mixmod.settings import MODELS

from support import BIN, one, peak, table

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
TUTORIAL = "docs/tutorial.md"
RESTING_PAGES = ("group_ica.html", "sub-02.html", "group.html", "group_tests.html")
#: The other pages with examples, and what those leave in demo/.
GUIDES = {
    "docs/one-map.md": ["plain/report.html"],
    "docs/task-study.md": ["task/sub-01.html", "task/group.html"],
    "docs/group-tests.md": ["tests/group_tests.html"],
    "docs/resting-study.md": ["dualreg/sub-01.html", "ica/sub-01.html"],
    "docs/python.md": ["motor.png", "fit.png", "work/group/fit", "nipype/sub-01"],
}
#: The most words, as `wc -w` counts them, in the README and the pages that are not generated.
MOST_WORDS = 23_800


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def scripts_of(page, after_tutorial=False):
    """Return a page's examples. Those in Python that read the tutorial's results come apart."""
    shell = [("bash", "-ec", block) for block in blocks(page, "sh")]
    # One interpreter imports nilearn once. Each block still starts with no names.
    python = [
        f"exec({block!r}, {{}})"
        for block in blocks(page, "python")
        if after_tutorial == (page != TUTORIAL and "demo/rest" in block)
    ]
    return ([] if after_tutorial else shell) + (
        [(sys.executable, "-c", "\n".join(python))] if python else []
    )


def run_all(scripts, folder):
    """Return what the scripts print."""
    environment, printed = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, ""
    for script in scripts:
        done = subprocess.run(script, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        printed += done.stdout + done.stderr
    return printed


@pytest.mark.slow
def test_the_tutorial_runs_and_tells_the_truth(tmp_path):
    printed = run_all(scripts_of(TUTORIAL), tmp_path)
    assert printed.count("Flagged fits") == 1 and "component 1: thresholded" in printed
    assert (tmp_path / "demo/figure.png").stat().st_size > 10_000
    assert all((tmp_path / "demo/rest" / name).exists() for name in RESTING_PAGES)
    for root, *lines in (tree.splitlines() for tree in blocks(TUTORIAL, "text")):
        for name in (line.split("── ")[1].split()[0].replace("…", "*") for line in lines):
            assert list((tmp_path / root).rglob(name)), name
    assert blocks(TUTORIAL, "tsv")[0] in printed
    rows = table(one(tmp_path / "demo/rest/group", "*test-group*_clusters.tsv"))
    (found,) = (row for row in rows if float(row["min_true_share"]))
    assert found["sign"] == "negative" and math.dist(peak(found), (0, 52, 4)) < 22  # Two SDs.

    later = [script for page in GUIDES for script in scripts_of(page, after_tutorial=True)]
    assert "patient minus control" in run_all(later, tmp_path)
    assert len(table(tmp_path / "demo/networks.tsv")) == 12 * (4 + 6)


@pytest.mark.slow
def test_the_examples_in_the_help_run(tmp_path):
    ending = app.build_parser().format_help().split("examples:")[1]
    commands = re.findall(r"^ +(bids-mixmod.*)", ending, re.MULTILINE)
    run_all(
        [
            ("bash", "-ec", f"{c} --dry-run" if "participant" in c else c)
            for c in commands
            if "group" not in c
        ],
        tmp_path,
    )
    for line in re.findall(
        r"^ +bids-mixmod-fit (.*)", fit.build_parser().format_help(), re.MULTILINE
    ):
        assert fit.build_parser().parse_args(line.split()).maps
    assert re.findall(r"^  (\w+)  +\S", app.build_parser().epilog, re.MULTILINE) == list(MODELS)


@pytest.mark.slow
def test_the_reference_follows_the_docstrings(tmp_path):
    script = sys.executable, ROOT / "scripts/write_reference.py"
    assert run_all([script], tmp_path) == PAGES[ROOT / "docs/reference.md"]


def public():
    """Return every public name, and the public members of the classes that users get back."""
    found = {"Segmentation": Segmentation}
    for module in (bids_mixmod, interfaces, reports, workflows):
        found |= {name: getattr(module, name) for name in module.__all__}
    for name in ("MixtureFit", "SpatialFit", "ICAFit"):
        kinds = property | classmethod | FunctionType
        own = vars(found[name]).items()
        found |= {f"{name}.{k}": v for k, v in own if isinstance(v, kinds) and k[0] != "_"}
    return found


@pytest.fixture(scope="module")
def example_data(tmp_path_factory):
    write_example(root := tmp_path_factory.mktemp("example"))
    return root


@pytest.fixture(scope="module")
def example(example_data):
    patterns = {"z_map": "*real_statmap", "components": "*_components", "bold": "*_bold"}
    files = {key: one(example_data / "sub-01", f"{text}.nii.gz") for key, text in patterns.items()}
    return {key: str(path) for key, path in files.items()} | {
        "networks": str(one(example_data, "*_networks.nii.gz")),
        "effects": sorted(map(str, example_data.rglob("*_stat-effect_*.nii.gz"))),
        "table": str(example_data / "participants.tsv"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", public())
def test_every_public_name_has_an_example_that_holds(name, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("nipype"), "handlers", [])
    names = {"np": np, "nib": nib, "Path": Path, **public(), **example}
    text = inspect.cleandoc(public()[name].__doc__)
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert tried and not failed


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES)
def test_examples_run(tmp_path, example_data, page):
    shutil.copytree(example_data, tmp_path / "demo/data")
    # What a guide repeats of the tutorial, word for word, has been run there.
    run_all([s for s in scripts_of(page) if s not in scripts_of(TUTORIAL)], tmp_path)
    assert [path for path in GUIDES[page] if not (tmp_path / "demo" / path).exists()] == []


def test_every_page_with_examples_is_run():
    pages = {path.relative_to(ROOT).as_posix() for path in PAGES}
    assert set(filter(scripts_of, pages)) == {TUTORIAL, *GUIDES}


def test_commands_for_the_readers_own_data_parse():
    parsers = {"bids-mixmod": app.build_parser(), "bids-mixmod-fit": fit.build_parser()}
    pattern = r"(?:^\$ |\| `)(bids-mixmod(?:-fit)?) ([^`#\n]+)"
    commands = re.findall(pattern, "".join(PAGES.values()), re.MULTILINE)
    assert commands
    for name, arguments in commands:
        parsers[name].parse_args(shlex.split(arguments))


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = Path(os.path.normpath(page.parent / target)) if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_stays_short():
    written = (text for path, text in PAGES.items() if path.name != "reference.md")
    assert sum(len(text.split()) for text in written) < MOST_WORDS


def test_names_every_option_and_flag():
    usage, outputs = (PAGES[ROOT / "docs" / name] for name in ("usage.md", "outputs.md"))
    for action in (*app.build_parser()._actions, *fit.build_parser()._actions):
        if action.option_strings and action.dest not in ("help", "version"):
            assert any(re.search(rf"[ `]{flag}\b", usage) for flag in action.option_strings)
    assert [flag for flag in FLAGS if f"`{flag}`" not in outputs] == []
