"""Outputs of earlier releases stay usable. The stored ones must never be written anew."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod import MixtureFit

from support import assert_links_hold, lines_with, load, one, results, save, table


def copy_of(name, tmp_path):
    root = shutil.copytree(Path(__file__).with_name(name), tmp_path / "stored")
    return root / "data", root / "out"


def copy_to_second_participant(first):
    second = Path(str(first).replace("sub-01", "sub-02"))
    second.parent.mkdir(parents=True)
    shutil.copy(first, second)


@pytest.fixture
def stored(tmp_path):
    return copy_of("format_1", tmp_path)


def test_is_finished_and_reaches_the_pages(app, stored):
    data, out = stored
    before = {path: path.read_bytes() for path in out.glob("sub-*/*/*")}
    data = data.rename(data.with_name("renamed"))
    assert "1 already finished" in app(data, out, "participant", "--resolution", "native")
    assert {path: path.read_bytes() for path in out.glob("sub-*/*/*")} == before
    assert "<polyline" in (out / "sub-01.html").read_text()
    app(data, out, "group")
    assert [row["flags"] for row in table(out / "group/group_metrics.tsv")] == ["n/a", "empty"]


def test_its_fit_gives_its_posterior(stored):
    data, out = stored
    fit = MixtureFit.from_dict(json.loads(one(out, "*_fits.json").read_text())["Fits"][0])
    values = load(one(data, "*.nii.gz"))[..., 0]
    positive = load(one(out, "*label-pos*.nii.gz"))[..., 0]
    np.testing.assert_allclose(
        fit.predict_proba(values[values != 0])[:, 1], positive[values != 0], atol=1e-6
    )


def test_a_later_format_is_refused_and_left_alone(app, stored):
    data, out = stored
    record = one(out, "*_metrics.json")
    record.write_text(record.read_text().replace('"FormatVersion": 1', '"FormatVersion": 99'))
    before = results(out)
    assert "Upgrade" in app(data, out, "participant", "--overwrite", expect=2)
    assert results(out) == before


@pytest.fixture
def stored_z(tmp_path):
    """The z map of one participant, fitted with free noise by version 0.1."""
    return copy_of("format_1_z", tmp_path)


@pytest.mark.slow
def test_an_uncorrected_result_is_kept_until_overwritten(app, stored_z):
    data, out = stored_z
    before, command = results(out), (data, out, "participant", "--resolution", "native")
    text = app(*command)
    assert "1 already finished" in text
    assert text.count("--overwrite") == 1
    assert "An earlier release" in (out / "sub-01.html").read_text()
    assert "--overwrite" not in app(*command, "--statistic", "unknown")
    assert "other settings" in app(*command, "--statistic", "z", expect=2)
    assert results(out) == before

    app(*command, "--overwrite")
    assert table(one(out, "*_metrics.tsv"))[0]["statistic"] == "z"
    assert "--overwrite" not in app(*command) + (out / "sub-01.html").read_text()


def test_the_free_fit_keeps_its_numbers(app, stored_z, tmp_path):
    data, out = stored_z
    app(data, tmp_path / "new", "participant", "--resolution", "native", "--statistic", "unknown")
    old, new = (load(one(f, "*label-pos*.nii.gz")) for f in (out, tmp_path / "new"))
    np.testing.assert_allclose(new, old, atol=1e-6)


def test_components_need_no_correction(app, stored):
    assert "--overwrite" not in app(*stored, "participant", "--resolution", "native")


@pytest.mark.slow
def test_uncorrected_and_corrected_results_share_no_map(app, stored_z):
    data, out = stored_z
    copy_to_second_participant(one(data, "*.nii.gz"))
    app(data, out, "participant", "--resolution", "native")
    for text in (app(data, out, "group"), (out / "group.html").read_text()):
        assert "one comes from an earlier release" in text
    assert not list(out.glob("group/*.nii.gz"))
    assert [row["statistic"] for row in table(out / "group/group_metrics.tsv")] == ["n/a", "z"]
    app(data, out, "participant", "--resolution", "native", "--overwrite")
    assert "earlier release" not in app(data, out, "group")
    assert len(list(out.glob("group/*.nii.gz"))) == 2


@pytest.fixture
def stored_study(tmp_path):
    """A dual regression, a surface map that was fitted again after a rename, and FEAT folders."""
    return copy_of("format_1_study", tmp_path)


@pytest.mark.slow
def test_a_whole_study_is_neither_refitted_nor_renamed(app, fit_files, stored_study):
    data, out = stored_study
    root = data.parent
    before = {
        path: path.read_bytes() for path in [*root.glob("plain/run*"), *out.glob("sub-*/*/*")]
    }
    text = app(data, out, "participant")
    assert "1 already finished" in text
    assert "a second result" in text
    maps = "--group-maps", one(root / "maps", "*.nii.gz")
    assert "1 already finished" in app(data, out, "participant", "--resolution", "native", *maps)
    assert "2 already finished" in fit_files(*root.glob("s*/run.feat"), "-o", root / "plain")
    assert ">z statistic 1, in s12/run.feat/stats</h2>" in (root / "plain/report.html").read_text()
    assert "2 fits of 1 participants" in app(data, out, "group")
    assert {*root.glob("plain/run*"), *out.glob("sub-*/*/*")} == before.keys()
    # Sidecars come to agree on one name for the dataset that had two.
    kept = [path for path in before if path.suffix != ".json" or path.parent.name == "plain"]
    assert all(path.read_bytes() == before[path] for path in kept)
    assert_links_hold(out)


def test_its_dual_regression_is_checked_against_its_mask(app, stored_study):
    data, out = stored_study
    save(one(data, "*_mask.nii.gz"), np.eye(6, dtype=bool)[..., None].repeat(6, -1))
    assert "its mask has changed" in app(data, out, "group")


def test_old_and_new_surface_labels_share_a_map(app, stored_study):
    data, out = stored_study
    copy_to_second_participant(one(data, "*.func.gii"))
    assert "1 fitted" in app(data, out, "participant", "--no-reports")
    app(data, out, "group")
    fraction = nib.load(one(out / "group", "*label-pos*.func.gii")).darrays[0].data
    assert np.array_equal(fraction, nib.load(one(out, "*.label.gii")).darrays[0].data == 2)


def test_reports_only_adds_the_table_of_clusters(app, stored_z, tmp_path):
    data, out = stored_z
    before = {path: path.read_bytes() for path in out.glob("sub-*/*/*")}
    app(data, out, "participant", "--resolution", "native")
    assert "no table of clusters" in (out / "sub-01.html").read_text("utf-8")
    app(data, tmp_path / "new", "participant", "--resolution", "native", "--statistic", "unknown")
    shutil.rmtree(data / "sub-01")
    app(data, out, "participant", "--reports-only")
    assert all(path.read_bytes() == content for path, content in before.items())
    old, new = (table(one(folder, "*_clusters.tsv")) for folder in (out, tmp_path / "new"))
    assert old and [list(row.values())[:9] for row in old] == [
        list(row.values())[:9] for row in new
    ]
    assert 'class="compact clusters"' in (out / "sub-01.html").read_text("utf-8")
    assert "*_clusters.*" in (out / ".bidsignore").read_text()


def test_a_group_test_says_how_to_get_the_weights(app, stored_study):
    said = app(*stored_study, "group", "--test", "mean", expect=2)
    assert lines_with(said, "no weights", "--overwrite")
