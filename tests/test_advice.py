"""The advice on a flag can be followed by whoever gets it."""

import re
import shlex
from itertools import product

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod import segment_img
from bids_mixmod.advice import Situation
from bids_mixmod.cli import app as app_command
from bids_mixmod.cli import fit as fit_command
from bids_mixmod.cli.arguments import read_settings
from bids_mixmod.flags import FLAGS
from bids_mixmod.interfaces import BGIM
from bids_mixmod.options import Command

from support import AFFINE, BRAIN, MNI, NATIVE, brain_map, func, one, save, table

LINES = {
    Command.APP: (app_command.build_parser(), "data out participant"),
    Command.FIT: (fit_command.build_parser(), "map.nii -o out"),
}
GIVEN = [
    "",
    "--fdr 0.01 --overwrite",
    "--threshold 0.5 --statistic z",
    "--statistic t --dof 9 --resolution 3",
    "--spatial --model bgim gim",
    "--model melodic",
    "--ica 20 --seed 3",
    "--test age",
    "--test age --permutations 99",
]


@pytest.mark.parametrize(("command", "given"), list(product(Command, GIVEN)))
def test_is_new_and_is_accepted_by_the_command(command, given):
    parser, start = LINES[command]
    settings = read_settings(parser.parse_args(f"{start} {given}".split()), command)
    situation = Situation.of_command(command, settings, holds_components=settings.reads_runs)
    for flag in FLAGS.values():
        advice = flag.advice(situation)
        assert advice, flag.name
        for offer in re.findall(r"(?:--[a-z-]+(?: (?!--)[\w.]*\w)? ?)+", advice):
            words = shlex.split(offer.replace(" N", " 12"))
            if words[0] == "--model":
                assert words[1] not in settings.models
            else:
                assert not {word for word in words if word[:2] == "--"} & set(given.split())
            # Given with the earlier options, it must be neither refused nor ignored.
            read_settings(parser.parse_args([*f"{start} {given}".split(), *words]), command)
            assert "--statistic" not in words or not (settings.ica or settings.model == "melodic")


@pytest.mark.parametrize(
    ("given", "advised"),
    [
        ("", "--test mean --permutations 5000."),
        ("--test age", "add --permutations 5000."),
        ("--test age --permutations 99", "corrected p values"),
    ],
)
def test_a_shifted_map_leads_to_our_own_permutation_test(given, advised):
    parser, start = LINES[Command.FIT]
    settings = read_settings(parser.parse_args(f"{start} {given}".split()), Command.FIT)
    advice = FLAGS["off_center"].advice(Situation.of_command(Command.FIT, settings))
    assert advised in advice and advice.count("covers most") == 1


def noisy_background():
    data = brain_map() + 1e-3 * np.random.default_rng(1).normal(size=BRAIN.shape) * ~BRAIN
    return data.astype(np.float32), AFFINE @ np.diag([1.2, 1.2, 1.2, 1])


def test_following_the_apps_advice_on_a_mask_clears_the_flag(app, tmp_path, out):
    data, affine = noisy_background()
    save(func(tmp_path / "data"), data, affine)
    for text in (app(tmp_path / "data", out, *NATIVE), (out / "sub-01.html").read_text("utf-8")):
        assert "no_background" in text and "desc-brain_mask" in text
        assert "--mask" in text and "--statistic" not in text
    save(func(tmp_path / "data", "01", f"task-rest_{MNI}_desc-brain_mask.nii.gz"), BRAIN, affine)
    app(tmp_path / "data", out, *NATIVE, "--no-reports")
    assert table(one(out, "*_metrics.tsv"))[0]["flags"] == "n/a"


def test_each_caller_hears_its_own_name_for_a_mask(fit_files, tmp_path, out, caplog):
    data, affine = noisy_background()
    path = save(tmp_path / "map.nii", data, affine)
    assert "--mask" in fit_files(path, "-o", out, "--no-reports")
    with pytest.warns(UserWarning) as caught:
        segment_img(nib.load(path))
    BGIM(in_file=path).run(cwd=tmp_path)
    in_python = " ".join(str(warning.message) for warning in caught)
    assert "mask=" in in_python and "mask_file=" in caplog.text
    assert "--" not in in_python + caplog.text.replace(str(tmp_path), "")


@pytest.mark.parametrize("flag", ["thresholded", "f_map"])
def test_a_map_that_must_not_be_used_gets_that_remedy_alone(fit_files, tmp_path, out, flag):
    data, affine = noisy_background()
    name, data = {
        "thresholded": ("m.nii", np.where(data > 0, data + 3, data - 3)),
        "f_map": ("zfstat1.nii", data**2),
    }[flag]
    text = fit_files(save(tmp_path / name, data, affine), "-o", out)
    assert {flag, "no_background"} <= set(table(one(out, "*_metrics.tsv"))[0]["flags"].split(","))
    page = (out / "report.html").read_text("utf-8")
    assert re.findall(r'id="flag-(\w+)"', page) == [flag]
    assert flag in text and "--mask" not in text + page and "--statistic" not in text + page


def test_surface_data_are_offered_nothing_that_is_for_volumes():
    parser, start = LINES[Command.APP]
    settings = read_settings(parser.parse_args(start.split()), Command.APP)
    situation = Situation.of_command(Command.APP, settings, is_surface=True)
    advice = " ".join(flag.advice(situation) for flag in FLAGS.values())
    assert "same surfaces" in advice
    assert not re.search("brain.mask|--resolution", advice)
