"""From resolved settings to typed objects. A class's fields are the schema of its YAML block."""

from dataclasses import MISSING, dataclass, fields
from typing import Any

from koopilot import checks
from koopilot.errors import SettingError
from koopilot.pipeline.user_files import load_function

Settings = dict[Any, Any]
MOVED = {  # classes that the config.yaml of an earlier release names
    "koopilot.learning.mlp.MLP": "koopilot.learning.baselines.mlp.MLP",
    "koopilot.learning.sindy.SINDy": "koopilot.learning.baselines.sindy.SINDy",
    "koopilot.learning.sine_model.SineModel": "koopilot.learning.paper.sine_model.SineModel",
}


@dataclass(frozen=True, kw_only=True)
class Job:
    system: Settings
    model: Settings
    task: Settings
    seed: int
    output_dir: str | None
    outputs: str
    study: str
    figures: bool
    resume: bool
    export: str | None = None
    export_name: str = "controller"
    precision: str = "double"
    export_speeds: Any = ()
    force_export: bool = False
    live: bool = False
    controller: str | None = None
    force_controller: bool = False
    bridge: str | None = None
    trials: int | None = None

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed, 0)
        if self.trials is not None:
            checks.whole("trials", self.trials, 1)
        checks.flag("figures", self.figures)
        checks.flag("live", self.live)
        checks.flag("resume", self.resume)
        checks.flag("force_controller", self.force_controller)
        checks.flag("force_export", self.force_export)

    @property
    def tags(self) -> dict[str, str]:
        blocks = {"system": self.system, "model": self.model, "task": self.task}
        return {key: str(block["name"]) for key, block in blocks.items()} | {"seed": str(self.seed)}

    @property
    def name(self) -> str:
        return "{system}-{model}-{task}-seed{seed}".format(**self.tags)


def build(where: str, block: Settings, **given: Any) -> Any:
    """The dataclass that the block's `_target_` names, made from its other keys."""
    return construct(where, target_of(block), fields_in(where, block) | given)


def target_of(block: Settings) -> Any:
    """As "package.module.Name", or as a function is named."""
    target = MOVED.get(str(block["_target_"]), str(block["_target_"]))
    return load_function(target if ":" in target else ":".join(target.rsplit(".", 1)))


def fields_in(where: str, block: Settings) -> Settings:
    values = {key: value for key, value in block.items() if key not in ("_target_", "name", "file")}
    for key, value in values.items():
        if isinstance(value, dict) and "_target_" in value:
            values[key] = build(f"{where}{key}.", value)
    return values


def construct(where: str, kind: type, values: Settings) -> Any:
    known = {field.name: field for field in fields(kind)}
    for key in values.keys() - known.keys():
        raise SettingError(f"There is no key {where}{key}. {checks.suggest(str(key), known)}")
    for name, field in known.items():
        if name not in values and field.default is MISSING and field.default_factory is MISSING:
            raise SettingError(f"Give a value for {where}{name}.")
    return kind(**values)
