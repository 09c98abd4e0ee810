"""Listing the datasets to search, and the files in them."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import UsageError
from ..extensions import IMAGE, foreign_format, header_and_data
from ..names import DESCRIPTION
from .source import Source

LOGGER = logging.getLogger(__name__)
_NOT_DATA = r"^/(code|derivatives|logs|sourcedata|stimuli)(/|$)|/(\.|figures(/|$))"
_NOT_WANTED = r"\.(tsv|json|html|png|svg|txt|h5|mat|bval|bvec)$"
#: pybids needs only enough of a configuration to list files; see `names`.
_CONFIG = {
    "name": "mixmod",
    "entities": [{"name": "extension", "pattern": r"(\.[A-Za-z0-9]+)$"}],
}


def find_datasets(bids_dir: Path, derivatives: Sequence[Path]) -> list[Path]:
    """Return the existing datasets to search: `derivatives`, or `bids_dir` and its pipelines."""
    for folder in filter(os.path.exists, (bids_dir, *derivatives)):
        if not folder.is_dir():
            raise UsageError(
                f"{folder} is a file, and a dataset's folder is needed. Check the path."
            )
        if not os.access(folder, os.R_OK | os.X_OK):
            raise UsageError(f"The folder {folder} cannot be read. Check its rights.")
    roots = list(derivatives) or [bids_dir, *pipelines(bids_dir / "derivatives")]
    roots = list(filter(os.path.exists, roots))
    # A folder of pipelines may be given in place of one.
    nested = [
        folder
        for root in roots
        for folder in _subfolders(root)
        if not folder.name.startswith("sub-")
        and not re.search(_NOT_DATA, f"/{folder.name}")
        and os.path.lexists(folder / DESCRIPTION)
    ]
    return list({root.resolve(): root for root in reversed(roots + nested)}.values())[::-1]


def list_files(datasets: Sequence[Path], participants: Sequence[str]) -> list[Source]:
    """Return the images in the datasets. With `participants`, others' folders are not entered."""
    files = []
    for root in datasets:
        ignore = [_NOT_DATA, _NOT_WANTED]
        ignore += [f"^/{re.escape(d.name)}(/|$)" for d in datasets if d.parent == root]
        if participants:
            ignore.append(rf"/sub-(?!({'|'.join(map(re.escape, participants))})([/_.]|$))")
        paths = set(_list_paths(root, re.compile("|".join(ignore))))
        for path in sorted(paths):
            header = header_and_data(path)[0]
            listed_as_header = header != path and header in paths
            # A folder of raw data may hold a million DICOM files.
            is_map = path.name.rpartition("_")[2].startswith(("statmap.", "components.", "bold."))
            is_image = path.name.endswith(IMAGE) or (is_map and foreign_format(path.name))
            if is_image and not listed_as_header:
                files.append(Source.at(path, root))
    return files


def pipelines(folder: Path) -> list[Path]:
    """Return the datasets in a folder of derivatives."""
    found = _subfolders(folder)
    return [folder] if any(f.name.startswith("sub-") for f in found) else found


def _subfolders(folder: Path) -> list[Path]:
    if not os.access(folder, os.R_OK | os.X_OK) or not folder.is_dir():
        return []
    with os.scandir(folder) as entries:
        return sorted(Path(e.path) for e in entries if e.is_dir() and not e.name.startswith("."))


def _list_paths(root: Path, ignore: re.Pattern[str]) -> list[Path]:
    """Return a dataset's files as pybids lists them, or by walking it if pybids fails."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer  # Slow to load, and not always needed.

    # With metadata, one broken sidecar would abort the whole index.
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[ignore])
    try:
        layout = BIDSLayout(root, validate=False, config=[_CONFIG], indexer=indexer)
        return [Path(path) for path in layout.get(return_type="filename")]
    except Exception as error:
        # pybids reads parts of the description that we do not need, and trips on odd ones.
        LOGGER.warning(
            "pybids cannot index %s (%s), so its files are listed directly.", root, error
        )
    paths = []
    for folder, folders, names in os.walk(root, followlinks=True):
        inside = folder.removeprefix(str(root))
        folders[:] = [name for name in folders if not ignore.search(f"{inside}/{name}")]
        paths += [Path(folder, name) for name in names if not ignore.search(f"{inside}/{name}")]
    return paths
