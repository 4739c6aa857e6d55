"""The scheme on interior facets, as UFL forms on DG0.

Seen from cell P, a facet with outward normal n lies at r = d n + τ from the centroid: d across and
τ along it. If u is linear in P and in its neighbour N, and u and its flux are continuous, then

    flux from P to N = (u_P − u_N + ½ (g_P + g_N)·(τ_P − τ_N)) / (d_P/k_P + d_N/k_N)
    u_N − u_P        = g_P·e_P,  with  e_P = τ_P − τ_N + (d_P + d_N k_P/k_N) n_P

where g is the gradient. The first line is T u + C g. The second, over all of a cell's facets, is
solved for g by least squares: M g = G u. Each side has its own n, which unfolds a curved surface.

A facet's equation is scaled so that e·n = d_P + d_N, and weighs as much as the cone from the
centroid to the facet. Stretching a mesh leaves such weights as they are; inverse distances would
make the operator unstable on tetrahedra ten times as wide as they are high.
"""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from npsolver_fenics._support.compat import dimensions
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.layout import Layout

_BOTH_WAYS = (("+", "-"), ("-", "+"))


class _Scheme:
    """The forms for one kind of mesh. They hold no mesh, so each is compiled once a process."""

    def __init__(self, coordinate_element: basix.ufl._ElementBase) -> None:
        domain = ufl.Mesh(coordinate_element)
        cell, (tdim, gdim) = coordinate_element.cell_type, dimensions(domain)
        scalars, vectors, tensors = (
            ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0, shape=shape))
            for shape in ((), (gdim,), (gdim, gdim))
        )
        self.k, self.centroid = k, centroid = ufl.Coefficient(scalars), ufl.Coefficient(vectors)
        # The rule must integrate n dS exactly, or constant gradients would not balance.
        order = coordinate_element.embedded_subdegree
        dS = ufl.dS(domain, degree=2 * order - 1)
        self._one_point = order == 1

        n, x = ufl.FacetNormal(domain), ufl.SpatialCoordinate(domain)
        r = {side: x("+") - centroid(side) for side in "+-"}
        d = {side: ufl.dot(r[side], n(side)) for side in "+-"}
        tau = {side: r[side] - d[side] * n(side) for side in "+-"}
        reach = {P: d[P] + d[N] * k(P) / k(N) for P, N in _BOTH_WAYS}
        e = {P: tau[P] - tau[N] + reach[P] * n(P) for P, N in _BOTH_WAYS}
        weighted = {P: d[P] * ((d[P] + d[N]) / reach[P]) ** 2 * e[P] for P, N in _BOTH_WAYS}
        conductance = 1 / (d["+"] / k("+") + d["-"] / k("-"))

        # A facet between tangled cells shows in T as an entry of the wrong sign.
        sound = ufl.gt(ufl.min_value(d["+"], d["-"]), 0)
        if gdim == tdim:
            sound = ufl.And(sound, ufl.lt(ufl.dot(n("+"), n("-")), 0))

        u, v = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
        g, w, W = ufl.TrialFunction(vectors), ufl.TestFunction(vectors), ufl.TestFunction(tensors)
        shift = ufl.dot(ufl.avg(g), tau["+"] - tau["-"])
        self.forms = {
            "T": ufl.conditional(sound, conductance, -1) * ufl.jump(u) * ufl.jump(v) * dS,
            "C": conductance * shift * ufl.jump(v) * dS,
            "G": sum((u(N) - u(P)) * ufl.dot(weighted[P], w(P)) for P, N in _BOTH_WAYS) * dS,
            "M": sum(ufl.dot(weighted[P], W(P) * e[P]) for P in "+-") * dS,
        }
        self._compiled: dict[str, fem.forms.CompiledForm] = {}

    def compiled(self, name: str, comm: MPI.Intracomm) -> fem.forms.CompiledForm:
        # Compiling is collective, and a rank may have done it before on another communicator.
        if not comm.allreduce(name in self._compiled, MPI.LAND):
            self._compiled[name] = form = fem.compile_form(comm, self.forms[name])
            if self._one_point:
                # Both cells agree on a facet's midpoint however they number its vertices. Working
                # that numbering out would double the time to build a problem on hexahedra.
                form.ufcx_form.form_integrals[0].needs_facet_permutations = False
        return self._compiled[name]


_schemes: dict[basix.ufl._ElementBase, _Scheme] = {}


@dataclass(frozen=True)
class GradientTerms:
    """The interior facets' share of the correction. Gradients have gdim entries per row."""

    C: PETSc.Mat
    G: PETSc.Mat
    M: Floats  #: (n, gdim, gdim), the blocks of the owned rows


class InteriorForms:
    """Assembles the forms on one mesh, into the user's rows. Every call is collective."""

    def __init__(self, layout: Layout, centroids: Floats) -> None:
        self._layout, mesh = layout, layout.mesh
        element = mesh.ufl_domain().ufl_coordinate_element()
        if element not in _schemes:
            _schemes[element] = _Scheme(element)
        self._scheme, self._gdim = _schemes[element], mesh.geometry.dim
        self._scalars, self._vectors = self._space(), self._space(self._gdim)
        self._k, self._centroid = fem.Function(self._scalars), fem.Function(self._vectors)
        self._fill(self._centroid, centroids[:, : self._gdim])

    def set_coefficient(self, k: Floats) -> None:
        """Use these values of k, one per owned row, from now on."""
        self._fill(self._k, k[:, None])

    def add_two_point(self, T: PETSc.Mat) -> None:
        """Add the two-point fluxes to `T`, a neighbour matrix, and leave it to be finalised."""
        dolfinx.fem.petsc.assemble_matrix(T, self._form("T", self._scalars, self._scalars))

    def gradient_terms(self) -> GradientTerms:
        """Assemble C, G and M anew."""
        layout, gdim = self._layout, self._gdim
        C, G = layout.neighbour_matrix(1, gdim), layout.neighbour_matrix(gdim, 1)
        dolfinx.fem.petsc.assemble_matrix(C, self._form("C", self._scalars, self._vectors))
        dolfinx.fem.petsc.assemble_matrix(G, self._form("G", self._vectors, self._scalars))
        M = fem.assemble_vector(self._form("M", self._tensors))
        M.scatter_reverse(la.InsertMode.add)
        return GradientTerms(C, G, M.array.reshape(-1, gdim, gdim)[layout.order])

    @cached_property
    def _tensors(self) -> fem.FunctionSpace:
        return self._space(self._gdim, self._gdim)

    def _space(self, *shape: int) -> fem.FunctionSpace:
        return fem.functionspace(self._layout.mesh, ("DG", 0, shape))

    def _fill(self, function: fem.Function, values: Floats) -> None:
        function.x.array.reshape(-1, values.shape[1])[self._layout.order] = values
        function.x.scatter_forward()

    def _form(self, name: str, *spaces: fem.FunctionSpace) -> fem.Form:
        scheme, mesh = self._scheme, self._layout.mesh
        coefficients = {scheme.k: self._k, scheme.centroid: self._centroid}
        compiled = scheme.compiled(name, mesh.comm)
        return fem.create_form(compiled, list(spaces), mesh, {}, coefficients, {})
