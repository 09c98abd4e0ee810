"""Staleness passes down, and everything that a step reads counts."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Node
from scipy.io import savemat

from bids_mixmod.interfaces import BGIM, DualRegression

from support import AFFINE, MNI, NATIVE, SHAPE, brain_map, group_table, one, save, table, z_map

pytestmark = pytest.mark.slow
ICA = "group", "--resolution", "native", "--confounds", "trans_*", "--high-pass", 100, "--ica"


@pytest.fixture
def study(app, tmp_path):
    """A group ICA with its dual regressions and their group maps, beside unrelated z maps."""
    root = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "stored")
    data, out = root / "data", root / "out"
    for subject in ("01", "02"):
        z_map(data, subject, "b")
    app(data, out, *NATIVE, "--task-id", "b")
    app(data, out, "group")
    return data, out


def marked(out):
    sidecars = out.glob("group/*.json")
    return {path.name for path in sidecars if "Outdated" in json.loads(path.read_text())}


@pytest.mark.parametrize("reports", [(), ("--no-reports",)])
def test_a_new_group_ica_outdates_what_was_made_from_the_old(app, study, reports):
    data, out = study
    old = set(out.glob("group/reductions/*"))
    said = app(data, out, *ICA, 3, "--overwrite", *reports)
    assert all(f"{subject}_task-rest_{MNI}_desc-dualreg+bgim" in said for subject in ("01", "02"))
    assert "group_metrics.tsv is outdated" in said
    assert marked(out) == {
        "group_metrics.json",
        *(p.name for p in out.glob("group/*dualreg*.json")),
    }
    assert 'id="outdated"' in (out / "group.html").read_text("utf-8")
    page = (out / "sub-02.html").read_text("utf-8")
    assert ('id="outdated"' if reports else "group maps have changed") in page
    new = set(out.glob("group/reductions/*"))
    assert len(new) == 2 and not new & old

    components = one(out / "group", "*_components.nii.gz")
    cleaning = *ICA[3:-1], "--smooth", 6
    app(data, out, *NATIVE, "--group-maps", components, *cleaning)
    assert "outdated" not in app(data, out, "group")
    assert not marked(out) and not (out / "problems").exists()
    assert not [page for page in out.glob("*.html") if 'id="outdated"' in page.read_text("utf-8")]
    assert sum("dualreg" in row["result"] for row in group_table(out)) == 6


def test_another_groups_working_files_stay(app, study, stored_version):
    data, out = study
    old = set(out.glob("group/reductions/*"))
    for path in data.glob("sub-*/func/*task-rest*"):
        shutil.copy(path, path.with_name(path.name.replace("task-rest", "task-film")))
    app(data, out, *ICA, 2, "--task-id", "film", "--no-reports")
    assert old < set(out.glob("group/reductions/*"))
    assert not marked(out)


def test_replacing_a_fit_outdates_the_groups_maps_of_its_kind(app, study):
    data, out = study
    app(data, out, *NATIVE, "--task-id", "b", "--model", "gim", "--no-reports")
    assert not marked(out)
    app(data, out, *NATIVE, "--task-id", "b", "--fdr", 0.01, "--overwrite", "--no-reports")
    assert marked(out) == {"group_metrics.json", *(p.name for p in out.glob("group/task-b*.json"))}


@pytest.mark.parametrize("first", [None, "index\tname\n1\tRight\n2\tLeft\n"])
def test_an_atlas_table_that_appears_or_changes(app, runs, tmp_path, out, first):
    root, _ = runs
    atlas = save(tmp_path / f"{MNI}_dseg.nii.gz", np.int16(1 + (np.indices(SHAPE)[0] > 11)))
    command = root, out, *NATIVE, "--group-maps", atlas, "--no-reports", "--participant-label", "01"

    def names():
        regression = DualRegression(in_file=next(root.rglob("*_bold.nii")), group_maps=atlas)
        maps = Node(regression, "regression", base_dir=tmp_path).run().outputs.maps_file
        app(*command)
        tables = (
            BGIM(in_file=maps).run(cwd=tmp_path).outputs.metrics_file,
            one(out, "*+bgim_metrics.tsv"),
        )
        return [[row["name"] for row in table(Path(path))] for path in tables]

    if first:
        (tmp_path / f"{MNI}_dseg.tsv").write_text(first)
    app(*command, "--model", "gim")
    assert names() == [["Right", "Left"] if first else ["label 1", "label 2"]] * 2
    (tmp_path / f"{MNI}_dseg.tsv").write_text("index\tname\n1\tLeft side\n2\tRight side\n")
    assert names() == [["Left side", "Right side"]] * 2
    app(root, out, "group", "--no-reports")
    assert {row["model"] for row in group_table(out)} == {"bgim"}


def test_the_orientation_file_of_an_analyze_image(fit_files, tmp_path, out):
    nib.Spm99AnalyzeImage(brain_map(), AFFINE).to_filename(path := tmp_path / "map.hdr")
    fit_files(path, "-o", out, "--no-reports")
    before = nib.load(one(out, "*_dseg.nii.gz")).affine
    savemat(tmp_path / "map.mat", {"mat": AFFINE @ np.diag([-1, 1, 1, 1])})
    fit_files(path, "-o", out, "--no-reports")
    assert nib.load(one(out, "*_dseg.nii.gz")).affine[0, 0] == -before[0, 0]
