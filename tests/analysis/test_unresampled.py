"""A resampled map's result is true to the map on its own grid."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to
from scipy import ndimage

from bids_mixmod.images.resample import resample_file
from bids_mixmod.images.templates import template_grid
from bids_mixmod.interfaces import BGIM, ResampleToMNI

from support import AFFINE, BRAIN, brain_map, load, one, peak, save, table

SPACE = "MNI152NLin6Asym"
#: No voxel of a template's grid lies halfway between two of these.
SHIFTED = nib.affines.from_matvec(AFFINE[:3, :3], AFFINE[:3, 3] + 0.3)
DATA = np.float32(brain_map(1) + ndimage.gaussian_filter(brain_map(), 1)) * BRAIN
PEAKS = ("", "subpeak1_", "subpeak2_", "subpeak3_")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def resampled(path, size=4):
    return ResampleToMNI(in_file=path, space=SPACE, resolution=size).run().outputs.out_file


def fitted(folder, path, **inputs):
    outputs = BGIM(in_file=path, **inputs).run().outputs
    return table(folder / outputs.clusters_file), table(folder / outputs.metrics_file)[0], outputs


def peaks(row):
    return [
        (row[f"{of or 'peak_'}value"], *peak(row, of)) for of in PEAKS if row[f"{of}x"] != "n/a"
    ]


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("zstat1", {}), ("zstat1", {"spatial": True}), ("map", {}), ("dr_stage2_subject00000", {})],
)
def test_a_finer_grid_gets_a_copy_of_the_result(tmp_path, name, inputs):
    path = save(tmp_path / f"{name}.nii", DATA, SHIFTED)
    own_rows, own_metrics, own = fitted(tmp_path, path, **inputs)
    rows, metrics, outputs = fitted(tmp_path, resampled(path), original_file=path, **inputs)
    for role in ("thresholded_file", "positive_file", "labels_file"):
        image = nib.load(getattr(outputs, role))
        copy = resample_from_to(nib.load(getattr(own, role)), image, 0, "grid-constant")
        np.testing.assert_allclose(image.get_fdata(), copy.get_fdata(), atol=1e-6)
    assert sorted(map(peaks, rows)) == sorted(map(peaks, own_rows))
    for column in ("flags", "noise_sd", "n_independent", "evidence_positive"):
        assert metrics[column] == own_metrics[column]


def test_a_copy_without_its_original_has_nearly_the_same_fit_and_peaks(tmp_path):
    path = save(tmp_path / "zstat1.nii", DATA, SHIFTED)
    own_rows, own_metrics, _ = fitted(tmp_path, path)
    rows, metrics, _ = fitted(tmp_path, resampled(path, 3))
    assert metrics["flags"] == own_metrics["flags"]
    # The cut-off lies in a gap without values, where it follows the prior and the voxel count.
    for column in ("fraction_positive", "noise_sd", "n_independent", "evidence_positive"):
        assert float(metrics[column]) == pytest.approx(float(own_metrics[column]), rel=0.02)
    for ours, truth in zip(peaks(rows[0]), peaks(own_rows[0]), strict=True):
        assert ours[0] == truth[0]
        assert ours[1:] == pytest.approx(truth[1:], abs=3)


@pytest.mark.parametrize(("name", "size"), [("melodic_IC", 4), ("melodic_IC", 9), ("zstat1", 9)])
def test_peaks_are_the_maps_own_where_the_image_has_lost_them(tmp_path, name, size):
    path = save(tmp_path / f"{name}.nii", DATA, SHIFTED)
    rows, _, _ = fitted(tmp_path, resampled(path, size), original_file=path)
    found = [(float(value), *point) for row in rows for value, *point in peaks(row)]
    for value, *point in found:
        voxel = np.rint(np.linalg.solve(SHIFTED, [*point, 1])[:3]).astype(int)
        assert value == pytest.approx(DATA[*voxel], rel=1e-6)
    assert (min(found)[0], max(found)[0]) == pytest.approx((DATA.min(), DATA.max()), rel=1e-6)


def test_only_ica_maps_are_interpolated_and_the_sidecars_say_so(fit_files, tmp_path, out):
    files = [save(tmp_path / f"{name}.nii") for name in ("melodic_IC", "zstat1")]
    fit_files(*files, "-o", out, "--space", SPACE, "--resolution", 5, "--no-reports")
    for name, method in (("melodic", "linear"), ("zstat1", "nearest")):
        assert json.loads(one(out, f"{name}*_metrics.json").read_text())["Interpolation"] == method
    resample_file(files[0], None, template_grid(SPACE, 4), tmp_path / "linear.nii.gz")
    assert np.array_equal(load(resampled(files[0])), load(tmp_path / "linear.nii.gz"))
