"""Weak and negative reactions, weak films, and units."""

import numpy as np
import pytest
from fv.meshes import at, box, everywhere, mean, solved, two_squares
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from npsolver_fenics import AccuracyWarning, Dirichlet, PoissonProblem, Robin

WAYS = [
    ("quadrilateral", {}),
    ("triangle", {}),
    ("triangle", {"scheme": "mixed"}),
    ("triangle", {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}),
]


@pytest.mark.parametrize("cell, way", WAYS)
@pytest.mark.parametrize("c", [1e-5, 1e-8, 1e-12, 1e-16, -1e-8, -1e-12])
def test_a_weak_reaction_sets_the_level(cell, way, c):
    swing = min(1e10 * abs(c), 100)  # small enough for f to keep the digits of 300 c
    problem = PoissonProblem(
        box(cell), lambda x: 300 * c + swing * np.cos(np.pi * x[0]), reaction=c, **way
    )
    x, u = solved(problem)
    assert mean(problem, u) == pytest.approx(300, rel=1e-7)
    wave = (u - mean(problem, u)) * np.pi**2 / swing
    assert_allclose(wave, np.cos(np.pi * x[0]), atol=0.01)


@pytest.mark.parametrize("cell, way", WAYS)
@pytest.mark.parametrize("h", [1e-7, 1e-13, 1e-20])
def test_a_weak_film_sets_the_level(cell, way, h):
    problem = PoissonProblem(box(cell), 80 * h, bcs=[Robin(everywhere, h, 300.0)], **way)
    assert_allclose(solved(problem)[1], 320, rtol=1e-8)
    assert problem.outflow(everywhere) == pytest.approx(80 * h, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["cell-centred", "mixed"])
@pytest.mark.parametrize("c", [1e-17, -1e-17])
def test_refinement_at_high_contrast_keeps_a_weak_level(scheme, c):
    problem = PoissonProblem(
        box(),
        lambda x: c * (300 + 1e3 * np.cos(np.pi * x[0])),
        coefficient=lambda x: np.where(x[0] > 0.5, 1e9, 1.0),
        reaction=c,
        scheme=scheme,
    )
    assert_allclose(solved(problem)[1], 300, rtol=1e-10)


def test_each_piece_is_held_in_its_own_way():
    def c(x):
        return 1e-15 * (x[0] > 1.5)

    problem = PoissonProblem(
        two_squares(), lambda x: 7 * c(x), reaction=c, bcs=[Dirichlet(at(0), 1.0)]
    )
    x, u = solved(problem)
    assert_allclose(u, np.where(x[0] > 1.5, 7, 1), rtol=1e-9)


def test_a_level_that_rounding_decides_gets_a_warning():
    problem = PoissonProblem(box(), lambda x: np.cos(np.pi * x[0]), reaction=1e-17)
    with pytest.warns(AccuracyWarning, match="level of u may be off"):
        x, u = solved(problem)
    assert_allclose((u - mean(problem, u)) * np.pi**2, np.cos(np.pi * x[0]), atol=0.01)


@pytest.mark.parametrize("cell, way", WAYS)
@pytest.mark.parametrize("k", [1e-45, 1e-15, 1e15])
def test_a_sealed_core_in_any_units(cell, way, k):
    mesh, c, wave = box(cell), 200 * k, 10 * np.pi
    mesh.geometry.x[:] *= 0.1
    problem = PoissonProblem(
        mesh, lambda x: c * (2e7 + 1e6 * np.cos(wave * x[0])), coefficient=k, reaction=c, **way
    )
    x, u = solved(problem)
    assert_allclose(u - 2e7, 2e8 / (200 + wave**2) * np.cos(wave * x[0]), atol=2e3)


@pytest.mark.parametrize("cell, n", [("hexahedron", 8), ("tetrahedron", 5)])
def test_a_small_negative_reaction_keeps_multigrid(cell, n):
    problem = PoissonProblem(
        box(cell, n),
        1.0,
        bcs=[Dirichlet(at(0), 300.0)],
        coefficient=lambda x: np.where(x[0] > 0.6, 1000.0, 1.0),
        reaction=-0.01,
    )
    A = csr_array(problem.A.getValuesCSR()[::-1])
    assert_allclose(solved(problem)[1], spsolve(A, problem.b.array_r), rtol=1e-8)
    assert problem.solver.getPC().getType() == "gamg"


@pytest.mark.parametrize("share", [0.5, 0.99, 1.01, 30, 1e4])
@pytest.mark.parametrize("region", [everywhere, lambda x: np.hypot(x[0] - 0.7, x[1] - 0.5) < 0.1])
def test_definiteness_is_that_of_the_eigenvalues(share, region):
    def build(c):
        mesh, bcs = box("quadrilateral", 12), [Dirichlet(at(0), 0.0)]
        return PoissonProblem(mesh, 1.0, bcs=bcs, reaction=lambda x: c * region(x))

    K, loaded = (build(c).A.convert("dense").getDenseArray().copy() for c in (0.0, 1.0))
    critical = 1 / np.linalg.eigvals(np.linalg.solve(K, loaded - K)).real.max()
    assert build(-share * critical).system.definite == (share < 1)
