"""The manual's examples run, its links lead somewhere, and it names every option and flag."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bids_mixmod.cli import app, fit
from bids_mixmod.mixture.flags import FLAGS

from support import BIN

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def test_examples_run(tmp_path):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    pages = "usage", "dual-regression", "spatial", "ica"
    shell = [block for page in pages for block in blocks(f"docs/{page}.md", "sh")]
    shell += [block for block in blocks("README.md", "sh") if "--ica" in block]
    scripts = [("bash", "-ec", block) for block in shell]
    scripts += [(sys.executable, "-c", block) for block in blocks("docs/python.md", "python")]
    for script in scripts:
        done = subprocess.run(script, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    for made in (
        "out/group.html",
        "plain/report.html",
        "dualreg/group.html",
        "spatial/sub-01.html",
        "paper/group.html",
        "ica/group_ica.html",
        "fit.png",
        "nipype/sub-01",
    ):
        assert (tmp_path / "demo" / made).exists()


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = Path(os.path.normpath(page.parent / target)) if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_names_every_option_and_flag():
    usage, outputs = (PAGES[ROOT / "docs" / name] for name in ("usage.md", "outputs.md"))
    for action in (*app.build_parser()._actions, *fit.build_parser()._actions):
        if action.option_strings and action.dest not in ("help", "version"):
            assert any(re.search(rf"[ `]{flag}\b", usage) for flag in action.option_strings)
    assert [flag for flag in FLAGS if f"`{flag}`" not in outputs] == []
