"""A run's folder, which never holds half a result or the files of two runs."""

import itertools
import json
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock
from omegaconf import OmegaConf

from koopilot.files import write_atomically
from koopilot.model.model import Predictor
from koopilot.report import run as report
from koopilot.report import tables
from koopilot.tasks.task import Plot, Result, Series

log = logging.getLogger(__name__)
MANIFEST, METRICS = "manifest.json", "metrics.json"
FOLDER_FORMAT = 1


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden place to write a run, on the same disk as its folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".staging-", dir=folder) as draft:
        yield Path(draft)


def write(
    draft: Path,
    settings: dict[str, Any],
    model: Predictor,
    result: Result,
    about: report.About,
    diagrams: Series,
) -> list[str]:
    """Every file of a run. Returns their names."""
    model.save(draft / "model.npz")
    if (controller := result.stored) is not None:
        controller.failure = result.reason
        controller.save(draft / "controller.npz")
    write_atomically(draft / "config.yaml", OmegaConf.to_yaml(settings))
    pictures = {}
    series = {
        name: (table, replace(plot, time_unit=about.time_unit))
        for name, (table, plot) in (result.series | diagrams | _losses(model)).items()
    }
    for name, (table, plot) in series.items():
        write_atomically(draft / f"{name}.csv", tables.to_csv(table))
        if settings["figures"]:
            from koopilot.report.figures import draw

            pictures[name] = draw(plot, {about.caption: [table]})
            write_atomically(draft / f"{name}.png", pictures[name])
    if model.training.candidates:
        compared = pd.DataFrame(model.training.candidates)
        write_atomically(draft / "candidates.csv", tables.to_csv(compared))
    write_atomically(draft / "report.html", report.page(about, model, result, pictures))
    numbers = {
        name: value if np.isfinite(value) else None for name, value in result.metrics.items()
    }
    outcome = {"success": result.success, "reason": result.reason, "notes": " ".join(result.notes)}
    write_atomically(draft / METRICS, json.dumps(outcome | numbers, indent=2, allow_nan=False))
    files = sorted(file.name for file in draft.iterdir())
    plots = {name: asdict(series[name][1]) for name in result.series}
    manifest = {"koopilot_run": FOLDER_FORMAT, "files": files, "plots": plots}
    write_atomically(draft / MANIFEST, json.dumps(manifest, indent=2))
    return [MANIFEST, *files]


def publish(draft: Path, folder: Path, names: list[str]) -> None:
    """Bring the run in, metrics.json last. An earlier run's files move out, metrics.json first."""
    with FileLock(folder / ".lock"):
        old = {*names, *_manifest(folder).get("files", [])}
        leaving = [file for file in folder.iterdir() if file.name in old]
        if leaving:
            places = (Path(f"{folder.resolve()}.previous-{i}") for i in itertools.count(1))
            aside = next(place for place in places if not place.exists())
            aside.mkdir()
            for file in sorted(
                leaving, key=lambda file: (file.name != METRICS, file.name == MANIFEST)
            ):
                shutil.move(file, aside)
            log.warning("The earlier files in %s are now in %s.", folder, aside)
        for name in sorted(names, key=lambda name: name == METRICS):
            shutil.copyfile(draft / name, draft / ".copy")  # the draft still goes to MLflow
            (draft / ".copy").replace(folder / name)


def read_series(folder: Path) -> Series:
    plots = _manifest(folder).get("plots", {})
    return {
        name: (tables.read_csv(folder / f"{name}.csv"), Plot(**plot))
        for name, plot in plots.items()
    }


def failure_beside(controller: Path) -> str:
    """Why the run failed whose folder holds this file. One of format 2 does not say so."""
    if controller.name not in _manifest(controller.parent).get("files", []):
        return ""
    try:
        return str(json.loads(controller.with_name(METRICS).read_text("utf-8"))["reason"])
    except (OSError, ValueError, KeyError, TypeError):
        return ""


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) and "koopilot_run" in manifest else {}


def _losses(model: Predictor) -> Series:
    curves = {
        f"{stage} loss": pd.Series(values)
        for stage, values in sorted(model.training.losses.items())
        if len(values) > 1  # a projection takes one step, and has no curve
    }
    if not curves:
        return {}
    table = pd.DataFrame(curves).rename_axis("iteration").reset_index()
    return {"losses": (table, Plot("Training", "lines", "iteration", list(curves), log=True))}
