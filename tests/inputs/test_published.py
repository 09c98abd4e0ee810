"""Discovery on the names that pipelines publish. Each file in published/ says where it is from."""

import json
from pathlib import Path

import nibabel as nib
import pytest

from bids_mixmod.inputs.confound_tables import ConfoundTables
from bids_mixmod.inputs.discovery import discover
from bids_mixmod.inputs.filters import Filters
from bids_mixmod.inputs.index import find_datasets
from bids_mixmod.inputs.map_names import statistic_in_name
from bids_mixmod.inputs.source import Source
from bids_mixmod.spaces import Space

from support import AFFINE, BRAIN, lines_with, save

C = "space-MNI152NLin6ASym"


def tree(root, pipeline):
    for line in (Path(__file__).parent / f"published/{pipeline}.txt").read_text().splitlines()[1:]:
        (root / line).parent.mkdir(parents=True, exist_ok=True)
        (root / line).write_text("csf\n1\n")
    return root


def short(source):
    """Return a name without what tells the run."""
    if source is None:
        return None
    words = source.path.name.partition(".")[0].split("_")
    return "_".join(w for w in words if not w.startswith(("sub-", "ses-", "task-", "run-", "acq-")))


def taken(root, runs=None, **filters):
    decisions = discover(find_datasets(root, []), Filters(**filters), Path("/nowhere"), runs)
    return [decision.source for decision in decisions if decision.taken]


def with_masks(sources):
    return {short(source): short(source.mask) for source in sources}


@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        ("fmriprep", {}),
        ("xcpd", {}),
        ("aroma", {"space-MNI152NLin6Asym_res-2_thresh-0p5_desc-melodic_components": None}),
        ("tedana", {"desc-ICA_stat-z_components": "desc-adaptiveGoodSignal_mask"}),
        (
            "fitlins",
            {
                "space-MNI152NLin2009cAsym_contrast-word_stat-z_statmap": None,
                "contrast-word_stat-z_statmap": None,
            },
        ),
        ("cpac", {f"desc-{d}Reg_statmap": f"{C}_desc-bold_mask" for d in ("Dual", "Mult")}),
    ],
)
def test_maps(tmp_path, pipeline, expected):
    assert with_masks(taken(tree(tmp_path, pipeline))) == expected


@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        *((pipeline, {}) for pipeline in ("aroma", "tedana", "fitlins", "xcpd")),
        (
            "fmriprep",
            {f"echo-{k}_desc-preproc_bold": "space-run_desc-brain_mask" for k in (1, 2, 3)}
            | {
                f"space-{space}_desc-preproc_bold": f"space-{space}_desc-brain_mask"
                for space in ("MNI152NLin2009cAsym", "MNI152NLin6Asym", "T1w")
            },
        ),
        (
            "cpac",
            {"desc-preproc_bold": "desc-brain_mask"}
            | {
                f"{C}_reg-{strategy}_desc-preproc_bold": f"{C}_desc-bold_mask"
                for strategy in ("36Parameter", "aCompCor")
            },
        ),
    ],
)
def test_volume_runs(tmp_path, pipeline, expected):
    runs = taken(tree(tmp_path, pipeline), "volume")
    assert with_masks(runs) == expected
    assert all(run.mask.path.parent.name == "func" for run in runs)


def test_every_run_of_fmriprep_finds_its_table(tmp_path):
    root = tree(tmp_path, "fmriprep")
    (dense,) = taken(root, "CIFTI")
    assert short(dense) == "space-fsLR_den-91k_bold"
    for run in (dense, *taken(root, "volume")):
        table = ConfoundTables([root], root).of(run, ["csf"]).path
        assert run.path.name.startswith(table.name.partition("_desc")[0])


def test_denoised_runs_by_a_filter(tmp_path):
    query = {"desc": ["denoised"], "space": ["MNIInfant+1"]}
    (run,) = taken(tree(tmp_path, "xcpd"), "volume", queries=(query,))
    assert run.name.space == Space("MNIInfant", "1")


def test_cpacs_forks_and_native_maps(tmp_path):
    func = tmp_path / "sub-1/func"
    for name in (
        f"{C}_desc-preproc-2_bold",
        f"{C}_desc-bold1_mask",
        "part-phase_desc-preproc_bold",
    ):
        save(func / f"sub-1_{name}.nii.gz")
    assert with_masks(taken(tmp_path, "volume")) == {
        f"{C}_desc-preproc-2_bold": f"{C}_desc-bold1_mask"
    }
    native = nib.affines.from_matvec(AFFINE[:3, :3], [5, 5, 5])
    save(func / "sub-1_space-bold_desc-brain_mask.nii.gz", BRAIN, native)
    save(func / "sub-1_desc-DualReg_statmap.nii.gz", affine=native)
    assert with_masks(taken(tmp_path)) == {"desc-DualReg_statmap": "space-bold_desc-brain_mask"}


def test_an_unread_format_is_left_by_name(app, tmp_path, out):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/sub-1_stat-z_statmap.mnc.gz").write_text("CDF")
    assert lines_with(app(tmp_path / "data", out, "participant", expect=2), 1, "MINC")


def test_validation_can_be_skipped(app, dataset, out):
    (dataset / "dataset_description.json").write_text(json.dumps({}))
    for flag in ("--skip-bids-validation", "--skip_bids_validation"):
        assert app(dataset, out, "participant", "--dry-run", flag).count("taken ") == 2


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (
            "effect",
            "cope1 pe12 varcope3 res4d sigmasquareds mean_random_effects_var1 sub-01_cope2 "
            "cope1_flirt dr_stage2_ic0003 dr_stage2_subject00012 melodic_oIC out_glm_cope "
            "out_glm_pe out_glm_cope_tstat1 palm_vox_cope_c1 wcon_0001 var_filtered_func_data",
        ),
        ("z", "zstat1 cope1_zstat1 flanker_cope1_zstat"),
        ("t", "dr_stage3_ic0001_tstat1 out_tstat2"),
        (None, "melodic_IC dr_stage2_subject00012_Z cope1_z telescope1 sub-1_acq-pe1_statmap"),
    ],
)
def test_fsls_raw_effects(kind, names):
    for name in names.split():
        for ending in (".nii.gz", ".dtseries.nii"):
            stat = statistic_in_name(Source.at(Path(name + ending), Path()))
            assert (stat and stat.kind) == kind, name
