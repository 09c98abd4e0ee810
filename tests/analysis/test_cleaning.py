"""Steady volumes, confounds, smoothing and drifts, from the table to the sidecars."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.image import smooth_img
from nipype import Node
from scipy import stats

from bids_mixmod.analysis.confounds import non_steady_volumes, read_confounds
from bids_mixmod.errors import InputError
from bids_mixmod.inputs.timing import repetition_time
from bids_mixmod.interfaces import DualRegression

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    brain_maps,
    changed_settings,
    counts,
    func,
    group_counts,
    lines_with,
    load,
    one,
    refusal,
    save,
    table,
)

VOLUMES = 50
TABLE = "task-a_desc-confounds_timeseries.tsv"
MAPS = brain_maps(2) * np.float32([1, 0]) + np.roll(brain_maps(2), 6, 1) * np.float32([0, 1])
RNG = np.random.default_rng(0)
MOTION = RNG.normal(size=VOLUMES)
BOLD = 900 + MAPS @ RNG.normal(size=(2, VOLUMES)) + RNG.normal(size=(*BRAIN.shape, VOLUMES))
BOLD = (BOLD + RNG.normal(size=(*BRAIN.shape, 1)) * np.linspace(0, 4, VOLUMES)).astype(np.float32)
BOLD[..., :2] *= 1 + RNG.random((*BRAIN.shape, 2))
MARKS = {f"non_steady_state_outlier0{k}": np.eye(VOLUMES, dtype=int)[k] for k in (0, 1)}


def write_table(path, columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return path


def write_run(root, subject="01", desc="preproc", affine=AFFINE, **sidecar):
    path = save(func(root, subject, f"task-a_{MNI}_desc-{desc}_bold.nii"), BOLD, affine)
    save(func(root, subject, f"task-a_{MNI}_desc-brain_mask.nii"), BRAIN, affine)
    (root / "task-a_bold.json").write_text(json.dumps({"RepetitionTime": 2} | sidecar))
    return path


def sidecar(out):
    return json.loads(one(out, "*_components.json").read_text())


@pytest.fixture
def options(tmp_path):
    return *NATIVE, "--group-maps", save(tmp_path / f"maps/{MNI}_maps.nii", MAPS)


@pytest.mark.slow
def test_equals_nilearn_and_least_squares(app, tmp_path, out):
    root, affine = tmp_path / "data", AFFINE @ np.diag([0.5, 0.7, 1, 1])
    write_run(root, affine=affine)
    write_table(func(root, rest=TABLE), {"trans_x": MOTION, **MARKS})
    maps = "--group-maps", save(tmp_path / f"{MNI}_maps.nii", MAPS, affine)
    app(root, out, *NATIVE, *maps, "--smooth", 8, "--high-pass", 40, "--confounds", "*")

    def smoothed(data):
        # Padded, since nilearn reflects at the edge of the image.
        padded = np.pad(data * BRAIN[..., None], [(9, 9)] * 3 + [(0, 0)]).astype(float)
        return smooth_img(nib.Nifti1Image(padded, affine), 8).get_fdata()[9:-9, 9:-9, 9:-9][BRAIN]

    y = (smoothed(BOLD[..., 2:]) / smoothed(np.ones((*BRAIN.shape, 1)))).T
    drifts = make_first_level_design_matrix(2.0 * np.arange(48), high_pass=1 / 40).to_numpy()
    y -= drifts[:, :-1] @ np.linalg.lstsq(drifts, y, rcond=None)[0][:-1]
    courses = np.linalg.lstsq(np.c_[MAPS[BRAIN], np.ones(y.shape[1])], y.T, rcond=None)[0][:2].T
    written = np.genfromtxt(one(out, "*_timeseries.tsv"), skip_header=1)
    assert np.isnan(written[:2]).all()
    nuisance = np.c_[MOTION[2:], drifts]
    clean = courses - nuisance @ np.linalg.lstsq(nuisance, courses, rcond=None)[0]
    np.testing.assert_allclose(written[2:], clean + courses.mean(axis=0), atol=1e-5)
    design = np.c_[stats.zscore(courses, ddof=1), MOTION[2:], drifts]
    weights, squares = np.linalg.lstsq(design, y, rcond=None)[:2]
    found = load(one(out, "*_stat-effect_*.nii.gz"))
    np.testing.assert_allclose(found[BRAIN], weights[:2].T, atol=1e-4)
    dof = 48 - design.shape[1]
    t = weights / np.sqrt(np.diag(np.linalg.inv(design.T @ design))[:, None] * squares / dof)
    z = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof))
    np.testing.assert_allclose(load(one(out, "*_components.nii.gz"))[BRAIN], z[:2].T, atol=1e-3)
    assert not found[~BRAIN].any()

    said = {"SmoothingFWHM": 8, "HighPassPeriod": 40, "RepetitionTime": 2}
    assert sidecar(out).items() >= (said | {"NonSteadyStateVolumes": [1, 2]}).items()
    page = (out / "sub-01.html").read_text("utf-8")
    for facts in (("smoothed", "8 mm"), ("drifts", "40 s"), ("steady", "1, 2")):
        assert lines_with(page, *facts)
    assert_valid(out)


@pytest.mark.slow
def test_results_follow_the_table_and_the_sidecar(app, tmp_path, out, options):
    write_run(root := tmp_path / "data")
    run = root, out, *options, "--no-reports", "--high-pass", 60
    app(*run)
    write_table(func(root, rest=TABLE), {"csf": MOTION})
    assert counts(app(*run)).finished == 1
    write_table(func(root, rest=TABLE), {"NonSteadyStateOutlier00": np.eye(VOLUMES)[0]})
    assert counts(app(*run)).fitted == 1
    assert sidecar(out)["NonSteadyStateVolumes"] == [1]
    assert changed_settings(app(*run, "--smooth", 5, expect=2)) == {"SmoothingFWHM": (None, 5)}
    write_run(root, RepetitionTime=3)
    assert lines_with(app(root, out, "group"), "repetition time", re.compile("2 s.*3 s"))
    assert counts(app(*run)).fitted == 1
    assert counts(app(*run, "--smooth", 5, "--overwrite", "--model", "gim")).fitted == 1
    assert lines_with(app(root, out, "group"), "dual regression", "again")


@pytest.mark.slow
def test_patterns_serve_runs_with_different_columns(app, tmp_path, out, options):
    root = tmp_path / "data"
    extra = {"Cosine00": MOTION[::-1], "cosine01": ["n/a"] * VOLUMES}
    for subject, columns in (("01", extra), ("02", {})):
        write_run(root, subject)
        write_table(func(root, subject, TABLE), {"CSF": MOTION, **MARKS, **columns})
    text = app(root, out, *options, "--confounds", "csf", "cosine*", "cosin*x")
    assert len(lines_with(text, "Warning", "--confounds")) == 1
    assert lines_with(text, "--confounds", "cosin*x")
    assert sidecar(out / "sub-01")["ConfoundColumns"] == ["CSF", "Cosine00", "cosine01"]
    assert group_counts(app(root, out, "group")).maps == 2
    text = app(root, tmp_path / "plain", *options, "--confounds", "cosine00", expect=1)
    assert counts(text).fitted == 1 and lines_with(text, "sub-02", "column", "cosine00")


@pytest.mark.slow
@pytest.mark.parametrize("given", ["study", "derivatives", "sibling", "link"])
def test_the_table_is_found_in_fmripreps_dataset(app, tmp_path, out, options, given):
    folder = tmp_path / ("elsewhere" if given == "link" else "study/derivatives")
    write_run(own := folder / "tedana", desc="denoised")
    write_table(func(own, rest=TABLE), {"rmse_mean": MOTION})
    write_table(func(folder / "fmriprep", rest=TABLE), {"csf": MOTION, **MARKS})
    write_table(func(folder / "fmriprep", rest=TABLE.replace("-a_", "-a_run-2_")), {"csf": [1]})
    links = {"preprocessed": "../fmriprep"} if given == "link" else {}
    (own / "dataset_description.json").write_text(json.dumps({"DatasetLinks": links}))
    (query := tmp_path / "filter.json").write_text('{"desc": "denoised"}')
    more = ("-d", own) if given == "derivatives" else ()
    run = tmp_path / "study" if given in ("study", "derivatives") else own, out, *options, *more
    for columns in ((), ("csf",), ("rmse_mean",)):
        wanted = ("--confounds", *columns) if columns else ()
        app(*run, "--bids-filter-file", query, "--no-reports", "--overwrite", *wanted)
        assert ("NonSteadyStateVolumes" in sidecar(out)) == (columns != ("rmse_mean",))


@pytest.mark.slow
def test_a_table_that_was_not_asked_for_costs_a_warning(app, tmp_path, out, options):
    write_run(root := tmp_path / "data")
    write_table(func(root, rest=TABLE), {name: marks[:-1] for name, marks in MARKS.items()})
    assert lines_with(app(root, out, *options), "Warning", "volumes", "steady")
    assert lines_with(
        app(root, tmp_path / "b", *options, "--confounds", "non*", expect=1), TABLE, 49, VOLUMES
    )


@pytest.mark.parametrize(
    "text",
    [
        "\n\nfd\tb\n1\t0\n\n2\t0\n \n6\t0\n\n",
        "\t\nFD\tB\r\n1\t0\r\n\t\r\n2\t0\r\n6\t0\r\n\t\r\n",
        '"fd"\t"Fd"\n 1\t0\n2.0\t0\n6e0\t0',
        "fd\n1\n\n2\n6\n",
        '"b;c",fd\n0,1\n0,2\n0,6\n',
        "fd;b\n1,5;0\n2,500;0\n6,5;0\n",
        " fd  b\n 1  0\n 2  0\n 6  0\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "c.tsv").write_text(text, newline="")
    assert read_confounds(tmp_path / "c.tsv", ["fd"], [True] * 3).ravel().tolist() == [-2, -1, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fd,b\n1,5,0\n", ["3 cells", "line 2"]),
        ("fd;b\n1,500;0\n", ["1,500", "line 2"]),
        ("A title\t\t\nfd\ta\tb\n", ["title"]),
        ("FD\tFd\n1\t0\n", ["several", "fd"]),
        ("fd\tfd\n1\t0\n", ["several", "fd"]),
        ("\nfd\n\nx\n", ["line 4"]),
        ("fd\tnon_steady_state_outlier00\n1\t7\n", ["non_steady_state_outlier00", 7, "line 2"]),
    ],
)
def test_faults_of_a_table_are_named(tmp_path, text, cause):
    (tmp_path / "c.tsv").write_text(text)
    with refusal(InputError, "c.tsv", *cause):
        non_steady_volumes(tmp_path / "c.tsv", 1)
        read_confounds(tmp_path / "c.tsv", ["fd"], [True])


@pytest.mark.parametrize(
    ("stated", "step", "unit", "expected"),
    [
        (0.72, 2, "sec", 0.72),
        (None, 0.8, "unknown", 0.8),
        (None, 2500, "msec", 2.5),
        (None, 2000, "sec", ["header", "2000 s"]),
        (None, 0, "sec", ["header", "0 s"]),
        (2000, 2, "sec", ["RepetitionTime 2000", "sidecar"]),
        ("fast", 2, "sec", ["RepetitionTime", "fast", "sidecar"]),
    ],
)
def test_repetition_time(tmp_path, stated, step, unit, expected):
    image = nib.Nifti1Image(BOLD[..., :2], AFFINE)
    image.header.set_zooms((6, 6, 6, step))
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(path := tmp_path / "bold.nii")
    (tmp_path / "bold.json").write_text(json.dumps({"RepetitionTime": stated}))
    if isinstance(expected, list):
        with refusal(InputError, path, *expected):
            repetition_time(path)
    else:
        assert repetition_time(path) == (expected, False)


@pytest.mark.slow
def test_wrong_options(app, tmp_path, out, options):
    write_run(root := tmp_path / "data")
    assert lines_with(
        app(root, out, "participant", "--smooth", 6, expect=2), "--smooth", "--group-maps"
    )
    assert lines_with(
        app(root, out, *options, "--high-pass", 0.01, expect=2), "--high-pass", "seconds", "Hz"
    )
    assert lines_with(app(root, out, *options, "--smooth", "nan", expect=2), "--smooth", 0, 50)
    assert lines_with(
        app(root, out, *options, "--high-pass", 3, expect=1), "high-pass", "3 s", "2 s"
    )
    (root / "task-a_bold.json").unlink()
    assert lines_with(app(root, out, *options, "--high-pass", 100), "Warning", "header", "1 s")


def test_the_node_notices_another_repetition_time(tmp_path):
    inputs = {"in_file": write_run(root := tmp_path / "data"), "smooth": 6, "high_pass": 50}
    inputs |= {"group_maps": save(tmp_path / "maps.nii", MAPS)}
    inputs |= {"confounds_file": write_table(tmp_path / "c.tsv", MARKS)}

    def run():
        outputs = Node(DualRegression(**inputs), "regress", base_dir=tmp_path).run().outputs
        assert table(tmp_path / outputs.timeseries_file)[1]["component_1"] == "n/a"
        return load(outputs.weights_file)

    before = run()
    (root / "task-a_bold.json").write_text('{"RepetitionTime": 3}')
    assert not np.array_equal(before, run())
