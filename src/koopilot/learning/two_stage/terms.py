"""A user's own terms of stage 2's loss: the mean square of terms(step, x, u)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from koopilot.errors import SettingError
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.model.frame import Frame

ROWS = 100  # training samples that it is given. Each residual costs a backward pass


@dataclass(frozen=True, eq=False)
class Terms:
    """`frame` is the record's, and `rows` are standardised by it."""

    function: Callable[..., Any]
    frame: Frame
    rows: Tensor

    def __call__(self, net: Predictor) -> Tensor:
        frame = self.frame
        x_eq, u_eq, x_scale, u_scale = map(
            torch.tensor, (frame.x_eq, frame.u_eq, frame.x_scale, frame.u_scale)
        )

        def step(x: Tensor, u: Tensor) -> Tensor:
            w = net.layout.arguments((x - x_eq) / x_scale, (u - u_eq) / u_scale)
            return x + x_scale * net.change(w)

        s, v = self.rows[:ROWS].tensor_split([frame.n], dim=1)
        wanted = "terms must take step, x and u, and give a tensor that depends on step"
        try:
            residuals = self.function(step, x_eq + x_scale * s, u_eq + u_scale * v).flatten()
        except Exception as error:
            raise SettingError(
                f"{wanted}. It failed with {type(error).__name__}: {error}"
            ) from error
        if not residuals.requires_grad:
            raise SettingError(f"{wanted}.")
        return residuals / len(residuals) ** 0.5

    def jacobian(self, net: Predictor) -> Tensor:
        """By all the plant's weights."""
        with torch.enable_grad():
            residuals = self(net)
        gradients = torch.autograd.grad(
            residuals,
            net.plant_weights,
            torch.eye(len(residuals)),
            is_grads_batched=True,
            allow_unused=True,
        )
        return torch.cat(
            [
                weight.new_zeros(len(residuals), weight.numel())
                if gradient is None
                else gradient.flatten(1)
                for weight, gradient in zip(net.plant_weights, gradients, strict=True)
            ],
            dim=1,
        )
