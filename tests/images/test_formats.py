"""Files as nibabel writes them must read as nibabel reads them, and bad ones be refused."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod.errors import InputError
from bids_mixmod.example import write_example
from bids_mixmod.files import checksum
from bids_mixmod.images.formats import open_maps

from support import AFFINE, BRAIN, brain_maps, one, save

DATA = brain_maps(2)
OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, -0.1, 0.3)) @ AFFINE


def variant(kind):
    if kind == "big-endian":
        return nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">"))
    if kind == "qform only":
        image = nib.Nifti1Image(DATA, None)
        image.set_qform(OBLIQUE, 1)
        return image
    if kind == "scaled":
        return nib.Nifti1Image(DATA, AFFINE, dtype=np.int16)
    if kind == "sheared":
        return nib.Nifti1Image(DATA, AFFINE + np.eye(4, k=1))
    data = {"5D": DATA[:, :, :, None], "double": DATA.astype(float)}.get(kind, DATA)
    kinds = {"NIfTI-2": nib.Nifti2Image, "pair": nib.Nifti1Pair, "NIfTI-2 pair": nib.Nifti2Pair}
    return kinds.get(kind, nib.Nifti1Image)(data, AFFINE)


@pytest.mark.parametrize("gz", ["", ".gz"])
@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "NIfTI-2",
        "pair",
        "NIfTI-2 pair",
        "big-endian",
        "qform only",
        "scaled",
        "sheared",
        "5D",
        "double",
    ],
)
def test_volumes_round_trip(tmp_path, kind, gz):
    path = tmp_path / f"map.{'img' if 'pair' in kind else 'nii'}{gz}"
    variant(kind).to_filename(path)
    maps = open_maps(path)
    with maps.writer(tmp_path / "copy.nii.gz", maps.dtype) as append:
        for values in maps:
            append(values)
    copy = nib.load(tmp_path / "copy.nii.gz")
    np.testing.assert_allclose(copy.get_fdata(), DATA, atol=2e-4 if kind == "scaled" else 0)
    np.testing.assert_allclose(copy.affine, nib.load(path).affine, atol=1e-4)
    assert not copy.get_fdata()[~BRAIN].any()


def patched(path, **fields):
    data = path.read_bytes()
    header = nib.Nifti1Header(data[:348])
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + data[348:]


def flipped(data):
    return data[:-2000] + bytes([data[-2000] ^ 1]) + data[-1999:]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda p: b"", "empty"),
        (lambda p: b"not an image" * 99, "NIfTI"),
        (lambda p: b"version https://git-lfs.github.com/spec/v1\n", "git lfs"),
        (lambda p: p.read_bytes()[:200], "ends.*header"),
        (lambda p: p.read_bytes()[:-10], "truncated"),
        (lambda p: gzip.compress(p.read_bytes())[:-3000], "truncated"),
        (lambda p: gzip.compress(p.read_bytes()[:-10]), "truncated"),
        (lambda p: flipped(gzip.compress(p.read_bytes())), "damaged"),
        (lambda p: patched(p, dim=[3, 30000, 30000, 30000, 1, 1, 1, 1]), "limit"),
        (lambda p: patched(p, dim=[4, 24, 28, 22, 32000, 1, 1, 1]), "limit"),
        (lambda p: gzip.compress(patched(p, dim=[4, 500, 500, 500, 99, 1, 1, 1])), "claims"),
        (lambda p: patched(p, vox_offset=2**31), "limit"),
        (lambda p: patched(p, dim=[3, 24, -28, 22, 1, 1, 1, 1]), "damaged"),
        (lambda p: patched(p, dim=[5, 24, 28, 11, 2, 2, 1, 1]), "axis.*4D"),
        (lambda p: patched(p, datatype=999), "damaged"),
        (lambda p: patched(p, datatype=32), "complex"),
        (lambda p: patched(p, srow_x=0), "singular"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, content, cause):
    path = tmp_path / "bad.nii.gz"
    path.write_bytes(content(save(tmp_path / "good.nii", DATA)))
    with pytest.raises(InputError, match=cause) as raised:
        list(open_maps(path))
    assert str(path) in str(raised.value)


def test_concatenated_gzip_members_are_one_file(tmp_path):
    data = save(tmp_path / "map.nii", DATA).read_bytes()
    (tmp_path / "map.nii.gz").write_bytes(gzip.compress(data[:999]) + gzip.compress(data[999:]))
    assert np.array_equal(list(open_maps(tmp_path / "map.nii.gz"))[1], DATA[..., 1].ravel("F"))


@pytest.mark.slow
def test_equal_data_give_equal_bytes(app, tmp_path, out):
    # Few images expose it, and this one does about once in fifty times.
    write_example(tmp_path / "data")
    app(tmp_path / "data", out, "participant", "--resolution", 4, "-t", "tones", "--no-reports")
    original = one(out, "sub-02*label-neg*.nii.gz")
    maps, path, writers = open_maps(original), tmp_path / "copy.nii.gz", []
    (volume,) = maps
    for _ in range(300):
        with maps.writer(path, np.float32) as append:
            append(volume)
        writers.append(append)  # Kept, so that each compressor has an address of its own.
        assert checksum(path) == checksum(original)


def test_gifti_that_claims_too_much(tmp_path):
    path = tmp_path / "map.func.gii"
    xml = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(77, "f4"))]).to_bytes()
    path.write_bytes(xml.replace(b'Dim0="77"', b'Dim0="99999999999"'))
    with pytest.raises(InputError, match="limit"):
        open_maps(path)
