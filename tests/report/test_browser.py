"""The report in Chromium, from its file."""

import os
import re
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

import torchclust as tc

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver")
HOSTILE = '</script><img src=x onerror="document.title=1"><!--<script>\u2028&amp;'
LEFT, TOP, HEIGHT = 160, 10, 440  # of the raster within its canvas


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The second population's neurons fire at once at 20 s."""
    recording, truth = tc.simulate.populations((9, 7, 6, 5), 800, seed=0)
    counts = recording.counts.copy()
    counts[truth == 1, 400] += 15
    names = [f"{row}{HOSTILE}" for row in range(27)]
    recording = tc.Recording(counts, 0.05, unit_ids=names, metadata={"area": [f"{HOSTILE}{k}" for k in truth]})
    fit = tc.MixDPFA(seed=0).fit(recording, labels=truth)
    path = tmp_path_factory.mktemp("report") / "report.html"
    events = {"events": [5.0, 15.0], "window": (-1, 1), "conditions": [HOSTILE, "$x^$"]}
    tc.write_report(path, fit, recording, behaviour={HOSTILE: fit.activity_[0]}, command=HOSTILE, **events)
    return path.as_uri(), fit


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    quiet = "gpu", "quic", "background-networking", "component-update", "sync"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium refuses to run its sandbox as root
    for flag in "headless", "no-first-run", *(f"disable-{each}" for each in quiet), *["no-sandbox"] * is_root:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        driver.set_window_size(1300, 2200)
        yield driver


class Page:
    def __init__(self, browser, address):
        self.browser = browser
        browser.get(address)
        WebDriverWait(browser, 60).until(lambda _: self["status"].text)
        self.width = self["scene"].size["width"] - LEFT - 12

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def at(self, x, y):
        size = self["scene"].size
        return self["scene"], int(x - size["width"] / 2), int(y - size["height"] / 2)

    def pointer(self, x, y):
        return ActionChains(self.browser, duration=0).move_to_element_with_offset(*self.at(x, y))

    def shown(self):
        """The first and last second, and the first and last row, once a frame has been drawn."""
        self.browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
        return [float(number) for number in re.findall(r"[\d.]*\d", self["status"].text)[:4]]

    def pixels(self, x, y, width, height):
        self.shown()
        script = "return [...arguments[0].getContext('2d').getImageData(...arguments[1]).data]"
        return np.reshape(self.browser.execute_script(script, self["scene"], [x, y, width, height]), (height, width, 4))


@pytest.fixture
def page(browser, report):
    yield Page(browser, report[0])
    complaints = [entry for entry in browser.get_log("browser") if "getImageData" not in entry["message"]]  # ours
    assert complaints == [] and browser.title == "torchclust report"
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_it_zooms_about_the_pointer_and_pans_within_the_recording(page):
    assert page.shown() == [0, 40, 1, 27] and not page["stills"].is_displayed()
    for _ in range(4):
        ActionChains(page.browser).scroll_from_origin(
            ScrollOrigin(*page.at(LEFT + page.width / 4, 200)), 0, -100
        ).perform()
    start, stop, *_ = page.shown()
    assert stop - start < 20 and start + (stop - start) / 4 == pytest.approx(10, abs=0.2)
    page.pointer(LEFT + 600, 200).click_and_hold().move_by_offset(-300, 0).release().perform()
    assert page.shown()[0] == pytest.approx(start + (stop - start) * 300 / page.width, abs=0.2)
    page["scene"].send_keys(*[Keys.ARROW_RIGHT] * 15)
    assert page.shown()[1] == 40
    page["reset"].click()
    assert page.shown() == [0, 40, 1, 27]


def test_a_single_bin_shows_in_its_rows_and_at_its_time(page, report):
    fit = report[1]
    page["scene"].send_keys("+" * 6)
    start, stop, *_ = page.shown()
    column = page.pixels(int(LEFT + page.width * (20.025 - start) / (stop - start)), TOP, 1, HEIGHT)[:, 0, 0]
    darkness = 255 - column[((np.arange(27) + 0.5) * HEIGHT / 27).astype(int)]
    assert stop - start < 1 and set(fit.labels_[fit.order_[np.argsort(-darkness)[:7]]]) == {1}


def test_pointing_names_the_unit_and_its_text_stays_text(page, report):
    fit = report[1]
    for row in (0, 13, 26):
        page.pointer(500, TOP + (row + 0.5) * HEIGHT / 27).perform()
        unit = fit.order_[row]
        assert (
            page["tip"].get_property("textContent").startswith(f"unit {unit}{HOSTILE}\npopulation {fit.labels_[unit]},")
        )
    assert not page.browser.find_elements("css selector", "img:not([src^=data]), #tip *")


def test_a_level_of_the_tree_regroups_as_cut_does(page, report):
    fit = report[1]
    choices = {3: lambda: page["level"].send_keys(Keys.ARROW_LEFT), 2: lambda: page.pointer(44, 200).click().perform()}
    for count, choose in choices.items():
        choose()
        colours = page.pixels(LEFT - 7, TOP, 1, HEIGHT)[((np.arange(27) + 0.5) * HEIGHT / 27).astype(int), 0]
        groups = fit.cut(count)[fit.order_]
        assert page["count"].text == str(count)
        np.testing.assert_array_equal((colours[:, None] == colours).all(2), groups[:, None] == groups)
    page.pointer(LEFT - 7, TOP + 3).click().perform()
    assert page.shown()[2:] == [1, np.sum(groups == groups[0])]


def test_without_scripts_there_are_still_pictures(browser, report):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.get(report[0])
        stills = browser.find_elements("css selector", "#stills img")
        assert len(stills) == 2 and all(image.is_displayed() and image.size["height"] > 200 for image in stills)
        assert not browser.find_element("id", "viewer").is_displayed()
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
