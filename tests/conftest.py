import os
from pathlib import Path

for library in ("OMP", "OPENBLAS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ |= {"NIPYPE_NO_ET": "1", "MPLBACKEND": "Agg"}

import numpy as np  # noqa: E402
import pytest  # noqa: E402

from bids_mixmod.cli import app as app_command  # noqa: E402
from bids_mixmod.cli import fit as fit_command  # noqa: E402

from support import BRAIN, MNI, brain_map, brain_maps, func, save  # noqa: E402


@pytest.hookimpl(tryfirst=True)  # Before -m selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if "real" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


def _runner(main, capfd):
    def run(*arguments, expect=0):
        capfd.readouterr()
        try:
            code = main(
                [*map(str, arguments), *(() if "--nprocs" in arguments else ("--nprocs", "1"))]
            )
        except SystemExit as error:
            code = error.code
        text = "".join(capfd.readouterr())
        assert "Traceback" not in text
        assert expect in (code, None), text
        return text

    return run


@pytest.fixture
def app(capfd):
    """Runs bids-mixmod, checks its exit code, and returns what it printed."""
    return _runner(app_command.main, capfd)


@pytest.fixture
def fit_files(capfd):
    """The same for bids-mixmod-fit."""
    return _runner(fit_command.main, capfd)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def dataset(tmp_path):
    """Two participants, each with two components and a mask."""
    root = tmp_path / "data"
    for seed, subject in enumerate(("01", "02")):
        save(func(root, subject), brain_maps(2, 10 * seed))
        save(func(root, subject, f"task-rest_{MNI}_desc-brain_mask.nii.gz"), BRAIN)
    return root


@pytest.fixture
def runs(tmp_path):
    """A dataset with two short BOLD runs and their confounds, and a group map."""
    root, rng = tmp_path / "fmriprep", np.random.default_rng(0)
    for subject in ("01", "02"):
        bold = brain_map()[..., None] * rng.normal(size=20) + rng.normal(100, 3, (*BRAIN.shape, 20))
        path = func(root, subject, f"task-a_{MNI}_desc-preproc_bold.nii")
        save(path, (bold * BRAIN[..., None]).astype(np.float32))
        table = func(root, subject, "task-a_desc-confounds_timeseries.tsv")
        np.savetxt(table, rng.normal(size=(20, 2)), delimiter="\t", header="a\tb", comments="")
    return root, save(tmp_path / "maps" / f"{MNI}_networks.nii.gz")


@pytest.fixture(scope="session")
def real():
    """The folder of real maps."""
    if not os.environ.get("BIDS_MIXMOD_TEST_DATA"):
        pytest.skip("BIDS_MIXMOD_TEST_DATA is not set")
    return Path(os.environ["BIDS_MIXMOD_TEST_DATA"]).absolute()


@pytest.fixture
def stored_version(monkeypatch):
    """Keep the reductions in `format_2` valid. They serve only the version that wrote them."""
    monkeypatch.setattr("bids_mixmod.steps.group_ica.__version__", "0.2.0")
