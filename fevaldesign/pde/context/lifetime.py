"""Deferred destruction: objects that span several ranks are freed at the same moment on each.

Destroying a solver or closing a parallel file is collective, while each rank collects its garbage
at other moments. So such an object gets a `Ticket`, the same on all its ranks, and dropping it only
files its destructor under that ticket. When those ranks next build a model or a solver, or solve,
they run the destructors that all of them have filed, oldest first. The rest are run at exit.

Two kinds of object need no ticket. petsc4py defers the destruction of a bare ``KSP`` or ``Mat``
itself, until ``PETSc.garbage_cleanup``. Meshes, spaces and forms only call ``MPI_Comm_free``, which
waits for no other rank in MPICH or Open MPI.
"""

import atexit
import functools
import gc
import inspect
import traceback
import weakref
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from fevaldesign.pde import compat
from fevaldesign.pde.context.resources import Resources

Kind = Literal["model", "solver", "file"]


class Ticket(NamedTuple):
    """The name of one object on all the ranks that share it.

    Attributes:
        number: Higher for a later ticket.
        ranks: Those ranks, as ``MPI.COMM_WORLD`` numbers them.
        kind: A "solver" is anything whose ``__del__`` destroys PETSc objects.
    """

    number: int
    ranks: tuple[int, ...]
    kind: Kind


class Registry:
    """The tickets and the filed destructors of this process.

    Attributes:
        dropped: The destructor of each object that this rank has dropped, and has yet to free.
    """

    def __init__(self) -> None:
        self.dropped: dict[Ticket, Callable[[], object]] = {}
        self._living: dict[int, tuple[Ticket, weakref.ref[Any]]] = {}  # by id
        self._freed_at_exit: set[int] = set()
        self._last_number = 0
        self._is_collecting = False

    def issue(self, comm: MPI.Comm, kind: Kind) -> Ticket:
        """Return a new ticket. Collective."""
        self._last_number = 1 + max(comm.allgather(self._last_number))
        return Ticket(self._last_number, _world_ranks(comm), kind)

    def release(self, comm: MPI.Comm) -> None:
        """Free the objects of exactly these ranks that all of them have dropped. Collective."""
        ranks = _world_ranks(comm)
        mine = {ticket for ticket in self.dropped.copy() if ticket.ranks == ranks}
        for ticket in sorted(mine.intersection(*comm.allgather(mine))):
            self.dropped.pop(ticket)()

    def defer(self, thing: object, comm: MPI.Comm, kind: Kind) -> None:
        """Give an object a ticket, and have its class's ``__del__`` honour that. Collective."""
        self._living[id(thing)] = self.issue(comm, kind), weakref.ref(thing)
        cls: Any = type(thing)
        finalise = getattr(cls, "__del__", lambda _: None)
        if getattr(finalise, "defers", False):
            return

        def destroy(dropped: object) -> None:
            try:
                compat.empty_cpp_object(dropped)
                finalise(dropped)
            except Exception:  # Python, too, only prints the error of a __del__
                traceback.print_exc()

        # This reads no global, as it also runs while the interpreter clears its modules.
        def __del__(dropped: object) -> None:
            ticket, _ = self._living.pop(id(dropped), (None, None))
            # A file that loses its last reference closes at once: the next line may read it.
            if ticket is not None and (ticket.kind != "file" or self._is_collecting):
                self.dropped[ticket] = lambda: destroy(dropped)
            elif id(dropped) not in self._freed_at_exit:
                finalise(dropped)

        vars(__del__)["defers"] = True
        cls.__del__ = __del__

    def adopt(self, comm: MPI.Comm) -> None:
        """Defer whatever else has a ``__del__`` and PETSc objects on these ranks. Collective.

        That is a script's own solver class, or a DOLFINx solver made before `defer_destructors`.
        """
        objects, ranks = gc.get_objects(), _world_ranks(comm)
        classes = set(filter(_has_python_finaliser, set(map(type, objects))))
        by_class: dict[str, list[tuple[int, object]]] = defaultdict(list)
        for thing in [thing for thing in objects if type(thing) in classes]:
            if id(thing) not in self._living and not gc.is_finalized(thing):
                held = _parallel_petsc_objects(thing)
                if ids := [each.getId() for each in held if _world_ranks(_comm_of(each)) == ranks]:
                    by_class[type(thing).__qualname__].append((min(ids), thing))
        # PETSc's ids differ from rank to rank, but their order is that of creation on each.
        counts = {(name, len(things)) for name, things in by_class.items()}
        for name, _ in sorted(counts.intersection(*comm.allgather(counts))):
            for _, thing in sorted(by_class[name], key=lambda pair: pair[0]):
                self.defer(thing, comm, "solver")

    def note_collection(self, phase: str, _: object) -> None:
        """Follow the garbage collector, as one of ``gc.callbacks``."""
        self._is_collecting = phase == "start"

    def release_at_exit(self) -> None:
        """Free all solvers and files, which the interpreter would do in any order. Collective.

        Models have no destructor, so they are left to the operating system.
        """
        gc.callbacks.remove(self.note_collection)
        self._is_collecting = True
        living = [reference() for _, reference in self._living.copy().values()]
        for thing in living:
            if thing is not None:
                thing.__del__()
        for ticket in sorted(self.dropped.copy()):
            if ticket.kind != "model":
                self.dropped.pop(ticket)()
        self._freed_at_exit = set(map(id, living))


