import numpy as np
import pytest

from support import AFFINE, BRAIN, MNI, SHAPE, func, save


class Study:
    """BOLD runs that hold three networks, each with a time course of the run's own."""

    def __init__(self, root):
        self.root, self.courses = root, {}
        networks = np.zeros((3, *SHAPE))
        networks[0, 4:10, 9:18, 7:15] = 3
        networks[1, 14:20, 9:18, 7:15] = 2.2
        networks[2, 8:16, 3:8, 8:14] = 1.8
        self.networks = networks[:, BRAIN]

    def add(self, subject, volumes=40, rest=f"task-a_{MNI}", brain=BRAIN, affine=AFFINE):
        rng = np.random.default_rng(int(subject))
        self.courses[subject] = courses = rng.normal(size=(volumes, 3))
        data = np.zeros((*SHAPE, volumes), np.float32)
        data[BRAIN] = 100 + (courses @ self.networks + rng.normal(size=(volumes, BRAIN.sum()))).T
        path = func(self.root, subject, f"{rest}_desc-preproc_bold.nii.gz")
        return save(path, data * brain[..., None], affine)


@pytest.fixture
def study(tmp_path):
    made = Study(tmp_path / "fmriprep")
    made.runs = [made.add(subject) for subject in ("01", "02", "03")]
    return made
