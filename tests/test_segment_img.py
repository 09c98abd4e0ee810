"""`segment_img` gives what the command gives, from paths and from images in memory."""

import gzip
import json
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage
from nilearn.datasets import load_sample_motor_activation_image
from scipy.io import savemat
from sklearn.decomposition import fastica

import bids_mixmod
from bids_mixmod import ConvergenceWarning, fit_ica, fit_mixture, segment_img
from bids_mixmod.ica.restarts import fastica_start
from bids_mixmod.mixture.fitting import fit_mixture_quietly

from support import AFFINE, BRAIN, SHAPE, brain_map, brain_maps, draw, one, save

PATTERNS = {
    "thresholded_img": "*thresholded_statmap.*ii*",
    "labels_img": "*_dseg.*ii*",
    "positive_img": "*label-pos*.*ii*",
    "negative_img": "*label-neg*.*ii*",
}


def values(image):
    if isinstance(image, GiftiImage):
        return np.array([array.data for array in image.darrays])
    return np.asanyarray(image.dataobj)


def assert_is_the_commands(result, out):
    for name, pattern in PATTERNS.items():
        ours, theirs = getattr(result, name), nib.load(one(out, pattern))
        assert type(ours) is type(theirs)
        assert values(ours).dtype == values(theirs).dtype
        assert np.array_equal(values(ours), values(theirs))
        if isinstance(ours, nib.Nifti1Image):
            assert np.array_equal(ours.affine, theirs.affine)
            assert ours.header["sform_code"] == theirs.header["sform_code"]
    fits = json.loads(one(out, "*_fits.json").read_text())["Fits"]
    assert [fit and fit.to_dict() for fit in result.fits] == fits
    table = pd.read_csv(one(out, "*_clusters.tsv"), sep="\t")
    assert len(result.clusters) == len(table)
    for row, (_, cells) in zip(result.clusters, table.iterrows(), strict=True):
        assert {k: v for k, v in row.items() if v is not None} == pytest.approx(
            cells.dropna().to_dict()
        )


def scaled():
    image = nib.Nifti1Image(brain_map() + 0.3 * BRAIN, AFFINE)
    image.set_data_dtype(np.int16)
    return image


def cifti():
    axis = BrainModelAxis.from_mask(BRAIN, "thalamus_left", AFFINE)
    return Cifti2Image(brain_maps(2)[BRAIN].T, (ScalarAxis(["a", "b"]), axis))


def gifti():
    arrays = [GiftiDataArray(np.float32(draw(k, 10_242)[0]), "z score") for k in range(2)]
    return GiftiImage(
        darrays=arrays, meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    )


IMAGES = {
    "3d.nii.gz": lambda: nib.Nifti1Image(brain_map(), AFFINE),
    "4d.nii": lambda: nib.Nifti1Image(brain_maps(3), AFFINE),
    "one.nii": lambda: nib.Nifti2Image(brain_maps(1).astype(float), AFFINE),
    "bare.nii": lambda: nib.Nifti1Image(brain_map(), None),
    "pair.hdr": lambda: nib.Nifti1Pair(brain_map()[::-1], AFFINE @ np.diag([-1, 1, 1, 1])),
    "map.mgz": lambda: nib.MGHImage(brain_map(), AFFINE),
    "maps.dscalar.nii": cifti,
    "maps.func.gii": gifti,
    "scaled.nii": scaled,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IMAGES)
def test_gives_the_commands_result_and_writes_nothing(fit_files, tmp_path, out, name, monkeypatch):
    nib.save(IMAGES[name](), path := tmp_path / name)
    fit_files(path, "-o", out, "--no-reports")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    # Saving as integers loses digits, so that image differs from its file.
    in_memory = [IMAGES[name]()] if name != "scaled.nii" else []
    for given in (path, name, nib.load(path), *in_memory):
        with monkeypatch.context() as without_a_temporary_folder:
            without_a_temporary_folder.setattr("tempfile.tempdir", str(tmp_path / "absent"))
            result = segment_img(given)
        assert_is_the_commands(result, out)
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "gim", "statistic": "t", "dof": 12, "threshold": 0.9},
        {"statistic": "z", "fdr": 0.1, "spatial": True, "min_cluster_size": 500},
    ],
)
def test_every_option_acts_as_the_commands(fit_files, tmp_path, out, options):
    path = save(tmp_path / "map.nii", brain_maps(2))
    mask = save(tmp_path / "mask.nii", np.indices(SHAPE)[2] > 5)
    atlas = save(tmp_path / "atlas.nii", np.int16(1 + (np.indices(SHAPE)[0] > 11)))
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\tLeft\n2\tRight\n")
    words = [
        w for k, v in options.items() for w in (f"--{k.replace('_', '-')}", v) if w is not True
    ]
    fit_files(path, "-o", out, "--no-reports", "--mask", mask, "--atlas", atlas, *words)
    for read in (str, nib.load):
        result = segment_img(read(path), read(mask), atlas=read(atlas), **options)
        assert_is_the_commands(result, out)
    assert result.clusters[0]["region"] == "Left"


