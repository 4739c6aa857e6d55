"""Assembly on one rank against DOLFINx's own."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

from npsolver_fenics.adapters.forms import Assembler
from npsolver_fenics.adapters.serial_assembly import SerialAssembler


def distorted(cell):
    if cell in (CellType.triangle, CellType.quadrilateral):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3, cell)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, cell)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += np.random.default_rng(0).uniform(-0.03, 0.03, x.shape)
    return mesh


def marked(mesh, name, dimension, entities):
    tags = dolfinx.mesh.meshtags(mesh, dimension, entities, (3 + entities % 3 * 2).astype("i4"))
    return ufl.Measure(name, mesh, subdomain_data=tags)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [(CellType.triangle, 3), (CellType.tetrahedron, 1), (CellType.hexahedron, 1)],
)
def test_subdomains_walls_and_convection_match(cell, degree):
    mesh = distorted(cell)
    topology, V = mesh.topology, fem.functionspace(mesh, ("Lagrange", degree))
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dx = marked(mesh, "dx", topology.dim, np.arange(topology.index_map(topology.dim).size_local))
    ds = marked(mesh, "ds", topology.dim - 1, dolfinx.mesh.exterior_facet_indices(topology))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, 2.5)
    k, h = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(V)
    for each in (k, h):
        each.x.array[:] = np.random.default_rng(1).uniform(1, 2, len(each.x.array))
    cells = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx((7, 3)) + c * u.dx(0) * v * dx(5)
    # No facet has the marker 4.
    form = fem.form(cells + u * v * dx + h * u * v * ds(7) + u * v * ds(4) + c * k * u * v * ds(3))
    assert SerialAssembler.serves(form, V)
    assembler = Assembler(form, V, MPI.COMM_SELF)
    for c.value in (2.5, -1.0):
        found, expected = assembler(form).matrix, fem.assemble_matrix(form).to_scipy()
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.toarray(), expected.toarray(), atol=1e-13)


def test_a_form_on_interior_facets_is_left_to_dolfinx():
    V = fem.functionspace(distorted(CellType.triangle), ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = fem.form(u * v * ufl.dx + ufl.jump(u) * ufl.jump(v) * ufl.dS)
    found = Assembler(form, V, MPI.COMM_SELF)(form).matrix
    np.testing.assert_allclose(found.toarray(), fem.assemble_matrix(form).to_dense(), atol=1e-14)
