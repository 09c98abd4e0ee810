"""What the sink writes says where it came from, as the app's results do."""

import json
import shutil

import pytest

from bids_mixmod.interfaces import BGIM, ICA, DerivativesSink, DualRegression, ResampleToMNI

from support import BRAIN, MNI, assert_links_hold, brain_map, func, one, results, save, z_map


@pytest.fixture
def work(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


def sink(maps, source, out, **inputs):
    fitted = BGIM(in_file=maps, **inputs).run().outputs.get_traitsfree()
    DerivativesSink(base_directory=out, source_file=source, **fitted).run()


def bold(root, subject):
    return one(root / f"sub-{subject}", "*_bold.nii")


def record(out):
    return json.loads(one(out / "sub-01", "*+bgim_metrics.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["--group-maps", "--ica"])
def test_records_what_the_app_records(app, runs, tmp_path, out, work, method):
    root, maps = runs
    run, mask = bold(root, "01"), save(func(root, "01", f"task-a_{MNI}_desc-brain_mask.nii"), BRAIN)
    run.with_suffix(".json").write_text('{"RepetitionTime": 2}')
    cleaning = {"smooth": 8, "high_pass": 30, "confounds": ["[ab]"], "mask_file": mask}
    cleaning |= {"in_file": run, "confounds_file": one(root / "sub-01", "*.tsv")}
    node = (
        ICA(n_components=2, **cleaning)
        if method == "--ica"
        else DualRegression(group_maps=maps, **cleaning)
    )
    made = node.run().outputs.maps_file
    moved = ResampleToMNI(in_file=made, space=MNI[6:], resolution=5).run()
    sink(moved.outputs.out_file, run, tmp_path / "own", original_file=made)
    options = "--smooth 8 --high-pass 30 --confounds [ab] --resolution 5 --participant-label 01"
    choice = method, 2 if method == "--ica" else maps
    app(root, out, "participant", *choice, *options.split(), "--no-reports")

    ours, apps = record(tmp_path / "own"), record(out)
    for key in ("Settings", "Inputs", "Checksums", "Source", "Prefix", "Words"):
        assert ours["MixMod"][key] == apps["MixMod"][key]
    # The app's fit is of maps that it has published too.
    assert {key for key in ours | apps if ours.get(key) != apps.get(key)} == {"Sources", "MixMod"}
    assert results(tmp_path / "own").items() <= results(out).items()
    assert str(tmp_path) not in one(tmp_path / "own", "*_fits.json").read_text()
    assert_links_hold(tmp_path / "own")


@pytest.mark.slow
@pytest.mark.parametrize("second", ["alike", "smoothing", "maps", "unknown"])
def test_only_like_analyses_are_pooled(app, runs, tmp_path, out, work, second):
    root, maps = runs
    other = {
        "smoothing": {"smooth": 8},
        "maps": {"group_maps": save(tmp_path / "b.nii", brain_map(3))},
    }
    for subject, inputs in (("01", {}), ("02", other.get(second, {}))):
        node = DualRegression(in_file=bold(root, subject), **{"group_maps": maps} | inputs)
        made = node.run().outputs.maps_file
        sink(
            save(tmp_path / "theirs.nii") if second == "unknown" else made, bold(root, subject), out
        )
    app(root, out, "group", "--no-reports")
    assert len(list(out.glob("group/*fraction_statmap.nii.gz"))) == 2 * (second == "alike")


def test_other_cleaning_replaces_nothing_unasked(runs, tmp_path, out, work):
    root, maps = runs
    run = bold(root, "01")
    sink(save(tmp_path / "unrecorded.nii"), run, out)  # As an earlier release wrote it.
    sink(DualRegression(in_file=run, group_maps=maps).run().outputs.maps_file, run, out)
    smoothed = DualRegression(in_file=run, group_maps=maps, smooth=8).run().outputs.maps_file
    with pytest.raises(ValueError, match="SmoothingFWHM"):
        sink(smoothed, run, out)
    assert len(list(out.rglob("*_metrics.json"))) == 1


def test_the_fits_mask_is_recorded_while_it_is_there(app, tmp_path, out, work):
    source = z_map(tmp_path / "data")
    mask = save(func(tmp_path / "data", "01", f"task-a_{MNI}_desc-brain_mask.nii.gz"), BRAIN)
    sink(source, source, out, mask_file=mask)
    written = one(out, "*_dseg.nii.gz").stat().st_mtime_ns
    app(tmp_path / "data", out, "participant", "--resolution", "native", "--no-reports")
    assert one(out, "*_dseg.nii.gz").stat().st_mtime_ns == written

    copy = shutil.copy(mask, tmp_path / "mask.nii.gz")
    fitted = BGIM(in_file=source, mask_file=copy).run().outputs.get_traitsfree()
    copy.unlink()
    DerivativesSink(base_directory=tmp_path / "own", source_file=source, **fitted).run()
    assert list(record(tmp_path / "own")["MixMod"]["Inputs"]) == ["Source"]
