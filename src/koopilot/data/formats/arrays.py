"""Files of numbers: MAT, NPZ, NPY and Parquet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopilot.data.table import Table, Wanted
from koopilot.errors import DataError

SUFFIXES = (".mat", ".npz", ".npy", ".parquet", ".pq")
FEW = 10  # an axis no longer than this is not taken for time, beside a longer one
Runs = list[np.ndarray]  # one column, in each run


def read(path: Path, wanted: Wanted | None) -> list[Table]:
    suffix, notices = path.suffix.lower(), list[str]()
    if suffix in (".parquet", ".pq"):
        return [_parquet(path)]
    if suffix == ".mat":
        variables = _mat(path)
    elif suffix == ".npy":
        variables = {"": np.load(path, allow_pickle=False)}
    else:
        with np.load(path, allow_pickle=False) as archive:
            variables = dict(archive)
    found = dict(_columns("", variables, suffix == ".mat", notices))
    if not found:
        raise DataError(f"{path} holds no arrays of real numbers.")

    def table(run: int, source: str) -> Table:
        cells = [runs[min(run, len(runs) - 1)] for runs in found.values()]
        columns = [pd.Series(values, range(1, len(values) + 1)) for values in cells]
        told = [f"{path}: {notice}" for notice in dict.fromkeys(notices)] * (not run)
        return Table(source, [name or "0" for name in found], list(columns), notices=told)

    first, every = table(0, str(path)), list(found.values())
    counts = {len(every[i]) for i in (wanted(first) if wanted else [])} - {1} or {1}
    if not wanted:
        counts = {max(map(len, every))}
    if len(counts) > 1:
        raise DataError(
            f"In {path}, those arrays hold different numbers of runs: {sorted(counts)}."
        )
    count = counts.pop()
    return [first] if count == 1 else [table(run, f"{path}, run {run}") for run in range(count)]


def _parquet(path: Path) -> Table:
    frame = pd.read_parquet(path)
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex) and not frame.index.name)
    frame = frame.set_axis(range(1, len(frame) + 1))
    return Table(str(path), list(map(str, frame.columns)), [cells for _, cells in frame.items()])


def _mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        return loadmat(path, simplify_cells=True)
    except NotImplementedError:  # version 7.3, which is HDF5
        from pymatreader import read_mat

        return read_mat(path)


def _columns(name: str, value: Any, matlab: bool, notices: list[str]) -> Iterator[tuple[str, Runs]]:
    """A struct's fields are `name.field`, and a matrix's columns `name.0`, `name.1`...

    The entries of a cell or struct array are numbered likewise, and are runs too if alike.
    """
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, dict):
        for key, field in value.items():
            if not key.startswith("__"):
                yield from _columns(f"{name}.{key}" if name else key, field, matlab, notices)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        entries = list(value.ravel() if isinstance(value, np.ndarray) else value)
        yield from _as_runs([dict(_columns(name, entry, matlab, notices)) for entry in entries])
        for i, entry in enumerate(entries):
            for key, runs in _columns(f"{name}.{i}", entry, matlab, notices):
                # A matrix's own columns have these names already.
                if isinstance(entry, dict) or np.squeeze(entry).ndim < 2:
                    yield key, runs
    elif (array := np.asarray(value)).dtype.kind in "biufmM":
        yield from _of_array(name, array, matlab, notices)


def _as_runs(entries: list[dict[str, Runs]]) -> Iterator[tuple[str, Runs]]:
    for key in entries[0] if entries else ():
        if all(key in entry for entry in entries):
            yield key, [run for entry in entries for run in entry[key]]


def _of_array(
    name: str, array: np.ndarray, matlab: bool, notices: list[str]
) -> Iterator[tuple[str, Runs]]:
    flat = array.squeeze()
    stacked = (
        not matlab
        and array.ndim == 3
        and array.shape[0] > 1
        and array.shape[1] > min(FEW, array.shape[0])
    )
    if stacked or flat.ndim == 3:
        time_first = not stacked and (matlab or max(flat.shape[1:]) <= FEW < len(flat))
        order = "(samples, columns, runs)" if time_first else "(runs, samples, columns)"
        notices.append(f"{name or 'the array'}, of shape {array.shape}, is read as {order}.")
        runs = np.moveaxis(flat, 2, 0) if time_first else array if stacked else flat
    elif flat.ndim < 3:
        matrix = (
            flat.reshape(-1, 1) if flat.ndim < 2 else flat if len(flat) >= flat.shape[1] else flat.T
        )
        runs = matrix[None]
    else:
        notices.append(f"{name or 'the array'} is left out: it has {flat.ndim} dimensions.")
        return
    for i in range(runs.shape[2]):
        yield name if runs.shape[2] == 1 else f"{name}.{i}".lstrip("."), list(runs[..., i])
