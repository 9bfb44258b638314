"""A study as one self-contained page, and its figures as files."""

import base64
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from koopilot.report import curves
from koopilot.report.comparison import RANKED_BY, Asked, Run, axes, median, summary
from koopilot.report.figures import Columns, draw
from koopilot.report.pages import render
from koopilot.tasks.task import Plot

MOST_COLUMNS = 6
IN_PLANT_UNITS = r"(final_error|rms_error|rmse)_x\d"  # the errors that a run's report gives


class Picture(NamedTuple):
    name: str
    caption: str
    draw: Callable[[str], bytes]  # in a format


def page(title: str, runs: list[Run], asked: Asked) -> str:
    models, systems, tasks = axes(runs)
    rows, cells = summary(runs, asked).to_dict("records"), defaultdict(list)
    for row in rows:
        cells[row["learner"], row["system"], row["task"]].append(row)
    parts = [
        {
            "system": alike[0].system,
            "task": alike[0].task,
            "rankings": _rankings(rows, alike),
            "units": {name: unit for run in alike for name, unit in run.units.items()},
            "figures": [
                (one.caption, base64.b64encode(one.draw("png")).decode())
                for one in _pictures(alike, asked)
            ],
        }
        for alike in _by_system_and_task(runs)
    ]
    grid = {"models": models, "systems": systems, "tasks": tasks, "cells": cells}
    return render("comparison.html.jinja", title=title, count=len(runs), parts=parts, **grid)


def figures(runs: list[Run], asked: Asked, format: str) -> Iterator[tuple[str, bytes]]:
    """Those of the page, each with a name for its file."""
    for alike in _by_system_and_task(runs):
        for one in _pictures(alike, asked):
            name = re.sub(r"[^\w-]", "_", f"{alike[0].system}-{alike[0].task}-{one.name}")
            yield f"{name}.{format}", one.draw(format)


def _by_system_and_task(runs: list[Run]) -> list[list[Run]]:
    _, systems, tasks = axes(runs)
    groups = (
        [run for run in runs if (run.system, run.task) == (system, task)]
        for system in systems
        for task in tasks
    )
    return list(filter(None, groups))


def _rankings(rows: list[Any], alike: list[Run]) -> dict[str, list[dict[str, Any]]]:
    """For each test. A row gains the medians of the further `columns`."""
    names = {name for run in alike for name in run.metrics}
    columns = [name for name in RANKED_BY if name in names]
    columns += sorted(name for name in names if re.fullmatch(IN_PLANT_UNITS, name))
    found = defaultdict(list)
    for row in rows:
        if row["runs"] and (row["system"], row["task"]) == (alike[0].system, alike[0].task):
            done = [run for run in alike if run.label == row["model"] and run.finished]
            medians = {name: median(done, name, alike) for name in columns}
            found[row["test"]].append(row | {"columns": medians})
    for ranking in found.values():
        ranking.sort(key=lambda row: (-row["pass_rate"], row["mean"], *row["columns"].values()))
    return dict(sorted(found.items()))


def _pictures(alike: list[Run], asked: Asked) -> Iterator[Picture]:
    """The curves, and then each plot with the methods of one test side by side."""
    metric = asked.compared(alike)
    unit = next((run.units[metric] for run in alike if metric in run.units), "")
    for key in curves.swept(alike) if metric else ():
        caption = f"{metric.replace('_', ' ').capitalize()} against {key}, with 95% intervals"
        yield Picture(key, caption, partial(curves.draw, alike, key, metric, unit))
    plots: dict[tuple[str, ...], tuple[Plot, Columns]] = {}
    for run in sorted(alike, key=lambda run: (run.test, run.method, run.seed)):
        for name, (table, plot) in run.series.items():
            kind = name, run.test, f"{plot.ys} {plot.limits if name == 'response' else ''}"
            plots.setdefault(kind, (plot, {}))[1].setdefault(run.method, []).append(table)
    count: dict[str, int] = defaultdict(int)
    for (name, test, _), (plot, columns) in plots.items():
        for first in range(0, len(columns), MOST_COLUMNS):
            part, count[name] = dict([*columns.items()][first:][:MOST_COLUMNS]), count[name] + 1
            caption = f"{plot.title}, with {test}" if test else plot.title
            yield Picture(f"{name}-{count[name]}", caption, partial(draw, plot, part))
