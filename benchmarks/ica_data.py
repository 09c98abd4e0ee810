"""BOLD runs in which the eight real group maps are planted in simulated noise."""

from common import group_maps  # isort: split

import os

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from scipy import signal
from scipy.ndimage import gaussian_filter

from bids_mixmod.images.nifti import write_volumes
from bids_mixmod.images.templates import template_grid

from app_cost import NAME
from studies import FWHM_PER_SD

#: Participants, the noise's FWHM in millimetres, and its correlation from volume to volume.
PLANTED = ((5, 0, 0), (5, 8, 0.3), (20, 8, 0.3), (10, 14, 0.5))
#: Each network's SD over the brain, in SDs of the noise.
_STRENGTH, _VOLUMES = 0.2, 100


def planted_run(image, rng, fwhm, memory):
    """Return a run on the grid of the maps in `image`. The noise differs from voxel to voxel."""
    mask = image.get_fdata().all(axis=-1)
    maps = image.get_fdata()[mask].T
    noise = rng.standard_normal((_VOLUMES, *mask.shape), dtype=np.float32)
    noise = gaussian_filter(
        noise, [0, *fwhm / FWHM_PER_SD / np.array(image.header.get_zooms()[:3])]
    )
    noise = signal.lfilter([1], [1, -memory], noise[:, mask], axis=0)
    noise *= rng.uniform(0.9, 1.1, mask.sum()) / noise.std()
    courses = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(_VOLUMES, len(maps))), axis=0)
    courses *= _STRENGTH * rng.uniform(0.7, 1.3, len(maps)) / maps.std(axis=1)
    data = np.zeros((*mask.shape, _VOLUMES), np.float32)
    data[mask] = 1000 + 10 * (courses @ maps + noise).T
    return nib.Nifti1Image(data, image.affine)


def long_run(root, participants, volumes, resolution):
    """Write a run on a template's grid, one volume at a time, and link it under each participant.

    Its brain is the maps', cut to 260,000 voxels at 2 mm, as large as fMRIPrep's masks get.
    """
    grid, rng = template_grid("MNI152NLin6Asym", resolution), np.random.default_rng(0)
    parts = nib.four_to_three(group_maps())
    moved = (resample_from_to(part, (grid.shape, grid.affine), order=0) for part in parts)
    maps = np.array([part.get_fdata().ravel("F") for part in moved])
    voxels = np.flatnonzero(maps.all(axis=0))[-int(260_000 * (2 / resolution) ** 3) :]
    maps = maps[:, voxels] * _STRENGTH / maps[:, voxels].std(axis=1, keepdims=True)
    file, volume = root.with_suffix(".nii.gz"), np.zeros(grid.size)
    with write_volumes(file, grid, volumes, np.int16) as append:
        for _ in range(volumes):
            values = rng.normal(size=len(maps)) @ maps + rng.normal(size=voxels.size)
            volume[voxels] = 1000 + 20 * values
            append(volume)
    for number in range(participants):
        folder = root / f"sub-{number}" / "func"
        folder.mkdir(parents=True)
        os.link(file, folder / f"sub-{number}_{NAME.format('desc-preproc_bold')}")
