"""The header of a NIfTI or Analyze file."""

import logging
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti2Header, Spm99AnalyzeHeader
from numpy.typing import NDArray

from ..extensions import split_extension
from .geometry import placed_header
from .grid import ALIGNED_WORLD
from .maps import MAX_HEADER_BYTES, check_limit, damaged
from .storage import Encoding, Header, Storage
from .streams import opened

#: The number of leading bytes that tell a file's format and hold any header's fixed fields.
START = Nifti2Header.sizeof_hdr
_QUIET = logging.Logger("header repairs", logging.CRITICAL)


def header_class(start: bytes) -> Any:
    """Return nibabel's class for the header that a file starts with, or None."""
    stated = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if Nifti2Header.sizeof_hdr in stated:
        return Nifti2Header
    if Nifti1Header.sizeof_hdr in stated:
        return Nifti1Header if start[344:347] in (b"n+1", b"ni1") else Spm99AnalyzeHeader
    return None


def read_nifti(files: Sequence[Path], start: bytes) -> Header:
    """Parse and check a NIfTI or Analyze header, given its first bytes as `start`.

    `files` is the single file, or the header and the data file of a pair.
    """
    path, kind = files[0], header_class(start)
    if len(start) < kind.sizeof_hdr:
        raise damaged(path, "it ends inside its header")
    fields = kind(start[: kind.sizeof_hdr], check=False)
    try:
        fields.check_fix(logger=_QUIET, error_level=logging.CRITICAL)
        shape, offset = fields.get_data_shape(), int(fields.get_data_offset())
        encoding = Encoding(fields.get_data_dtype(), *fields.get_slope_inter())
    except Exception as error:
        raise damaged(path, f"its header is not valid: {error}") from error
    check_limit(path, offset, MAX_HEADER_BYTES, "bytes of header")
    if len(files) > 1:
        fields = _with_spm_matrix(path, fields) if kind is Spm99AnalyzeHeader else fields
        return Header(Storage(files[1], shape, offset, [encoding]), fields)
    offset = max(offset, kind.sizeof_hdr + 4)
    return Header(
        Storage(path, shape, offset, [encoding]), fields, _extensions(path, fields, offset)
    )


def header_bytes(header: Any, extensions: Mapping[int, bytes]) -> bytes:
    """Return all that comes before the data in a single file, and set the header's data offset."""
    block = bytes([bool(extensions), 0, 0, 0])
    for code, content in extensions.items():
        padded = content + bytes(-(len(content) + 8) % 16)
        block += struct.pack(f"{header.endianness}ii", len(padded) + 8, code) + padded
    header.set_data_offset(header.sizeof_hdr + len(block))
    return bytes(header.binaryblock) + block


def _extensions(path: Path, fields: Any, offset: int) -> dict[int, bytes]:
    first = fields.sizeof_hdr + 4
    if offset == first:
        return {}
    with opened(path) as stream:
        block = stream.read(offset)
    found: dict[int, bytes] = {}
    while first + 8 < len(block):
        size, code = struct.unpack_from(f"{fields.endianness}ii", block, first)
        if size < 8:
            break
        found.setdefault(code, block[first + 8 : first + size].rstrip(b"\0"))
        first += size
    return found


def _with_spm_matrix(path: Path, fields: Any) -> Any:
    """Return an Analyze header with the orientation from SPM's .mat file beside it, if any."""
    matrix = path.with_name(f"{split_extension(path.name)[0]}.mat")
    if not matrix.is_file() or not matrix.stat().st_size:
        return fields
    try:
        affine = _spm_affine(matrix)
    except Exception as error:
        raise damaged(matrix, f"it gives no orientation for {path.name}: {error}") from error
    placed = placed_header(path, affine, ALIGNED_WORLD)
    placed["descrip"] = fields["descrip"]
    return placed


def _spm_affine(path: Path) -> NDArray[np.float64]:
    """Return the affine in SPM's .mat file: the first volume's, where nibabel would also warn."""
    from scipy.io import loadmat  # Slow to load, and seldom needed.

    variables = loadmat(path)
    if "mat" in variables:
        affine = np.atleast_3d(variables["mat"])[:, :, 0]
    elif "M" in variables:  # The older variable leaves out Analyze's flip of left and right.
        affine = np.diag([-1, 1, 1, 1]) @ variables["M"]
    else:
        raise ValueError("it has no variable mat or M")
    counted_from_one = np.eye(4)
    counted_from_one[:3, 3] = 1
    return np.asarray(affine @ counted_from_one).reshape(4, 4)
