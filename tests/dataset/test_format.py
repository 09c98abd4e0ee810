"""Outputs of earlier releases stay usable. The stored ones must never be written anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bids_mixmod import MixtureFit

from support import load, one, results, table


@pytest.fixture
def stored(tmp_path):
    root = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "stored")
    return root / "data", root / "out"


def test_is_finished_and_reaches_the_pages(app, stored):
    data, out = stored
    before = results(out)
    assert "1 already finished" in app(data, out, "participant", "--resolution", "native")
    assert results(out) == before
    assert "<polyline" in (out / "sub-01.html").read_text()
    app(data, out, "group")
    assert [row["flags"] for row in table(out / "group/group_metrics.tsv")] == ["n/a", "empty"]


def test_its_fit_gives_its_posterior(stored):
    data, out = stored
    fit = MixtureFit.from_dict(json.loads(one(out, "*_fits.json").read_text())["Fits"][0])
    values = load(one(data, "*.nii.gz"))[..., 0]
    positive = load(one(out, "*label-pos*.nii.gz"))[..., 0]
    np.testing.assert_allclose(
        fit.predict_proba(values[values != 0])[:, 1], positive[values != 0], atol=1e-6
    )


def test_a_later_format_is_refused_and_left_alone(app, stored):
    data, out = stored
    record = one(out, "*_metrics.json")
    record.write_text(record.read_text().replace('"FormatVersion": 1', '"FormatVersion": 99'))
    before = results(out)
    assert "Upgrade" in app(data, out, "participant", "--overwrite", expect=2)
    assert results(out) == before
