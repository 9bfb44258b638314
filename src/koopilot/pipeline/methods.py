"""A job's learner and task from their blocks, with whatever the user has plugged into them."""

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from koopilot import checks
from koopilot.errors import SettingError
from koopilot.learning.learner import Learner
from koopilot.learning.own import OwnLearner
from koopilot.model.model import Predictor
from koopilot.pipeline.schema import Settings, build, fields_in, target_of
from koopilot.pipeline.user_files import load_function, names_function
from koopilot.tasks.task import Result, Task

SHARED = "equilibrium", "seed", "delays", "feedthrough", "angles"  # by all our learners
Metrics = Callable[[Predictor, dict[str, Any]], Any]


def learner(block: Settings, equilibrium: Any, seed: int) -> Learner[Any]:
    """One of the user's needs only `fit`. It is given those of the shared keys that it names."""
    kind, given = target_of(block), {"equilibrium": equilibrium, "seed": seed}
    if isinstance(kind, type) and issubclass(kind, Learner):
        block = _loaded(block, "lifting")
        if isinstance(recipe := block.get("recipe"), dict):
            block["recipe"] = _loaded(recipe, "features", "test_functions", "terms")
        return build("model.", block, **given)
    if not (isinstance(kind, type) and callable(getattr(kind, "fit", None))):
        raise SettingError(f"{block['_target_']} must be a class with a method fit(data).")
    values = fields_in("model.", block) | given
    shared = {name: values.pop(name) for name in SHARED if name in values}
    taken = _taken("model.", kind, values, shared)
    return OwnLearner(kind=kind, arguments=values, shared=tuple(taken), **shared)


def task(block: Settings) -> Task:
    block = _loaded(block, "metrics", "residuals")
    if not (block.get("metrics") is None or callable(block["metrics"])):
        raise SettingError(f"Name task.metrics as file.py:name, not {block['metrics']!r}.")
    if (own := block.pop("controller", None)) is None:
        return build("task.", block)
    own = own if isinstance(own, dict) else {"_target_": own}
    if "_target_" not in own:
        raise SettingError(
            "task.controller must be file.py:Name, or a block with that as _target_."
        )
    make = partial(_controller, target_of(own), fields_in("task.controller.", own))
    return build("task.", block, controller=make)


def measured(result: Result, model: Predictor, metrics: Metrics | None) -> Result:
    """A run with no tables, as when its design has failed, has nothing to measure."""
    if metrics is None or not result.series:
        return result
    wanted = "task.metrics must take the model and the tables, and give a dict of numbers"
    try:
        found = dict(metrics(model, {name: one[0].copy() for name, one in result.series.items()}))
    except Exception as error:
        raise SettingError(
            f"{wanted}. The tables are {', '.join(result.series)}. It failed with "
            f"{type(error).__name__}: {error}"
        ) from error
    for name, value in found.items():
        if not (isinstance(value, Real) and re.fullmatch(r"\w+", str(name), re.ASCII)):
            raise SettingError(f"{wanted}, with plain names. It gave {name!r}: {value!r}.")
        if name in (*result.metrics, "success", "reason", "notes"):
            raise SettingError(f"task.metrics gives {name!r}, which the task has already.")
    own = {str(name): float(value) for name, value in found.items()}
    return replace(result, metrics=result.metrics | own, own=tuple(own))


def _controller(make: Callable[..., Any], values: Settings, ours: dict[str, Any]) -> Any:
    """It is given those of our controller's arguments that it names."""
    offered = {name: value for name, value in ours.items() if name not in values}
    taken = _taken("task.controller.", make, values, offered)
    return make(**values, **{name: offered[name] for name in taken})


def _taken(where: str, function: Any, values: Settings, offered: Settings) -> list[str]:
    """The offered arguments that it names. All the values must suit it, and be enough."""
    parameters = inspect.signature(function).parameters.values()
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    names = [one.name for one in named]
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        for key in values.keys() - set(names):
            raise SettingError(f"There is no key {where}{key}. {checks.suggest(str(key), names)}")
    for one in named:
        if one.default is one.empty and one.name not in values | offered:
            raise SettingError(f"Give a value for {where}{one.name}.")
    return [name for name in offered if name in names]


def _loaded(block: Settings, *keys: str) -> Settings:
    return block | {
        key: load_function(block[key]) for key in keys if names_function(block.get(key))
    }
