"""A setting is declared once, and reaches everything that it should."""

import inspect
import json
import re
from dataclasses import replace

import pytest

from bids_mixmod import fit_mixture, interfaces
from bids_mixmod.cli import app as app_command
from bids_mixmod.cli import fit as fit_command
from bids_mixmod.derivatives import comparison
from bids_mixmod.options import Command, Stage
from bids_mixmod.settings import OPTIONS, Settings, options_of

from support import BRAIN, MNI, NATIVE, one, results, save, z_map

INTERFACES = {
    Stage.ICA: [interfaces.ICA],
    Stage.REGRESSION: [interfaces.DualRegression],
    Stage.CLEANING: [interfaces.ICA, interfaces.DualRegression],
    Stage.TESTING: [interfaces.GroupTest],
    Stage.RESAMPLING: [interfaces.ResampleToMNI],
    **{stage: [interfaces.BGIM] for stage in (Stage.FITTING, Stage.SOLVER, Stage.CLUSTERS)},
}


def warnings_in(text):
    return "\n".join(line for line in text.splitlines() if line.startswith("Warning"))


def test_each_reaches_its_commands_and_interfaces():
    parsers = {Command.APP: app_command.build_parser(), Command.FIT: fit_command.build_parser()}
    for name, option in OPTIONS.items():
        for command, parser in parsers.items():
            flags = [action.option_strings for action in parser._actions if action.dest == name]
            assert flags == [list(option.flags)] * (command in option.commands)
        for interface in (
            INTERFACES.get(option.stage, []) if name not in ("models", "tests") else ()
        ):
            assert option.trait in interface().inputs.get()


def test_the_solvers_defaults_are_those_of_fit_mixture():
    parameters = inspect.signature(fit_mixture).parameters
    for name, option in options_of(Stage.SOLVER).items():
        assert option.default == parameters[name].default


@pytest.mark.parametrize(
    ("name", "value"),
    [("threshold", 1), ("fdr", "0.05"), ("dof", 0.5), ("statistic", "F"), ("spatial", "yes")],
)
def test_python_and_nipype_refuse_the_same_values(name, value):
    with pytest.raises(ValueError, match=name):
        Settings(**{name: value})
    with pytest.raises(Exception, match=name):
        interfaces.BGIM(**{name: value})


def test_sidecar_keys_lead_back_to_the_settings():
    settings = Settings(fdr=0.01, spatial=True, dof=9, ica="auto", smooth=6, resolution=None)
    assert Settings.from_recorded(settings.recorded(*Stage)) == settings
    assert "Threshold" not in settings.recorded(*Stage)
    assert "SmoothingFWHM" not in replace(settings, smooth=0).recorded(*Stage)


def test_an_absent_key_means_the_default(app, dataset, out):
    """As if the stored results were older than `max_iter`, a prior, and `Threshold`."""
    app(dataset, out, *NATIVE, "--no-reports")
    path = one(out / "sub-01", "*_metrics.json")
    sidecar = json.loads(path.read_text())
    stored = sidecar["MixMod"]["Settings"]
    del stored["Threshold"], stored["FitOptions"]["max_iter"]
    del stored["FitOptions"]["priors"]["tail_mean"]
    path.write_text(json.dumps(sidecar))
    before = one(out / "sub-01", "*_dseg.nii.gz").stat().st_mtime_ns
    app(dataset, out, *NATIVE, "--no-reports")
    assert one(out / "sub-01", "*_dseg.nii.gz").stat().st_mtime_ns == before
    assert "Threshold" in app(dataset, out, *NATIVE, "--threshold", 0.9, expect=2)
    fresh = json.loads(one(out / "sub-02", "*_metrics.json").read_text())["MixMod"]["Settings"]
    assert comparison.significant(stored) == comparison.significant(fresh)


@pytest.mark.slow
def test_reports_only_names_all_that_it_ignores(app, fit_files, tmp_path, out):
    source = z_map(tmp_path / "data")
    app(tmp_path / "data", out, *NATIVE, "--no-reports")
    before = results(out)
    idle = "--threshold 0.9 --model gim --spatial --null-z --resolution 3 --task-id a --overwrite"
    said = app(tmp_path / "data", out, "participant", "--reports-only", *idle.split())
    assert set(re.findall(r"--[a-z-]+", idle)) <= set(re.findall(r"--[a-z-]+", warnings_in(said)))
    assert results(out) == before
    assert not warnings_in(app(tmp_path / "data", out, "participant", "--reports-only"))
    assert "--reports-only" in warnings_in(app(tmp_path / "data", out, "group", "--reports-only"))

    fit_files(source, "-o", tmp_path / "plain", "--no-reports")
    mask = "--mask", save(tmp_path / "mask.nii", BRAIN)
    assert "--mask" in warnings_in(
        fit_files(source, "-o", tmp_path / "plain", "--reports-only", *mask)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "options"),
    [
        (MNI, "--underlay FILE"),
        (MNI, "--mesh FILE"),
        (MNI, "--dof 9"),
        (MNI, "--statistic z --model melodic"),
        ("space-T1w", "--resolution 3"),
    ],
)
def test_an_option_that_no_input_uses_is_named(app, tmp_path, out, space, options):
    source = save(tmp_path / f"data/sub-01/func/sub-01_task-a_{space}_stat-z_statmap.nii")
    words = [source if word == "FILE" else word for word in options.split()]
    grid = () if "--resolution" in words else NATIVE[1:]
    said = app(tmp_path / "data", out, "participant", "--no-reports", *grid, *words)
    assert words[0] in warnings_in(said)
