"""Rewriting the URIs in an input's `SpatialReference` so that they work in the output dataset."""

import os
from pathlib import Path
from typing import Any

from .description import linked_datasets, stated_links
from .source import Source


def rewrite_spatial_reference(reference: Any, source: Source, link: str) -> Any:
    """Return an input's `SpatialReference`, rewritten for the sidecar of an output.

    `link` is the name of the source's dataset in the output's BIDS URIs. The result is None if the
    reference points into a dataset that is not linked.
    """
    if isinstance(reference, dict):
        found = {
            key: rewrite_spatial_reference(text, source, link) for key, text in reference.items()
        }
        return {key: text for key, text in found.items() if text} or None
    root = source.described_by.dataset
    if reference.startswith("bids:"):
        name, _, relative = reference.removeprefix("bids:").partition(":")
        if not (folder := linked_datasets(root).get(name) if name else Path()):
            address = stated_links(root).get(name)
            return address and f"{address.rstrip('/')}/{relative}"
    elif os.path.lexists(root / reference.lstrip("/")):  # As BIDS had it before its URIs.
        folder, relative = Path(), reference
    else:
        return reference
    # Counted from the source's dataset, so that it holds wherever the two move together.
    way = os.path.relpath((root / folder).resolve(), source.dataset.resolve())
    return f"bids:{link}:{Path(way, relative.lstrip('/')).as_posix()}"
