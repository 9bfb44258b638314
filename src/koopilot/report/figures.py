"""Every figure, drawn from a task's table. One run and a whole sweep share the same code."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from koopilot.checks import Array
from koopilot.report import fonts
from koopilot.tasks.task import Plot

Columns = dict[str, list[pd.DataFrame]]  # a column's title, and the tables overlaid in it
MOST_PANELS = 8
DOTS_PER_INCH = 90


def draw(plot: Plot, columns: Columns) -> bytes:
    """A PNG with the columns side by side on shared axes."""
    with fonts.able_to_show("".join([plot.title, plot.x, *plot.ys, *columns])):
        return _draw(plot, columns)


def _draw(plot: Plot, columns: Columns) -> bytes:
    rows = min(len(plot.ys), MOST_PANELS)
    width = 1.6 + (5.2 if len(columns) == 1 else 2.5) * len(columns)
    height = 1.4 + (1.5 * rows if rows > 1 else 3.4 if len(columns) == 1 else 2.2)
    figure = Figure((width, height), dpi=DOTS_PER_INCH)
    # Fixed margins: a layout engine would double the time of a whole run.
    figure.subplots_adjust(
        0.95 / width, 0.55 / height, 1 - 0.25 / width, 1 - 0.85 / height, 0.08, 0.14
    )
    axes = figure.subplots(rows, len(columns), sharex=True, sharey="row", squeeze=False)
    KINDS[plot.kind](plot, list(columns.values()), axes)
    figure.suptitle(
        _plain(plot.title),
        x=0.1 / width,
        y=1 - 0.12 / height,
        ha="left",
        weight="bold",
        fontsize=min(12, 105 * width / max(len(plot.title), 1)),
    )
    for top, bottom, title in zip(axes[0], axes[-1], columns, strict=True):
        top.set_title(_plain(title), fontsize=10 if len(title) < 30 or len(columns) == 1 else 7)
        bottom.set_xlabel(_plain(plot.x))
    for left, name in zip(axes[:, 0], plot.ys, strict=False):
        left.set_ylabel(_plain(name), fontsize=10 if len(name) < 18 else 8)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", pil_kwargs={"compress_level": 3})
    return picture.getvalue()


def _lines(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    """One table shows each of its runs. Several show the first run of each."""
    truths, legend = plot.truths or [""] * len(plot.ys), {}
    alone = len(columns) == len(columns[0]) == 1
    drawn = [
        [run for t in tables for run in _runs(t)[: None if alone else 1]] for tables in columns
    ]
    for row, name, truth in zip(axes, plot.ys, truths, strict=False):
        curves: list[Array] = []
        known: list[Array] = []
        aimed = truth.endswith(" (target)")
        for ax, runs in zip(row, drawn, strict=True):
            for i, run in enumerate(runs):
                curves.append(run[name].to_numpy(float))
                shown = np.clip(curves[-1], -1e12, 1e12)
                label = (
                    plot.runs[i]
                    if alone and plot.runs
                    else "model"
                    if truth and not aimed
                    else "run"
                )
                (legend[label],) = ax.plot(run[plot.x], shown, f"C{i % 10}", lw=1.3)
                if truth and not (i and np.array_equal(run[truth], known[-1])):
                    known.append(run[truth].to_numpy(float))
                    (legend["target" if aimed else "true"],) = ax.plot(
                        run[plot.x], known[-1], "k--", lw=0.8, zorder=3
                    )
                    if name in plot.marks:
                        legend["pass mark"] = _shade(ax, run[plot.x], known[-1], plot.marks[name])
                if name in plot.bands and not i:
                    legend["90% band"] = _shade(
                        ax, run[plot.x], 0, run[plot.bands[name]].to_numpy()
                    )
            for level in plot.limits.get(name, ()):
                legend["band" if plot.x == "lag" else "limit"] = ax.axhline(
                    level, color="C3", ls=":", lw=1.2
                )
            ax.grid(alpha=0.3)
        if plot.log:
            row[0].set_yscale("log")
            low, high = np.log10(row[0].get_ylim())
            row[0].set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
            row[0].minorticks_off()
            row[0].yaxis.set_major_formatter("{x:.0e}")  # typeset powers take a tenth of a second
        else:
            low, high = view_limits(curves, known)
            near = [
                x for x in plot.limits.get(name, ()) if abs(x - (low + high) / 2) < 2 * (high - low)
            ]
            room = 0.06 * (high - low)
            row[0].set_ylim(
                min([low, *(x - room for x in near)]), max([high, *(x + room for x in near)])
            )
    legend.pop("run", None)
    if legend:
        place = {
            "loc": "upper right",
            "bbox_to_anchor": (1, 1 - 0.27 / axes[0, 0].figure.get_figheight()),
        }
        style = {
            "ncols": 4,
            "frameon": False,
            "fontsize": 8,
            "columnspacing": 1,
            "handlelength": 1.5,
        }
        axes[0, 0].figure.legend(legend.values(), legend, **place, **style)


def _shade(ax: Axes, x: pd.Series, middle: Any, half_width: Any) -> Any:
    return ax.fill_between(
        x, middle - half_width, middle + half_width, color="C2", alpha=0.25, lw=0
    )


def _runs(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [run for _, run in table.groupby("run")] if "run" in table else [table]


def view_limits(curves: Sequence[Array], known: Sequence[Array] = ()) -> tuple[float, float]:
    """Limits that hold the truth and the ordinary curves, and let a diverging one leave."""
    whole = [curve for curve in curves if np.all(np.abs(curve) < 1e100)]
    kept = [values[np.abs(values) < 1e100] for values in known]
    if whole:
        spans = [float(np.ptp(curve)) for curve in whole]
        usual = max([np.ptp(values) for values in kept if len(values)], default=0) or np.quantile(
            spans, 0.5, method="lower"
        )
        kept += [curve for curve, span in zip(whole, spans, strict=True) if span <= 5 * usual]
    values = np.concatenate(kept or [np.zeros(0)])
    if not len(values) or (not whole and np.ptp(values) == 0):  # all diverge: show how it begins
        values = np.concatenate(
            [values, *(curve[np.abs(curve) < 1e100][:5] for curve in curves), [0]]
        )
    margin = 0.08 * np.ptp(values) or 1.0
    return float(values.min() - margin), float(values.max() + margin)


def _contour(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    """The median over each column's tables, on one logarithmic scale."""
    grids = {
        i: pd.concat(tables).pivot_table(plot.value, plot.ys[0], plot.x, "median", dropna=False)
        for i, tables in enumerate(columns)
    }
    values = np.concatenate([grid.to_numpy(float).ravel() for grid in grids.values()])
    values = values[np.isfinite(values) & (values > 0)]
    low, high = np.log10(np.quantile(values, [0.02, 0.98])) if len(values) else (-16, -15)
    levels = np.logspace(np.floor(low), max(np.ceil(high), np.floor(low) + 1), 13)
    for i, grid in grids.items():
        z = np.clip(grid.to_numpy(float), levels[0] * 1.01, levels[-1] * 0.99)
        filled = axes[0, i].contourf(grid.columns, grid.index, z, levels, norm=LogNorm())
    bar = filled.figure.colorbar(
        filled, ax=axes, format="%.0e", pad=0.02, fraction=0.2 / len(columns)
    )
    bar.set_ticks(10.0 ** np.arange(np.floor(low), np.ceil(high) + 1))
    bar.minorticks_off()


def _starts(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    for ax, tables in zip(axes[0], columns, strict=True):
        table = pd.concat(tables)
        for value, style, label in ((1, "C0o", "settles"), (0, "C3x", "fails")):
            part = table[table[plot.value] == value]
            ax.plot(
                part[plot.x],
                part[plot.ys[0]],
                style,
                ms=5,
                alpha=max(0.25, 1 / len(tables)),
                label=label,
            )
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)


def _spectrum(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax: Axes
    for ax, tables in zip(axes[0], columns, strict=True):
        ax.plot(circle.real, circle.imag, "k--", lw=0.8)
        for table in tables:
            ax.plot(table[plot.x], table[plot.ys[0]], "x")
        ax.set(xlim=(-1.2, 1.4), ylim=(-1.2, 1.2), aspect="equal")


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


KINDS: dict[str, Callable[[Plot, list[list[pd.DataFrame]], Any], None]] = {
    "lines": _lines,
    "contour": _contour,
    "starts": _starts,
    "spectrum": _spectrum,
}
