"""The model file: a NumPy .npz of plain arrays and one JSON header. Nothing in it can run."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from koopilot.errors import ModelFileError
from koopilot.files import PathLike, write_atomically
from koopilot.model.frame import Frame
from koopilot.model.lifting import BASES, Fence, Lifting, UserFunction


class Format(NamedTuple):
    mark: str
    version: int
    name: str


FORMAT = Format("koopilot-model", 2, "model")
READERS = {"koopilot-model": "koopilot.load", "koopilot-controller": "koopilot.load_controller"}
NESTED = ("second", "linear")  # whole models that a model may hold
Arrays = dict[str, Any]


def write(path: PathLike, model: Any) -> None:
    write_archive(path, FORMAT, *flatten(model))


def write_archive(path: PathLike, form: Format, header: dict[str, Any], arrays: Arrays) -> None:
    header = {"format": form.mark, "format_version": form.version, **header}
    content = io.BytesIO()
    np.savez_compressed(content, header=np.array(json.dumps(header)), **arrays)
    write_atomically(path, content.getvalue())


def fields_of(
    path: PathLike, header: dict[str, Any], arrays: Arrays, function: UserFunction | None
) -> dict[str, Any]:
    """Those of the model in an archive."""
    try:
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds NaN or infinity")
        return _gather(path, header, arrays, function)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged ({error}). Save the model again.") from error


def flatten(model: Any) -> tuple[dict[str, Any], Arrays]:
    frame, lifting = model.frame, model.lifting
    owners = {"": model, "frame.": frame, "lifting.": lifting, "fence.": lifting.fence}
    arrays: Arrays = {
        prefix + field.name: value
        for prefix, owner in owners.items()
        if owner is not None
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
    for part in NESTED:
        if getattr(model, part, None) is not None:
            header[part], nested = flatten(getattr(model, part))
            arrays |= {f"{part}.{name}": array for name, array in nested.items()}
    return header, arrays


def _gather(
    path: PathLike, header: dict[str, Any], arrays: Arrays, function: UserFunction | None
) -> dict[str, Any]:
    def group(prefix: str) -> Arrays:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): arrays.pop(name) for name in names}

    plain = {key: _tuples(value) for key, value in header["frame"].items()}
    frame, kind, fence = Frame(**plain, **group("frame.")), header["lifting"], group("fence.")
    if kind not in (*BASES, "function"):
        raise ValueError(f"unknown lifting {kind!r}")
    lifting = Lifting(
        kind,
        **group("lifting."),
        tables=tuple(table for _, table in sorted(group("table.").items())),
        function=function if kind == "function" else None,
        fence=Fence(**fence) if fence else None,
    )
    if kind == "function":
        _check_function(path, lifting, frame, arrays.pop("witness"))
    size = frame.m + lifting.size
    for name, shape in {"A": (size, size), "B": (size, frame.p), "noise": (frame.n,)}.items():
        if name in arrays and arrays[name].shape != shape:
            raise ValueError(f"{name} has the wrong shape")
    parts = {"frame": frame, "lifting": lifting, "training": header["training"]}
    for part in header.keys() & NESTED:
        parts[part] = _gather(path, header[part], group(f"{part}."), function)
    return parts | arrays


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def read_archive(path: PathLike, form: Format) -> tuple[dict[str, Any], dict[str, Any]]:
    foreign = f"{path} is not a Koopilot {form.name} file, or it is truncated or damaged."
    try:
        with open(path, "rb") as file:
            content = io.BytesIO(file.read())
    except OSError as error:
        raise ModelFileError(f"Cannot open {path}: {error.strerror}.") from error
    try:
        arrays = dict(np.lib.npyio.NpzFile(content, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        mark, version = str(header["format"]), int(header["format_version"])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError,
            ValueError) as error:  # fmt: skip
        raise ModelFileError(foreign) from error
    if mark != form.mark and mark in READERS:
        raise ModelFileError(f"{path} is not a {form.name} file. Read it with {READERS[mark]}.")
    if mark != form.mark:
        raise ModelFileError(foreign)
    if version > form.version:
        raise ModelFileError(
            f"{path} has format version {version}, newer than the {form.version} that this "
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
