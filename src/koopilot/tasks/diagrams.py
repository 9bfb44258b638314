"""What an engineer looks for first: the model over the log, Bode plots, poles and zeros."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from koopilot.checks import Array, Index
from koopilot.control.controller import Controller
from koopilot.control.frequency import ClosedLoop
from koopilot.control.operating import band_for
from koopilot.control.preflight.check import vetted_points
from koopilot.control.preflight.findings import at
from koopilot.control.preflight.margins import linearised
from koopilot.control.target import rest_at
from koopilot.data.table import bare
from koopilot.errors import InfeasibleError
from koopilot.model.model import Model, Predictor
from koopilot.tasks.open_loop import free_run
from koopilot.tasks.task import Plot, Result, Scenario, Series, labels, named, time_table

MOST_ROWS, MOST_PAIRS = 5000, 4
FASTEST = 0.05  # a root nearer than this to z = 0 is over within a sample, or is a delay


def diagrams(model: Predictor, result: Result, scenario: Scenario) -> Series:
    controller, set_point = result.controller, result.set_point
    outputs, loop = np.arange(model.frame.n), dict[str, Any]()
    with np.errstate(all="ignore"):
        if isinstance(controller, Controller) and set_point is not None:
            outputs = controller.watched
            loop = sensitivity(controller, set_point - controller.model.frame.x_eq[outputs])
        return over_the_log(model, scenario) | bode(model, outputs) | roots(model, outputs) | loop


def over_the_log(model: Predictor, scenario: Scenario) -> Series:
    """A free run over the longest run that it was trained on."""
    if (data := scenario.training) is None:
        return {}
    run = int(np.argmax([len(x) for x in data.states]))
    x, u = data.states[run][:MOST_ROWS], data.inputs[run][:MOST_ROWS]
    if len(x) <= (k := scenario.first_forecast(model)) + 1:
        return {}
    (states, inputs), estimate = (
        labels(model.frame),
        free_run(model, x, u, k, not scenario.held_out),
    )
    rows = min(len(estimate), len(u))
    columns = named(states, estimate[None, :rows]) | named(inputs, u[None, :rows])
    truths = named(states, x[None, :rows], " (true)")
    title = "The model over the log, given only the inputs"
    plot = Plot(title, "lines", "time", list(columns), [*truths, *[""] * len(inputs)])
    return {"log": (time_table(model.frame.dt, columns | truths), plot)}


def bode(model: Predictor, outputs: Index) -> Series:
    """At the equilibrium. The band is that of the model's posterior samples."""
    frame = model.frame
    if not isinstance(model, Model) or not frame.settable:
        return {}
    band, columns = band_for(model.unitless, per_decade=40), {}
    shown = band.omega >= _slowest(model) / 20
    responses = [
        band.response(*one.linearisation)[0][..., shown]
        for one in (model, *model.posterior_samples)
    ]
    pairs = list(product(outputs.tolist(), range(frame.settable)))[:MOST_PAIRS]
    ys, omega = list[str](), band.omega[shown]
    for i, j in pairs:
        G = np.array([response[i, j] for response in responses])
        late = omega * (frame.dead_times[j] if frame.dead_times else 0)
        phase = np.unwrap(np.angle(G * np.exp(1j * late))) - late
        phase -= 2 * np.pi * np.round((phase[:, :1] - phase[0, 0]) / (2 * np.pi))
        pair = f"\n{bare(frame.state_names[i])} / {bare(frame.input_names[j])}"
        curves = {"gain (dB)": 20 * np.log10(np.abs(G) + 1e-300), "phase (°)": np.degrees(phase)}
        curves["phase (°)"][curves["phase (°)"] < curves["phase (°)"][0, 0] - 540] = np.nan
        for name, values in curves.items():
            ys.append(name := name + pair * (len(pairs) > 1))
            columns[name] = values[0]
            columns |= {f"{name} (low)": values.min(axis=0), f"{name} (high)": values.max(axis=0)}
    ranges = {name: [f"{name} (low)", f"{name} (high)"] for name in ys if model.posterior_samples}
    plot = Plot("The plant's frequency response", "lines", "frequency", ys, ranges=ranges)
    return {"bode": (pd.DataFrame({"frequency": omega / frame.dt, **columns}), plot)}


def roots(model: Predictor, outputs: Index) -> Series:
    """In the s-plane, at the equilibrium. Zeros are those from the first inputs to the outputs."""
    frame = model.frame
    if not isinstance(model, Model):
        return {}
    A, B = model.unitless.linearisation
    if frame.dead_times:  # an input acts through whichever of its stored ages is read
        ages = np.eye(frame.p)[frame.stored_inputs[:, 1]]
        A, B = A[: frame.order, : frame.order], (B + A[:, frame.order :] @ ages)[: frame.order]
    count = min(len(outputs), frame.settable)
    pencil = np.block(
        [[A, B[:, :count]], [np.eye(len(A))[outputs[:count]], np.zeros((count, count))]]
    )
    mass = np.diag(np.arange(len(pencil)) < len(A))
    found = {0: np.linalg.eigvals(A), 1: scipy.linalg.eigvals(pencil, mass) if count else []}
    z, zero = (
        np.concatenate(list(found.values())) + 0j,
        np.repeat([0, 1], [len(one) for one in found.values()]),
    )
    # One on the negative axis has no place in the s-plane: sampling made it.
    kept = (np.abs(z) > FASTEST) & (np.abs(z) < 1 / FASTEST) & (np.abs(np.angle(z)) < 3)
    if not kept.any():
        return {}
    s = np.log(z[kept]) / frame.dt
    table = pd.DataFrame({"real": s.real, "imaginary": s.imag, "zero": zero[kept]})
    return {"roots": (table, Plot("Poles and zeros", "roots", "real", ["imaginary"], value="zero"))}


def sensitivity(controller: Controller, r: Array) -> Series:
    """Where the pre-flight check for the set point r, from the equilibrium, finds its peak."""
    spec, frame = controller.spec, controller.model.frame
    rest = rest_at(spec.unitless, spec.watched, r / frame.x_scale[spec.watched], spec.limits.inputs)
    band, points = vetted_points(spec, rest)
    try:
        loops = {
            at(controller, one.rest): ClosedLoop(
                band, one.process, linearised(controller, band, one.rest)
            )
            for one in points
        }
    except InfeasibleError:
        return {}
    if not loops:
        return {}
    where = max(loops, key=lambda name: (not loops[name].stable.item(), loops[name].peak.item()))
    T = loops[where].loops.reshape(-1, len(band.omega))
    shown = band.omega >= band.omega[np.abs(T).max(axis=0) > 0.5].max(initial=0.03) / 100
    curves = [
        pd.DataFrame(
            {
                "run": run,
                "frequency": band.omega / frame.dt,
                "gain (dB)": 20 * np.log10(size + 1e-12),
            }
        )[shown]
        for run, size in enumerate(np.abs([1 - T, T]).max(axis=1))
    ]
    runs = ["sensitivity S", "its complement T"]
    title = "The loop's sensitivity" + f" {where}" * bool(len(spec.track))
    plot = Plot(title, "lines", "frequency", ["gain (dB)"], runs=runs)
    return {"sensitivity": (pd.concat(curves), plot)}


def _slowest(model: Model) -> float:
    """The slowest mode's pace, in radians a sample, integrators aside."""
    rates = np.abs(np.log(np.linalg.eigvals(model.linearisation[0]) + 1e-300 + 0j))
    return float(rates[rates > 1e-4].min(initial=0.2))
