"""The names that each pipeline writes."""

import json
import re
from importlib.metadata import version
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod.inputs.discovery import discover
from bids_mixmod.inputs.filters import Filters, read_filter_file
from bids_mixmod.inputs.index import find_datasets

from support import AFFINE, BRAIN, MNI, assert_valid, counts, func, lines_with, save

E, F = "sub-01_task-a", "sub-01/func/sub-01_task-a"
HALFPIPE = f"sub-01/func/task-a/{E}_feature-f"
#: For each pipeline: what is taken, with its mask, and what else is there.
TREES = {
    "aroma": (
        {f"{F}_{MNI}_res-2_thresh-0p5_desc-melodic_components": f"{F}_{MNI}_res-2_desc-brain_mask"},
        [
            f"{F}_desc-brain_mask",
            f"{F}_{MNI}_res-1_desc-brain_mask",
            f"{F}_{MNI}_desc-nonaggr_bold",
        ],
    ),
    "tedana": (
        {
            "desc-ICA_stat-z_components": "desc-adaptiveGoodSignal_mask",
            "my_run_desc-ICA_stat-z_components": "my_run_desc-adaptiveGoodSignal_mask",
        },
        [
            *(f"desc-{d}_components" for d in ("ICA", "ICAAccepted", "ICAAveragingWeights")),
            *(f"desc-{d}_stat-z_components" for d in ("ICAAccepted", "PCA")),
            *(f"echo-1_desc-{d}_components" for d in ("ICA", "ICAT2ModelPredictions")),
            "desc-ICAS0_stat-F_statmap",
        ],
    ),
    "fitlins": (
        {
            f"node-run/sub-01/{E}_contrast-aVsB_stat-z_statmap": None,
            f"node-subject/sub-01/{E}_contrast-aVsB_stat-z_statmap": None,
            f"node-subject/sub-01/{E}_contrast-onlyT_stat-t_statmap": None,
            "node-group/contrast-aVsB_stat-z_statmap": None,
        },
        [
            f"node-run/sub-01/{E}_contrast-aVsB_stat-{s}_statmap"
            for s in ("t", "p", "F", "effect", "variance")
        ],
    ),
    "halfpipe": (
        {
            f"{HALFPIPE}_taskcontrast-c_stat-z_statmap": f"{HALFPIPE}_taskcontrast-c_mask",
            f"{HALFPIPE}_map-m_component-1_stat-z_statmap": f"{HALFPIPE}_map-m_component-1_mask",
            f"{HALFPIPE}_map-m_component-2_stat-z_statmap": None,
        },
        [f"{HALFPIPE}_taskcontrast-c_stat-dof_statmap", f"{HALFPIPE}_seed-s_mask"],
    ),
    "cpac": ({"sub-01/ses-1/func/sub-01_ses-1_desc-DualReg_statmap": None}, []),
    "xcpd": ({}, [f"{F}_{MNI}_stat-alff_boldmap", f"{F}_{MNI}_stat-reho_boldmap"]),
}


def write_tree(root, pipeline):
    taken, others = TREES[pipeline]
    for name in {*taken, *filter(None, taken.values()), *others}:
        save(root / f"{name}.nii.gz", BRAIN if name.endswith("mask") else None)
    return root


def taken_from(root, **filters):
    def short(source):
        return source and source.path.relative_to(root).as_posix().removesuffix(".nii.gz")

    decisions = discover(find_datasets(root, []), Filters(**filters), Path("/nowhere"))
    return {short(d.source): short(d.source.mask) for d in decisions if d.taken}


@pytest.mark.parametrize("pipeline", TREES)
def test_each_pipeline(tmp_path, pipeline):
    root = write_tree(tmp_path / "sub-99" / "task-foo" / "run-3", pipeline)
    assert taken_from(root) == TREES[pipeline][0]
    assert taken_from(root, tasks=("foo",)) == {}


@pytest.mark.slow
def test_all_pipelines_at_once_give_a_valid_dataset(app, tmp_path):
    raw = tmp_path / "raw data é"
    for pipeline in TREES:
        write_tree(raw / "derivatives" / pipeline, pipeline)
    write_tree(raw / "derivatives" / "aroma-again", "aroma")
    out = raw / "derivatives" / "mixmod"
    assert counts(app(raw, out, "participant", "--resolution", "6")).fitted == 12
    assert {path.name.removesuffix("+bgim_dseg.tsv") for path in out.rglob("*_dseg.tsv")} == {
        f"{E}_{MNI}_res-6mm_desc-melodic+aroma",
        f"{E}_{MNI}_res-6mm_desc-melodic+aromaagain",
        "task-unknown_desc-ICA+z",
        "task-unknown_desc-ICA+myrun+z",
        f"{E}_desc-aVsB+z+noderun",
        f"{E}_desc-aVsB+z+nodesubject",
        f"{E}_desc-onlyT+t",
        "task-unknown_desc-aVsB+z",
        f"{E}_desc-f+c+z",
        f"{E}_desc-f+m+1+z",
        f"{E}_desc-f+m+2+z",
        "sub-01_ses-1_task-unknown_desc-DualReg",
    }
    assert counts(app(raw, out, "participant", "--resolution", "6")).finished == 12
    listing = app(raw, tmp_path / "other", "participant", "--dry-run")
    assert listing.count("taken  ") == 12
    assert lines_with(listing, out, "output", "bids-mixmod")
    assert lines_with(listing, re.compile(r"stat-p_statmap.nii.gz.*stat-p\b"))
    assert not (tmp_path / "other").exists()
    assert_valid(out)


