"""Jobs that share an output folder on a file system with poor locks."""

import errno
import fcntl
import json
import multiprocessing
import os

import pytest

from bids_mixmod.results.folder import OutputFolder
from bids_mixmod.results.moved_datasets import InputFolders
from bids_mixmod.results.root import ignore

from support import NATIVE


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_flock_is_refused(app, dataset, out, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert "2 fitted" in app(dataset, out, *NATIVE, "--no-reports")


def test_flock_is_granted_to_all(tmp_path, out, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    context = multiprocessing.get_context("fork")
    start = context.Barrier(12)

    def job(dataset):
        dataset.mkdir(parents=True)
        start.wait()
        OutputFolder(out).connect(InputFolders([dataset], {dataset}), fitting=True)
        ignore(out, [dataset.parent.name])

    datasets = [tmp_path / f"job{number}/run.feat" for number in range(12)]
    jobs = [context.Process(target=job, args=(dataset,)) for dataset in datasets]
    for process in jobs:
        process.start()
    for process in jobs:
        process.join()
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    assert sorted((out / link).resolve() for link in links.values()) == sorted(datasets)
    assert (out / ".bidsignore").read_text().count("job") == 12
