"""Spaces in every spelling, their cohorts, and the templates' grids."""

import json
import zipfile

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod.derivatives import naming
from bids_mixmod.images import templates
from bids_mixmod.interfaces import ResampleToMNI
from bids_mixmod.spaces import TEMPLATES, Space

from support import (
    BRAIN,
    assert_valid,
    brain_map,
    counts,
    func,
    lines_with,
    load,
    one,
    refusal,
    results,
    save,
)

INFANT = "MNIInfant"


def z_map(root, space, subject="01"):
    return save(func(root, subject, f"task-a_space-{space}_contrast-c_stat-z_statmap.nii.gz"))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{INFANT}{cohort}" for cohort in (":cohort-2", "+2", "_cohort-02", "cohort2")),
        f"space-{INFANT}:res-1:cohort-2",
        f"tpl-{INFANT}/cohort-2/",
    ],
)
def test_cohorts_in_each_form(text):
    space = Space.parse(text)
    assert space == Space(INFANT, "2") == Space.parse(str(space))
    assert space == Space.of({"space": f"{INFANT}+2"}) != Space.of({"space": f"{INFANT}+12"})


@pytest.mark.parametrize(
    ("option", "chosen"),
    [
        ("MNI152NLin6Asym", {0, 1, 2}),
        ("MNI152NLin6ASym:res-2", {0}),
        ("MNI152NLin6Asym:res-1:res-native", {1, 2}),
        ("MNI152NLin6Sym", {3}),
        (INFANT, {4, 5}),
        (f"{INFANT}+1", {4}),
        (f"{INFANT}:cohort-11", {5}),
        ("anat", {6}),
        ("func", {7, 8}),
        ("fsaverage:den-10k", {9}),
        ("fsLR:den-91k", {10}),
    ],
)
def test_what_an_option_selects(option, chosen):
    files = [
        {"space": "MNI152NLin6Asym", "res": "02"},
        {"space": "MNI152NLin6Asym", "res": "1"},
        {"space": "MNI152NLin6ASym"},
        {"space": "MNI152NLin6Sym"},
        {"space": INFANT, "cohort": "1"},
        {"space": f"{INFANT}+11"},
        {"space": "T1w"},
        {"space": "run"},
        {},
        {"space": "fsaverage5"},
        {"space": "fsLR", "den": "91k"},
        {"space": "fsLR", "den": "170k"},
    ]
    assert {
        k for k, entities in enumerate(files) if Space.parse(option).selects(entities)
    } == chosen


def test_messages_show_the_whole_option(app, dataset, out):
    run = dataset, out, "participant", "--space"
    assert lines_with(
        app(*run, "MNI152NLin6Asym:res-2", expect=2), "--space", "MNI152NLin6Asym:res-2", "excludes"
    )
    assert lines_with(app(*run, "MNI152NLin6Asym:2mm", expect=2), "MNI152NLin6Asym:2mm", "cohort-N")


def test_every_mni_template_of_templateflow_has_grids():
    skeleton = templates.bundled_file("templateflow", "conf/templateflow-skel.zip")
    with zipfile.ZipFile(skeleton) as archive:
        names = {name.partition("/")[0][4:] for name in archive.namelist() if "tpl-MNI" in name[:7]}
        assert names <= set(TEMPLATES)
        for name in names:
            description = json.loads(archive.read(f"tpl-{name}/template_description.json"))
            for entry in (e for key, e in description.get("res", {}).items() if key.isdecimal()):
                grid = templates.template_grid(name, entry["zooms"][0])
                assert [*grid.shape, *grid.affine[:3, 3]] == entry["shape"] + entry["origin"]
            for size in (2, 3, 4):
                grid = templates.template_grid(name, size)
                corners = nib.affines.apply_affine(grid.affine, [[0, 0, 0], grid.shape])
                assert (corners[0] <= [-75, -110, -70]).all() and (corners[1] >= [75, 75, 85]).all()


