"""The `koopilot-inspect` command: what a log holds, a plot of it, and a rig.yaml to start from."""

import argparse
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from koopilot.errors import KoopilotError, SettingError
from koopilot.pipeline import console

if TYPE_CHECKING:
    from koopilot.data.survey import Survey


def main() -> None:
    console.take_any_text()
    parser = argparse.ArgumentParser(
        description="Describe a log, plot it, and write a rig.yaml for it."
    )
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("log", nargs="?", help="a file, or a glob in quotes")
    given.add_argument("--example", action="store_true", help="copy an example log here, to try")
    parser.add_argument(
        "--out", type=Path, help="the YAML file; default rig.yaml, or a new name if that is taken"
    )
    parser.add_argument("--sheet")
    parser.add_argument("--encoding")
    parser.add_argument("--decimal", choices=".,")
    options = parser.parse_args()

    from koopilot.data.logs import matches
    from koopilot.data.survey import survey
    from koopilot.files import write_atomically
    from koopilot.pipeline.rig_file import rig_file

    reading = {key: getattr(options, key) for key in ("sheet", "encoding", "decimal")}
    try:
        options.log = _example() if options.example else options.log
        found, out = survey(matches(options.log)[0], **reading), _unused(options.out)
        print(description(found))
        if picture := _plot(found):
            write_atomically(out.with_suffix(".png"), picture)
            print(f"\nA plot is in {out.with_suffix('.png')}.")
        log = os.path.expanduser(options.log)
        path = log if os.path.isabs(log) else os.path.relpath(log, out.parent)
        write_atomically(out, rig_file(found, path, reading))
    except KoopilotError as error:
        sys.exit(f"error: {error}")
    print(
        f"Check the guesses in {out}, then run:\n\n    koopilot "
        f"{shlex.quote(f'system={out}')} task=predict"
    )


def _example() -> str:
    from koopilot.files import write_atomically
    from koopilot.pipeline.shipped import EXAMPLES

    log = EXAMPLES / "flexible_arm.csv"
    if (here := Path(log.name)).exists() and here.read_bytes() != log.read_bytes():
        raise SettingError(f"{here} is there already, and is not the example. Try another folder.")
    write_atomically(here, log.read_bytes())
    return log.name


def listing(path: Any) -> str:
    """For a run that was not told which columns to use."""
    from koopilot.data.logs import matches
    from koopilot.data.survey import survey

    found = survey(matches(path)[0])
    names = ", ".join(repr(channel.name) for channel in found.channels)
    return f"{found.source} has the columns {names}. `koopilot-inspect` on it writes a rig.yaml."


def description(found: "Survey") -> str:
    import numpy as np
    import pandas as pd

    from koopilot.data.table import bare

    rows = []
    for channel in found.channels:
        x = found.seconds if channel.role == "time" else channel.values
        known = np.zeros(0) if x is None else x[np.isfinite(x)]
        span = (
            f"{known.min():.6g} to {known.max():.6g}"
            if len(known)
            else "text"
            if x is None
            else "empty"
        )
        unit = "s" if channel.role == "time" else channel.unit
        missing = "" if x is None else len(x) - len(known)
        rows.append([bare(channel.name), unit, span, missing, *channel.guess[:3]])
    header = ["column", "unit", "range", "missing", "guess", "how sure", "why"]
    table = pd.DataFrame(rows, columns=header).to_string()
    notices = list(dict.fromkeys(found.notices))
    if loop := found.feedback():
        u, y = (bare(channel.name) for channel in loop[:2])
        notices.append(f"A controller seems to have set {u} from {y}. Such a log will do.")
    length = max((len(c.values) for c in found.channels if c.values is not None), default=0)
    clock = "no even sample time was found"
    if found.dt:
        clock = f"sample time {found.dt:g} s, {found.gaps} gap(s)"
    lines = [f"{found.source}: {length:,} rows, {clock}", "", table]
    return "\n".join(lines + [""] * bool(notices) + [f"Note: {notice}" for notice in notices])


def _unused(asked: Path | None) -> Path:
    if asked is not None and asked.suffix.lower() not in (".yaml", ".yml"):
        raise SettingError(f"--out must end in .yaml, unlike {asked}.")
    for place in (
        [asked]
        if asked
        else (Path("rig.yaml" if k == 1 else f"rig-{k}.yaml") for k in range(1, 10**6))
    ):
        if not place.exists() and not place.with_suffix(".png").exists():
            return place
    raise SettingError(f"{asked} or its plot is there already. Choose another name.")


def _plot(found: "Survey") -> bytes | None:
    import numpy as np
    import pandas as pd

    from koopilot.report.figures import draw
    from koopilot.tasks.task import Plot

    shown = sorted(
        (c for c in found.channels if c.values is not None and c.role != "time"),
        key=lambda c: c.role == "unused",
    )
    table = pd.DataFrame({f"{c.name} ": pd.Series(c.values) for c in shown}).dropna(
        axis=1, how="all"
    )
    if table.empty:
        return None
    axis, names = "row" if found.seconds is None else "time (s)", list(table)
    table[axis] = pd.Series(np.arange(len(table)) if found.seconds is None else found.seconds)
    if found.resample:  # or a sparse column would show no line at all
        table = table.ffill()
    return draw(Plot("The log", "lines", axis, names), {Path(found.source).name: [table]})
