"""Turning a thresholded map into coloured overlays, and encoding pictures as data URIs."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.maps import Values

#: Each tail's colours at its cut-off and at its peak. Orange against blue, each growing lighter,
#: survives colour blindness.
RAMPS = {"positive": ("#e04b00", "#ffee58"), "negative": ("#1565e0", "#9ff3ff")}
TAILS = {"positive": POSITIVE, "negative": NEGATIVE}
_LEVELS = 7
#: The colour of the outline of a guide's network.
OUTLINE = "#35e035"


class Peak(NamedTuple):
    """The peak of a cluster, as its table gives it: from before any resampling."""

    point: tuple[float, float, float]
    value: float
    label: int


@dataclass(frozen=True)
class Layer:
    """One model's result for one map, as flat arrays."""

    labels: Values
    values: Values
    posterior: Values | None = None  #: of activation, if that is what decided
    network: Values | None = None  #: a mask of its guide's network, to outline
    peaks: Sequence[Peak] = ()  #: of the clusters that the page lists
    #: If small clusters were removed, the posterior above which their voxels had been active.
    removed_above: float | None = None
    leads: bool = False  #: whether the slices of all layers go through its peaks

    @cached_property
    def active(self) -> Values:
        """The flat indices of the active voxels or vertices."""
        return np.flatnonzero(self.labels > NOISE)

    def at(self, places: Values) -> "Layer":
        """Return the layer sampled at these flat indices, with 0 where an index is −1."""
        return replace(
            self,
            labels=sample(self.labels, places),
            values=sample(self.values, places),
            posterior=None if self.posterior is None else sample(self.posterior, places),
            network=self.network_at(places),
        )

    def network_at(self, places: Values) -> Values | None:
        """Return which of these flat indices lie in its guide's network, if it has a guide."""
        return None if self.network is None else sample(self.network, places) > 0


class Span(NamedTuple):
    """The range of one tail's colour scale, from `near` (the end towards zero) to `far`.

    `peak` is the most extreme value, in the images or in the listed clusters. Values from `far` to
    `peak` get the same colour.
    """

    near: float
    far: float
    peak: float


Spans = dict[str, Span]


def spans_of(layers: Sequence[Layer], from_zero: bool) -> Spans:
    """Return each active tail's colour range, shared by all layers so that models compare.

    A range starts at the weakest active value, or at 0 if `from_zero`. If its ends would read the
    same, it is a single value.
    """
    spans = {}
    for tail, code in TAILS.items():
        sign = 1 if code == POSITIVE else -1
        own = [a.values[a.active[a.labels[a.active] == code]] for a in layers]
        if (outwards := sign * np.concatenate(own)).size:
            # One wild voxel must not take the whole colour scale.
            far = float(np.percentile(outwards, 99.5, method="lower"))
            near = 0.0 if from_zero and far > 0 else float(outwards.min())
            listed = (sign * p.value for a in layers for p in a.peaks if p.label == code)
            peak = max([float(outwards.max()), *listed])
            if f"{near:.3g}" == f"{far:.3g}":
                near, far = peak if f"{near:.3g}" == f"{peak:.3g}" else near, peak
            spans[tail] = Span(sign * near, sign * far, sign * peak)
    return spans


def sample(values: Values, lookup: Values) -> Values:
    """Return flat `values` at the places in `lookup`, and 0 where that has −1."""
    return np.where(lookup >= 0, values[lookup], 0)


def underlay_uri(grey: Values, quality: int = 45) -> str:
    """Return a grey picture as the data URI of a lossy WebP image."""
    return _uri(Image.fromarray(grey.astype(np.uint8)), quality=quality, method=2)


def overlay_uri(layer: Layer, lookup: Values, spans: Spans, outlined: Values | None = None) -> str:
    """Return a layer's active voxels in colour, as the data URI of a lossless WebP image.

    `lookup` gives each pixel's flat index in the layer, or −1. Other pixels are transparent.
    `outlined` is a picture of a region to draw a line around.
    """
    labels, indices = sample(layer.labels, lookup), np.zeros(lookup.shape, dtype=np.uint8)
    for first, (tail, code) in zip((1, 1 + _LEVELS), TAILS.items(), strict=True):
        if tail in spans:
            (near, far, _), chosen = spans[tail], labels == code
            share = (layer.values[lookup[chosen]] - near) / (far - near) if far != near else 1.0
            indices[chosen] = first + np.clip(share * _LEVELS, 0, _LEVELS - 1).astype(np.uint8)
    if outlined is not None:
        edged = np.pad(outlined, 1)
        is_near = edged[:-2, 1:-1] | edged[2:, 1:-1] | edged[1:-1, :-2] | edged[1:-1, 2:]
        indices[is_near & ~outlined] = 1 + 2 * _LEVELS
    picture = Image.fromarray(indices)
    colours = [(0, 0, 0, 0), *((*rgb, 255) for name in RAMPS for rgb in ramp(name))]
    colours.append((*bytes.fromhex(OUTLINE[1:]), 255))
    picture.putpalette(np.array(colours, np.uint8).tobytes(), "RGBA")
    return _uri(picture.convert("RGBA"), lossless=True, quality=10, method=1)


def ramp(name: str) -> list[list[int]]:
    """Return one tail's colours, from its cut-off to its peak."""
    near, far = (list(bytes.fromhex(colour[1:])) for colour in RAMPS[name])
    return list(np.linspace(near, far, _LEVELS).astype(int).tolist())


def _uri(picture: Image.Image, **options: Any) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "WEBP", **options)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"
