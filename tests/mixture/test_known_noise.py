"""z and t maps: against SciPy, and on simulated maps whose truth is known."""

import numpy as np
import pytest
from scipy import integrate, stats

from bids_mixmod import MixtureFit, fit_mixture
from bids_mixmod.mixture.evidence import tail_evidence
from bids_mixmod.mixture.scores import as_z
from bids_mixmod.reports.curves import curves

from studies import t_as_z
from support import PAPER_MODELS, draw

each_model = pytest.mark.parametrize("model", PAPER_MODELS)


def active(fit, values):
    return fit.predict_proba(values)[:, 0] < 0.5


def widespread(seed, mean=0.8, sd=2.7):
    return np.random.default_rng(seed).normal(mean, sd, 30_000)


def t_map(seed, dof):
    rng = np.random.default_rng(seed)
    effects = np.repeat([0, 6, -6], [18_000, 1500, 500])
    return (rng.normal(size=20_000) + effects) / np.sqrt(rng.chisquare(dof, 20_000) / dof)


@pytest.mark.parametrize("dof", [1, 2.5, 7, 98, 1e6])
def test_t_becomes_the_z_of_equal_probability(dof):
    t = np.append(np.linspace(-30, 30, 601), [1e-9, 1e4] if dof < 10 else [])
    np.testing.assert_allclose(as_z(t, dof), t_as_z(t, dof), atol=1e-6)
    assert np.all(np.diff(as_z(np.geomspace(1e-3, 1e99, 500), dof)) > 0)


@each_model
@pytest.mark.parametrize("seed", range(4))
def test_random_z_maps(model, seed):
    rng = np.random.default_rng(seed)
    tails = rng.uniform(0, 0.25, 2)
    values = draw(seed, 20_000, rng.uniform(2.5, 6), [1 - tails.sum(), *tails])[0]
    values += rng.uniform(-0.5, 0.5)
    fit = fit_mixture(values, model, statistic="z")
    p = fit.predict_proba(values)
    assert (fit.converged, fit.flags, fit.statistic) == (True, (), "z")
    assert 0.999 < fit.noise.sd < 1.151
    mirrored = fit_mixture(-values, model, statistic="z").predict_proba(-values)
    assert np.abs(mirrored[:, [0, 2, 1]] - p).max() < 1e-5
    for options in ({"exact": True}, {"init": "kmeans"}):
        other = fit_mixture(values, model, statistic="z", **options)
        assert np.abs(other.predict_proba(values) - p).max() < 1e-3


@each_model
@pytest.mark.parametrize(("mean", "sd"), [(0.8, 2.7), (1.8, 2), (-1, 2.5), (4, 1.5)])
def test_widespread_activation_is_found_and_stays_beyond_two(model, mean, sd):
    z = widespread(0, mean, sd)
    fit = fit_mixture(z, model, statistic="z")
    assert active(fit, z)[abs(z) > 4.8].all()
    assert not active(fit, z)[abs(z) < 2].any()
    for low, high in (fit.cutoffs(), fit.fdr_cutoffs(0.05), fit.fdr_cutoffs(0.3)):
        assert min(-low, high) > 2 - 1e-9
    assert ("mostly_active" in fit.flags) == (active(fit, z).mean() > 0.5)


@pytest.mark.parametrize(("mean", "sd"), [(0.7, 0.7), (-0.5, 1), (0.3, 1.1)])
def test_a_shifted_null_is_noise(mean, sd):
    z = widespread(0, mean, sd)
    assert active(fit_mixture(z, statistic="z"), z).mean() < 0.001


@each_model
def test_a_t_map_is_its_z_map_in_its_own_units(model):
    t = t_map(0, 7)
    z = t_as_z(t, 7)
    as_t, fit = fit_mixture(t, model, statistic="t", dof=7), fit_mixture(z, model, statistic="z")
    assert np.abs(as_t.predict_proba(t) - fit.predict_proba(z)).max() < 1e-3
    np.testing.assert_allclose(t_as_z(np.array(as_t.cutoffs()), 7), fit.cutoffs(), atol=1e-3)
    np.testing.assert_allclose(
        t_as_z(np.array(as_t.fdr_cutoffs(0.05)), 7), fit.fdr_cutoffs(0.05), atol=0.05
    )
    assert MixtureFit.from_dict(as_t.to_dict()) == as_t


