"""A sweep's verdicts. Each job leaves its own in the sweep's folder, whatever launched it."""

import json
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback

from koopilot.files import write_atomically

if TYPE_CHECKING:
    from koopilot.pipeline.schema import Job

SWEPT = "swept.json"


class Slot(NamedTuple):
    """A job's place in a sweep."""

    folder: Path
    number: int
    varied: tuple[str, ...] = ()  # those of its overrides that differ between the jobs

    @property
    def name(self) -> str:
        return self.folder.name

    def report(self, job: "Job", success: bool) -> None:
        verdict = json.dumps(job.tags | {"success": success})
        write_atomically(self.folder / "verdicts" / f"{self.number}.json", verdict)


def varied(folder: Path, overrides: list[str]) -> tuple[str, ...]:
    """A job's overrides of the keys that the sweep in this folder varies."""
    file = folder / SWEPT
    keys = json.loads(file.read_text("utf-8")) if file.exists() else []
    return tuple(word for word in overrides if word.partition("=")[0].lstrip("+") in keys)


class PrintGrid(Callback):
    def on_multirun_start(self, config: Any, **kwargs: Any) -> None:
        listed = config.hydra.sweeper.get("params") or {}
        words = [*(f"{key}={value}" for key, value in listed.items()), *config.hydra.overrides.task]
        parsed = {one.key_or_group: one for one in OverridesParser.create().parse_overrides(words)}
        keys = [key for key, one in parsed.items() if one.is_sweep_override()]
        write_atomically(Path(config.hydra.sweep.dir, SWEPT), json.dumps(keys))

    def on_multirun_end(self, config: Any, **kwargs: Any) -> None:
        files = Path(config.hydra.sweep.dir).glob("verdicts/*.json")
        ordered = sorted(files, key=lambda file: int(file.stem))
        if text := grid([json.loads(file.read_text("utf-8")) for file in ordered]):
            print(f"\n{text}", flush=True)


def grid(verdicts: list[dict[str, Any]]) -> str:
    """For each model, the jobs that passed in each system and task."""
    cells = defaultdict(list)
    for verdict in verdicts:
        cells[verdict["model"], verdict["system"], verdict["task"]].append(verdict["success"])
    models, systems, tasks = (list(dict.fromkeys(key[i] for key in cells)) for i in range(3))

    def shown(outcomes: list[bool]) -> str:
        if len(outcomes) == 1:
            return "PASS" if outcomes[0] else "FAIL"
        return f"{sum(outcomes)}/{len(outcomes)} pass" if outcomes else "-"

    blocks = []
    for model in models:
        rows = [[model, *tasks]]
        rows += [
            [system, *(shown(cells[model, system, task]) for task in tasks)] for system in systems
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        blocks.append("\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    return "\n\n".join(blocks)
