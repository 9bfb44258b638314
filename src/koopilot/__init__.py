"""Koopilot: from trajectories of a nonlinear plant to a Koopman model and working controllers.

The names exported here are the whole public interface. Each is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from koopilot.control.estimator import Estimator as Estimator
    from koopilot.control.loading import load_controller as load_controller
    from koopilot.control.lqr import LQR as LQR
    from koopilot.control.mpc.controllers import MPC as MPC
    from koopilot.control.mpc.controllers import NMPC as NMPC
    from koopilot.control.pid import PID as PID
    from koopilot.control.preflight.check import preflight as preflight
    from koopilot.control.servo import Servo as Servo
    from koopilot.control.status import Status as Status
    from koopilot.data.logs import read_log as read_log
    from koopilot.data.trajectories import Trajectories as Trajectories
    from koopilot.errors import DataError as DataError
    from koopilot.errors import DesignError as DesignError
    from koopilot.errors import InfeasibleError as InfeasibleError
    from koopilot.errors import KoopilotError as KoopilotError
    from koopilot.errors import ModelFileError as ModelFileError
    from koopilot.errors import SettingError as SettingError
    from koopilot.errors import StorageError as StorageError
    from koopilot.experiment.experiment import Experiment as Experiment
    from koopilot.export.c import export_c as export_c
    from koopilot.export.statespace import to_statespace as to_statespace
    from koopilot.learning.baselines.edmd import EDMD as EDMD
    from koopilot.learning.oblique import LKIS as LKIS
    from koopilot.learning.oblique import Oblique as Oblique
    from koopilot.learning.own import make_model as make_model
    from koopilot.learning.recipe import Recipe as Recipe
    from koopilot.model.model import Model as Model
    from koopilot.model.model import load as load
    from koopilot.systems.plant import Plant as Plant
    from koopilot.trials.trials import Trials as Trials

_EXPORTS = {
    "control.estimator": ("Estimator",),
    "control.lqr": ("LQR",),
    "control.mpc.controllers": ("MPC", "NMPC"),
    "control.pid": ("PID",),
    "control.preflight.check": ("preflight",),
    "control.servo": ("Servo",),
    "control.status": ("Status",),
    "control.loading": ("load_controller",),
    "data.logs": ("read_log",),
    "data.trajectories": ("Trajectories",),
    "errors": (
        "DataError",
        "DesignError",
        "InfeasibleError",
        "KoopilotError",
        "ModelFileError",
        "SettingError",
        "StorageError",
    ),
    "experiment.experiment": ("Experiment",),
    "export.c": ("export_c",),
    "export.statespace": ("to_statespace",),
    "learning.baselines.edmd": ("EDMD",),
    "learning.oblique": ("LKIS", "Oblique"),
    "learning.own": ("make_model",),
    "learning.recipe": ("Recipe",),
    "model.model": ("Model", "load"),
    "systems.plant": ("Plant",),
    "trials.trials": ("Trials",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'koopilot' has no attribute {name!r}")
    return getattr(import_module(f"koopilot.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
