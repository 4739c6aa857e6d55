"""Checks that every rank runs, under mpiexec: `on_ranks.py CHECK [COUNT]`."""

import gc
import resource
import sys
import warnings
from contextlib import suppress
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from fv.meshes import arrays, at, box, dg0, everywhere, from_arrays, solved, two_squares, warped
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from npsolver_fenics import (
    AccuracyWarning,
    ConvergenceError,
    Dirichlet,
    Neumann,
    PointSource,
    PoissonProblem,
    Robin,
)
from npsolver_fenics.fv import connected_pieces, mesh_quality, solver

WORLD = MPI.COMM_WORLD
RAMP = [Dirichlet(at(0), 0.0), Dirichlet(at(1), 1.0)]


def check_ramp(mesh, scheme=None, **options):
    problem = PoissonProblem(mesh, 0.0, bcs=RAMP, scheme=scheme, petsc_options=options)
    x, u = solved(problem)
    assert_allclose(u, x[0], rtol=0, atol=1e-8)
    assert problem.outflow(at(0)) == pytest.approx(1, abs=1e-8)
    return problem


def check_against_serial(build, groups=()):
    whole, spread = build(MPI.COMM_SELF), build(WORLD)
    (x, u), (y, v) = solved(whole), solved(spread)
    rows = KDTree(x.T).query(y.T)[1]
    assert_allclose(v, u[rows], rtol=0, atol=1e-8)
    assert_allclose(spread.b.array_r, whole.b.array_r[rows], rtol=0, atol=1e-12)
    if spread.system.cell_centred:
        assert (spread.A @ spread.u.x.petsc_vec - spread.b).norm() < 1e-8
    for where in groups:
        assert spread.outflow(where) == pytest.approx(whole.outflow(where), abs=1e-8)
    return spread


def every_term(mesh):
    nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    nodal.interpolate(lambda x: 1 + x[0] * x[1])
    k = dg0(mesh, 0.0)
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 30.0))
    bcs = [Dirichlet(at(0), nodal), Robin(at(1), nodal, 3.0), Neumann(at(0, axis=1), 0.5)]
    return PoissonProblem(mesh, nodal, bcs=bcs, coefficient=k, reaction=lambda x: x[1])


def ramps():
    for ghosts in (True, False):
        check_ramp(box(comm=WORLD, ghosts=ghosts))
        check_ramp(box(n=1, comm=WORLD, ghosts=ghosts))


