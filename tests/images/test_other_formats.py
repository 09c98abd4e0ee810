"""AFNI, MGH, surfaces in volume formats, dense series, odd compression, and what is not read."""

import bz2
import gzip
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod.errors import InputError
from bids_mixmod.images import cifti
from bids_mixmod.images.formats import open_maps

from support import (
    AFFINE,
    BRAIN,
    SHAPE,
    brain_map,
    brain_maps,
    counts,
    draw,
    load,
    one,
    refusal,
    save,
    table,
)

DATA = brain_maps(3)
NIBABEL = Path(nib.__file__).parent / "tests/data"


def write_afni(head, content=None, **changes):
    attributes = {
        "SCENE_DATA": [2, 11, 1],
        "ORIENT_SPECIFIC": [1, 2, 4],
        "ORIGIN": [70.0, 100, -56],
        "DELTA": [-6.0, -6, 6],
        "IJK_TO_DICOM_REAL": (AFFINE[:3] * [[-1], [-1], [1]]).ravel().tolist(),
        "DATASET_RANK": [3, 3],
        "DATASET_DIMENSIONS": list(SHAPE),
        "BRICK_TYPES": [3, 3, 3],
        "BYTEORDER_STRING": "LSB_FIRST",
        "BRICK_LABS": "a#0_Coef~a#0_Tstat~Full_Fstat",
    } | changes
    text = ""
    for name, value in ((n, v) for n, v in attributes.items() if v is not None):
        kind = {str: "string", int: "integer", float: "float"}[type(value[0])]
        body = f"'{value}~" if kind == "string" else " ".join(map(str, value))
        text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(value)}\n{body}\n"
    head.write_text(text)
    head.with_suffix(".BRIK").write_bytes(content or DATA.astype("<f4").tobytes("F"))
    return head


def read(path):
    maps = open_maps(path)
    return np.stack([v.reshape(maps.grid.shape, order="F") for v in maps], -1), maps.grid.affine


@pytest.mark.parametrize(
    "name", ["example4d+orig.HEAD", "example4d+orig.BRIK.gz", "scaled+tlrc.BRIK", "test.mgz"]
)
def test_real_files_read_as_nibabel_reads_them(name):
    if not (NIBABEL / name).exists():
        pytest.skip("nibabel came without its test data")
    image, (data, affine) = nib.load(NIBABEL / name), read(NIBABEL / name)
    np.testing.assert_allclose(data, image.get_fdata(), rtol=1e-6)
    np.testing.assert_allclose(affine, image.affine, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistics",
    [
        {"BRICK_STATSYM": "none;Ttest(22);Ftest(2,22)"},
        {"BRICK_STATAUX": [1.0, 3, 1, 22, 2, 4, 2, 2, 22]},
    ],
)
@pytest.mark.parametrize("options", [(), ("--resolution", 5, "--space", "MNI152NLin6Asym")])
def test_afnis_statistics(fit_files, tmp_path, out, statistics, options):
    head = write_afni(tmp_path / "stats.s1+tlrc.HEAD", **statistics)
    given = head.with_suffix(""), head, head.with_suffix(".BRIK")
    assert counts(fit_files(*given, "-o", out, "--no-reports", *options)).fitted == 1
    rows = table(one(out, "stats.s1+tlrc_*_metrics.tsv"))
    assert [(row["name"], row["statistic"], row["dof"]) for row in rows] == [
        ("a#0_Coef", "unknown", "n/a"),
        ("a#0_Tstat", "t", "22"),
        ("Full_Fstat", "F", "n/a"),
    ]
    assert "raw_effect" in rows[0]["flags"]


