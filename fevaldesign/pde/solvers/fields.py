"""The fields of a blocked or a mixed problem, for its convergence test and for field splits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.points import cell_dofs
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.unknowns import Unknowns

#: With any of these, PETSc finds the fields itself.
_OWN_SPLITS = (
    "pc_fieldsplit_detect_saddle_point",
    "pc_fieldsplit_block_size",
    "pc_fieldsplit_0_fields",
)


class Split(NamedTuple):
    """One field of a field-split preconditioner."""

    name: str
    entries: Indices  #: the owned ones, counted from this rank's first
    block_size: int


def _field_numbers(unknowns: Unknowns) -> tuple[Indices, int]:
    """Return the field of each owned entry, and how many there are.

    Each Function is a field, and so is each part of a mixed one.
    """
    numbers, count = [], 0
    for function, space, owned in zip(
        unknowns.functions, unknowns.spaces, np.diff(unknowns.offsets), strict=True
    ):
        parts = space.num_sub_spaces if space.ufl_element().is_mixed else 1
        fields = np.full(len(function.x.array), count)
        for index in range(1, parts):
            fields[cell_dofs(space.sub(index), slice(None))] = count + index
        numbers.append(fields[:owned])
        count += parts
    return np.concatenate(numbers), count


class FieldNorms:
    """The Euclidean norm of each field of ``unknowns``. There are `count` fields."""

    def __init__(self, context: Context, unknowns: Unknowns) -> None:
        self._context = context
        self._fields, self.count = _field_numbers(unknowns)

    def __call__(self, owned: Array) -> Array:
        """Return the norms, shape (fields,), of a vector's ``owned`` entries. Collective."""
        squares = np.bincount(self._fields, owned**2, self.count)
        return np.sqrt(self._context.total(np.asarray(squares, dtype=float)))


def splits_of(unknowns: Unknowns, options: Mapping[str, Any]) -> list[Split]:
    """Return the fields of ``unknowns`` for PETSc's ``fieldsplit``, if ``options`` ask for it.

    A blocked problem's are named as DOLFINx names them: ``velocity_0`` for a first Function with
    that name, and ``0`` for one with none. A mixed space's parts are numbered.
    """
    if options.get("pc_type") != "fieldsplit" or any(name in options for name in _OWN_SPLITS):
        return []
    if not unknowns.is_blocked:
        numbers, count = _field_numbers(unknowns)
        splits = [Split(str(i), np.flatnonzero(numbers == i), 1) for i in range(count)]
        return splits if count > 1 else []
    splits = []
    for index, function in enumerate(unknowns.functions):
        name = f"{function.name}_{index}"
        is_named = any(option.startswith(f"fieldsplit_{name}_") for option in options)
        entries = np.arange(*unknowns.offsets[index : index + 2])
        block_size = function.function_space.dofmap.index_map_bs
        splits.append(Split(name if is_named else str(index), entries, block_size))
    return splits


def set_splits(ksp: PETSc.KSP, splits: Sequence[Split], first_row: int) -> None:
    """Give ``ksp`` its ``splits``, on a rank whose rows begin at ``first_row``. Collective."""
    for name, entries, block_size in splits:
        rows: Any = (entries + first_row).astype(PETSc.IntType)
        indices = PETSc.IS().createGeneral(rows, comm=ksp.comm)
        indices.setBlockSize(block_size)
        ksp.pc.setFieldSplitIS((name, indices))
        indices.destroy()
