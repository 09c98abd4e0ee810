"""What the pages say in words: their titles and their methods."""

import html
import re
import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from bids_mixmod.derivatives.record import Record
from bids_mixmod.names import Name
from bids_mixmod.reports.map_methods import how_maps_were_made
from bids_mixmod.reports.paragraph import Ranged, paragraph
from bids_mixmod.reports.titles import names_of_fit, page_title, participants_text, title, titles

from support import (
    BRAIN,
    MNI,
    NATIVE,
    brain_map,
    clusters,
    func,
    lines_with,
    one,
    save,
    save_vertices,
    table,
    z_map,
)


def methods(page):
    (text,) = re.findall(r"<p>([^<]*Llera et al[^<]*)</p>", page.read_text("utf-8"))
    return html.unescape(text)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (
            f"task-motor_run-2_{MNI}_contrast-leftMinusRight_stat-z_statmap.nii.gz",
            "Task motor, run 2: left minus right (z)",
        ),
        (
            f"task-rest_{MNI}_test-age_stat-z_desc-dualreg+oldMinusYoung_statmap.nii.gz",
            "Task rest, test of age: dual regression, old minus young (z)",
        ),
        ("sub-a1_ses-2_desc-ica_components.nii", "Participant a1, session 2: ICA components"),
        ("test-dx_desc-HCMinusAD_statmap.nii", "Test of dx: HC minus AD"),
        ("melodic_IC.nii.gz", "MELODIC components"),
        ("spmT_0001.nii", "SPM T 0001"),
        ("zstat12.nii", "z statistic 12"),
        ("_.nii", "Map"),
    ],
)
def test_a_name_in_words(file, words):
    assert title(Name.parse(Path(file))) == words


def test_only_equal_titles_gain_details():
    files = "task-a_space-T1w", f"task-a_{MNI}", f"task-a_{MNI}", f"task-b_{MNI}"
    assert titles([Name.parse(Path(f"{file}_statmap.nii")) for file in files], "wxyz") == [
        "Task a, space T1w",
        "Task a, space MNI152NLin6Asym, x",
        "Task a, space MNI152NLin6Asym, y",
        "Task b",
    ]


def test_titles_of_pages():
    pages = (Path(f"{stem}.html") for stem in ("sub-01", "group_ica", "group_tests"))
    assert list(map(page_title, pages)) == ["Participant 01", "Group ICA", "Group tests"]


def test_a_sentence_is_said_once_and_says_for_which_results():
    names = [["task a", "A1"], ["task a", "A2"], ["task b", "B1"], ["task b", "B2"]]
    cleaning = [
        ["Last."],
        ["Last."],
        ["First.", "Second.", "Last."],
        ["First.", "Second.", "Last."],
    ]
    counts = [[Ranged("It found {}.", [count])] for count in (12, 9, 10)] + [[]]
    assert paragraph([cleaning, counts], names) == (
        "For task b, first; second. Last. For task a and B1, it found 9 to 12."
    )


@pytest.mark.slow
def test_one_paragraph_covers_all_models_and_statistics(app, tmp_path, out):
    z_map(tmp_path / "data")
    save(func(tmp_path / "data", rest=f"task-b_{MNI}_components.nii"))
    app(tmp_path / "data", out, *NATIVE, "--model", "bgim", "gim")
    text = methods(out / "sub-01.html")
    assert text.count("Gaussian noise") == text.count("posterior probability") == 1
    sentences = text.replace(". ", ".\n")
    for facts in (
        ("task a", "held"),
        ("task b", "standardised"),
        ("bgim", "Bayes"),
        ("gim", "GIM"),
    ):
        assert lines_with(sentences, "For", *facts)
    page = (out / "sub-01.html").read_text("utf-8")
    assert "<title>Participant 01 " in page and ">Task a: c (z)</h2>" in page
    assert "Component 1" not in page