registry = Registry()


def _world_ranks(comm: MPI.Comm) -> tuple[int, ...]:
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, range(comm.size), world)
    group.Free()
    world.Free()
    return tuple(ranks)


def _has_python_finaliser(cls: type) -> bool:
    return any(inspect.isfunction(vars(base).get("__del__")) for base in cls.__mro__)


def _comm_of(petsc_object: Any) -> MPI.Comm:
    return petsc_object.getComm().tompi4py()


def _parallel_petsc_objects(thing: object) -> list[Any]:
    """Return those among an object's attributes, and in its lists, tuples and dicts."""
    held: list[Any] = []
    for value in getattr(thing, "__dict__", {}).values():
        entries = list(value.values()) if type(value) is dict else value
        held += entries if type(entries) in (list, tuple) else [value]
    alive = [each for each in held if issubclass(type(each), PETSc.Object) and each]
    return [each for each in alive if each.getComm().size > 1]


def _free_model(resources: Resources) -> None:
    """Free a model, and the bare PETSc objects that went with its script. Collective."""
    resources.close()
    gc.collect()
    # PETSc keeps its garbage by communicator, and each mesh and each space has one of its own.
    comms: list[Any] = [resources.comm, *(s.dofmap.index_map.comm for s in resources.spaces)]
    if MPI.Comm.Compare(resources.comm, MPI.COMM_WORLD) == MPI.CONGRUENT:
        comms.append(MPI.COMM_WORLD)
    for comm in comms:
        PETSc.garbage_cleanup(comm)


def watch(model: object, resources: Resources) -> None:
    """Free the ``resources`` of ``model``, and its script's solvers, once dropped. Collective."""
    comm = resources.comm
    if comm.size == 1:
        weakref.finalize(model, resources.close).atexit = False
        return
    registry.adopt(comm)
    registry.release(comm)
    ticket, free = registry.issue(comm, "model"), functools.partial(_free_model, resources)
    weakref.finalize(model, registry.dropped.__setitem__, ticket, free).atexit = False


def _creating(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a collective method in which an object makes its PETSc objects."""

    @functools.wraps(method)
    def create(self: object, *arguments: object, **keywords: object) -> object:
        result = method(self, *arguments, **keywords)
        if held := _parallel_petsc_objects(self):
            registry.release(_comm_of(held[0]))
            registry.defer(self, _comm_of(held[0]), "solver")
        return result

    return create


def _solving(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a solve, so that the factors of a dropped solver go before new ones are computed."""

    @functools.wraps(method)
    def solve(self: object, *arguments: object, **keywords: object) -> object:
        if held := _parallel_petsc_objects(self):
            registry.release(_comm_of(held[0]))
        return method(self, *arguments, **keywords)

    return solve


def _opening(method: Callable[..., None]) -> Callable[..., None]:
    """Wrap a file's constructor. A dropped file closes first, since it may have the same path."""

    @functools.wraps(method, assigned=["__name__", "__doc__"], updated=[])
    def open_file(self: object, comm: MPI.Comm, *arguments: object, **keywords: object) -> None:
        if comm.size > 1:
            registry.release(comm)
        method(self, comm, *arguments, **keywords)
        if comm.size > 1:
            registry.defer(self, comm, "file")

    return open_file


def defer_destructors() -> None:
    """Have DOLFINx's solvers, vectors and files take tickets, in a run on several ranks."""
    if MPI.COMM_WORLD.size > 1 and registry.note_collection not in gc.callbacks:
        compat.patch_collective_classes(creating=_creating, solving=_solving, opening=_opening)
        gc.callbacks.append(registry.note_collection)
        atexit.register(registry.release_at_exit)
