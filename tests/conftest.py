import os
from pathlib import Path

for library in ("OMP", "OPENBLAS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ |= {"NIPYPE_NO_ET": "1", "MPLBACKEND": "Agg"}

import pytest  # noqa: E402

from bids_mixmod.cli import app as app_command  # noqa: E402
from bids_mixmod.cli import fit as fit_command  # noqa: E402

from support import BRAIN, MNI, brain_maps, func, save  # noqa: E402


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
        assert code == expect, text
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


@pytest.fixture(scope="session")
def real():
    """The folder of real maps."""
    if not os.environ.get("BIDS_MIXMOD_TEST_DATA"):
        pytest.skip("BIDS_MIXMOD_TEST_DATA is not set")
    return Path(os.environ["BIDS_MIXMOD_TEST_DATA"]).absolute()
