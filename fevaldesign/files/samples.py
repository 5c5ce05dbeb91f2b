"""Joint samples of parameters, from a table or from a calibration's result."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError, suggest
from fevaldesign.lab.tables.body import read_table
from fevaldesign.lab.tables.grids import read_bytes, read_text
from fevaldesign.lab.tables.names import quoted, unit_in
from fevaldesign.lab.tables.table import DataTable, locate
from fevaldesign.methods.result import FORMAT
from fevaldesign.model.random_fields import Expansion
from fevaldesign.study.units import conversion, differ


class SampleColumn(NamedTuple):
    values: Array
    unit: str = ""
    #: The keys of the scatter between specimens that a calibration found with them.
    scatter: Mapping[str, Any] = MappingProxyType({})

    def in_unit(self, target: str | None) -> Array | None:
        """Return the samples in the unit ``target``, or None if their own cannot be checked."""
        if not self.unit:
            return self.values
        try:
            convert = None if target is None else conversion(self.unit, target)
        except ValueError as reason:
            raise InputError(
                f"its samples are in {self.unit!r:.60}, which cannot be converted to {target!r}: "
                f"{reason}. Correct the file, or [units]."
            ) from None
        return None if convert is None else convert(self.values)


def _scatter_keys(stored: Mapping[str, Any]) -> dict[str, Any]:
    from fevaldesign.model_error.specimens import components  # slow, and seldom used

    return components.ScatterEstimate(**stored).as_keys()


def _from_calibration(path: Path) -> dict[str, SampleColumn]:
    try:
        result = json.loads(read_text(path, read_bytes(path)))
        if result["format"] > FORMAT:
            raise InputError(f"{path}: it is from a newer fevaldesign. Upgrade.")
        if not result["finished"]:
            raise InputError(f"{path}: this calibration was stopped. Run it again to finish it.")
        if result["samples"] is None:
            raise InputError(
                f"{path}: this calibration has no finite standard errors, so it gives no "
                'distribution. See its warnings, or calibrate with method = "map" or "mcmc".'
            )
        samples = {name: np.array(values, float) for name, values in result["samples"].items()}
        if not np.isfinite(np.stack(list(samples.values()), axis=1).sum(axis=(0, 1))):
            raise ValueError
        scatter = {
            name: _scatter_keys(stored) for name, stored in result.get("scatter", {}).items()
        }
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: it is not a calibration.json, or it is damaged. Name the file that "
            "'fevaldesign calibrate' wrote, or a table with a column for each parameter."
        ) from None
    return {name: SampleColumn(v, scatter=scatter.get(name, {})) for name, v in samples.items()}


def _from_table(path: Path, names: Collection[str]) -> dict[str, SampleColumn]:
    try:
        table = read_table(path, names)
    except InputError:
        table = read_table(path)  # to learn which names it does have
    if table.warnings:
        raise InputError(f"{table.warnings[0]} Remove such rows from a file of samples.")
    if len(table) < 2:
        raise InputError(f"{table.source}: it has {len(table)} sample(s). Give at least 2.")
    columns = locate(table.source, table.header, names)
    _require(table.source, names, columns, table.header)
    return {name: _column(table, name, index, columns.values()) for name, index in columns.items()}


def _column(table: DataTable, name: str, index: int, beside: Collection[int]) -> SampleColumn:
    values, every = table.numbers(name, index, beside), np.ones(len(table), bool)
    cells = table.quantities(name, index, beside, every, bounds=False)
    stated = [u for u in (table.units.get(index), unit_in(table.header[index], name)) if u]
    if cells.factor != 1 and not stated:
        return SampleColumn(values)  # fractions that are shown as percentages
    unit, *others = [*filter(None, [cells.unit]), *stated] or [""]
    if any(differ(unit, other) for other in others):
        raise InputError(
            f"{table.source}: '{name}' has two units, {quoted([unit, *others])}. Keep one."
        )
    return SampleColumn(cells.values, unit)


def _require(
    source: str, names: Collection[str], present: Collection[str], choices: list[str]
) -> None:
    for name in names:
        if name not in present:
            raise InputError(f"{source}: it has no samples of '{name}'. {suggest(name, choices)}")


def stored_fields(path: Path) -> dict[str, Expansion]:
    """Return the random fields in the calibration.json at ``path``. Any other file has none."""
    try:
        stored = json.loads(path.read_bytes()) if path.suffix.lower() == ".json" else {}
        return {name: Expansion(**each) for name, each in stored["random_fields"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}  # reading its samples reports any fault


def sample_columns(path: Path, names: Collection[str]) -> dict[str, SampleColumn]:
    """Return the joint samples of ``names`` in ``path``, each with its unit.

    In a table, letter case in the header is forgiven and other columns may hold anything.
    """
    if path.suffix.lower() != ".json":
        return _from_table(path, names)
    samples = _from_calibration(path)
    _require(str(path), names, samples, list(samples))
    return {name: samples[name] for name in names}
