"""The top of the output dataset, which hundreds of jobs may share."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLock

from .. import __version__
from ..errors import InputError, UsageError
from ..files import json_text, read_json, read_text, write_text
from ..inputs.description import DESCRIPTION, NAME, generator, is_ours
from ..inputs.names import label

#: For maps that belong to no participant, and for the group level.
NO_SUBJECT, GROUP = "no-subject", "group"
_MARK = "*_fits.json"
#: What BIDS has no rule for yet.
_IGNORED = (
    *("*_statmap.*", "*_metrics.*", _MARK, "*_components.*", "*_timeseries.*"),
    *("*.html", "figures", "logs", GROUP, NO_SUBJECT, "*_hemi-*", "*_den-*"),
)
_README = """\
Mixture-model segmentations of fMRI maps, written by bids-mixmod.

Each map was modelled as Gaussian noise plus a positive and a negative tail (Llera et al. 2016,
arXiv:1607.07573). Volume N of every image belongs to component N of its source.

*_probseg              posterior of the positive or the negative tail
*_dseg                 0 not fitted, 1 noise, 2 positive, 3 negative
*+thresholded_statmap  input values where active
*_metrics.tsv          parameters, cut-offs and flags; its sidecar explains each column
*.html                 reports
"""


def check_output_dir(output_dir: Path, allow_images: bool = False) -> None:
    """Refuse a folder that holds another pipeline's work."""
    if not output_dir.exists():
        return
    if not output_dir.is_dir():
        raise UsageError(f"The output folder {output_dir} is a file. Choose another.")
    # Listed first: a sibling job writes the description before any result.
    patterns = ("sub-*", "node-*", "*.nii*")
    foreign = not allow_images and any(any(output_dir.glob(pattern)) for pattern in patterns)
    marked = (output_dir / ".bidsignore").is_file() and _MARK in _ignored(output_dir)
    if os.path.lexists(output_dir / DESCRIPTION):
        description = _description(output_dir)
        if is_ours(description) or (marked and not description):
            return
        owner = generator(description) or description.get("Name") or "another dataset"
    elif foreign and not marked:
        owner = "another pipeline"
    else:
        return
    raise UsageError(
        f"The output folder {output_dir} belongs to {owner}. Choose a new one, such as "
        f"{output_dir / 'derivatives' / NAME}."
    )


def register(
    output_dir: Path, datasets: Iterable[Path], ignore: Sequence[str] = (), may_move: bool = True
) -> dict[Path, str]:
    """Start or extend the output dataset, and return each source dataset's name in BIDS URIs.

    With `may_move`, a dataset takes over the link of one of its name that is no longer there.
    """
    output_dir.mkdir(parents=True, exist_ok=True)
    with _locked(output_dir):
        before = _description(output_dir)
        description = {
            "Name": "Mixture-model segmentations",
            "BIDSVersion": "1.10.1",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        } | before
        links = dict(before.get("DatasetLinks", {}))
        names = {dataset: _link(output_dir, dataset, links, may_move) for dataset in datasets}
        description["DatasetLinks"] = links
        urls = ((output_dir.resolve() / link).resolve().as_uri() for link in links.values())
        description["SourceDatasets"] = [{"URL": url} for url in urls]

        lines = _ignored(output_dir)
        if new := [line for line in dict.fromkeys((*_IGNORED, *ignore)) if line not in lines]:
            write_text(output_dir / ".bidsignore", "\n".join([*lines, *new]) + "\n")
        if description != before:
            write_text(output_dir / DESCRIPTION, json_text(description))
        if not any(output_dir.glob("README*")):
            write_text(output_dir / "README", _README)
    return names


def _link(output_dir: Path, dataset: Path, links: dict[str, str], may_move: bool) -> str:
    """Return the name of the link to `dataset`, adding it to `links` if need be."""
    base, target = output_dir.resolve(), dataset.resolve()
    relative = os.path.relpath(target, base)
    for name, link in links.items():
        if link == relative:
            return name
    for number in count(1):
        name = label(dataset.name) + (str(number) if number > 1 else "")
        if name not in links or (may_move and not (base / links[name]).exists()):
            break
    links[name] = relative
    return name


@contextmanager
def _locked(output_dir: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(output_dir / ".lock", timeout=600))
        except NotImplementedError:
            # Some cluster file systems are mounted without flock.
            stack.enter_context(SoftFileLock(output_dir / ".softlock", timeout=600))
        yield


def _description(output_dir: Path) -> dict[str, Any]:
    try:
        return read_json(output_dir / DESCRIPTION)
    except InputError:
        return {}


def _ignored(output_dir: Path) -> list[str]:
    try:
        return read_text(output_dir / ".bidsignore").splitlines()
    except InputError:
        return []
