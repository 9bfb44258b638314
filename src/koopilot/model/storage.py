"""The model file: a NumPy .npz of plain arrays and one JSON header. Nothing in it can run."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from koopilot.errors import ModelFileError
from koopilot.files import PathLike, write_atomically
from koopilot.model.frame import Frame
from koopilot.model.lifting import BASES, Lifting, UserFunction

FORMAT_VERSION = 2
MARK = "koopilot-model"
Arrays = dict[str, Any]


def write(path: PathLike, model: Any) -> None:
    header, arrays = _flatten(model)
    header = {"format": MARK, "format_version": FORMAT_VERSION, **header}
    content = io.BytesIO()
    np.savez_compressed(content, header=np.array(json.dumps(header)), **arrays)
    write_atomically(path, content.getvalue())


def read(path: PathLike, function: UserFunction | None) -> dict[str, Any]:
    """The fields of the saved model."""
    header, arrays = _open(path)
    try:
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds NaN or infinity")
        return _gather(path, header, arrays, function)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged ({error}). Save the model again.") from error


def _flatten(model: Any) -> tuple[dict[str, Any], Arrays]:
    frame, lifting = model.frame, model.lifting
    arrays: Arrays = {
        prefix + field.name: value
        for prefix, owner in (("", model), ("frame.", frame), ("lifting.", lifting))
        for field in fields(owner)
        if isinstance(value := getattr(owner, field.name), np.ndarray)
    }
    arrays |= {f"table.{i}": table for i, table in enumerate(lifting.tables)}
    if lifting.function is not None:
        arrays["witness"] = lifting.basis(frame.starts)
    header = {
        "frame": {f.name: getattr(frame, f.name) for f in fields(frame)
                  if f"frame.{f.name}" not in arrays},
        "lifting": lifting.kind,
        "training": asdict(model.training),
    }  # fmt: skip
    if getattr(model, "second", None) is not None:
        header["second"], nested = _flatten(model.second)
        arrays |= {f"second.{name}": array for name, array in nested.items()}
    return header, arrays


def _gather(
    path: PathLike, header: dict[str, Any], arrays: Arrays, function: UserFunction | None
) -> dict[str, Any]:
    def group(prefix: str) -> Arrays:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): arrays.pop(name) for name in names}

    plain: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in header["frame"].items()
    }
    frame, kind = Frame(**plain, **group("frame.")), header["lifting"]
    if kind not in (*BASES, "function"):
        raise ValueError(f"unknown lifting {kind!r}")
    lifting = Lifting(
        kind,
        **group("lifting."),
        tables=tuple(table for _, table in sorted(group("table.").items())),
        function=function if kind == "function" else None,
    )
    if kind == "function":
        _check_function(path, lifting, frame, arrays.pop("witness"))
    size = frame.m + lifting.size
    for name, shape in {"A": (size, size), "B": (size, frame.p), "noise": (frame.n,)}.items():
        if name in arrays and arrays[name].shape != shape:
            raise ValueError(f"{name} has the wrong shape")
    parts = {"frame": frame, "lifting": lifting, "training": header["training"]}
    if "second" in header:
        parts["second"] = _gather(path, header["second"], group("second."), function)
    return parts | arrays


def _open(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    foreign = f"{path} is not a Koopilot model file, or it is truncated or damaged."
    try:
        with open(path, "rb") as file:
            content = io.BytesIO(file.read())
    except OSError as error:
        raise ModelFileError(f"Cannot open {path}: {error.strerror}.") from error
    try:
        arrays = dict(np.lib.npyio.NpzFile(content, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        mark, version = header["format"], int(header["format_version"])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError,
            ValueError) as error:  # fmt: skip
        raise ModelFileError(foreign) from error
    if mark != MARK:
        raise ModelFileError(foreign)
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "Koopilot reads. Upgrade Koopilot."
        )
    return header, arrays


def _check_function(path: PathLike, lifting: Lifting, frame: Frame, witness: np.ndarray) -> None:
    if lifting.function is None:
        raise ModelFileError(
            f"{path} uses your own lifting function, and model files hold no code. "
            "Pass it again: koopilot.load(path, lifting=function)."
        )
    values = lifting.basis(frame.starts)
    if values.shape != witness.shape or not np.allclose(values, witness):
        raise ModelFileError(f"That lifting is not the function that {path} was trained with.")
