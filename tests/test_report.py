"""A report to hand on: one set of gains first, and a page that fits a phone and paper."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import run

import koopilot as kp
from koopilot.report.captions import caption

pytestmark = pytest.mark.long
SET_POINT = 1.0


def bent(x, u):
    """A lag that is five times as quick at an output of 1 as at zero."""
    return x + 0.1 * (1 + 4 * x**2) * (u - x)


@pytest.fixture(scope="module")
def folder(outputs, tmp_path_factory):
    place, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    u, x = rng.uniform(-0.1, 1.2, 80).repeat(15), [0.0]
    for one in u[:-1]:
        x.append(bent(x[-1], one))
    y = x + 0.002 * rng.normal(size=len(u))
    pd.DataFrame({"t (s)": 2 * np.arange(len(u)), "valve (%)": u, "level (m)": y}).to_csv(
        place / "log.csv"
    )
    (place / "rig.yaml").write_text("{path: log.csv, time: t, states: level, inputs: valve}")
    job = (
        f"system={place}/rig.yaml",
        "system.delays=0",
        "model=oblique",
        "task=pid",
        "task.starts=1",
    )
    run(outputs, place / "run", *job, f"task.set_point={SET_POINT}")
    return place / "run"


def test_the_gains_come_first_and_are_those_that_the_pid_uses_at_the_set_point(folder):
    page, pid = (folder / "report.html").read_text(), kp.load_controller(folder / "controller.npz")
    told = float(re.search(r"<td>Ki</td><td><b>(.*?)</b></td><td>% / \(m · s\)", page)[1])
    inputs = [pid.step(SET_POINT, SET_POINT + 0.01)[0] for _ in range(3)]
    assert told == pytest.approx((inputs[2] - inputs[1]) / (2 * 0.01), rel=1e-3)
    assert told != pytest.approx(pid.gains[0].ki, rel=0.1)
    assert page.index("Every 2 s, set") < page.index("For other set points") < page.index("<img")


def test_the_plotted_sensitivity_has_the_stated_peak(folder):
    stated = pd.read_json(folder / "metrics.json", typ="series")["preflight_peak_sensitivity"]
    plotted = pd.read_csv(folder / "sensitivity.csv")["gain (dB)"].max()
    assert 10 ** (plotted / 20) == pytest.approx(stated, rel=1e-3)


def test_every_figure_has_a_caption(folder):
    assert all(caption(file.stem) for file in folder.glob("*.png"))


@pytest.mark.parametrize("media, width", [("screen", 390), ("print", 700)])
def test_nothing_is_cut_on_a_phone_or_on_paper(folder, media, width):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.emulate_media(media=media)
        page.goto((folder / "report.html").as_uri())
        edges = page.locator("table, img, pre").evaluate_all(
            "all => all.map(one => one.getBoundingClientRect().right)"
        )
        assert len(edges) > 10 and max(edges) <= width
        assert page.evaluate("document.documentElement.scrollWidth") <= width
