"""A study as one table: a row for each method, with what its seeds tell."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopilot.report import statistics
from koopilot.tasks.task import Plot

TASK_ORDER = ("predict", "lqr", "pid", "servo", "mpc", "nmpc")
RANKED_BY = ("cost", "settling_time", "effort")
# These choose a controller. Any other setting of a task or a system changes the test itself.
DESIGN = ("horizon", "speed", "filter", "backend", "gains", "controller", "soft", "offset_free",
          "offset_gain", "Q_integral", "residuals", "u_preferred", "safe_input")  # fmt: skip
Cell = tuple[str, str, str, str]


@dataclass(frozen=True)
class Run:
    """`settings` are those in which it differs from other runs, as text."""

    system: str
    learner: str
    task: str
    settings: dict[str, str]
    seed: int
    sweep: str
    finished: bool
    success: bool
    reason: str
    headline: str
    metrics: dict[str, float]
    series: dict[str, tuple[pd.DataFrame, Plot]]
    units: dict[str, str] = field(default_factory=dict)

    @property
    def model(self) -> str:
        return self.named(key for key in self.settings if key.startswith("model."))

    @property
    def variant(self) -> str:
        """The settings of the system and the task."""
        return self.listed(key for key in self.settings if not key.startswith("model."))

    @property
    def label(self) -> str:
        return f"{self.model} ({self.variant})" if self.variant else self.model

    @property
    def method(self) -> str:
        return self.named(filter(is_of_the_method, self.settings))

    @property
    def test(self) -> str:
        """Only runs that share it are set against each other."""
        return self.listed(key for key in self.settings if not is_of_the_method(key))

    def listed(self, keys: Iterable[str]) -> str:
        return ", ".join(f"{key}={self.settings[key]}" for key in keys)

    def named(self, keys: Iterable[str]) -> str:
        return f"{self.learner} ({own})" if (own := self.listed(keys)) else self.learner


class Asked(NamedTuple):
    """None is a controller's cost or else the task's headline, and `linear` or else the first."""

    metric: str | None = None
    baseline: str | None = None

    def compared(self, runs: list[Run]) -> str:
        """The metric for runs of one system and task."""
        for name in (self.metric, "cost", *(run.headline for run in runs)):
            if any(name in run.metrics for run in runs):
                return str(name)
        return ""


def is_of_the_method(key: str) -> bool:
    block, name, *_ = *key.split("."), ""
    return block == "model" or (block == "task" and name in DESIGN)


def summary(runs: list[Run], asked: Asked | None = None) -> pd.DataFrame:
    """A row for each model, system, task and variant that was run, or that a sweep should have."""
    cells: dict[Cell, list[Run]] = defaultdict(list)
    for run in runs:
        cells[run.model, run.system, run.task, run.variant].append(run)
    planned, rows, asked = _planned(runs), [], asked or Asked()
    for model, system, task, variant in sorted({*cells, *planned}):
        cell = cells[model, system, task, variant]
        alike = [run for run in runs if (run.system, run.task) == (system, task)]
        done, headline = [run for run in cell if run.finished], _headline(alike)
        passed, values = sum(run.success for run in done), [*by_seed(done, headline).values()]
        units = {name: unit for run in alike for name, unit in run.units.items()}
        rows.append({
            "model": f"{model} ({variant})" if variant else model, "system": system, "task": task,
            "runs": len(done), "passed": passed,
            "pass_rate": passed / len(done) if done else np.nan,
            "crashed": len(cell) - len(done),
            "missing": len(planned[model, system, task, variant] - {run.seed for run in cell}),
            "metric": headline, "median": median(done, headline, alike),
            "min": min(values, default=np.nan), "max": max(values, default=np.nan),
            "reasons": " | ".join(f"seed {run.seed}: {run.reason}" for run in cell if run.reason),
            **{name: median(done, name, alike) for name in ("pass_mark", *RANKED_BY)},
            "learner": model, "variant": variant,
            "method": cell[0].method if cell else model, "test": cell[0].test if cell else variant,
            "metric_unit": units.get(headline, ""), "time_unit": units.get("settling_time", ""),
            "compared": (compared := asked.compared(alike)),
            "compared_unit": units.get(compared, ""),
            **_over_seeds(done, alike, compared, asked.baseline),
        })  # fmt: skip
    return pd.DataFrame(rows)


def by_seed(runs: Iterable[Run], metric: str) -> dict[int, float]:
    """A run that diverged, or whose design failed, counts as infinitely wrong."""
    return {run.seed: run.metrics.get(metric, np.inf) for run in runs if run.finished}


def median(done: list[Run], metric: str, alike: list[Run]) -> float:
    """NaN if runs of its kind have no such metric."""
    has = done and any(metric in run.metrics for run in alike)
    return float(np.median([*by_seed(done, metric).values()])) if has else np.nan


def axes(runs: list[Run]) -> tuple[list[str], list[str], list[str]]:
    tasks = {run.task for run in runs}
    ordered = [task for task in TASK_ORDER if task in tasks] + sorted(tasks - set(TASK_ORDER))
    return sorted({run.model for run in runs}), sorted({run.system for run in runs}), ordered


def _headline(alike: list[Run]) -> str:
    return next((run.headline for run in alike if run.headline), "")


def _over_seeds(
    done: list[Run], alike: list[Run], metric: str, baseline: str | None
) -> dict[str, object]:
    """The baseline is among the methods that met the same test."""
    others = [run for run in alike if done and run.finished and run.test == done[0].test]
    methods = sorted({run.method for run in others})
    wanted = (one for one in methods if (baseline or "linear") in (one, one.partition(" (")[0]))
    other = next(wanted, "" if baseline or not methods else methods[0])
    other = "" if done and other == done[0].method else other
    values = by_seed(done if metric else [], metric)
    against = statistics.paired(values, by_seed((r for r in others if r.method == other), metric))
    found: dict[str, object] = dict(
        zip(("mean", "mean_low", "mean_high"), statistics.typical([*values.values()]), strict=True)
    )
    found["baseline"] = other
    found |= zip(
        ("difference", "difference_low", "difference_high"), against.difference, strict=True
    )
    return found | {"seeds_lower": against.lower, "seeds_paired": against.seeds}


def _planned(runs: list[Run]) -> dict[Cell, set[int]]:
    """The seeds of each cell.

    A sweep runs every combination of what it varies; a lone run plans nothing.
    """

    def variants(some: list[Run], cell: tuple[str, ...]) -> list[str]:
        return sorted({run.variant for run in some if (run.model, run.system, run.task) == cell})

    sweeps = defaultdict(list)
    planned: dict[Cell, set[int]] = defaultdict(set)
    for run in runs:
        sweeps[run.sweep].append(run)
    for members in (members for sweep, members in sweeps.items() if sweep):
        for cell in product(*axes(members)):
            for variant in variants(members, cell) or variants(runs, cell)[:1] or [""]:
                planned[*cell, variant] |= {run.seed for run in members}
    return planned
