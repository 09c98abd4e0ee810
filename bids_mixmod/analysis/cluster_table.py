"""The table of clusters: one row for each, by component and then from the largest down."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ..files import as_number
from ..images.classes import NEGATIVE, POSITIVE
from ..images.formats import open_image
from ..images.grid import UNKNOWN_WORLD
from ..images.maps import Maps, Values
from ..images.mesh_choice import anatomical_meshes
from ..images.meshes import describe_meshes
from ..tables import MISSING, cell, read_table, unguarded
from .adjacency import CORTEX_THICKNESS, Vertices, parts_of
from .clusters import PEAK_DISTANCE, SUBPEAKS, Clusters, find_clusters, find_peaks
from .guarantee import min_true_counts, scaled_p_values
from .regions import Atlas
from .unresampled import Original

LOGGER = logging.getLogger(__name__)
_NO_MESH = (
    "The clusters of %s on %s are not listed. Give its midthickness, white or pial mesh to a "
    "command's --mesh, or to an interface's mesh_files."
)
PEAK_COLUMNS = [("peak_value", "x", "y", "z")] + [
    tuple(f"subpeak{k}_{what}" for what in ("value", *"xyz")) for k in range(1, SUBPEAKS + 1)
]
GUARANTEE = "min_true_share"
COLUMNS = {
    "component": "Number of the map in the input, counted from 1.",
    "cluster": "Number of the cluster in that map, from the largest down.",
    "sign": "positive or negative. A cluster's voxels have one sign, and touch by their faces.",
    "n_voxels": "Its voxels or vertices.",
    "volume_mm3": "Its volume in cubic millimetres; n/a on a surface.",
    "peak_value": "Its most extreme value, in input units, from before any resampling.",
    **{axis: f"The peak's {axis} in millimetres, in the result's space." for axis in "xyz"},
    "mean_posterior": "Mean posterior probability of activation over its voxels.",
    "expected_false_share": "Mean posterior of noise: the share of its voxels that the mixture "
    "expects to be false. It is too low for small clusters, too high where Benjamini-Hochberg set "
    "the cut-off, and no test of the cluster.",
    "region": "The atlas region at the peak.",
    "regions": "The atlas regions that hold most of the cluster, each with its share.",
    "structure": "For surface data, the hemisphere or the subcortical structure.",
    "vertex": "On a surface, the peak's vertex, counted from 0.",
    "area_mm2": "On a surface, its area on the mesh in square millimetres.",
    **{
        column: f"Sub-peak {k}, a local extreme over {PEAK_DISTANCE:g} mm from higher ones: {what}."
        for k, columns in enumerate(PEAK_COLUMNS[1:], 1)
        for column, what in zip(columns, ("its value", *(f"its {a}" for a in "xyz")), strict=True)
    },
    GUARANTEE: "At least this share of its voxels is truly active, with 95% confidence over all "
    "clusters of the map at once (all-resolutions inference, at 0.025 for each sign). It is n/a "
    "unless the map is z, or t with known degrees of freedom.",
}
#: The further columns in the table of a group test.
EFFECT_COLUMNS = {
    "peak_effect": "The tested mean, difference or slope at the peak, in the units of the test's "
    "effect map.",
    "mean_effect": "Its mean over the cluster. The cluster was chosen for its effect, so both "
    "overstate it.",
}
#: The column in the table of a permutation test, in place of the mixture's.
P_COLUMNS = {
    "p_corrected": "The smallest family-wise corrected p value among its voxels. The claim is of "
    "an effect in or near the cluster, and not in each voxel, since scores draw on neighbours."
}
_MIXTURE_COLUMNS = ("mean_posterior", "expected_false_share", GUARANTEE)
#: The images of a fit that its table is made from.
ROLES = ("labels", "thresholded", "positive", "negative")
#: The roles of the effect map of a group test, and of its corrected p values.
EFFECT, P = "effect", "p"
_ALL_COLUMNS = [*COLUMNS, *EFFECT_COLUMNS, *P_COLUMNS]
_TEXT_COLUMNS = ("sign", "region", "regions", "structure")
_INTEGER_COLUMNS = ("component", "cluster", "n_voxels", "vertex")


class ClusterTable:
    """Makes the rows of the cluster table for maps on the same grid or surfaces as `maps`.

    A surface without a mesh is an error if `strict`, and is otherwise left out. The `roles` of the
    images that `rows` will be given decide the columns.
    """

    def __init__(
        self,
        maps: Maps,
        atlas: Atlas | None,
        mesh_files: Sequence[Path],
        strict: bool = False,
        roles: Collection[str] = ROLES,
    ) -> None:
        self.columns = columns_of_table(roles)
        meshes = anatomical_meshes(maps, mesh_files, strict)
        self.parts, lacking = parts_of(maps, meshes)
        if lacking:
            LOGGER.warning(_NO_MESH, maps.path, " and ".join(lacking))
        self._grid, self._regions = maps.grid, atlas.on(maps) if atlas else None
        about = {
            "Atlas": self._regions and self._regions.atlas.described,
            "Meshes": describe_meshes(meshes),
            "SurfacesWithoutMesh": lacking,
            "Unoriented": bool(maps.grid and maps.grid.world == UNKNOWN_WORLD),
        }
        #: What the table's sidecar says of how it was made.
        self.about: dict[str, Any] = {key: fact for key, fact in about.items() if fact}

    def rows(
        self, component: int, images: Mapping[str, Values], original: Original | None
    ) -> list[list[str]]:
        """Return a row of cells for each cluster of one component. `images` go by role.

        The `original` map gives the guarantee and the true peaks. It never changes the rows' order.
        """
        found, order = self._find(images["labels"], images["thresholded"])
        if not found:
            return []
        scaled_p = None
        if original and GUARANTEE in self.columns:
            scaled_p = scaled_p_values(original, images["labels"])
        blocks = [self._part_cells(*own, images, original, scaled_p) for own in found]
        cells = np.concatenate(blocks)[order]
        cells[:, 0], cells[:, 1] = str(component), _format_all("d", np.arange(1, len(cells) + 1))
        self.name_peaks(by_column(cells, self.columns))
        return list(cells.tolist())

    def numbers(self, labels: Values, thresholded: Values) -> Values:
        """Return a flat map with each voxel's `cluster`, as in `rows`, and 0 where inactive."""
        found, order = self._find(labels, thresholded)
        numbers, ranks = np.zeros(labels.size, int), np.argsort(order) + 1
        for (part, members, owners, _, volumes), _ in found:
            numbers[np.arange(numbers.size)[part.places][members]] = ranks[owners]
            ranks = ranks[volumes.size :]
        return numbers

    def name_peaks(self, column: Mapping[str, Values]) -> None:
        """Set a volume's `region` cells by the peaks' coordinates, which may be another grid's."""
        if self._grid and self._regions:
            points = np.transpose([column[axis].astype(float) for axis in "xyz"])
            voxels = np.floor(apply_affine(np.linalg.inv(self._grid.affine), points) + 0.501)
            places = np.ravel_multi_index(voxels.astype(int).T, self._grid.shape, "clip", "F")
            names = map(self._regions.atlas.names.get, self._regions.labels[places].tolist())
            column["region"][:] = list(map(cell, names))

    def _find(
        self, labels: Values, thresholded: Values
    ) -> tuple[list[tuple[Clusters, Values]], Values]:
        """Return each part's clusters with their peaks, and the order of them all in the table."""
        found, keys = [], [np.empty((0, 5))]
        for part in self.parts:
            clusters = find_clusters(part, labels)
            if clusters.members.size:
                values = clusters.at_members(thresholded)
                is_negative = clusters.at_members(labels) == NEGATIVE
                peaks = find_peaks(clusters, values, is_negative)
                heights, tops = np.abs(values[peaks[:, 0]]), clusters.members[peaks[:, 0]]
                found.append((clusters, peaks))
                keys += [np.c_[-clusters.volumes.round(3), -heights, part.positions(tops).round(2)]]
        return found, np.lexsort(np.concatenate(keys).T[::-1])

    def _part_cells(
        self,
        clusters: Clusters,
        peaks: Values,
        images: Mapping[str, Values],
        original: Original | None,
        scaled_p: Values | None,
    ) -> Values:
        """Return the cells of one part's clusters.

        A noisy map has thousands of clusters, so the cells are filled column by column.
        """
        part, members, owners, _, volumes = clusters
        cells = np.empty((volumes.size, len(self.columns)), object)
        cells.fill(MISSING)
        column = by_column(cells, self.columns)
        values, points = clusters.at_members(images["thresholded"]), None
        is_negative, tops = clusters.at_members(images["labels"]) == NEGATIVE, members[peaks[:, 0]]
        if original and (extremes := original.extremes(images["labels"], members)):
            values, points = extremes
            peaks = find_peaks(clusters, values, is_negative, points)
        for (value, *axes), ranks in zip(PEAK_COLUMNS, peaks.T, strict=True):
            has = ranks >= 0
            column[value][has] = _format_all(".7g", values[ranks[has]])
            at = part.positions(members[ranks[has]]) if points is None else points[ranks[has]]
            at = at.round(2) + 0.0  # Which turns −0 into 0.
            for axis, coordinates in zip(axes if part.is_located else (), at.T, strict=False):
                column[axis][has] = _format_all("g", coordinates)
        column["sign"][:] = np.where(is_negative[peaks[:, 0]], "negative", "positive")
        sizes = np.bincount(owners)
        if scaled_p is not None:
            counts = min_true_counts(clusters.at_members(scaled_p), owners)
            column[GUARANTEE][:] = _format_all(".6g", counts * 10**6 // sizes / 1e6)  # Never up.
        column["n_voxels"][:] = _format_all("d", sizes)
        if P in images:
            column["p_corrected"][:] = _format_all(".6g", clusters.minima(images[P]))
        else:
            posterior = clusters.means(images["positive"]) + clusters.means(images["negative"])
            posterior = posterior.round(6)
            column["mean_posterior"][:] = _format_all(".6g", posterior.clip(0, 1))
            column["expected_false_share"][:] = _format_all(".6g", (1 - posterior).clip(0, 1))
        if EFFECT in images:
            at_peaks = clusters.at_members(images[EFFECT])[peaks[:, 0]]
            column["peak_effect"][:] = _format_all(".6g", at_peaks)
            column["mean_effect"][:] = _format_all(".6g", clusters.means(images[EFFECT]))
        for structure, is_in in part.structures(tops):
            column["structure"][is_in] = cell(structure)
        if isinstance(part, Vertices):
            column["vertex"][:] = _format_all("d", part.vertices[tops])
            column["area_mm2"][:] = _format_all(".6g", volumes / CORTEX_THICKNESS)
        else:
            column["volume_mm3"][:] = _format_all(".7g", volumes)
        if self._regions:
            column["region"][:], column["regions"][:] = self._regions.cells(clusters, tops)
        return cells


def columns_of_table(roles: Collection[str]) -> dict[str, str]:
    """Return the meaning of each column of a table that is made from images with these roles."""
    columns = COLUMNS | EFFECT_COLUMNS if EFFECT in roles else COLUMNS
    if P not in roles:
        return columns
    shared = {name: text for name, text in columns.items() if name not in _MIXTURE_COLUMNS}
    return shared | P_COLUMNS


def read_images(files: Mapping[str, Path]) -> Iterator[dict[str, Values]]:
    """Yield the images of each map of a result, by the roles of its `files`.

    A permutation test writes no labels. It gets them here, for its active voxels alone.
    """
    for maps in zip(*map(open_image, files.values()), strict=True):
        images = dict(zip(files, maps, strict=True))
        if "labels" not in images:
            values = images["thresholded"]
            images["labels"] = np.select([values > 0, values < 0], [POSITIVE, NEGATIVE])
        yield images


def read_largest(path: Path, most: int) -> dict[int, list[dict[str, Any]]]:
    """Read by component its `most` largest clusters with a guarantee, and as many without.

    Its first row also counts all its clusters in `of`, and those with one in `guaranteed`.
    """
    largest: dict[int, list[dict[str, Any]]] = {}
    cells, counts = read_cells(path), Counter[tuple[int, bool]]()
    for row, share in zip(cells, by_column(cells)[GUARANTEE], strict=True):
        component, has_guarantee = int(row[0]), share not in ("0", MISSING)
        own = largest.setdefault(component, [])
        counts[component, has_guarantee] += 1
        if counts[component, has_guarantee] <= most:
            own.append(parse_row(row))
        own[0] |= {"of": int(row[1]), "guaranteed": counts[component, True]}
    return largest


def read_cells(path: Path) -> Values:
    """Read a table as an array of texts with every column, and n/a in those that it lacks."""
    table = read_table(path)
    cells = np.empty((len(table.rows), len(_ALL_COLUMNS)), object)
    stored = dict(
        zip(table.names, zip(*(row.cells for row in table.rows), strict=True), strict=False)
    )
    for name, column in by_column(cells).items():
        column[:] = stored.get(name, MISSING)
    return cells


def by_column(cells: Values, names: Iterable[str] = _ALL_COLUMNS) -> dict[str, Values]:
    """Return a view of each column in an array of rows, by its name."""
    return dict(zip(names, cells.T, strict=False))


def parse_row(cells: Sequence[str]) -> dict[str, Any]:
    """Return one row of the table by column, with numbers as numbers and None for n/a."""
    pairs = zip(_ALL_COLUMNS, cells, strict=False)
    return {column: _parse(column, text) for column, text in pairs}


def _format_all(form: str, numbers: Values) -> list[str]:
    return (f"%{form} " * numbers.size % tuple(numbers.tolist())).split()


def _parse(column: str, text: str) -> Any:
    if text == MISSING:
        return None
    if column in _TEXT_COLUMNS:
        return unguarded(text)
    return int(text) if column in _INTEGER_COLUMNS else as_number(text)
