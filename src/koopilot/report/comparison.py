"""A sweep as one self-contained page and one table."""

import base64
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from koopilot.report.figures import Columns, draw
from koopilot.report.pages import render
from koopilot.tasks.task import Plot

TASK_ORDER = ("predict", "lqr", "pid", "servo", "mpc", "nmpc")
RANKED_BY = ("cost", "settling_time", "effort")
MOST_COLUMNS = 6
Cell = tuple[str, str, str, str]


@dataclass(frozen=True)
class Run:
    system: str
    model: str
    task: str
    variant: str  # the settings of the system or the task that differ between runs
    seed: int
    sweep: str
    finished: bool
    success: bool
    reason: str
    headline: str
    metrics: dict[str, float]
    series: dict[str, tuple[pd.DataFrame, Plot]]

    @property
    def label(self) -> str:
        return f"{self.model} ({self.variant})" if self.variant else self.model


def summary(runs: list[Run]) -> pd.DataFrame:
    """A row for each model, system, task and variant that was run, or that a sweep should have."""
    cells: dict[Cell, list[Run]] = defaultdict(list)
    for run in runs:
        cells[run.model, run.system, run.task, run.variant].append(run)
    planned, rows = _planned(runs), []
    headlines = {run.task: run.headline for run in runs if run.headline}
    for model, system, task, variant in sorted({*cells, *planned}):
        cell = cells[model, system, task, variant]
        done = [run for run in cell if run.finished]
        passed, values = sum(run.success for run in done), _values(done, headlines.get(task, ""))
        rows.append({
            "model": f"{model} ({variant})" if variant else model, "system": system, "task": task,
            "runs": len(done), "passed": passed,
            "pass_rate": passed / len(done) if done else np.nan,
            "crashed": len(cell) - len(done),
            "missing": len(planned[model, system, task, variant] - {run.seed for run in cell}),
            "metric": headlines.get(task, ""),
            "median": np.median(values), "min": min(values), "max": max(values),
            "reasons": " | ".join(f"seed {run.seed}: {run.reason}" for run in cell if run.reason),
            **{name: _median(done, name, runs, task) for name in ("pass_mark", *RANKED_BY)},
            "learner": model, "variant": variant,
        })  # fmt: skip
    return pd.DataFrame(rows)


def page(title: str, runs: list[Run]) -> str:
    models, systems, tasks = _axes(runs)
    rows, cells, rankings = summary(runs).to_dict("records"), defaultdict(list), defaultdict(list)
    for row in rows:
        cells[row["learner"], row["system"], row["task"]].append(row)
    for row in sorted(
        rows, key=lambda row: [-row["pass_rate"], *(row[name] for name in RANKED_BY)]
    ):
        if not np.isnan(row["cost"]):
            rankings[row["system"], row["task"]].append(row)
    ran = sorted(
        {(run.system, run.task) for run in runs}, key=lambda key: (key[0], tasks.index(key[1]))
    )
    return render(
        "comparison.html.jinja",
        title=title,
        count=len(runs),
        models=models,
        systems=systems,
        tasks=tasks,
        cells=cells,
        rankings=rankings,
        figures={(system, task): _figures(runs, system, task) for system, task in ran},
    )


def _planned(runs: list[Run]) -> dict[Cell, set[int]]:
    """The seeds of each cell.

    A sweep runs every combination of what it varies; a lone run plans nothing.
    """
    sweeps = defaultdict(list)
    planned: dict[Cell, set[int]] = defaultdict(set)
    for run in runs:
        sweeps[run.sweep].append(run)
    for members in (members for sweep, members in sweeps.items() if sweep):
        for model, system, task in product(*_axes(members)):
            variants = {
                run.variant
                for run in members
                if (run.model, run.system, run.task) == (model, system, task)
            }
            elsewhere = {
                run.variant
                for run in runs
                if (run.model, run.system, run.task) == (model, system, task)
            }
            for variant in variants or sorted(elsewhere)[:1] or [""]:
                planned[model, system, task, variant] |= {run.seed for run in members}
    return planned


def _values(done: list[Run], metric: str) -> list[float]:
    """A run that diverged, or whose design failed, counts as infinitely wrong."""
    return [run.metrics.get(metric, np.inf) for run in done] or [np.nan]


def _median(done: list[Run], metric: str, runs: list[Run], task: str) -> float:
    """NaN if this task has no such metric."""
    has = any(metric in run.metrics for run in runs if run.task == task)
    return float(np.median(_values(done, metric))) if has else np.nan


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
                key = f"{name} {plot.ys} {plot.limits if name == 'response' else ''}"
                plots.setdefault(key, (plot, {}))[1].setdefault(run.label, []).append(table)
    return [
        (plot.title, base64.b64encode(draw(plot, dict(part))).decode())
        for plot, columns in plots.values()
        for first in range(0, len(columns), MOST_COLUMNS)
        if (part := list(columns.items())[first : first + MOST_COLUMNS])
    ]
