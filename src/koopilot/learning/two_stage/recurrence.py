"""A predictor's run along windows of a record, as an autograd operation on compiled loops."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array, Index
from koopilot.data.samples import Windows
from koopilot.learning.two_stage import kernels
from koopilot.learning.two_stage.predictor import Predictor


class Batch(NamedTuple):
    inputs: Tensor  # (windows, steps, p)
    readings: Tensor  # (windows, steps, n): those that follow the inputs
    lengths: Index

    @classmethod
    def of(cls, windows: Windows) -> "Batch":
        lengths = windows.mask.sum(axis=(1, 2)).astype(int)
        return cls(torch.tensor(windows.inputs), torch.tensor(windows.outputs), lengths)

    @classmethod
    def unread(cls, inputs: Array, n: int) -> "Batch":
        """For a free run, whose innovations are then its outputs with the sign changed."""
        v = torch.tensor(inputs)
        return cls(v, v.new_zeros(*v.shape[:2], n), np.full(len(v), v.shape[1]))

    @property
    def mask(self) -> Tensor:
        return torch.from_numpy(np.arange(self.inputs.shape[1]) < self.lengths[:, None])

    def part(self, windows: slice) -> "Batch":
        return Batch(self.inputs[windows], self.readings[windows], self.lengths[windows])


class Run(NamedTuple):
    errors: Tensor  # the innovations, (windows, steps, n)
    states: Tensor  # [s, d] after each reading, from the start on: (windows, steps + 1, m + n)


def run(net: Predictor, start: Tensor, batch: Batch, filtered: bool) -> Run:
    """The errors can be differentiated by the start and by all of the predictor's weights.

    Unless the run is `filtered`, the readings correct nothing.
    """
    if not torch.is_grad_enabled():
        return _run(net, start, batch, filtered)
    weights = net.filter_weights + net.plant_weights
    return Run(*_Compiled.apply(net, batch, filtered, start, *weights))


def run_plainly(net: Predictor, start: Tensor, batch: Batch, filtered: bool) -> Run:
    """The same in plain PyTorch: the definition, and the way for a user's own features."""
    layout, n, mask = net.layout, net.frame.n, batch.mask[..., None]
    to_state = torch.eye(net.frame.order, net.frame.m, dtype=start.dtype)
    gain = _padded(net.L.T, to_state)
    (s, d), errors, states = start.split([net.frame.m, n], dim=1), [], []
    for v, y in zip(batch.inputs.unbind(1), batch.readings.unbind(1), strict=True):
        change = net.change(layout.arguments(s, v)) + d @ net.M.T
        s = torch.cat([s, v], dim=1) @ layout.shift.T + change @ to_state
        e, d = y - s[:, :n], layout.leak * d
        if filtered:
            s, d = s + e @ gain, d + e
        errors.append(e)
        states.append(torch.cat([s, d], dim=1))
    e, later = (torch.stack(one, dim=1).where(mask, 0) for one in (errors, states))
    return Run(e, torch.cat([start[:, None], later], dim=1))


def free_run(net: Predictor, s: Array, v: Array) -> Array:
    """States (windows, steps + 1, m) from starts s under inputs (windows, steps, p)."""
    ran = run(net, with_no_disturbance(net, s), Batch.unread(v, net.frame.n), filtered=False)
    return ran.states[..., : net.frame.m].numpy()


def with_no_disturbance(net: Predictor, s: Array) -> Tensor:
    """Rows [s, d] to start from."""
    return torch.from_numpy(np.pad(s, ((0, 0), (0, net.frame.n))))


