"""Against fits from the authors' implementation, run for thousands of iterations."""

import json
from pathlib import Path

import numpy as np
import pytest
from nilearn.datasets import load_sample_motor_activation_image
from scipy.stats import norm

from bids_mixmod import fit_mixture

from support import PAPER_MODELS, load

REFERENCE = json.loads(Path(__file__).with_name("reference_fits.json").read_text())


def case_values(case):
    if case == "motor":
        data = load(load_sample_motor_activation_image())
        return data[data != 0]
    groups = {
        "quantiles_snr3": [(9000, 0), (500, 3), (500, -3)],
        "quantiles_snr4_uneven": [(8500, 0), (1200, 4), (300, -4)],
    }
    return np.concatenate([norm.ppf((np.arange(n) + 0.5) / n) + m for n, m in groups[case]])


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"init": "kmeans"}], ids=str)
@pytest.mark.parametrize("model", PAPER_MODELS)
@pytest.mark.parametrize("case", REFERENCE)
def test_matches_the_authors(case, model, options):
    expected, values = REFERENCE[case][model], case_values(case)
    fit = fit_mixture(values, model, **options)
    active = 1 - fit.predict_proba(expected["values"])[:, 0]
    assert active == pytest.approx(expected["p_active"], abs=0.005)
    assert fit.weights == pytest.approx(expected["weights"], abs=5e-4)
    assert [fit.positive.shape, fit.negative.shape] == pytest.approx(expected["shapes"], rel=0.01)
    low, high = fit.cutoffs()
    counts = [np.sum(values > high), np.sum(values < low)]
    assert counts == pytest.approx([expected["n_positive"], expected["n_negative"]], rel=0.005)
    assert fit.converged
    assert fit.flags == ()
