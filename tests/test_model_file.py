import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import exact_model

import koopilot as kp
from koopilot.model import storage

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
        ({"format_version": 5}, {}, "Upgrade"),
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


RELEASED = json.loads((FIXTURES / "format_1_inputs.json").read_text())


@pytest.mark.parametrize("case", RELEASED["inputs"])
def test_a_controller_on_a_format_1_model_gives_the_inputs_that_the_release_gave(case, tmp_path):
    name, design = case.split()
    kind, arguments = RELEASED["designs"][design]
    kp.load(FIXTURES / f"format_1_{name}.npz").save(tmp_path / "model.npz")
    getattr(kp, kind)(kp.load(tmp_path / "model.npz"), **arguments).save(tmp_path / "law.npz")
    law, r = kp.load_controller(tmp_path / "law.npz"), [RELEASED["set_point"]] * (kind != "LQR")
    inputs = [law.step(np.array(x), *r).item() for x in RELEASED["measurements"]]
    np.testing.assert_allclose(inputs, RELEASED["inputs"][case], atol=1e-5)


def test_format_2_and_the_controller_file_always_give_the_same():
    expected = json.loads((FIXTURES / "format_2.json").read_text())
    model, law = (
        kp.load(FIXTURES / "format_2.npz"),
        kp.load_controller(FIXTURES / "controller_format_1.npz"),
    )
    assert (
        model.second
        and model.linear
        and model.frame.hidden
        and model.frame.dead_times
        and model.lifting.bounds
    )
    np.testing.assert_allclose(
        model.band(expected["x0"], expected["inputs"]), expected["band"], atol=1e-6
    )
    np.testing.assert_allclose(
        [law.step(x, 300.0) for x in expected["x0"]], expected["controls"], atol=1e-6
    )


def as_format_1(folder, model, kind, arguments):
    """A controller from a file that holds its arguments and no settings."""
    header, arrays = storage.flatten(model)
    header |= {"controller": kind, "arguments": arguments}
    form = storage.Format("koopilot-controller", 1, "controller")
    storage.write_archive(folder / "old.npz", form, header, arrays)
    return kp.load_controller(folder / "old.npz")


FORMAT_1_LAWS = json.loads((FIXTURES / "controller_format_1.json").read_text())


@pytest.mark.parametrize("case", FORMAT_1_LAWS["cases"], ids=lambda case: case["kind"])
def test_a_controller_file_of_format_1_gives_the_inputs_that_the_release_gave(case, tmp_path):
    """Saved again, it is of format 2, and still does."""
    model = kp.load(FIXTURES / "format_2.npz")
    as_format_1(tmp_path, model, case["kind"], case["arguments"]).save(tmp_path / "again.npz")
    law, r = kp.load_controller(tmp_path / "again.npz"), [300.0] * (case["kind"] != "LQR")
    inputs = [law.step(x, *r)[0] for x in FORMAT_1_LAWS["measurements"]]
    np.testing.assert_allclose(inputs, case["inputs"], atol=1e-7)


@pytest.mark.parametrize("kind", ["pid", "mpc"])
def test_a_controller_file_of_format_2_always_gives_the_same(kind):
    expected = json.loads((FIXTURES / "controller_format_2.json").read_text())
    law = kp.load_controller(FIXTURES / f"controller_format_2_{kind}.npz")
    inputs = [law.step(x, 300.0)[0] for x in expected["measurements"]]
    np.testing.assert_allclose(inputs, expected[kind], atol=1e-6)


@pytest.mark.parametrize("kind", ["lqr", "servo", "pid", "mpc", "nmpc"])
def test_each_stored_law_gives_the_same_through_a_long_run(kind):
    """It has an outlier, a load, and a set point that is out of reach."""
    stored = json.loads((FIXTURES / "controller_format_2_long.json").read_text())
    law = kp.load_controller(FIXTURES / f"controller_format_2_long_{kind}.npz")
    run = zip(
        stored["laws"][kind]["measurements"], np.repeat(stored["set_points"], 100), strict=True
    )
    inputs = [law.step(x, *[r] * (kind != "lqr"))[0] for x, r in run]
    np.testing.assert_allclose(inputs, stored["laws"][kind]["inputs"], atol=1e-5)


def test_format_3_always_gives_the_same(tmp_path):
    expected = json.loads((FIXTURES / "format_3.json").read_text())
    kp.load(FIXTURES / "format_3.npz").save(tmp_path / "again.npz")
    model, x0 = kp.load(tmp_path / "again.npz"), expected["x0"]
    ends = [one.predict(x0, expected["inputs"])[-1, 0] for one in (model, *model.rivals)]
    np.testing.assert_allclose(ends, expected["predicted"], atol=1e-6)
    assert str(model.characteristics[0]) == expected["characteristic"] and model.disturbance
    assert model.tangent[0].shape == (model.frame.m,) * 2, "a released name, as `rivals` is"
    law = as_format_1(tmp_path, model, "Servo", {"track": [0], "u_min": 40, "u_max": 60})
    np.testing.assert_allclose([law.step(x, 21.0)[0] for x in x0], expected["controls"], atol=1e-6)


@pytest.mark.parametrize("kind", [kp.Servo, kp.MPC, kp.NMPC])
def test_a_saved_controller_is_the_same_law(arm_model, kind, tmp_path):
    law = kind(
        arm_model, np.array([0]), Q=np.eye(1), u_min=-np.inf, u_max=np.float32(1.25), filter=2
    )
    law.save(tmp_path / "law.npz")
    twin = kp.load_controller(tmp_path / "law.npz")
    assert all(np.array_equal(law.step(x, 0.5), twin.step(x, 0.5)) for x in (0.0, 0.01, 0.03))
    with pytest.raises(kp.ModelFileError, match="koopilot.load_controller"):
        kp.load(tmp_path / "law.npz")
    with pytest.raises(kp.ModelFileError, match="not a controller file"):
        kp.load_controller(GOOD)


@pytest.mark.parametrize(
    "frame, cause",
    [({"dt": 0}, "sample time"), ({"dead_times": [10**9, 0]}, "its model structure")],
)
def test_a_controller_file_with_an_impossible_frame_is_named(tmp_path, frame, cause):
    kp.LQR(exact_model(), 1, 1).save(path := tmp_path / "controller.npz")
    header = json.loads(str((arrays := dict(np.load(path)))["header"]))
    header["frame"] |= frame
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(kp.ModelFileError, match=cause):
        kp.load_controller(path)


def test_an_oversized_file_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w") as file, file.open("A.npy", "w") as array:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(array, claim)
    with pytest.raises(kp.ModelFileError, match="damaged"):
        kp.load_controller(path)
    monkeypatch.setattr("koopilot.model.storage.LARGEST", 10)
    with pytest.raises(kp.ModelFileError, match="unpacks to"):
        kp.load_controller(path)
