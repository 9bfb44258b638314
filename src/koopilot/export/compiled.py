"""A controller's exported C, built on this machine and called from Python."""

import copy
import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import display, signals
from koopilot.control.controller import Controller
from koopilot.control.mpc.planning import INFEASIBLE
from koopilot.control.status import Status
from koopilot.control.supervisor import Fault
from koopilot.errors import DataError, InfeasibleError, SettingError
from koopilot.export.source import Source


class Compiled:
    """The controller's `step`, `reset`, `retune`, `status` and so on, with its own memory."""

    def __init__(self, controller: Controller, precision: str) -> None:
        self.controller, self.precision = copy.copy(controller), precision
        self.controller.reset()
        self._attach(_build(Source(controller, "law", precision)))

    def _attach(self, library: ctypes.CDLL) -> None:
        controller, frame = self.controller, self.controller.model.frame
        self._block = np.zeros(
            library.block_size() // 4 + 1, "f4" if self.precision == "float" else "f8"
        )
        width, rows, n, p = len(controller.watched), controller.horizon + 1, frame.n, frame.settable
        lengths = (n, rows * width, p, p, frame.p, n, 3, 3 + 2 * width, 2 * p)  # binding.c.jinja's
        parts = np.split(self._block, np.cumsum(lengths))
        self._x, r, self._u, self._applied, self._w = parts[:5]
        self._missing, self._flags, self._shown, self._limits = parts[5:9]
        self._r, self._tracking = r.reshape(rows, width), len(controller.track) > 0
        self._tracking &= controller.spec.reference is None
        self._first_r, self._extra = self._r[0], frame.disturbances > 0
        self._library, self._call = library, library.block_step
        self._pointer, self._flags[0] = ctypes.c_void_p(self._block.ctypes.data), 1

    def __deepcopy__(self, memo: object) -> "Compiled":
        twin = copy.copy(self)
        twin._attach(self._library)  # which keeps nothing between calls
        twin._block[:] = self._block
        return twin

    def reset(self) -> None:
        self._library.block_restart(self._pointer)

    def retune(self, **changes: Any) -> None:
        """As the controller's own. A new speed is compiled afresh."""
        before, after = self.controller, copy.copy(self.controller)
        after.retune(**changes)
        if "speed" in changes or not self._limit(after):
            # The twin at the old speed is there to be changed from, which makes that bumpless.
            twin = copy.copy(before)
            twin.retune(**{name: value for name, value in changes.items() if name != "speed"})
            library, old = _build(Source(after, "law", self.precision, [twin])), self._block
            self._attach(library)
            library.block_speed(self._pointer, 1)
            ctypes.memmove(self._pointer, old.ctypes.data, library.block_kept())
            library.block_speed(self._pointer, 0)
            self._limit(after)
        self.controller = after

    def _limit(self, controller: Controller) -> bool:
        p = controller.model.frame.settable
        self._limits[:] = np.r_[controller.u_min[:p], controller.u_max[:p]]
        return not self._library.block_limit(self._pointer)

    @property
    def status(self) -> Status:
        return Status(self._library.block_show(self._pointer))

    @property
    def tripped(self) -> bool:
        return Status.TRIPPED in self.status

    @property
    def violation(self) -> float:
        self._library.block_show(self._pointer)
        return float(self._shown[0])

    @property
    def notice(self) -> str:
        status, frame, track = self.status, self.controller.model.frame, self.controller.track
        if Status.TRIPPED in status:
            fault, culprit = map(int, self._shown[1:3])
            return display.trip_notice(Fault(fault).told(frame, culprit))
        if Status.OUT_OF_REACH not in status:
            return ""
        return display.reach_notice(
            *frame.x_eq[track] + frame.x_scale[track] * self._shown[3:].reshape(2, -1)
        )

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike | None = None,
        *,
        applied: ArrayLike | None = None,
        missing: signals.Missing = None,
        disturbances: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Array:
        """As the controller's own."""
        # Plain arrays go straight to C, which checks their values. A check here would cost more.
        if signals.is_array(x, self._x.shape) and missing is None:
            self._x[:] = x
        else:
            self._read(x, missing)
        if self._tracking == (r is None):
            own = (
                "The reference is compiled in"
                if len(self.controller.track)
                else "An LQR has no set point"
            )
            raise SettingError("Give a set point r." if r is None else f"{own}: leave r out.")
        if isinstance(r, float) or signals.is_array(r, self._first_r.shape):
            self._first_r[:], self._flags[0] = r, 1
        elif r is not None:
            rows = signals.preview(r, len(self._first_r))[: len(self._r)]
            self._r[: len(rows)], self._flags[0] = rows, len(rows)
        if applied is not None or disturbances is not None or self._extra:
            self._tell(applied, disturbances)
        if missing is not None:
            self._missing[:] = ~signals.present(self.controller.model.frame, missing)
        if skipped:
            self._flags[2] = signals.skipped_samples(skipped)
        if outcome := self._call(self._pointer):
            if outcome == 2:
                raise InfeasibleError(INFEASIBLE)
            raise DataError(
                f"The measurement {x!r} or the reference holds NaN, infinity or a number out of "
                "range, or the model overflows there. No input was computed."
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
    if not (compiler := shutil.which(command[0])):
        raise SettingError(
            f"compiled() needs a C compiler, and {command[0]!r} was not found. Install one, such "
            "as gcc or clang, or name yours in the environment variable CC."
        )
    with tempfile.TemporaryDirectory(prefix="koopilot-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        files = {"law.c": "controller.c", "law.h": "controller.h", "binding.c": "binding.c"}
        for file, template in files.items():
            (folder / file).write_text(source.render(template), "utf-8")
        flags = ["-x", "c", "-std=c99", "-shared", "-fPIC", "-o", "law.so", "binding.c", "-lm"]
        for tuning in (["-march=native"], []):  # not every compiler knows it
            done = subprocess.run(
                [os.path.abspath(compiler), "-O3", *command[1:], *tuning, *flags],
                cwd=folder,
                capture_output=True,
                text=True,
            )
            if not done.returncode:
                break
        try:
            return ctypes.CDLL(str(folder / "law.so"))
        except OSError as error:
            raise SettingError(
                f"The C compiler {command[0]!r} made no library that this computer can run. For "
                "another board, use export_c; for this one, set CC to a compiler such as gcc. It "
                f"said: {done.stderr.strip()[:2000] or error}"
            ) from None
