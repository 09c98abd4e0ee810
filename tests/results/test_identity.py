"""A result belongs to its input, wherever that and the output are."""

import gzip
import json
import shlex
import shutil

import pytest

from support import (
    BRAIN,
    NATIVE,
    assert_links_hold,
    brain_map,
    command,
    counts,
    describe,
    func,
    group_counts,
    group_table,
    isolated,
    left_out,
    lines_with,
    one,
    results,
    save,
    z_map,
)

pytestmark = pytest.mark.slow


def names(folder):
    return sorted(path.name for path in folder.rglob("*_metrics.tsv"))


def moved(path, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(target)


@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize("change", ["rename", "move out", "move both", "copy", "link", "swap in"])
def test_no_second_result_and_no_false_link(app, dataset, tmp_path, out, change, described):
    if described:
        describe(dataset)
    app(dataset, out, *NATIVE)
    before = results(out)
    if change in ("rename", "move both", "swap in"):
        dataset = moved(dataset, tmp_path / "far/away/renamed")
    if change in ("move out", "move both"):
        out = moved(out, tmp_path / "other/results")
    if change == "copy":
        dataset = shutil.copytree(dataset, tmp_path / "scratch/staged")
    if change == "link":
        (tmp_path / "link").symlink_to(dataset)
        dataset = tmp_path / "link"
    if change == "swap in":
        save(func(tmp_path / "data", "09"))
    assert not left_out(app(dataset, out, "group"))
    assert len(group_table(out)) == 4
    assert_links_hold(out)
    assert counts(app(dataset, out, *NATIVE)) == (0, 2, 0)
    assert {path: results(out)[path] for path in before} == before
    assert len(names(out)) == 3


def test_a_dataset_that_is_renamed_and_wholly_changed(app, dataset, tmp_path, out):
    app(dataset, out, *NATIVE)
    before, dataset = names(out), moved(dataset, tmp_path / "second")
    for subject in ("01", "02"):
        save(func(dataset, subject), brain_map(50))
    assert counts(app(dataset, out, *NATIVE)).fitted == 2
    assert names(out) == before


def test_a_copy_of_study_and_output_leaves_the_first_alone(app, dataset, tmp_path, out):
    app(dataset, out, *NATIVE)
    copy, copied = (shutil.copytree(f, tmp_path / "copy" / f.name) for f in (dataset, out))
    for subject in ("01", "02"):
        save(func(copy, subject), brain_map(50))
    assert counts(app(copy, copied, *NATIVE)).fitted == 2
    assert names(copied) == names(out)
    assert assert_links_hold(copied) == [copy]


def test_another_study_at_the_same_place_replaces_nothing(app, dataset, tmp_path, out):
    app(describe(dataset, "site A"), out, *NATIVE)
    before = results(out)
    moved(dataset, tmp_path / "archive")
    save(func(dataset), brain_map(50))
    assert lines_with(
        app(describe(dataset, "site B"), out, *NATIVE), "sub-01", "input", "dataset", "kept"
    )
    assert before.items() < results(out).items()


def test_jobs_that_each_had_a_copy_of_their_participant(app, dataset, tmp_path, out):
    describe(dataset)
    for subject in ("sub-01", "sub-02"):
        shutil.copytree(dataset / subject, tmp_path / f"job-{subject}" / subject)
        app(describe(tmp_path / f"job-{subject}"), out, *NATIVE)
    for subject in ("sub-01", "sub-02"):
        shutil.rmtree(tmp_path / f"job-{subject}")
    assert group_counts(app(dataset, out, "group"))[:2] == (4, 2)
    assert counts(app(dataset, out, *NATIVE)).finished == 2
    assert_links_hold(out)


def test_bound_into_a_container(app, dataset, tmp_path, out):
    app(dataset, out, *NATIVE)
    before = (out / "dataset_description.json").read_text()
    inside = [command("bids-mixmod", "/mnt/data", "/mnt/deep/out", *a) for a in (NATIVE, ["group"])]
    done = isolated(f"""
        cd {shlex.quote(str(tmp_path))}
        mount -t tmpfs tmpfs /mnt; mkdir -p /mnt/data /mnt/deep/out
        mount --bind data /mnt/data; mount --bind out /mnt/deep/out
        mount -t tmpfs tmpfs data; cd /
        {"; ".join(map(shlex.join, inside))}""")
    assert done.returncode == 0, done.stderr
    assert counts(done.stdout).finished == 2
    assert len(group_table(out)) == 4
    assert (out / "dataset_description.json").read_text() == before


def test_a_file_that_is_gzipped_or_moved_keeps_its_result(app, tmp_path, out):
    root = tmp_path / "data"
    path = save(func(root, rest="task-a_components.nii"))
    app(root, out, *NATIVE)
    before, zipped = results(out), path.with_suffix(".nii.gz")
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    app(root, out, *NATIVE)
    moved(zipped, root / "sub-01" / zipped.name)
    assert counts(app(root, out, *NATIVE)).finished == 1
    assert results(out) == before
    assert_links_hold(out)


def test_moved_group_maps_are_the_same_setting(app, runs, tmp_path, out):
    root, maps = runs
    app(root, out, *NATIVE, "--group-maps", maps)
    maps = moved(maps, tmp_path / "atlases" / f"new_{maps.name}")
    assert counts(app(root, out, *NATIVE, "--group-maps", maps)).finished == 2
    assert not left_out(app(root, out, "group"))
    assert_links_hold(out)


def feat(folder, seed):
    data = brain_map(seed)
    data[12, 14, 11] = 1e6  # For a warning.
    save(folder / "stats/zstat1.nii.gz", data)
    save(folder / "mask.nii.gz", BRAIN)
    return folder


@pytest.mark.parametrize(
    ("folders", "marks"),
    [
        (["s07", "s12"], ["s07", "s12"]),
        (["a/s01/func", "a/s02/func", "b/s01/func"], ["a+s01", "a+s02", "b+s01"]),
        (["deep/er/s07", "s12"], ["s07", "s12"]),
        (["甲", "乙"], ["甲", "乙"]),
    ],
)
def test_plain_results_say_whose_they_are(fit_files, tmp_path, out, folders, marks):
    given = [feat(tmp_path / name / "run.feat", seed) for seed, name in enumerate(folders)]
    text = fit_files(*given, "-o", out)
    assert names(out) == sorted(f"run_zstat1_desc-{mark}+bgim_metrics.tsv" for mark in marks)
    for name in folders:
        path = f"{name.removeprefix('deep/er/')}/run.feat/stats/zstat1.nii.gz"
        assert lines_with(text, "Warning", f" {path}", "bgim")
        assert f">{path}</div>" in (out / "report.html").read_text("utf-8")


def test_plain_names_once_given_are_kept(fit_files, tmp_path, out):
    for seed, name in enumerate(("s07", "s12", "s15")):
        fit_files(feat(tmp_path / "study" / name / "run.feat", seed), "-o", out)
    given = names(out)
    assert given == [f"run_zstat1_desc-{m}bgim_metrics.tsv" for m in ("", "s12+", "s15+")]
    assert ">z statistic 1, in s07/run.feat/stats</h2>" in (out / "report.html").read_text()
    study = moved(tmp_path / "study", tmp_path / "renamed")
    moved(study / "s12/run.feat", study / "s12/task.feat")
    assert counts(fit_files(*study.glob("*/*.feat"), "-o", out)).finished == 3
    assert names(out) == given
    assert_links_hold(out)
    fit_files(study / "s15/run.feat", "-o", out, "--resolution", "6", "--space", "MNI152NLin6Asym")
    assert "s15" in one(out, "*res-6mm*_dseg.tsv").name


def test_a_plain_namesake_never_replaces_a_result(fit_files, tmp_path, out):
    fit_files(feat(tmp_path / "s07/run.feat", 0), "-o", out)
    before = results(out)
    shutil.rmtree(tmp_path / "s07")
    assert "s07/run.feat" in fit_files(feat(tmp_path / "s12/run.feat", 1), "-o", out)
    assert before.items() < results(out).items()


def test_a_renamed_plain_file_and_mask(fit_files, tmp_path, out):
    path, mask = save(tmp_path / "a/first.nii"), save(tmp_path / "a/mask.nii", BRAIN)
    fit_files(path, "-o", out, "--mask", mask, "--model", "bgim", "gim")
    path, mask = moved(path, tmp_path / "b/second.nii"), moved(mask, tmp_path / "c/brain.nii")
    text = fit_files(path, "-o", out, "--mask", mask)
    assert counts(text).finished == 1
    assert "Warning" not in text
    assert ">Second</h2>" in (out / "report.html").read_text()
    assert_links_hold(out)


def test_new_metadata_reaches_the_sidecars_without_a_fit(app, tmp_path, out):
    path = z_map(tmp_path / "data")
    app(tmp_path / "data", out, *NATIVE)
    sidecar = path.with_name(path.name.replace(".nii.gz", ".json"))
    sidecar.write_text('{"TaskName": "Faces"}')
    assert counts(app(tmp_path / "data", out, *NATIVE)).finished == 1
    assert json.loads(one(out, "*_dseg.json").read_text())["TaskName"] == "Faces"
    sidecar.unlink()
    assert counts(app(tmp_path / "data", out, *NATIVE)).finished == 1
    assert "TaskName" not in one(out, "*_dseg.json").read_text()


def test_links_that_the_user_has_added_stay(app, dataset, tmp_path, out):
    app(dataset, out, *NATIVE)
    path = out / "dataset_description.json"
    content = json.loads(path.read_text())
    content["DatasetLinks"]["raw"] = "doi:10.0/example"
    content["SourceDatasets"].insert(0, {"DOI": "doi:10.0/example"})
    path.write_text(json.dumps(content))
    app(moved(dataset, tmp_path / "new"), out, "group")
    content = json.loads(path.read_text())
    assert content["DatasetLinks"] == {"source": "../new", "raw": "doi:10.0/example"}
    assert content["SourceDatasets"][1:] == [{"DOI": "doi:10.0/example"}]


def test_a_removed_pipeline_is_not_taken_for_its_twin(app, tmp_path, out):
    raw = tmp_path / "raw"
    for name in "ab":
        z_map(raw / "derivatives" / name)
    app(raw, out, *NATIVE)
    moved(raw / "derivatives/b", tmp_path / "b")
    (line,) = left_out(app(raw, out, "group"))
    assert lines_with(line, "+b+bgim", "b/sub-01")
    moved(tmp_path / "b", raw / "derivatives/c")
    assert group_counts(app(raw, out, "group")).fits == 2
    assert assert_links_hold(out) == [raw / "derivatives/a", raw / "derivatives/c"]


def test_an_output_moved_beside_a_lookalike_study(app, runs, tmp_path, out):
    root, maps = runs
    app(root, out, *NATIVE, "--group-maps", maps)
    out = moved(out, tmp_path / "far/out")
    shutil.copytree(root, tmp_path / "far" / root.name)
    save(tmp_path / "far/maps" / maps.name, brain_map(9))
    assert not left_out(app(root, out, "group"))
    assert assert_links_hold(out) == [root, maps.parent]
