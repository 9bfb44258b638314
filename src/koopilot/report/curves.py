"""A metric against a numeric setting that was swept, with a line for each method."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopilot.report import fonts, statistics
from koopilot.report.comparison import Run, by_seed, is_of_the_method
from koopilot.report.figures import DOTS_PER_INCH, plain, saved

ACROSS = 3  # panels
WIDE = 8  # the ratio of the ends of an axis, from which it is logarithmic
Lines = dict[str, dict[float, list[Run]]]  # for each method and value


def swept(runs: list[Run]) -> list[str]:
    """The settings that take several numbers."""
    values = defaultdict(set)
    for key, text in (item for run in runs for item in run.settings.items()):
        if (number := _number(text)) is not None:
            values[key].add(number)
    return sorted(key for key, numbers in values.items() if len(numbers) > 1)


def draw(runs: list[Run], key: str, metric: str, unit: str, format: str) -> bytes:
    """For one system and task, with a panel for each test. A bar is the seeds' 95% interval."""
    panels: dict[str, Lines] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for run in runs:
        if run.finished and (number := _number(run.settings.get(key, ""))) is not None:
            others = [one for one in run.settings if one != key]
            test = run.listed(one for one in others if not is_of_the_method(one))
            panels[test][run.named(filter(is_of_the_method, others))][number].append(run)
    methods = sorted({method for lines in panels.values() for method in lines})
    across, down = min(len(panels), ACROSS) or 1, math.ceil(len(panels) / ACROSS) or 1
    with fonts.able_to_show("".join([key, unit, *panels, *methods])):
        figure = Figure((3 + 3.2 * across, 0.6 + 3 * down), DOTS_PER_INCH, layout="constrained")
        axes, legend = figure.subplots(down, across, squeeze=False, sharey=True), {}
        for ax, (test, lines) in zip(axes.flat, sorted(panels.items()), strict=False):
            for method, points in lines.items():
                legend[plain(method)] = _line(ax, points, metric, methods.index(method))
            _x_axis(ax, sorted({x for points in lines.values() for x in points}))
            ax.set_xlabel(plain(key))
            ax.set_title(plain(test), fontsize=9)
            ax.grid(alpha=0.3)
        for ax in axes.flat[len(panels) :]:
            ax.set_axis_off()
        values = [x for run in runs if np.isfinite(x := run.metrics.get(metric, np.nan))]
        if values and max(values) > WIDE * min(values) > 0:
            axes[0, 0].set(yscale="log", ylim=(min(values) / 3, 3 * max(values)))
        for ax in axes[:, 0]:
            ax.set_ylabel(plain(metric.replace("_", " ") + (f"\n({unit})" if unit else "")))
        figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
        figure.suptitle(plain(f"{runs[0].system}: {runs[0].task}"), weight="bold")
        return saved(figure, format)


def _line(ax: Any, points: dict[float, list[Run]], metric: str, number: int) -> Any:
    x = sorted(points)
    found = np.array([statistics.typical([*by_seed(points[at], metric).values()]) for at in x])
    middle, low, high = np.where(np.isfinite(found), found, np.nan).T
    style = {"color": f"C{number % 10}", "marker": "osD^v<>"[number % 7], "capsize": 3}
    return ax.errorbar(x, middle, np.array([middle - low, high - middle]).clip(0), **style)


def _x_axis(ax: Any, values: list[float]) -> None:
    if values[-1] > WIDE * values[0] > 0:
        ax.set_xscale("log")
    if len(values) <= WIDE:
        ax.set_xticks(values, [f"{x:g}" for x in values])
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None
