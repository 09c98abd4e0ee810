"""Made-up data, and ways to run the commands and read what they wrote and said.

Tests check a message's facts and not its sentences: `lines_with` and `refusal` look for its files,
options, numbers and a key word or two. The wording of summaries is known only to the readers here.
"""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import nibabel as nib
import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage

PAPER_MODELS = ("bgim", "bggm", "gim", "ggm")
MNI = "space-MNI152NLin6Asym"
SHAPE = (24, 28, 22)
#: 6 mm voxels inside the MNI field of view.
AFFINE = np.array([[6.0, 0, 0, -70], [0, 6, 0, -100], [0, 0, 6, -56], [0, 0, 0, 1]])
BRAIN = ((np.indices(SHAPE).T / (np.array(SHAPE) - 1) * 2 - 1) ** 2).sum(axis=-1).T < 1
NATIVE = "participant", "--resolution", "native"
BIN = Path(sys.executable).parent
_TEST_FOLDER = re.compile(r"/test_\w+\d\b")


def draw(seed, n=10_000, snr=4, weights=(0.9, 0.05, 0.05)):
    """Return values from the paper's three Gaussians, and their true classes."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(3, n, p=weights)
    return rng.normal(size=n) + np.array([0, snr, -snr])[classes], classes


def brain_map(seed=0):
    """Return noise in BRAIN with a positive blob on the left and a negative one on the right."""
    data = np.random.default_rng(seed).normal(size=SHAPE)
    data[4:10, 10:17, 8:14] += 6
    data[15:19, 12:17, 8:13] -= 6
    return (data * BRAIN).astype(np.float32)


def brain_maps(count, seed=0):
    return np.stack([brain_map(seed + k) for k in range(count)], axis=-1)


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def sheet(length):
    """Return the vertices and triangles of a flat square mesh, with rows 2 mm apart."""
    index = np.arange(length * length).reshape(length, length)
    points = np.c_[2.0 * np.argwhere(index >= 0), np.zeros(index.size)]
    corners = index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:]
    return points, np.concatenate(
        [np.stack(c, -1).reshape(-1, 3) for c in (corners[:3], corners[1:])]
    )


def save(path, data=None, affine=AFFINE):
    data = brain_map() if data is None else data
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, affine).to_filename(path)
    return path


def save_mesh(path, points, triangles):
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = (
        GiftiDataArray(np.float32(points), "pointset"),
        GiftiDataArray(np.int32(triangles), "triangle"),
    )
    GiftiImage(darrays=arrays).to_filename(path)
    return path


def save_vertices(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    GiftiImage(darrays=[GiftiDataArray(np.float32(values), "z score")]).to_filename(path)
    return path


def load(path):
    return np.asanyarray(nib.load(path).dataobj)


def sidecar(image):
    return json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())


def func(root, subject="01", rest=f"task-rest_{MNI}_desc-melodic_components.nii.gz"):
    return root / f"sub-{subject}" / "func" / f"sub-{subject}_{rest}"


def z_map(root, subject="01", task="a", data=None, statistic="z"):
    rest = f"task-{task}_{MNI}_contrast-c_stat-{statistic}_statmap.nii.gz"
    return save(func(root, subject, rest), data)


def describe(root, name="A study"):
    content = {"Name": name, "BIDSVersion": "1.10.1", "GeneratedBy": [{"Name": "pipeline"}]}
    (root / "dataset_description.json").write_text(json.dumps(content))
    return root


def one(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def clusters(folder):
    return table(one(folder, "*_clusters.tsv"))


def peak(row, of=""):
    return tuple(float(row[f"{of}{axis}"]) for axis in "xyz")


def group_table(output):
    return table(output / "group/group_metrics.tsv")


def results(folder):
    """Return the content of every image and table."""
    files = [*folder.rglob("*.nii.gz"), *folder.rglob("*.tsv")]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def _pattern(fact):
    if isinstance(fact, re.Pattern):
        return fact
    if isinstance(fact, int | float):  # Not the 1 of sub-1, 0.1 or 1,000.
        return re.compile(rf"(?<![\w.,+/-]){re.escape(str(fact))}(?!\w|[.,]\d)")
    text = _TEST_FOLDER.sub("", str(fact))
    start, end = (r"(?<![^\W_])" * text[0].isalnum(), r"(?![^\W_])" * text[-1].isalnum())
    return re.compile(start + re.escape(text) + end, re.IGNORECASE * text.islower())


def lines_with(text, *facts):
    """Return the lines of a text, or the items of a page, that hold all the facts in any order.

    A fact is a path, a number, a compiled pattern, or whole words, which match in any case if they
    are given in lower case. A test's own name, which is in its temporary paths, matches nothing.
    """
    patterns = [_pattern(fact) for fact in facts]
    lines = re.split(r"\n|</li>|</p>", _TEST_FOLDER.sub("", text))
    return [line for line in lines if all(pattern.search(line) for pattern in patterns)]


@contextmanager
def refusal(kind, *facts):
    """Expect an error of this kind whose message holds the facts, as `lines_with` takes them."""
    with pytest.raises(kind) as raised:
        yield raised
    assert lines_with(str(raised.value), *facts), f"{facts} are not all in: {raised.value}"


class Counts(NamedTuple):
    fitted: int
    finished: int
    failed: int


class GroupCounts(NamedTuple):
    fits: int
    participants: int
    maps: int


class ICACounts(NamedTuple):
    components: int
    runs: int


def _only(pattern, text):
    found = list(re.finditer(pattern, text, re.MULTILINE))
    assert len(found) == 1, f"{pattern} is {len(found)} times in: {text}"
    return found[0]


def _numbers(pattern, text):
    return tuple(map(int, _only(pattern, text).groups("0")))


def summary_line(text):
    """Return the line in which a command sums up its inputs."""
    return _only(r"^Inputs: .*", text)[0]


def counts(text):
    """Return how many inputs a command fitted, found finished, and failed on."""
    pattern = r"(\d+) fitted .* (\d+) already finished, (\d+) failed"
    return Counts(*_numbers(pattern, summary_line(text)))


def group_counts(text):
    """Return the fits and participants in the group level's table, and its number of maps."""
    in_table = _numbers(r"(\d+) fits of (\d+) participants", text)
    return GroupCounts(*in_table, *_numbers(r"^Maps of participants active: (\d+)", text))


