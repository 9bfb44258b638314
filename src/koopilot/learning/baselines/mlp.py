"""A network of two ReLU layers from state and input to the next state. It only predicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.learning.baselines.direct import DirectLearner
from koopilot.model.lifting import Lifting

BATCH = 256


@dataclass(frozen=True, kw_only=True)
class MLP(DirectLearner):
    """Trained by Adam with a one-cycle learning rate."""

    hidden: int = 64
    iterations: int = 3000

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("hidden", self.hidden, 1)
        checks.whole("iterations", self.iterations, 10)

    def _regress(self, points: Array, change: Array) -> Iterator[Lifting]:
        import torch

        from koopilot.learning.layers import affine, in_float64, random_layer, tensors

        rng = np.random.default_rng(self.seed)
        sizes = (points.shape[1], self.hidden, self.hidden, change.shape[1])
        with in_float64(gradients=True):
            x, y = tensors(points, change)
            layers = [random_layer(a, b, 0.7, rng).requires_grad_() for a, b in pairwise(sizes)]
            adam = torch.optim.Adam(layers)
            schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 1e-2, total_steps=self.iterations)
            for batch in torch.from_numpy(rng.integers(len(x), size=(self.iterations, BATCH))):
                hidden = affine(layers[1], affine(layers[0], x[batch]).relu()).relu()
                adam.zero_grad()
                (affine(layers[2], hidden) - y[batch]).square().mean().backward()
                adam.step()
                schedule.step()
        first, second, last = (layer.detach().numpy().T.copy() for layer in layers)
        no_linear = np.zeros((sizes[0], sizes[-1]))
        tables = (second[:-1], second[-1])
        yield Lifting("relu", first[:-1], first[-1], last[:-1], no_linear, last[-1], tables)
