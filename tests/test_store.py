"""The MLflow store and the cache: resuming, moving, deleting, and what the first release stored."""

import shutil
import tarfile
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
import pytest
from omegaconf import OmegaConf
from support import QUICK, ROOT, logged, run, settings

import koopilot as kp
from koopilot.pipeline import cache, compare, locations
from koopilot.pipeline.cli import CONF
from koopilot.pipeline.job import run_job
from koopilot.pipeline.tracking import Store


def test_resume_skips_only_a_finished_run_of_the_very_same_job(outputs, tmp_path):
    rng, study = np.random.default_rng(0), f"study={tmp_path.name}"
    for name in ("train", "test"):
        np.savetxt(tmp_path / f"{name}.txt", rng.normal(size=(99, 2)))
    (tmp_path / "rig.yaml").write_text(
        "{path: train.txt, states: [0], inputs: [1], dt: 1, tests: {a: {path: test.txt}}}"
    )

    def runs_after(*overrides):
        job = (
            f"system={tmp_path}/rig.yaml",
            "model=linear",
            "task=predict",
            "figures=false",
            "resume=true",
        )
        error = run_job(settings(f"outputs={outputs}", study, *job, *overrides))
        records = logged(outputs, tmp_path.name)
        assert error in [record.data.metrics.get("validation_error") for record in records]
        return len(records)

    assert (runs_after(), runs_after(), runs_after("seed=1"), runs_after("task=forecast")) == (
        1,
        1,
        2,
        3,
    )
    np.savetxt(tmp_path / "test.txt", rng.normal(size=(99, 2)))
    assert (runs_after(), runs_after()) == (4, 4)
    Store(outputs).client.set_terminated(logged(outputs, tmp_path.name)[0].info.run_id, "KILLED")
    assert runs_after() == 5


def test_the_cache_follows_the_code_in_every_subpackage(data, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "src/koopilot", tmp_path / "koopilot")
    monkeypatch.setattr(kp, "__file__", str(tmp_path / "koopilot/__init__.py"))
    paths = set()
    for file in ("errors.py", "learning/two_stage/stage2.py", "model/model.py"):
        with (tmp_path / "koopilot" / file).open("a") as source:
            source.write("\n")
        cache.code_version.cache_clear()
        paths.add(cache.model_path(kp.EDMD(), data, tmp_path))
    cache.code_version.cache_clear()
    assert len(paths) == 3


def test_a_deleted_experiment_stays_deleted(outputs, tmp_path):
    run(outputs, tmp_path / "a", *QUICK, "study=binned")
    (old,), client = logged(outputs, "binned"), Store(outputs).client
    client.delete_experiment(old.info.experiment_id)
    run(outputs, tmp_path / "b", *QUICK, "study=binned", "resume=true")
    (new,) = logged(outputs, "binned")
    assert (
        new.info.run_id != old.info.run_id
        and client.get_run(old.info.run_id).info.lifecycle_stage == "deleted"
    )


def test_the_first_releases_store_and_folders_open_wherever_they_are_moved(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/fixtures/outputs_format_1.tar.xz") as archive:
        archive.extractall(tmp_path / "first", filter="data")
    monkeypatch.chdir(tmp_path)
    for count, place in enumerate(["first", "a%20b?c"], 2):
        outputs = (tmp_path / "first").rename(tmp_path / place) / "outputs"
        runs = compare.collect(Store(outputs), "koopilot")
        assert len(runs) == count and all(found.series for found in runs)
        (folder,) = outputs.glob("runs/duffing-mlp-predict-seed0-*")
        stored = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
        assert run_job(stored | {"outputs": str(outputs), "seed": count}) > 0
        assert kp.load(folder / "model.npz").predict([1, 0], [0.0]).shape == (2, 2)
        assert len(list(outputs.glob("artifacts/*/artifacts/model.npz"))) == count + 1
        assert all(
            record.data.tags["folder"].startswith(str(outputs)) for record in logged(outputs)
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a%20b?c"]


def test_a_sqlite_uri_may_have_a_query(outputs, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/own.db?timeout=30")
    run(outputs, tmp_path / "run", *QUICK)
    assert len(logged(outputs)) == 1 and [file.name for file in tmp_path.glob("*.db*")] == [
        "own.db"
    ]


@pytest.mark.parametrize("password", ["plain", "p@ss@w0rd", "p%40ssw0rd", "pa/w0rd"])
def test_no_part_of_a_password_is_shown(password):
    uri = f"postgresql://me:{password}@db.example:5432/runs"
    assert locations.without_secrets(uri) == "postgresql://db.example:5432/runs"
    said = locations.scrubbed(f"no host {password.rpartition('@')[2]}@db.example in {uri}", uri)
    assert "w0rd" not in said and "plain" not in said


def test_two_sweeps_in_one_second_have_different_tags():
    form = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml"))["hydra"]["sweep"]["dir"]
    assert len({datetime(2025, 1, 1, microsecond=k).strftime(form) for k in (1, 2)}) == 2


def test_a_new_store_is_closed_before_it_is_renamed(tmp_path, monkeypatch):
    """Windows refuses to rename a file that is open."""
    rename, held = Path.replace, []

    def replace(path, target):
        held.extend(one.path for one in psutil.Process().open_files() if path.name in one.path)
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    Store(tmp_path)
    assert (tmp_path / "mlflow.db").exists() and not held
