"""The Poisson problem as users meet it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.fv.bounds import warn_if_out_of_bounds
from npsolver_fenics.fv.conditions import Condition, Dirichlet, Neumann, Robin, Where
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.outflow import Section
from npsolver_fenics.fv.point_sources import PointSource
from npsolver_fenics.fv.reference import Reference
from npsolver_fenics.fv.system import FiniteVolumeSystem
from npsolver_fenics.fv.values import Coefficient, Value


class PoissonProblem:
    """−∇·(k∇u) + c u = f by finite volumes. Construction and all calls are collective.

    Each value is a number, a callable of `x` with shape (3, points), a `Constant`, a `Function` or
    a UFL expression. A change to a `Constant`, a `Function` or the mesh's points takes effect at
    the next call. A callable is evaluated at construction, and again only if the mesh has moved.
    The PETSc objects live as long as anything refers to them; a move replaces `A` and `b`.

    Args:
        mesh: Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra; ghosts are optional.
        source: f.
        bcs: `Dirichlet`, `Neumann` and `Robin` conditions. The rest of the boundary is insulated.
        coefficient: k > 0, or a symmetric positive definite tensor of shape (gdim, gdim).
        reaction: c, of either sign.
        point_sources: Each `PointSource` adds to f.
        scheme: "cell-centred" or "mixed". By default the first, unless k is a tensor or the mesh
            has thin or flat cells.
        petsc_options: Options for `solver`, which override its defaults.
        petsc_options_prefix: The prefix of `solver`, for options on PETSc's command line.

    Attributes:
        residual: ‖b − A u‖/‖b‖ of the last converged solve, or None before the first.
        system: The arrays and matrices behind the problem, for use within this package.

    Raises:
        ValueError: If the data or the mesh are unsound, or no steady solution exists.

    Warns:
        AccuracyWarning: If the source is too narrow for the mesh, or outflows cannot be trusted.
    """

    def __init__(
        self,
        mesh: Mesh,
        source: Value,
        *,
        bcs: Iterable[Condition] = (),
        coefficient: Coefficient = 1.0,
        reaction: Value = 0.0,
        point_sources: Iterable[PointSource] = (),
        scheme: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._bcs = (bcs,) if isinstance(bcs, Dirichlet | Neumann | Robin) else tuple(bcs or ())
        self.system = FiniteVolumeSystem(
            mesh,
            source,
            bcs=self._bcs,
            coefficient=coefficient,
            reaction=reaction,
            point_sources=point_sources,
            scheme=scheme,
        )
        self._u = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="u")
        self._reference = Reference(self.system, dict(petsc_options or {}), petsc_options_prefix)
        self.residual: float | None = None

    @property
    def A(self) -> PETSc.Mat:
        """The operator, in DG0 order. A row is the cell's balance, not divided by its volume.

        It is always the cell-centred one. The mixed scheme's matrix is that of `solver`.
        """
        return self.system.A

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side, with any small imbalance of a floating piece taken out."""
        return self.system.b

    @property
    def u(self) -> fem.Function:
        """The DG0 function that holds the solution."""
        return self._u

    @property
    def bcs(self) -> tuple[Condition, ...]:
        """The conditions."""
        return self._bcs

    @property
    def scheme(self) -> str:
        """The discretisation that `solve` uses: "cell-centred" or "mixed"."""
        return self.system.scheme

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of `solve`, created on first use."""
        return self._reference.solver.ksp

    def solve(self) -> fem.Function:
        """Solve to the KSP's tolerance, by default 1e-10, and return `u`.

        A piece of the domain with no Dirichlet, Robin or reaction term gets zero mean.

        Raises:
            ConvergenceError: If the tolerance is not reached. `u` is then left as it was.

        Warns:
            AccuracyWarning: If `u` lies well outside the bounds that the data set.
        """
        system = self.system
        self._reference.update()
        owned = self._u.x.array[: len(system.volumes)]
        owned[:], self.residual = self._reference.solve(
            system.source, system.boundary.values, owned
        )
        self._u.x.scatter_forward()
        # PETSc caches norms until it is told of a change. Asking for `petsc_vec` would create one.
        if (wrapper := self._u.x._petsc_x) is not None:
            wrapper.stateIncrease()
        if system.cell_centred and system.A is not system.T and self.residual < 1e-6:
            warn_if_out_of_bounds(system, owned)
        return self._u

    def solve_for(self, source: Floats, boundary_values: Floats | None = None) -> Floats:
        """The converged values of the n owned cells for other data. `u` is not touched.

        Args:
            source: (n,) f in each owned cell. Any imbalance of a floating piece is taken out.
            boundary_values: Replaces `system.boundary.values`, if given.

        Raises:
            ConvergenceError: If the tolerance is not reached.
        """
        system = self.system
        self._reference.update()
        own = system.boundary.values
        with raise_together(system.comm):
            source = _checked("source", source, len(system.volumes))
            values = own if boundary_values is None else boundary_values
            values = _checked("boundary_values", values, len(own))
        return self._reference.solve(source, values)[0]

    def outflow(self, where: Where) -> float:
        """−∫ k ∂u/∂n over the facets `where`, for whatever `u` holds; the same on every rank.

        On the boundary n points outward. Where interior facets divide the domain, n points out of
        a part that they enclose, or else along the axis on which the parts lie furthest apart.
        Where they do not, it points up the axis that they mostly face.

        If `u` is what the last solve gave, the flow is refined beyond the digits that `u` holds.
        """
        system = self.system
        self._reference.update()
        u = self._u.x.array[: len(system.volumes)]
        return self._reference.outflow(u, Section(system, where))

    def imbalance(self) -> float:
        """Σ |f V − c u V − outflows| over the cells, for whatever `u` holds.

        If c ≥ 0, no outflow of `u` is further than about this from the converged one.
        """
        system = self.system
        self._reference.update()
        return self._reference.imbalance(self._u.x.array[: len(system.volumes)])


def _checked(name: str, values: Floats, count: int) -> Floats:
    values = np.asarray(values, dtype=np.float64)
    if values.shape != (count,):
        raise ValueError(f"{name} must have the shape ({count},), not {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a value that is NaN or infinite")
    return values
