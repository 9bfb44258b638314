"""What the scripts share: the protocol's data and models, a stopwatch, and Markdown tables."""

import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from koopilot import Trajectories
from koopilot.pipeline import cache, methods
from koopilot.pipeline.schema import build
from koopilot.pipeline.shipped import CONF
from koopilot.tasks.predict import Predict
from koopilot.tasks.task import Scenario

OUTPUTS = Path("outputs")
SYSTEMS = ("duffing", "pendulum", "rtac")


def settings(*overrides: str) -> Any:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


class Case:
    """The data, learner and task that `python run.py` would use with these overrides."""

    def __init__(self, *overrides: str) -> None:
        job = settings(*overrides)
        seed = job["seed"]
        self.data: Trajectories
        self.scenario: Scenario
        self.data, equilibrium, self.scenario = build("system.", job["system"]).open(seed)
        self.learner: Any = methods.learner(job["model"], equilibrium, seed)
        self.task: Any = methods.task(job["task"])

    def model(self) -> Any:
        path = cache.model_path(self.learner, self.data, OUTPUTS)
        return cache.fit_once(self.learner, self.data, path)[0]

    def error(self, model: Any) -> float:
        """The protocol's prediction error."""
        return Predict().run(model, self.scenario).metrics["relative_error"]


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def chosen(*parts: Callable[[], Any]) -> list[Callable[[], Any]]:
    """Those named on the command line, or all."""
    return [part for part in parts if part.__name__ in sys.argv[1:]] or list(parts)


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print each row as soon as it is known."""
    names = list(header)
    for line in (names, ["---"] * len(names)):
        print("|", " | ".join(map(str, line)), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