@pytest.mark.slow
def test_the_methods_follow_a_dual_regression_back_to_its_group_ica(app, runs, out, tmp_path):
    root, _ = runs
    app(root, out, "group", *NATIVE[1:], "--ica", "auto", "--seed", 7, "--confounds", "a")
    record = Record.read(one(out / "group", "*_components.json"))
    count, maps = record.sidecar["NumberOfComponents"], record.file("maps")
    ica = "2 runs of 2 participants", f"{count} spatially independent", "seed 7", "out: a"
    assert lines_with(methods(out / "group_ica.html"), *ica)
    own = "--group-maps", maps, "--guide", "group", "--smooth", 8, "--confounds", "b"
    for folder in (out, tmp_path / "other"):
        app(root, folder, *NATIVE, "--participant-label", "01", *own)
        text = methods(page := folder / "sub-01.html")
        assert re.search(rf"8 mm.* {count} group maps? in {maps.name}.*stage: b.*group ICA", text)
        assert lines_with(text, *ica, f"guide (in {maps.name})")
        assert ('href="group_ica.html"' in page.read_text("utf-8")) == (folder == out)
    step = Record.read(one(folder, "*_components.json"))
    assert " ".join(how_maps_were_made(step)).replace("weights", "z maps") in text
    shutil.rmtree(out)
    assert "group ICA" not in " ".join(how_maps_were_made(step))


def test_guaranteed_clusters_come_first_and_the_rest_are_folded(app, tmp_path, out):
    data = np.random.default_rng(0).normal(size=BRAIN.shape) * BRAIN
    data[5:7, 13:15, 10:12], data[13:18, 11:16, 9:13] = 6, 3.1
    z_map(tmp_path / "data", data=data)
    app(tmp_path / "data", out, *NATIVE)
    wide, strong = clusters(out)[:2]
    assert float(wide["min_true_share"]) == 0 and float(strong["min_true_share"]) > 0.7
    page = (out / "sub-01.html").read_text("utf-8")
    shown, folded = page.split("<article")[1].split("<details")
    sizes = [f"{float(row['volume_mm3']):,.0f}" for row in (strong, wide)]
    assert [[size in part for size in sizes] for part in (shown, folded)] == [[1, 0], [0, 1]]
    assert lines_with(page, "one participant's noise") and "Est. false" not in page


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("01 02 03 07 10 09", "6 participants (01 to 03, 07, 09 and 10)"),
        ("8 9 10", "3 participants (8 to 10)"),
        ("a1", "1 participant (a1)"),
    ],
)
def test_participants_in_words(labels, words):
    assert participants_text([f"sub-{label}" for label in labels.split()]) == words


@pytest.fixture
def two_contrasts(tmp_path):
    """Ten participants with two sessions. Only the mean of `faces` has an effect."""
    root, rng = tmp_path / "data", np.random.default_rng(0)
    rows = ["participant_id\tsex\tage"]
    for number in range(10):
        rows.append(f"sub-0{number}\t{'FM'[number % 2]}\t{20 + number**2}")
        for session, (contrast, size) in product("12", {"faces": 0.5, "houses": 0}.items()):
            rest = f"ses-{session}_task-a_{MNI}_contrast-{contrast}_stat-effect_statmap.nii"
            values = size * brain_map() + rng.normal(size=BRAIN.shape) * BRAIN
            save(func(root, f"0{number}", rest), np.float32(1e-5 * values))
    (root / "participants.tsv").write_text("\n".join(rows))
    return root


@pytest.mark.slow
def test_a_page_of_tests_names_all_that_was_tested_and_chosen(app, two_contrasts, out):
    command = two_contrasts, out, "group", *NATIVE[1:], "--test", "mean", "sex", "age"
    chosen = "--session-label", "2", "--participant-label", *(f"0{k}" for k in range(8))
    app(*command, *chosen)
    page = (out / "group_tests.html").read_text("utf-8")
    assert set(re.findall(r"--fdr(?:</code>)? ([\d.]*\d)", page)) == {"0.0083"}
    assert page.index('id="overview"') < page.index("<article") < page.index('id="design"')

    app(*command, *chosen, "--fdr", "0.0083", "--overwrite")
    sentences = methods(out / "group_tests.html").replace(". ", ".\n")
    for facts in (
        ("faces", "houses"),
        ("6 maps",),
        ("false discovery rate", 0.0083),
        ("session 2",),
        ("8 participants", "00 to 07"),
        ("all-resolutions",),
        ("bounds", "not corrected"),
    ):
        (sentence, *_) = lines_with(sentences, *facts)
        assert not sentence.startswith("For")
    page = (out / "group_tests.html").read_text("utf-8")
    assert lines_with(page, "guarantees", "not corrected") and "meet that level" not in page


