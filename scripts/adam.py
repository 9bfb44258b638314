"""The default's feature network under Adam, as a baseline for its optimiser."""

import time
from dataclasses import replace

import numpy as np
import torch

from koopilot import Model, Trajectories
from koopilot.data.samples import Samples
from koopilot.learning.assembly import standardised
from koopilot.learning.layers import ACTIVATIONS, affine, one_thread, random_layer, tensors
from koopilot.learning.projection import project
from koopilot.learning.two_stage.networks import Neurons
from koopilot.learning.two_stage.predictor import Layout, Predictor
from koopilot.learning.two_stage.recurrence import free_run
from koopilot.learning.windows import score, validation_windows

RATE, PAIRS, STRIDE = 1e-2, 3000, 100


def catch_up(model: Model, data: Trajectories, limit: float, solved: bool) -> tuple[float, float]:
    """Seconds until Adam validates as well as `model`, at most `limit`, and its best error.

    Adam moves both layers of the network and the projection gives [A B], as in the paper. If
    `solved`, the projection gives the output layer too, as in Koopilot. Validation is not timed.
    """
    frame, rng, neurons = model.frame, np.random.default_rng(0), len(model.lifting.b)
    training, held_out = standardised(Samples.of(data, 0, False), frame).split(0)
    s, v, following = tensors(*training.pairs(training.draw(PAIRS, rng)))
    windows, layout = validation_windows(held_out), Layout(frame.unitless(), False, 0.0)
    read = torch.cat([s, v], dim=1)[:, : len(model.lifting.W)]
    W = random_layer(read.shape[1], neurons, 0.5, rng).requires_grad_()
    V = random_layer(neurons, frame.n, 1.0, rng)[:, :-1].requires_grad_()
    sigma = ACTIVATIONS[model.lifting.kind]
    adam, seconds, best = torch.optim.Adam([W, V], RATE), 0.0, np.inf
    with one_thread():
        while seconds < limit and best > (model.training.validation_error or 0.0):
            began = time.perf_counter()
            for _ in range(STRIDE):
                output = torch.eye(neurons, dtype=V.dtype) if solved else V
                psi = torch.cat(
                    [s, v, (sigma(affine(W, read)) - sigma(W[:, -1])) @ output.T], dim=1
                )
                K = project(psi.detach(), following - s, psi.detach())
                adam.zero_grad()
                (psi @ K.T + s - following).square().mean().log().backward()
                linear, mixing = K.split([frame.m + frame.p, len(output)], dim=1)
                K = torch.cat([linear, mixing @ output.detach()], dim=1)
                layer = Neurons(model.lifting.kind, W.detach().clone())
                adam.step()
            seconds += time.perf_counter() - began
            with torch.no_grad():
                fitted = replace(Predictor.linear(layout, K), layer=layer)
                states = free_run(fitted, windows.start, windows.inputs)
            best = min(best, score(states[:, 1:] - windows.outputs, windows.mask))
    return seconds, best
