"""One converged solve from zero: by `options`, and by a peer that is told its true error."""

import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import npsolver_fenics as nps
from npsolver_fenics._support.options import options_set
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.peers import Peer, PetscPeer, prefixes

RTOL = 1e-5
# The reference solutions are no better than this.
LEAST_ERROR = 1e-9
_MOST_STEPS = 400
type Error = Callable[[np.ndarray], float]


def chosen_by_options(A: PETSc.Mat, space: fem.FunctionSpace, **options: Any) -> PETSc.KSP:
    """A KSP for A, made from `options(space, ...)` as a `LinearProblem` makes its own."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(next(prefixes))
    ksp.setOperators(A)
    with options_set(ksp.getOptionsPrefix(), nps.options(space, **options)):
        ksp.setFromOptions()
    return ksp


def method_of(ksp: PETSc.KSP) -> str:
    """What a KSP from `chosen_by_options` has solved with, in the words of its view. Collective."""
    comm = ksp.comm.tompi4py()
    with tempfile.NamedTemporaryFile("r") as file:
        # Only the first rank writes.
        viewer = PETSc.Viewer().createASCII(file.name, comm=ksp.comm)
        ksp.getPC().view(viewer)
        viewer.destroy()
        return comm.bcast(file.read()).partition("npsolver: ")[2].partition("\n")[0]


def our_solve(
    A: PETSc.Mat, space: fem.FunctionSpace, b: PETSc.Vec, error: Error, model: Any, warm: bool
) -> Row:
    """The figures of a solve to `RTOL`, with `set_up` from the matrix to the first answer.

    Unless the process is `warm`, a first set-up loads the kernels and is not counted. Collective.
    """
    comm, x, built = A.comm.tompi4py(), b.duplicate(), list[PETSc.KSP]()

    def build() -> None:
        built.append(chosen_by_options(A, space, rtol=RTOL, model=model))
        built[0].solve(b, x)

    def clear() -> None:
        while built:
            built.pop().destroy()

    if not warm:
        build()
    row = meters.set_up(comm, build, clear)
    row |= {"steps": built[0].its, "method": method_of(built[0]), "error": error(x.array_r)}
    row["solve"] = meters.repeated(comm, partial(built[0].solve, b, x), 7, 0.3)
    clear()
    return row


def matched_solve(peer: Peer, b: PETSc.Vec, error: Error, target: float) -> Row:
    """The figures of a solve in the fewest steps whose true error is within `target`."""
    x, target = b.duplicate(), max(target, LEAST_ERROR)
    if isinstance(peer, PetscPeer) and not peer.direct:
        peer.take_steps(len(peer.errors_by_step(b, error, target, _MOST_STEPS)))
    seconds = meters.repeated(peer.comm, partial(peer.solve, b, x), 7, 0.2)
    found = error(x.array_r)
    reached = peer.direct or found <= target
    return {"solve": seconds, "steps": peer.steps, "error": found, "reached": reached}


def best_of(rows: Iterable[Row], key: str = "solve") -> Row:
    """The row with the least `key` among those that reached their error, or else among all."""
    return min(rows, key=lambda row: (not row["reached"], row[key]))
