"""The links between the pages, and from each flag to its remedy."""

import re
from urllib.parse import unquote

import pytest

from bids_mixmod.derivatives.marks import mark_page
from bids_mixmod.derivatives.page_links import link_pages, navigation

from support import NATIVE, brain_map, z_map


def links(out):
    """Return by the name of each page the others that it leads to. Every link must hold."""
    texts = {page.name: page.read_text("utf-8") for page in out.glob("*.html")}
    found = {}
    for name, text in texts.items():
        addresses = re.findall(r'<a [^>]*(?<!-)href="([^"#]*\.html)?(?:#([^"]+))?"', text)
        for page, anchor in addresses:
            assert not anchor or f'id="{unquote(anchor)}"' in texts[page or name]
        found[name] = {page for page, _ in addresses if page}
        assert found[name] <= texts.keys()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("order", ["itps", "tips", "ptsi"])
def test_the_pages_lead_to_each_other_in_any_order(app, runs, out, order):
    root, _ = runs
    for number in range(1, 4):
        z_map(root, f"0{number}", data=brain_map(number))
        z_map(root, f"0{number}", data=brain_map(number), statistic="effect")
    commands = {
        "i": ("group", *NATIVE[1:], "--ica", 2),
        "t": ("group", *NATIVE[1:], "--test", "mean"),
        "p": NATIVE,
        "s": ("group",),
    }
    for letter in order:
        app(root, out, *commands[letter])
        found = links(out)
        of_group = {name for name in found if name.startswith("group")}
        for name, others in found.items():
            assert others == (found.keys() if name in of_group else of_group) - {name}
    assert len(found) == 6


@pytest.mark.slow
def test_a_flag_leads_to_its_remedy_once_there_is_a_page(app, tmp_path, out):
    data = tmp_path / "data"
    z_map(data, statistic="t")
    app(data, out, *NATIVE, "--no-reports")
    app(data, out, "group")
    assert links(out) == {"group.html": set()}
    app(data, out, "participant", "--reports-only")
    assert links(out) == {"group.html": {"sub-01.html"}, "sub-01.html": {"group.html"}}
    assert ' href="sub-01.html#flag-no_dof"' in (out / "group.html").read_text("utf-8")
    assert ' href="#flag-no_dof"' in (out / "sub-01.html").read_text("utf-8")
    app(data, out, "group", "--no-reports")
    assert links(out) == {"sub-01.html": set()}


def test_linking_keeps_a_notice_and_leaves_other_files_alone(tmp_path):
    for unit in ("group", "sub-01"):
        (tmp_path / f"{unit}.html").write_text(f"<body>\n{navigation(unit, [])}\n</body>")
    own = '<a href="sub-02.html#x">'
    (tmp_path / "group_notes.html").write_text(own)
    mark_page(tmp_path / "sub-01.html", "it")
    link_pages(tmp_path, with_participants=True)
    text = (tmp_path / "sub-01.html").read_text()
    assert "outdated" in text and 'href="group.html"' in text
    assert (tmp_path / "group_notes.html").read_text() == own


@pytest.mark.parametrize("unit", ["no-subject", "report"])
def test_the_page_of_maps_without_a_participant_is_linked_both_ways(tmp_path, unit):
    for own in ("group", unit):
        (tmp_path / f"{own}.html").write_text(navigation(own, []))
    link_pages(tmp_path, with_participants=True)
    assert links(tmp_path) == {"group.html": {f"{unit}.html"}, f"{unit}.html": {"group.html"}}
