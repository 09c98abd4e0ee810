"""Unpack TemplateFlow's cache and, given the argument 1, download the reports' underlays."""

import sys

from templateflow import api

from bids_mixmod.spaces import DEFAULT_TEMPLATES

for space in DEFAULT_TEMPLATES:
    (underlay,) = api.ls(space, resolution=1, desc="brain", suffix="T1w")
    if sys.argv[1:] == ["1"]:
        underlay = api.get(space, resolution=1, desc="brain", suffix="T1w")
    print(underlay, underlay.stat().st_size, "bytes")
