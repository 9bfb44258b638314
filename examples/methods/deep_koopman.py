"""A deep Koopman model: an encoder and A, B, trained together on a multi-step linear loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import koopilot as kp


class Encoder(nn.Module):
    """It takes states in the plant's units, and reads an angle by its sine and cosine."""

    def __init__(self, x: Tensor, angles: list[int], hidden: int, features: int) -> None:
        super().__init__()
        self.angles, self.mean, self.scale = angles, x.mean(0), x.std(0)
        self.layers = nn.Sequential(
            nn.Linear(x.shape[1] + len(angles), hidden),
            nn.Tanh(),
            nn.Linear(hidden, hidden),
            nn.Tanh(),
            nn.Linear(hidden, features),
        )

    def forward(self, x: Tensor) -> Tensor:
        signals, turned = (x - self.mean) / self.scale, x[..., self.angles]
        signals[..., self.angles] = turned.sin()
        return self.layers(torch.cat([signals, turned.cos()], dim=-1))


@dataclass
class DeepKoopman:
    """z = [x, encoder(x)] is lifted once, and run linearly for `horizon` steps along the data."""

    features: int = 16
    hidden: int = 48
    horizon: int = 8
    iterations: int = 1500
    batch: int = 128
    angles: Any = ()
    equilibrium: Any = None

    def fit(self, data: kp.Trajectories) -> kp.Model:
        x, u = windows(data, self.horizon)
        encoder = Encoder(x.flatten(0, 1), list(self.angles), self.hidden, self.features)
        u_mean, u_scale, size = u.mean((0, 1)), u.std((0, 1)), data.n + self.features
        change = nn.Linear(size + data.p, size)
        nn.init.zeros_(change.weight)

        def lift(x: Tensor) -> Tensor:
            return torch.cat([(x - encoder.mean) / encoder.scale, encoder(x)], dim=-1)

        adam = torch.optim.Adam([*encoder.parameters(), *change.parameters()])
        schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 1e-2, total_steps=self.iterations)
        for rows in torch.randint(len(x), (self.iterations, self.batch)):
            lifted = lift(x[rows])
            run = [lifted[:, 0]]
            for v in ((u[rows] - u_mean) / u_scale).unbind(1):
                run.append(run[-1] + change(torch.cat([run[-1], v], dim=1)))
            adam.zero_grad()
            (torch.stack(run, dim=1) - lifted).square().mean().backward()
            adam.step()
            schedule.step()

        # Back to the plant's units.
        mean = nn.functional.pad(encoder.mean, (0, self.features))
        scale = nn.functional.pad(encoder.scale, (0, self.features), value=1)
        jacobian = scale[:, None] * change.weight / torch.cat([scale, u_scale])
        return kp.make_model(
            data,
            encoder=encoder,
            A=torch.eye(size) + jacobian[:, :size],
            B=jacobian[:, size:],
            c=scale * change.bias - jacobian @ torch.cat([mean, u_mean]),
            equilibrium=self.equilibrium,
            angles=self.angles,
        )


def windows(data: kp.Trajectories, horizon: int) -> tuple[Tensor, Tensor]:
    """Every stretch of so many steps: its states, and the inputs between them."""
    horizon = min(horizon, max(map(len, data.states)) - 1)
    stretches = [
        (x[k : k + horizon + 1], u[k : k + horizon])
        for x, u in zip(data.states, data.inputs, strict=True)
        for k in range(len(x) - horizon)
    ]
    x, u = (np.array(part, np.float32) for part in zip(*stretches, strict=True))
    return torch.tensor(x), torch.tensor(u)
