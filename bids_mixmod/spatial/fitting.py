"""`fit_spatial`: from a map and its geometry to a finished spatial fit."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import flags
from ..mixture import ConvergenceWarning, MixtureFit, UnfittableError, fit_mixture
from ..mixture.families import Array
from ..mixture.sample import as_floats
from ..settings import SPATIAL_MODELS, Model
from .neighbours import Neighbourhood
from .refinement import refine, select_active
from .vertices import VertexKernels, mesh_fault
from .voxels import oriented_by_values, volume_neighbourhood


@dataclass(frozen=True, eq=False)
class SpatialFit:
    """A fitted spatial mixture, with the posterior probabilities of each voxel or vertex.

    Get one from `fit_spatial`, and do not construct it.

    Attributes
    ----------
    posterior
        The probabilities, in the map's shape plus a last axis of noise, positive and negative.
        They are NaN where a voxel was left out.
    refined
        The tails, of `"positive"` and `"negative"`, to which the spatial model was applied. Any
        other keeps the posterior of the plain fit.
    plain
        The `MixtureFit`, made without neighbours, that the spatial fit started from.
    converged
        Whether both the plain and the spatial fit converged.

    Examples
    --------
    >>> z = np.random.default_rng(0).normal(size=(20, 20, 20))
    >>> z[5:15, 5:15, 5:15] += 3
    >>> fit = fit_spatial(z, voxel_size=3, statistic="z")
    >>> fit.posterior.shape, fit.refined
    ((20, 20, 20, 3), ('positive',))
    """

    posterior: Array = field(repr=False)
    refined: tuple[str, ...]
    plain: MixtureFit
    converged: bool
    _values: Array = field(repr=False)

    def active(self, threshold: float = 0.5, *, fdr: float | None = None) -> NDArray[np.int8]:
        """Return a map of which voxels are active, and with which sign.

        Parameters
        ----------
        threshold
            The posterior probability of activation that an active voxel must exceed.
        fdr
            A false discovery rate to use instead of `threshold`. The active voxels are then the
            largest set whose mean posterior of noise is at most this.

        Returns
        -------
        signs
            An int8 array of the map's shape: 1 where a voxel is positive, −1 where it is negative,
            and 0 where it is noise or was left out.

        Raises
        ------
        ValueError
            If `threshold` or `fdr` is not strictly between 0 and 1.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=(20, 20, 20))
        >>> z[5:15, 5:15, 5:15] -= 3
        >>> signs = fit_spatial(z, voxel_size=3, statistic="z").active(fdr=0.05)
        >>> int(signs[10, 10, 10]), int(signs[0, 0, 0])
        (-1, 0)
        """
        if not 0 < threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, not {threshold}.")
        inside = np.isfinite(self.posterior[..., 0])
        posterior, is_refined = self.posterior[inside].T, bool(self.refined)
        active = select_active(self.plain, self._values, posterior, is_refined, threshold, fdr)[0]
        signs = np.zeros(inside.shape, np.int8)
        signs[inside] = active * np.where(self._values < self.plain.center, -1, 1)
        return signs


def fit_spatial(
    values: ArrayLike,
    model: Model = "bgim",
    *,
    voxel_size: ArrayLike | None = None,
    mesh: tuple[ArrayLike, ArrayLike] | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> SpatialFit:
    """Fit a mixture whose weights depend on each voxel's neighbours, as strongly as the map shows.

    Parameters
    ----------
    values
        A 3D volume, or one value for each vertex of a mesh. Zeros and non-finite values are
        left out. Give the map on its own grid, since resampling blurs its noise unevenly. The
        order and the direction of a volume's axes change nothing.
    model
        `bgim`, `bggm`, `gim` or `ggm`.
    voxel_size
        For a volume: the voxel's edges in millimetres, as one number or three.
    mesh
        For a surface: the (n, 3) positions of the vertices in millimetres, and the triangles.
    mask
        Of the shape of `values`: where it is not positive, they are left out too.
    **options
        The keywords of `fit_mixture`, such as `statistic="z"`.

    Raises
    ------
    UnfittableError
        If the values are constant or too few.

    Examples
    --------
    >>> z = np.random.default_rng(0).normal(size=(30, 30, 30))
    >>> z[5:20, 5:20, 5:20] += 2
    >>> fit = fit_spatial(z, voxel_size=3, statistic="z")
    >>> bool(fit.active(fdr=0.05)[5:20, 5:20, 5:20].mean() > 0.9)
    True
    """
    if model not in SPATIAL_MODELS:
        raise ValueError(f"model must be one of {', '.join(SPATIAL_MODELS)}, not {model!r}.")
    whole = as_floats(values).reshape(np.shape(values))
    inside = np.isfinite(whole) & (whole != 0)
    if mask is not None:
        if np.shape(mask) != whole.shape:
            raise ValueError(f"mask has the shape {np.shape(mask)}, and values {whole.shape}.")
        inside &= np.asarray(mask) > 0
    _check_geometry(whole.shape, voxel_size, mesh)
    if not inside.any():
        text = "Too few values to fit: none is finite and not zero. Check the map and its mask."
        raise UnfittableError(text, flags.EMPTY.name)
    if mesh is None:
        places, axes = oriented_by_values(whole, inside)
        neighbourhood = volume_neighbourhood(places, np.broadcast_to(np.array(voxel_size), 3)[axes])
    else:
        points, vertices = np.asarray(mesh[0], dtype=float), np.flatnonzero(inside)
        neighbourhood = Neighbourhood(
            vertices, [VertexKernels(points, np.asarray(mesh[1]), vertices)]
        )
    flat = whole.ravel()
    plain = fit_mixture(flat[neighbourhood.places], model, **options)
    posterior, summary, _ = refine(plain, flat, neighbourhood)
    if not summary.converged:
        warnings.warn("The spatial model did not converge.", ConvergenceWarning, stacklevel=2)
    full = np.full((flat.size, 3), np.nan)
    full[neighbourhood.places] = posterior.T
    converged, refined = plain.converged and summary.converged, tuple(summary.effects)
    return SpatialFit(full.reshape(*whole.shape, 3), refined, plain, converged, whole[inside])


def _check_geometry(shape: tuple[int, ...], voxel_size: Any, mesh: Any) -> None:
    if (voxel_size is None) == (mesh is None):
        raise ValueError("Give voxel_size for a volume, or mesh for a surface, and not both.")
    if mesh is not None:
        if fault := mesh_fault(np.asarray(mesh[0], dtype=float), np.asarray(mesh[1])):
            raise ValueError(f"mesh must be (vertices, triangles), but {fault}.")
        if shape != (len(mesh[0]),):
            raise ValueError(f"The mesh has {len(mesh[0])} vertices, but values the shape {shape}.")
        return
    if len(shape) != 3:
        raise ValueError(f"values must be one whole 3D volume, not of the shape {shape}.")
    sizes = np.asarray(voxel_size, dtype=float)
    if sizes.shape not in ((), (3,)) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(f"voxel_size must be one or three positive numbers, not {voxel_size}.")
