"""Nonlinear transient heat in FESTIM gives the same temperatures with our options as with its own.

Run by `.ci/check-packaging programs`.
"""

from mpi4py import MPI

import dolfinx
import festim as F
import numpy as np

import npsolver_fenics as nps


def simulate(mesh, petsc_options):
    """A heated cube, cooled on one side, whose conductivity grows with its temperature."""
    steel = F.Material(
        D_0=1, E_D=0, thermal_conductivity=lambda T: 1 + 0.01 * T, density=2, heat_capacity=3
    )
    body = F.VolumeSubdomain(1, steel)
    cooled = F.SurfaceSubdomain(1, locator=lambda x: np.isclose(x[0], 0))
    model = F.HeatTransferProblem(
        mesh=F.Mesh(mesh),
        subdomains=[body, cooled],
        initial_condition=F.InitialTemperature(300.0, body),
        boundary_conditions=[F.FixedTemperatureBC(cooled, 300.0)],
        sources=[F.HeatSource(lambda x: 4000 * x[1], body)],
        settings=F.Settings(atol=1e-9, rtol=1e-9, final_time=1.0, stepsize=0.25),
    )
    model.petsc_options, model.show_progress_bar = petsc_options, False
    model.initialise()
    model.run()
    return model


mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 28, 28, 28)
direct, ours = simulate(mesh, None), simulate(mesh, nps.options(mesh))

newton = ours.solver.solver
assert direct.solver.solver.ksp.pc.getType() == "lu"
assert newton.ksp.pc.getType() == "python", newton.ksp.pc.getType()
assert isinstance(newton.ksp.pc.getPythonContext(), nps.PC)
newton.ksp.view()
assert newton.getIterationNumber() > 1, "the problem is not nonlinear"
# A factorisation behind our name would take one Krylov step for each Newton step.
assert newton.getLinearSolveIterations() > newton.getIterationNumber()

rise = mesh.comm.allreduce(direct.u.x.array.max(), MPI.MAX) - 300
difference = mesh.comm.allreduce(np.abs(ours.u.x.array - direct.u.x.array).max(), MPI.MAX)
print(f"FESTIM: a rise of {rise:.0f} K, within {difference:.1e} K of its direct solver's")
assert rise > 100 and difference < 1e-6 * rise
