"""The participant page and `plot_fit`."""

import base64
import io
import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bids_mixmod import fit_mixture
from bids_mixmod.reports import brains, participant, plot_fit

from support import (
    AFFINE,
    BRAIN,
    MNI,
    brain_map,
    draw,
    func,
    histograms,
    lines_with,
    results,
    save,
    save_vertices,
)

ARGUMENTS = "participant", "--resolution", "4", "--participant-label", "01"


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["RAS", "LAS"])
def test_left_is_drawn_on_the_left(fit_files, tmp_path, out, stored):
    data, affine = brain_map(), AFFINE.copy()
    if stored == "LAS":
        data, affine[0] = data[::-1], [-6, 0, 0, 68]
    fit_files(save(tmp_path / "map.nii", data, affine), "-o", out)
    page = (out / "report.html").read_text()
    encoded = re.search(r'class="overlay"[^>]*base64,([^"]+)', page)[1]
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"), int)
    left, right = (int(re.findall(rf'x="(\d+)" y="18">{side}<', page)[1]) for side in "LR")
    axial = pixels[:, left:right]
    warm, cold = (
        np.nonzero((axial[..., 3] > 0) & (sign * (axial[..., 0] - axial[..., 2]) > 0))[1]
        for sign in (1, -1)
    )
    assert np.median(warm) < (right - left) / 2 < np.median(cold)
    assert "x = −" in page


def test_users_text_stays_text(app, tmp_path, out):
    path = save(func(tmp_path / "data", rest='task-a_desc-<img src="x">_components.nii'))
    path.with_suffix(".json").write_text(json.dumps({"Description": "<script>alert(1)</script>"}))
    app(tmp_path / "data", out, "participant")
    app(tmp_path / "data", out, "group")
    for page in (path.read_text() for path in out.glob("*.html")):
        assert "<script>alert" not in page
        assert "<img" not in page
    assert "&lt;script&gt;alert(1)" in (out / "sub-01.html").read_text()


@pytest.mark.slow
def test_reports_only_needs_no_inputs(app, dataset, out):
    app(dataset, out, *ARGUMENTS, "--fdr", "0.05")
    page, before = (out / "sub-01.html").read_text(), results(out)
    assert lines_with(page, "posterior", "noise", 0.05)
    assert "arXiv:1607.07573" in page
    (out / "sub-01.html").unlink()
    shutil.rmtree(dataset / "sub-01")
    app(dataset, out, "participant", "--reports-only")
    assert (out / "sub-01.html").read_text() == page
    assert results(out) == before


@pytest.mark.slow
def test_no_page_outlives_its_results(app, dataset, out):
    app(dataset, out, *ARGUMENTS)
    app(dataset, out, *ARGUMENTS, "--threshold", "0.9", "--overwrite", "--no-reports")
    assert not (out / "sub-01.html").exists()


@pytest.mark.parametrize(("module", "name"), [(brains, "overlay_uri"), (participant, "write_page")])
def test_a_failure_to_draw_costs_no_result(app, dataset, out, monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *args, **kwargs: 1 / 0)
    text = app(dataset, out, *ARGUMENTS)
    assert lines_with(text, "Warning", "division", "zero")
    assert len(results(out)) == 7
    if module is brains:
        assert histograms(out / "sub-01.html") == 2
        assert lines_with(text, "drawn")


def test_plot_fit():
    values = 10 * draw(0)[0] + 3
    fit = fit_mixture(values)
    ax = plot_fit(fit, np.append(values, np.nan))
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert ax.get_yscale() == "log"
    for name, weight in zip(("noise", "positive", "negative"), fit.weights, strict=True):
        x, y = lines[name].T
        assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(weight, abs=0.002)
    assert [xy[0, 0] for name, xy in lines.items() if "cut-off" in name] == list(fit.cutoffs())
    assert plot_fit(fit, values, ax=ax) is ax


@pytest.mark.slow
@pytest.mark.parametrize(("code", "size"), [(4, 0.2), (1, 0.2), (4, 1)])
def test_a_small_animal_is_drawn_at_its_own_size(fit_files, tmp_path, out, code, size):
    for name, data in {"zstat1": brain_map(), "tpl-Mouse_T2w": np.float32(BRAIN)}.items():
        image = nib.Nifti1Image(data, None)
        image.set_sform(np.diag([size, size, size, 1]), code)
        image.to_filename(path := tmp_path / f"{name}.nii")
    assert "not used" not in fit_files(tmp_path / "zstat1.nii", "-o", out, "--underlay", path)
    page = (out / "report.html").read_text("utf-8")
    scene = json.loads(re.search(r'id="scene-0">(.*?)</script>', page)[1])
    assert max(scene["shape"]) * scene["pixel"] < 1.2 * size * max(BRAIN.shape)
    assert path.name in page and "McGill" not in page


@pytest.mark.slow
def test_a_page_credits_the_templates_that_it_shows(fit_files, tmp_path, out):
    values = np.random.default_rng(0).normal(size=32_492) + 6 * (np.arange(32_492) < 900)
    fit_files(save_vertices(tmp_path / "lh.z.func.gii", values), "-o", out)
    assert lines_with((out / "report.html").read_text("utf-8"), "WU-Minn", "1U54MH091657")
    fit_files(save(tmp_path / f"{MNI}_zstat1.nii"), "-o", tmp_path / "volume")
    page = (tmp_path / "volume/report.html").read_text("utf-8")
    assert "McGill" in page and "WU-Minn" not in page
