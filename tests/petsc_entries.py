"""A KSP by each of the three PETSc entries, and the means to judge what it gives."""

import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from time_loops import assembled, load, stored_lu

import npsolver_fenics as nps

ENTRIES = ["options", "PC", "attach"]
BARE = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": "npsolver_fenics.PC"}
every_entry = pytest.mark.parametrize("entry", ENTRIES)
_prefixes = (f"entry{number}_" for number in count())


def set_options(solver, options):
    """As DOLFINx does, which takes them out of the database at once."""
    solver.setOptionsPrefix(prefix := next(_prefixes))
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    solver.setFromOptions()
    for key in options:
        del database[key]
    return solver


def choose(entry, ksp, V, **more):
    """Make the KSP solve to 1e-8 by the entry, with more options. `options` gets only the mesh."""
    chosen = nps.options(V.mesh) if entry == "options" else BARE if entry == "PC" else {}
    set_options(ksp, chosen | {"ksp_rtol": 1e-8} | more)
    if entry == "attach":
        nps.attach(ksp, V)
    return ksp


def ksp_for(entry, A, V, P=None, **more):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A, P)
    return choose(entry, ksp, V, **more)


def system(a, L, bcs=()):
    a, L = fem.form(a), fem.form(L)
    return assembled(a, bcs), load(L, a, bcs)


def solved(ksp, b, transposed=False):
    x = b.duplicate()
    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    assert ksp.getConvergedReason() > 0
    return x.array_r.copy()


def by_lu(A, b, transposed=False):
    ksp = stored_lu(A)
    ksp.getPC().setFactorSolverType("mumps")
    return solved(ksp, b, transposed)


def apart(found, exact):
    """The error relative to the spread of the exact field, so that no offset hides it."""
    return np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean())


def view_of(ksp):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(ksp.comm.tompi4py().bcast(folder)) / "view"
        viewer = PETSc.Viewer().createASCII(str(path), comm=ksp.comm)
        ksp.view(viewer)
        viewer.destroy()
        return ksp.comm.tompi4py().bcast(path.read_text() if ksp.comm.rank == 0 else None)
