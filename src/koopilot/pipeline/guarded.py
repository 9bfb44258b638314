"""Putting a guard on a system's link. `main` is that guard's process."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

from koopilot.checks import Array
from koopilot.control.plain_pid import without_kick
from koopilot.links import watchdog
from koopilot.links.guard import Guard, send_safe
from koopilot.links.remote import RemoteGuard
from koopilot.pipeline.linked import Linked

COMMAND = [sys.executable, "-c", f"from {__name__} import main; main()"]


def guard(source: Linked, file: Path, before: Array) -> Guard | RemoteGuard:
    """It logs to the file. `before` is the input that the rig has now."""
    link, rig = source.adapter, source.envelope
    if link.simulated:
        return Guard(link, rig, file, before)
    setup = {"system": asdict(source), "file": str(file), "before": before, "path": sys.path}
    return RemoteGuard(COMMAND, setup, rig, file, lambda: send_safe(link, rig, afresh=True))


def main() -> None:
    orders, answers = watchdog.private_pipes()
    setup = json.loads(orders.readline())["setup"]
    sys.path[:] = setup["path"]  # a user's module is found as the command found it
    source, before = Linked(**setup["system"]), np.array(setup["before"])
    holder = without_kick(source.holder(force=True, quietly=True))  # the command has vetted it
    own = Guard(source.adapter, source.envelope, Path(setup["file"]), before)
    watchdog.Watched(own, holder, orders, answers).run()
