"""A `system` block that names a link: the rig behind it, and the logs that are taken on it."""

import itertools
import logging
import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.loading import load_controller
from koopilot.control.plain_pid import PlainPID
from koopilot.data.logs import read_log
from koopilot.data.table import bare, folded, unit_of
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.experiment.experiment import Experiment, ranges
from koopilot.files import write_atomically
from koopilot.links.envelope import Envelope
from koopilot.links.fmu import FmuLink
from koopilot.links.link import Link
from koopilot.links.modbus import ModbusLink, Register
from koopilot.links.own import OwnLink
from koopilot.links.serial_line import SerialLink
from koopilot.pipeline import folder
from koopilot.pipeline.schema import construct
from koopilot.pipeline.sources import Source, scenario_of
from koopilot.pipeline.user_files import load_function
from koopilot.tasks.task import Scenario

log = logging.getLogger(__name__)
KINDS = {"object": OwnLink, "serial": SerialLink, "modbus": ModbusLink, "fmu": FmuLink}


@dataclass(frozen=True, kw_only=True)
class Linked(Source):
    link: Any
    dt: float
    states: Any  # their names
    inputs: Any
    rest: Any
    under: Any = None  # a controller's file, or a PID's gains
    disturbances: Any = ()

    @cached_property
    def envelope(self) -> Envelope:
        checks.positive("system.dt", self.dt)
        for key in ("u_min", "u_max", "x_min", "x_max", "safe_input"):
            if self.control.get(key) is None:
                raise SettingError(
                    f"Give control.{key}. Nothing is moved without the inputs' limits, the states' "
                    "bounds and a safe input."
                )
        states, inputs = _names("states", self.states), _names("inputs", self.inputs)
        control, (n, p) = self.control, (len(states), len(inputs))
        limits = ranges("u", self._vector("u_min", p), self._vector("u_max", p))
        bounds = ranges("x", self._vector("x_min", n), self._vector("x_max", n))
        trips = np.array(
            arguments.bounds("trip", control.get("trip_min"), control.get("trip_max"), n)
        )
        return Envelope(
            dt=self.dt,
            state_names=states,
            input_names=inputs,
            limits=limits,
            rates=np.array(arguments.rate_bounds(control["du_min"], control["du_max"], p)),
            bounds=bounds,
            trips=np.where(np.isfinite(trips), trips, bounds),
            safe_input=self._vector("safe_input", p),
            disturbance_names=_names("disturbances", self.disturbances)
            if self.disturbances
            else (),
        )

    def within(self, task: dict[str, Any]) -> "Linked":
        """The rig under a task's own limits and bounds as well. Of two, the tighter one holds."""
        rig, control = self.envelope, dict(self.control)
        for name, own in (("u", rig.limits), ("du", rig.rates), ("x", rig.bounds)):
            keys = f"{name}_min", f"{name}_max"
            asked = arguments.bounds(name, task.get(keys[0]), task.get(keys[1]), own.shape[1])
            tighter = np.maximum(own[0], asked[0]), np.minimum(own[1], asked[1])
            for key, side, before in zip(keys, tighter, own, strict=True):
                if not np.array_equal(side, before):
                    control[key] = [x if math.isfinite(x) else None for x in side.tolist()]
        if task.get("safe_input") is not None:
            control["safe_input"] = task["safe_input"]
        return replace(self, control=control)

    def _vector(self, key: str, size: int) -> Array:
        return checks.vector(f"control.{key}", self.control[key], size)

    @property
    def resting_input(self) -> Array:
        return checks.vector("system.rest", self.rest, len(self.envelope.input_names))

    @cached_property
    def adapter(self) -> Link:
        kinds = [kind for kind in KINDS if isinstance(self.link, dict) and self.link.get(kind)]
        if len(kinds) != 1:
            raise SettingError(
                f"system.link must give one of {', '.join(KINDS)}. There is no default."
            )
        rig, block = self.envelope, dict(self.link)
        sizes = {"states": len(rig.state_names), "inputs": len(rig.input_names)}
        sizes |= {"disturbances": len(rig.disturbance_names)} if rig.disturbance_names else {}
        for key, size in sizes.items() if kinds[0] in ("modbus", "fmu") else ():
            if not isinstance(block.get(key), list) or len(block[key]) != size:
                raise SettingError(
                    f"system.link.{key} must be a list with an entry for each of system.{key}."
                )
        if kinds == ["object"]:
            block["object"] = load_function(block["object"])
        else:
            block["rig"] = rig
        if kinds == ["modbus"]:
            block |= {key: [_register(key, one) for one in block[key]] for key in sizes}
        if "states" in block and rig.disturbance_names:  # a link reads them after the states
            block["states"] = block["states"] + block.pop("disturbances")
        return construct("system.link.", KINDS[kinds[0]], block)

    def holder(self, force: bool, quietly: bool = False) -> Any:
        """The controller that `under` names, or None."""
        rig = self.envelope
        if not isinstance(self.under, dict | list):
            return None if self.under is None else self.stored(self.under, force, quietly)
        track = checks.positions("track", self.control["track"], len(rig.state_names))
        names, loops = (rig.state_names, rig.input_names), track[: len(rig.input_names)]
        return PlainPID.of(self.under, loops, names, self.dt, self.resting_input, rig.limits)

    def experiment(self, seed: int, under: Any, cover: Array) -> Experiment:
        rig = self.envelope
        return Experiment(
            self.dt,
            u_min=rig.limits[0],
            u_max=rig.limits[1],
            x_min=rig.bounds[0],
            x_max=rig.bounds[1],
            rest=self.resting_input,
            seed=seed,
            under=under,
            cover=cover,
            state_names=rig.state_names,
            input_names=rig.input_names,
        )

    def stored(self, path: str, force: bool, quietly: bool = False) -> Any:
        """A controller from a file, if it belongs to this rig and has not failed its run."""
        controller, rig = load_controller(path), self.envelope
        frame = controller.model.frame
        sizes = map(len, (rig.state_names, rig.input_names, rig.disturbance_names))
        if (frame.n, frame.settable, frame.disturbances) != tuple(sizes):
            raise SettingError(f"{path} is for a plant with other states or inputs than this rig.")
        if abs(frame.dt / self.dt - 1) > 0.01:
            raise SettingError(f"{path} is for a sample time of {frame.dt:g}, not {self.dt:g}.")
        pairs = zip(frame.state_names + frame.input_names, rig.columns, strict=True)
        objections = [
            f"It was made for {theirs!r}, where this rig has {ours!r}."
            for theirs, ours in pairs
            if not _same_signal(theirs, ours)
        ]
        if failure := controller.failure or folder.failure_beside(Path(path)):
            objections.append(f"Its run FAILED: {failure}")
        if objections and not force:
            raise SettingError(
                f"{path} is not run on this rig. {' '.join(objections)} "
                "Insist with force_controller=true."
            )
        for objection in () if quietly else objections:
            log.warning("%s is run as you insist. %s", path, objection)
        return controller

    def blank(self) -> Trajectories:
        """With the form of a log, so that settings can be checked before anything moves."""
        rig = self.envelope
        names = rig.state_names, rig.input_names + rig.disturbance_names
        x, u = (np.zeros((99, len(some))) for some in names)
        form: dict[str, Any] = {"state_names": names[0], "input_names": names[1]}
        return Trajectories(x, u, self.dt, disturbances=len(rig.disturbance_names), **form)

    def reading(self, logs: list[Any]) -> dict[str, Any]:
        """The keys with which `read_log`, or a system's YAML, reads these logs."""
        rig, places = self.envelope, itertools.count(1)
        names = {"states": rig.state_names, "inputs": rig.input_names}
        names |= {"disturbances": rig.disturbance_names} if rig.disturbance_names else {}
        columns = {key: [next(places) for _ in some] for key, some in names.items()}
        return {"path": list(map(str, logs)), "time": 0, "dt": self.dt, **columns}

    def scenario(self, logs: list[Path]) -> Scenario:
        """The end of the last log is held out."""
        form, data = self.blank(), read_log(**self.reading(logs))
        return scenario_of(
            data.changed(state_names=form.state_names, input_names=form.input_names), {}
        )

    def describe_log(self, file: Path) -> None:
        """Puts a YAML file beside it, with which it can be fitted as any other."""
        control = {key: value for key, value in self.control.items() if value is not None}
        system = self.reading([file.name]) | {"control": control}
        write_atomically(file.with_name("log.yaml"), OmegaConf.to_yaml(system))


def _names(key: str, given: Any) -> tuple[str, ...]:
    if not isinstance(given, list) or not given or len(set(map(str, given))) < len(given):
        raise SettingError(f"system.{key} must be a list of different names, not {given!r}.")
    return tuple(map(str, given))


def _same_signal(theirs: str, ours: str) -> bool:
    """A model without names, or a name without a unit, tells nothing against it."""
    names = {folded(bare(name).lstrip("'")) for name in (theirs, ours)}
    units = {folded(unit_of(name)) for name in (theirs, ours)} - {""}
    return bool(re.fullmatch(r"[xu]\d+", theirs)) or len(names) == 1 >= len(units)


def _register(key: str, given: Any) -> Register:
    block = given if isinstance(given, dict) else {"address": given}
    return construct(f"system.link.{key}.", Register, block)
