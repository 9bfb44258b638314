"""What the guard's process adds to a sample, and how soon it sends the safe input."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import settings, table
from omegaconf import OmegaConf

from koopilot.checks import Array
from koopilot.errors import LinkError
from koopilot.links.guard import Guard
from koopilot.pipeline import guarded
from koopilot.pipeline.schema import build

SAMPLES, DT, SAFE = 2000, 0.005, -1.0


class Stopwatch:
    """A rig that notes when it is read and written, and hangs once it is given a 1."""

    def __init__(self, file: str) -> None:
        self.file, self.notes, self.hangs = Path(file), list[list[float]](), False

    def read(self) -> float:
        time.sleep(1e6 * self.hangs)
        self.read_at = time.monotonic()
        return 0.0

    def write(self, u: Array) -> None:
        self.notes.append([self.read_at, time.monotonic(), u[0]])
        self.hangs = u[0] == 1

    def close(self) -> None:
        np.savetxt(self.file, self.notes)


def session(ending: str, samples: int, process: bool = True) -> Array:
    """Rows: when the rig was read, when it was written, and the input."""
    with tempfile.TemporaryDirectory() as name:
        folder, limits = Path(name), {"u_min": -1, "u_max": 1, "x_min": -1, "x_max": 1}
        link = {"object": f"{__file__}:Stopwatch", "arguments": {"file": f"{name}/notes.txt"}}
        system = OmegaConf.merge(
            {**settings("system=demo")["system"], "link": None},
            {"link": link, "dt": DT, "control": limits | {"safe_input": SAFE}},
        )
        source, log = build("", OmegaConf.to_object(system)), folder / "log.csv"  # type: ignore[arg-type]
        guard: Any = guarded.guard(source, log, np.zeros(1))
        guard = guard if process else Guard(source.adapter, source.envelope, log, np.zeros(1))
        guard.open()
        try:
            for k in range(samples):
                guard.read()
                guard.write(np.full(1, float(ending == "hang" and k + 1 == samples)))
        except LinkError as error:
            print(f"Stopped early, because {error}.")
        if ending == "death":
            guard.process.stdin.close()
            guard.process.stdin = open(folder / "nowhere", "wb")  # noqa: SIM115
        time.sleep(1.0 if ending else 0)
        guard.stop("")
        return np.loadtxt(folder / "notes.txt")


def main() -> None:
    delays = {
        name: np.diff(session("", SAMPLES, process)[:-1, :2]).ravel()
        for name, process in (("In a process of its own", True), ("In the command's", False))
    }
    table(
        ["The guard, from a reading to its input", "Median, ms", "99th percentile, ms"],
        (
            [name, *(f"{x:.2f}" for x in 1000 * np.percentile(one, [50, 99]))]
            for name, one in delays.items()
        ),
    )
    endings = {"The command dies": "death", "It falls silent": "silence", "A read hangs": "hang"}
    table(
        ["At 200 Hz", "From the last input to the safe one, s"],
        (
            [name, f"{np.diff(session(way, 20)[-2:, 1]).item():.2f}"]
            for name, way in endings.items()
        ),
    )


if __name__ == "__main__":
    main()
