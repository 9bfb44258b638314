"""Try, refit, and try again: the data that matter lie along the path, and only a controller gets
the machine there.
"""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.mpc.controllers import NMPC
from koopilot.control.reference import reference_rows
from koopilot.control.trajectory.shortfall import JUMP, tracking_errors
from koopilot.data import angles as circles
from koopilot.data.table import unit_of
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, DesignError, SettingError
from koopilot.learning.learner import Learner
from koopilot.learning.oblique import Oblique, OnAllData
from koopilot.model.model import Model
from koopilot.trials.laws import Dither, Exploring, Law
from koopilot.trials.progress import ASTRAY, LEARNED, SETTLED, STALLED, Goal, Tube, idle
from koopilot.trials.scales import scaled_to_the_task

log = logging.getLogger(__name__)
GENTLE = 0.15  # of an input's range: the largest pulse without a controller, or once trials stall
DITHER = 0.05  # that beside a controller. It shrinks once the error is under twice the mark
SAMPLES = 4  # for each state and input, before a first model is fitted


class Trial(NamedTuple):
    """`controller` is None where there was no model yet, or the best one had to take over."""

    states: Array
    inputs: Array
    controller: NMPC | None


class Trials:
    """Learns to follow a reference from runs on the machine. It does no input or output itself.

    reference: a row for each sample of a run, and a column for each state in `track`.
    x_min, x_max: the plans keep within these, and a run that does not has failed.
    rest: the input about which the first runs are excited, and to which spare inputs return. By
        default the nearest to zero.
    data: runs that there are already. Their names are taken over.
    controller: anything with `step(x)`, to hold the machine until there is a model.
    learner: in place of the default.
    disturbances: how many are measured. They follow the inputs in `input_names` and in `tell`, and
        a law's `step` is given their values.
    """

    def __init__(
        self,
        dt: float,
        track: Any,
        reference: ArrayLike,
        *,
        u_min: ArrayLike,
        u_max: ArrayLike,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        rest: ArrayLike | None = None,
        angles: Any = (),
        repeat: bool = False,
        data: Trajectories | None = None,
        controller: Law | None = None,
        learner: Learner[Any] | None = None,
        state_names: Any = None,
        input_names: Any = None,
        disturbances: int = 0,
        seed: int = 0,
    ) -> None:
        checks.positive("dt", dt)
        checks.whole("seed", seed, 0)
        checks.whole("disturbances", disturbances, 0)
        checks.flag("repeat", repeat)
        p = max(np.size(np.asarray(one)) for one in (u_min, u_max, rest))
        self._low, self._high = arguments.bounds("u", u_min, u_max, p)
        if not np.all(np.isfinite(self._high - self._low) & (self._low < self._high)):
            raise SettingError("Trials need a finite u_min below u_max: they size the excitation.")
        self._rest = np.clip(
            checks.vector("rest", 0 if rest is None else rest, p), self._low, self._high
        )
        self._reference = reference_rows(reference, list(map(str, np.atleast_1d(track))))
        if data is not None:
            _check_data(data, dt, p)
            state_names, input_names = data.state_names, data.input_names
            disturbances = data.disturbances
        if controller is not None and not callable(getattr(controller, "step", None)):
            raise SettingError("controller must have a method step(x).")
        self._track, self._angles, self._bounds = track, angles, (x_min, x_max)
        self._form: dict[str, Any] = {"dt": dt, "disturbances": disturbances}
        self._form |= {"state_names": state_names, "input_names": input_names}
        self._learner = learner or Oblique(angles=angles)
        self._repeat, self._first_law, self._seed, self._data = repeat, controller, seed, data
        self._sparse: Model | None = None  # the last fit, for the next to start from
        self._designs: dict[int, NMPC | None] = {}  # by the number of runs that they were made from
        self.history: tuple[Trial, ...] = ()
        self.errors = np.zeros(0)  # of each trial, as a share of the reference's size

    def ask(self) -> Exploring:
        """The law for the next run, from the machine's start. It refits first, if there is news."""
        controller = self._design() or self._best_tried()
        law = controller or self._first_law
        if hasattr(law, "reset"):
            law.reset()  # type: ignore[union-attr]
        stuck = not self.learned and (self._idle >= SETTLED or _falls_short(controller))
        size = DITHER * min(self.errors.min(initial=np.inf) / (2 * LEARNED), 1)
        explore = law is None or stuck
        rng = np.random.default_rng([self._seed, len(self.history)])
        dither = Dither((GENTLE if explore else size) * (self._high - self._low), explore, rng)
        if backup := self._backup(controller):
            backup[0].reset()
        return Exploring(law, self._rest, dither, (self._low, self._high), backup)

    def tell(self, states: ArrayLike, inputs: ArrayLike) -> None:
        """What was measured and applied under the last law, however short the run was."""
        run = Trajectories([states], [inputs], **self._form)
        known, p = self._data or run, len(self._rest) + run.disturbances
        if (run.n, run.p) != (known.n, p):
            raise DataError(
                f"The run has {run.n} states and {run.p} inputs, where {known.n} and {p} were "
                "expected."
            )
        goal = self._goal(run)  # refuses a track, angles or bounds that do not fit these states
        x, u = run.states[0], run.inputs[0][: len(run.states[0]) - 1]
        ran = self._designs.get(len(self.history)) or self._best_tried()
        if (backup := self._backup(ran)) and backup[1].left(x):
            ran = None  # two controllers shared it, so it says little of either
        earlier = ([], []) if self._data is None else (self._data.states, self._data.inputs)
        self._data = Trajectories([*earlier[0], x], [*earlier[1], u], **self._form)
        self.history += (Trial(x, u, ran),)
        self.errors = goal.errors([one.states for one in self.history])
        if self.done and not self.learned:
            log.warning(self.notice)

    @property
    def data(self) -> Trajectories:
        if self._data is None:
            raise DataError("There are no data yet: run the law from `ask`, and `tell` of it.")
        return self._data

    @property
    def goal(self) -> Goal:
        return self._goal(self.data)

    @property
    def learned(self) -> bool:
        return bool(self._tried_errors.min(initial=np.inf) < LEARNED)

    @property
    def done(self) -> bool:
        """Whether trials no longer help. One that stalls first gets a search for hidden states."""
        return self._idle >= (SETTLED if self.learned else STALLED + SETTLED)

    @property
    def notice(self) -> str:
        """Empty once the task is learned."""
        if self.learned or not self.history:
            return ""
        least = self._tried_errors.min(initial=np.inf)
        found = f"the best error is {least:.0%} of the reference's size"
        if np.isinf(least):
            found = "no controller has finished a run within the bounds"
        state = "is not being learned" if self.done else "is not learned yet"
        return f"The task {state}: after {len(self.history)} trials {found}."

    @property
    def controller(self) -> NMPC:
        """The one that did best on the machine, or the newest if none has finished a run."""
        if (best := self._best_tried() or self._design()) is None:
            raise DesignError("No controller could be designed from these runs. Make more trials.")
        best.reset()
        return best

    @property
    def model(self) -> Model:
        return self.controller.model

    @property
    def _tried_errors(self) -> Array:
        """Those of the runs without a controller of ours count for nothing."""
        return np.where([one.controller is not None for one in self.history], self.errors, np.inf)

    @property
    def _idle(self) -> int:
        return idle(self._tried_errors) if self.history else 0

    def _best_tried(self) -> NMPC | None:
        errors = self._tried_errors
        return self.history[errors.argmin()].controller if np.isfinite(errors).any() else None

    def _backup(self, new: NMPC | None) -> tuple[NMPC, Tube] | None:
        """Until the task is learned, a trial must be free to go where none has been."""
        if not self.learned or new is None or new is (best := self._best_tried()) or best is None:
            return None
        runs, goal = [one.states for one in self.history], self.goal
        tried = runs[self._tried_errors.argmin()]
        planned = tried if new.nominal is None else np.vstack([tried[0], new.nominal.x])
        return best, Tube.about(goal, tried, planned, ASTRAY * goal.scales(runs))

    def _goal(self, data: Trajectories) -> Goal:
        track, periods = checks.positions("track", self._track, data.n), np.zeros(data.n)
        for i in checks.positions("angles", self._angles, data.n) if np.size(self._angles) else ():
            periods[i] = circles.declared(i, unit_of(data.state_names[i]), np.zeros(1))[2]
        bounds = arguments.bounds("x", *self._bounds, data.n)
        return Goal(track, self._reference, self._repeat, periods[track], *bounds)

    def _design(self) -> NMPC | None:
        """On all the runs so far. None if they are too few, or their model allows no plan."""
        if (count := len(self.history)) not in self._designs:
            self._designs[count] = None
            data = self._data
            if data is not None and sum(map(len, data.inputs)) >= SAMPLES * (data.n + data.p):
                try:
                    self._designs[count] = self._controller_on(self._fitted(data))
                except (DataError, DesignError) as error:
                    log.info("no new controller after trial %d: %s", count, error)
        return self._designs[count]

    def _fitted(self, data: Trajectories) -> Model:
        """With only the tracked outputs measured, or once trials stall, states may be hidden."""
        goal = self._goal(data)
        learner = replace(self._learner, seed=self._seed + len(self.history))
        may_search = learner.delays == 0 and not (
            isinstance(learner, Oblique) and learner.recipe.terms
        )
        if may_search and (data.n == len(goal.track) or self._idle >= STALLED):
            learner = replace(learner, delays="auto")
        if type(learner) is Oblique and OnAllData.suits(learner, data):
            model = self._sparse = OnAllData(**vars(learner), earlier=self._sparse)._quietly(data)
        else:
            model = learner._quietly(data)
        if not isinstance(model, Model):
            raise SettingError("Trials need a learner of lifted models, such as koopilot.Oblique.")
        return scaled_to_the_task(model, goal, data.states, self._high - self._low)

    def _controller_on(self, model: Model) -> NMPC:
        starts = [one.states[0] for one in self.history]
        return NMPC.quietly(
            model,
            self._track,
            u_min=self._low,
            u_max=self._high,
            x_min=self._bounds[0],
            x_max=self._bounds[1],
            reference=self._reference,
            start=np.mean(starts, axis=0) if starts else None,
            repeat=self._repeat,
            u_preferred=self._rest,
        )


def _falls_short(controller: NMPC | None) -> bool:
    """Whether its own plan ends off the reference, as when a swing-up stalls."""
    if controller is None or (nominal := controller.settings.nominal) is None:
        return False
    ending = tracking_errors(controller.spec, nominal)[-nominal.reach :]
    return bool(np.abs(ending).mean(axis=0).max() > JUMP)


def _check_data(data: Any, dt: float, inputs: int) -> None:
    if not isinstance(data, Trajectories) or data.p - data.disturbances != inputs:
        raise DataError(f"data must be Trajectories with {inputs} inputs that can be set.")
    if abs(data.dt - dt) > 0.01 * dt:
        raise DataError(f"The data's sample time is {data.dt:.6g}, and the trials' {dt:.6g}.")
