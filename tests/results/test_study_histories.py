"""After each command in a random history, every output that it answers for is fresh, or marked.

The histories have group ICAs, dual regressions, tests, summaries and pages. An output is fresh if
the command that its sidecar states gives the same bytes in a new folder, from the data as they are.
"""

import json
import os
import random
import re
import shutil

import numpy as np
import pytest

from support import MNI, describe, func, group_table, save

pytestmark = pytest.mark.slow

SHAPE, VOLUMES = (10, 12, 8), 20
AFFINE = np.array([[12.0, 0, 0, -54], [0, 12, 0, -84], [0, 0, 12, -30], [0, 0, 0, 1]])
NETWORKS = np.zeros((*SHAPE, 2), "f4")
NETWORKS[1:4, 3:8, 2:6, 0] = NETWORKS[6:9, 4:9, 2:6, 1] = 1
SUBJECTS = [f"{number:02}" for number in range(1, 9)]
NATIVE, NO_PAGES = ("--resolution", "native"), "--no-reports"
BOLD = f"task-a_{MNI}_desc-preproc_bold.nii"
EFFECT = f"task-a_{MNI}_contrast-c_stat-effect_statmap.nii"
Z = EFFECT.replace("effect", "z")
COMMANDS = ("decompose", "fit", "fit", "test", "test", "summarise", "summarise", "redraw")
CHANGES = ("edit", "damage", "remove", "restore", "swap", "respell", "new_maps", "lose", "move")


def read(path):
    return json.loads(path.read_text("utf-8"))


def records(folder):
    """Return the sidecars of the fits, dual regressions, ICAs and tests under a folder."""
    sidecars = {path: read(path) for path in folder.rglob("*.json")}
    is_result = lambda record: record.get("Settings") is not None  # noqa: E731
    return {path: s for path, s in sidecars.items() if is_result(s.get("MixMod", {}))}


def participants_in(uris):
    return sorted({re.search(r"sub-(\d+)", uri)[1] for uri in uris})


