"""A sweep as one self-contained page and one table."""

import base64
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd

from koopilot.report.figures import Columns, draw
from koopilot.tasks.task import Plot

TASK_ORDER = ("predict", "lqr", "servo", "mpc", "nmpc")
MOST_COLUMNS = 6


@dataclass(frozen=True)
class Run:
    system: str
    model: str
    task: str
    seed: int
    finished: bool
    success: bool
    reason: str
    headline: str
    metrics: dict[str, float]
    series: dict[str, tuple[pd.DataFrame, Plot]]


def summary(runs: list[Run]) -> pd.DataFrame:
    """A row for each model, system and task. A seed that any cell has is expected of all."""
    cells = defaultdict(list)
    for run in runs:
        cells[run.model, run.system, run.task].append(run)
    seeds, rows = {run.seed for run in runs}, []
    headlines = {run.task: run.headline for run in runs if run.headline}
    for model, system, task in product(*_axes(runs)):
        cell = cells[model, system, task]
        done = [run for run in cell if run.finished]
        # A run that diverged, or whose design failed, counts as infinitely wrong.
        values = [run.metrics.get(headlines.get(task, ""), np.inf) for run in done] or [np.nan]
        passed = sum(run.success for run in done)
        rows.append({
            "model": model, "system": system, "task": task,
            "runs": len(done), "passed": passed,
            "pass_rate": passed / len(done) if done else np.nan,
            "crashed": len(cell) - len(done), "missing": len(seeds - {run.seed for run in cell}),
            "metric": headlines.get(task, ""),
            "median": np.median(values), "min": min(values), "max": max(values),
            "reasons": " | ".join(f"seed {run.seed}: {run.reason}" for run in cell if run.reason),
        })  # fmt: skip
    return pd.DataFrame(rows)


def page(title: str, runs: list[Run]) -> str:
    models, systems, tasks = _axes(runs)
    cells = {
        (row["model"], row["system"], row["task"]): row for row in summary(runs).to_dict("records")
    }
    figures = {
        (system, task): _figures(runs, system, task) for system, task in product(systems, tasks)
    }
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template(
        "comparison.html.jinja"
    )
    return template.render(
        title=title,
        count=len(runs),
        models=models,
        systems=systems,
        tasks=tasks,
        cells=cells,
        figures=figures,
    )


def _axes(runs: list[Run]) -> tuple[list[str], list[str], list[str]]:
    tasks = {run.task for run in runs}
    ordered = [task for task in TASK_ORDER if task in tasks] + sorted(tasks - set(TASK_ORDER))
    return sorted({run.model for run in runs}), sorted({run.system for run in runs}), ordered


def _figures(runs: list[Run], system: str, task: str) -> list[tuple[str, str]]:
    """(title, PNG in base 64) of each plot, with models side by side and seeds overlaid."""
    plots: dict[str, tuple[Plot, Columns]] = {}
    for run in sorted(runs, key=lambda run: (run.model, run.seed)):
        if (run.system, run.task) == (system, task):
            for name, (table, plot) in run.series.items():
                plots.setdefault(f"{name} {plot}", (plot, {}))[1].setdefault(run.model, []).append(
                    table
                )
    return [
        (plot.title, base64.b64encode(draw(plot, dict(part))).decode())
        for plot, columns in plots.values()
        for first in range(0, len(columns), MOST_COLUMNS)
        if (part := list(columns.items())[first : first + MOST_COLUMNS])
    ]
