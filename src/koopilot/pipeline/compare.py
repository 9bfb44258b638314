"""The `koopilot-compare` command: runs in the MLflow store as a page, tables and figures."""

import argparse
import json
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

FORMATS = ("svg", "pdf", "png")


def main() -> None:
    console.take_any_text()
    parser = argparse.ArgumentParser(
        description="Write a page that compares logged runs, and its table as CSV and LaTeX."
    )
    parser.add_argument("--study", help="the MLflow experiment; default koopilot, or the only one")
    parser.add_argument("--sweep", help="only runs with this `sweep` tag, or `last`")
    parser.add_argument("--outputs", type=Path, default=Path("outputs"), help="where the store is")
    parser.add_argument(
        "--out", type=Path, help="the page, with the tables beside it; default OUTPUTS/STUDY.html"
    )
    parser.add_argument(
        "--metric", help="to compare by; default the cost, or else the task's error"
    )
    parser.add_argument("--baseline", help="the model to take differences from; default linear")
    parser.add_argument("--figures", choices=FORMATS, help="also write each figure as such a file")
    options = parser.parse_args()
    try:
        _write(options)
    except KoopilotError as error:
        sys.exit(f"error: {error}")


def _write(options: argparse.Namespace) -> None:
    from koopilot.checks import choice
    from koopilot.files import write_atomically
    from koopilot.pipeline.tracking import Store
    from koopilot.report import comparison, comparison_page, latex, tables

    store = Store(options.outputs)
    study = options.study or _usual_study(store)
    out = options.out or options.outputs / f"{study.replace('/', '_')}.html"
    out = out.with_suffix(".html") if out.suffix.lower() in (".csv", ".tex") else out
    runs, tex = collect(store, study, options.sweep), out.with_suffix(".tex")
    if options.metric is not None:
        choice("--metric", options.metric, sorted({name for run in runs for name in run.metrics}))
    if options.baseline is not None:
        names = {name for run in runs for name in (run.learner, run.method)}
        choice("--baseline", options.baseline, sorted(names))
    if tex.exists() and not tex.read_bytes().startswith(latex.MARK.encode()):
        raise SettingError(f"{tex} is not one of these tables, and is kept. Give another --out.")
    asked = comparison.Asked(options.metric, options.baseline)
    summary = comparison.summary(runs, asked)
    write_atomically(out.with_suffix(".csv"), tables.to_csv(summary))
    write_atomically(tex, latex.table(summary))
    write_atomically(out, comparison_page.page(study, runs, asked))
    print(f"{len(runs)} runs: {out}, {out.with_suffix('.csv')} and {tex}")
    if options.figures:
        folder = out.with_name(f"{out.stem}-figures")
        for name, content in comparison_page.figures(runs, asked, options.figures):
            write_atomically(folder / name, content)
        print(f"The figures are in {folder}")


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
        keys = (key for key in varied if varied[key][_scope(key, record)])
        settings = tuple((key, params[key]) for key in keys if params.get(key, "None") != "None")
        chosen[tags["system"], tags["model"], tags["task"], settings, int(tags["seed"])] = record
    return [
        Run(
            system,
            model,
            task,
            dict(settings),
            seed,
            sweep=record.data.tags["sweep"],
            finished=(finished := record.info.status == "FINISHED"),
            success=record.data.tags.get("success") == "true",
            reason=record.data.tags.get("reason", "" if finished else record.info.status.lower()),
            headline=record.data.tags.get("headline", ""),
            metrics={key: value for key, value in record.data.metrics.items() if value == value},
            series=_series(store, record) if finished and series else {},
            units=json.loads(record.data.tags.get("units", "{}")),
        )
        for (system, model, task, settings, seed), record in chosen.items()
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


def _scope(key: str, record: Any) -> tuple[str, ...]:
    """The runs that would agree in this setting, had nobody changed it."""
    tags, block = record.data.tags, key.partition(".")[0]
    return (tags["system"], tags[block]) if block in ("model", "task") else (tags["system"],)


def _varied(records: list[Any]) -> dict[str, dict[tuple[str, ...], bool]]:
    """For each setting and scope, whether it differs there. One that a run lacks is null."""
    keys = {key for record in records for key in record.data.params}
    # A task's own keys repeat those of system.control.
    keys = {key for key in keys if "." in key and not key.startswith("system.control.")}
    found = {}
    for key in sorted(keys - {"system.file", "model.file"} | {"trials"}):
        values = defaultdict(set)
        for record in filter(lambda record: record.data.params, records):
            values[_scope(key, record)].add(record.data.params.get(key, "None"))
        found[key] = defaultdict(bool, {scope: len(some) > 1 for scope, some in values.items()})
    return dict(found)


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