class Study:
    """A study of resting runs or of effects. A command returns the units that it answers for."""

    def __init__(self, app, folder, seed):
        self.app, self.folder = app, folder
        self.random, self.rng = random.Random(seed), np.random.default_rng(seed)
        self.data, self.out = folder / "data", folder / "out"
        self.has_runs, self.has_ica = seed % 3 > 0, seed % 3 == 2
        self.levels = ["control", "patient"]
        self.groups = {subject: int(subject) % 2 for subject in SUBJECTS}
        self.numbers = iter(range(1000))
        self.new_maps()
        for subject in SUBJECTS:
            self.write(subject)
        self.write_table()
        describe(self.data)

    def write(self, subject):
        if self.has_runs:
            signal = NETWORKS @ self.rng.normal(0, 3, (2, VOLUMES))
            values = signal + self.rng.normal(100, 1, (*SHAPE, VOLUMES))
            save(func(self.data, subject, BOLD), values.astype("f4"), AFFINE)
            return
        values = self.rng.normal(size=SHAPE) + NETWORKS @ [6, 6 * self.groups[subject]]
        for name in (EFFECT, Z):
            save(func(self.data, subject, name), values.astype("f4"), AFFINE)

    def write_table(self):
        rows = [f"sub-{s}\t{self.levels[k]}\t{int(s) ** 2 % 11}\n" for s, k in self.groups.items()]
        (self.data / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))

    @property
    def present(self):
        return [subject for subject in SUBJECTS if (self.data / f"sub-{subject}").exists()]

    @property
    def fitting(self):
        """The options of the participant level."""
        maps = self.out / "group" if self.has_ica else self.folder / f"{MNI}_networks.nii"
        return "participant", *NATIVE, *(["--group-maps", maps] if self.has_runs else [])

    def maybe(self, *options, chance=0.3):
        return options if self.random.random() < chance else ()

    def run(self, *arguments, units):
        said = self.app(self.data, self.out, *arguments, expect=None)
        assert "Unexpected" not in said
        # A command that finds nothing to work on stops before it looks at the output.
        return [] if re.search("error: .*(--group-maps|no results|othing to fit)", said) else units

    def decompose(self):
        if not self.has_ica:
            return []
        options = self.maybe(3, "--overwrite") or (2, *self.maybe("--overwrite", chance=0.6))
        pages = self.maybe(NO_PAGES, chance=0.5)
        return self.run("group", *NATIVE, "--ica", *options, *pages, units=["group_ica"])

    def fit(self):
        chosen = self.maybe("--participant-label", self.random.choice(self.present))
        other = self.maybe(
            *(["--smooth", 12] if self.has_runs else ["--threshold", 0.9]), chance=0.2
        )
        pages = () if chosen else (NO_PAGES,)
        options = *chosen, *other, *self.maybe("--overwrite", chance=0.5), *pages
        return self.run(*self.fitting, *options, units=[f"sub-{s}" for s in chosen[1:] or SUBJECTS])

    def test(self):
        options = *self.maybe("--covariates", "age", chance=0.2), *self.maybe("--overwrite")
        test = "--test", self.random.choice(["mean", "group", "group"])
        return self.run(
            "group", *NATIVE, *test, *options, *self.maybe(NO_PAGES), units=["group_tests"]
        )

    def summarise(self):
        return self.run("group", *self.maybe(NO_PAGES), units=self.all_units)

    def redraw(self):
        return self.run("participant", "--reports-only", units=self.all_units)

    @property
    def all_units(self):
        return [*(f"sub-{subject}" for subject in SUBJECTS), "group_ica", "group_tests", "group"]

    def edit(self):
        self.write(self.random.choice(self.present))

    def damage(self):
        for path in self.data.glob(f"sub-{self.random.choice(self.present)}/func/*.nii"):
            os.truncate(path, 2000)

    def remove(self):
        if len(self.present) == len(SUBJECTS):
            (self.data / f"sub-{self.random.choice(SUBJECTS)}").rename(self.folder / "excluded")

    def restore(self):
        for subject in set(SUBJECTS) - set(self.present):
            (self.folder / "excluded").rename(self.data / f"sub-{subject}")

    def swap(self):
        first, second = self.random.sample(SUBJECTS, 2)
        self.groups[first], self.groups[second] = self.groups[second], self.groups[first]
        self.write_table()

    def respell(self):
        self.levels[1] = self.random.choice(["patient", "case", "ill"])
        self.write_table()

    def new_maps(self):
        values = 3 * NETWORKS + self.rng.normal(0, 0.1, NETWORKS.shape)
        save(self.folder / f"{MNI}_networks.nii", values.astype("f4"), AFFINE)

    def lose(self):
        self.random.choice(sorted(self.out.rglob("*_statmap.nii.gz"))).unlink()

    def move(self):
        self.data = self.data.rename(self.folder / f"data{next(self.numbers)}")


