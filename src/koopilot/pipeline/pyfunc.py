"""A run's model as `mlflow.pyfunc.load_model` reads it: our file, and any code of the user's."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import koopilot
from koopilot import checks
from koopilot.errors import DataError
from koopilot.model.model import Predictor, load
from koopilot.pipeline import own_code
from koopilot.pipeline.user_files import load_function


def write(folder: Path, model_file: Path, code: str | None, sources: list[Path], run: str) -> None:
    """`code` names what `load` needs. The `sources` in its folder and below are copied."""
    (data := folder / "data").mkdir(parents=True)
    shutil.copyfile(model_file, data / "model.npz")
    source, _, name = (code or "").rpartition(":")
    if source.endswith(".py"):
        home, code = Path(source).parent, f"{Path(source).name}:{name}"
        for file in {*sources, *own_code.files([f"{source}:{name}"])}:
            if file.is_relative_to(home):
                (copy := data / file.relative_to(home)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
    (data / "koopilot.json").write_text(json.dumps({"format_version": 1, "code": code}), "utf-8")
    flavour = {"loader_module": __name__, "data": "data"}
    described = {"run_id": run, "artifact_path": "model", "flavors": {"python_function": flavour}}
    described["metadata"] = {"koopilot_version": koopilot.__version__}
    (folder / "MLmodel").write_text(yaml.safe_dump(described), "utf-8")


def _load_pyfunc(path: str) -> "FreeRun":
    code = json.loads(Path(path, "koopilot.json").read_text("utf-8"))["code"]
    lifting = code and load_function(f"{path}/{code}" if ".py:" in code else code)
    return FreeRun(load(Path(path, "model.npz"), lifting))


class FreeRun:
    def __init__(self, model: Predictor) -> None:
        self.model = model

    def get_raw_model(self) -> Predictor:
        return self.model

    def predict(self, log: Any, params: Any = None) -> pd.DataFrame:
        """The states at each row of a log that has the states and then the inputs as its columns.

        The rows before the first NaN among the states count as measured. With no NaN, only as few
        as the model needs do.
        """
        frame = self.model.frame
        names = frame.state_names + frame.input_names
        rows = np.atleast_2d(checks.numbers("The log", checks.by_name(log, names)))
        if rows.shape[1:] != (len(names),):
            raise DataError(f"The log must have the columns {list(names)}, not {rows.shape[1:]}.")
        x, u = np.hsplit(rows, [frame.n])
        known = np.isfinite(x).all(axis=1)
        first = frame.delays + 1 if known.all() else int(known.argmin())
        predicted = self.model.predict(x[:first], u)
        index = log.index if isinstance(log, pd.DataFrame) else None
        return pd.DataFrame(predicted[: len(x)], columns=frame.state_names, index=index)
