"""participants.tsv and tables of time courses, as people save them."""

import numpy as np
import pytest

from bids_mixmod.errors import InputError
from bids_mixmod.inputs.participants import list_participants
from bids_mixmod.inputs.time_courses import read_courses

from support import NATIVE, brain_maps, lines_with, refusal, save

WAVES = [[0.25, -1.5], [1.25, 2.0], [np.nan, np.nan], [-0.75, 3.0], [1.0, 0.5]]
TEXT = "a\tb\n0.25\t-1.5\n1.25\t2\nn/a\tn/a\n-0.75\t3e0\n1\t0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        "participant_id\tsite\nsub-01\tZürich\nsub-03\tBern\n".encode("cp1252"),
        "site;Participant ID\r\nZürich;sub-01\r\n;\r\nBern;sub-03\r\n".encode("utf-16"),
        b"sep=;\nparticipant_id;site\nsub-1;a\nsub-03;b\n",
        b'participant_id,site\n1,"a,b"\n03,c\n',
        b'participant_id\tnote\nsub-01\t"moved\t\nsub-03\t"\n',
    ],
)
def test_participants(tmp_path, content):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "participants.tsv").write_bytes(content)
    assert list_participants([tmp_path]) == (["01", "03"], [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "content", [b"id\nsub-03\n", b"participant_id\nsub 03\n", b"PK\3\4\x14\0\xff\xfe", b""]
)
def test_an_unreadable_table_makes_no_claim(app, dataset, out, content):
    (dataset / "participants.tsv").write_bytes(content)
    app(dataset, out, *NATIVE, "--no-reports")
    assert lines_with(app(dataset, out, "group"), "Warning", "participants.tsv")
    page = (out / "group.html").read_text("utf-8")
    assert "participants.tsv" in page and "No participant is missing" not in page


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace("a\tb", "0\t1"),
        TEXT.replace("a\tb", "net17\tnet7"),
        "ICA_10\tICA_9\n" + "".join(f"{b}\t{a}\n" for a, b in WAVES),
        TEXT.replace(".", ","),
        TEXT.replace(".", ",").replace("\t", ";"),
        TEXT.partition("\n")[2].replace("\t", "  ").replace("\n", "  \n"),
        "".join(f"{k or ''},{line}\n" for k, line in enumerate(TEXT.replace("\t", ",").split())),
    ],
)
def test_time_courses(tmp_path, text):
    (tmp_path / "a_mixing.tsv").write_text(text)
    np.testing.assert_array_equal(read_courses(tmp_path / "a_components.nii", 2).runs, [WAVES])


@pytest.mark.slow
def test_time_courses_that_cannot_be_read_are_not_drawn(fit_files, tmp_path, out):
    maps = save(tmp_path / "a_components.nii", brain_maps(2))
    (tmp_path / "a_mixing.tsv").write_text(TEXT.replace("1.25", "1.2.5"))
    assert lines_with(fit_files(maps, "-o", out), "a_mixing.tsv", "1.2.5", "line 3")
    assert "highest at" not in (out / "report.html").read_text("utf-8")
    with refusal(InputError, "a_mixing.tsv", "2 columns", "3 maps"):
        read_courses(maps, 3)


def test_a_table_of_something_else_does_not_hide_the_time_courses(tmp_path):
    (tmp_path / "a_timeseries.tsv").write_text("global_signal\n" + "0.5\n" * len(WAVES))
    (tmp_path / "a_mixing.tsv").write_text(TEXT)
    np.testing.assert_array_equal(read_courses(tmp_path / "a_components.nii", 2).runs, [WAVES])
