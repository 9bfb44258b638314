"""Every figure, drawn from a task's table. One run and a whole sweep share the same code."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from koopilot.checks import Array
from koopilot.report import fonts
from koopilot.tasks.task import Plot

Columns = dict[str, list[pd.DataFrame]]  # a column's title, and the tables overlaid in it
MOST_PANELS = 8
DOTS_PER_INCH = 90
ALIKE = 2.5  # columns share a scale if none would then fill less of its height than one over this
OWN_SCALE: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": 7, "style": "italic"}


def draw(plot: Plot, columns: Columns, format: str = "png") -> bytes:
    """The columns side by side, on the same axes where that hides nothing."""
    texts = "".join([plot.title, plot.x, *plot.ys, *columns])
    # With its place fixed, no title is measured against the ticks.
    with fonts.able_to_show(texts), rc_context({"axes.titley": 1.0}):
        return saved(_draw(plot, columns), format)


def saved(figure: Figure, format: str) -> bytes:
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if format == "png" else {}
    figure.savefig(picture := io.BytesIO(), format=format, **options)
    return picture.getvalue()


def _draw(plot: Plot, columns: Columns) -> Figure:
    rows = min(len(plot.ys), MOST_PANELS)
    width = 1.6 + (5.2 if len(columns) == 1 else 2.5) * len(columns)
    height = 1.4 + (1.5 * rows if rows > 1 else 3.4 if len(columns) == 1 else 2.2)
    figure = Figure((width, height), dpi=DOTS_PER_INCH)
    # Fixed margins: a layout engine would double the time of a whole run.
    curves = plot.kind == "lines"
    gap = 0.25 if curves else 0.08
    figure.subplots_adjust(
        0.95 / width, 0.55 / height, 1 - 0.25 / width, 1 - 0.85 / height, gap, 0.14
    )
    shared: dict[str, Any] = {"sharex": "col"} if curves else {"sharex": True, "sharey": "row"}
    axes = figure.subplots(rows, len(columns), squeeze=False, **shared)
    KINDS[plot.kind](plot, list(columns.values()), axes)
    figure.suptitle(
        plain(plot.title),
        x=0.1 / width,
        y=1 - 0.12 / height,
        ha="left",
        weight="bold",
        fontsize=min(12, 105 * width / max(len(plot.title), 1)),
    )
    for top, bottom, title in zip(axes[0], axes[-1], columns, strict=True):
        top.set_title(plain(title), fontsize=10 if len(title) < 30 or len(columns) == 1 else 7)
        bottom.set_xlabel(plain(_with_time_unit(plot.x, plot)))
    for left, name in zip(axes[:, 0], plot.ys, strict=False):
        left.set_ylabel(plain(_with_time_unit(name, plot)), fontsize=10 if len(name) < 18 else 8)
    return figure


def _lines(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    """One table shows each of its runs. Several show the first run of each."""
    truths, legend = plot.truths or [""] * len(plot.ys), dict[str, Any]()
    alone = len(columns) == len(columns[0]) == 1
    drawn = [
        [run for t in tables for run in _runs(t)[: None if alone else 1]] for tables in columns
    ]
    for row, name, truth in zip(axes, plot.ys, truths, strict=False):
        panels = zip(row, drawn, strict=True)
        views = np.array(
            [_panel(ax, plot, runs, name, truth, alone, legend) for ax, runs in panels]
        )
        if plot.log:  # decades have room for all
            for ax in row[1:]:
                row[0].update_datalim(ax.dataLim.get_points())
                ax.sharey(row[0])
        elif np.ptp(views) <= ALIKE * np.ptp(views, axis=1).min():
            views[:] = views.min(), views.max()
        else:
            for ax in row:
                ax.text(0.98, 0.97, "own scale", transform=ax.transAxes, **OWN_SCALE)
        for ax, view in zip(row, views, strict=True):
            if plot.log:
                ax.set_yscale("log")
                low, high = np.log10(ax.get_ylim())
                view = 10 ** np.floor(low), 10 ** np.ceil(high)
                ax.minorticks_off()
                ax.yaxis.set_major_formatter("{x:.0e}")  # typeset powers take a tenth of a second
            ax.set_ylim(*view)
    if list(legend) in (["model"], ["response"]):  # the title says what a lone curve is
        legend.clear()
    if legend:
        figure = axes[0, 0].figure
        place = {"loc": "upper right", "bbox_to_anchor": (1, 1 - 0.27 / figure.get_figheight())}
        style = {"ncols": 4, "frameon": False, "fontsize": 8, "columnspacing": 1}
        figure.legend(legend.values(), legend, handlelength=1.5, **place, **style)


def _panel(
    ax: Axes,
    plot: Plot,
    runs: list[pd.DataFrame],
    name: str,
    truth: str,
    alone: bool,
    legend: dict[str, Any],
) -> tuple[float, float]:
    """Draws the column `name` of each run, and adds to the legend. Returns its view's limits."""
    curves, known, aimed = list[Array](), list[Array](), truth.endswith(" (target)")
    usual = "response" if any(one.endswith(" (target)") for one in plot.truths) else "model"
    usual += ", a colour for each run" * (len(runs) > 1)
    for i, run in enumerate(runs):
        x = run[plot.x]
        curves.append(run[name].to_numpy(float))
        label = plot.runs[i] if alone and plot.runs else usual
        (legend[label],) = ax.plot(x, np.clip(curves[-1], -1e12, 1e12), f"C{i % 10}", lw=1.3)
        if truth and not (i and np.array_equal(run[truth], known[-1], equal_nan=True)):
            known.append(run[truth].to_numpy(float))
            (legend["target" if aimed else "true"],) = ax.plot(
                x, known[-1], "k--", lw=0.8, zorder=3
            )
            if name in plot.marks:
                legend["pass mark"] = _shade(ax, x, known[-1], plot.marks[name])
        if name in plot.bands and not i:
            legend["90% band"] = _shade(ax, x, 0, run[plot.bands[name]].to_numpy())
        if name in plot.ranges and not i:
            low, high = (run[column] for column in plot.ranges[name])
            legend["posterior samples"] = _shade(ax, x, (low + high) / 2, (high - low) / 2)
    levels = plot.limits.get(name, ())
    for level in levels:
        legend["99% band" if plot.x == "lag" else "limit"] = ax.axhline(
            level, color="C3", ls=":", lw=1.2
        )
    ax.grid(alpha=0.3)
    if plot.x == "frequency":
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()  # they take as long as the rest of the figure
        curves = [np.concatenate(curves)[np.isfinite(np.concatenate(curves))]]
    low, high = view_limits(curves, known)
    near = [x for x in levels if abs(x - (low + high) / 2) < 2 * (high - low)]
    room = 0.06 * (high - low)
    return min([low, *(x - room for x in near)]), max([high, *(x + room for x in near)])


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


