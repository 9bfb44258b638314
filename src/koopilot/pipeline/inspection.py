"""The `koopilot-inspect` command: what a log holds, a plot of it, and a rig.yaml to start from."""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from koopilot.errors import KoopilotError, SettingError

if TYPE_CHECKING:
    from koopilot.data.survey import Survey


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Describe a log, plot it, and write a rig.yaml for it."
    )
    parser.add_argument("log", help="a file, or a glob in quotes")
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

    reading = {key: getattr(options, key) for key in ("sheet", "encoding", "decimal")}
    try:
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
        rows.append([bare(channel.name), unit, span, missing, channel.role])
    table = pd.DataFrame(rows, columns=["column", "unit", "range", "missing", "guess"]).to_string()
    length = max((len(c.values) for c in found.channels if c.values is not None), default=0)
    clock = "no even sample time was found"
    if found.dt:
        clock = f"sample time {found.dt:g} s, {found.gaps} gap(s)"
    lines = [f"{found.source}: {length:,} rows, {clock}", "", table]
    return "\n".join(
        lines
        + [""] * bool(found.notices)
        + [f"Note: {notice}" for notice in dict.fromkeys(found.notices)]
    )


def rig_file(found: "Survey", path: str, reading: dict[str, Any]) -> str:
    import numpy as np

    inputs = [c.values for c in found.channels if c.role == "input" and c.values is not None]
    lines = [_line("path", path, "counted from this file's folder")]
    lines += [_line(key, value) for key, value in reading.items() if value is not None]
    if clock := found.keys("time"):
        lines.append(_line("time", clock[0], "GUESS"))
    else:
        lines.append(
            _line("dt", 1.0, "GUESS: no clock was found, so give the sample time in seconds")
        )
    if found.resample:
        lines.append(
            _line(
                "resample",
                found.resample,
                "GUESS: the columns are not logged at the same even times",
            )
        )
    lines.append(_line("states", found.keys("state"), "GUESS: what the sensors measure"))
    lines.append(_line("inputs", found.keys("input"), "GUESS: what a controller may set"))
    if excitation := found.keys("excitation"):
        lines.append(
            "# " + _line("excitation", excitation, "GUESS: if the log was taken in closed loop")
        )
    if inputs:
        lines += [
            "control:",
            "  " + _line("track", [0], "GUESS: the states to hold, by their place in `states`"),
        ]
        for key, extreme in (("u_min", np.nanmin), ("u_max", np.nanmax)):
            limits = [float(f"{extreme(u):.4g}") for u in inputs]
            lines.append(
                "  "
                + _line(key, limits, "GUESS: what the log covers; give the actuators' own limits")
            )
        lines += [
            "  " + _line("speed", 1.0, "below 1 is gentler and has wider margins, above 1 quicker"),
            "  "
            + _line("safe_input", None, "what to apply once a sensor or an actuator has failed"),
            "  " + _line("present_pid", None, "to compare with, as in {kp: 2, ki: 0.1, kd: 5}"),
        ]
    return "\n".join(lines) + "\n"


def _line(key: str, value: Any, comment: str = "") -> str:
    """JSON is YAML. OmegaConf would read ${...} as an instruction, so that is escaped."""
    text = json.dumps(value, ensure_ascii=False).replace("${", "\\\\${")
    return f"{key}: {text}" + f"  # {comment}" * bool(comment)


def _unused(asked: Path | None) -> Path:
    if asked is not None and asked.suffix not in (".yaml", ".yml"):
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
