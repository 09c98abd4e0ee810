"""Finding the clusters of a thresholded map, and their peaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..images.classes import NOISE
from ..images.maps import Values
from .adjacency import Pairs, Part

#: A cluster has at most this many sub-peaks, each over this many millimetres from higher ones.
SUBPEAKS, PEAK_DISTANCE = 3, 8.0
#: The relative tolerance for lengths and volumes, since a header's voxel sizes are single
#: precision.
_ROUNDING = 1e-5
#: Interpolating between equal values in single precision changes them by less than this share.
_INTERPOLATION = 1e-6


class Clusters(NamedTuple):
    """The clusters of one map within one part. Each holds touching voxels of one sign.

    See `adjacency` for the terms part, member and rank.
    """

    part: Part
    members: Values  #: the indices of the active voxels or vertices in the part
    owners: Values  #: the number of each member's cluster, from 0
    links: Pairs  #: the pairs of members that touch within a cluster, by their ranks
    volumes: Values  #: of each cluster, in cubic millimetres

    def at_members(self, values: Values) -> Values:
        """Return what a whole flat map holds at each member."""
        return np.asarray(values[self.part.places][self.members])

    def means(self, values: Values) -> Values:
        """Return the mean of `values`, a whole flat map, over each cluster."""
        sums = np.bincount(self.owners, self.at_members(values))
        return np.asarray(sums / np.bincount(self.owners))

    def minima(self, values: Values) -> Values:
        """Return the least of `values`, a whole flat map, in each cluster."""
        least = np.full(self.volumes.size, np.inf)
        np.minimum.at(least, self.owners, self.at_members(values))
        return least


def find_clusters(part: Part, labels: Values) -> Clusters:
    """Return the clusters in one part of `labels`, a whole flat map of `CLASSES`."""
    own = labels[part.places]
    members = np.flatnonzero(own > NOISE)
    signs, (first, second) = own[members], part.touching(members)
    alike = np.flatnonzero(signs[first] == signs[second])
    links = first[alike], second[alike]
    owners = _connected_groups(members.size, links)
    return Clusters(part, members, owners, links, np.bincount(owners, part.volumes(members)))


def in_small_clusters(parts: Sequence[Part], labels: Values, volume: float) -> Values:
    """Return a mask of the voxels and vertices in clusters of under `volume` cubic millimetres."""
    small = np.zeros(labels.size, bool)
    for part in parts:
        _, members, owners, _, volumes = find_clusters(part, labels)
        own = np.zeros_like(small[part.places])
        own[members] = (volumes < volume * (1 - _ROUNDING))[owners]
        small[part.places] = own
    return small


def find_peaks(
    clusters: Clusters, values: Values, is_negative: Values, points: Values | None = None
) -> Values:
    """Return a row for each cluster with the ranks of its peak and sub-peaks, or −1.

    The arrays have an entry for each member. `points` says where the values lie, if not at the
    members' centres.
    """
    part, members, owners = clusters[:3]
    heights = _heights(values, is_negative)
    summits, widths = _local_maxima(clusters, heights)
    points = part.positions(members[summits]) if points is None else points[summits]
    # Equal heights go by width and position, so that the order of a file's axes plays no part.
    order = np.lexsort((*points.round(2).T, -widths, -heights[summits], owners[summits]))
    summits, points = summits[order], points[order]
    peaks = np.full((clusters.volumes.size, 1 + SUBPEAKS), -1)
    for column in peaks.T:
        is_highest = np.diff(owners[summits], prepend=-1) > 0
        column[owners[summits[is_highest]]] = summits[is_highest]
        distances = np.linalg.norm(points - points[is_highest][is_highest.cumsum() - 1], axis=1)
        is_apart = distances > PEAK_DISTANCE * (1 + _ROUNDING)
        summits, points = summits[is_apart], points[is_apart]
    return peaks


def _heights(values: Values, is_negative: Values) -> Values:
    """Return the values with the sign of negative clusters flipped, so that peaks are maxima.

    Values within rounding of a sign's maximum are set to it. That makes the top of a clipped map
    level again after resampling.
    """
    heights = np.where(is_negative, -values, values)
    for side in (is_negative, ~is_negative):
        top = float(heights[side].max(initial=0))
        heights[side & (heights > top * (1 - _INTERPOLATION))] = top
    return heights


def _local_maxima(clusters: Clusters, heights: Values) -> tuple[Values, Values]:
    """Return the ranks of the local maxima, and the number of voxels in each one's plateau."""
    part, members, owners, (first, second), _ = clusters
    rise = heights[second] - heights[first]
    # Clipped and copied maps have plateaus. Each is one peak or none, at its most central voxel.
    plateaus = _connected_groups(members.size, (first[rise == 0], second[rise == 0]))
    is_beaten = np.zeros(members.size, bool)
    is_beaten[plateaus[first[rise > 0]]] = is_beaten[plateaus[second[rise < 0]]] = True
    centre, other = part.around(members, np.flatnonzero(~is_beaten[plateaus]))
    is_lower = (heights[centre] < heights[other]) & (owners[centre] == owners[other])
    is_beaten[plateaus[centre[is_lower]]] = True
    summits = np.flatnonzero(~is_beaten[plateaus])
    plateaus = np.unique(plateaus[summits], return_inverse=True)[1]
    points = part.positions(members[summits])
    middles = np.array([np.bincount(plateaus, axis) for axis in points.T]) / np.bincount(plateaus)
    distances = np.linalg.norm(points - middles.T[plateaus], axis=1)
    order = np.lexsort((*points.round(2).T, distances.round(3), plateaus))
    _, nearest, widths = np.unique(plateaus[order], return_index=True, return_counts=True)
    return summits[order[nearest]], widths


def _connected_groups(count: int, links: Pairs) -> Values:
    """Return for each of `count` nodes the number of its connected group, from 0."""
    graph = coo_array((np.ones(links[0].size, bool), links), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)
