"""The model file: a NumPy .npz of plain arrays and one JSON header. Nothing in it can run."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple

import numpy as np

from koopilot.errors import ModelFileError
from koopilot.files import PathLike, write_atomically
from koopilot.model import modules
from koopilot.model.characteristics import Characteristic, Interval
from koopilot.model.disturbance import Disturbance
from koopilot.model.frame import Frame
from koopilot.model.lifting import BASES, ExtrapolationBounds, Harmonics, Lifting, UserFunction
from koopilot.model.own import OwnCode


class Format(NamedTuple):
    mark: str
    version: int
    name: str


FORMAT = Format("koopilot-model", 4, "model")
READERS = {"koopilot-model": "koopilot.load", "koopilot-controller": "koopilot.load_controller"}
OWN = ("function", "module", "own")  # kinds of lifting whose code is the user's
NESTED = ("linear", "second")
LARGEST = 1e9  # bytes. A model of 200 states takes a few million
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
    owners = {"": model, "frame.": frame, "lifting.": lifting, "fence.": lifting.bounds}
    owners["harmonics."] = lifting.harmonics
    owners["disturbance."] = disturbance = getattr(model, "disturbance", None)
    arrays: Arrays = {
        prefix + field.name: value
        for prefix, owner in owners.items()
        if owner is not None
        for field in fields(owner)
        if isinstance(value := getattr(owner, field.name), np.ndarray)
    }
    arrays |= {f"table.{i}": table for i, table in enumerate(lifting.tables)}
    if lifting.function is not None:
        arrays["witness"] = _witness(lifting, frame)
    header = {
        "frame": {f.name: getattr(frame, f.name) for f in fields(frame)
                  if f"frame.{f.name}" not in arrays},
        "lifting": lifting.kind,
        "training": asdict(model.training),
    }  # fmt: skip
    if isinstance(lifting.function, OwnCode):
        header["own"] = lifting.function.stored()
    if disturbance is not None:
        arrays["disturbance.leak"] = np.array(disturbance.leak)
    if found := getattr(model, "characteristics", ()):
        header["characteristics"] = [
            [*one[:3], *([str(number) for number in interval] for interval in one[3:])]
            for one in found  # as text, since JSON has no infinity
        ]
    nested = {name: getattr(model, name, None) for name in NESTED}
    nested |= {f"further{k}": one for k, one in enumerate(getattr(model, "further", ()))}
    for part, one in nested.items():
        if one is not None:
            header[part], own = flatten(one)
            arrays |= {f"{part}.{name}": array for name, array in own.items()}
    return header, arrays


def _gather(
    path: PathLike, header: dict[str, Any], arrays: Arrays, function: UserFunction | None
) -> dict[str, Any]:
    def group(prefix: str) -> Arrays:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): arrays.pop(name) for name in names}

    def nested(name: str) -> dict[str, Any]:
        return _gather(path, header[name], group(f"{name}."), function)

    plain = {key: _tuples(value) for key, value in header["frame"].items()}
    frame, kind, bounds = Frame(**plain, **group("frame.")), header["lifting"], group("fence.")
    if not (0 < frame.dt < np.inf and np.all(np.r_[frame.x_scale, frame.u_scale] > 0)):
        raise ValueError("its sample time and its scales must be positive")
    if frame.hidden + frame.delays + sum(frame.dead_times) > frame.starts.shape[-1]:
        raise ValueError("its model structure does not fit its states")
    if kind not in (*BASES, *OWN):
        raise ValueError(f"unknown lifting {kind!r}")
    tables, harmonics = group("table."), group("harmonics.")
    lifting = Lifting(
        kind,
        **group("lifting."),
        tables=tuple(tables[str(i)] for i in range(len(tables))),
        function=function if kind in OWN else None,
        bounds=ExtrapolationBounds(**bounds) if bounds else None,
        harmonics=Harmonics(**harmonics) if harmonics else None,
    )
    if kind in OWN:
        lifting = _with_own_code(path, lifting, frame, arrays.pop("witness"), header.get("own"))
    size = frame.m + lifting.size
    for name, shape in {"A": (size, size), "B": (size, frame.p), "noise": (frame.n,)}.items():
        if name in arrays and arrays[name].shape != shape:
            raise ValueError(f"{name} has the wrong shape")
    parts = {"frame": frame, "lifting": lifting, "training": header["training"]}
    parts |= {name: nested(name) for name in NESTED if name in header}
    if further := [nested(name) for name in header if name.startswith("further")]:
        parts["further"] = further
    if learned := group("disturbance."):
        parts["disturbance"] = Disturbance(**learned | {"leak": float(learned["leak"])})
        if {learned["gain"].shape, learned["push"].shape} != {(frame.m, frame.n)}:
            raise ValueError("the disturbance has the wrong shape")
    if "characteristics" in header:
        parts["characteristics"] = tuple(
            Characteristic(*one[:3], *(Interval(*map(float, interval)) for interval in one[3:]))
            for one in header["characteristics"]
        )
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
        if (size := sum(one.file_size for one in zipfile.ZipFile(content).infolist())) > LARGEST:
            raise ModelFileError(f"{path} unpacks to {size / 1e9:.1f} GB, too much for a model.")
        arrays = dict(np.lib.npyio.NpzFile(content, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        mark, version = str(header["format"]), int(header["format_version"])
    except ModelFileError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, MemoryError, OSError, RuntimeError,
            TypeError, ValueError) as error:  # fmt: skip
        raise ModelFileError(foreign) from error
    if mark != form.mark and mark in READERS:
        raise ModelFileError(f"{path} is not a {form.name} file. Read it with {READERS[mark]}.")
    if mark != form.mark:
        raise ModelFileError(foreign)
    refuse_newer(path, version, form)
    return header, arrays


def refuse_newer(path: PathLike, version: Any, form: Format) -> None:
    if not isinstance(version, int) or version > form.version:
        raise ModelFileError(
            f"{path} has {form.name} format version {version}, newer than the {form.version} that "
            "this Koopilot reads. Upgrade Koopilot."
        )


def _with_own_code(
    path: PathLike, lifting: Lifting, frame: Frame, witness: np.ndarray, own: Any
) -> Lifting:
    """The lifting with the code that the user passed, if it was trained with that."""
    given, kind = lifting.function, "code" if own else lifting.kind
    try:
        if own:
            lifting = replace(lifting, function=OwnCode.restored(own, lifting.tables, given))
        elif given is None:
            raise LookupError(kind)
        elif kind == "module":
            lifting = replace(
                lifting, function=modules.restored(given, len(lifting.b), lifting.tables)
            )
        values = _witness(lifting, frame)
    except Exception as error:  # the user's code may raise anything
        if given is None:
            name = error.args[0] if isinstance(error, LookupError) else kind
            raise ModelFileError(
                f"{path} uses your own lifting {name}, and model files hold no code. "
                f"Pass it again: koopilot.load(path, lifting={name})."
            ) from None
        values = np.zeros(0)
    if values.shape != witness.shape or not np.allclose(values, witness):
        raise ModelFileError(f"That lifting is not the {kind} that {path} was trained with.")
    return lifting


def _witness(lifting: Lifting, frame: Frame) -> np.ndarray:
    """The basis at the stored states, by which a user's code is known again."""
    return lifting.basis(np.pad(frame.starts, ((0, 0), (0, len(lifting.W) - frame.m))))