@pytest.mark.slow
def test_a_later_pipeline_never_takes_an_earlier_ones_name(app, tmp_path, out):
    for seed, parent in enumerate("ab"):
        save(func(tmp_path / parent / "melodic"))
        app(
            tmp_path,
            out,
            "participant",
            "-d",
            f"x={tmp_path / parent}/melodic",
            "--resolution",
            "6",
        )
        assert len(list(out.rglob("*_dseg.tsv"))) == seed + 1
    assert (
        counts(
            app(
                tmp_path, out, "participant", "--resolution", "6", "-d", *tmp_path.glob("?/melodic")
            )
        ).finished
        == 2
    )


@pytest.mark.slow
def test_names_that_differ_only_in_what_outputs_drop(app, tmp_path, out):
    for rest in (
        *(f"{MNI}_res-{res}_components.nii.gz" for res in (1, 2)),
        *(f"desc-x_{tail}" for tail in ("components.nii", "components.nii.gz", "statmap.nii")),
        *(f"contrast-{c}_stat-z_statmap.nii" for c in ("a_b", "a-b", "ab", "AB")),
    ):
        save(func(tmp_path / "data", rest=f"task-a_{rest}"))
    assert (
        counts(
            app(tmp_path / "data", out, "participant", "--resolution", "6", "--no-reports")
        ).fitted
        == 9
    )
    assert len({path.name.lower() for path in out.rglob("*_dseg.tsv")}) == 9
    assert_valid(out)


@pytest.mark.slow
def test_a_tree_written_by_nilearn(app, tmp_path, out):
    import pandas as pd
    from nilearn import glm, interfaces

    rng = np.random.default_rng(0)
    bold = nib.Nifti1Image(100 + rng.normal(size=(*BRAIN.shape, 40)), AFFINE)
    mask = nib.Nifti1Image(BRAIN.astype(np.uint8), AFFINE)
    events = pd.DataFrame({"onset": [0, 20, 40, 60], "duration": 8, "trial_type": list("abab")})
    model = glm.first_level.FirstLevelModel(t_r=2, mask_img=mask, minimize_memory=False)
    save_glm = getattr(glm, "save_glm_to_bids", None) or interfaces.bids.save_glm_to_bids
    save_glm(model.fit(bold, events), ["a - b"], out_dir=tmp_path / "glm", prefix=E)
    written = None if version("nilearn").startswith("0.11.") else f"sub-01/{E}_mask"
    assert taken_from(tmp_path / "glm") == {f"sub-01/{E}_contrast-aMinusB_stat-z_statmap": written}
    app(tmp_path / "glm", out, "participant")
    assert_valid(out)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"stat": ["p", "t"], "contrast": "aVsB"}, ["p", "t"]),
        ({"statmap": {"stat": "effect", "subject": "01", "run": None}, "t1w": {}}, ["effect"]),
        ({"contrast": "aVsB", "subject": "*"}, ["z", "z"]),
    ],
)
def test_filter_file(tmp_path, encoding, query, expected):
    path = tmp_path / "filter.json"
    path.write_text(json.dumps(query, indent=1), encoding=encoding, newline="\r\n")
    taken = taken_from(write_tree(tmp_path / "data", "fitlins"), queries=read_filter_file(path))
    assert sorted(name.split("stat-")[1].split("_")[0] for name in taken) == expected


def test_participants_are_matched_whole(tmp_path):
    for subject in ("1", "10", "01"):
        save(func(tmp_path, subject))
    assert [name[:6] for name in taken_from(tmp_path, participants=("1",))] == ["sub-1/"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "description",
    ['{"DatasetType": "derivative", "GeneratedBy": 3}', "[1]", "{broken", '\ufeff{"Name": "x"}'],
)
def test_odd_descriptions_and_sidecars_cost_a_warning_at_most(app, dataset, out, description):
    (dataset / "dataset_description.json").write_text(description, encoding="utf-8")
    sidecars = [Path(str(func(dataset, s)).replace(".nii.gz", ".json")) for s in ("01", "02")]
    sidecars[0].write_text("{broken")
    sidecars[1].write_text('{\r\n"Description": "Übung"}', encoding="utf-16")
    text = app(dataset, out, "participant", "--resolution", "6", "--no-reports")
    assert lines_with(text, "Warning", sidecars[0], "valid JSON")
    assert counts(text).fitted == 2
    written = json.loads(next(out.glob("sub-02/func/*_dseg.json")).read_text())
    assert written["SourceDescription"] == "Übung"
