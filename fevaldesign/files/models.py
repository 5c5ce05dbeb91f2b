"""Build the model that a study file names."""

import ast
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fevaldesign.cases import SHIPPED
from fevaldesign.errors import Error, InputError, explain, suggest
from fevaldesign.model.base import Model
from fevaldesign.runtime.hashing import SOURCE_DIGESTED, digest_object


def _sources(path: Path, folder: Path, sources: dict[Path, bytes]) -> dict[Path, bytes]:
    """Collect a file's source, and that of all it imports from its own folder."""
    sources[path] = path.read_bytes()
    for node in ast.walk(ast.parse(sources[path], str(path))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names = [node.module]
        for top in sorted({name.partition(".")[0] for name in names} - {"fevaldesign"}):
            files = [folder / f"{top}.py", *sorted((folder / top).glob("**/*.py"))]
            for file in files:
                if file.is_file() and file not in sources:
                    _sources(file, folder, sources)
    return sources


def _execute(path: Path) -> tuple[types.ModuleType, str]:
    """Run a model file as a module. Return it with a digest of its source."""
    folder = path.parent
    sources = _sources(path, folder, {})
    if any(b"dolfinx" in source for source in sources.values()):
        importlib.import_module("fevaldesign.pde")  # makes compiling on many ranks safe
    # A neighbour that another study imported under the same name, or that has changed, is stale.
    neighbours = {
        file.relative_to(folder).parts[0].removesuffix(".py") for file in sources if file != path
    }
    for name in [name for name in sys.modules if name.partition(".")[0] in neighbours]:
        del sys.modules[name]
    importlib.invalidate_caches()
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    module = types.ModuleType(f"fevaldesign_model_{path.stem}")
    vars(module).update({"__file__": str(path), SOURCE_DIGESTED: True})
    sys.modules[module.__name__] = module
    exec(compile(sources[path], str(path), "exec"), vars(module))
    return module, digest_object(list(sources.values()))


def _find(entry: str, folder: Path) -> tuple[Any, str]:
    if entry in SHIPPED:
        return getattr(importlib.import_module(f"fevaldesign.cases.{entry}"), entry), ""
    file, _, name = (part.strip() for part in entry.rpartition(":"))
    if not file or not name:
        raise InputError(
            f"model: '{entry}' is neither a shipped case nor of the form \"file.py:name\". "
            + suggest(entry, SHIPPED)
        )
    path = (folder / file).resolve()
    if not path.is_file():
        near = suggest(path.name, sorted(other.name for other in path.parent.glob("*.py")))
        raise InputError(f"model: there is no file {path}. Paths are relative to the study. {near}")
    module, source = _execute(path)
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if isinstance(value, Model) or getattr(value, "__module__", None) == module.__name__
        ]
        raise InputError(f"model: {file} defines no '{name}'. {suggest(name, own)}")
    return getattr(module, name), source


def _call(builder: Any, options: Mapping[str, Any], comm: Any) -> Any:
    known = inspect.signature(builder).parameters
    names = [n for n, p in known.items() if n != "comm" and p.kind is not p.VAR_KEYWORD]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in known.values())
    for key in options:
        if key == "comm" or not (key in names or takes_any):
            raise InputError(f"model_options.{key}: unknown key. {suggest(key, names)}")
    for name in names:
        if known[name].default is known[name].empty and name not in options:
            raise InputError(
                f"model_options.{name}: the model's builder needs it. Add it, or, if this is an "
                "output's function, wrap it in a FunctionModel and name that."
            )
    return builder(**options, **({"comm": comm} if "comm" in known else {}))


def build_model(
    entry: str, options: Mapping[str, Any], folder: Path, comm: Any
) -> tuple[Model, str]:
    """Return the model of ``entry``, "file.py:name" or a shipped case, and a digest of its source.

    The file is relative to ``folder``. A builder is given ``options``, and ``comm`` if it takes it.
    Errors start with the study's key.
    """
    try:
        model, source = _find(entry, folder)
        if isinstance(model, Model) and options:
            raise InputError(
                f"model_options: '{entry}' is a finished model, which takes no options. Name a "
                "function that builds it, or remove the options."
            )
        if callable(model) and not isinstance(model, Model):
            model = _call(model, options, comm)
    except Error as error:
        lead = "" if str(error).startswith(("model:", "model_options")) else "model: "
        kind = InputError if isinstance(error, InputError) else type(error)
        raise kind(f"{lead}{error}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        file = (folder / entry.rpartition(":")[0]).resolve()
        own = [frame for frame in frames if Path(frame.filename).resolve() == file]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise InputError(
            f"model: '{entry}' could not be built: {explain(error)}{place}. Correct the model or "
            "its options."
        ) from error
    if not isinstance(model, Model):
        raise InputError(
            f"model: '{entry}' gives a {type(model).__name__}. Name a FunctionModel, a UFLModel "
            "or another Model, or a function that returns one."
        )
    model.note_builder(lambda: build_model(entry, options, folder, comm)[0])
    return model, digest_object([source, entry.rpartition(":")[2], options])
