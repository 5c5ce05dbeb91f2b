"""The public interface as plain data. Run this file to print it, when a release is to be pinned."""

import importlib
import inspect
import json
import typing

import typer
from pydantic import BaseModel

import fevaldesign as fd
from fevaldesign.cli import app

MODULES = [
    "fevaldesign",
    "fevaldesign.pde",
    "fevaldesign.cases.projectile",
    "fevaldesign.cases.river",
]


def arguments(function):
    """Return each argument's name, its kind, and its default if that is a plain value."""
    described = []
    for argument in inspect.signature(function).parameters.values():
        default = "required" if argument.default is argument.empty else "optional"
        if isinstance(argument.default, bool | int | float | str | tuple | None):
            default = repr(argument.default)
        described.append([argument.name, argument.kind.name, default])
    return described


def members(kind):
    """Return the public methods and properties that this package gives a class."""
    found = {}
    for owner in kind.__mro__:
        for name, member in vars(owner).items():
            if owner.__module__.startswith("fevaldesign") and not name.startswith(("_", "model_")):
                if inspect.isfunction(member):
                    found.setdefault(name, arguments(member))
                elif isinstance(member, property):
                    found.setdefault(name, [])
    return found


def names():
    """Return the arguments of every public function, class and method."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            has_signature = not (inspect.isclass(thing) and issubclass(thing, Exception))
            found[path] = arguments(thing) if has_signature and thing is not fd.Study else []
            if inspect.isclass(thing):
                found |= {f"{path}.{key}": value for key, value in members(thing).items()}
    tagged_mesh = typing.get_type_hints(fd.pde.read_mesh)["return"]
    return found | {f"read_mesh().{key}": value for key, value in members(tagged_mesh).items()}


def commands():
    """Return each command's positional arguments, in order, its flags, and how many it needs."""
    program = typer.main.get_command(app)
    found = {}
    for name, command in {"": program, **program.commands}.items():
        by_kind = {"argument": [], "option": []}
        for parameter in command.params:
            kind = parameter.param_type_name
            by_kind[kind] += [parameter.metavar] if kind == "argument" else parameter.opts
        found[name] = {"arguments": by_kind["argument"], "flags": by_kind["option"]}
        found[name]["required"] = sum(parameter.required for parameter in command.params)
    return found


def _parts(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def study_keys(table=fd.Study, lead=""):
    """Return every key, with its default if that is a plain value, and its choices."""
    found = {}
    for name, field in table.model_fields.items():
        if field.exclude:
            continue
        parts = list(_parts(field.annotation))
        is_plain = isinstance(field.default, bool | int | float | str | None)
        found[lead + name] = {
            "default": repr(field.default) if is_plain else None,
            "choices": [part for part in parts if isinstance(part, str)],
        }
        for part in parts:
            if inspect.isclass(part) and issubclass(part, BaseModel):
                found |= study_keys(part, f"{lead}{name}.")
    return found


if __name__ == "__main__":
    sections = {"names": names(), "commands": commands(), "study_keys": study_keys()}
    blocks = []
    for section, entries in sections.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        blocks.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(blocks) + "\n}")
