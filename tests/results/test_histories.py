"""Whatever has happened to a study, one more run leaves what a fresh run would."""

import json
import os
import random

import pytest

from support import (
    BRAIN,
    MNI,
    NATIVE,
    assert_links_hold,
    brain_map,
    describe,
    func,
    group_table,
    results,
    save,
    z_map,
)

pytestmark = pytest.mark.slow

SUBJECTS, TASKS = ("01", "02", "03"), ("a", "b")
EVENTS = ("run", "run", "group", "fail", "edit", "mask", "remove", "relabel", "rename", "move")


class Study:
    def __init__(self, app, folder, seed):
        self.app, self.folder, self.random = app, folder, random.Random(seed)
        self.data, self.out = folder / "data", folder / "out"
        self.numbers = iter(range(1000))
        for subject in SUBJECTS:
            for task in TASKS:
                z_map(self.data, subject, task, brain_map(next(self.numbers)))
        if seed % 2:
            describe(self.data)

    def some_map(self):
        # One stays, so that there is always something to fit.
        return self.random.choice(sorted(self.data.rglob("*_statmap.nii.gz"))[1:] or [None])

    def run(self):
        choices = [], ["--task-id", "a"], ["--participant-label", self.random.choice(SUBJECTS)]
        self.app(
            self.data, self.out, *NATIVE, "--no-reports", *self.random.choice(choices), expect=None
        )

    def group(self):
        self.app(self.data, self.out, "group", "--no-reports", expect=None)

    def fail(self):
        if path := self.some_map():
            os.truncate(path, 3000)
        self.run()

    def edit(self):
        place = self.random.choice(SUBJECTS), self.random.choice(TASKS)
        z_map(self.data, *place, brain_map(next(self.numbers)))

    def mask(self):
        path = func(self.data, self.random.choice(SUBJECTS), f"{MNI}_desc-brain_mask.nii.gz")
        mask = BRAIN.copy()
        mask[..., : self.random.randrange(3, 7)] = False
        path.unlink() if path.exists() and self.random.random() < 0.5 else save(path, mask)

    def remove(self):
        if path := self.some_map():
            path.unlink()

    def relabel(self):
        if path := self.some_map():
            path.rename(path.with_name(path.name.replace("task-b", "task-c")))

    def rename(self):
        self.data = self._elsewhere(self.data)

    def move(self):
        if self.out.exists():
            self.out = self._elsewhere(self.out)

    def _elsewhere(self, path):
        target = self.folder / self.random.choice(["", "x", "x/y"]) / f"n{next(self.numbers)}"
        target.parent.mkdir(parents=True, exist_ok=True)
        return path.rename(target)


def failures(out):
    notes = (json.loads(path.read_text()) for path in out.glob("problems/*/*.json"))
    return sorted((note["Source"], note["Cause"]) for note in notes if "Cause" in note)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BIDS_MIXMOD_HISTORIES", "8"))))
def test_a_last_run_equals_a_fresh_one(app, tmp_path, seed):
    study, fresh = Study(app, tmp_path, seed), tmp_path / "fresh"
    # Without a description, a renamed dataset is known only by a file that it has kept.
    app(study.data, study.out, *NATIVE, "--no-reports", "--participant-label", "01")
    seen = set()
    for event in study.random.choices(EVENTS, k=14):
        getattr(study, event)()
        seen |= {path.relative_to(study.out) for path in study.out.glob("sub-*/*/*")}
    for out in (study.out, fresh):
        app(study.data, out, *NATIVE, "--no-reports", expect=None)
        app(study.data, out, "group", "--no-reports")

    assert group_table(study.out) == group_table(fresh)
    assert results(study.out / "group") == results(fresh / "group")
    assert results(fresh).items() <= results(study.out).items()
    assert failures(study.out) == failures(fresh)
    assert all((study.out / path).exists() for path in seen)
    assert assert_links_hold(study.out, sources=False) == [study.data]
