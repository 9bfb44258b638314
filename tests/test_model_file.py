import json
import os
from pathlib import Path

import numpy as np
import pytest

import koopilot as kp

FIXTURES = Path(__file__).parent / "fixtures"
GOOD = FIXTURES / "format_1_oblique.npz"


@pytest.mark.parametrize("name", ["oblique", "edmd"])
def test_format_1_always_loads_and_predicts_the_same(name):
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    model = kp.load(FIXTURES / f"format_1_{name}.npz")
    np.testing.assert_allclose(
        model.predict(expected["x0"], expected["inputs"]), expected[name], atol=1e-10
    )


def rewritten(path, header=(), **arrays):
    parts = dict(np.load(GOOD))
    parts["header"] = json.dumps(json.loads(str(parts["header"])) | dict(header))
    np.savez(path, **parts | arrays)
    return path


def test_a_truncated_file_is_named(tmp_path):
    content = GOOD.read_bytes()
    for size in range(0, len(content), 397):
        (tmp_path / "model.npz").write_bytes(content[:size])
        with pytest.raises(kp.ModelFileError, match="truncated"):
            kp.load(tmp_path / "model.npz")


@pytest.mark.parametrize(
    "header, arrays, cause",
    [
        ({"format_version": 3}, {}, "Upgrade"),
        ({"format": "other"}, {}, "not a Koopilot model"),
        ({"lifting": "eval"}, {}, "unknown lifting"),
        ({}, {"A": np.eye(3)}, "wrong shape"),
        ({}, {"lifting.W": np.eye(3)}, "do not fit"),
        ({}, {"drift": np.full(2, np.nan)}, "NaN"),
    ],
)
def test_a_newer_foreign_or_damaged_file_is_named(tmp_path, header, arrays, cause):
    with pytest.raises(kp.ModelFileError, match=cause):
        kp.load(rewritten(tmp_path / "model.npz", header, **arrays))


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(kp.ModelFileError):
        kp.load(rewritten(tmp_path / "model.npz", A=np.array([Trap()])))
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(kp.StorageError, match="No space"):
        kp.load(GOOD).save(tmp_path / "model.npz")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_model_is_immutable():
    with pytest.raises(ValueError, match="read-only"):
        kp.load(GOOD).A[0, 0] = 1
