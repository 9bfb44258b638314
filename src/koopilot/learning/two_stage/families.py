"""The kinds of model that compete, each as its stage 1: a function from a split to a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from koopilot.errors import SettingError
from koopilot.learning.layers import random_layer
from koopilot.learning.linear.process import Process
from koopilot.learning.two_stage import equations, networks, stage1
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.networks import Layer, Monomials, Neurons, TestFunctions
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.problem import Split
from koopilot.learning.two_stage.projector import Pairs, Projector
from koopilot.learning.two_stage.relevance import Relevance

ARGUMENT_STD = 0.5  # of a new neuron's argument: over the data it bends, but only once
MOST_NEURONS = 64
DIRECTIONS = 20  # the most signals that a shared neuron reads; more are mixed into so many
MOST_INNER = 5000  # weights of a hidden layer: stage 1's normal equations then take 200 MB


class Design(NamedTuple):
    """Of a layer that all the equations share."""

    activation: str
    sees_input: bool
    neurons: int | None = None  # None follows the plant and the data


def process_model(process: Process, split: Split) -> Fit:
    transfers = process.without(split.held_out) if split.fold else process.on_all_data
    return given(process.realisation.operator(transfers), split)


def given(operator: np.ndarray, split: Split) -> Fit:
    """A linear model that was fitted elsewhere, as δx on [x, v, 1]."""
    layout = split.layout
    net = Predictor.linear(layout, torch.tensor(operator[:, [*layout.read, -1][: layout.linear]]))
    return Fit.of(split, net, Prior.about(net, split.usual_change), None)


def least_squares(split: Split) -> Fit:
    """On the readings and their delays this is ARX."""
    return with_layer(Neurons("sin", torch.zeros(0, 1)), split)


def polynomial(degree: int, sees_input: bool, split: Split) -> Fit:
    """NARX."""
    return with_layer(Monomials(width(split, sees_input), degree), split)


def shared_network(design: Design, split: Split) -> Fit:
    return with_layer(new_layer(split, design), split)


def sparse_network(
    priors: list[Relevance], split: Split, earlier: Callable[[Tensor], list[Tensor]] | None = None
) -> Fit:
    """`earlier` gives the arguments of a former fit's neurons at rows w, to start from as well."""
    problem, pairs = split.problem, split.pairs(curved=True)
    neurons = earlier(pairs.w) if earlier else [pairs.w[:, :0]] * len(priors)
    net, prior, ridge, errors = equations.first_stage(
        split.layout, pairs, priors, neurons, problem.recipe.iterations, problem.rng
    )
    projector = _orthogonal(split, net, pairs, ridge)
    return replace(Fit.of(split, projector.predictor, prior, projector), losses={"stage1": errors})


def with_layer(layer: Layer, split: Split) -> Fit:
    recipe, layout, pairs = split.problem.recipe, split.layout, split.pairs(bool(layer.size))
    w, linear = pairs.w[:, : layer.width], layout.with_constant(pairs.w)
    found, errors = stage1.shared(layer, w, linear, pairs.change, recipe.ridge, recipe.iterations)
    net = replace(Predictor.linear(layout, found.K), layer=found.layer)
    ridge = (found.ridge[: layout.linear] - stage1.LEAST_RIDGE).expand(len(net.K), -1)
    projector = _orthogonal(split, net, pairs, ridge)
    fit = Fit.of(split, projector.predictor, Prior.about(net, split.usual_change), projector)
    return replace(fit, losses={"stage1": errors})


def with_instruments(fit: Fit) -> Fit:
    """Test functions of an earlier sample's outputs, whose noise is not in the residual."""
    split, lag = fit.split, fit.net.frame.delays + 1
    assert fit.projector is not None
    if len(split.settled.rows(lag)) < 4 * split.layout.linear:
        return fit
    projector = _orthogonal(split, fit.net, split.pairs(False, lag), fit.projector.ridge)
    return replace(Fit.of(split, projector.predictor, fit.prior, projector), losses=fit.losses)


def widened(design: Design, fit: Fit) -> Fit:
    """The same predictor with further neurons, which are idle so far."""
    layer, old = new_layer(fit.split, design), fit.net.layer
    if isinstance(old, Neurons) and isinstance(layer, Neurons) and old.size:
        layer = old.with_weights(torch.cat([old.W, layer.W]))
    assert fit.projector is not None
    net = fit.net.with_layer(layer)
    prior = Prior.about(net, fit.split.usual_change)
    return replace(fit, net=net, prior=prior, projector=fit.projector.with_features(net))


def new_layer(split: Split, design: Design) -> Layer:
    """Random neurons, or the user's module. The recipe has the last word."""
    problem, layout, columns = split.problem, split.layout, width(split, design.sees_input)
    recipe, signals, directions = problem.recipe, columns + len(layout.angles), None
    if callable(recipe.features):
        return Layer(networks.built("features", recipe.features, columns, problem.rng), columns)
    if signals > DIRECTIONS:
        signals, directions = DIRECTIONS, _principal_directions(split, columns)
    size = design.neurons or recipe.hidden or min(8 + 4 * layout.frame.n, MOST_NEURONS)
    if size * (signals + 1) > MOST_INNER or size > MOST_INNER // DIRECTIONS:
        raise SettingError(
            f"This network is too large: memory and time allow about {MOST_INNER // DIRECTIONS} "
            f"hidden neurons, and not {size:,}. Use fewer, or EDMD."
        )
    W = random_layer(signals, size, ARGUMENT_STD, problem.rng)
    return Neurons(design.activation, W, layout.angles, directions)


def width(split: Split, sees_input: bool) -> int:
    """How many entries of w the features read."""
    return len(split.layout.read) - (0 if sees_input else split.layout.frame.p)


def _principal_directions(split: Split, columns: int) -> Tensor:
    """Those in which the signals vary most, each scaled to unit variance."""
    w = split.layout.arguments(*map(torch.tensor, split.sample[:2]))[:, :columns]
    q = networks.on_circles(w, split.layout.angles)
    variances, directions = torch.linalg.eigh(q.T.cov())
    return (directions / (variances + 1e-6 * variances[-1]).sqrt())[:, -DIRECTIONS:]


def _orthogonal(split: Split, net: Predictor, pairs: Pairs, ridge: Tensor) -> Projector:
    """The projection that stage 2 starts from."""
    kind, rng, layout = split.problem.recipe.test_functions, split.problem.rng, split.layout
    tests: nn.Module = nn.Identity()
    if callable(kind):
        tests = networks.built("test_functions", kind, layout.linear, rng)
    elif kind == "residual":
        tests = TestFunctions(layout.with_constant(pairs.seen), layout.frame.order, rng)
    return Projector(net, pairs, ridge, tests)
