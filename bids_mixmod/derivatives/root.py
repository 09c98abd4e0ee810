"""The layout of the output dataset, and the files at its top, which hundreds of jobs may share.

Results lie in *places*: a participant's folder, `no-subject`, `group`, and the top itself. A *unit*
is the results that one page shows, and has that page's name. Each place is one unit, except that
the group's place has any number, whose names all start with `group`.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, UsageError
from ..files import read_text, write_json, write_text
from ..inputs.description import NAME, generator, is_ours, read_description
from ..names import DESCRIPTION
from .layout_config import LAYOUT_CONFIG, LAYOUT_FILE
from .locks import locked
from .uris import IN_OUTPUT

#: For maps that belong to no participant, for the group level, and for notes of problems.
NO_SUBJECT, GROUP, PROBLEMS = "no-subject", "group", "problems"
#: The place, and the unit, of the results that lie in the output folder itself.
TOP = "report"
#: The line of `.bidsignore` by which we know our output, should its description be lost.
_MARK = "*_fits.json"
#: What BIDS has no rule for yet. That includes functional segmentations on surfaces, with
#: a cohort entity, and outside a participant's folder.
_IGNORED = (
    *("*_statmap.*", "*_metrics.*", _MARK, "*_components.*", "*_timeseries.*", "*_mixing.*"),
    *("*.html", "figures", "logs", GROUP, NO_SUBJECT, PROBLEMS, "*_hemi-*", "*_den-*"),
    *("/*_dseg.*", "/*_probseg.*", "*_cohort-*", "*_clusters.*", LAYOUT_FILE),
)
_README = """\
Mixture-model segmentations of fMRI maps, written by bids-mixmod.

Each map was modelled as Gaussian noise plus a positive and a negative tail (Llera et al. 2016,
arXiv:1607.07573). Volume N of every image belongs to component N of its source.

*_probseg              posterior of the positive or the negative tail
*_dseg                 0 not fitted, 1 noise, 2 positive, 3 negative
*+thresholded_statmap  input values where active
*_metrics.tsv          parameters, cut-offs and flags; its sidecar explains each column
*_clusters.tsv         where the activation is: each cluster with its size and its peaks
group/*_test-*         tests across participants, and the results of fitting their z maps
*.html                 reports
problems/              failed inputs and outdated results, while there are any
layout_config.json     read by pybids, which then tells all these files apart
"""


def check_output_dir(output_dir: Path, allow_images: bool = False) -> None:
    """Refuse a folder that holds another pipeline's work."""
    if not output_dir.exists():
        return
    if not output_dir.is_dir():
        raise UsageError(f"The output folder {output_dir} is a file. Choose another.")
    # Listed first: a sibling job writes the description before any result.
    patterns = () if allow_images else ("sub-*", "node-*", "*.nii*")
    has_results = any(any(output_dir.glob(pattern)) for pattern in patterns)
    has_our_mark = _MARK in _ignored(output_dir)
    if os.path.lexists(output_dir / DESCRIPTION):
        description = read_description(output_dir)
        if is_ours(description) or (has_our_mark and not description):
            return
        owner = generator(description) or description.get("Name") or "another dataset"
    elif has_results and not has_our_mark:
        owner = "another pipeline"
    else:
        return
    raise UsageError(
        f"The output folder {output_dir} belongs to {owner}. Choose a new one, such as "
        f"{output_dir / 'derivatives' / NAME}."
    )


def place_of(unit: str) -> str:
    """Return the place that a unit lies in."""
    return GROUP if unit.startswith(GROUP) else unit


def place_in(output_dir: Path, path: Path) -> str:
    """Return the place of a file of the output."""
    first, *others = path.parts[len(output_dir.parts) :]
    return first if others else TOP


def place_in_uri(uri: str) -> str | None:
    """Return the place of the file with this URI, or None if that is not in the output."""
    if not uri.startswith(IN_OUTPUT):
        return None
    first, slash, _ = uri.removeprefix(IN_OUTPUT).partition("/")
    return first if slash else TOP


def page_of(output_dir: Path, unit: str) -> Path:
    """Return the page of a unit."""
    return output_dir / f"{unit}.html"


def new_description(output_dir: Path, fields: dict[str, Any]) -> dict[str, Any] | None:
    """Return the dataset's description with these fields, or None if it has them already."""
    before = read_description(output_dir)
    description = {
        "Name": "Mixture-model segmentations",
        "BIDSVersion": "1.10.1",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        **before,
        **fields,
    }
    return None if description == before else description


def ignore(output_dir: Path, patterns: Sequence[str] = ()) -> None:
    """Add these lines to `.bidsignore`. Write it, the README and pybids' file if missing."""
    wanted = [*_IGNORED, *patterns]
    if not set(wanted) <= set(_ignored(output_dir)):
        with locked(output_dir, [".bidsignore"]):
            lines = dict.fromkeys([*_ignored(output_dir), *wanted])
            write_text(output_dir / ".bidsignore", "\n".join(lines) + "\n")
    if not any(output_dir.glob("README*")):
        write_text(output_dir / "README", _README)
    if not os.path.lexists(output_dir / LAYOUT_FILE):
        write_json(output_dir / LAYOUT_FILE, LAYOUT_CONFIG)


def _ignored(output_dir: Path) -> list[str]:
    try:
        return read_text(output_dir / ".bidsignore").splitlines()
    except InputError:
        return []
