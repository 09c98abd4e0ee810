"""The Boutiques descriptor."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import BIN, run

REPOSITORY = Path(__file__).parents[2]
DESCRIPTOR = REPOSITORY / "boutiques/bids-mixmod.json"


def test_has_not_drifted_from_the_parser():
    current = subprocess.check_output([sys.executable, REPOSITORY / "scripts/write_descriptor.py"])
    remedy = "python scripts/write_descriptor.py > boutiques/bids-mixmod.json"
    assert json.loads(DESCRIPTOR.read_text()) == json.loads(current), remedy


@pytest.mark.slow
def test_validates_and_launches_the_example(tmp_path):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    options = {"env": environment, "cwd": tmp_path, "check": True}
    assert "OK" in run("bosh", "validate", DESCRIPTOR, **options).stdout
    run("bids-mixmod-example", "demo/data", **options)
    invocation = DESCRIPTOR.with_name("example-invocation.json")
    run(
        "bosh",
        "exec",
        "launch",
        "--no-container",
        "--skip-data-collection",
        DESCRIPTOR,
        invocation,
        **options,
    )
    assert len(list(tmp_path.glob("demo/boutiques/sub-01/func/*res-4mm*_dseg.nii.gz"))) == 3
