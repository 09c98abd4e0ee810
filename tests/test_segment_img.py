"""`segment_img` gives what the command gives, from paths and from images in memory."""

import json
import shutil
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage
from nilearn.datasets import load_sample_motor_activation_image

from bids_mixmod import fit_ica, fit_mixture, segment_img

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
