"""A co-simulation FMU, of FMI 2 or 3, in the place of a rig."""

import shutil
from dataclasses import dataclass, field
from typing import Any

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.links.link import Link, library


@dataclass(kw_only=True)
class FmuLink(Link):
    """Each time it is opened, it starts afresh."""

    fmu: str  # the file
    states: list[str]  # its variables
    inputs: list[str]
    parameters: dict[str, Any] = field(default_factory=dict)
    real = False

    def open(self) -> None:
        fmpy, simulation = library("fmpy", "fmu"), library("fmpy.simulation", "fmu")
        description = fmpy.read_model_description(self.fmu)
        if description.coSimulation is None or description.fmiVersion[0] == "1":
            raise SettingError(f"{self.fmu} must be for co-simulation, in FMI 2 or 3.")
        known = {one.name: one.valueReference for one in description.modelVariables}
        for name in (*self.states, *self.inputs, *self.parameters):
            checks.choice(f"A variable of {self.fmu}", name, known)
        self._reads, self._writes = ([known[x] for x in one] for one in (self.states, self.inputs))
        self._folder, self._time = fmpy.extract(self.fmu), 0.0
        self._unit = unit = simulation.instantiate_fmu(self._folder, description, "CoSimulation")
        simulation.apply_start_values(unit, description, self.parameters)
        if second := description.fmiVersion[0] == "2":
            unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        self._get, self._set = (
            (unit.getReal, unit.setReal) if second else (unit.getFloat64, unit.setFloat64)
        )

    def read(self) -> list[float]:
        return self._get(self._reads)

    def write(self, u: Array) -> None:
        self._set(self._writes, u.tolist())

    def advance(self, dt: float) -> bool:
        self._unit.doStep(self._time, dt)
        self._time += dt
        return True

    def close(self) -> None:
        try:
            self._unit.terminate()
            self._unit.freeInstance()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)
