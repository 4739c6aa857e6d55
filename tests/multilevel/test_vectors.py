"""The sweep that the components of a vector share, against SciPy and a direct solve.

Run as a script under mpiexec, this file solves on several ranks.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from multilevel.matrices import SIDE, laplacian, rows_of
from petsc_entries import apart, by_lu, ksp_for, solved, system
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import run_python

from npsolver_fenics.kernels import wavefront
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.compiled import CompiledBackend
from npsolver_fenics.multilevel.smoother import chebyshev_weights
from npsolver_fenics.multilevel.stopping import ErrorBelow
from npsolver_fenics.multilevel.system import LinearSystem
from npsolver_fenics.setup import Setup

KINDS = ["slip wall", "own links", "alike", "coupled", "coupled at a wall", "own diagonals"]


def vector_matrix(count, kind, drift=0.0):
    """Diffusion of so many components, with zeros stored between them as DOLFINx does."""
    scalar, size = laplacian(drift, k=np.linspace(1, 3, SIDE + 1)), count * SIDE**2
    factors = 1 + np.arange(count) * (kind == "own links")
    A = sparse.kron(
        scalar, np.diag(factors) + 0.1 * np.tri(count, k=-1) * (kind == "coupled"), "csr"
    )
    wall = np.arange(size) < count * SIDE
    if kind == "own diagonals":
        A = A + sparse.diags_array(0.01 * (np.arange(size) % count))
    elif kind == "slip wall":
        held = wall & (np.arange(size) % count == 1)
        free = sparse.diags_array(1.0 * ~held)
        A = free @ A @ free + sparse.diags_array(1.0 * held)
    elif kind == "coupled at a wall":
        A = A + sparse.kron(sparse.diags_array(1.0 * wall[::count]), np.ones((count, count)))
    pattern = sparse.csr_array(sparse.kron(scalar, np.ones((count, count)))).sorted_indices()
    pattern.data = sparse.csr_array(A)[*pattern.tocoo().coords]
    return pattern


def values_per_link(operator):
    """The mean over this rank's links between nodes."""
    return operator.by_nodes[np.dtype(float)].starts[-1] / operator.slicing.nodes.starts[-1]


def is_as_small_as_can_be(operator, count, kind):
    """A wall takes 1 of the 29 lines of nodes, and the groups that touch it under a third."""
    most = count**2 if "coupled" in kind else count if kind in KINDS[:2] else 1
    found = values_per_link(operator)
    return found < 1 + (most - 1) / 3 if "wall" in kind else found == pytest.approx(most, rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_joint_sweep_is_smoothing_step_by_step(kind, count, dtype, monkeypatch):
    monkeypatch.setattr(wavefront, "_STRIDE", 2)
    A = vector_matrix(count, kind, drift=0.1)
    backend = CompiledBackend(rows_of(A), fields=np.arange(A.shape[0]) % count)
    operator = backend.operator(A.data, False)
    assert is_as_small_as_can_be(operator, count, kind)

    b, x = np.random.default_rng(0).normal(size=(2, A.shape[0])).astype(dtype)
    rounding = 200 * np.finfo(dtype).eps
    found = backend.to_host(operator.transposed.apply(backend.column(x)))
    assert np.allclose(found, A.T @ x, rtol=0, atol=rounding)
    found = operator.smooth(backend.column(b), backend.column(x), chebyshev_weights(5))
    before = x
    for momentum, weight in chebyshev_weights(5):
        before, x = x, x + momentum * (x - before) + weight * (b - A @ x) / abs(A).sum(axis=1)
    assert np.allclose(backend.to_host(found.x), x, rtol=0, atol=rounding)


def test_components_that_do_not_couple_never_read_each_other():
    A = vector_matrix(3, "alike")
    backend = CompiledBackend(rows_of(A), fields=(fields := np.arange(A.shape[0]) % 3))
    x = np.where(fields == 0, np.nan, 1.0)
    found = backend.to_host(backend.operator(A.data, True).apply(backend.column(x)))
    assert np.allclose(found[fields > 0], A.sum(axis=1)[fields > 0])


def follow_changing_matrices(comm):
    """The last of several ranks has no rows."""
    count, setup = 3, Setup()
    share = -(-(SIDE**2) // max(comm.size - 1, 1))
    mine = slice(*count * np.minimum(share * (comm.rank + np.arange(2)), SIDE**2))
    b = np.random.default_rng(0).normal(size=count * SIDE**2)
    for kind in KINDS:
        A, fields = vector_matrix(count, kind), np.arange(len(b))[mine] % count
        solver = setup.follow(LinearSystem.of(LocalRows(comm, A[mine], len(fields)), fields=fields))
        solution = solver.solve(solver.backend.column(b[mine]), ErrorBelow(1e-8))
        x = np.concatenate(comm.allgather(solver.backend.to_host(solution.x)))
        assert apart(x, spsolve(A, b)) < 1e-8 and "algebraic" in solution.method
        assert not len(fields) or "wall" in kind or is_as_small_as_can_be(solver.A, count, kind)


def test_the_sweep_follows_a_matrix_whose_components_part_and_join():
    follow_changing_matrices(MPI.COMM_SELF)


def viscous_step(mesh, degree, mass):
    """With no slip at x = 0, and slip at y = 0."""
    d = mesh.geometry.dim
    V, x = fem.functionspace(mesh, ("Lagrange", degree, (d,))), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fem.Constant(mesh, mass) * ufl.inner(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v))
    left, low = (
        fem.locate_dofs_geometrical(V, lambda x, i=i: abs(x[i]) < 1e-9).astype(np.int32)
        for i in (0, 1)
    )
    bcs = [fem.dirichletbc(np.ones(d), left, V), fem.dirichletbc(0.0, d * low + 1, V.sub(1))]
    A, b = system(a * ufl.dx, ufl.inner(x, v) * ufl.dx, bcs)
    ksp = ksp_for("options", A, V)
    errors = solved(ksp, b) - (exact := by_lu(A, b))
    assert mesh.comm.allreduce(errors @ errors) < 1e-14 * mesh.comm.allreduce(exact @ exact)
    assert values_per_link(ksp.getPC().getPythonContext()._matrix.solver.A) < 1 + 0.7 * (d - 1)


@pytest.mark.parametrize("mass", [1.0, 1e5])
@pytest.mark.parametrize(("d", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_a_viscous_step_shares_its_sweep_and_agrees_with_lu(d, degree, mass):
    create = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
    viscous_step(create(MPI.COMM_SELF, *d * [(32 if d == 2 else 14) // degree]), degree, mass)


def test_on_three_ranks():
    done = run_python("-m", "mpi4py", __file__, ranks=3)
    assert "all ranks agree" in done.stdout, done.stderr


if __name__ == "__main__":
    follow_changing_matrices(MPI.COMM_WORLD)
    viscous_step(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 24, 24), 2, 1.0)
    if MPI.COMM_WORLD.rank == 0:
        print("all ranks agree")
