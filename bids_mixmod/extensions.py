"""The extensions of image files, and the files that make up one image."""

import os
import re
from pathlib import Path

CIFTI = (".dscalar.nii", ".dtseries.nii")
#: The extensions of surface label files, which we write, and read as masks and atlases.
LABELS = (".dlabel.nii", ".label.gii")
SURFACE = (*CIFTI, *LABELS, ".func.gii", ".gii")
_COMPRESSED = ("", ".gz", ".bz2")
#: The extensions of two-file formats: that of the header, and that of the data.
_PAIRS = ((".hdr", ".img"), (".HDR", ".IMG"), (".HEAD", ".BRIK"), (".head", ".brik"))
_VOLUMES = (".nii", ".NII", ".mgh", *(half for pair in _PAIRS for half in pair))
IMAGE = (*SURFACE, ".mgz", *(kind + packing for kind in _VOLUMES for packing in _COMPRESSED))
#: Descriptions of the formats that we recognise but do not read, by a pattern for the extension.
_FOREIGN = {
    r"mnc(\.gz|\.bz2)?": "a MINC image",
    r"(par|rec)(\.gz)?": "a Philips PAR/REC image",
    r"v": "an ECAT image",
    r"dcm|ima": "a DICOM image",
    r"zst": "compressed with Zstandard",
    r"gii\.(gz|bz2)": "a compressed GIFTI file",
    r"(p(scalar|tseries|label|conn\w*|dconn)|d(conn|pconn|fan)|sdseries)\.nii": (
        "a CIFTI file of parcels or connectivity"
    ),
    r"annot|label": "a FreeSurfer label file",
    r"trk|tck|trx": "a tractogram",
}


def split_extension(name: str) -> tuple[str, str]:
    """Return a file name's stem, which may hold dots, and its image extension, if any."""
    extension = next((ending for ending in IMAGE if name.endswith(ending)), "")
    return name.removesuffix(extension), extension


def foreign_format(name: str) -> tuple[str, str] | None:
    """Return a file's extension and a description of its format, if we know but cannot read it."""
    for pattern, description in _FOREIGN.items():
        if match := re.search(rf"\.({pattern})$", name, re.IGNORECASE):
            return match[0], description
    return None


def sidecar_of(path: Path) -> Path:
    """Return the path of an image's JSON sidecar, whether or not it exists."""
    return path.with_name(f"{split_extension(path.name)[0]}.json")


def short_stem(path: Path) -> str:
    """Return an image's stem, cut so that a name made from it stays within the system's limit."""
    return split_extension(path.name)[0][:160]


def header_and_data(path: Path) -> list[Path]:
    """Return the header file and, for a pair, the data file of the image at `path`."""
    stem, extension = split_extension(path.name)
    for pair in _PAIRS:
        for own in pair:
            if extension.startswith(own):
                # Either half may be compressed without the other.
                packings = extension.removeprefix(own), *_COMPRESSED
                return [
                    path if half == own else _first_present(path.parent, stem + half, packings)
                    for half in pair
                ]
    return [path]


def files_of_image(path: Path) -> list[Path]:
    """Return all files that are read for an image: header, data, and SPM's orientation file."""
    files = header_and_data(path)
    matrix = path.with_name(f"{split_extension(path.name)[0]}.mat")
    return [*files, matrix] if len(files) > 1 and matrix.is_file() else files


def _first_present(folder: Path, name: str, endings: tuple[str, ...]) -> Path:
    paths = [folder / f"{name}{ending}" for ending in endings]
    return next(filter(os.path.lexists, paths), paths[0])
