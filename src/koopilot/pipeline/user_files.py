"""A user's own files on the command line: `system=rig.yaml`, and functions named `file.py:f`."""

import importlib
import re
import runpy
import shlex
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, ListConfig, OmegaConf

from koopilot.errors import SettingError

BASES = {"equations": "base/simulated", "path": "measured", "link": "base/linked"}
_TYPED: dict[str, str] = {}


def with_user_systems(arguments: list[str], conf: Path) -> list[str]:
    """The same arguments, with each YAML file given as a system made known to Hydra."""
    _refuse_shadowed(arguments, conf)

    def known(value: str) -> str:
        names = [value] if Path(value).is_file() else value.split(",")
        return ",".join(_register(name, conf) for name in names)

    return [
        f"system={known(word.removeprefix('system='))}" if word.startswith("system=") else word
        for word in arguments
    ]


class AsTyped:
    """A stream on which a user's file has its own name, and not the one that Hydra knows it by."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        for option, name in _TYPED.items():
            text = text.replace(option, name)
        return self._stream.write(text)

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
            sys.path.append(str(Path(source).resolve().parent))  # it may import its neighbours
            names = runpy.run_path(source)
        else:
            names = vars(importlib.import_module(source))
    except Exception as error:
        raise SettingError(f"Cannot load {source}: {type(error).__name__}: {error}") from error
    if not callable(names.get(name)):
        raise SettingError(f"{source} defines no function {name!r}.")
    return names[name]


def _register(name: str, conf: Path) -> str:
    path = Path(name)
    if path.suffix not in (".yaml", ".yml"):
        if path.suffix and (path.is_file() or path.suffix[1:].isalpha()):
            raise SettingError(
                f"system= takes a YAML file, not the log itself. `koopilot-inspect "
                f"{shlex.quote(name)}` writes one for it."
            )
        return name
    try:
        node = OmegaConf.load(path)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise SettingError(f"Cannot read {path}: {error}") from error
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
        if isinstance(owner, DictConfig) and "path" in owner:
            owner.path = _beside(path, owner.path)
    link = node.link if isinstance(node.get("link"), DictConfig) else {}
    if link:
        _refuse_octal(path)
    control = node.control if isinstance(node.get("control"), DictConfig) else {}
    for owner, keys in (
        (node, "equations excitation under"),
        (link, "object fmu"),
        (control, "reference"),
    ):
        for key in keys.split():
            value = owner.get(key)
            is_file = key in ("fmu", "under", "reference") and not names_function(value)
            if isinstance(value, str) and (is_file or ".py:" in value):
                owner[key] = _beside(path, value)
    option = f"file_{zlib.crc32(bytes(path.resolve())):08x}"
    _TYPED[option] = name
    node = OmegaConf.merge(
        {"defaults": [f"{bases[0]}@_here_", "_self_"], "name": path.stem, "file": name}, node
    )
    ConfigStore.instance().store(option, node, group="system")
    return option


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
