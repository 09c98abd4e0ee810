"""The pages in Chromium, opened as files: the viewer, the overview and the layout."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import expect

from bids_mixmod.reports import pages, viewer

from browsers import chromium
from support import (
    AFFINE,
    BRAIN,
    brain_map,
    brain_maps,
    func,
    lines_with,
    load,
    one,
    peak,
    save,
    table,
)

pytestmark = pytest.mark.slow
HOSTILE = '</script><img src=x onerror="window.hacked=1">'
TURN = np.array([[0.96, -0.28, 0, 0], [0.28, 0.96, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
READING = re.compile(r"x = (.*), y = (.*), z = (.*): (?:value (.*?),)?.*?(?:posterior (.*))?$")


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a copy of a page, alone and offline. It must ask for nothing and raise nothing."""
    troubles, contexts = [], []

    def open_page(path, width=1300, scripts=True):
        url = shutil.copy(path, tmp_path / "alone.html").as_uri()
        size = {"width": width, "height": 900}
        contexts.append(
            browser.new_context(viewport=size, offline=True, java_script_enabled=scripts)
        )
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("request", lambda r: r.url.startswith((url, "data:")) or troubles.append(r.url))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not troubles


def reading(page):
    *point, value, posterior = READING.match(page.inner_text("output").replace("−", "-")).groups()
    return np.array(point, float), value and float(value), posterior


def assert_reads_true(page, out, model, component=0):
    """Compare what the viewer says with the images, and return the label there."""
    point, value, posterior = reading(page)
    affine = nib.load(one(out, f"*-{model}_dseg.nii.gz")).affine
    exact = np.linalg.solve(affine, [*point, 1])[:3]
    np.testing.assert_allclose(exact, np.rint(exact), atol=0.05)

    def at(pattern):
        return load(one(out, f"{pattern}.nii.gz"))[(*np.rint(exact).astype(int), component)]

    label = at(f"*-{model}_dseg")
    truth = at(f"*pos_desc-{model}_*") + at(f"*neg_desc-{model}_*")
    assert value == (
        pytest.approx(at(f"*-{model}+thresholded*"), abs=0.0051) if label > 1 else None
    )
    if label:
        low, high = {"over 0.99": (0.99, 1), "under 0.1": (0, 0.1)}.get(posterior) or [
            float(posterior)
        ] * 2
        assert low - 0.0051 <= truth <= high + 0.0051
    return label


def jump(page, button):
    button.click()
    expect(page.locator("#viewer")).to_be_visible()


@pytest.mark.parametrize(
    ("affine", "budget"),
    [(AFFINE, None), (np.diag([-1, 1, 1, 1]) @ AFFINE, None), (TURN @ AFFINE, None), (AFFINE, 900)],
    ids=["RAS", "LAS", "oblique", "thinned"],
)
def test_the_viewer_reads_the_images(fit_files, visit, tmp_path, out, monkeypatch, affine, budget):
    monkeypatch.setattr(viewer, "_BUDGET", budget or viewer._BUDGET)
    maps = brain_maps(2) * [1, 0.7]
    fit_files(save(tmp_path / "m.nii", maps, affine), "-o", out, "--model", "bgim", "ggm")
    page = visit(out / "report.html")
    rows = [row for row in table(one(out, "*-ggm_clusters.tsv")) if row["component"] == "2"]
    jump(page, page.locator("article:last-of-type [data-model='1'] [data-peak] button").nth(1))
    assert bool(lines_with(page.inner_text("#viewer"), "one voxel", "axis")) == bool(budget)
    np.testing.assert_allclose(reading(page)[0], peak(rows[1]), atol=0.06)
    assert assert_reads_true(page, out, "ggm", 1) == 3

    page.select_option("#viewer select", index=1)
    np.testing.assert_allclose(reading(page)[0], peak(rows[0]), atol=0.06)
    labels = [assert_reads_true(page, out, "ggm", 1)]
    for _ in range(9):
        for _ in range(3):
            page.press("input[name=x]", "ArrowRight" if peak(rows[0])[0] < 0 else "ArrowLeft")
        labels.append(assert_reads_true(page, out, "ggm", 1))
    assert labels[0] == 2 and 1 in labels


def test_a_click_on_a_colour_reads_its_voxel(fit_files, visit, tmp_path, out):
    fit_files(save(tmp_path / "m.nii", brain_maps(1)), "-o", out, "--min-cluster-size", "2000")
    page = visit(out / "report.html")
    jump(page, page.get_by_text("Open the viewer"))
    middle_of_colour = """(canvas, sign) => {
      const { width, height } = canvas;
      const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
      let x = 0, y = 0, n = 0;
      for (let k = 0; k < width * height; k++) {
        if (k % width > 0.69 * width && sign * (data[4 * k] - data[4 * k + 2]) > 90) {
          x += k % width; y += Math.floor(k / width); n++;
        }
      }
      return { x: x / n, y: y / n };
    }"""
    canvas = page.locator("#viewer canvas:visible")
    warm, cold = (canvas.evaluate(middle_of_colour, sign) for sign in (1, -1))
    assert warm["x"] < cold["x"]
    for position, label, middle in ((cold, 3, (29, -16)), (warm, 2, (-31, -22))):
        canvas.click(position=position)
        assert assert_reads_true(page, out, "bgim") == label
        np.testing.assert_allclose(reading(page)[0][:2], middle, atol=6.1)
    page.keyboard.press("Escape")
    expect(page.locator("#viewer")).to_be_hidden()


