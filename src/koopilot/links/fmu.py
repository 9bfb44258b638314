"""A co-simulation FMU, of FMI 2 or 3, in the place of a rig."""

import shutil
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError, SettingError
from koopilot.links.envelope import Envelope
from koopilot.links.link import Link, check_levels, library, on_levels

# A value reference is unique only within its type, so each type has calls of its own.
REAL = ("Real", "Float32", "Float64")
WHOLE = ("Integer", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))


@dataclass(kw_only=True)
class FmuLink(Link):
    """Each time it is opened, it starts afresh."""

    fmu: str  # the file
    states: list[str]  # its variables
    inputs: list[str]
    parameters: dict[str, Any] = field(default_factory=dict)
    rig: Envelope
    real, simulated = False, True

    def open(self) -> None:
        fmpy, simulation = library("fmpy", "fmu"), library("fmpy.simulation", "fmu")
        description = self._description(fmpy)
        self._folder, self._time = fmpy.extract(self.fmu), 0.0
        self._unit = unit = simulation.instantiate_fmu(self._folder, description, "CoSimulation")
        simulation.apply_start_values(unit, description, self.parameters)
        self._second = description.fmiVersion[0] == "2"
        if self._second:
            unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        self._ended = False

    def read(self) -> list[float]:
        return [
            float(getattr(self._unit, f"get{one.type}")([one.valueReference])[0])
            for one in self._reads
        ]

    def write(self, u: Array) -> None:
        for one, value in () if self._ended else zip(self._writes, u.tolist(), strict=True):
            value = value if one.type in REAL else round(value)
            getattr(self._unit, f"set{one.type}")([one.valueReference], [value])

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        return np.array(
            [
                value if one.type in REAL else on_levels(value, 1, 0, *sides)
                for one, value, *sides in zip(self._writes, u, low, high, strict=True)
            ]
        )

    def advance(self, dt: float) -> bool:
        """FMI 2 ends a simulation by discarding a step, and FMI 3 by a flag."""
        self._ended = True  # a unit that has ended takes no more inputs
        try:
            answer = self._unit.doStep(self._time, dt)
        except Exception as error:
            raise LinkError(f"{self.fmu} ended at time {self._time:g} ({error})") from error
        if not self._second and answer[1]:
            raise LinkError(f"{self.fmu} asked to end the simulation at time {answer[3]:g}")
        self._time, self._ended = self._time + dt, False
        return True

    def close(self) -> None:
        try:
            self._unit.terminate()
            self._unit.freeInstance()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _description(self, fmpy: Any) -> Any:
        """If the unit can be run here, with these variables."""
        description = fmpy.read_model_description(self.fmu)
        if description.coSimulation is None or description.fmiVersion[0] == "1":
            raise SettingError(f"{self.fmu} must be for co-simulation, in FMI 2 or 3.")
        if fmpy.platform not in (built := fmpy.supported_platforms(self.fmu)):
            raise SettingError(
                f"{self.fmu} has no binary for this system, {fmpy.platform}. It has: "
                f"{', '.join(built) or 'none'}. Export it again for this one."
            )
        known = {one.name: one for one in description.modelVariables}
        for name in (*self.states, *self.inputs, *self.parameters):
            checks.choice(f"A variable of {self.fmu}", name, known)
        self._reads, self._writes = ([known[x] for x in one] for one in (self.states, self.inputs))
        for one in self._reads + self._writes:
            if one.type not in REAL + WHOLE or getattr(one, "dimensions", None):
                kind = "an array" if one.type in REAL + WHOLE else f"of the type {one.type}"
                raise SettingError(f"{one.name} of {self.fmu} is {kind}, and not a single number.")
        for j, one in enumerate(self._writes):
            if one.causality != "input" and one.variability != "tunable":
                raise SettingError(f"{one.name} is no input of {self.fmu}, so it cannot be set.")
            if one.type in WHOLE:
                low, high = self.rig.limits[:, j]
                check_levels(one.name, 1, low, high, np.abs(self.rig.rates[:, j]).min())
        return description
