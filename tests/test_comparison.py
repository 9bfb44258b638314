import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright
from support import QUICK, run, settings

from koopilot.pipeline import compare
from koopilot.pipeline.job import run_job
from koopilot.pipeline.sweep import Slot
from koopilot.pipeline.tracking import Store
from koopilot.report import comparison, comparison_page, figures, latex
from koopilot.report.figures import view_limits
from koopilot.tasks.task import Plot

NAME = "=<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    outputs, patch = tmp_path_factory.mktemp("outputs"), pytest.MonkeyPatch()
    patch.delenv("MLFLOW_TRACKING_URI", raising=False)
    jobs = [["seed=0"], ["seed=1"], ["model=linear", f"model.name='{NAME}'"]]
    jobs += [["task=mpc", f"task.horizon={horizon}"] for horizon in (15, 20)]
    metrics = [run(outputs, outputs / str(i), *QUICK, *job) for i, job in enumerate(jobs)]
    for number, job in enumerate([["task=lqr"], ["task=lqr", "seed=1"], ["task=servo"]]):
        run_job(settings(f"outputs={outputs}", *QUICK, *job), Slot(outputs / "a-sweep", number))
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
    assert table["missing"].to_dict() == dict.fromkeys(table.index, 0) | {("edmd", "servo"): 1}
    assert len(table) == 6 and table.loc["edmd (task.horizon=15)", "mpc"]["cost"] == pytest.approx(
        metrics[3]["cost"]
    )


