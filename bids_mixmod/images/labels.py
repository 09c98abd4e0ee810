"""What a file says of its maps: their names, and whether they are raw effects.

The noise of a raw effect or contrast differs from voxel to voxel, which the models take for
activation. Its histogram does not show that reliably, so the file's own word is used.
"""

import html
import json
import re
from collections.abc import Sequence
from pathlib import Path

from .maps import Label
from .storage import Storage

_AFNI_CODE, _COMMENT_CODE = 4, 6
_OWN_MARK = b"bids-mixmod labels "
#: As FSL, SPM and BIDS name effects.
_EFFECT_NAME = re.compile(
    r"(^(cope\d+|pe\d+|con_\d{4}|beta_\d{4}|dr_stage2_subject\d+(?!_Z))|(^|_)stat-effect)[_.]"
)
_SPM_EFFECT = re.compile(rb"Contrast \d+:|SPM contrast - \d+:|spm_spm:beta")


def named_as_effect(path: Path) -> bool:
    """Tell whether a file's name says that it holds raw effects."""
    return bool(_EFFECT_NAME.search(path.name))


def read_labels(storage: Storage, count: int) -> list[Label]:
    """Return a label for each of an image's volumes. Text that does not match them is ignored."""
    extensions = storage.extensions()
    if len(own := _own_labels(extensions.get(_COMMENT_CODE, b""))) == count:
        return own
    afni = extensions.get(_AFNI_CODE, b"").decode(errors="replace")
    names = _afni_list(afni, "BRICK_LABS", "~", count)
    kinds = _afni_list(afni, "BRICK_STATSYM", ";", count)
    by_spm = bool(_SPM_EFFECT.match(storage.header["descrip"].item()))
    # AFNI also says "none" of any map that it knows nothing of, but not beside a statistic.
    is_bucket = any(kind not in (None, "none") for kind in kinds)
    return [
        Label(name, by_spm or (is_bucket and kind == "none"))
        for name, kind in zip(names, kinds, strict=True)
    ]


def as_extensions(labels: Sequence[Label]) -> dict[int, bytes]:
    """Return header extensions from which `read_labels` gives these labels again."""
    if all(label == Label() for label in labels):
        return {}
    return {_COMMENT_CODE: _OWN_MARK + json.dumps(labels).encode()}


def _own_labels(comment: bytes) -> list[Label]:
    if not comment.startswith(_OWN_MARK):
        return []
    try:
        return [Label(*fields) for fields in json.loads(comment.removeprefix(_OWN_MARK))]
    except (ValueError, TypeError):
        return []


def _afni_list(text: str, attribute: str, separator: str, count: int) -> list[str | None]:
    content = text.partition(f'atr_name="{attribute}"')[2].partition(">")[2].partition("</")[0]
    # A long string is stored as several quoted pieces.
    whole = html.unescape("".join(content.split('"')[1::2]))
    items = [item or None for item in whole.removesuffix(separator).split(separator)]
    return items if len(items) == count else [None] * count
