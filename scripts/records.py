"""Ten measured records, in the folder that KOOPILOT_DATA names. Credits: docs/results.md."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import koopilot as kp
from koopilot.pipeline.sources import hold_out

DATA = Path(os.environ.get("KOOPILOT_DATA", "data"))
Parts = list[kp.Trajectories]  # the training record, then the tests


class Record(NamedTuple):
    load: Callable[[], Parts]
    warmup: int
    factor: float  # from the log's unit to the one that scores are published in
    published: str


def rows(file: str, y: Any, u: Any, *ranges: list[int | None]) -> Callable[[], Parts]:
    return lambda: [kp.read_log(DATA / file, y, u, dt=1, rows=part) for part in ranges]


def tanks() -> Parts:
    file = DATA / "cascaded_tanks/dataBenchmark.csv"
    return [kp.read_log(file, f"y{part}", f"u{part}", dt=4) for part in ("Est", "Val")]


def car() -> Parts:
    states, inputs = [f"trajectory.csv:{i}" for i in range(4)], ["input.csv:0", "input.csv:1"]
    runs = kp.read_log(DATA / "f1tenth_car/measurement_*", states, inputs, time="time.csv:0")
    return list(hold_out(runs, 0.3))


def emps() -> Parts:
    files = (DATA / f"emps/{name}.mat" for name in ("DATA_EMPS", "DATA_EMPS_PULSES"))
    return [kp.read_log(file, "qm", "vir", dt=0.001) for file in files]


def mirror() -> Parts:
    """The first period of each run."""

    def runs(signal: str, part: str) -> np.ndarray:
        return np.moveaxis(np.load(DATA / f"mirror/{signal}_300mV_{part}.npy")[..., 0], 2, 0)

    return [
        kp.Trajectories(runs("y", part), runs("u", part), 1 / 6400) for part in ("train", "test")
    ]


HALVES: list[list[int | None]] = [[0, 512], [512, None]]
RECORDS = {
    "silverbox": Record(
        rows("silverbox/SNLS80mV.mat", "V2", "V1", [40650, 105712], [105712, 127400], [100, 40575]),
        50,
        1e3,
        "0.30; 0.26",
    ),
    "cascaded_tanks": Record(tanks, 50, 1, "0.31"),
    "unbalanced_disk": Record(
        rows("unbalanced_disk/training-val-test-data.csv", "th", "u", [0, 28000], [28000, None]),
        50,
        1,
        "",
    ),
    "tclab": Record(
        rows("tclab/two_heaters.txt", [3, 4], [1, 2], [0, 420], [420, None]), 10, 1, ""
    ),
    "f1tenth": Record(car, 10, 1, ""),
    "wiener_hammerstein": Record(
        rows(
            "wiener_hammerstein/WienerHammerBenchmark.csv", 1, 0, [5200, 105200], [105200, 184000]
        ),
        50,
        1e3,
        "0.24",
    ),
    "emps": Record(emps, 20, 1e3, "2.6"),
    "mirror": Record(mirror, 100, 1e6, "0.17"),
    "flutter": Record(rows("flutter/flutter.dat", 1, 0, *HALVES), 20, 1, ""),
    "actuator": Record(rows("actuator/actuator.mat", "p", "u", *HALVES), 20, 1, ""),
}