def dry_run_counts(text, participant):
    """Return a participant's usable, left out and failed results in a dry run of the group."""
    return _numbers(rf"^{participant}: (\d+) results(?:, (\d+) left out, (\d+) failed)?$", text)


def ica_counts(text):
    """Return the numbers of components and of runs of a group ICA."""
    return ICACounts(*_numbers(r"(\d+) components of (\d+) runs", text))


def reused_reductions(text):
    """Return how many runs a group ICA did not have to reduce again."""
    return text.count("already reduced")


def failure_lines(text):
    return re.findall(r"^Failed: .*", text, re.MULTILINE)


def left_out(text):
    """Return the lines on results or runs that the group level leaves out."""
    return re.findall(r"^(?:Warning: )?Left out\b.*", text, re.MULTILINE)


def missing_participants(text):
    """Return the participants that the group level misses."""
    found = re.search(r"Participants missing \((\d+)\): (.*)", text)
    names = found[2].split(", ") if found else []
    assert not found or int(found[1]) == len(names)
    return names


def _setting(text):
    try:
        return float(text)
    except ValueError:
        return None if text == "not set" else text


def changed_settings(text):
    """Return the earlier and the new value, or None, of each setting that stops a rerun."""
    changes = re.findall(r"(\w+) was ([^:\n]+?) and is now (.+?)(?=, \w+ was |\.(?:\s|$))", text)
    return {key: (_setting(old), _setting(new)) for key, old, new in changes}


def histograms(page):
    return page.read_text("utf-8").count('class="bars"')


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)


def command(name, *arguments):
    return [str(BIN / name), *map(str, arguments)]


def run(name, *arguments, **options):
    return subprocess.run(command(name, *arguments), capture_output=True, text=True, **options)


def isolated(script):
    """Run a script with no network and with mounts of its own."""
    unshare = ["unshare", "--map-root-user", "--mount", "--net", "sh", "-ec"]
    probe = "command -v unshare && " + shlex.join([*unshare, "mount -t tmpfs tmpfs /mnt"])
    if subprocess.run(probe, shell=True, capture_output=True).returncode:
        pytest.skip("namespaces are not available")
    return subprocess.run([*unshare, script], capture_output=True, text=True)


def assert_links_hold(output, sources=True):
    """Resolve each link and each of the Sources, and return the linked folders."""
    description = json.loads((output / "dataset_description.json").read_text())
    links = {name: (output / link).resolve() for name, link in description["DatasetLinks"].items()}
    urls = [Path(unquote(urlsplit(entry["URL"]).path)) for entry in description["SourceDatasets"]]
    assert urls == list(links.values())
    assert all(url.is_dir() for url in urls)
    uris = [u for p in output.rglob("*.json") for u in json.loads(p.read_text()).get("Sources", [])]
    assert uris
    for uri in uris if sources else ():
        scheme, dataset, relative = uri.split(":", 2)
        assert scheme == "bids"
        assert ((links[dataset] if dataset else output) / relative).is_file(), uri
    return urls


def assert_valid(output):
    """Check a dataset with the BIDS validator, and its links, which that does not."""
    assert_links_hold(output)
    if not shutil.which("bids-validator-deno", path=BIN):
        pytest.skip("bids-validator-deno is not installed")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    checked = run("bids-validator-deno", output, "--format", "json", env=environment)
    issues = json.loads(checked.stdout)["issues"]["issues"]
    errors = [issue for issue in issues if issue["severity"] == "error"]
    assert not errors, errors


def written_by_test(output, word="", statistic="effect"):
    """Return the one effect or z map of a group test that has a `word` in its name."""
    paths = output.glob(f"group/*_stat-{statistic}_*statmap.*[ni]i*")
    (path,) = (path for path in paths if word in path.name)
    return path
