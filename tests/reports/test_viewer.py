"""The viewer in Chromium and in Firefox: its peaks, its mouse and keys, and what it says."""

import re

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mixmod.reports import viewer

from browsers import ChromiumTab, FirefoxTab
from support import AFFINE, BRAIN, NATIVE, brain_map, clusters, func, load, one, peak, save, z_map

pytestmark = pytest.mark.slow
#: Script for a page. Opening takes a moment, and ends by writing the reading.
HELPERS = """
  const one = selector => document.querySelector(selector);
  const opened = async button => {
    one("output").textContent = "";
    button.click();
    while (!one("output").textContent) await new Promise(done => setTimeout(done, 5));
    return one("output").textContent;
  };
"""


@pytest.fixture(scope="module", params=[ChromiumTab, FirefoxTab], ids=["chromium", "firefox"])
def tab(request):
    with request.param.opened() as opened:
        yield opened


def open_viewer(tab, button=".brain > button"):
    return tab.run(f"{HELPERS} return opened(one('{button}'));")


def reading(tab):
    return tab.run("return document.querySelector('output').textContent;")


def reading_at(tab, point):
    """Move the sliders to the pixel that is nearest to a point, and return what is read there."""
    script = f"""{HELPERS}
      const {{ origin, pixel }} = JSON.parse(one("#scene-0").textContent);
      const sliders = [...document.querySelectorAll("#viewer input")];
      const point = {list(map(float, point))};
      point.forEach((at, n) => {{ sliders[n].value = Math.round((at - origin[n]) / pixel); }});
      sliders[0].dispatchEvent(new Event("input"));"""
    tab.run(script)
    return reading(tab)


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]


@pytest.mark.parametrize(("size", "budget"), [(3, None), (1.6, None), (3, 3000)])
def test_each_peak_reads_as_in_its_table(app, tab, tmp_path, out, monkeypatch, size, budget):
    monkeypatch.setattr(viewer, "_BUDGET", budget or viewer._BUDGET)
    rng = np.random.default_rng(0)
    spots = gaussian_filter(rng.choice([-1.0, 0, 1], (30, 34, 28), p=[0.002, 0.996, 0.002]), 0.7)
    affine = nib.affines.from_matvec(size * np.eye(3), [-30.3, -50.9, -20.5])
    path = z_map(tmp_path / "data") if size < 2 else func(tmp_path / "data")
    save(path, np.float32(50 * spots + rng.normal(size=spots.shape)), affine)
    app(tmp_path / "data", out, "participant")
    tab.visit(out / "sub-01.html")
    read = tab.run(f"""{HELPERS}
      const texts = [];
      for (const cell of document.querySelectorAll("[data-peak]")) {{
        texts.push([cell.dataset.peak, await opened(cell.firstChild)]);
      }}
      return texts;""")

    values = {tuple(peak(row)): float(row["peak_value"]) for row in clusters(out)}
    source = nib.load(path)
    assert len(read) >= 6 and any("after resampling" in text for _, text in read)
    for listed, text in read:
        *point, value = numbers(text)[:4]
        np.testing.assert_allclose(point, numbers(listed), atol=0.051)
        voxel = np.rint(np.linalg.solve(source.affine, [*point, 1])[:3]).astype(int)
        assert value == pytest.approx(source.get_fdata()[tuple(voxel)], abs=0.0051)
        assert value == pytest.approx(values[tuple(numbers(listed))], abs=0.0051)


def test_a_drag_ends_wherever_it_is_released_and_keys_stay_in_the_viewer(
    fit_files, tab, tmp_path, out
):
    fit_files(save(tmp_path / "m.nii"), "-o", out)
    tab.visit(out / "report.html")
    at_peak = open_viewer(tab)
    box = tab.run(
        "return document.querySelector('#scene-0-canvas').getBoundingClientRect().toJSON();"
    )
    x, y = round(box["x"] + box["width"] / 2), round(box["y"] + box["height"] / 2)

    tab.move(x, y)
    tab.press()
    tab.move(x + 40, y)
    dragged = reading(tab)
    tab.move(x + 40, round(box["bottom"]) + 15)
    tab.release()
    released = reading(tab)
    tab.move(x - 40, y)
    assert dragged != at_peak and reading(tab) == released

    tab.run("document.querySelector('#viewer button').focus();")
    for _ in range(3):
        tab.key("ArrowDown")
    assert tab.run("await new Promise(done => setTimeout(done, 300)); return scrollY;") == 0

    tab.press()
    tab.key("Escape")
    tab.release()
    open_viewer(tab, "[data-peak] button")
    tab.move(x, y)
    assert reading(tab) == at_peak


def test_a_voxel_of_a_small_cluster_reads_as_removed(app, tab, tmp_path, out):
    data = brain_map()
    data[12, 20, 10], data[12, 8, 10] = 7, 0.1
    z_map(tmp_path / "data", data=data)
    app(tmp_path / "data", out, *NATIVE, "--min-cluster-size", "2000")
    assert load(one(out, "*_dseg.nii.gz"))[12, 20, 10] == 1
    tab.visit(out / "sub-01.html")
    open_viewer(tab)
    assert "removed" in reading_at(tab, AFFINE[:3] @ [12, 20, 10, 1])
    assert "not active" in reading_at(tab, AFFINE[:3] @ [12, 8, 10, 1])


def test_the_outline_of_its_key_is_drawn_around_both_signs(fit_files, tab, tmp_path, out):
    guide = save(tmp_path / "guide.nii", brain_map(1))
    fit_files(save(tmp_path / "m.nii"), "-o", out, "--guide", guide)
    tab.visit(out / "report.html")
    open_viewer(tab)
    green_on_each_side = """
      const canvas = document.querySelector("#scene-0-canvas"), { width, height } = canvas;
      const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
      const counts = [0, 0];
      for (let k = 0; k < width * height; k++) {
        const across = (k % width) / width;
        const isGreen = data[4 * k + 1] - data[4 * k] > 150 && data[4 * k + 2] < 80;
        if (isGreen && across > 0.69) counts[+(across > 0.86)]++;
      }
      return counts;"""
    reading_at(tab, AFFINE[:3] @ [12, 14, 10, 1])
    assert min(tab.run(green_on_each_side)) > 100


def test_of_cifti_it_says_that_it_shows_the_subcortex(fit_files, tab, tmp_path, out):
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(2000), 2500, "CortexLeft")
    models += nib.cifti2.BrainModelAxis.from_mask(BRAIN, "ThalamusLeft", AFFINE)
    values = np.random.default_rng(0).normal(size=(1, len(models)))
    values[0, 4000:4200] += 6
    image = nib.Cifti2Image(np.float32(values), (nib.cifti2.ScalarAxis(["a"]), models))
    image.to_filename(tmp_path / "m.dscalar.nii")
    fit_files(tmp_path / "m.dscalar.nii", "-o", out)
    tab.visit(out / "report.html")
    assert "value" in open_viewer(tab)
    assert "subcortex" in reading_at(tab, [-60, -90, -50])
    assert "only the subcortex" in tab.run("return document.querySelector('#viewer').innerText;")
