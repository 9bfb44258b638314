"""A user's own files on the command line: YAML files, and functions named `file.py:f`."""

import importlib
import re
import runpy
import shlex
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO, cast

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, ListConfig, OmegaConf

from koopilot.errors import SettingError

BASES = {"equations": "base/simulated", "path": "measured", "link": "base/linked"}
NOT_YAML = {
    "system": "system= takes a YAML file, not the log itself. `koopilot-inspect {}` writes one.",
    "model": "model= takes a YAML file that names your learner, as in `_target_: {}:Mine`.",
}
NAMES = "states", "inputs", "disturbances", "excitation", "time", "state_names", "input_names"
_TYPED: dict[str, str] = {}


def with_user_systems(arguments: list[str], conf: Path) -> list[str]:
    """The same arguments, with each YAML file given as a system or a model made known to Hydra."""
    _refuse_shadowed(arguments, conf)

    def known(word: str) -> str:
        group, _, value = word.partition("=")
        if group not in ("system", "model"):
            return word
        names = [value] if Path(value).is_file() else value.split(",")
        return f"{group}={','.join(_register(group, name, conf) for name in names)}"

    return list(map(known, arguments))


def as_typed(text: str) -> str:
    """With a user's file under its own name, and not the one that Hydra knows it by."""
    for option, name in _TYPED.items():
        text = text.replace(option, name)
    return text


class AsTyped:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write(as_typed(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def names_function(value: object) -> bool:
    """Whether it has the form "file.py:name" or "package.module:name"."""
    return isinstance(value, str) and bool(re.fullmatch(r"(.+\.py|[\w.]{2,}):\w+", value))


def load_function(reference: object) -> Callable[..., Any]:
    """The function that "file.py:name" or "package.module:name" stands for."""
    source, _, name = str(reference).rpartition(":")
    if not source:
        raise SettingError(f"Name a function as file.py:name, not {reference!r}.")
    try:
        if source.endswith(".py"):
            file = Path(source).resolve()
            sys.path.append(str(file.parent))  # it may import its neighbours
            found = runpy.run_path(str(file)).get(name)
        else:
            found = getattr(importlib.import_module(source), name, None)
    except Exception as error:
        raise SettingError(f"Cannot load {source}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise SettingError(f"{source} defines no function or class {name!r}.")
    return found


def _register(group: str, name: str, conf: Path) -> str:
    path = Path(name)
    if path.suffix.lower() not in (".yaml", ".yml"):
        if path.suffix and (path.is_file() or path.suffix[1:].isalpha()):
            raise SettingError(NOT_YAML[group].format(shlex.quote(name)))
        return name
    try:
        node = OmegaConf.load(path)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise SettingError(f"Cannot read {path}: {error}") from error
    base = _system(path, node, conf) if group == "system" else _model(path, node)
    _find_code(path, node)
    option = f"file_{zlib.crc32(bytes(path.resolve())):08x}"
    _TYPED[option] = name
    usual = {"defaults": [f"{base}@_here_", "_self_"], "name": path.stem, "file": name}
    ConfigStore.instance().store(option, OmegaConf.merge(usual, node), group=group)
    return option


def _model(path: Path, node: Any) -> str:
    """The config that it builds on."""
    if not isinstance(node, DictConfig) or not ("_target_" in node or "defaults" in node):
        raise SettingError(f"{path} must name a learner, as in `_target_: mine.py:Mine`.")
    return "base/learner"


def _system(path: Path, node: Any, conf: Path) -> str:
    """The config that it builds on. Its paths are made to count from its folder."""
    bases = [base for key, base in BASES.items() if isinstance(node, DictConfig) and key in node]
    if not isinstance(node, DictConfig) or len(bases) != 1:
        raise SettingError(
            f"{path} must give either `equations` (a plant), `path` (a log) or `link` (a rig)."
        )
    common: Any = OmegaConf.load(conf / "system" / "base" / "common.yaml")
    for block in ("control", "paper"):
        for key in set(node.get(block) or ()) - set(common[block]):
            raise SettingError(
                f"{path}: {block} has no key {key!r}. It has: {', '.join(common[block])}."
            )
    tests = node.get("tests")
    for owner in (node, *(tests.values() if isinstance(tests, DictConfig) else ())):
        for key, names in owner.items_ex(False, NAMES) if isinstance(owner, DictConfig) else ():
            owner[key] = _as_text(names)
        if isinstance(owner, DictConfig) and "path" in owner:
            owner.path = _beside(path, owner.path)
    link = node.link if isinstance(node.get("link"), DictConfig) else {}
    if link:
        _refuse_octal(path)
    control = node.control if isinstance(node.get("control"), DictConfig) else {}
    for owner, key in ((node, "under"), (link, "fmu"), (control, "reference")):
        if isinstance(value := owner.get(key), str) and not names_function(value):
            owner[key] = _beside(path, value)
    return bases[0]


def _as_text(names: Any) -> Any:
    """In a column's name, ${price} is text. A setting has a dot, and a resolver a colon."""
    if isinstance(names, ListConfig):
        return [_as_text(name) for name in cast(list[Any], OmegaConf.to_container(names))]
    return re.sub(r"(?<!\\)(\$\{[^.:}]*\})", r"\\\1", names) if isinstance(names, str) else names


def _find_code(path: Path, node: Any) -> None:
    """Each "file.py:name" is made to count from the YAML file's folder."""
    for key, value in node.items_ex(resolve=False) if isinstance(node, DictConfig) else ():
        if names_function(value) and ".py:" in value:
            node[key] = _beside(path, value)
        _find_code(path, value)


def _refuse_octal(path: Path) -> None:
    """A device's manual pads its registers with zeros, and YAML reads 0010 as 8."""
    for token in yaml.scan(path.read_text("utf-8")):
        word = token.value if isinstance(token, yaml.ScalarToken) and token.plain else ""
        if re.fullmatch(r"0[0-7]+", word) and int(word) != int(word, 8):
            raise SettingError(
                f"{path}, line {token.start_mark.line + 1}: YAML reads {word} as the octal number "
                f"{int(word, 8)}. Write {int(word)}, or quote it if it is text."
            )


def _beside(file: Path, given: Any) -> Any:
    """Paths in a YAML file count from its folder."""
    if isinstance(given, ListConfig):
        return [_beside(file, entry) for entry in given]
    return str(file.resolve().parent / Path(str(given)).expanduser())


def _refuse_shadowed(arguments: list[str], conf: Path) -> None:
    """Hydra silently prefers a built-in config to a file of the same name in --config-dir."""
    words = [part for word in arguments for part in word.split("=", 1)]
    for flag, folder in zip(words, words[1:], strict=False):
        if flag in ("--config-dir", "-cd") and Path(folder).resolve() != conf.resolve():
            for file in Path(folder).glob("*/*.yaml"):
                if (conf / file.relative_to(folder)).exists():
                    raise SettingError(f"{file} has the name of a built-in config. Rename it.")