def _path(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    """Each table's first run is the machine's, and its second the reference."""
    for ax, tables in zip(axes[0], columns, strict=True):
        for i, (machine, reference) in enumerate(map(_runs, tables)):
            ax.plot(machine[plot.x], machine[plot.ys[0]], f"C{i % 10}", lw=2, label=plot.runs[0])
            ax.plot(reference[plot.x], reference[plot.ys[0]], "k--", lw=0.8, label=plot.runs[1])
        ax.plot(machine[plot.x][:1], machine[plot.ys[0]][:1], "ko", label="start")
        for name, limit in ((plot.x, ax.set_xlim), (plot.ys[0], ax.set_ylim)):
            limit(view_limits([machine[name].to_numpy(float)], [reference[name].to_numpy(float)]))
        ax.grid(alpha=0.3)
    entries = {label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    ax.figure.legend(entries.values(), entries, loc="upper right", ncols=3, frameon=False)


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


def _roots(plot: Plot, columns: list[list[pd.DataFrame]], axes: Any) -> None:
    """Where they span decades, the real axis is logarithmic beyond the slowest."""
    for ax, tables in zip(axes[0], columns, strict=True):
        table = pd.concat(tables)
        for value, style, label in ((0, "C0x", "pole"), (1, "C1o", "zero")):
            part = table[table[plot.value] == value]
            ax.plot(part[plot.x], part[plot.ys[0]], style, mfc="none", ms=8, mew=1.5, label=label)
        sizes = np.abs(table[plot.x].to_numpy())
        if (slowest := sizes[sizes > 1e-4 * sizes.max()].min(initial=np.inf)) < sizes.max() / 30:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(slowest)))
            ax.xaxis.set_major_formatter("{x:g}")
        ax.axvline(0, color="k", lw=0.8)
        ax.margins(0.1)
        ax.grid(alpha=0.3)
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)


def _with_time_unit(name: str, plot: Plot) -> str:
    units = {"time": "{}", "frequency": "rad/{}"}
    units |= {"real": "1/{}", "imaginary": "rad/{}"} if plot.kind == "roots" else {}
    unit = plot.time_unit or ("" if name == "time" else "unit of time")
    return f"{name} ({units[name].format(unit)})" if name in units and unit else name


def plain(text: str) -> str:
    return text.replace("$", r"\$")


KINDS: dict[str, Callable[[Plot, list[list[pd.DataFrame]], Any], None]] = {
    "lines": _lines,
    "path": _path,
    "contour": _contour,
    "starts": _starts,
    "spectrum": _spectrum,
    "roots": _roots,
}
