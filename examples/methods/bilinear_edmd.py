"""Bilinear EDMD: x+ = x + K (g(x) ⊗ [1, u]), with polynomials g, by ridge regression."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import koopilot as kp


class Step(nn.Module):
    """A module's weights are saved with the model. An angle is read by its sine and cosine."""

    def __init__(self, x: Tensor, u: Tensor, angles: list[int], degree: int) -> None:
        super().__init__()
        self.angles, self.x_mean, self.x_scale = angles, x.mean(0), x.std(0)
        self.u_mean, self.u_scale = u.mean(0), u.std(0)
        signals = range(x.shape[1] + len(angles) + 1)
        self.factors = torch.tensor(list(combinations_with_replacement(signals, degree)))
        self.K = torch.zeros(0)

    def regressors(self, x: Tensor, u: Tensor) -> Tensor:
        signals, one = (x - self.x_mean) / self.x_scale, torch.ones_like(x[:, :1])
        signals[:, self.angles] = x[:, self.angles].sin()
        g = torch.cat([signals, x[:, self.angles].cos(), one], dim=1)[:, self.factors].prod(2)
        v = torch.cat([one, (u - self.u_mean) / self.u_scale], dim=1)
        return (g[:, :, None] * v[:, None]).flatten(1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return x + self.regressors(x, u) @ self.K


@dataclass
class BilinearEDMD:
    """It takes the degree and the ridge with the least leave-one-out error."""

    degrees: Any = (1, 2, 3)
    ridges: Any = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
    angles: Any = ()
    equilibrium: Any = None

    def fit(self, data: kp.Trajectories) -> kp.Model:
        runs = zip(data.states, data.inputs, strict=True)
        steps = [(x[:-1], u[: len(x) - 1], np.diff(x, axis=0)) for x, u in runs]
        x, u, change = (torch.tensor(np.concatenate(part)) for part in zip(*steps, strict=True))
        least, best = np.inf, None
        for degree in self.degrees:
            step = Step(x, u, list(self.angles), degree)
            U, sizes, Vh = torch.linalg.svd(step.regressors(x, u), full_matrices=False)
            for ridge in self.ridges:
                gains = sizes / (sizes**2 + ridge * len(x))
                residuals = change - U * (gains * sizes) @ (U.T @ change)
                left_out = residuals / change.std(0) / (1 - U**2 @ (gains * sizes))[:, None]
                if (error := left_out.square().mean().item()) < least:
                    least, best, step.K = error, step, Vh.T * gains @ (U.T @ change)
        return kp.make_model(data, step=best, equilibrium=self.equilibrium, angles=self.angles)
