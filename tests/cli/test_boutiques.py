"""The Boutiques descriptor."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import BIN, run, script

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


@pytest.mark.slow
def test_a_container_gets_words_as_they_are_and_files_mounted(tmp_path):
    # This Apptainer prints its mounts, and then the script that it would run in the image.
    script(tmp_path / "bin/apptainer", '[ "$1" = --version ] || { echo "$@"; cat "${@: -1}"; }')
    image, maps = tmp_path / "app.sif", tmp_path / "maps.nii"
    image.touch()
    maps.touch()
    container = {"container-image": {"type": "singularity", "image": "app"}}
    descriptor = tmp_path / "descriptor.json"
    descriptor.write_text(json.dumps(json.loads(DESCRIPTOR.read_text()) | container))
    environment = os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    environment["HOME"] = str(tmp_path)

    def launch(**inputs):
        inputs |= {"bids_dir": ".", "output_dir": ".", "analysis_level": "participant"}
        options = "--force-apptainer", "--no-pull", "--imagepath", image, "--skip-data-collection"
        arguments = "exec", "launch", *options, descriptor, json.dumps(inputs)
        return run("bosh", *arguments, env=environment, cwd=tmp_path, check=True).stdout

    assert "--guide group --atlas HOCPA:th25" in launch(guide="group", atlas="HOCPA:th25")
    printed = launch(guide_file=str(maps), atlas_file=str(maps))
    assert f"--guide {maps} --atlas {maps}" in printed
    assert f"-B {maps}:{maps}" in printed
    assert "#!/bin/bash\n" in printed  # A login shell would lose the image's PATH.
