"""What the pages draw: glass brains, surfaces, underlays, time courses and group maps."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from nilearn.datasets import load_sample_motor_activation_image
from PIL import Image

from bids_mixmod.images.formats import open_image
from bids_mixmod.images.grid import Grid
from bids_mixmod.images.meshes import read_mesh
from bids_mixmod.images.templates import package_files
from bids_mixmod.inputs.time_courses import TimeCourses
from bids_mixmod.names import Name
from bids_mixmod.reports import pages
from bids_mixmod.reports.brains import Painter
from bids_mixmod.reports.charts import WIDTH, _cutoff_marks, course_chart
from bids_mixmod.reports.dot_charts import dot_chart
from bids_mixmod.reports.group import _fraction_layer
from bids_mixmod.reports.layers import Layer, spans_of
from bids_mixmod.reports.outlines import networks
from bids_mixmod.reports.page_context import PageContext
from bids_mixmod.reports.slices import Frame

from support import (
    BRAIN,
    MNI,
    NATIVE,
    brain_map,
    brain_maps,
    dice,
    func,
    lines_with,
    load,
    one,
    save,
    save_vertices,
    z_map,
)


def text_of(page):
    return page.read_text("utf-8")


def overlay(page):
    encoded = re.search(r'class="overlay"[^>]*base64,([^"]+)', text_of(page))[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"), int)


@pytest.mark.parametrize("seed", range(6))
def test_a_glass_brain_shows_every_lone_voxel_in_its_place(seed):
    rng = np.random.default_rng(seed)
    affine = np.eye(4)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if seed % 2 else np.diag([-1, 1, 1])
    affine[:3, :3] = turn * (size := (0.5, 2, 4)[seed // 2])
    grid, voxel = Grid((20, 20, 20), affine, 1), rng.integers(20, size=3)
    labels = np.ones(grid.size, np.uint8)
    labels[np.ravel_multi_index(voxel, grid.shape, order="F")] = 2
    frame = Frame(np.full(3, -180.0), np.full(3, 180.0))
    seen = frame.glass(grid, Layer(labels, labels - 1.0))
    x, y, z = affine[:3, :3] @ voxel
    for (left, width), truth in zip(frame.panels, ((y, z), (x, z), (x, y)), strict=True):
        rows, columns = np.nonzero(seen[:, left : left + width] >= 0)
        place = 2 * columns.mean() - 179, 179 - 2 * rows.mean()
        np.testing.assert_allclose(place, truth, atol=1 + max(size, 2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "word", "sign"), [("L", "left", -1), ("R", "right", 1)])
def test_a_surface_is_drawn_as_it_is_seen(fit_files, tmp_path, out, side, word, sign):
    (mesh,) = package_files("nilearn", f"datasets/data/fsaverage5/white_{word}.gii.gz")
    in_frontal_lobe = np.linalg.norm(read_mesh(mesh).points - [sign * 45, 35, 10], axis=1) < 14
    values = 9 * in_frontal_lobe + np.random.default_rng(0).normal(size=10_242).clip(-2, 2)
    fit_files(save_vertices(tmp_path / f"hemi-{side}_z.func.gii", values), "-o", out)
    page, active = text_of(out / "report.html"), overlay(out / "report.html")[..., 3] > 0
    assert page.index(f"{word}, lateral") < page.index(f"{word}, medial")
    # In the lateral view, the nose of a left hemisphere points left.
    place = np.nonzero(active)[1] / (active.shape[1] / 2)
    assert place.size > 200 and place.max() < 1
    assert sign * (place.mean() - 0.5) > 0.2


def underlay(page):
    """Return the name of the image that a page says it draws over, or "mask"."""
    (line,) = lines_with(text_of(page), re.compile(r"\bunderlay\b.*(\.nii|\bmask\b)"))
    return re.search(r"[\w-]+\.nii(\.gz)?|\bmask\b", line)[0]


@pytest.mark.slow
def test_native_maps_lie_over_their_own_anatomy(app, tmp_path, out):
    data, head = tmp_path / "data", 100.0 * BRAIN
    command = data, out, "participant", "--reports-only"
    save(func(data, rest="task-a_run-1_space-T1w_stat-z_statmap.nii.gz"))
    for other in (f"task-a_run-1_{MNI}_boldref", "task-a_run-1_boldref"):
        save(func(data, rest=f"{other}.nii.gz"), head)
    save(data / "sub-02/anat/sub-02_desc-preproc_T1w.nii.gz", head)
    app(data, out, "participant")
    assert underlay(out / "sub-01.html") == "mask"
    for better in (
        func(data / "derivatives/fmriprep", rest="task-a_run-1_space-T1w_boldref.nii.gz"),
        data / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz",
    ):
        save(better, head)
        app(*command)
        assert underlay(out / "sub-01.html") == better.name
    app(data, out, "participant", "--underlay", save(tmp_path / "mine.nii", head))
    assert underlay(out / "sub-01.html") == "mine.nii"
    assert lines_with(
        app(*command, "--underlay", save(tmp_path / f"{MNI}_T1w.nii", head)),
        "Warning",
        "--underlay",
        f"{MNI}_T1w.nii",
    )
    assert underlay(out / "sub-01.html") == better.name
    assert "gone.nii" in app(*command, "--underlay", tmp_path / "gone.nii", expect=2)


def test_a_damaged_underlay_costs_no_picture(fit_files, tmp_path, out):
    path = save(tmp_path / "head.nii.gz", brain_maps(1, 5) + 9)
    content = bytearray(path.read_bytes())
    content[-900] ^= 255
    path.write_bytes(content)
    assert lines_with(
        fit_files(save(tmp_path / "map.nii"), "-o", out, "--underlay", path), path, "damaged"
    )
    assert underlay(out / "report.html") == "mask"


def test_a_run_without_a_space_takes_its_own_boldref(app, tmp_path, out):
    save(func(tmp_path / "data", rest="task-a_run-2_stat-z_statmap.nii.gz"))
    for run in "123":
        save(func(tmp_path / "data", rest=f"task-a_run-{run}_boldref.nii.gz"), 100.0 * BRAIN)
    app(tmp_path / "data", out, "participant")
    assert underlay(out / "sub-01.html") == "sub-01_task-a_run-2_boldref.nii.gz"


def test_a_melodic_folder_has_its_mean_and_its_time_courses(fit_files, tmp_path, out):
    folder = save(tmp_path / "run.ica/melodic_IC.nii.gz", brain_maps(2)).parent
    save(folder / "mean.nii.gz", np.where(BRAIN, 100, np.nan))
    np.savetxt(folder / "melodic_mix", np.sin(np.outer(np.arange(80), [0.2 * np.pi, 0.5 * np.pi])))
    assert "Warning" not in fit_files(folder, "-o", out)
    assert underlay(out / "report.html") == "mean.nii.gz"
    assert re.findall(r">[^<>]*spectrum[^<>\d]*([\d.]+)<", text_of(out / "report.html")) == [
        "0.1",
        "0.25",
    ]
    assert "cycles per volume" in text_of(out / "report.html")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("maps", "mixing"),
    [
        ("desc-ICA_stat-z_components", "desc-ICA_mixing"),
        (f"{MNI}_res-2_thresh-0p5_desc-melodic_components", f"{MNI}_res-2_desc-melodic_mixing"),
    ],
    ids=["tedana", "AROMA"],
)
def test_time_courses_of_other_pipelines(app, tmp_path, out, maps, mixing):
    save(func(tmp_path / "data", rest=f"task-a_{maps}.nii.gz"), brain_maps(2))
    for task, count in (("a", 3), ("a", 2), ("b", 2)):
        path = func(tmp_path / "data", rest=f"task-{task}_{mixing}.tsv")
        np.savetxt(path, np.eye(30, count), delimiter="\t", header="a\tb", comments="")
        app(tmp_path / "data", out, *NATIVE, *["--reports-only"] * out.exists())
        assert text_of(out / "sub-01.html").count('class="courses"') == (2 if count == 2 else 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["--ica", "--group-maps"])
def test_our_own_time_courses_are_in_seconds(app, runs, out, method):
    root, maps = runs
    (root / "task-a_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    app(root, out, *NATIVE, "--participant-label", "01", method, 1 if method == "--ica" else maps)
    page = text_of(out / "sub-01.html")
    assert ">seconds<" in page and ">Hz<" in page and ">35<" in page and ">0.25<" in page
    assert ("Ablin, P." in page, "Nickerson, L." in page) == (method == "--ica", method != "--ica")


def test_a_spectrum_peaks_at_the_frequency_of_a_wave():
    wave = np.sin(2 * np.pi * 0.04 * 2.5 * np.arange(1000))[:, None] + 5
    wave[:3] = np.nan
    chart = course_chart(TimeCourses([wave, wave[:700]], 2, 2.5), 0)
    assert chart["peak"] == pytest.approx(0.04)
    assert "nan" not in chart["course"] + chart["spectrum"]


@pytest.mark.parametrize("places", [(0, 330), (2, 9), (160, 165), (325, 329)])
def test_the_labels_of_cut_offs_keep_clear(places):
    marks = _cutoff_marks({"negative": (places[0], -1), "positive": (places[1], 1)})
    left, right = (middle for _, _, middle, _ in marks)
    assert 27 <= left <= right - 54 and right <= WIDTH - 27


@pytest.mark.slow
def test_says_when_the_colours_clip(fit_files, tmp_path, out):
    data = brain_map()
    data[7, 13, 10] = 19.5
    fit_files(save(tmp_path / "zstat1.nii", data), "-o", out)
    page = text_of(out / "report.html")
    assert lines_with(page, "clip", 19.5) and "≥ " in page
    assert "posterior\xa0&gt;\xa00.5" in page
    fit_files(load_sample_motor_activation_image(), "-o", tmp_path / "flat")
    assert "colours clip" not in text_of(tmp_path / "flat/report.html")
    assert lines_with(text_of(tmp_path / "flat/report.html"), "underlay", "MNI152", "assumed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "authors"),
    [
        (("--resolution", "native"), {"Llera"}),
        (("--resolution", "6", "--fdr", "0.05"), {"Llera", "Ciric", "Newton"}),
        (("--resolution", "native", "--model", "melodic"), {"Llera", "Beckmann"}),
    ],
)
def test_cites_the_methods_that_were_used(app, tmp_path, out, options, authors):
    z_map(tmp_path / "data")
    app(tmp_path / "data", out, "participant", *options)
    assert set(re.findall(r"<p>(\w+), [A-Z]\.", text_of(out / "sub-01.html"))) == {
        "Rosenblatt",  # For the guarantee, which any z map has.
        *authors,
    }


@pytest.mark.slow
def test_the_group_page(app, tmp_path, out):
    for number in range(5):
        z_map(tmp_path / "data", f"0{number}", "a", brain_map(number))
        if number < 2:
            z_map(tmp_path / "data", f"0{number}", "b", -brain_map(number))
    app(tmp_path / "data", out, *NATIVE)
    (warning,) = lines_with(app(tmp_path / "data", out, "group"), "Warning")
    assert "task-b" in warning
    page = text_of(out / "group.html")
    assert all(f'href="sub-0{number}.html"' in page for number in range(5))
    assert re.findall(r">(\d) fits<", page) == ["5", "2"]
    assert (page.count("<polygon"), page.count("<circle")) == (2, 4)
    few = re.search(r"too few[^<]*</p>\s*<ul.*?</ul>", page, re.S)[0]
    assert "task-b" in few and "task-a" not in few
    assert page.count('aria-label="Glass brain"') == 2
    # All five share the positive blob on the left, which the axial view shows in full yellow.
    axial = overlay(out / "group.html")[:, -150:]
    assert np.nonzero((axial == [255, 238, 88, 255]).all(axis=2))[1].mean() < 75


@pytest.mark.parametrize(
    ("active", "of", "ends"),
    [(1, 3, None), (1, 1, None), (2, 3, (200 / 3, 100)), (2, 2, (100, 100)), (3, 6, (100 / 3, 50))],
)
def test_group_colours_start_at_two_participants(active, of, ends):
    layer, spans = _fraction_layer(np.float32([active, 1, 0]) / of, np.zeros(3, np.float32), of)
    assert list(layer.active) == ([0] if ends else [])
    assert (spans["positive"][:2] if spans else None) == pytest.approx(ends, abs=0.01)


@pytest.mark.parametrize(
    ("values", "numbers"),
    [([4, 9], "4 9"), ([4], "4"), ([-7.001, -7.002], "−7"), ([-4, -9], "−9 −4")],
)
def test_no_colour_scale_has_equal_ends(values, numbers):
    values = np.array(values, float)
    spans = spans_of([Layer(np.where(values > 0, 2, 3), values)], from_zero=False)
    scale = pages._environment().get_template("brains.html").module.scale(spans, "", False)
    assert re.sub("<.*?>", " ", scale).split() == numbers.split()
    assert ("background" in scale) == (" " not in numbers)


@pytest.mark.parametrize(
    ("shape", "zooms", "first", "name", "is_mni"),
    [
        ((79, 95, 69), (-2, 2, 2), (78, -112, -50), "con_0001", True),
        ((53, 63, 46), (-3, 3, 3), (78, -112, -50), "con_0001", True),
        ((53, 63, 52), (-3, 3, 3), (78, -112, -70), "con_0001", True),
        ((91, 109, 91), (-2, 2, 2), (90, -126, -72), "zstat1", True),
        ((65, 77, 60), (3, 3, 3.3), (-96, -132, -78), "zstat1", True),
        ((53, 63, 46), (-3, 3, 3), (78, -112, -50), "space-T1w_statmap", False),
        ((64, 64, 30), (-3.125, 3.125, 5), (100, -100, -75), "zstat1", False),
        ((79, 95, 69), (-0.2, 0.2, 0.2), (7.8, -11.2, -5), "mouse", False),
        ((53, 63, 20), (-3, 3, 3), (78, -112, -50), "slab", False),
    ],
)
def test_a_plain_map_on_an_mni_grid_gets_anatomy(tmp_path, shape, zooms, first, name, is_mni):
    affine = np.diag([*zooms, 1.0])
    affine[:3, 3] = first
    path = save(tmp_path / f"{name}.nii", np.zeros(shape, np.uint8), affine)
    backdrop = PageContext().backdrop(Name.parse(Path(path.name)), open_image(path), "")
    assert lines_with(backdrop.title, "MNI", "assumed", "grid") if is_mni else backdrop is None


def test_a_page_of_one_real_map_stays_small(fit_files, real, out):
    fit_files(real / "group_ica/component5.nii.gz", "-o", out)
    assert (out / "report.html").stat().st_size < 250_000


@pytest.mark.parametrize("scale", [1e-5, 1, 1e7])
def test_a_dot_chart_has_room_for_its_whole_labels(scale):
    values = scale * np.array([-1.6, 0.2, 0.9, 0.4])
    groups = ["treatment_resistant_depression", "treatment_resistant_bipolar"]
    chart = dot_chart("abcd", np.array([0.0, 0, 1, 1]), values, groups, "mean value")
    assert ["_".join(lines) for _, lines in chart["x_ticks"]] == groups
    labels = [text for _, text in chart["y_ticks"]]
    assert float(labels[0].replace("−", "-")) == pytest.approx(-scale)
    assert chart["y_room"] >= 7 * max(map(len, labels))

    places, texts = zip(*dot_chart("abcd", values, values, [], "")["x_ticks"], strict=True)
    assert np.all(np.diff(places) >= 7 * max(len(text) for (text,) in texts))


@pytest.mark.slow
def test_the_outline_is_the_network_on_the_page_of_the_group_ica(app, runs, out, monkeypatch):
    root, _ = runs
    app(root, out, "group", *NATIVE[1:], "--ica", 1, "--threshold", 0.99)
    drawn, paint = [], Painter.paint

    def spy(painter, layers, *others, **options):
        drawn.extend(layer.network for layer in layers)
        return paint(painter, layers, *others, **options)

    monkeypatch.setattr(Painter, "paint", spy)
    guided = "--group-maps", out / "group", "--guide", "group", "--nprocs", 1
    app(root, out, *NATIVE, "--participant-label", "01", *guided)
    labels = load(one(out / "group", "*_dseg.nii.gz")).ravel(order="F")
    assert {2, 3} < set(labels)
    np.testing.assert_array_equal(drawn, [labels > 1])
    assert lines_with(text_of(out / "sub-01.html"), "network", 0.99)


@pytest.mark.parametrize("kind", ["whole", "thresholded", "mask"])
def test_the_outline_of_a_guide_without_a_fit(tmp_path, kind):
    values = brain_map()
    truth = np.abs(values) > 3.5
    guide = {"whole": values, "thresholded": values * truth, "mask": np.float32(truth)}[kind]
    path = save(tmp_path / "guide.nii", guide)
    network = next(networks(None, path, open_image(path)))
    assert dice(network, truth.ravel(order="F")) > 0.97