def test_an_image_is_taken_as_it_is_in_memory(tmp_path):
    image = nib.load(save(tmp_path / "zstat1.nii"))
    assert segment_img(image).fits[0].statistic == "z"
    data = -image.get_fdata()
    flipped = nib.Nifti1Image(data, image.affine)
    result = segment_img(flipped, nib.Nifti1Image(BRAIN.astype("u1"), AFFINE))
    assert (result.fits[0].statistic, result.clusters[0]["sign"]) == ("unknown", "negative")
    assert np.array_equal(data, -brain_map())


def test_a_map_that_cannot_be_fitted_keeps_its_place():
    maps = brain_maps(2) * [0, 1]
    with pytest.warns(UserWarning, match="component 1: empty"):
        result = segment_img(nib.Nifti1Image(maps, AFFINE))
    assert [fit is None for fit in result.fits] == [True, False]
    assert {row["component"] for row in result.clusters} == {2}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"model": "best"}, "model"),
        ({"fdr": 5}, "fdr"),
        ({"fdr": 0.05, "threshold": 0.9}, "threshold"),
        ({"statistic": "z", "dof": 9}, "dof"),
        ({"model": "melodic", "spatial": True}, "melodic"),
        ({"mask": nib.Nifti1Image(np.uint8(~BRAIN), AFFINE)}, "mask"),
        ({"atlas": "absent.nii"}, "absent.nii"),
        ({"img": "absent.nii"}, "absent.nii"),
        ({"img": nib.Nifti1Image(np.uint8(BRAIN), AFFINE)}, "constant"),
        ({"img": brain_map()}, "fit_mixture"),
    ],
)
def test_wrong_input_is_named(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        segment_img(**{"img": nib.Nifti1Image(brain_map(), AFFINE)} | options)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])


def spoil_checksum(path):
    """Change a value, as a bad copy may. nibabel alone reads on without a word."""
    content = bytearray(gzip.decompress(path.read_bytes()))
    content[-1000] ^= 0xFF
    path.write_bytes(gzip.compress(content)[:-8] + path.read_bytes()[-8:])


@pytest.mark.parametrize("role", ["img", "mask", "guide", "atlas"])
@pytest.mark.parametrize(
    ("name", "damage", "said"),
    [
        ("bad.nii", truncate, "truncated.*Copy or compute it again"),
        ("bad.nii.gz", truncate, "truncated.*Copy or compute it again"),
        ("bad.img", truncate, "truncated.*Copy or compute it again"),
        ("bad.mgz", truncate, "truncated.*Copy or compute it again"),
        ("bad.nii.gz", spoil_checksum, "damaged.*Copy or compute it again"),
        ("bad.nii", Path.unlink, "does not exist.*Check the path"),
    ],
)
def test_a_file_that_nibabel_opened_and_cannot_read_is_named(tmp_path, role, name, damage, said):
    data = np.float32(brain_map() > 1) if role == "atlas" else brain_map()
    nib.save(nib.Nifti1Image(data, AFFINE), path := tmp_path / name)
    loaded = nib.load(path)
    nameless = nib.Nifti1Image(loaded.dataobj, AFFINE)
    damage(path)
    for image in (loaded, nameless):
        with pytest.raises(ValueError, match=f"{re.escape(str(path))} .*{said}"):
            segment_img(**{"img": nib.Nifti1Image(brain_map(), AFFINE), role: image})


