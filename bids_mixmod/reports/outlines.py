"""The network of a guide, which is outlined on the maps that it has guided."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from pathlib import Path

import numpy as np

from ..analysis.component import segment_map
from ..analysis.group_maps import GroupMaps
from ..derivatives.record import Record
from ..images.alignment import align
from ..images.classes import NOISE
from ..images.formats import open_image
from ..images.map_statistic import OWN_ICA
from ..images.maps import Maps, Values
from ..mixture import UnfittableError
from ..settings import Settings
from ..spatial.guide import Guide
from .remarks import rule


def networks(
    guide_fit: Record | None, guide_file: Path | None, on: Maps
) -> Iterator[Values | None]:
    """Return a mask of the guide's network for each map of the image `on`, or None without a guide.

    The network is all that is active in `guide_fit`, the stored fit of the guide, so that it is
    what that fit's own page shows. A guide without one is thresholded here.
    """
    if guide_fit:
        labels = open_image(guide_fit.file("labels"))
        resampler = align(labels, on).resampler
        masks = (resampler.nearest(own) > NOISE for own in labels)
        return masks if labels.count > 1 else repeat(next(masks))
    if guide_file:
        guides = GroupMaps(open_image(guide_file))
        return map(_active_in, guides.guides(align(guides.image, on)))
    return repeat(None)


def outline_text(guide_fit: Record | None) -> str:
    """Say what `networks` gives, for the key of a picture."""
    if guide_fit:
        return f"the group's network, of both signs ({guide_fit.model}: {rule(guide_fit)})"
    return "the guide's network"


def _active_in(guide: Values) -> Values:
    """Return what the default model finds active in a guide.

    A mask, probabilities or a thresholded map have no noise to fit. Their high values are taken.
    """
    has_data = guide != 0
    with suppress(UnfittableError):
        fitted = segment_map(guide[has_data], Settings(), OWN_ICA)
        if not any(flag.voids_result for flag in fitted.flags):
            network = np.zeros(guide.size, bool)
            network[has_data] = fitted.images["labels"] > NOISE
            return network
    whole = Guide(guide)
    return np.asarray(whole.network(0) | whole.network(1))
