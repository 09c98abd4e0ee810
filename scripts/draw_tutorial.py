"""Run the tutorial's commands, and renew its pictures in docs/figures. Needs Chromium."""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).absolute().parents[1] / "docs"
RUNNERS = {"sh": ("bash", "-ec"), "python": (sys.executable, "-c")}


def keep(picture, name):
    """Save it with a palette, which makes it a third as large."""
    image = Image.open(io.BytesIO(picture)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        DOCS / "figures" / f"{name}.png", optimize=True
    )


with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", tutorial, re.DOTALL):
        subprocess.run([*RUNNERS[language], block], cwd=folder, check=True)
    demo = Path(folder, "demo")
    keep((demo / "figure.png").read_bytes(), "figure")

    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1200, "height": 900})
    page.goto((demo / "bad/report.html").as_uri())
    keep(page.locator("article").screenshot(), "bad-fit")
    page.goto((demo / "rest/sub-02.html").as_uri())
    keep(page.locator("article").first.screenshot(), "guided")
    page.goto((demo / "rest/group_tests.html").as_uri())
    keep(page.locator("article:has([data-peak])").first.screenshot(), "group-test")
    page.goto((demo / "tutorial/sub-01.html").as_uri())
    keep(page.locator(".overview").screenshot(), "overview")
    keep(page.locator("article").first.screenshot(), "report")
    page.locator("[data-peak] button").nth(2).click()
    keep(page.locator("#viewer").screenshot(), "viewer")
