"""A headless Chromium, driven as a reader of the report would."""

import os
import shutil
from contextlib import contextmanager

import pytest

_FLAGS = ["--headless", "--window-size=1280,1000", "--no-first-run", "--disable-quic", "--disable-dev-shm-usage"]
_FLAGS += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
_FLAGS += ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # WebGL with no GPU
_FLAGS += ["--disable-gpu-compositing"]  # on that emulated GPU, drawing the page itself is slow


@contextmanager
def chromium(*flags):
    webdriver = pytest.importorskip("selenium.webdriver")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program or not shutil.which("chromedriver"):
        pytest.skip("chromium and chromedriver are not on PATH, and the report's pictures need a browser")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*_FLAGS, *flags, *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield Page(driver)


class Page:
    def __init__(self, driver):
        self.driver, self.run, self.errors = driver, driver.execute_script, []

    def complaints(self):
        self.errors += [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]
        return self.errors

    def wait(self, condition):
        from selenium.webdriver.support.ui import WebDriverWait

        WebDriverWait(self.driver, 60, 0.1).until(lambda _: self.complaints() or condition())
        assert not self.errors

    def open(self, path):
        self.errors = []
        self.driver.get(path.resolve().as_uri())
        self.wait(lambda: self.run("return document.body.dataset.state") == "ready")

    def find(self, selector):
        element = self.driver.find_elements("css selector", selector)[-1]
        self.run("arguments[0].scrollIntoView({block: 'center'})", element)
        return element

    def title(self, section):
        """That of a section's last plot."""
        return self.run("return arguments[0].layout.title.text", self.find(f"#{section} .plot"))

    def choose(self, section, name, option):
        from selenium.webdriver.support.ui import Select

        Select(self.find(f"#{section} select[name='{name}']")).select_by_visible_text(option)

    def mouse(self, element, x, y):
        """A chain of actions that starts this many pixels from the element's middle."""
        from selenium.webdriver import ActionChains

        return ActionChains(self.driver, duration=50).move_to_element_with_offset(element, x, y)