def test_old_afni_header_with_mixed_scaled_bricks(tmp_path):
    shorts = np.rint(DATA[..., 0] * 1000).astype(">i2")
    head = write_afni(
        tmp_path / "a+orig.HEAD",
        shorts.tobytes("F") + DATA[..., 1:].astype(">f4").tobytes("F"),
        IJK_TO_DICOM_REAL=None,
        BRICK_TYPES=[1, 3, 3],
        BRICK_FLOAT_FACS=[0.001, 0, 0],
        BYTEORDER_STRING="MSB_FIRST",
    )
    brik = head.with_suffix(".BRIK")
    brik.with_suffix(".BRIK.bz2").write_bytes(bz2.compress(brik.read_bytes()))
    brik.unlink()
    head.write_bytes(head.read_bytes().replace(b"\n", b"\r\n"))
    data, affine = read(head)
    np.testing.assert_allclose(data, DATA, atol=6e-4)
    assert np.array_equal(affine, AFFINE)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"DATASET_DIMENSIONS": [30000] * 3}, "limit"),
        ({"DATASET_RANK": [3, 2**31]}, "limit"),
        ({"DATASET_RANK": [3, 4]}, "claims"),
        ({"DATASET_RANK": [3, 0]}, "damaged"),
        ({"DATASET_DIMENSIONS": [24, -28, 22]}, "damaged"),
        ({"DATASET_DIMENSIONS": None}, "DATASET_DIMENSIONS"),
        ({"DATASET_DIMENSIONS": "many"}, "no AFNI"),
        ({"BRICK_TYPES": [5, 5, 5]}, "complex"),
        ({"IJK_TO_DICOM_REAL": [0.0] * 12}, "singular"),
    ],
)
def test_bad_afni_headers(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"bad\+orig.*{cause}|{cause}.*bad\+orig"):
        open_maps(write_afni(tmp_path / "bad+orig.HEAD", **changes))


@pytest.mark.parametrize("ending", [".mgh", ".mgz"])
@pytest.mark.parametrize(
    ("place", "values", "cause"),
    [(4, [30000] * 3, "limit"), (16, [2**30], "limit"), (16, [9], "claims"), (20, [77], "type")],
)
def test_bad_mgh_headers(tmp_path, ending, place, values, cause):
    content, new = nib.MGHImage(DATA, AFFINE).to_bytes(), np.array(values, ">i4").tobytes()
    content = content[:place] + new + content[place + len(new) :]
    (path := tmp_path / f"bad{ending}").write_bytes(
        gzip.compress(content) if ending == ".mgz" else content
    )
    with pytest.raises(InputError, match=cause):
        open_maps(path)


@pytest.mark.slow
def test_the_app_takes_every_volume_format(app, tmp_path, out):
    (folder := tmp_path / "data/sub-01/func").mkdir(parents=True)
    write_afni(folder / "sub-01_task-a_components.HEAD")
    nib.MGHImage(DATA, AFFINE).to_filename(folder / "sub-01_task-b_components.mgz")
    save(folder / "sub-01_task-c_components.nii.bz2", DATA)
    nib.MGHImage(BRAIN.astype("u1"), AFFINE).to_filename(folder / "sub-01_desc-brain_mask.mgz")
    assert counts(app(tmp_path / "data", out, "participant")).fitted == 3
    first, *others = map(load, sorted(out.rglob("*_dseg.nii.gz")))
    assert [np.array_equal(first, other) for other in others] == [True, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using large vector")
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("lh.z.nii.gz", (27307, 1, 6)),
        ("lh.z.nii", (10242, 1, 1, 2)),
        ("lh.z.nii", (20481, 1, 2)),
        ("lh.z.nii", (40962, 1, 1)),
        ("lh.z.mgh", (163842, 1, 1)),
        ("lh.z.mgz", (131000, 1, 1)),
    ],
)
def test_surfaces_in_volume_formats(fit_files, tmp_path, out, name, shape):
    values, classes = (a.reshape(shape) for a in draw(0, np.prod(shape), snr=7))
    kind = nib.MGHImage if "mg" in name else nib.Nifti1Image
    kind(values.astype("f4"), np.eye(4)).to_filename(tmp_path / name)
    assert "Warning" not in fit_files(tmp_path / name, "-o", out)
    labels = nib.load(one(out, "*_dseg.nii.gz"))
    assert type(labels) is nib.Nifti1Image and labels.shape == nib.load(tmp_path / name).shape
    assert np.mean(labels.get_fdata().ravel("F") == classes.ravel("F") + 1) > 0.99
    assert table(one(out, "*_metrics.tsv"))[0]["fwhm"] == "n/a"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zstat1.dtseries.nii", "zstat1.nii"])
