import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import QUICK, run

from koopilot.pipeline import compare
from koopilot.pipeline.tracking import Store
from koopilot.report.figures import view_limits

NAME = "=<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    outputs, patch = tmp_path_factory.mktemp("outputs"), pytest.MonkeyPatch()
    patch.delenv("MLFLOW_TRACKING_URI", raising=False)
    jobs = [["seed=0"], ["seed=1"], ["model=linear", f"model.name='{NAME}'"]]
    jobs += [["task=mpc", f"task.horizon={horizon}"] for horizon in (15, 20)]
    metrics = [run(outputs, outputs / str(i), *QUICK, *job) for i, job in enumerate(jobs)]
    store = Store(outputs)
    tags = {
        "system": "duffing",
        "model": NAME,
        "task": "predict",
        "seed": "1",
        "sweep": "",
        "fingerprint": "",
    }
    with pytest.raises(KeyboardInterrupt), store.run(store.experiment("koopilot"), "x", tags, {}):
        raise KeyboardInterrupt
    patch.setattr(sys, "argv", ["compare", "--outputs", str(outputs)])
    compare.main()
    patch.undo()
    return outputs, metrics


def test_the_table_counts_every_kind_of_run(sweep):
    outputs, metrics = sweep
    table = pd.read_csv(outputs / "koopilot.csv").set_index(["model", "task"])
    both, text = table.loc["edmd", "predict"], table.loc[f"'{NAME}", "predict"]
    assert both["median"] == pytest.approx(np.mean([m["relative_error"] for m in metrics[:2]]))
    assert (both["passed"], both["missing"]) == (2, 0)
    assert (text["runs"], text["passed"], text["crashed"]) == (1, 0, 1)
    assert table.loc["edmd (task.horizon=15)", "mpc"]["missing"] == 1


def test_the_page_in_a_browser(sweep):
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, fetched = browser.new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto((sweep[0] / "koopilot.html").as_uri())
        text = page.inner_text("body")
        widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
        browser.close()
    assert all(
        part in text for part in (NAME, "2/2 pass", "0/1 pass", "1 did not finish", "2 missing")
    )
    assert len(widths) == 3 and min(widths) > 300
    assert all(url.startswith(("file:", "data:")) for url in fetched)


def test_a_diverging_run_does_not_flatten_the_rest():
    calm = [np.sin(np.arange(50.0) + i) for i in range(3)]
    low, high = view_limits([*calm, np.exp(np.arange(50.0)), np.array([0, 900, np.nan])])
    assert -1.3 < low < -1 and 1 < high < 1.3
