"""Run by test_processes.py under mpiexec: an assertion that fails on any rank ends them all."""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from petsc_entries import ENTRIES, by_lu, ksp_for, solved, system, view_of
from small_problems import build, square, wavy
from time_loops import assembled, heat, load, nothing
from ufl import dx, grad, inner

import npsolver_fenics as nps

comm, modes = MPI.COMM_WORLD, dolfinx.mesh.GhostMode
warnings.simplefilter("error", nps.AccuracyWarning)


def is_right(ksp, b, transposed=False):
    exact = by_lu(ksp.getOperators()[0], b, transposed)
    squares = [np.sum(each**2) for each in (solved(ksp, b, transposed) - exact, exact)]
    return np.divide(*comm.allreduce(np.array(squares))) < 1e-6**2


def is_on_its_space(ksp):
    return "modes" in view_of(ksp) and "fits no" not in view_of(ksp)


for dt in (1e-2, 1e-6):
    found, exact = (
        heat(square(32, comm), added, dt, 20, theta=0.5, held=True)[0]
        for added in (lambda ksp, V, bcs: nps.attach(ksp, V, bcs=bcs), nothing)
    )
    assert np.allclose(found, exact, atol=1e-5)

for entry, ghost_mode in zip(ENTRIES, (modes.none, modes.shared_facet, modes.none), strict=True):
    case = build(1, square(32, comm, ghost_mode=ghost_mode))
    case.g.interpolate(wavy)
    problem, V = case.problem, case.f.function_space
    A, b = assembled(problem.a, problem.bcs), load(problem.L, problem.a, problem.bcs)
    ksp = ksp_for(entry, A, V)
    assert is_right(ksp, b) and is_on_its_space(ksp)

    # Rows on one rank alone lose their links, and keep their columns, which both ranks have.
    A.zeroRows(A.owner_range[0] + np.arange(0, 400 * comm.rank, 3, dtype=np.int32), diag=-2.0)
    assert is_right(ksp, b) and is_right(ksp, b, transposed=True) and is_on_its_space(ksp)
    A.scale(-1.0)
    assert is_right(ksp_for(entry, A, V), b)

    spoilt = A.copy()
    if comm.rank == 1:
        spoilt.setValue(A.size[0] - 1, A.size[0] - 1, np.nan)
    spoilt.assemble()
    ksp.setOperators(spoilt)
    with pytest.warns(nps.AccuracyWarning, match="NaN"):
        ksp.solve(b, b.duplicate())
    assert ksp.getConvergedReason() < 0

    # The second rank has no rows.
    case = build(1, square(32))
    whole = assembled(case.problem.a, case.problem.bcs)
    rows = whole.getValuesCSR() if comm.rank == 0 else (np.zeros(1, np.int32), [], [])
    A = PETSc.Mat().createAIJ([(len(rows[0]) - 1, None)] * 2, csr=rows, comm=comm)
    (b := A.createVecLeft()).set(1.0)
    ksp = ksp_for(entry, A, V)
    assert is_right(ksp, b) and "modes" in view_of(ksp)

    # A clamped plate, and a free one that is pulled at both ends.
    W = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(V.mesh)
    a, L = inner(ufl.sym(grad(u)), grad(v)) * dx, v[0].dx(0) * dx
    left = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
    A, b = system(a, L, [fem.dirichletbc(np.zeros(2), left, W)])
    ksp = ksp_for(entry, A, W)
    assert is_right(ksp, b) and is_on_its_space(ksp)
    if entry != "PC":
        A, b = system(a, L)
        found = solved(ksp_for(entry, A, W), b).reshape(-1, 2)
        stretch = (W.tabulate_dof_coordinates()[: len(found), :2] - 0.5) * [1, 0]
        assert np.allclose(found, stretch, atol=1e-6)

# A species that is trapped fast, in a mixed space.
S = fem.functionspace(V.mesh, basix.ufl.mixed_element(2 * [V.ufl_element()]))
(mobile, trapped), (v, w) = ufl.TrialFunctions(S), ufl.TestFunctions(S)
a = inner(grad(mobile), grad(v)) + mobile * v + trapped * w + 1e5 * (3 * mobile - trapped) * (v - w)
A, b = system(a * dx, x[0] * v * dx)
ksp = ksp_for("options", A, S)
assert is_right(ksp, b) and is_on_its_space(ksp) and ksp.getIterationNumber() < 15

# A mesh that lies on one rank, in a space that is found there.
mesh = square(48, comm)
cells = np.arange(mesh.topology.index_map(2).size_local * (comm.rank == 0), dtype=np.int32)
V = fem.functionspace(dolfinx.mesh.create_submesh(mesh, 2, cells)[0], ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
A, b = system((inner(grad(u), grad(v)) + u * v) * dx, x[0] * v * dx)
for entry in ("options", "attach"):
    ksp = ksp_for(entry, A, V)
    assert is_right(ksp, b) and is_on_its_space(ksp)

# Each rank's own block, on a communicator that is not the mesh's.
A, b = assembled(problem.a, problem.bcs), load(problem.L, problem.a, problem.bcs)
(ksp := PETSc.KSP().create(comm)).setOperators(A)
ksp.setOptionsPrefix("blocks_")
blocks = nps.options(problem.u.function_space, prefix="sub_") | {"pc_type": "bjacobi"}
for key, value in (blocks | {"ksp_type": "fgmres", "ksp_rtol": 1e-10}).items():
    PETSc.Options("blocks_")[key] = value
ksp.setFromOptions()
assert is_right(ksp, b)

if comm.allreduce(1) == comm.size and comm.rank == 0:
    print("all ranks agree")