@pytest.mark.slow
def test_the_summary_has_methods_and_names_who_lacks_a_task(app, tmp_path, out):
    data = tmp_path / "data"
    for subject, task in (("01", "a"), ("01", "b"), ("02", "a"), ("03", "a"), ("03", "b")):
        z_map(data, subject, task)
    app(data, out, *NATIVE, "--participant-label", "01", "02")
    app(data, out, *NATIVE, "--participant-label", "03", "--fdr", "0.05")
    assert lines_with(app(data, out, "group"), "Warning", "sub-02", "task-b")
    page = (out / "group.html").read_text("utf-8")
    assert lines_with(page, "sub-02", "no result", "task-b") and "No participant is" not in page
    sentences = methods(out / "group.html").replace(". ", ".\n")
    assert lines_with(sentences, "For", "sub-03", "false discovery rate", 0.05)
    assert lines_with(sentences, "Task a", "Task b", "3 participants")
    assert "arXiv:1607.07573" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sessions", "lacked"),
    [
        ({"01": ["pre", "post"], "02": ["pre"], "03": ["pre", "post"]}, [("sub-02", "post")]),
        ({"01": ["pre"], "02": ["pre"], "03": ["post"]}, [("sub-03", "pre")]),
        ({"01": ["pre", "extra"], "02": ["pre"], "03": ["pre"]}, []),
        ({"01": ["0301"], "02": ["0302"]}, []),
    ],
)
def test_the_summary_names_who_lacks_a_usual_session(app, tmp_path, out, sessions, lacked):
    data = tmp_path / "data"
    for subject, labels in sessions.items():
        for label in labels:
            name = f"sub-{subject}_ses-{label}_task-a_contrast-c_stat-z_statmap.nii.gz"
            save(data / f"sub-{subject}" / f"ses-{label}" / "func" / name)
    app(data, out, *NATIVE, "--no-reports")
    for text in (app(data, out, "group"), (out / "group.html").read_text("utf-8")):
        assert re.findall(r"(sub-\w+) has no result for ses-([a-z0-9]+)_task-a", text) == lacked
        assert text.count("no result for") == len(lacked)


def test_the_methods_say_when_a_voxel_is_a_vertex(fit_files, tmp_path, out):
    volume = save(tmp_path / "volume.nii")
    surface = save_vertices(tmp_path / "surface.func.gii", brain_map()[BRAIN])
    for path, is_said in ((volume, False), (surface, True)):
        fit_files(path, "-o", out / path.stem)
        assert ("vertex is called a voxel" in methods(out / path.stem / "report.html")) == is_said


def test_a_file_of_mixed_statistics_is_not_named_by_them(app, tmp_path, out):
    z_map(tmp_path / "data")
    app(tmp_path / "data", out, *NATIVE, "--no-reports")
    record = Record.read(one(out, "*_metrics.json"))
    for assumed, expected in (("t(9), t(20)", ["the t maps"]), ("unknown, t(20)", [])):
        own = replace(record, settings=record.settings | {"AssumedStatistic": assumed})
        assert [name for name in names_of_fit(own, "") if name.endswith("maps")] == expected


def test_a_tail_under_its_limit_is_explained_though_it_has_no_flag(fit_files, tmp_path, out):
    data = brain_map().clip(-2.5)
    data[15:19, 12:17, 8:13] = 0.1 * data[4:8, 2:7, 8:13]
    data[16, 12:14, 10] = -4.5
    fit_files(save(tmp_path / "m.nii", data), "-o", out)
    (row,) = table(one(out, "*_metrics.tsv"))
    assert int(row["n_negative"]) and float(row["evidence_negative"]) < 40
    page = (out / "report.html").read_text("utf-8")
    assert "weak_evidence" not in row["flags"] and 'id="weak-tails"' in page
    assert lines_with(page, "Under the limit", "negative voxels may be noise")
