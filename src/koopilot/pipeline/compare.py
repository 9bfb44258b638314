"""The `koopilot-compare` command: runs in the MLflow store as a page and a CSV."""

import argparse
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from koopilot.errors import KoopilotError, SettingError
from koopilot.pipeline import console

if TYPE_CHECKING:
    from koopilot.pipeline.tracking import Store
    from koopilot.report.comparison import Run


def main() -> None:
    console.take_any_text()
    parser = argparse.ArgumentParser(
        description="Write a comparison page and a CSV of logged runs."
    )
    parser.add_argument("--study", help="the MLflow experiment; default koopilot, or the only one")
    parser.add_argument("--sweep", help="only runs with this `sweep` tag, or `last`")
    parser.add_argument("--outputs", type=Path, default=Path("outputs"), help="where the store is")
    parser.add_argument(
        "--out", type=Path, help="the page, with the CSV beside it; default OUTPUTS/STUDY.html"
    )
    options = parser.parse_args()

    from koopilot.files import write_atomically
    from koopilot.pipeline.tracking import Store
    from koopilot.report import comparison, tables

    try:
        store = Store(options.outputs)
        study = options.study or _usual_study(store)
        out = options.out or options.outputs / f"{study.replace('/', '_')}.html"
        out = out.with_suffix(".html") if out.suffix.lower() == ".csv" else out
        runs = collect(store, study, options.sweep)
        write_atomically(out.with_suffix(".csv"), tables.to_csv(comparison.summary(runs)))
        write_atomically(out, comparison.page(study, runs))
    except KoopilotError as error:
        sys.exit(f"error: {error}")
    print(f"{len(runs)} runs: {out} and {out.with_suffix('.csv')}")


def collect(
    store: "Store", study: str, sweep: str | None = None, series: bool = True
) -> list["Run"]:
    """The newest run of each job, a finished one if there is one."""
    from koopilot.report.comparison import Run

    records = _search(store, study)
    if sweep == "last":
        sweep = next(
            (r.data.tags["sweep"] for r in reversed(records) if r.data.tags["sweep"]), sweep
        )
    records = [record for record in records if sweep in (None, record.data.tags["sweep"])]
    if not records:
        raise SettingError(
            f"The study {study!r} has no runs{f' in sweep {sweep!r}' if sweep else ''}."
        )
    varied, chosen = _varied(records), {}
    for record in sorted(records, key=lambda record: record.info.status == "FINISHED"):
        tags, params = record.data.tags, record.data.params
        keys = [key for key in varied[_cell(record)] if params[key] != "None"]
        of_model, of_job = (
            [f"{key}={params[key]}" for key in keys if key.startswith("model.") == own]
            for own in (True, False)
        )
        model = f"{tags['model']} ({', '.join(of_model)})" if of_model else tags["model"]
        chosen[tags["system"], model, tags["task"], ", ".join(of_job), int(tags["seed"])] = record
    return [
        Run(
            *job,
            sweep=record.data.tags["sweep"],
            finished=(finished := record.info.status == "FINISHED"),
            success=record.data.tags.get("success") == "true",
            reason=record.data.tags.get("reason", "" if finished else record.info.status.lower()),
            headline=record.data.tags.get("headline", ""),
            metrics={key: value for key, value in record.data.metrics.items() if value == value},
            series=_series(store, record) if finished and series else {},
        )
        for job, record in chosen.items()
    ]


def _studies(store: "Store") -> dict[str, str]:
    with store.reaching():
        return {found.name: found.experiment_id for found in store.client.search_experiments()}


def _usual_study(store: "Store") -> str:
    names = sorted(_studies(store).keys() - {"Default"})
    if len(names) > 1 and "koopilot" not in names:
        raise SettingError(f"Choose one of the studies with --study: {', '.join(names)}.")
    return names[0] if len(names) == 1 else "koopilot"


def _search(store: "Store", study: str) -> list[Any]:
    """Oldest first."""
    from koopilot.checks import choice

    experiments = _studies(store)
    choice("--study", study, experiments)
    records, token = [], None
    while True:
        with store.reaching():
            page = store.client.search_runs([experiments[study]], page_token=token)
        records += [record for record in page if "fingerprint" in record.data.tags]
        if not (token := page.token):
            return sorted(records, key=lambda record: record.info.start_time)


def _cell(record: Any) -> tuple[str, ...]:
    return tuple(record.data.tags[key] for key in ("system", "model", "task"))


def _varied(records: list[Any]) -> dict[tuple[str, ...], list[str]]:
    """The settings that differ within each cell, among those that all its runs have."""
    cells = defaultdict(list)
    for record in records:
        cells[_cell(record)].append(record.data.params)
    varied = {}
    for cell, runs in cells.items():
        shared = set.intersection(*map(set, runs))
        # A task's own keys repeat those of system.control.
        keys = (key for key in shared if "." in key and not key.startswith("system.control."))
        varied[cell] = sorted(key for key in keys if len({params[key] for params in runs}) > 1)
    return varied


def _series(store: "Store", record: Any) -> dict[str, Any]:
    from mlflow.exceptions import MlflowException

    from koopilot.pipeline.folder import read_series

    with tempfile.TemporaryDirectory() as scratch:
        try:
            return read_series(
                Path(store.client.download_artifacts(record.info.run_id, "", scratch))
            )
        except (MlflowException, OSError):
            print(f"The files of {record.info.run_name} are gone.", file=sys.stderr)
            return {}
