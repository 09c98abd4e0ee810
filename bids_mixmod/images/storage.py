"""The bytes of a NIfTI or Analyze file: a checked header, and data read once, front to back."""

import logging
import math
import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from isal import igzip, isal_zlib
from nibabel import Nifti1Header, Nifti2Header, Spm99AnalyzeHeader

from ..errors import InputError
from ..extensions import parts
from ..files import require_content
from .maps import MAX_COMPRESSION, Values, check_limit, damaged

_MAX_HEADER_BYTES = 2**28
_BLOCK = 2**20
_QUIET = logging.Logger("header repairs", logging.CRITICAL)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip if its content asks for that, whatever its name says."""
    try:
        with igzip.open(path, "rb") if _is_gzip(path) else path.open("rb") as file:
            yield cast(IO[bytes], file)
    except (EOFError, igzip.BadGzipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise damaged(path, error) from error


class Storage:
    """A header that has been read, and the data that it describes."""

    def __init__(self, path: Path) -> None:
        files = parts(path)
        for file in files:
            require_content(file)
        self.data_file, self._is_pair = files[-1], len(files) > 1
        self.header = _read_header(files[0])
        try:
            self.shape: tuple[int, ...] = tuple(int(n) for n in self.header.get_data_shape())
            self._stored = self.header.get_data_dtype()
            self._offset = int(self.header.get_data_offset())
            self._slope, self._intercept = self.header.get_slope_inter()
        except Exception as error:
            raise damaged(path, f"its header is not valid: {error}") from error
        if min(self.shape, default=0) < 1 or self._offset < 0:
            raise damaged(path, f"its header gives the shape {self.shape}")
        if self._stored.kind not in "iuf":
            raise InputError(f"{path} holds colours or complex numbers. Give a real-valued map.")
        if not self._is_pair:
            self._offset = max(self._offset, self.header.sizeof_hdr + 4)
        check_limit(path, self._offset, _MAX_HEADER_BYTES, "bytes of header")
        self.dtype = np.result_type(self._stored, np.float32).newbyteorder("=")

    def check_length(self) -> None:
        """Refuse a file that holds less than its header claims."""
        needed = self._offset + math.prod(self.shape) * self._stored.itemsize
        held = self.data_file.stat().st_size
        if _is_gzip(self.data_file):
            held = _inflated_size(self.data_file, needed)
        if held < needed:
            claim = f"its header claims {needed:,} bytes, and it holds no more than {held:,}"
            raise damaged(self.data_file, claim)

    def extensions(self) -> dict[int, bytes]:
        """Return the extensions of a single file's header, by code."""
        first = self.header.sizeof_hdr + 4
        if self._is_pair or self._offset == first:
            return {}
        with opened(self.data_file) as file:
            block = file.read(self._offset)
        found: dict[int, bytes] = {}
        while first + 8 < len(block):
            size, code = struct.unpack_from(f"{self.header.endianness}ii", block, first)
            if size < 8:
                break
            found.setdefault(code, block[first + 8 : first + size].rstrip(b"\0"))
            first += size
        return found

    def blocks(self, size: int) -> Iterator[Values]:
        """Yield the scaled data, `size` values at a time."""
        with opened(self.data_file) as file:
            file.seek(self._offset)
            for left in reversed(range(math.prod(self.shape) // size)):
                # Through a call, so that a paused reader holds no block.
                yield self._block(file, size, is_last=not left)

    def _block(self, file: IO[bytes], size: int, is_last: bool) -> Values:
        raw = np.empty(size, dtype=self._stored)
        if cast(Any, file).readinto(raw.view(np.uint8)) < raw.nbytes:
            raise damaged(self.data_file, "it ends before its last map")
        # Gzip compares its checksum only at the very end.
        while is_last and file.read(_BLOCK):
            pass
        values = raw.astype(self.dtype, copy=False)
        return self._scaled(values) if self._slope not in (None, 1) or self._intercept else values

    def _scaled(self, values: Values) -> Values:
        slope, intercept = self._slope or 1.0, self._intercept or 0.0
        scaled: Values = (values.astype(float) * slope + intercept).astype(self.dtype)
        if intercept and self._stored.kind != "f":
            # With an intercept no integer need map to zero, and the background would be fitted.
            scaled[values == round(-intercept / slope)] = 0
        return scaled


def header_bytes(header: Any, extensions: Mapping[int, bytes]) -> bytes:
    """Return all that comes before the data in a single file, and set the header's data offset."""
    block = bytes([bool(extensions), 0, 0, 0])
    for code, content in extensions.items():
        padded = content + bytes(-(len(content) + 8) % 16)
        block += struct.pack(f"{header.endianness}ii", len(padded) + 8, code) + padded
    header.set_data_offset(header.sizeof_hdr + len(block))
    return bytes(header.binaryblock) + block


def _is_gzip(path: Path) -> bool:
    if path.suffix == ".img":
        return False  # Bare voxels may begin with any two bytes.
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _inflated_size(path: Path, expected: int) -> int:
    """Return an upper bound of a gzip file's content, reading it only if that is in doubt."""
    most = path.stat().st_size * MAX_COMPRESSION
    if most < expected:
        return most
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(4), "little") == expected % 2**32:
            return expected
    held = 0
    with opened(path) as file:
        while held < expected and (block := file.read(_BLOCK)):
            held += len(block)
    return held


def _read_header(path: Path) -> Any:
    with opened(path) as file:
        block = file.read(Nifti2Header.sizeof_hdr)
    stated = {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}
    kind: Any
    if Nifti2Header.sizeof_hdr in stated:
        kind = Nifti2Header
    elif Nifti1Header.sizeof_hdr in stated:
        kind = Nifti1Header if block[344:347] in (b"n+1", b"ni1") else Spm99AnalyzeHeader
    else:
        raise InputError(f"{path} is not a NIfTI image, or is damaged. Convert it to .nii.gz.")
    if len(block) < kind.sizeof_hdr:
        raise damaged(path, "it ends inside its header")
    header = kind(block[: kind.sizeof_hdr], check=False)
    try:
        header.check_fix(logger=_QUIET, error_level=logging.CRITICAL)
    except Exception as error:
        raise damaged(path, f"its header is not valid: {error}") from error
    return header
