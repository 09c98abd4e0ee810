"""CIFTI and GIFTI results, as nibabel, Workbench and the validator see them."""

import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from support import (
    assert_valid,
    counts,
    draw,
    func,
    group_table,
    histograms,
    load,
    one,
    save,
    table,
)

VALUES = np.array([draw(seed, 3000, 6)[0] for seed in range(2)], np.float32)


def save_cifti(path):
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(2000), 2500, "CortexLeft")
    models += nib.cifti2.BrainModelAxis.from_mask(np.ones((10, 10, 10)), "ThalamusLeft", np.eye(4))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(VALUES, (nib.cifti2.ScalarAxis(["=1+1", "b\tc"]), models)).to_filename(path)
    return path


def save_gifti(path):
    arrays = [nib.gifti.GiftiDataArray(v, meta={"Name": f"map {k}"}) for k, v in enumerate(VALUES)]
    meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    nib.GiftiImage(darrays=arrays, meta=meta).to_filename(path)
    return path


def test_cifti_is_written_back_in_kind(fit_files, tmp_path, out):
    source = nib.load(save_cifti(tmp_path / "maps.dscalar.nii"))
    fit_files(source.get_filename(), "-o", out)
    written = nib.load(one(out, "*thresholded_statmap.dscalar.nii"))
    assert [written.header.get_axis(k) for k in (0, 1)] == [
        source.header.get_axis(k) for k in (0, 1)
    ]
    assert written.nifti_header.get_intent()[0] == "ConnDenseScalar"
    kept = written.get_fdata()
    assert np.array_equal(kept[abs(VALUES) > 4.5], VALUES[abs(VALUES) > 4.5])
    assert not kept[abs(VALUES) < 2.5].any()
    assert [row["name"] for row in table(one(out, "*_metrics.tsv"))] == ["'=1+1", "b c"]
    assert histograms(out / "report.html") == 2
    assert "<small>=1+1</small>" in (out / "report.html").read_text()


def test_gifti_is_written_back_in_kind(fit_files, tmp_path, out):
    fit_files(save_gifti(tmp_path / "maps.func.gii"), "-o", out)
    written = nib.load(one(out, "*_dseg.label.gii"))
    assert written.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    assert [array.meta["Name"] for array in written.darrays] == ["map 0", "map 1"]
    assert set(written.darrays[1].data[VALUES[1] < -4.5]) == {3}


@pytest.mark.slow
def test_surfaces_in_the_app(app, tmp_path, out):
    root, tail = tmp_path / "data", "contrast-c_stat-z_statmap"
    for subject in ("01", "02"):
        save_cifti(func(root, subject, f"task-a_space-fsLR_den-91k_{tail}.dscalar.nii"))
        save_cifti(func(root, subject, f"task-a_{tail}.dscalar.nii"))
        save(func(root, subject, f"task-a_{tail}.nii.gz"))
        save_gifti(func(root, subject, f"task-a_hemi-L_space-fsaverage5_{tail}.func.gii"))
    assert counts(app(root, out, "participant")).fitted == 8
    app(root, out, "group")
    assert set(load(one(out / "group", "*label-pos*.dscalar.nii")).ravel()) == {0, 1}
    assert {row["name"] for row in group_table(out)} >= {"'=1+1"}
    assert "den-91k" in json.loads(one(out / "sub-01", "*den-*_dseg.json").read_text())["Density"]
    assert_valid(out)
    # The validator sees the volume, though a surface file of the same name is hidden from it.
    one(out / "sub-01", "*_dseg.nii.gz").write_bytes(b"")
    with pytest.raises(AssertionError, match="EMPTY_FILE"):
        assert_valid(out)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["dscalar.nii", "func.gii"])
def test_labels_and_palettes(fit_files, tmp_path, out, ending):
    path = (save_cifti if ending == "dscalar.nii" else save_gifti)(tmp_path / f"maps.{ending}")
    if not shutil.which("wb_command"):
        assert not os.environ.get("BIDS_MIXMOD_REQUIRE_TOOLS")
        pytest.skip("Connectome Workbench is not installed")

    def workbench(*arguments):
        done = subprocess.run(["wb_command", *map(str, arguments)], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

    style = "MODE_USER_SCALE", "-pos-user", 3, 9, "-thresholding", "THRESHOLD_TYPE_NORMAL"
    style += "THRESHOLD_TEST_SHOW_OUTSIDE", -3.1, 3.1
    if ending == "dscalar.nii":
        workbench("-cifti-palette", path, style[0], path, *style[1:])
    else:
        workbench("-metric-palette", path, *style)
    fit_files(path, "-o", out, "--null-z", "--no-reports")
    images = [*out.glob("*.nii"), *out.glob("*.gii")]
    styled = [image for image in images if b"PaletteColorMapping" in image.read_bytes()]
    assert styled == [one(out, f"*thresholded_statmap.{ending}")]
    for image in images:
        workbench("-file-information", image)
    if ending == "dscalar.nii":
        labels = one(out, "*_dseg.dlabel.nii")
        workbench("-cifti-label-export-table", labels, 2, tmp_path / "table.txt")
        assert nib.load(labels).header.get_axis(0).label[1][3][0] == "negative"
    else:
        workbench("-label-export-table", one(out, "*_dseg.label.gii"), tmp_path / "table.txt")
    lines = (tmp_path / "table.txt").read_text().splitlines()
    found = {name: int(row.split()[0]) for name, row in zip(lines[::2], lines[1::2], strict=True)}
    assert found.items() >= {"noise": 1, "positive": 2, "negative": 3}.items()
