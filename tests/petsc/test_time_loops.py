"""Whole runs through `attach`, against a stored LU and against analysis."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from small_problems import square
from time_loops import channel, heat, newton, nothing

import npsolver_fenics as nps

pytestmark = pytest.mark.filterwarnings("error::npsolver_fenics.AccuracyWarning")


def attached(ksp, V, bcs):
    return nps.attach(ksp, V, bcs=bcs)


def apart(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize("theta", [1.0, 0.5])
@pytest.mark.parametrize("courant", [0.001, 0.3, 10, 100])
@pytest.mark.parametrize("held", [False, True])
def test_the_heat_equation_ends_where_a_direct_solver_does(theta, courant, held):
    run = {
        "dt": courant / 48**2,
        "steps": int(min(400 / courant, 80)),
        "theta": theta,
        "held": held,
    }
    found, handle = heat(square(48), attached, **run)
    assert apart(found, heat(square(48), nothing, **run)[0]) < 2e-4
    assert handle.solves == run["steps"] and handle.iterations <= 4 * handle.solves
    if courant != 0.3:
        assert ("mass matrix" if courant < 1 else "learned basis") in handle.method


def test_short_steps_in_an_insulated_cube():
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 16, 16, 16)
    assert heat(cube, attached, 0.001 / 16**2, 300)[0].max() == pytest.approx(0.8645, abs=2e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_field_may_decay_until_it_underflows():
    assert np.abs(heat(square(16), attached, 100.0, 100, held=True)[0]).max() < 1e-100


def test_a_reaction_diffusion_front():
    run = {"dt": 5e-4, "steps": 60, "held": True, "growth": 400.0}
    assert apart(heat(square(64), attached, **run)[0], heat(square(64), nothing, **run)[0]) < 2e-4


def test_the_pressure_of_a_projection_method():
    flow, pressure = channel(attached, 200)
    y, x = (
        f.function_space.tabulate_dof_coordinates()[:, i] for f, i in ((flow, 1), (pressure, 0))
    )
    assert np.allclose(flow.x.array[::2], 4 * y * (1 - y), atol=2e-4)
    assert np.allclose(pressure.x.array, 8 * (1 - x), atol=2e-3)


def test_newton_takes_at_most_one_more_iteration():
    (found, steps), (exact, direct_steps) = (
        newton(square(48), line) for line in (attached, nothing)
    )
    assert apart(found, exact) < 1e-8
    assert steps <= direct_steps + 1
