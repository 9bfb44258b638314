"""The compiled loops over time, against the same recurrence under plain autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import linear_data

import koopilot as kp
from koopilot.learning.layers import in_float64, random_layer
from koopilot.learning.two_stage import networks, recurrence
from koopilot.learning.two_stage.predictor import Layout, Predictor

CASES = {
    "linear": {"layer": None},
    "sin": {"layer": "sin"},
    "delays": {"layer": "tanh", "delays": 2, "sees_input": True},
    "hidden states": {"layer": "swish", "hidden": 3, "sees_input": True},
    "an integrator": {"layer": "tanh", "hidden": 1, "integrating": (0,)},
    "an angle": {"layer": "swish", "turns": ((1, -0.1, 0.2),)},
    "products": {"layer": "monomials", "delays": 1, "sees_input": True},
    "a few directions": {"layer": "sin", "sees_input": True, "directions": 2},
    "a module": {"layer": "module", "hidden": 1},
}


def problem(layer, delays=0, hidden=0, sees_input=False, integrating=(), turns=(), directions=0):
    """A random predictor with a filter, starts, and three windows of different lengths."""
    rng = np.random.default_rng(0)

    def random(*shape):
        return torch.tensor(0.2 * rng.normal(size=shape), requires_grad=True)

    frame = kp.EDMD(degree=1, delays=delays).fit(linear_data(noise=0.1)).frame.unitless()
    layout = Layout(replace(frame, hidden=hidden, turns=turns), True, 0.9, integrating)
    frame, width = layout.frame, len(layout.read) - frame.p * (not sees_input)
    net = Predictor.linear(layout, random(frame.order, layout.linear))
    if layer == "module":
        module = torch.nn.Sequential(torch.nn.Linear(width, 3), torch.nn.Softplus()).double()
        net = net.with_layer(networks.Layer(module, width))
    elif layer == "monomials":
        net = net.with_layer(networks.Monomials(width, 3))
    elif layer:
        mixing = random(width, directions).detach() if directions else None
        W = random_layer(directions or width, 3, 1.0, rng)
        net = net.with_layer(networks.Neurons(layer, W, directions=mixing))
    net = replace(net, K=random(*net.K.shape), L=random(*net.L.shape), M=random(*net.M.shape))
    inputs, readings = (random(3, 6, 2).detach() for _ in range(2))
    return net, random(3, frame.m + 2), recurrence.Batch(inputs, readings, np.array([6, 4, 1]))


@pytest.fixture(autouse=True)
def float64():
    with in_float64(gradients=True):
        yield


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_run_and_both_modes_of_its_derivative(case, filtered):
    net, start, batch = problem(**CASES[case])
    if not filtered:  # a free run begins with no disturbance
        start.data[:, -2:] = 0
    weights = net.plant_weights + net.filter_weights * filtered
    plain, ran = (f(net, start, batch, filtered) for f in (recurrence.run_plainly, recurrence.run))
    torch.testing.assert_close(tuple(ran), tuple(plain))

    mix = torch.tensor(np.random.default_rng(1).normal(size=plain.errors.shape))
    mix = mix * batch.mask[..., None]
    expected, found = (
        torch.autograd.grad((one.errors * mix).sum(), [*weights, start], materialize_grads=True)
        for one in (plain, ran)
    )
    order = net.frame.order
    expected, found = (
        (networks.flat(on_weights), on_start[:, :order])
        for *on_weights, on_start in (expected, found)
    )
    torch.testing.assert_close(found, expected)

    free = torch.arange(net.size) % 3 > 0
    J = recurrence.sensitivities(net, ran, batch, plant=free, gains=filtered)
    forward = -torch.einsum("wtn,wtnc->wc", mix, J)
    kept = torch.nn.functional.pad(free, (0, len(expected[0]) - net.size), value=True)
    torch.testing.assert_close(forward[:, :-order].sum(0), expected[0][kept])
    torch.testing.assert_close(forward[:, -order:], expected[1])
