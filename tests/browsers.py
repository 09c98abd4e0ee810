"""Chromium and Firefox behind the same few commands. Playwright cannot drive a stock Firefox."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.keys import Keys

WIDTH, HEIGHT = 1300, 900


def installed(*names):
    """Return the path of the first of these programs, or skip the test if there is none."""
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        assert not os.environ.get("BIDS_MIXMOD_REQUIRE_TOOLS"), f"{names[0]} is not installed"
        pytest.skip(f"{names[0]} is not installed")
    return Path(path)


@contextmanager
def chromium():
    program = installed("chromium", "chromium-browser")
    with sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )


class ChromiumTab:
    def __init__(self, page):
        self._page = page
        self.move, self.press, self.release = page.mouse.move, page.mouse.down, page.mouse.up
        self.key = page.keyboard.press

    @classmethod
    @contextmanager
    def opened(cls):
        with chromium() as browser:
            yield cls(browser.new_page(viewport={"width": WIDTH, "height": HEIGHT}, offline=True))

    def visit(self, path):
        self._page.goto(path.as_uri())

    def run(self, script):
        return self._page.evaluate(f"async () => {{ {script} }}")


class FirefoxTab:
    def __init__(self, driver):
        self._driver = driver

    @classmethod
    @contextmanager
    def opened(cls):
        launcher = installed("firefox", "firefox-esr").resolve()
        options = webdriver.FirefoxOptions()
        # conda-forge's firefox is a script, which geckodriver refuses.
        options.binary_location = str(next(launcher.parent.glob("FirefoxApp/firefox"), launcher))
        options.add_argument("-headless")
        options.set_preference("network.dns.disabled", True)
        service = webdriver.FirefoxService(str(installed("geckodriver")))
        with webdriver.Firefox(options, service) as driver:
            driver.set_window_size(WIDTH, HEIGHT)
            yield cls(driver)

    def visit(self, path):
        self._driver.get(path.as_uri())

    def run(self, script):
        return self._driver.execute_script(f"return (async () => {{ {script} }})()")

    def move(self, x, y):
        self._with_mouse(lambda mouse: mouse.move_to_location(x, y))

    def press(self):
        self._with_mouse(lambda mouse: mouse.pointer_down())

    def release(self):
        self._with_mouse(lambda mouse: mouse.pointer_up())

    def key(self, name):
        code = {"ArrowDown": Keys.ARROW_DOWN, "Escape": Keys.ESCAPE}[name]
        webdriver.ActionChains(self._driver).send_keys(code).perform()

    def _with_mouse(self, act):
        actions = ActionBuilder(self._driver, duration=0)
        act(actions.pointer_action)
        actions.perform()
