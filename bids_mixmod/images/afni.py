"""Reading AFNI's .HEAD and .BRIK pair. Unlike nibabel, this allows sub-bricks of mixed types."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.brikhead import AFNIHeaderError, parse_AFNI_header
from numpy.typing import NDArray

from ..errors import InputError
from .geometry import placed_header
from .grid import ALIGNED_WORLD, MNI_WORLD, SCANNER_WORLD, TALAIRACH_WORLD
from .maps import MAX_HEADER_BYTES, MAX_MAPS, check_limit, damaged
from .storage import Encoding, Header, Storage
from .streams import opened

#: The NumPy type of each code in BRICK_TYPES. The last two are complex numbers and colours.
_TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8", 6: "V3"}
#: NIfTI's coordinate system code for each view in SCENE_DATA: +orig, +acpc and +tlrc.
_WORLDS = {0: SCANNER_WORLD, 1: ALIGNED_WORLD, 2: TALAIRACH_WORLD}
_TIME_UNITS = {77001: "msec", 77002: "sec"}


def read_afni(head: Path, brik: Path) -> Header:
    """Read and check the header of an AFNI dataset."""
    with opened(head) as stream:
        size = stream.skip(MAX_HEADER_BYTES + 1)
    check_limit(head, size, MAX_HEADER_BYTES, "bytes of header")
    with opened(head) as stream:
        text = stream.read(size).decode(errors="replace")
    try:
        return _header_from_attributes(
            head, brik, parse_AFNI_header(io.StringIO(text.strip(), newline=None))
        )
    except InputError:
        raise
    except KeyError as error:
        raise damaged(head, f"its AFNI header lacks {error}, or has no such type") from error
    except (AFNIHeaderError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise damaged(head, f"it is no AFNI header: {str(error)[:60]}") from error


def _header_from_attributes(head: Path, brik: Path, attributes: dict[str, Any]) -> Header:
    def numbers(name: str) -> list[Any]:
        return list(np.atleast_1d(attributes[name]).tolist())

    count = int(numbers("DATASET_RANK")[1])
    check_limit(head, count, MAX_MAPS, "volumes")
    # Sub-bricks that the lists leave out are short integers like the last, and not scaled.
    attributes = {"BRICK_TYPES": 1, "BRICK_FLOAT_FACS": 0, "SCENE_DATA": 0} | attributes
    types, factors = numbers("BRICK_TYPES"), numbers("BRICK_FLOAT_FACS")
    types, factors = types + types[-1:] * count, factors + [0] * count
    order = {"LSB_FIRST": "<", "MSB_FIRST": ">"}.get(attributes.get("BYTEORDER_STRING", ""), "=")
    encodings = [Encoding(np.dtype(order + _TYPES[types[k]]), factors[k]) for k in range(count)]
    x, y, z = numbers("DATASET_DIMENSIONS")[:3]
    storage = Storage(brik, (x, y, z, count), 0, encodings)

    world = _WORLDS.get(numbers("SCENE_DATA")[0], SCANNER_WORLD)
    if str(attributes.get("TEMPLATE_SPACE")).startswith("MNI"):
        world = MNI_WORLD
    fields = placed_header(head, _affine(attributes), world)
    fields["pixdim"][4] = numbers("TAXIS_FLOATS")[1] if "TAXIS_FLOATS" in attributes else 0
    if "TAXIS_NUMS" in attributes:
        fields.set_xyzt_units("mm", _TIME_UNITS.get(numbers("TAXIS_NUMS")[2], "unknown"))
    names = attributes.keys() & {"BRICK_LABS", "BRICK_STATSYM", "BRICK_STATAUX"}
    return Header(storage, fields, afni={n: " ".join(map(str, numbers(n))) for n in names})


def _affine(attributes: dict[str, Any]) -> NDArray[np.float64]:
    """Return a dataset's affine to RAS. AFNI's own x runs to the left, and its y to the back."""
    affine = np.eye(4)
    if "IJK_TO_DICOM_REAL" in attributes:
        affine[:3] = np.reshape(attributes["IJK_TO_DICOM_REAL"], (3, 4))
    else:
        affine[:3] = 0
        for axis, code in enumerate(attributes["ORIENT_SPECIFIC"][:3]):
            affine[code // 2, [axis, 3]] = attributes["DELTA"][axis], attributes["ORIGIN"][axis]
    return np.diag([-1.0, -1, 1, 1]) @ affine