@pytest.mark.slow
def test_cohorts_stay_apart_from_mask_to_group(app, tmp_path, out):
    root = tmp_path / "data"
    for subject, space in enumerate([f"{INFANT}_cohort-1"] * 2 + [f"{INFANT}+2"] * 2):
        z_map(root, space, subject)
    half = BRAIN & (np.indices(BRAIN.shape)[0] < 12)
    save(func(root, 0, f"task-a_space-{INFANT}+1_desc-brain_mask.nii.gz"), half)
    save(func(root, 1, f"task-a_space-{INFANT}_cohort-2_desc-brain_mask.nii.gz"), half)
    assert "without --resolution" in app(root, out, "participant", "--no-reports")
    assert np.array_equal(load(one(out / "sub-0", "*_dseg.nii.gz")) > 0, half)
    assert np.array_equal(load(one(out / "sub-1", "*_dseg.nii.gz")) > 0, BRAIN)
    app(root, out, "participant", "--resolution", 2)
    assert load(one(out / "sub-0", "*_cohort-1_res-2_*_dseg.nii.gz")).shape == (98, 117, 80)
    assert lines_with((out / "sub-0.html").read_text("utf-8"), "2 mm", f"{INFANT}:cohort-1")
    assert counts(app(root, out, "participant", "--resolution", 2)).finished == 4
    app(root, out, "group", "--resolution", 2)
    assert sorted(p.name.partition("_label")[0] for p in out.glob("group/*pos*.nii.gz")) == [
        f"task-a_space-{INFANT}+2_res-2",
        f"task-a_space-{INFANT}_cohort-1_res-2",
    ]
    assert_valid(out)


def test_results_with_the_cohort_in_desc_keep_their_names(app, runs, tmp_path, out, monkeypatch):
    root, _ = runs
    for path in root.rglob("*_bold.nii"):
        path.rename(path.with_name(path.name.replace("MNI152NLin6Asym", f"{INFANT}_cohort-1")))
    run = root, out, "participant", "--group-maps", save(tmp_path / "maps.nii"), "--no-reports"
    with monkeypatch.context() as as_version_1:
        as_version_1.setattr(naming, "_KEPT", [key for key in naming._KEPT if key != "cohort"])
        app(*run)
    before = results(out)
    assert counts(app(*run)).finished == 2
    assert results(out) == before and not list(out.rglob("*cohort*"))


def test_cpacs_spelling_is_resampled_unasked(app, tmp_path, out):
    z_map(tmp_path / "data", "MNI152NLin6ASym")
    app(tmp_path / "data", out, "participant", "--no-reports")
    assert load(one(out, "*_dseg.nii.gz")).shape == (91, 109, 91)


def test_a_given_mask_in_another_space_is_doubted(fit_files, tmp_path, out):
    mask = save(tmp_path / f"tpl_space-{INFANT}+2_mask.nii", BRAIN)
    for cohort in (1, 2):
        path = z_map(tmp_path, f"{INFANT}_cohort-{cohort}")
        text = fit_files(path, "--mask", mask, "-o", out, "--no-reports")
        assert bool(lines_with(text, "Warning", path, mask)) == (cohort == 1)


def test_other_templates_for_plain_files_and_nodes(fit_files, tmp_path, out):
    path = save(tmp_path / "map.nii")
    fit_files(path, "-o", out, "--resolution", 2, "--space", "MNIPediatricAsym+3", "--no-reports")
    labels = one(out, "map_space-MNIPediatricAsym_cohort-3_res-2_*dseg.nii.gz")
    assert load(labels).shape == (99, 117, 95)
    assert lines_with(
        fit_files(path, "-o", out, "--space", "T1w", expect=2), "--space", "T1w", "MNI152NLin6Asym"
    )
    assert ResampleToMNI(space="MNI152NLin6ASym:res-2").inputs.space == "MNI152NLin6Asym"
    with refusal(Exception, "T1w", "MNI152NLin6Asym"):
        ResampleToMNI(space="T1w")


@pytest.mark.parametrize(
    ("maps", "options", "expected"),
    [
        (f"tpl-{INFANT}_cohort-1_maps", (), "cohort-1"),
        (f"maps_space-{INFANT}+11", (), "cohort-11"),
        (f"tpl-{INFANT}_maps", ("--space", f"{INFANT}:cohort-11"), "cohort-11"),
        (f"tpl-{INFANT}_cohort-1_maps", ("--space", INFANT), "cohort-1"),
        (f"tpl-{INFANT}_maps", (), None),
        ("maps", ("--space", INFANT), None),
        (f"tpl-{INFANT}_cohort-2_maps", (), None),
        (f"tpl-{INFANT}_cohort-1_maps", ("--space", f"{INFANT}+11"), None),
    ],
)
def test_group_maps_take_runs_of_their_cohort(app, tmp_path, out, maps, options, expected):
    for cohort in (1, 11):
        rest = f"task-a_space-{INFANT}_cohort-{cohort}_desc-preproc_bold.nii.gz"
        save(func(tmp_path / "data", rest=rest), brain_map()[..., None])
    options = "--dry-run", "--group-maps", save(tmp_path / f"{maps}.nii.gz"), *options
    text = app(tmp_path / "data", out, "participant", *options, expect=0 if expected else 2)
    taken = [line for line in text.splitlines() if line.startswith("taken")]
    assert [f"_{expected}_" in line for line in taken] == ([True] if expected else [])
