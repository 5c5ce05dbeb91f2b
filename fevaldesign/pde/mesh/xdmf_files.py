"""XDMF meshes with their tags, as DOLFINx and meshio write them."""

import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from dolfinx import io
from dolfinx.mesh import MeshTags
from mpi4py import MPI

from fevaldesign.errors import InputError, explain
from fevaldesign.pde import compat
from fevaldesign.pde.context.parallel import values_on_any_rank
from fevaldesign.pde.mesh.tagged import PhysicalGroups, TaggedMesh
from fevaldesign.runtime import mpi
from fevaldesign.runtime.hashing import digest_data

#: The dimension of a cell, by how the name of its XDMF topology type begins.
_DIMENSIONS = {"polyv": 0, "polyl": 1, "edge": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3}


class _Grid(NamedTuple):
    file: Path
    name: str
    dim: int
    tags: str | None
    tags_come_first: bool  #: among the grid's attributes
    hdf5: bool


def _grids(path: Path) -> tuple[list[_Grid], list[Path]]:
    """Return the grids in a file, and the files that hold their data."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XDMF ({error}). Write it again.") from None
    grids, files = [], [path]
    for grid in root.findall("Domain/Grid[Topology]"):
        topology = grid.findall("Topology")[0]
        shape = topology.get("TopologyType", topology.get("Type", ""))
        dims = [dim for start, dim in _DIMENSIONS.items() if shape.lower().startswith(start)]
        if not dims:
            raise InputError(
                f"{path}: cells of type '{shape}' cannot be read. Write one type of cell to a grid."
            )
        names = [field.get("Name", "") for field in grid.findall("Attribute[@Center='Cell']")]
        names.sort(key=lambda name: name != "gmsh:physical")
        stored = grid.findall(".//DataItem[@Format='HDF']")
        tags = names[0] if names else None
        is_first = [field.get("Name", "") for field in grid.findall("Attribute")][:1] == [tags]
        grids.append(_Grid(path, grid.get("Name", ""), dims[0], tags, is_first, bool(stored)))
        for item in stored:
            files.append(path.parent / re.sub(r":[^:]*$", "", (item.text or "").strip()))
    for file in files:
        if not file.is_file():
            raise InputError(f"{path} keeps its data in {file}, which is missing. Copy both files.")
    return grids, list(dict.fromkeys(files))


class _Survey(NamedTuple):
    cells: _Grid
    tagged: list[_Grid | None]  #: the grids of the cell tags and of the facet tags
    fingerprint: str
    compressed: list[Path]


def _is_compressed(file: Path) -> bool:
    """Say whether a file is HDF5 and names zlib's filter, as meshio's do by default."""
    if file.suffix.lower() in (".xdmf", ".xmf") or not file.stat().st_size:
        return False
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(b"deflate\0") >= 0


@contextmanager
def _silenced() -> Iterator[None]:
    """Drop what is written to standard error, where HDF5 prints its whole stack for a failure."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _survey(path: Path) -> _Survey:
    grids, files = _grids(path)
    if not grids:
        raise InputError(f"{path} holds no mesh. Write one with XDMFFile.write_mesh.")
    cells = max(grids, key=lambda grid: grid.dim)
    if (companion := path.with_stem(f"{path.stem}_facets")).is_file():
        more_grids, more_files = _grids(companion)
        grids, files = grids + more_grids, files + more_files
    tagged = []
    for dim in (cells.dim, cells.dim - 1):
        with_tags = [grid for grid in grids if grid.dim == dim and grid.tags is not None]
        if len(with_tags) > 1:
            raise InputError(
                f"{path} has several sets of tags of dimension {dim} "
                f"({', '.join(grid.name for grid in with_tags)}). Keep one."
            )
        tagged.append(with_tags[0] if with_tags else None)
    return _Survey(cells, tagged, digest_data(files), list(filter(_is_compressed, files)))


def read(path: Path, comm: MPI.Comm, gdim: int | None) -> TaggedMesh:
    """Do as `read_mesh`, for an XDMF file. Its groups have numbers, and no names. Collective."""
    cells, tagged, fingerprint, compressed = mpi.on_root(comm, lambda: _survey(path))

    def opened(grid: _Grid) -> io.XDMFFile:
        kinds = io.XDMFFile.Encoding
        return io.XDMFFile(comm, grid.file, "r", encoding=kinds.HDF5 if grid.hdf5 else kinds.ASCII)

    def tags(grid: _Grid) -> MeshTags:
        mesh.topology.create_connectivity(grid.dim, cells.dim)
        with opened(grid) as file:
            return compat.read_tags(file, mesh, grid.name, grid.tags, is_first=grid.tags_come_first)

    with mpi.together(comm):
        try:
            with _silenced() if compressed else nullcontext():
                with opened(cells) as file:
                    mesh = file.read_mesh(name=cells.name)
                cell_tags, facet_tags = [tags(grid) if grid else None for grid in tagged]
        except RuntimeError as error:
            if compressed:
                raise InputError(
                    f"{path} keeps compressed data in {compressed[0].name}, as meshio does by "
                    "default, and this build of HDF5 cannot read that. Write it again with "
                    "meshio.write(path, mesh, compression=None), or give read_mesh the .msh file."
                ) from error
            raise InputError(
                f"{path} could not be read ({explain(error)}). Write it and its data again."
            ) from error
    if gdim not in (None, mesh.geometry.dim):
        raise InputError(
            f"{path} has {mesh.geometry.dim} coordinates, but gdim is {gdim}. Leave gdim out, or "
            f"write the file with {gdim}."
        )

    def groups(noun: str, tags: MeshTags | None) -> PhysicalGroups:
        numbers = values_on_any_rank(comm, tags.values if tags else [])
        return PhysicalGroups(noun, tags, {number: [number] for number in numbers})

    regions, boundaries = groups("cells", cell_tags), groups("facets", facet_tags)
    return TaggedMesh(path, mesh, regions, boundaries, fingerprint)
