"""Measured records with nothing tuned, beside the linear model and jax-sysid. Also noisy logs."""

import json
import logging
import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from common import chosen, table, timed
from records import RECORDS, Parts, Record
from rigs import BENCHES
from scipy.signal import butter, filtfilt, lfilter

import koopilot as kp

SEEDS = 3
ORTHOGONAL = kp.Recipe(test_functions="orthogonal", instruments=False)
JAX_PYTHON = os.environ.get("JAX_PYTHON", ".venv/jax/bin/python")


def fitted(
    record: Record, parts: Parts, recipe: kp.Recipe, seed: int = 0
) -> tuple[list[float], float, kp.Model]:
    """Each test's free-run RMSE, the seconds of the fit, and the model."""
    seconds, model = timed(
        partial(kp.Oblique(delays="auto", recipe=recipe, seed=seed).fit, parts[0])
    )
    scores, k = [], record.warmup
    for test in parts[1:]:
        runs = zip(test.states, test.inputs, strict=True)
        errors = np.concatenate([(model.predict(x[:k], u[: len(x) - 1]) - x)[k:] for x, u in runs])
        scores.append(record.factor * float(np.sqrt(np.mean(errors**2))))
    return scores, seconds, model


def shown(scores: list[float], seconds: float) -> str:
    return f"{'; '.join(f'{score:.3g}' for score in scores)}, {seconds:.0f} s"


def spanned(values: Sequence[float]) -> str:
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def oblique() -> None:
    def rows() -> Iterator[list[str]]:
        for name, record in RECORDS.items():
            parts = record.load()
            scores, seconds, models = zip(
                *(fitted(record, parts, kp.Recipe(), k) for k in range(SEEDS)), strict=True
            )
            coverage = np.median([m.assess(parts[1], record.warmup).coverage for m in models])
            orders = ", ".join(str(model.frame.order) for model in models)
            yield [
                name,
                "; ".join(map(spanned, np.transpose(scores))),
                f"{max(seconds):.0f} s",
                orders,
                f"{coverage:.0%}",
                record.published,
            ]

    table(["Record", "`oblique`", "Longest fit", "Orders", "Coverage", "Best published"], rows())


def linear() -> None:
    recipe = kp.Recipe(hidden=0)
    table(
        ["Record", "`subspace`"],
        ([name, shown(*fitted(one, one.load(), recipe)[:2])] for name, one in RECORDS.items()),
    )


def jax_sysid() -> None:
    def run(record: Record) -> str:
        runs = [
            [
                [x[: len(u)].tolist(), u.tolist()]
                for x, u in zip(part.states, part.inputs, strict=True)
            ]
            for part in record.load()
        ]
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "record.json")).write_text(json.dumps([record.warmup, *runs]))
            said = subprocess.check_output(
                [JAX_PYTHON, Path(__file__).with_name("jax_peer.py"), file]
            )
        *scores, seconds = json.loads(said.splitlines()[-1])
        return shown([record.factor * score for score in scores], seconds)

    table(["Record", "jax-sysid"], ([name, run(record)] for name, record in RECORDS.items()))


def projection() -> None:
    """What the oblique stage adds, with a long memory and in closed loop."""

    def rows() -> Iterator[list[str]]:
        for name in ("wiener_hammerstein", "emps"):
            record, parts = RECORDS[name], RECORDS[name].load()
            yield [
                name,
                *(shown(*fitted(record, parts, one)[:2]) for one in (kp.Recipe(), ORTHOGONAL)),
            ]
        log = BENCHES["balance"].log(0)
        models = (
            kp.Oblique(delays="auto", recipe=one).fit(log) for one in (kp.Recipe(), ORTHOGONAL)
        )
        yield ["balance", *(model.summary() for model in models)]

    table(["Record", "`oblique`", "`orthogonal`"], rows())


def friction() -> None:
    """The drive that each of EMPS's records needs, by least squares on the smoothed motion."""
    smooth = partial(filtfilt, *butter(4, 0.2))

    def row(name: str, log: kp.Trajectories) -> list[str]:
        speed = np.gradient(smooth(log.states[0][: len(log.inputs[0]), 0]), log.dt)
        terms = np.c_[np.gradient(speed, log.dt), speed, np.sign(speed), np.ones(len(speed))]
        weights = np.linalg.lstsq(terms[50:-50], smooth(log.inputs[0][:, 0])[50:-50])[0]
        return [name, *map("{:.4g}".format, weights)]

    rows = map(row, ("Training", "Test"), RECORDS["emps"].load())
    table(["EMPS", "Mass", "Viscous friction", "Coulomb friction", "Offset"], rows)


def feedback() -> None:
    """y+ = 0.9 y + 0.1 (u + a slow disturbance) under u = 2 (r - y). The true static gain is 1."""

    def gain(seed: int, rows: int) -> float:
        rng = np.random.default_rng(seed)
        r = rng.uniform(-1, 1, rows // 20).repeat(20)
        push = lfilter([0.2], [1, -0.95], rng.normal(size=rows))
        y = lfilter([0, 0.1], [1, -0.7], 2 * r + push) + 0.005 * rng.normal(size=rows)
        model = kp.Oblique(delays="auto").fit(kp.Trajectories(y, 2 * (r - y), 1.0))
        return model.characteristics[0].gain.value

    rows = ([size, spanned([gain(seed, size) for seed in range(5)])] for size in (4000, 30_000))
    table(["Samples", "Static gain"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(oblique, linear, jax_sysid, projection, friction, feedback):
        part()
