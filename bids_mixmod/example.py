"""The example dataset: one real map, and simulated data whose truth is known."""

from pathlib import Path

import numpy as np
from nilearn.datasets import load_sample_motor_activation_image
from scipy.ndimage import gaussian_filter

from . import __version__
from .errors import UsageError
from .files import read_text, write_json, write_text
from .images.maps import Values
from .images.nifti import Volumes, write_volumes
from .images.regrid import Regridder
from .images.templates import template_grid, underlay_file
from .tables import write_table

_SPACE, _VOLUMES = "MNI152NLin6Asym", 40
#: The age of each simulated participant. The second half are patients.
_AGES = (24, 31, 38, 45, 52, 59, 27, 33, 41, 44, 55, 61)
#: What patients have left of the first network's blob in the medial prefrontal cortex.
_IN_PATIENTS = 0.3
_GRID = template_grid(_SPACE, 4.0)
#: Each network's blobs: MNI coordinates and a sign.
_NETWORKS = (
    ((0, -54, 28, 1), (0, 52, 4, 1), (-46, -64, 32, 1), (46, -62, 32, 1), (40, 16, 2, -0.7)),
    ((-12, -88, 4, 1), (12, -88, 4, 1), (0, -72, 10, 1)),
    ((-54, -20, 8, 1), (54, -20, 8, 1)),
    ((-44, 22, 32, 1), (-42, -54, 48, 1), (0, -54, 28, -0.7)),
)
_README = """\
An example for bids-mixmod. Only one file holds real data:

desc-real       NeuroVault image 10426, as nilearn ships it: a group z map of left against right
                button presses. It is filed under sub-01 only to give it a place, and its space-
                label stands for an MNI template that the source does not name.
desc-simulated  Gaussian blobs in smoothed noise. No participant exists.
desc-preproc    Simulated BOLD runs that hold the networks in sourcedata/. In the patients of
                participants.tsv, the first network is weaker around 0, 52, 4 mm.
"""


def write_example(folder: Path) -> None:
    """Write the dataset into a new folder, or over an earlier copy."""
    earlier = (folder / "README").is_file() and read_text(folder / "README")[:27] == _README[:27]
    if folder.exists() and not earlier and any(folder.iterdir()):
        raise UsageError(f"{folder} is not empty. Choose a new folder.")
    (folder / "sourcedata").mkdir(parents=True, exist_ok=True)
    write_text(folder / "README", _README)
    description = {
        "Name": "bids-mixmod example: one real map and simulated data",
        "BIDSVersion": "1.10.1",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "bids-mixmod-example", "Version": __version__}],
    }
    write_json(folder / "dataset_description.json", description)
    write_text(folder / ".bidsignore", "*_components.*\n*_statmap.*\n*_timeseries.*\n")

    anatomy = Volumes(underlay_file(None) or Path("nilearn's MNI template"))
    brain = Regridder(anatomy.grid, _GRID).nearest(next(iter(anatomy)) > 0)
    maps = folder / "sourcedata" / f"space-{_SPACE}_desc-simulated_networks"
    _write(maps, _networks(np.zeros(3)) * brain, "Simulated group maps, without noise.")
    rows = []
    for index, age in enumerate(_AGES):
        subject, is_patient = f"sub-{index + 1:02}", 2 * index >= len(_AGES)
        group = "patient" if is_patient else "control"
        rows.append({"participant_id": subject, "group": group, "age": age})
        _write_subject(folder / subject / "func", brain, index, is_patient)
    write_table(folder / "participants.tsv", list(rows[0]), rows)

    real = f"sub-01/func/sub-01_task-motor_space-{_SPACE}_contrast-leftVsRight_stat-z_desc-real"
    image = Path(load_sample_motor_activation_image()).read_bytes()
    (folder / f"{real}_statmap.nii.gz").write_bytes(image)
    text = "Real data: NeuroVault image 10426, a group z map of left against right button presses."
    write_json(folder / f"{real}_statmap.json", {"Description": text})


def _write_subject(func: Path, brain: Values, index: int, is_patient: bool) -> None:
    func.mkdir(parents=True, exist_ok=True)
    subject, rng = func.parent.name, np.random.default_rng(index)
    networks = _networks(rng.normal(0, 2, 3), _IN_PATIENTS if is_patient else 1)

    def noise(count: int) -> Values:
        smooth = gaussian_filter(rng.normal(size=(count, *_GRID.shape[::-1])), (0, 0.6, 0.6, 0.6))
        return np.asarray(smooth.reshape(count, -1) / smooth.std())

    rest = f"{subject}_task-rest_space-{_SPACE}"
    _write(func / f"{rest}_desc-brain_mask", brain, "The brain of nilearn's MNI template.")
    if index < 3:  # As in a real single-subject ICA, the components come in no fixed order.
        components = (9 * rng.permutation(networks) + noise(len(networks))) * brain
        _write(func / f"{rest}_desc-simulated_components", components, "Simulated component maps.")
    tones = f"{subject}_task-tones_space-{_SPACE}_contrast-tones_stat-{{}}_desc-simulated_statmap"
    z = (7 * networks[2] + noise(1)[0]) * brain
    _write(func / tones.format("z"), z, "A simulated z map.")
    _write(func / tones.format("effect"), 0.2 * z, "A simulated effect, in percent of the signal.")

    courses, motion = rng.normal(size=(_VOLUMES, len(networks))), rng.normal(0, 0.05, _VOLUMES)
    bold = np.round(1000 + 15 * courses @ networks + 8 * noise(_VOLUMES) + 20 * motion[:, None])
    _write(
        func / f"{rest}_desc-preproc_bold",
        (bold * brain).astype(np.int16),
        "Simulated BOLD.",
        RepetitionTime=1.0,
        TaskName="rest",
        SkullStripped=True,
    )
    columns = {"trans_x": motion.tolist(), "framewise_displacement": [None, *abs(np.diff(motion))]}
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    write_table(func / f"{subject}_task-rest_desc-confounds_timeseries.tsv", list(columns), rows)


def _networks(shift: Values, prefrontal: float = 1) -> Values:
    """Return the flat map of each simulated network, moved by `shift` millimetres.

    `prefrontal` is the height of the first network's blob there.
    """
    voxels = np.array(np.unravel_index(np.arange(_GRID.size), _GRID.shape, order="F")).T
    places = voxels @ _GRID.affine[:3, :3].T + _GRID.affine[:3, 3] - shift

    def blob(x: float, y: float, z: float, height: float) -> Values:
        return np.asarray(height * np.exp(-((places - [x, y, z]) ** 2).sum(axis=1) / (2 * 11**2)))

    networks = np.array([sum(blob(*spec) for spec in network) for network in _NETWORKS])
    networks[0] -= (1 - prefrontal) * blob(*_NETWORKS[0][1])
    return networks


def _write(stem: Path, data: Values, description: str, **metadata: object) -> None:
    """Write flat maps as a NIfTI image, with the description and `metadata` in its sidecar."""
    dtype = {"f": np.float32, "b": np.uint8, "i": np.int16}[data.dtype.kind]
    count = len(data) if data.ndim == 2 else None
    with write_volumes(stem.with_suffix(".nii.gz"), _GRID, count, dtype) as append:
        for volume in np.atleast_2d(data):
            append(volume)
    write_json(stem.with_suffix(".json"), {"Description": description, **metadata})
