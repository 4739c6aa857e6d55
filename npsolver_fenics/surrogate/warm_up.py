"""Fill the cache of compiled kernels: ``python -m npsolver_fenics.surrogate.warm_up``."""

import warnings

from mpi4py import MPI

import dolfinx
import torch
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics.fv import Dirichlet, PoissonProblem
from npsolver_fenics.kernels.simd import LANES
from npsolver_fenics.petsc import options
from npsolver_fenics.surrogate import Surrogate


def warm_up() -> None:
    """Make each kind of call on a small problem."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    elements = LinearProblem(a, v * ufl.dx, petsc_options_prefix="npsolver_warm_up_")
    volumes = PoissonProblem(mesh, 1.0, bcs=[Dirichlet(lambda x: x[0] == 0, 1.0)], coefficient=k)
    rough = 1000 ** torch.rand(len(k.x.array))
    for problem in (elements, volumes):
        fast = Surrogate(problem, coefficient=k, device="cpu")
        fast.solve()
        for dtype in (torch.float32, torch.float64):
            for rows in (1, 16):
                sources = torch.ones(rows, len(problem.u.x.array), dtype=dtype, requires_grad=True)
                fast(sources).sum().backward()
                fast(
                    sources, coefficients=torch.ones_like(rough, requires_grad=True)
                ).sum().backward()
        fast(coefficients=1 + torch.rand(LANES, len(k.x.array)))
        fast.observe([[0.5, 0.5]])(sources, coefficients=rough.requires_grad_()).sum().backward()
        Surrogate(problem, tolerance=1e-3, device="cpu")(sources)
        Surrogate(problem, "algebraic")(sources.float())
    for where in (space, None):
        chosen = {"petsc_options_prefix": "npsolver_warm_up_", "petsc_options": options(where)}
        LinearProblem(a, v * ufl.dx, **chosen).solve()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        warm_up()
