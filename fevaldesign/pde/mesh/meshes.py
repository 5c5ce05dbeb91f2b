"""Meshes from gmsh and XDMF files, with their regions and boundaries by name."""

import os
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from fevaldesign.errors import InputError, suggest
from fevaldesign.pde.mesh import gmsh_mesh, xdmf_files
from fevaldesign.pde.mesh.tagged import TaggedMesh
from fevaldesign.runtime import mpi


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    gdim: int | None = None,
    numbers: Mapping[str, float] | None = None,
) -> TaggedMesh:
    """Read a mesh and spread it over ``comm``. Collective; an error is raised on every rank.

    Args:
        path: A gmsh ``.geo`` file, which is meshed once and then cached; a gmsh ``.msh`` file; or
            an ``.xdmf`` file, with its facet tags in it or in ``NAME_facets.xdmf`` beside it.
        comm: The communicator of the mesh.
        gdim: The number of coordinates. By default, gmsh's trailing zero coordinates are dropped.
        numbers: Values for a ``.geo`` file's ``DefineConstant`` numbers, as ``gmsh -setnumber``.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".geo", ".msh", ".xdmf", ".xmf"):
        raise InputError(f"{path} is not a mesh file. Give a .geo, .msh or .xdmf file.")
    if numbers and suffix != ".geo":
        raise InputError(f"{path} is meshed already, so 'numbers' has no effect. Give a .geo file.")
    if not mpi.on_root(comm, lambda: os.path.isfile(path) and os.access(path, os.R_OK)):
        raise InputError(
            f"The mesh {path.absolute()} does not exist or cannot be read. For a mesh beside a "
            f"model file, write Path(__file__).with_name({path.name!r})."
        )
    if suffix in (".geo", ".msh"):
        return gmsh_mesh.read(path, comm, gdim, numbers or {})
    return xdmf_files.read(path, comm, gdim)


def shipped(name: str) -> Path:
    """Return the path of the file ``name`` in the project's meshes folder."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"
    known = sorted(path.name for path in folder.glob("*.*"))
    if name not in known:
        raise InputError(f"No mesh called '{name}' comes with fevaldesign. {suggest(name, known)}")
    return folder / name