def test_one_sweep_can_be_chosen_and_the_csv_is_never_overwritten(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(
        sys,
        "argv",
        [
            "compare",
            "--outputs",
            str(sweep[0]),
            "--sweep",
            "last",
            "--out",
            str(tmp_path / "x.csv"),
        ],
    )
    compare.main()
    assert list(pd.read_csv(tmp_path / "x.csv")["task"]) == ["lqr", "servo"]
    assert (tmp_path / "x.html").read_text().startswith("<!doctype html>")


def test_the_newest_run_of_a_job_counts(sweep):
    store = Store(sweep[0])
    for reason in ("older", "newer"):
        tags = {
            "system": "s",
            "model": "m",
            "task": "t",
            "seed": "0",
            "sweep": "",
            "fingerprint": "",
            "reason": reason,
        }
        store.client.set_terminated(
            store.client.create_run(
                store.experiment("twice"), len(reason) + (reason == "newer"), tags
            ).info.run_id
        )
    assert [found.reason for found in compare.collect(store, "twice", series=False)] == ["newer"]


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
        ranked = page.locator("h2:text('duffing: mpc') + section td:nth-child(2)").all_inner_texts()
        page.goto((sweep[0] / "2/report.html").as_uri())
        report = page.inner_text("body")
        browser.close()
    costs = {
        f"edmd (task.horizon={h})": m["cost"] for h, m in zip((15, 20), sweep[1][3:], strict=True)
    }
    assert ranked == sorted(costs, key=costs.get)
    assert all(
        part in report
        for part in (NAME, "FAIL", "where 0.1 is allowed", "position", "To repeat it")
    )
    assert all(
        part in text
        for part in (
            NAME,
            "2/2 pass",
            "0/1 pass",
            "1 did not finish",
            "1 missing",
            "pass mark 0.01",
        )
    )
    assert len(widths) > 3 and min(widths) > 300
    assert all(url.startswith(("file:", "data:")) for url in fetched)


def test_a_diverging_run_does_not_flatten_the_rest():
    calm = [np.sin(np.arange(50.0) + i) for i in range(3)]
    low, high = view_limits([*calm, np.exp(np.arange(50.0)), np.array([0, 900, np.nan])])
    assert -1.3 < low < -1 and 1 < high < 1.3


def test_the_only_study_needs_no_name(tmp_path, monkeypatch, capsys, outputs):
    shutil.copy(outputs.parent / "empty/mlflow.db", tmp_path)
    run(tmp_path, tmp_path / "run", *QUICK, "study=mine")
    monkeypatch.setattr(sys, "argv", ["compare", "--outputs", str(tmp_path)])
    compare.main()
    assert (tmp_path / "mine.html").exists()


@pytest.mark.parametrize("sizes, shared", [((1, 1, 40), False), ((1, 1.2, 0.9), True)])
def test_no_response_is_pushed_off_its_panel(sizes, shared):
    t, axes = np.linspace(0, 6, 50), Figure().subplots(1, 3, squeeze=False)
    tables = [[pd.DataFrame({"t": t, "y": size * np.sin(t)})] for size in sizes]
    figures.KINDS["lines"](Plot("", "lines", "t", ["y"]), tables, axes)
    tops = np.array([ax.get_ylim()[1] for ax in axes[0]])
    assert np.all((tops > sizes) & (tops < 2 * np.array(sizes))) and (np.ptp(tops) == 0) == shared


def test_a_setting_that_is_null_in_one_run_and_a_block_in_another_drops_neither(outputs):
    store, tags = Store(outputs), {"system": "s", "model": "m", "task": "pid", "seed": "0"}
    for gains in (None, {"kp": 2}):
        job = {"task": {"gains": gains, "speed": 1}}
        with store.run(
            store.experiment("gains"), "x", tags | {"sweep": "", "fingerprint": ""}, job
        ):
            pass
    labels = {found.label for found in compare.collect(store, "gains", series=False)}
    assert labels == {"m", "m (task.gains.kp=2)"}


def ran(learner, seed, cost, **settings):
    metrics = {"cost": cost, "settling_time": 2.0, "effort": 1.0, "pass_mark": 0.01}
    settings = {f"task.{key}": str(value) for key, value in settings.items()}
    facts = "", True, True, "", "cost", metrics, {}, {"settling_time": "min"}
    return comparison.Run("s", learner, "lqr", settings, seed, *facts)


def test_intervals_and_paired_differences_are_students():
    own, other = [3.0, 5.0, 4.5, 7.0], [4.0, 5.5, 6.0]
    runs = [ran("mine", *one) for one in enumerate(own)]
    runs += [ran("linear", *one) for one in enumerate(other)]
    row = comparison.summary(runs).set_index("method").loc["mine"]
    ends = scipy.stats.ttest_1samp(np.log(own), 0).confidence_interval()
    np.testing.assert_allclose([row.mean_low, row.mean_high], np.exp(ends))
    ends = scipy.stats.ttest_rel(own[:3], other).confidence_interval()
    np.testing.assert_allclose([row.difference_low, row.difference_high], ends)
    assert (row.baseline, row.seeds_lower, row.seeds_paired) == ("linear", 3, 3)


def test_other_weights_get_a_table_of_their_own_and_a_swept_number_a_curve():
    runs = [
        ran(name, 0, Q * size, Q=Q) for name, size in (("a_&%b", 1), ("linear", 2)) for Q in (1, 50)
    ]
    summary, asked = comparison.summary(runs), comparison.Asked()
    assert summary.query("learner != 'linear'")["difference"].tolist() == [-1, -50]
    page = comparison_page.page("x", runs, asked)
    assert page.count("<caption>With task.Q=") == 2 and "settles in 2 min" in page
    assert r"{}a\_\&\%b & 1/1 & $50$ & $-50$" in latex.table(summary)
    ((name, curve),) = comparison_page.figures(runs, asked, "svg")
    assert name == "s-lqr-task_Q.svg" and b"<svg" in curve


def test_a_papers_own_tex_file_is_not_replaced(sweep, tmp_path, monkeypatch):
    (tmp_path / "paper.tex").write_text("mine")
    words = ["--outputs", str(sweep[0]), "--study", "koopilot", "--out", f"{tmp_path}/paper.html"]
    monkeypatch.setattr(sys, "argv", ["compare", *words])
    with pytest.raises(SystemExit, match="is kept"):
        compare.main()
    assert (tmp_path / "paper.tex").read_text() == "mine"
