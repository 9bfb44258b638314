"""A user's source files that a job runs: those that its settings name, and all that they import.

The files are read and not run, so an import inside a function counts too. Of installed packages,
only one that the settings name is followed.
"""

import ast
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from koopilot.model.model import Predictor
from koopilot.model.modules import InNumpy
from koopilot.model.own import OwnCode
from koopilot.pipeline.user_files import names_function

INSTALLED = [
    Path(folder).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
]
IMPORTERS = ("import_module", "__import__")


def files(settings: Any) -> list[Path]:
    sources = [name.rpartition(":")[0] for name in _named(settings)]
    scripts = [Path(name).resolve() for name in sources if name.endswith(".py")]
    packages = {name.partition(".")[0] for name in sources if not name.endswith(".py")}
    folders = [str(script.parent) for script in scripts]
    left = scripts + [file for name in sources for file in _modules(name, folders, packages)]
    found = set[Path]()
    while left:
        if (file := left.pop()) not in found and file.is_file():
            found.add(file)
            left += _imported_by(file, folders, packages)
    return sorted(found)


def name_of(code: Any) -> str | None:
    """The "file.py:name" or "module:name" of a function or a class, unless it has none."""
    name = getattr(code, "__qualname__", "")
    if not name.isidentifier():
        return None
    if "." in code.__module__ and code.__module__ in sys.modules:
        return f"{code.__module__}:{name}"
    functions = vars(code).values() if isinstance(code, type) else [code]
    files = (one.__code__.co_filename for one in functions if inspect.isfunction(one))
    return next((f"{Path(file).resolve()}:{name}" for file in files if file.endswith(".py")), None)


def needed_by(model: Predictor) -> Any:
    """What `load` must be given for this model, as far as it tells. None if that is nothing."""
    function = model.lifting.function
    if isinstance(function, OwnCode):
        return function.needed
    return type(function.module) if isinstance(function, InNumpy) else function


def _named(value: Any, key: str = "") -> Iterator[str]:
    """As "source:name"."""
    if isinstance(value, dict | list):
        for inner, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _named(entry, str(inner))
    elif names_function(value):
        yield value
    elif key == "_target_":
        yield ":".join(str(value).rsplit(".", 1))


def _imported_by(file: Path, folders: list[str], packages: set[str]) -> Iterator[Path]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):  # loading it will say so
        return
    for node in nodes:
        match node:
            case ast.Import(names=aliases):
                names = [alias.name for alias in aliases]
            case ast.ImportFrom(module=module, names=aliases, level=level):
                names = [".".join(filter(None, [module, alias.name])) for alias in aliases]
                if level:
                    home = file.parents[min(level, len(file.parents)) - 1]
                    yield from (one for name in names for one in _within(name, [str(home)]))
                    continue
            case ast.Call(func=function, args=[ast.Constant(value=str(name)), *_]):
                names = [name] if ast.unparse(function).endswith(IMPORTERS) else []
            case _:
                continue
        yield from (one for name in names for one in _modules(name, folders, packages))


def _modules(name: str, folders: list[str], packages: set[str]) -> Iterator[Path]:
    """The source of a module and of each package above it, if those are the user's."""
    top, _, rest = name.partition(".")
    if not top or top == "koopilot" or top in sys.stdlib_module_names or name.endswith(".py"):
        return
    spec = None
    with suppress(ImportError, ValueError):
        spec = PathFinder.find_spec(top, folders) or find_spec(top)
    if spec is None:
        return
    homes = list(spec.submodule_search_locations or ())
    for file in (*_source(spec), *_within(rest, homes)):
        if top in packages or not any(map(file.is_relative_to, INSTALLED)):
            yield file


def _within(name: str, homes: list[str]) -> Iterator[Path]:
    places = list(map(Path, homes))
    for part in filter(None, name.split(".")):
        places = [place / part for place in places]
        for place in places:
            yield from filter(Path.is_file, [place / "__init__.py", Path(f"{place}.py")])


def _source(spec: ModuleSpec) -> list[Path]:
    return [Path(str(spec.origin)).resolve()] if str(spec.origin).endswith(".py") else []
