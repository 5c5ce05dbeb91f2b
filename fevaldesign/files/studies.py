"""Read study files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from fevaldesign.cases import SHIPPED
from fevaldesign.errors import Error, InputError
from fevaldesign.files.models import build_model
from fevaldesign.files.samples import sample_columns, stored_fields
from fevaldesign.lab.tables.encodings import decode
from fevaldesign.model.base import Model
from fevaldesign.model.random_fields import Expansion
from fevaldesign.runtime import mpi, signals
from fevaldesign.runtime.stop import raise_if_signalled
from fevaldesign.study import Study
from fevaldesign.study.distributions import ANNOTATIONS, Samples
from fevaldesign.study.messages import unknown_key
from fevaldesign.study.rigs import Rig
from fevaldesign.study.tables import Origin
from fevaldesign.study.values import expect_keys

MAX_BYTES = 16 * 2**20
#: Seconds in which ranks that share a mesh may finish building it after a signal. To interrupt one
#: can leave the others in a collective call, which only an abort ends.
_SHARED_BUILD_GRACE = 5.0
_HINTS = {
    "[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes (").',
    "[\u2212\u2013]": "Use a plain hyphen as the minus sign.",
    "[\u00a0\u202f]": "Replace the non-breaking space with a plain one.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "Write a digit on both sides of a decimal point.",
    r'"[^"]*\\': "Write paths with forward slashes.",
    r"=\s*[A-Za-z]": "Put text in quotes, and write true and false in lower case.",
}


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: the study cannot be read ({error.strerror}). Check the path, or write one "
            "with 'fevaldesign example projectile'."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: a study file may hold {MAX_BYTES >> 20} MiB. Give samples their own file."
        )
    # Names are checked later, so a wrong code page shows.
    text = re.sub("\r+\n?", "\n", decode(data, errors="replace")).lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        match = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(match[1]) - 1] if match else text.rstrip().rpartition("\n")[2]
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
        if "overwrite" in str(error) or "twice" in str(error):
            hints = ["Give each key and each table once."]
        cure = hints[0] if hints else "Correct the line."
        raise InputError(
            f"{path}: not valid TOML: {error}: {line.strip()!r:.120}. {cure}"
        ) from None


def _sample_files(
    path: Path, keys: dict[str, Any]
) -> tuple[dict[str, Any], list[str], dict[str, Expansion]]:
    """Return the parameters that name a file of samples, warnings, and calibrated random fields."""
    parameters, stated = keys.get("parameters"), keys.get("units")
    units = {name: str(unit) for name, unit in stated.items()} if isinstance(stated, dict) else {}
    wanted: dict[Path, dict[str, str]] = {}
    for name, entry in parameters.items() if isinstance(parameters, dict) else ():
        if isinstance(entry, dict) and "file" in entry:
            try:
                expect_keys(entry, ["distribution", "file"], ["column", *ANNOTATIONS])
                if entry["distribution"] != "samples":
                    raise ValueError('only distribution = "samples" takes a file.')
            except ValueError as error:
                raise InputError(f"{path}: parameters.{name}: {error}") from None
            file = (path.parent / str(entry["file"])).resolve()
            wanted.setdefault(file, {})[name] = str(entry.get("column", name))
    sampled, warnings, fields = {}, [], {}
    for file, columns in wanted.items():
        key = ", ".join(columns)
        try:
            for name, column in list(columns.items()):
                if (field := stored_fields(file).get(column)) is not None:
                    del columns[name]
                    columns |= dict(zip(field.names(name), field.names(column), strict=True))
                    fields[name] = field
            table = sample_columns(file, list(dict.fromkeys(columns.values())))
            for key, column in columns.items():
                values = table[column].in_unit(units.get(key))
                samples = Samples(table[column].values if values is None else values, str(file))
                entry = keys["parameters"].get(key, {})
                own = {name: e for name, e in entry.items() if name in ANNOTATIONS}
                sampled[key] = {"value": samples, **table[column].scatter, **own}
                if values is None:
                    warnings.append(
                        f"The unit {table[column].unit!r:.60} of the samples of '{key}' in "
                        f"{file.name} cannot be checked, so they are taken as they are. A known "
                        "unit is converted to the one under [units]."
                    )
        except InputError as error:
            raise InputError(f"{path}: parameters.{key}: {error}") from None
    return sampled, warnings, fields


class _Recipe(NamedTuple):
    """How a study file names a model."""

    entry: str
    options: dict[str, Any]


def _recipes(path: Path, keys: dict[str, Any]) -> dict[str | None, _Recipe]:
    """Take out of the keys how to build the prediction's model, under None, and each rig's."""
    rigs = keys.get("rigs")
    tables = {None: keys} | (rigs if isinstance(rigs, dict) else {})
    recipes: dict[str | None, _Recipe] = {}
    for rig, table in tables.items():
        if not isinstance(table, dict):  # the study reports that
            continue
        lead, place = (f"rigs.{rig}.", ("rigs", rig)) if rig is not None else ("", ())
        options = table.pop("model_options", {})
        for key in table:  # before the model is built, which may take long
            if key not in (Study if rig is None else Rig).model_fields or key == "origin":
                reason = unknown_key(Study, (*place, key), ["model_options"])
                raise InputError(f"{path}: {lead}{key}: {reason}")
        if rig is not None and "model" not in table and not options:
            continue
        if not isinstance(entry := table.pop("model", None), str):
            where = "Above the first [table], write" if rig is None else "Write"
            raise InputError(
                f"{path}: {lead}model: it is missing or not text. {where} model = "
                f'"file.py:name" or a shipped case: {", ".join(SHIPPED)}.'
            )
        if not isinstance(options, dict):
            raise InputError(
                f"{path}: {lead}model_options: it is not a table. Write [{lead}model_options]."
            )
        recipes[rig] = _Recipe(entry, options)
    return recipes


def _build(
    path: Path, lead: str, recipe: _Recipe, group: Any, ranks: int | None
) -> tuple[Model, str]:
    """Return a model that spans so many ``ranks``, and a digest of its source.

    ``lead`` stands before the key ``model`` in a message.
    """
    try:
        with signals.interruptible(_SHARED_BUILD_GRACE if group.size > 1 else 0):
            model, source = build_model(*recipe, path.parent, group)
    except Error as error:
        raise type(error)(f"{path}: {lead}{error}") from error
    if ranks not in (None, spans := getattr(model.comm, "size", ranks)):
        raise InputError(
            f"{path}: {lead}model: it spans {spans} rank(s), not the {ranks} asked for. "
            "Name a function that takes 'comm' and makes its mesh on that."
        )
    return model, source


def load_study(
    path: str | os.PathLike[str], *, comm: Any = None, ranks_per_model: int | None = None
) -> Study:
    """Read the study file ``path`` and build its models. This runs the Python files it names.

    Collective on ``comm``, all ranks by default. A builder that takes ``comm`` is given a group of
    ``ranks_per_model`` ranks, one by default, over which to spread its mesh.
    """
    mpi.check_launcher()
    path, comm = Path(path), mpi.world() if comm is None else comm
    keys = mpi.on_root(comm, lambda: _read(path))
    recipes = _recipes(path, keys)
    samples, warnings, fields = mpi.on_root(comm, lambda: _sample_files(path, keys))
    if samples:
        keys["parameters"] = {n: e for n, e in keys["parameters"].items() if n not in fields}
        keys["parameters"] |= samples
    group = mpi.split(comm, 1 if ranks_per_model is None else ranks_per_model)
    with mpi.together(comm):
        built: list[tuple[_Recipe, Model]] = []
        digest = ""
        for rig, recipe in recipes.items():
            # Rigs that name one model with the same options share it.
            model = next((each for other, each in built if other == recipe), None)
            if model is None:
                lead = "" if rig is None else f"rigs.{rig}."
                model, source = _build(path, lead, recipe, group, ranks_per_model)
                built.append((recipe, model))
                digest += source
            (keys if rig is None else keys["rigs"][rig])["model"] = model
        origin = Origin(name=str(path), digest=digest, warnings=tuple(warnings))
        study = Study(**keys, origin=origin)
        for name, field in fields.items():
            if study.random_fields.get(name, field).digest != field.digest:
                raise InputError(
                    f"{path}: parameters.{name}: the field was calibrated with another mesh or "
                    "covariance, so its modes meant something else. Calibrate it again."
                )
    raise_if_signalled(comm)
    return study