def test_truncated_cifti_and_truncated_bytes_are_named(tmp_path):
    nib.save(cifti(), path := tmp_path / "bad.dscalar.nii")
    loaded = nib.load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"bad\.dscalar\.nii is damaged or truncated"):
        segment_img(loaded)
    content = nib.Nifti1Image(brain_map(), AFFINE).to_bytes()
    with pytest.raises(ValueError, match="<img> is damaged or truncated"):
        segment_img(nib.Nifti1Image.from_bytes(content[:-100]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*names no template")
def test_no_function_swaps_the_warning_filters_that_threads_share(tmp_path, monkeypatch):
    """Nor does a library that it calls. Threads themselves would show a swap only now and then."""
    rng = np.random.default_rng(0)
    run = 3 * rng.normal(size=(40, 2)) @ (rng.random((2, 2000)) < 0.05)
    run += rng.normal(size=run.shape)
    nib.save(scaled(), tmp_path / "scaled.nii")
    images = [nib.load(tmp_path / "scaled.nii"), cifti(), gifti()]

    def use():
        return [*map(segment_img, images), segment_img(images[0], spatial=True), fit_ica(run, 2)]

    use()  # Libraries may set filters when they are first imported.
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.delattr(warnings.catch_warnings, "__enter__")
        calls = [pool.submit(use) for _ in range(2)]
        first, second = (call.result() for call in calls)
    assert warnings.filters == before
    assert first[0].clusters == second[0].clusters


def test_the_package_never_sets_a_warning_filter():
    call = re.compile(r"^(?! *>>>).*\b(catch_warnings|simplefilter|filterwarnings)\(", re.MULTILINE)
    files = Path(bids_mixmod.__file__).parent.rglob("*.py")
    assert [path.name for path in files if call.search(path.read_text("utf-8"))] == []


@pytest.mark.filterwarnings("error")
def test_a_quiet_fit_keeps_its_flag_and_silences_no_later_fit():
    assert "not_converged" in fit_mixture_quietly(draw(0)[0], max_iter=1).flags
    with pytest.raises(ValueError, match="constant"):
        fit_mixture_quietly(np.ones(1000))
    with pytest.warns(ConvergenceWarning):
        fit_mixture(draw(0)[0], max_iter=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [2**15 - 1, 2**15, 163_842])
def test_a_long_list_of_vertices_is_written_without_nibabels_warning(length):
    with warnings.catch_warnings(action="ignore"):
        image = nib.Nifti1Image(np.float32(draw(0, length)[0]).reshape(-1, 1, 1), AFFINE)
    labels = segment_img(image, statistic="z").labels_img
    assert labels.shape == (length, 1, 1)
    for field in ("dim", "glmin"):
        assert np.array_equal(labels.header[field], image.header[field])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "variables", [{"M": AFFINE}, {"mat": AFFINE}, {"mat": np.dstack([AFFINE, 2 * AFFINE])}]
)
def test_spms_matrix_is_read_as_by_nibabel_without_its_warning(tmp_path, variables):
    nib.Spm99AnalyzeImage(brain_map(), AFFINE).to_filename(path := tmp_path / "map.hdr")
    savemat(tmp_path / "map.mat", variables)
    with warnings.catch_warnings(action="ignore"):
        affine = nib.Spm99AnalyzeImage.from_filename(path).affine
    assert np.array_equal(segment_img(path).labels_img.affine, affine)


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
@pytest.mark.parametrize("count", [2, 20])
def test_ica_starts_as_scikit_learns_fastica_does(count):
    white = np.random.default_rng(0).laplace(0, 0.5**0.5, (count, 5000)).astype(np.float32)
    theirs = fastica(white.T, whiten=False, max_iter=10, random_state=7)[1]
    assert fastica_start(white, 7) == pytest.approx(theirs, abs=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "glm/spmT_0001.nii.gz",
        "glm/afni_saccade_5d.nii.gz",
        "glm/box_0b_vs_1b.hdr",
        "melodic_subject/melodic_IC.nii.gz",
    ],
)
def test_real_maps(fit_files, real, out, name):
    fit_files(real / name, "-o", out, "--no-reports")
    assert_is_the_commands(segment_img(nib.load(real / name)), out)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_real_cifti(fit_files, real, tmp_path, out):
    path = shutil.copy(real / "cifti/melodic_oIC_d9.dscalar.nii", tmp_path)
    fit_files(path, "-o", out, "--no-reports")
    assert_is_the_commands(segment_img(path), out)


def test_fit_mixture_warns_of_a_background_that_segment_img_leaves_out():
    image = nib.load(load_sample_motor_activation_image())
    with pytest.warns(UserWarning, match=r"108,146 .* zero.*segment_img"):
        fit_mixture(image.get_fdata(), statistic="z")
    with warnings.catch_warnings(action="error"):
        labels = values(segment_img(image, statistic="z").labels_img)
        fit_mixture(np.round(3 * draw(0)[0]))  # Rounded values have many zeros, and no spike.
    assert np.count_nonzero(labels) == 45_448 > 5 * np.count_nonzero(labels > 1)


def test_fit_ica_knows_a_transposed_run():
    voxels_first = np.broadcast_to(np.float32(1), (200_000, 200))
    with pytest.raises(ValueError, match=r"\(volumes, voxels\).*data\.T"):
        fit_ica(voxels_first, 20)
    rng = np.random.default_rng(0)
    parcels = rng.normal(size=(300, 2)) @ (rng.random((2, 200)) < 0.1) + rng.normal(size=(300, 200))
    with pytest.warns(UserWarning, match=r"data\.T"):
        assert fit_ica(parcels, 2).maps.shape == (2, 200)