def test_the_drawn_noise_of_a_t_map_is_students_density():
    t = np.random.default_rng(0).standard_t(5, 200_000)
    fit = fit_mixture(t, statistic="t", dof=5)
    drawn = curves(fit, fit.cutoffs())
    inner = abs(drawn.x) < 4
    np.testing.assert_allclose(
        drawn.densities["noise"][inner], stats.t.pdf(drawn.x[inner], 5), 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("dof", [2, 4, 7, 15, 30])
def test_t_noise_is_as_clean_as_z_noise(dof):
    counts = []
    for seed in range(20):
        t = np.random.default_rng(seed).standard_t(dof, 20_000)
        z = t_as_z(t, dof)
        fits = fit_mixture(t, statistic="t", dof=dof), fit_mixture(z, statistic="z")
        assert fits[0].flags == ()
        counts.append([active(fits[0], t).sum(), active(fits[1], z).sum()])
    own, of_z = np.sum(counts, axis=0)
    assert own <= of_z + 2
    assert own < 20 * 20_000 * 2e-4


def test_a_t_map_without_degrees_of_freedom_is_flagged():
    assert fit_mixture(t_map(0, 50), statistic="t").flags == ("no_dof",)


@pytest.mark.parametrize("change", [lambda z: z * 0.02, lambda z: z * 50, lambda z: z + 100])
@pytest.mark.parametrize("options", [{"statistic": "z"}, {"statistic": "t", "dof": 7}])
def test_what_cannot_be_z_gets_the_free_fit(change, options):
    values = change(draw(0)[0])
    fit = fit_mixture(values, **options)
    assert (fit.flags, fit.statistic, fit.dof) == (("not_z",), "unknown", None)
    assert fit.cutoffs() == fit_mixture(values).cutoffs()


def test_narrow_thresholded_and_wild_z_maps_are_flagged():
    z = draw(0)[0]
    assert "narrow_noise" in fit_mixture(0.4 * z, statistic="z").flags
    cut = fit_mixture(z[abs(z) > 2.3], statistic="z")
    assert ("thresholded" in cut.flags, "not_z" in cut.flags) == (True, False)
    wild = fit_mixture(np.append(z, [1e300, -1e6]), statistic="z")
    assert wild.flags == ("wild_values",)
    assert wild.cutoffs() == pytest.approx(fit_mixture(z, statistic="z").cutoffs())


def test_melodic_and_unknown_leave_the_noise_free():
    z = widespread(0)
    assert fit_mixture(z, "melodic", statistic="t", dof=5) == fit_mixture(z, "melodic")
    assert fit_mixture(z, statistic="unknown") == fit_mixture(z)
    assert fit_mixture(z).noise.sd * fit_mixture(z).scale > 2.5


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "F"},
        {"dof": 5},
        {"dof": 5, "statistic": "z"},
        {"dof": 0, "statistic": "t"},
        {"dof": np.nan, "statistic": "t"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit_mixture(draw(0)[0], **options)


def test_evidence_is_the_divergence_from_the_best_gaussian():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=180_000), rng.normal(5, 1, 20_000))
    x = np.linspace(-8, 13, 2000)
    truth = 0.9 * stats.norm.pdf(x) + 0.1 * stats.norm.pdf(x, 5)
    gain = integrate.trapezoid(truth * np.log(truth / stats.norm.pdf(x, 0.5, 3.25**0.5)), x)
    fit = fit_mixture(values)
    for m in (500, 5000):
        positive, negative = tail_evidence(fit, m)
        # The other tail can make up for a part of the missing one.
        assert 0.5 * m * gain < positive + 1.5 * np.log(m) < 1.02 * m * gain
        assert negative == pytest.approx(-1.5 * np.log(m), abs=1)
