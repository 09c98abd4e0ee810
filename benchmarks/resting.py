"""The resting study in `rest_retest/`, its networks, and changes to them with a known truth."""

from common import real_data  # isort: split

import subprocess
import sys
import tempfile
import warnings
from functools import cache
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import stats

from bids_mixmod import segment_img

from studies import dice, t_as_z

#: The constants of the guided fit were chosen on the controls.
PEOPLE = {kind: [f"{kind[0]}{k:02}" for k in range(1, 13)] for kind in ("controls", "patients")}
EVERYONE, SESSIONS = [*PEOPLE["controls"], *PEOPLE["patients"]], (1, 2)
N_NETWORKS, N_PARCELS = 12, 1000


def write_dataset(folder):
    """Lay the study out in BIDS."""
    for run in real_data().absolute().glob("rest_retest/*_bold.nii.gz"):
        who = run.name.split("_")[:2]
        place = folder.joinpath(*who, "func")
        place.mkdir(parents=True)
        (place / "_".join([*who, "task-rest_space-parcels_desc-preproc_bold.nii.gz"])).symlink_to(
            run
        )
    (folder / "task-rest_bold.json").write_text('{"RepetitionTime": 2}')
    return folder


def app(*arguments):
    """Run the command on the study."""
    command = Path(sys.executable).with_name("bids-mixmod"), *map(str, arguments)
    subprocess.run(
        [*command, "--space", "parcels", "--no-reports"], check=True, capture_output=True
    )


def as_image(maps):
    """Return (maps, parcels) values in the layout of the study's files."""
    values = np.transpose(maps).reshape(10, 10, 10, -1).astype(np.float32)
    return nib.Nifti1Image(values, np.diag([10, 10, 10, 1]))


def as_maps(image):
    return image.get_fdata().reshape(N_PARCELS, -1).T


@cache
def series(person, session):
    """Return a run's (volumes, parcels) values."""
    return as_maps(nib.load(real_data() / f"rest_retest/sub-{person}_ses-{session}_bold.nii.gz"))


@cache
def group_maps():
    """Return the maps of the command's group ICA of all runs."""
    with tempfile.TemporaryDirectory() as name:
        app(write_dataset(Path(name, "data")), Path(name, "out"), "group", "--ica", N_NETWORKS)
        return as_maps(nib.load(next(Path(name).glob("out/group/*_components.nii.gz"))))


def time_courses(data, maps):
    """Return the first stage of a dual regression."""
    return np.linalg.lstsq((maps - maps.mean(axis=1, keepdims=True)).T, data.T)[0].T


def regress(data, maps):
    """Return the z maps of a dual regression."""
    data = data - data.mean(axis=0)
    courses = time_courses(data, maps)
    weights, dof = np.linalg.lstsq(courses, data)[0], len(data) - len(maps) - 1
    variances = np.square(data - courses @ weights).sum(axis=0) / dof
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(courses.T @ courses)), variances))
    return t_as_z(weights / errors, dof)


def segmented(z, guides=None, **options):
    """Return what `segment_img` makes of some maps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guide = None if guides is None else as_image(guides)
        return segment_img(as_image(z), guide=guide, **options)


def positive(z, guides=None, **options):
    """Return the parcels that are marked positive in each map."""
    return as_maps(segmented(z, guides, **options).labels_img) == 2


def replication(marks, z):
    """Return Same, Other and Next. Both arguments are (people, sessions, networks, parcels)."""
    tops = z > np.quantile(z, 0.9, axis=-1, keepdims=True)

    def mean_dice(first, second):
        pairs = zip(*(own.reshape(-1, own.shape[-1]) for own in (first, second)), strict=True)
        return np.mean([dice(a, b) for a, b in pairs])

    others = [mean_dice(a, b[::-1]) for a, b in combinations(marks, 2)]
    return mean_dice(marks[:, 0], marks[:, 1]), np.mean(others), mean_dice(marks, tops[:, ::-1])


def altered(person, session, how, rng):
    """Return each network's z map with four parcels changed, and which those are.

    `lost` gives four of its 25 strongest parcels the signals of four other participants, and
    `lost together` those of one. `moved` gives their own signals to four parcels outside it.
    """
    own, maps, z, where = series(person, session), group_maps(), [], []
    others = [other for other in EVERYONE if other != person]
    for k, network in enumerate(maps):
        data, order = own.copy(), np.argsort(-network)
        changed = strongest = rng.choice(order[:25], 4, replace=False)
        if how == "moved":
            changed = rng.choice(order[N_PARCELS // 4 :], 4, replace=False)
            data[:, changed] = own[:, strongest]
        else:
            donors = rng.choice(others, 1 if how == "lost together" else 4, replace=False)
            for parcel, donor in zip(strongest, np.resize(donors, 4), strict=True):
                signal = stats.zscore(series(donor, session)[:, parcel])
                data[:, parcel] = own[:, parcel].mean() + own[:, parcel].std() * signal
        z.append(regress(data, maps)[k])
        where.append(np.isin(np.arange(N_PARCELS), changed))
    return np.array(z), np.array(where)


def planted(person, session, strength, rng):
    """Return the z map of a network that is added to a run, its guide, and its true parcels.

    The guide is a real group map with its parcels shuffled. The participant has three quarters of
    its top tenth, and as many parcels elsewhere as they lack. `strength` is in SDs of a parcel.
    """
    own, maps = series(person, session), group_maps()
    guide = rng.permutation(maps[rng.integers(len(maps))])
    order, truth = np.argsort(-guide), np.zeros(N_PARCELS, bool)
    truth[rng.choice(order[:100], 75, replace=False)] = True
    truth[rng.choice(order[100:], 25, replace=False)] = True
    donor = series(rng.choice([other for other in EVERYONE if other != person]), session)
    course = stats.zscore(donor[:, rng.integers(N_PARCELS)])
    data = own + strength * np.outer(course, own.std(axis=0) * truth)
    return regress(data, np.vstack([maps, guide]))[-1], guide, truth & (strength > 0)
