"""Units, exact geometry, and images that state no orientation."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat

from bids_mixmod.images.formats import open_maps
from bids_mixmod.images.templates import template_grid
from bids_mixmod.interfaces import BGIM

from support import AFFINE, BRAIN, MNI, brain_map, func, lines_with, load, one, save, table

OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, -0.1, 0.3), [1 / 3] * 3) @ AFFINE
LEFT = BRAIN & (np.indices(BRAIN.shape)[0] < 14)
TO_MNI = "--resolution", 4, "--space", "MNI152NLin6Asym"


def in_unit(path, data, unit, scale):
    image = nib.Nifti1Image(data, np.diag([scale] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


def write(kind, folder):
    path, data = folder / ("a.img" if "Analyze" in kind else "a.nii"), brain_map()
    image = nib.Nifti2Image(data, OBLIQUE) if kind == "NIfTI-2" else nib.Nifti1Image(data, None)
    if kind == "two forms":
        image.set_qform(OBLIQUE, 1)
        image.set_sform(AFFINE + np.eye(4, k=1), 4)
    elif kind == "qform only":
        image.set_qform(OBLIQUE, 1)
    elif kind == "no form":
        image.header.set_zooms((2, 3, 4))
    elif kind == "micron":
        return in_unit(path, data, "micron", 1000)
    elif "Analyze" in kind:
        image = nib.Spm99AnalyzeImage(data, None)
        image.header.set_zooms((6, 6, 6))
        image.header["origin"][:3] = (5, 9, 7) if "origin" in kind else 0
    image.to_filename(path)
    if "matrix" in kind:
        savemat(path.with_suffix(".mat"), {"mat": AFFINE}, format="4")
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        *("two forms", "qform only", "no form", "NIfTI-2", "micron"),
        *("Analyze", "Analyze with origin", "Analyze with matrix"),
    ],
)
def test_outputs_have_their_inputs_geometry(fit_files, tmp_path, out, kind):
    source = nib.load(path := write(kind, tmp_path))
    fit_files(path, "-o", out, "--no-reports")
    result = nib.load(labels := one(out, "*_dseg.nii.gz"))
    assert np.array_equal(result.affine, source.affine)
    assert result.header.get_zooms() == source.header.get_zooms()
    assert open_maps(labels).grid.world == open_maps(path).grid.world
    for form in ("get_sform", "get_qform") if "Analyze" not in kind else ():
        np.testing.assert_equal(*(getattr(image, form)(coded=True) for image in (result, source)))


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "scale"), [("micron", 1000), ("meter", 0.001), ("meter", 1)])
def test_units_change_nothing(fit_files, tmp_path, out, unit, scale):
    mask = "--mask", save(tmp_path / "mask.nii", LEFT)
    files = save(tmp_path / "mm.nii"), in_unit(tmp_path / "other.nii", brain_map(), unit, scale)
    for folder, options in ((out / "own", ()), (out / "mni", TO_MNI)):
        text = fit_files(*files, "-o", folder, "--no-reports", *mask, *options)
        assert bool(lines_with(text, "other.nii", unit, "millimetres")) == (scale == 1)
        assert np.array_equal(*map(load, folder.glob("*_dseg.nii.gz")))
        first, second = (float(table(path)[0]["fwhm"]) for path in folder.glob("*_metrics.tsv"))
        assert first == pytest.approx(second)
    own = nib.load(one(out / "own", "other*_dseg.nii.gz"))
    assert own.header.get_xyzt_units()[0] == unit


@pytest.mark.slow
@pytest.mark.parametrize("bare", ["mask", "map"])
def test_masks_with_no_orientation(fit_files, tmp_path, out, bare, caplog, monkeypatch):
    path = save(tmp_path / "map.nii", affine=None if bare == "map" else AFFINE)
    mask = save(tmp_path / "mask.nii", LEFT, None if bare == "mask" else AFFINE)
    text = fit_files(path, "--mask", mask, "-o", out, "--model", "bgim", "gim")
    assert len(lines_with(text, re.compile(rf"{bare}\.nii[^/]*orientation"))) == 1
    assert np.array_equal(load(one(out, "*bgim_dseg.nii.gz")) > 0, LEFT)
    assert lines_with((out / "report.html").read_text("utf-8"), "orientation", "left", "right")
    monkeypatch.chdir(tmp_path)
    BGIM(in_file=path, mask_file=mask).run()
    assert lines_with(caplog.text, "orientation", "matched")
    save(mask, LEFT[1:], None if bare == "mask" else AFFINE)
    assert lines_with(fit_files(path, "--mask", mask, "-o", out, expect=1), "orientation", "shape")


def test_resampling_with_no_orientation(fit_files, tmp_path, out):
    data = np.zeros(template_grid("MNI152NLin6Asym", 4).shape, np.float32)
    data[:24, 9:37, 9:31] = brain_map()
    assert lines_with(
        fit_files(save(tmp_path / "a.nii", data, None), "-o", out, *TO_MNI),
        "orientation",
        "matched",
    )
    assert np.array_equal(load(one(out, "*_dseg.nii.gz")) > 0, data != 0)


@pytest.mark.slow
def test_group_maps_with_no_orientation_are_not_mirrored(app, runs, tmp_path, out):
    root, maps = runs
    options = "participant", "--resolution", "native", "--no-reports", "--group-maps"
    app(root, out, *options, maps)
    bare = save(tmp_path / f"{MNI}_bare.nii", affine=None)
    assert lines_with(app(root, tmp_path / "bare", *options, bare), "orientation", "matched")
    name = func(out, rest=f"task-a_{MNI}_desc-dualreg_components.nii.gz").relative_to(out)
    assert np.array_equal(load(out / name), load(tmp_path / "bare" / name))
    sidecar = one(tmp_path / "bare/sub-01", "*_dseg.json")
    assert json.loads(sidecar.read_text())["MatchedByVoxel"] == ["GroupMaps"]
    save(bare, brain_map()[1:], None)
    assert lines_with(
        app(root, tmp_path / "refused", *options, bare, expect=1), bare, "orientation", "shape"
    )
