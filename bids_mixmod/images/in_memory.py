"""Reading nibabel's images as maps, and turning what our writers write into such images."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage

from ..files import absolute, require_content
from .cifti import CIFTI_CODE, DenseMaps
from .formats import maps_of, open_image
from .gifti import VertexMaps
from .maps import Maps, damaged
from .nifti_header import header_class
from .storage import ArrayStorage, Encoding, Header, Storage


def as_maps(image: Any, role: str) -> Maps:
    """Return the maps in a path or a nibabel image, as they would be read from its file.

    An image keeps its file's name, which may say what it holds. One without is named by its `role`.
    """
    if isinstance(image, str | Path):
        return open_image(absolute(Path(image).expanduser()))
    if not isinstance(image, SpatialImage | nib.Cifti2Image | nib.GiftiImage):
        raise TypeError(
            f"{role} must be a path, or a nibabel volume, CIFTI or GIFTI image, and not "
            f"{type(image).__name__}. For an array of values, use fit_mixture."
        )
    name = image.get_filename()
    path = absolute(name) if name else Path(f"<{role}>")
    if isinstance(image, nib.GiftiImage):
        return VertexMaps(path, image.to_bytes(mode="force"))
    if isinstance(image, nib.Cifti2Image):
        extensions = _extensions(image.nifti_header) | {CIFTI_CODE: image.header.to_xml()}
        storage = _storage(path, image, (1, 1, 1, 1, *image.shape))
        return maps_of(path, Header(storage, image.nifti_header, extensions))
    if isinstance(image, nib.Nifti1Pair):
        # A copy, whose header has taken in the image's affine and shape as it would on saving.
        fields = type(image)(image.dataobj, image.affine, image.header).header
    elif name and nib.is_proxy(image.dataobj):
        return open_image(path)
    else:
        fields = nib.Nifti1Image(image.dataobj, image.affine, dtype=np.float32).header
    storage = _storage(path, image, image.shape)
    return maps_of(path, Header(storage, fields, _extensions(fields)))


def as_image(like: Maps, content: bytes) -> Any:
    """Parse the bytes that `like.writer` wrote, and return them as a nibabel image."""
    if isinstance(like, VertexMaps):
        return nib.GiftiImage.from_bytes(content)
    if isinstance(like, DenseMaps):
        dense: Any = nib.Cifti2Image.from_bytes(content)
        return nib.Cifti2Image(np.asarray(dense.dataobj), dense.header, dense.nifti_header)
    content = igzip.decompress(content)
    kind = nib.Nifti2Image if header_class(content) is nib.Nifti2Header else nib.Nifti1Image
    volume = kind.from_bytes(content)
    return kind(np.asarray(volume.dataobj), volume.affine, volume.header)


def _storage(path: Path, image: Any, shape: tuple[int, ...]) -> Storage:
    """Return a reader of an image's values, in a `shape` that may have more axes of length 1.

    nibabel loads only the header at first. Values that are still in a file are left to our own
    reader, which checks the file's length and checksum, and words its faults for the user.
    """
    data = image.dataobj
    source = getattr(data, "file_like", None)
    if isinstance(source, str | Path):
        path = absolute(source)
        require_content(path)
        if type(data) is ArrayProxy and data.order == "F" and path.suffix != ".zst":
            return Storage(path, shape, data.offset, [_encoding(data)])
    try:
        array, encoding = _stored_values(image)
    except MemoryError:
        raise
    except Exception as error:  # Each of nibabel's formats and decompressors has its own.
        raise damaged(path, " ".join(str(error).split())) from error
    return ArrayStorage(path, array.reshape(shape), encoding)


def _encoding(proxy: ArrayProxy) -> Encoding:
    return Encoding(proxy.dtype, proxy.slope, proxy.inter)


def _stored_values(image: Any) -> tuple[Any, Encoding]:
    """Return an image's unscaled values, and the encoding that its file has or would have."""
    data = image.dataobj
    if type(data) is ArrayProxy:
        return np.asarray(data.get_unscaled()), _encoding(data)
    array, declared = np.ma.filled(np.asanyarray(data), 0), image.get_data_dtype()
    if isinstance(declared, np.dtype) and declared.kind == "f" and array.dtype.kind in "iuf":
        return array, Encoding(declared)
    return array, Encoding(np.dtype("u1") if array.dtype == bool else array.dtype)


def _extensions(header: Any) -> dict[int, bytes]:
    return {extension.get_code(): extension.content for extension in header.extensions[::-1]}
