"""The built-in meshes, a user's LinearProblem, and the search for a peer's steps."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics.bench import Workload, compare, meshes, varied
from npsolver_fenics.bench.assembled import Assembled, assign
from npsolver_fenics.bench.peers import create_peer
from npsolver_fenics.bench.settings import settings
from npsolver_fenics.bench.time_loop import fewest


def heated_square():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    left = fem.locate_dofs_geometrical(space, lambda x: x[0] == 0)
    return LinearProblem(
        (1 + x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        x[0] * v * ufl.dx,
        bcs=[fem.dirichletbc(3.0, left, space)],
        petsc_options_prefix="heated_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )


def test_a_linear_problem_is_compared_and_left_as_it_was():
    problem = heated_square()
    ours, gamg = compare(problem, ["gamg"])
    assert 0 < gamg["error"] <= ours["error"] < 0.02
    assert not problem.u.x.array.any()


def test_peers_solve_the_system_that_dolfinx_assembles():
    workload = varied(heated_square())
    system, sources = Assembled(workload.problem, workload.source), workload.sources[:3]
    assign(workload.source, sources[2])
    exact = workload.problem.solve().x.array
    for name, (options, *_) in settings(system.operator, ["stored"]):
        peer = create_peer(name, options, system.operator)
        assert system.solve(peer, sources[2]) == pytest.approx(exact, abs=1e-7)
        assert system.solve_block(peer, sources)[2] == pytest.approx(exact, abs=1e-7)


def test_sources_of_the_wrong_shape_are_refused():
    workload = varied(heated_square())
    with pytest.raises(ValueError, match="owned values"):
        compare(Workload(workload.problem, workload.source, workload.sources[:, 1:]))


def test_a_mesh_is_cached_and_a_damaged_cache_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    x = meshes.mesh_of("notched", 2, 1000).geometry.x
    (path,) = tmp_path.glob("*/*.npz")
    path.write_bytes(path.read_bytes()[:500])
    assert np.array_equal(meshes.mesh_of("notched", 2, 1000).geometry.x, x)
    monkeypatch.setattr(meshes, "_meshed", None)
    assert np.array_equal(meshes.mesh_of("notched", 2, 1000).geometry.x, x)


def test_a_large_mesh_is_refined_from_a_smaller_one(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(meshes, "_MOST_NODES", 2000)
    assert len(meshes.mesh_of("notched", 2, 6000).geometry.x) == pytest.approx(6000, rel=0.1)
    assert len(np.load(next(tmp_path.glob("*/*.npz")))["x"]) < 2000


@pytest.mark.parametrize("guess", [1, 6, 7, 30])
def test_the_search_finds_the_fewest_steps_from_any_guess(guess):
    assert fewest(lambda steps: 0.5**steps, 0.01, guess, 50) == 7
    assert fewest(lambda steps: 1.0, 0.01, guess, 50) == 50
