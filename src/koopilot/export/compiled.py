"""A controller's exported C, built on this machine and called from Python."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import signals
from koopilot.control.controller import Controller, reach_notice
from koopilot.control.mpc.planner import INFEASIBLE
from koopilot.errors import DataError, InfeasibleError, SettingError
from koopilot.export.source import Source


class Compiled:
    """The controller's `step`, `reset`, `violation` and `notice`, with a memory of its own."""

    def __init__(self, controller: Controller, precision: str) -> None:
        self.controller, frame = controller, controller.model.frame
        self._library = _build(Source(controller, "law", precision))
        real = "f4" if precision == "float" else "f8"
        self._block = np.zeros(self._library.block_size() // 4 + 1, real)
        width, rows = len(controller.watched), controller.horizon + 1
        n, p = frame.n, frame.settable
        lengths = (n, rows * width, p, p, frame.p, n, 4, width)  # as in binding.c.jinja
        parts = np.split(self._block, np.cumsum(lengths))
        self._x, r, self._u, self._applied, self._w = parts[:5]
        self._missing, self._flags, self._nearest = parts[5:8]
        self._r, self._tracking = r.reshape(rows, width), len(controller.track) > 0
        self._first_r, self._extra = self._r[0], frame.disturbances > 0
        self._call = self._library.block_step
        self._pointer = ctypes.c_void_p(self._block.ctypes.data)
        self.reset()

    def __deepcopy__(self, memo: object) -> "Compiled":
        twin = Compiled(self.controller, "float" if self._block.itemsize == 4 else "double")
        twin._block[:] = self._block
        return twin

    def reset(self) -> None:
        self._block[:] = 0
        self._flags[0] = 1

    @property
    def violation(self) -> float:
        return float(self._flags[2])

    @property
    def notice(self) -> str:
        return reach_notice(self._first_r, self._nearest) if self._flags[3] else ""

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike | None = None,
        *,
        applied: ArrayLike | None = None,
        missing: signals.Missing = None,
        disturbances: ArrayLike | None = None,
    ) -> Array:
        """As the controller's own."""
        # Plain arrays go straight to C, which checks their values. A check here would cost more.
        if signals.is_array(x, self._x.shape) and missing is None:
            self._x[:] = x
        else:
            self._read(x, missing)
        if self._tracking == (r is None):
            raise SettingError("Give a set point r." if r is None else "An LQR has no set point.")
        if isinstance(r, float) or signals.is_array(r, self._first_r.shape):
            self._first_r[:], self._flags[0] = r, 1
        elif r is not None:
            rows = signals.preview(r, len(self._first_r))[: len(self._r)]
            self._r[: len(rows)], self._flags[0] = rows, len(rows)
        if applied is not None or disturbances is not None or self._extra:
            self._tell(applied, disturbances)
        if missing is not None:
            self._missing[:] = ~signals.present(self.controller.model.frame, missing)
        if outcome := self._call(self._pointer):
            if outcome == 2:
                raise InfeasibleError(INFEASIBLE)
            raise DataError(
                f"The measurement {x!r} or the reference holds NaN, infinity or an absurdly large "
                "number, or the model overflows there. No input was computed."
            )
        return self._u.astype(float)

    def _read(self, x: ArrayLike, missing: signals.Missing) -> None:
        self._x[:] = signals.measurement(self.controller.model.frame, x, missing)[0]

    def _tell(self, applied: ArrayLike | None, disturbances: ArrayLike | None) -> None:
        frame = self.controller.model.frame
        self._w[: frame.disturbances] = signals.measured_disturbances(frame, disturbances)
        if applied is not None:
            self._applied[:] = signals.applied_input(frame, applied)[: frame.settable]
            self._flags[1] = 1


def _build(source: Source) -> ctypes.CDLL:
    """Always from source, in a folder of its own: no stored file is ever loaded as a library."""
    command = shlex.split(os.environ.get("CC", "")) or [
        next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    ]
    if not shutil.which(command[0]):
        raise SettingError(
            f"compiled() needs a C compiler, and {command[0]!r} was not found. Install one, such "
            "as gcc or clang, or name yours in the environment variable CC."
        )
    with tempfile.TemporaryDirectory(prefix="koopilot-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        (folder / "law.c").write_text(source.controller(), "utf-8")
        for file, template in (("law.h", "controller.h"), ("binding.c", "binding.c")):
            (folder / file).write_text(source.render(template), "utf-8")
        flags = ["-std=c99", "-O3", "-shared", "-fPIC", "-o", "law.so", "binding.c", "-lm"]
        for tuning in (["-march=native"], []):  # not every compiler knows it
            done = subprocess.run(
                [*command, *tuning, *flags], cwd=folder, capture_output=True, text=True
            )
            if not done.returncode:
                return ctypes.CDLL(str(folder / "law.so"))
    raise SettingError(f"The C compiler {command[0]!r} failed: {done.stderr.strip()[:2000]}")
