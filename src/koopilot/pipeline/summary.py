"""A job's result as the terminal shows it."""

import re
from collections.abc import Sequence
from pathlib import Path

from koopilot.control.pid import PID
from koopilot.model.characteristics import Characteristic
from koopilot.model.model import Predictor
from koopilot.tasks import causes, following, trial
from koopilot.tasks.task import Result

KEY_FIGURES = (
    r"(?!\w*(step|load|final|trial|tracking)_error)\w*_error|(rmse|fit|linear_fit|coverage)(_(?!.*x\d+$)\w+)?"
    r"|cost|settl\w+|overshoot|state_violation"
    r"|preflight_(passed|gain_margin|delay_margin|peak_sensitivity|chatter)"
)
KEY_CHECKS = {
    causes.HOLDS: "final error",
    following.FOLLOWS: "tracking error",
    trial.AS_PREDICTED: "trial",
}


def summary(name: str, model: Predictor, result: Result, place: Path, store: str) -> str:
    verdict = f"PASS  {name}" if result.success else f"FAIL  {name}: {result.reason}"
    rows = {
        key: f"{x:.4g}"
        for key, x in result.metrics.items()
        if re.fullmatch(KEY_FIGURES, key) or key in result.own
    }
    if "preflight_passed" in rows:
        rows["preflight_passed"] = "yes" if result.metrics["preflight_passed"] else "no"
    rows |= {KEY_CHECKS[one.what]: one.found for one in result.checks if one.what in KEY_CHECKS}
    rows["model"] = model.summary()
    found: Sequence[Characteristic] = getattr(model, "characteristics", ())
    if len(found) == 1:  # more are left to the report
        rows["plant"] = str(found[0])
    for gains in result.gains_of(result.stored) if isinstance(result.stored, PID) else ():
        rows[f"gains, {gains.output}"] = (
            f"Kp {gains.kp:.4g}, Ki {gains.ki:.4g}, Kd {gains.kd:.4g} at {gains.level:.4g}; the "
            "report has the filters and the set-point weight"
        )
    rows |= {"report": str(place / "report.html"), "files": str(place), "MLflow": store}
    lines = [f"  {key:<26} {value}" for key, value in rows.items()]
    return "\n".join([verdict, *lines, *(f"  Note: {note}" for note in result.notes)])
