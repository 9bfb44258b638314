"""`trials=N`: runs on a simulated system or on a link, each of which is learned from its log."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.learning.learner import Learner
from koopilot.links.logbook import Logbook, run_in
from koopilot.systems.rig import Rig
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.following import true_start
from koopilot.tasks.task import Task
from koopilot.trials.laws import Exploring
from koopilot.trials.trials import Trials

log = logging.getLogger(__name__)
LOST = 5.0  # boxes beyond the reference, at which a run ends if no bound has ended it
Machine = Callable[[Exploring, int, Path], None]  # runs a law for so many steps, and logs to a file


class Study:
    """The trials of one job. Logs that are in its folder already are learned from first.

    form: has the names and the sample time.
    given: further arguments of `Trials`, the input at rest among them.
    """

    def __init__(
        self, task: Task, learner: Learner[Any], form: Trajectories, folder: Path, **given: Any
    ) -> None:
        if not isinstance(task, ControlTask) or task.reference is None:
            raise SettingError(
                "trials= needs a control task with a reference, such as system=cart_pole's."
            )
        keys = "u_min", "u_max", "x_min", "x_max"
        bounds: dict[str, Any] = {key: getattr(task, key, None) for key in keys}
        self.trials = Trials(
            form.dt,
            task.track,
            task.reference,
            angles=learner.angles,
            repeat=task.repeat,
            learner=learner,
            state_names=form.state_names,
            input_names=form.input_names,
            disturbances=form.disturbances,
            seed=learner.seed,
            **bounds | given,
        )
        self.form, self.folder, self.steps = form, folder, task.steps or len(task.reference)
        self.logs, spare = 0, task.u_preferred
        self.task = replace(task, u_preferred=given["rest"] if spare is None else spare)

    def learn(self, most: int, machine: Machine) -> None:
        """Until there have been so many trials, or they no longer help."""
        while len(self.trials.history) < most and not self.trials.done:
            self.logs += 1
            law, file = self.trials.ask(), self.folder / f"learning-{self.logs}.csv"
            if file.exists():
                log.info("taking over %s", file)
            else:
                machine(law, self.steps, file)
            self.tell(file)

    def tell(self, file: Path) -> None:
        trials = self.trials
        if run := run_in(file, self.form.dt, self.form.n):
            trials.tell(run[0][: self.steps + 1], run[1][: self.steps])
            facts = len(trials.history), len(trials.history[-1].inputs), trials.errors[-1]
            log.info("trial %d: %d samples, error %.3g", *facts)

    def save_models(self, folder: Path) -> None:
        for number, one in enumerate(self.trials.history, 1):
            if one.controller is not None:
                one.controller.model.save(folder / f"trial-{number}-model.npz")


class Simulation:
    """A `Machine`. Each trial's noise follows from the seed and its number alone."""

    def __init__(self, rig: Rig, task: Any, study: Study, learner: Learner[Any]) -> None:
        self.rig, self.study, self.seed = rig, study, learner.seed
        self.start, self.cage = true_start(rig, task.start), _cage(task, rig, learner.angles)

    def __call__(self, law: Exploring, steps: int, file: Path) -> None:
        rig, form, (low, high) = self.rig, self.study.form, self.cage
        rng = np.random.default_rng([self.seed, len(self.study.trials.history), 1])
        book = Logbook(file, form.dt, form.state_names + form.input_names)
        try:
            state = rig.at(self.start[None])
            for k in range(steps + 1):
                if not np.isfinite(x := state[0, rig.measured]).all():
                    break
                y, last = x + rig.noise * rng.normal(size=len(x)), np.any((x < low) | (x > high))
                u = rig.plant.u_eq if last or k == steps else law.step(y)
                book.write(k, np.r_[y, u])
                if last:
                    break
                state = rig.step(state, u[None])
        finally:
            book.close()


def _cage(task: ControlTask[Any], rig: Rig, angles: Any) -> Array:
    """The states at which a run ends. An angle may go round for ever."""
    room, middle = LOST * rig.plant.box[rig.measured], rig.plant.x_eq[rig.measured]
    room[np.atleast_1d(task.track)] += np.abs(task.reference).max(axis=0)
    room[np.array(angles, int)] = np.inf
    x_min, x_max = (getattr(task, name, None) for name in ("x_min", "x_max"))
    low, high = arguments.bounds("x", x_min, x_max, len(room))
    return np.array([np.maximum(low, middle - room), np.minimum(high, middle + room)])
