"""The tables of docs/results.md and docs/paper.md, from the MLflow store: `tables.py STUDY...`."""

import sys
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from common import OUTPUTS, SYSTEMS, table

from koopilot.pipeline.compare import collect
from koopilot.pipeline.tracking import Store
from koopilot.report.comparison import Run, summary

Cells = dict[tuple[str, str, str], list[Run]]


def figure(value: float) -> str:
    return f"{value:.3g}".replace("inf", "∞")


def median(runs: list[Run], metric: str) -> str:
    """A run without the metric has diverged, and counts as infinitely wrong."""
    return figure(float(np.median([run.metrics.get(metric, np.inf) for run in runs])))


def grid(cells: Cells) -> None:
    """Runs passed and the median error, for each model, as on the comparison page."""
    rows = summary([run for runs in cells.values() for run in runs])
    rows["outcome"] = [
        f"{row.passed}/{row.runs}, {figure(row.median)}" if row.runs else "–"
        for row in rows.itertuples()
    ]
    wide = rows.pivot(index="model", columns=["system", "task"], values="outcome")
    wide = wide.sort_index(axis=1)
    table(["Model", *map(" ".join, wide.columns)], wide.itertuples())


def medians(*metrics: str) -> Callable[[Cells], None]:
    return lambda cells: table(
        ["System", "Model", *metrics],
        (
            [*key[:2], *(median(runs, name) for name in metrics)]
            for key, runs in sorted(cells.items())
        ),
    )


def measured(cells: Cells) -> None:
    rows = []
    for (system, model, _), runs in sorted(cells.items()):
        names = [name for name in runs[0].metrics if name.startswith("rmse") and "_x" not in name]
        for name in ["relative_error"] if system == "duffing_noisy" else names:
            values = [run.metrics.get(name, np.inf) for run in runs]
            fallbacks = sum("fallback" in run.metrics for run in runs)
            spread = f"{min(values):.3g} to {max(values):.3g}"
            rows.append([system, model, name, median(runs, name), spread, fallbacks])
    table(["Record", "Model", "Score", "Median", "Range", "Fallbacks"], rows)


def paper(cells: Cells) -> None:
    grid(cells)
    rows = []
    for system in SYSTEMS:
        runs = [
            run
            for (name, _, task), cell in cells.items()
            if name == system and task in ("lqr", "servo")
            for run in cell
        ]
        verdicts = [(bool(run.metrics["preflight_passed"]), run.success) for run in runs]
        wrong = [verdicts.count(case) for case in ((True, False), (False, True))]
        rows.append([system, len(runs), len(runs) - sum(wrong), *wrong])
    table(["Pre-flight", "Verdicts", "Agree", "Wrongly passed", "Wrongly failed"], rows)


def contours(cells: Cells) -> None:
    """The median of E over the contour's grid, inside and outside the box of training starts."""
    rows = []
    for (system, model, _), runs in sorted(cells.items()):
        halves = []
        for run in runs:
            points = run.series["error_contour"][0]
            reach = points.iloc[:, :2].abs().max(axis=1)
            halves.append(points.groupby(reach > reach.max() / 2)["error"].median())
        rows.append([system, model, *(f"{value:.2g}" for value in np.median(halves, axis=0))])
    table(["System", "Model", "E inside", "E outside"], rows)


def methods(cells: Cells) -> None:
    """A row for each test, and for each learner the median error and the seeds that pass."""
    rows = summary([run for runs in cells.values() for run in runs])
    rows["outcome"] = [f"{row.median:.2g}, {row.passed}/{row.runs}" for row in rows.itertuples()]
    rows["test"] = rows["test"].str.replace("system.", "")
    wide = rows.pivot(index=["task", "system", "test"], columns="learner", values="outcome")
    wide = wide.reset_index()
    table(list(wide.columns), wide.itertuples(index=False))


TABLES = {
    "methods": methods,
    "measured": measured,
    "noisy": measured,
    "paper": paper,
    "example1": medians(*(f"modelling_error_{i}" for i in range(7))),
    "example2": contours,
    "forecast": medians(
        "forecast_error", "relative_error", "modelling_error", "state_error", "spectral_radius"
    ),
}

if __name__ == "__main__":
    for study in sys.argv[1:]:
        cells: Cells = defaultdict(list)
        for run in collect(Store(OUTPUTS), study, series=study == "example2"):
            if run.finished:
                cells[run.system, run.model, run.task].append(run)
        print(f"## {study}\n")
        TABLES.get(study, grid)(cells)
