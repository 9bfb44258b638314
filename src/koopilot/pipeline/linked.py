"""A `system` block that names a link: the rig behind it, and the logs that are taken on it."""

import re
import uuid
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from koopilot import checks
from koopilot.control.loading import load_controller
from koopilot.data.logs import read_log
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
from koopilot.pipeline.schema import construct
from koopilot.pipeline.sources import Source, scenario_of
from koopilot.pipeline.user_files import load_function
from koopilot.tasks.task import Scenario

KINDS = {"object": OwnLink, "serial": SerialLink, "modbus": ModbusLink, "fmu": FmuLink}


@dataclass(frozen=True, kw_only=True)
class Linked(Source):
    link: Any
    dt: float
    states: Any  # their names
    inputs: Any
    rest: Any
    under: str | None = None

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
        given = {
            key: checks.vector(f"control.{key}", self.control[key], len(names))
            for names, keys in (
                (inputs, ("u_min", "u_max", "safe_input")),
                (states, ("x_min", "x_max")),
            )
            for key in keys
        }
        return Envelope(
            dt=self.dt,
            state_names=states,
            input_names=inputs,
            limits=ranges("u", given["u_min"], given["u_max"]),
            bounds=ranges("x", given["x_min"], given["x_max"]),
            safe_input=given["safe_input"],
        )

    @cached_property
    def adapter(self) -> Link:
        kinds = [kind for kind in KINDS if isinstance(self.link, dict) and self.link.get(kind)]
        if len(kinds) != 1:
            raise SettingError(
                f"system.link must give one of {', '.join(KINDS)}. There is no default."
            )
        rig, block = self.envelope, dict(self.link)
        sizes = {"states": len(rig.state_names), "inputs": len(rig.input_names)}
        for key, size in sizes.items() if kinds[0] in ("modbus", "fmu") else ():
            if not isinstance(block.get(key), list) or len(block[key]) != size:
                raise SettingError(
                    f"system.link.{key} must be a list with an entry for each of system.{key}."
                )
        if kinds == ["object"]:
            block["object"] = load_function(block["object"])
        elif kinds == ["serial"]:
            block["sizes"] = tuple(sizes.values())
        elif kinds == ["modbus"]:
            block |= {key: [_register(key, one) for one in block[key]] for key in sizes}
            block["extremes"] = np.vstack([rig.limits, rig.safe_input])
        return construct("system.link.", KINDS[kinds[0]], block)

    def experiment(self, seed: int) -> Experiment:
        rig = self.envelope
        return Experiment(
            self.dt,
            u_min=rig.limits[0],
            u_max=rig.limits[1],
            x_min=rig.bounds[0],
            x_max=rig.bounds[1],
            rest=checks.vector("system.rest", self.rest, len(rig.input_names)),
            seed=seed,
            under=None if self.under is None else self.stored(self.under),
            state_names=rig.state_names,
            input_names=rig.input_names,
        )

    def stored(self, path: str) -> Any:
        """A controller from a file, if it suits this rig."""
        controller, rig = load_controller(path), self.envelope
        frame = controller.model.frame
        if (frame.n, frame.p) != (len(rig.state_names), len(rig.input_names)) or frame.disturbances:
            raise SettingError(f"{path} is for a plant with other states or inputs than this rig.")
        if abs(frame.dt / self.dt - 1) > 0.01:
            raise SettingError(f"{path} is for a sample time of {frame.dt:g}, not {self.dt:g}.")
        return controller

    def blank(self) -> Trajectories:
        """With the form of a log, so that settings can be checked before anything moves."""
        rig = self.envelope
        x, u = (np.zeros((99, len(names))) for names in (rig.state_names, rig.input_names))
        return Trajectories(x, u, self.dt, state_names=rig.state_names, input_names=rig.input_names)

    def reading(self, logs: list[Any]) -> dict[str, Any]:
        """The keys with which `read_log`, or a system's YAML, reads these logs."""
        n, p = len(self.envelope.state_names), len(self.envelope.input_names)
        columns = {"states": list(range(1, 1 + n)), "inputs": list(range(1 + n, 1 + n + p))}
        return {"path": list(map(str, logs)), "time": 0, "dt": self.dt, **columns}

    def scenario(self, logs: list[Path]) -> Scenario:
        """The end of the last log is held out."""
        rig = self.envelope
        data = read_log(**self.reading(logs))
        return scenario_of(
            data.changed(state_names=rig.state_names, input_names=rig.input_names), {}
        )

    def new_logbook(self, outputs: Path, name: str, first: str) -> Path:
        """The place for a first log, in a new folder, beside a YAML file that reads it."""
        moment = f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
        file = outputs / "logs" / re.sub(r"[^\w.-]", "_", f"{name}-{moment}") / first
        control = {key: value for key, value in self.control.items() if value is not None}
        system = self.reading([file.name]) | {"control": control}
        write_atomically(file.with_name("log.yaml"), OmegaConf.to_yaml(system))
        return file


def _names(key: str, given: Any) -> tuple[str, ...]:
    if not isinstance(given, list) or not given or len(set(map(str, given))) < len(given):
        raise SettingError(f"system.{key} must be a list of different names, not {given!r}.")
    return tuple(map(str, given))


def _register(key: str, given: Any) -> Register:
    block = given if isinstance(given, dict) else {"address": given}
    return construct(f"system.link.{key}.", Register, block)