def test_maps_in_a_dense_series(fit_files, tmp_path, out, monkeypatch, name):
    monkeypatch.setattr(cifti, "_SLAB", 2 * BRAIN.sum())
    monkeypatch.setattr(cifti, "_BLOCK", 1000)
    brain = nib.cifti2.BrainModelAxis.from_mask(np.ones(BRAIN.sum(), bool), "CortexLeft")
    nib.Cifti2Image(DATA[BRAIN].T, (nib.cifti2.SeriesAxis(0, 1, 3), brain)).to_filename(
        tmp_path / name
    )
    fit_files(tmp_path / name, "-o", out)
    assert {row["statistic"] for row in table(one(out, "*_metrics.tsv"))} == {"z"}
    image = nib.load(path := one(out, "*thresholded_statmap.dscalar.nii"))
    assert image.header.get_axis(1) == brain and len(image.header.get_axis(0).name) == 3
    kept = image.get_fdata() != 0
    assert kept.any(axis=1).all() and np.array_equal(image.get_fdata()[kept], DATA[BRAIN].T[kept])
    if shutil.which("wb_command"):
        subprocess.run(["wb_command", "-cifti-stats", path, "-reduce", "MAX"], check=True)


@pytest.mark.parametrize(
    "trailing", [b"\n", b"\0" * 9, b"\x1f", b"\x1f\x8b\x08junk", b"x" * 99999], ids=len
)
def test_bytes_after_a_gzip_stream(tmp_path, trailing):
    content = save(path := tmp_path / "map.nii.gz", DATA).read_bytes()
    path.write_bytes(content + trailing)
    assert np.array_equal(read(path)[0], DATA)
    path.write_bytes(content[:-6] + bytes([content[-6] ^ 1]) + content[-5:] + trailing)
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("name", "content", "named"),
    [
        ("a.mnc", b"CDF\1", "MINC"),
        ("a.nii", b"\x89HDF\r\n", "MINC 2"),
        ("a.PAR", b"# ===", "PAR/REC"),
        ("a.REC", b"\0\0\0\1" * 99, "PAR/REC"),
        ("a.v", b"MATRIX72v", "ECAT"),
        ("IM0001", bytes(128) + b"DICM", "DICOM"),
        ("a.nii.zst", b"\x28\xb5\x2f\xfd", "Zstandard"),
        ("lh.thickness", b"\xff\xff\xff\0", "FreeSurfer"),
        ("lh.aparc.annot", b"\0\2\x80\2", "FreeSurfer"),
        ("a.pscalar.nii", b"\x1c\2\0\0", "parcels"),
        ("a.func.gii.gz", gzip.compress(b"<?xml", mtime=0), "GIFTI"),
    ],
)
def test_other_formats_are_named(tmp_path, name, content, named):
    (tmp_path / name).write_bytes(content)
    with refusal(InputError, name, named) as raised:
        open_maps(tmp_path / name)
    assert "damaged" not in str(raised.value)


def test_half_of_a_pair_is_named_if_missing(tmp_path):
    write_afni(tmp_path / "a+orig.HEAD", brain_map().tobytes()).with_suffix(".BRIK").unlink()
    with refusal(InputError, "a+orig.BRIK", "exist"):
        open_maps(tmp_path / "a+orig.HEAD")