class Judge:
    """Compares the outputs of a study with those of new commands in a new folder."""

    def __init__(self, study):
        self.study, self.out, self.fresh = study, study.out, study.folder / "fresh"
        shutil.rmtree(self.fresh, ignore_errors=True)
        notes = map(read, self.out.glob("problems/*/*.json"))
        self.noted = {note["Result"] for note in notes if "Reason" in note}
        self.done = set()

    def check(self, unit):
        if unit == "group":
            return self.check_summary()
        found = records(self.out / (unit if unit.startswith("sub-") else "group"))
        if not unit.startswith("sub-"):
            found = {
                p: s for p, s in found.items() if ("_test-" in p.name) == (unit == "group_tests")
            }
        unmarked = {path: s for path, s in found.items() if not self.is_marked(path, s)}
        for path, sidecar in sorted(unmarked.items(), key=lambda item: "Model" in item[1]):
            self.repeat(path, sidecar)
            tables = path.parent.glob(f"{path.stem.rpartition('_')[0]}_*.tsv")
            for file in {*map(path.with_name, sidecar["MixMod"]["Roles"].values()), *tables}:
                assert file.read_bytes() == (self.fresh / file.relative_to(self.out)).read_bytes()
        return self.check_page(unit, found, unmarked)

    def is_marked(self, path, sidecar):
        is_noted = path.stem.removesuffix("_metrics") in self.noted
        assert path.parent.name != "group" or is_noted == ("Outdated" in sidecar), path
        return is_noted

    def check_page(self, unit, found, unmarked):
        """A page without a notice shows no marked fit, and was drawn after those that it shows."""
        page = self.out / f"{unit}.html"
        text = page.read_text("utf-8") if page.exists() else 'id="outdated"'
        for path, sidecar in found.items() if 'id="outdated"' not in text else ():
            anchor = "_".join([sidecar["MixMod"]["Prefix"], *sidecar["MixMod"]["Words"]])
            if "Model" in sidecar and f'<h2 id="{anchor}"' in text:
                # A participant who has left keeps a page.
                has_left = unit.startswith("sub-") and unit[4:] not in self.study.present
                assert path in unmarked or has_left, (page, path)
                assert page.stat().st_mtime >= path.with_suffix(".tsv").stat().st_mtime

    def check_summary(self):
        sidecars = [
            *self.out.glob("group/group_metrics.json"),
            *self.out.glob("group/*fraction*.json"),
        ]
        unmarked = [path for path in sidecars if "Outdated" not in read(path)]
        page = self.out / "group.html"
        if page.exists() and 'id="outdated"' not in page.read_text("utf-8"):
            assert unmarked == sidecars
        if not unmarked or not group_table(self.out):
            return
        labels = participants_in(row["participant_id"] for row in group_table(self.out))
        for label in labels:
            self.repeat_participant(label)
        summed = self.study.folder / "summed"
        shutil.rmtree(summed, ignore_errors=True)
        others = {f"sub-{subject}" for subject in SUBJECTS if subject not in labels}
        shutil.copytree(self.fresh, summed, ignore=lambda *_: {"group", *others})
        self.study.app(self.study.data, summed, "group", NO_PAGES)
        # The name of the dataset in a URI is the one that it first had.
        rows, fresh_rows = (
            [row | {"source": ""} for row in group_table(f)] for f in (self.out, summed)
        )
        assert rows == fresh_rows or sidecars[0] not in unmarked
        for path in unmarked:
            image = path.with_suffix(".nii.gz")
            assert (
                not image.exists()
                or image.read_bytes() == (summed / "group" / image.name).read_bytes()
            )

    def repeat(self, path, sidecar):
        """Run in the new folder the command that made a result, on the participants that it has."""
        if path.parent.name != "group":
            return self.repeat_participant(participants_in([path.name])[0])
        if "Model" in sidecar:
            maps = path.with_name(
                sidecar["Sources"][0].rpartition("/")[2].replace(".nii.gz", ".json")
            )
            return self.repeat(maps, read(maps))
        labels = participants_in(sidecar["Sources"])
        assert set(labels) <= set(self.study.present), path
        if "ICA" in sidecar:
            return self.once(
                "group", *NATIVE, "--ica", sidecar["ICA"], "--participant-label", *labels
            )
        for label in labels if self.study.has_runs else ():
            self.repeat_participant(label)
        covariates = ["--covariates", *sidecar["Covariates"]] if sidecar["Covariates"] else []
        test = "--test", sidecar["Test"], *covariates
        return self.once("group", *NATIVE, *test, "--participant-label", *labels)

    def repeat_participant(self, label):
        (sidecar,) = (s for s in records(self.out / f"sub-{label}").values() if "Model" in s)
        options = ["--threshold", sidecar["Threshold"], "--participant-label", label]
        if self.study.has_runs:
            options += ["--smooth", sidecar.get("SmoothingFWHM", 0)]
        self.once(*self.study.fitting, *options)

    def once(self, *arguments):
        if arguments not in self.done:
            self.done.add(arguments)
            self.study.app(self.study.data, self.fresh, *arguments, NO_PAGES)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BIDS_MIXMOD_HISTORIES", "3"))))
def test_nothing_outdated_passes_as_current(app, tmp_path, seed):
    study = Study(app, tmp_path, seed)
    if study.has_ica:
        app(study.data, study.out, "group", *NATIVE, "--ica", 2)
    app(study.data, study.out, *study.fitting, NO_PAGES)
    app(study.data, study.out, "group", *NATIVE, "--test", "group")
    app(study.data, study.out, "group")
    for _ in range(6):
        for change in study.random.choices(CHANGES, k=study.random.choice([0, 1, 1, 2])):
            getattr(study, change)()
        units = getattr(study, study.random.choice(COMMANDS))()
        judge = Judge(study)
        for unit in units:
            judge.check(unit)