@pytest.mark.parametrize("width", [1300, 360])
def test_a_corrected_result_has_its_own_pictures_and_viewer(fit_files, visit, tmp_path, out, width):
    noise = np.random.default_rng(0).normal(size=(*BRAIN.shape, 10)) * BRAIN[..., None]
    maps = save(tmp_path / "all.nii", (noise + brain_map()[..., None] / 3).astype("f4"))
    fit_files(maps, "-o", out, "--test", "mean", "--permutations", 39)
    page = visit(out / "group_tests.html", width)
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") == 0
    assert page.evaluate("[...document.querySelectorAll('use')].every(use => use.getBBox().width)")
    jump(
        page,
        page.locator("article [data-model]", has_text="TFCE").locator("[data-peak] button").first,
    )
    row = table(one(out, "*tfce*_clusters.tsv"))[0]
    np.testing.assert_allclose(reading(page)[0], peak(row), atol=0.06)
    value = page.inner_text("output").replace("−", "-").partition("value ")[2]
    assert float(value) == pytest.approx(float(row["peak_value"]), abs=0.0051)


def test_the_overview_sorts_and_leads_to_the_components(fit_files, visit, tmp_path, out):
    maps = brain_maps(12)
    maps[..., 3], maps[4:10, 10:20, 4:8, 10] = 0, 6
    fit_files(save(tmp_path / "m.nii", maps), "-o", out)
    page = visit(out / "report.html")

    def order():
        return list(map(int, page.locator(".overview td:nth-child(2)").all_inner_texts()))

    fitted = [row for row in table(one(out, "*_metrics.tsv")) if row["component"] != "4"]
    shares = {int(row["component"]): float(row["fraction_positive"]) for row in fitted}
    for falling in (True, False):
        page.get_by_role("button", name="Positive").click()
        assert [shares.get(k) for k in order()] == [*sorted(shares.values(), reverse=falling), None]
    page.get_by_role("button", name="Flags").click()
    assert order()[0] == 4
    page.locator(".overview").get_by_role("link", name="11").click()
    assert page.inner_text("article:target h3").startswith("Component 11")


@pytest.mark.parametrize(("width", "columns"), [(1300, 2), (360, 1)])
def test_a_page_is_whole_without_scripts(app, visit, dataset, out, width, columns):
    app(dataset, out, "participant", "--resolution", "6", "--model", "bgim", "ggm")
    app(dataset, out, "group")
    page = visit(out / "sub-01.html", width, scripts=False)
    boxes = [picture.bounding_box() for picture in page.locator("article .brain").all()]
    assert len(boxes) == 4 and len({(box["x"], box["width"]) for box in boxes}) == columns
    assert page.locator("button:visible").count() == 0
    assert page.locator(".clusters").count() == page.locator(".thumbnail").count() == 4
    broken = "[...document.querySelectorAll('use')].filter(use => !use.getBBox().width).length"
    for name in ("sub-01.html", "group.html"):
        page = visit(out / name, width)
        assert page.evaluate("document.documentElement.scrollWidth - innerWidth") == 0
        assert page.evaluate(broken) == 0


def test_a_long_page_opens_on_its_overview(fit_files, visit, tmp_path, out, monkeypatch):
    monkeypatch.setitem(pages._environment().globals, "most_unfolded", 2)
    fit_files(save(tmp_path / "m.nii", brain_maps(3)), "-o", out)
    page = visit(out / "report.html", scripts=False)
    shown = page.locator("article:visible")
    assert shown.count() == 0
    thumbnails = page.locator(".thumbnail use").all()
    assert [use.bounding_box()["width"] > 100 for use in thumbnails] == [True] * 3
    page.locator(".overview").get_by_role("link", name="2").click()
    expect(shown).to_have_id("m-2")
    expect(shown).to_be_in_viewport()
    page.goto(page.url.replace("#m-2", "#m"))
    expect(shown).to_have_count(3)
    shown.first.get_by_text("back to the overview").click()
    expect(shown).to_have_count(0)
    page.emulate_media(media="print")
    expect(shown).to_have_count(3)
    page.emulate_media(media="screen")
    page.get_by_label("show all 3").check()
    expect(shown).to_have_count(3)

    page = visit(out / "report.html")
    page.locator(".overview").get_by_role("link", name="2").click()
    jump(page, page.locator("article:visible").get_by_text("Open the viewer"))
    assert assert_reads_true(page, out, "bgim", 1) > 1


def test_users_text_is_never_run(app, visit, tmp_path, out):
    name = HOSTILE.replace("/", "").replace("_", "")
    path = save(func(tmp_path / "data", rest=f"task-a_desc-{name}_components.nii"))
    path.with_suffix(".json").write_text(json.dumps({"Description": HOSTILE}))
    atlas = save(tmp_path / "atlas.nii", brain_map() != 0)
    atlas.with_suffix(".tsv").write_text(f"index\tname\n1\t{HOSTILE}\n")
    app(tmp_path / "data", out, "participant", "--atlas", atlas)
    page = visit(out / "sub-01.html")
    jump(page, page.get_by_text("Open the viewer"))
    assert HOSTILE in page.inner_text("#viewer select") and name in page.inner_text("#viewer h3")
    assert page.evaluate("[window.hacked, document.images.length]") == [None, 0]
