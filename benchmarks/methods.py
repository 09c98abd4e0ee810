"""The spatial model and its rivals, each as a function from a map to what it finds."""

from functools import partial
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter

from bids_mixmod import fit_mixture, fit_spatial

import studies

Q = 0.05
SMOOTHING_MM = 6
#: Simulated fields behind TFCE's family-wise threshold, and those of them behind its p values.
_FIELDS, _POOLED = 100, 20
_tfce_nulls = {}


class Found(NamedTuple):
    """At each voxel in the mask. Signs are 1, −1 or 0."""

    score: np.ndarray  #: ranks the positive side
    marked: np.ndarray  #: signs at a posterior of 0.5, or at a family-wise error of 0.05
    discovered: np.ndarray  #: signs at a false discovery rate of 0.05


def plain(one, statistic="z"):
    z = one.z
    fit = fit_mixture(z, statistic=statistic)
    (low, high), posterior = fit.fdr_cutoffs(Q), fit.predict_proba(z)
    return Found(z, (posterior[:, 1:] > 0.5) @ [1, -1], 1 * (z > high) - (z < low))


def spatial(one, statistic="z"):
    volume, sizes = one._replace(values=one.z).volume(), nib.affines.voxel_sizes(one.affine)
    fit = fit_spatial(volume, voxel_size=sizes, statistic=statistic)
    # In single precision, as in the files.
    score = fit.posterior[one.mask, 1].astype(np.float32)
    return Found(score, fit.active()[one.mask], fit.active(fdr=Q)[one.mask])


def smoothed(one, statistic="z"):
    """Smooth inside the mask, and give the map its robust SD back so that it can be fitted as z."""
    sds = SMOOTHING_MM / studies.FWHM_PER_SD / nib.affines.voxel_sizes(one.affine)
    blur = partial(gaussian_filter, sigma=sds, mode="constant")
    z = blur(one._replace(values=one.z).volume())[one.mask] / blur(1.0 * one.mask)[one.mask]
    z = np.median(z) + (z - np.median(z)) * stats.iqr(one.z) / stats.iqr(z)
    return plain(one._replace(values=z, dof=None), statistic)


def _fwhm_in_voxels(one):
    return studies.smoothness(one).fwhm / nib.affines.voxel_sizes(one.affine).prod() ** (1 / 3)


def by_tfce(one, _=None):
    """One map allows no permutations, so the null comes from Gaussian fields as smooth as it."""
    from tfce import tfce

    key = one.mask.shape, one.mask.sum() // 1000, round(4 * _fwhm_in_voxels(one)) / 4
    if key not in _tfce_nulls:
        rng, width = np.random.default_rng(0), key[2] if key[2] > 1 else 0
        fields = (one._replace(values=studies.noise(one.mask, width, rng)) for _ in range(_FIELDS))
        nulls = [abs(tfce(field.volume())[one.mask]) for field in fields]
        _tfce_nulls[key] = np.quantile(np.max(nulls, axis=1), 1 - Q), np.sort(nulls[:_POOLED], None)
    limit, pooled = _tfce_nulls[key]
    score = tfce(one._replace(values=one.z).volume())[one.mask]
    p = (1 + pooled.size - np.searchsorted(pooled, abs(score))) / (1 + pooled.size)
    signs = np.sign(score)
    return Found(
        score, signs * (abs(score) > limit), signs * (stats.false_discovery_control(p) <= Q)
    )


def by_ptfce(one, _=None):
    """Each side at the package's family-wise threshold, and at the smoothness that we estimate.

    Its own estimate is a quarter of a voxel in white noise, and it then finds nothing.
    """
    from pytfce import ptfce_baseline

    volume, z = one._replace(values=one.z).volume(), one.z
    fwhm = _fwhm_in_voxels(one)
    roughness = (4 * np.log(2)) ** 1.5 / fwhm**3
    known = {"V": z.size, "dLh": roughness, "Rd": roughness * z.size, "fwhm_voxels": [fwhm] * 3}
    known |= {"resel_size": fwhm**3, "n_resels": z.size / fwhm**3}
    options = {"verbose": False, "smooth_override": known}
    sides = [ptfce_baseline(sign * volume, one.mask, **options) for sign in (1, -1)]
    enhanced, p = (
        np.where(z > 0, *(side[key][one.mask] for side in sides)) for key in ("Z_enhanced", "p")
    )
    rates = stats.false_discovery_control(np.minimum(2 * p, 1))
    marked = enhanced > sides[0]["fwer_z_thresh"]
    return Found(sides[0]["logp"][one.mask], np.sign(z) * marked, np.sign(z) * (rates <= Q))


OWN = {"spatial": spatial, "plain": plain, "smoothed": smoothed}
PEERS = {"TFCE": by_tfce, "pTFCE": by_ptfce}
