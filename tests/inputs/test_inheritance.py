"""Sidecars are inherited as pybids inherits them, and their URIs still lead somewhere."""

import json
from itertools import product

import numpy as np
import pytest
from bids.layout import BIDSLayout

from bids_mixmod.inputs.source import Source

from support import assert_valid, counts, describe, func, one, save

RUN = "task-a_space-T1w_contrast-c_stat-z_statmap.nii.gz"
T1W = "sub-01/anat/sub-01_T1w.nii.gz"


@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_pybids(tmp_path, seed):
    rng, paths = np.random.default_rng(seed), []
    for sub, ses, task, run in product("12", "12", "ab", "12"):
        name = f"sub-{sub}_ses-{ses}_task-{task}_run-0{run}_bold.nii.gz"
        paths.append(tmp_path / f"sub-{sub}/ses-{ses}/func" / name)
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        paths[-1].touch()
    # BIDS allows one sidecar of a level to apply to a file, so a folder's have the same entities.
    for folder in sorted({tmp_path / up for p in paths for up in p.relative_to(tmp_path).parents}):
        start = [part for part in folder.relative_to(tmp_path).parts if "-" in part]
        choices = ["task-a", "task-b"], ["run-1", "run-02"], ["acq-x"]
        for words in product(*(c for c in choices if rng.random() < len(c) / 4)):
            name = "_".join([*start, *words, rng.choice(["bold"] * 5 + ["sbref"])])
            values = [None, name, {"of": name}, 1.5]
            content = {f"Key{k}": values[rng.integers(4)] for k in rng.choice(5, 3)}
            (folder / f"{name}.json").write_text(json.dumps(content))
    layout = BIDSLayout(describe(tmp_path), validate=False)
    expected = [dict(layout.get_metadata(path)) for path in paths]
    assert any(expected)
    assert [Source.in_its_dataset(path).sidecar() for path in paths] == expected


def reference(out):
    return json.loads(one(out, "*_dseg.json").read_text())["SpatialReference"]


def resolved(out, uri):
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    _, name, relative = uri.split(":", 2)
    return (out / links[name] / relative).resolve()


def study(tmp_path, stated):
    root = tmp_path / "study/glm"
    save(func(root, rest=RUN))
    links = {"raw": "../raw", "web": "https://example.org/t/", "full": (tmp_path / "far").as_uri()}
    (root / "dataset_description.json").write_text(json.dumps({"DatasetLinks": links}))
    (root / "task-a_statmap.json").write_text(json.dumps({"SpatialReference": stated}))
    return root


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stated", "dataset"),
    [
        (f"bids::{T1W}", "study/glm"),
        (T1W, "study/glm"),
        (f"bids:raw:{T1W}", "study/raw"),
        (f"bids:full:{T1W}", "far"),
    ],
)
def test_inherited_uris_resolve(app, fit_files, tmp_path, out, stated, dataset):
    target, root = save(tmp_path / dataset / T1W), study(tmp_path, stated)
    app(root, out, "participant", "--no-reports")
    assert resolved(out, reference(out)) == target
    fit_files(func(root, rest=RUN), "-o", tmp_path / "plain", "--no-reports")
    assert resolved(tmp_path / "plain", reference(tmp_path / "plain")) == target
    (tmp_path / "study").rename(tmp_path / "moved")
    assert counts(app(tmp_path / "moved/glm", out, "participant", "--no-reports")).finished == 1
    assert resolved(out, reference(out)) == tmp_path / dataset.replace("study", "moved") / T1W


@pytest.mark.slow
def test_other_references(app, tmp_path, out):
    stated = {"A": "bids:web:t.nii", "B": "bids:unknown:t.nii", "C": "orig", "D": "bids::t.nii"}
    app(study(tmp_path, stated), out, "participant", "--no-reports")
    found = reference(out)
    assert resolved(out, found.pop("D")) == tmp_path / "study/glm/t.nii"
    assert found == {"A": "https://example.org/t/t.nii", "C": "orig"}
    assert_valid(out)