@torch.no_grad()
def sensitivities(
    net: Predictor, ran: Run, batch: Batch, *, plant: Tensor | None, gains: bool
) -> Tensor:
    """∂(predicted readings)/∂[plant's weights, L, M, x_0], (windows, steps, n, columns).

    `plant` says which of its weights get a column. Without `gains` the run must have been a free
    one, and L and M get none.
    """
    w, F = _along(net, ran, batch)
    shape, n = batch.inputs.shape[:2], net.frame.n
    dh, through = w.new_zeros(len(w), 0, 0), w.new_zeros(len(net.K), 0, 0)
    psi, equations = w[:, :0], torch.zeros(0, dtype=torch.long)
    if plant is not None:
        inner, outer = net.parts(plant)
        dh, through = net.layer.weight_jacobians(w[:, : net.layer.width], net.V, inner)
        equations, regressors = outer.nonzero().T
        psi = net.regressors(w)[:, regressors]
    on_plant = _arrays(dh.unflatten(0, shape), through, psi.unflatten(0, shape), equations)
    L, M, errors = _arrays(net.L[:, : n * gains], net.M[:, : n * gains], ran.errors)
    (d,) = _arrays(ran.states[..., net.frame.m :])
    return torch.from_numpy(
        kernels.forward(F, batch.lengths, *on_plant, L, M, net.layout.leak, errors, d, n)
    )


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, net: Predictor, batch: Batch, filtered: bool, start: Tensor, *weights: Tensor
    ) -> Any:
        ran = _run(net, start, batch, filtered)
        ctx.net, ctx.batch, ctx.filtered = net, batch, filtered
        ctx.save_for_backward(*ran)
        ctx.mark_non_differentiable(ran.states)
        return tuple(ran)

    @staticmethod
    def backward(ctx: Any, on_errors: Tensor, _: Tensor) -> Any:  # type: ignore[override]
        """Backpropagation through time gives the gradient on each step's change."""
        net, batch, ran = ctx.net, ctx.batch, Run(*ctx.saved_tensors)
        (w, F), m, n = _along(net, ran, batch), net.frame.m, net.frame.n
        L, M, given = _arrays(net.L * ctx.filtered, net.M * ctx.filtered, on_errors)
        on_x, on_s, on_start = map(
            torch.from_numpy, kernels.backward(F, batch.lengths, L, M, net.layout.leak, given)
        )
        on_x, on_s = on_x.flatten(0, 1), on_s.flatten(0, 1)
        with torch.enable_grad():
            total = (net.change(w) * on_x).sum()
        wanted = [one for one in net.plant_weights if one.requires_grad]
        found = iter(torch.autograd.grad(total, wanted, materialize_grads=True))
        on_start = torch.cat([_padded(on_start[:, :-n], ran.states[:, 0, :m]), on_start[:, -n:]], 1)
        return (
            None,
            None,
            None,
            on_start,
            on_s.T @ ran.errors.flatten(0, 1) * ctx.filtered,
            on_x.T @ ran.states[:, :-1, m:].flatten(0, 1),
            *(next(found) if one.requires_grad else None for one in net.plant_weights),
        )


def _run(net: Predictor, start: Tensor, batch: Batch, filtered: bool) -> Run:
    if net.layer.activation not in kernels.ACTIVATIONS:
        return run_plainly(net, start, batch, filtered)
    found = kernels.run(
        *_arrays(start, batch.inputs, batch.readings),
        batch.lengths,
        *net.tables,
        kernels.ACTIVATIONS.index(net.layer.activation),
        net.layout.turns,
        *_arrays(net.L, net.M),
        net.layout.leak,
        filtered,
    )
    return Run(*map(torch.from_numpy, found))


def _along(net: Predictor, ran: Run, batch: Batch) -> tuple[Tensor, Array]:
    """The rows w that the run went through, and the Jacobians there."""
    w = net.layout.arguments(ran.states[:, :-1, : net.frame.m], batch.inputs).flatten(0, 1)
    jacobians = net.jacobian(w)[..., : net.layout.remembered]
    return w, _arrays(jacobians.unflatten(0, batch.inputs.shape[:2]))[0]


def _padded(rows: Tensor, like: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows, (0, like.shape[1] - rows.shape[1]))


def _arrays(*tensors: Tensor) -> list[Array]:
    return [np.ascontiguousarray(one.detach().numpy()) for one in tensors]
