"""`segment_img`: images in, images out."""

import inspect
import warnings
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

from .advice import Situation
from .analysis.cluster_table import parse_row
from .analysis.fit_settings import image_roles
from .analysis.group_maps import GroupMaps
from .analysis.metrics import flagged_components
from .analysis.regions import atlas_in
from .analysis.segment import Segmenter
from .images.formats import without_labels
from .images.in_memory import as_image, as_maps
from .images.mesh_choice import mesh_warning
from .inputs.atlases import Atlases
from .inputs.guides import require_same_place
from .inputs.plain import plain_source
from .inputs.statistic import statistics_in
from .mixture import MixtureFit
from .settings import SPATIAL_MODELS, Model, Settings, Statistic


@dataclass(frozen=True)
class Segmentation:
    """What `segment_img` returns. Its images have the kind, the shape and the grid of the input.

    Attributes
    ----------
    thresholded_img
        The input's values where it is active, and 0 elsewhere.
    labels_img
        0 not fitted, 1 noise, 2 positive, 3 negative.
    positive_img, negative_img
        The posterior probability of each tail.
    clusters
        A dict for each cluster, with the columns of the commands' table of clusters, and `None`
        where that has n/a. `pandas.DataFrame` takes the list.
    fits
        The `MixtureFit` of each map, or `None` for a map that cannot be fitted.

    Examples
    --------
    >>> from nilearn.datasets import load_sample_motor_activation_image
    >>> result = segment_img(load_sample_motor_activation_image(), statistic="z")
    >>> result.labels_img.shape, len(result.fits), result.clusters[0]["sign"]
    ((53, 63, 46), 1, 'positive')
    """

    thresholded_img: Any = field(repr=False)
    labels_img: Any = field(repr=False)
    positive_img: Any = field(repr=False)
    negative_img: Any = field(repr=False)
    clusters: list[dict[str, Any]] = field(repr=False)
    fits: list[MixtureFit | None]


def segment_img(
    img: Any,
    mask: Any = None,
    *,
    model: Model = "bgim",
    statistic: Statistic = "auto",
    dof: float | None = None,
    threshold: float = 0.5,
    fdr: float | None = None,
    spatial: bool = False,
    min_cluster_size: float | None = None,
    atlas: Any = None,
    guide: Any = None,
) -> Segmentation:
    """Separate activation from noise in each map of an image, and list its clusters.

    The result is that of `bids-mixmod-fit` with the same options, on the image's own grid. No
    file is written. Zeros and non-finite values are left out. Each flag of a doubtful fit gives
    a warning, with what to do.

    Parameters
    ----------
    img
        A path, or a nibabel image: a 3D or 4D volume, CIFTI or GIFTI. It must be unthresholded.
    mask
        A brain mask, as a path or an image, on any grid in the same space.
    model
        `bgim`, `bggm`, `gim`, `ggm` or `melodic`; see `fit_mixture`.
    statistic
        `z` or `t` holds the noise near N(0, 1), and `unknown` estimates it from the map, as ICA
        maps need. `auto` asks the image's header, file name and sidecar. An image that nilearn
        has just computed has none of those, so name its statistic.
    dof
        Take a statistical map for a t map with these degrees of freedom, whatever its file says.
    threshold
        The posterior probability above which a voxel is active.
    fdr
        The false discovery rate to control, in place of `threshold`. A z or t map then has at
        least the discoveries of Benjamini-Hochberg, unless its file is named as one participant's,
        with `sub-LABEL`.
    spatial
        Let each voxel's neighbours count too. Surface data must lie on a template's mesh.
    min_cluster_size
        Drop clusters under this many cubic millimetres.
    atlas
        A label image to name the clusters by: a path, an image, or a name in TemplateFlow's
        cache. The names come from its header, or from a table beside its file.
    guide
        A path or an image that says where activation is likely, such as the group maps of a dual
        regression: one map or atlas label for each map of `img`, or one map for all. Its units do
        not matter. Guided masks lean toward it, and are not for testing group differences.

    Returns
    -------
    Segmentation
        The thresholded map, the labels, the posteriors, the clusters and the fits.

    Raises
    ------
    ValueError
        If an option is wrong, if an image cannot be read or used, or if no map can be fitted.

    Examples
    --------
    >>> import nibabel as nib
    >>> z = np.random.default_rng(0).normal(size=(20, 20, 20))
    >>> z[5:11, 5:11, 5:11] += 8
    >>> result = segment_img(nib.Nifti1Image(z, np.diag([3, 3, 3, 1])), statistic="z", fdr=0.01)
    >>> result.thresholded_img.shape, result.clusters[0]["n_voxels"]
    ((20, 20, 20), 216)
    """
    guides = None if guide is None else GroupMaps(as_maps(guide, "guide"))
    settings = Settings(
        models=(model,),
        statistic=statistic,
        dof=dof,
        threshold=threshold,
        fdr=fdr,
        spatial=spatial,
        min_cluster_size=min_cluster_size,
        guide=guides.image.path if guides else None,
    )
    if fdr is not None and settings.is_set("threshold"):
        raise ValueError("fdr takes the place of threshold. Give only one of them.")
    if settings.is_refined and model not in SPATIAL_MODELS:
        raise ValueError(f"spatial and guide do not apply to {model}. Choose another model.")
    maps = without_labels(as_maps(img, "img"))
    stats = statistics_in(maps, settings.statistic, settings.dof)
    is_named = atlas is None or isinstance(atlas, str | Path)
    choice = Settings(atlas=atlas).atlas if is_named else atlas_in(as_maps(atlas, "atlas"))
    regions = Atlases(choice).of(name := plain_source(maps.path).name, maps)
    if guides:
        require_same_place(guides.image, name, maps)
    if warning := mesh_warning(maps, ()):
        warnings.warn(warning, stacklevel=2)
    brain = None if mask is None else as_maps(mask, "mask")
    buffers = {role: BytesIO() for role in image_roles(settings)}
    results = list(Segmenter(maps, settings, stats, brain, regions, guides=guides).segment(buffers))

    offered = {name: name for name in inspect.signature(segment_img).parameters}
    offered["models"] = "model"
    situation = Situation(
        settings, offered, has_mask=brain is not None, is_surface=maps.grid is None
    )
    for flag, numbers in flagged_components(result.row for result in results).items():
        warnings.warn(f"{maps.path.name}, {flag.message(numbers, situation)}", stacklevel=2)
    images = {f"{role}_img": as_image(maps, own.getvalue()) for role, own in buffers.items()}
    clusters = [parse_row(cells) for result in results for cells in result.clusters]
    return Segmentation(**images, clusters=clusters, fits=[result.fit for result in results])