def answers():
    ramps()
    problem = check_ramp(box(comm=WORLD), ksp_type="bcgs", pc_type="bjacobi")
    assert problem.solver.getType() == "bcgs"

    def on_last_rank(comm, parts, types, cells):
        ranks = np.full((len(cells[0]) // 3, 1), parts - 1, dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    check_ramp(from_arrays(*arrays(box(n=4)), comm=WORLD, partitioner=on_last_rank))

    for cell, n, ghosts in [
        ("triangle", 8, False),
        ("tetrahedron", 4, True),
        ("hexahedron", 4, False),
    ]:
        check_against_serial(
            lambda comm, cell=cell, n=n, ghosts=ghosts: every_term(
                warped(box(cell, n, comm, ghosts))
            ),
            groups=[at(0), at(1), at(0.5)],
        )
    check_against_serial(
        lambda comm: PoissonProblem(box("quadrilateral", 8, comm), 1.0, bcs=RAMP, reaction=-30.0)
    )
    pieces = check_against_serial(
        lambda comm: PoissonProblem(two_squares(comm, 8), lambda x: np.cos(np.pi * x[0]), bcs=RAMP)
    )
    assert connected_pieces(pieces.A)[0] == 2
    quality = mesh_quality(pieces.system.mesh)
    assert quality.piece_cells == (128, 128)
    assert quality.non_orthogonality == pytest.approx(np.degrees(np.arctan(0.5)))
    mixed_scheme()
    errors()


def mixed_scheme():
    def thin(comm):
        mesh = warped(box("tetrahedron", 4, comm, ghosts=False))
        mesh.geometry.x[:, 2] *= 0.01
        bcs = [*RAMP, Robin(at(0, axis=2), 1e4, 0.5)]
        spots = [PointSource((0.5, 0.5, 0.005), 0.1), PointSource((0.2, 0.7, 0.002), 0.1)]
        return PoissonProblem(mesh, lambda x: 1 + x[1], bcs=bcs, point_sources=spots)

    def tensor(x):
        return np.array([[3, 1], [1, 2]])[:, :, None] * (1 + x[0])

    with mock.patch.object(solver, "_HEADROOM", 10):  # too little for MUMPS on three ranks
        problem = check_against_serial(thin, groups=[at(0), at(0.5)])
    assert problem.scheme == "mixed"
    converged = problem.outflow(at(0))
    problem.u.x.array[:] *= 1 + 1e-15
    assert problem.outflow(at(0)) == pytest.approx(converged)
    check_against_serial(
        lambda comm: PoissonProblem(box(n=1, comm=comm), 1, bcs=RAMP, coefficient=tensor)
    )
    check_against_serial(
        lambda comm: PoissonProblem(
            two_squares(comm, 4), lambda x: np.cos(np.pi * x[0]), bcs=RAMP, coefficient=tensor
        )
    )

    def barrier(x):
        return np.where(np.abs(x[0] - 0.5) < 0.25, 1e-12, 1.0)

    problem = PoissonProblem(box(n=8, comm=WORLD), 0.0, bcs=RAMP, coefficient=barrier)
    problem.solve()
    assert problem.outflow(at(1)) * 1e12 == pytest.approx(-2)
    with pytest.warns(AccuracyWarning, match="zero wherever"):
        PoissonProblem(box(n=1, comm=WORLD), lambda x: x[0] > 0.99, bcs=RAMP)
    spot = Neumann(at(0, axis=1), lambda x: np.abs(x[0] - 0.51) < 0.005)
    with pytest.warns(AccuracyWarning, match="flux .* too narrow"):
        PoissonProblem(problem.system.mesh, 0.0, bcs=[*RAMP, spot])


def lone_corner():
    """The other ranks own no cells, through a move, weak and negative reactions and markers."""
    whole = box("quadrilateral", 12, comm=WORLD)
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: x[:2].max(axis=0) < 0.26)
    for scheme in ("cell-centred", "mixed"):
        mesh = dolfinx.mesh.create_submesh(whole, 2, cells)[0]
        assert 0 in WORLD.allgather(mesh.topology.index_map(2).size_local)
        c = fem.Constant(mesh, 1e-14)
        problem = PoissonProblem(mesh, 3 * c, coefficient=dg0(mesh, 2.0), reaction=c, scheme=scheme)
        assert_allclose(solved(problem)[1], 3)
        problem = PoissonProblem(mesh, 1.0, bcs=RAMP[:1], reaction=-1e-6, scheme=scheme)
        assert problem.system.definite
        for area in (1 / 16, 1 / 8):
            problem.solve()
            assert problem.outflow(at(0)) == pytest.approx(area)
            mesh.geometry.x[:, 0] *= 2
    for ghosts in (True, False):
        mesh = box(n=8, comm=WORLD, ghosts=ghosts)
        with warnings.catch_warnings(action="error"):
            problem = PoissonProblem(mesh, 0.0, bcs=[RAMP[0], Dirichlet(at(1), 1.0)])
            problem.outflow(lambda x: (x[0] > 0.1) & (np.abs(x[1] - 0.5) < 0.3))
        with pytest.warns(AccuracyWarning, match="on 8 interior facets"):
            problem.outflow(lambda x: at(0.5)(x) | at(1)(x))
        warped(mesh)
        assert_allclose(problem.solve().x.array[:5], problem.system.centroids[:5, 0], atol=1e-8)


def errors():
    """Each fault is in one cell or on one rank, and every rank must raise."""
    mesh, last = box(n=6, comm=WORLD, ghosts=False), WORLD.rank == WORLD.size - 1

    def corner(x):
        return (x[0] < 0.12) & (x[1] < 0.12)

    def failing(x):
        return at(0)(x) if not last else {}["absent"]

    for message, arguments in [
        ("positive", {"coefficient": lambda x: 1.0 - corner(x)}),
        ("NaN", {"reaction": np.nan if last else 1.0}),
        ("absent", {"coefficient": failing}),
        ("absent", {"bcs": [Dirichlet(failing, 0.0)]}),
        ("matched no facets", {"bcs": [Dirichlet(at(1.001), 0.0)]}),
        ("facet 9999", {"bcs": [Dirichlet([9999] * last, 0.0)]}),
        ("interior", {"bcs": [Dirichlet(at(0.5), 0.0)]}),
        ("contradict", {"bcs": [Dirichlet(everywhere, 0.0), Dirichlet(at(0), corner)]}),
        ("definite", {"coefficient": lambda x: np.eye(2)[:, :, None] * (1.0 - corner(x))}),
        ("in no cell", {"point_sources": [PointSource((0.5, 1.01), 1.0)]}),
        ("net source is 1 ", {}),
    ]:
        with pytest.raises((ValueError, KeyError), match=message):
            PoissonProblem(mesh, 1.0, **arguments)
    with pytest.raises(ValueError, match="128 cells centred at"):
        PoissonProblem(two_squares(WORLD, 8), 1.0, bcs=RAMP)
    with pytest.raises(ConvergenceError):
        check_ramp(mesh, ksp_max_it=1, pc_type="jacobi")

    k = dg0(mesh, 1.0)
    problem = PoissonProblem(mesh, 0.0, bcs=RAMP, coefficient=k)
    k.x.array[0] = -1.0 if last else 1.0
    with pytest.raises(ValueError, match="positive"):
        problem.solve()
    k.x.array[0] = 2.0 if last else 1.0
    problem.system.update()
    assert problem.system.operator_version == 2

    x = mesh.geometry.x
    x[at(0.5)(x.T) & at(0.5, axis=1)(x.T)] += [0.4, 0.05, 0]
    with pytest.raises(ValueError, match="degenerate"):
        PoissonProblem(mesh, 0.0)


def spare_communicators():
    """How many more MPICH will give; other implementations have too many to count."""
    hoard = []
    with suppress(MPI.Exception):
        while len(hoard) < 4096:
            hoard.append(MPI.COMM_SELF.Dup())
    for comm in hoard:
        comm.Free()
    return len(hoard)


def frees_dropped_vectors(call, matrix):
    """Whether `call` destroys a vector of the matrix that Python has dropped."""
    dropped, witness = matrix.createVecs()
    dropped.compose("witness", witness)
    del dropped
    call()
    return witness.getRefCount() == 1


def lifetimes(count):
    """Build, solve and drop problems: the second half may use up nothing that the first did not."""
    problem = PoissonProblem(box(comm=WORLD, ghosts=True), 0.0, bcs=RAMP)
    assert frees_dropped_vectors(problem.solve, problem.A)
    marks = []
    gc.disable()  # it runs at different times on each rank, so nothing may wait for it
    for _ in range(2):
        for _ in range(int(count) // 4):
            check_ramp(box(comm=WORLD, ghosts=True), scheme="mixed")
            check_ramp(box(comm=WORLD, ghosts=False))
        marks.append([spare_communicators(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
    gained, kilobytes = np.subtract(*marks[::-1])
    assert gained >= 0, f"{-gained} communicators leaked"
    assert kilobytes < 3000, f"memory grew by {kilobytes} kB"


if __name__ == "__main__":
    checks = answers, ramps, lifetimes, lone_corner
    {check.__name__: check for check in checks}[sys.argv[1]](*sys.argv[2:])
    finished = WORLD.allreduce(1)
    if WORLD.rank == 0:
        print(f"passed on {finished}")
