"""Random problems on a few meshes and forms, which are made once and filled anew for each draw."""

from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from differential.reference import Direct
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import sparse

import npsolver_fenics as nps

COMM = MPI.COMM_WORLD
# The cell, the cells along a side, and the element.
SPACES = {
    "P1": ("triangle", 44, "P", 1),
    "P2": ("triangle", 16, "P", 2),
    "P3": ("triangle", 10, "P", 3),
    "DG1": ("triangle", 14, "DG", 1),
    "Q1": ("quadrilateral", 36, "P", 1),
    "Q2": ("quadrilateral", 14, "P", 2),
    "P1-3d": ("tetrahedron", 10, "P", 1),
    "P2-3d": ("tetrahedron", 4, "P", 2),
    "Q1-3d": ("hexahedron", 9, "P", 1),
    "volumes": ("triangle", 22, "volumes", 0),
    "volumes-quad": ("quadrilateral", 36, "volumes", 0),
    "volumes-3d": ("hexahedron", 10, "volumes", 0),
    "vector": ("triangle", 24, "vector", 1),
    "vector-3d": ("tetrahedron", 6, "vector", 1),
    "species": ("triangle", 24, "species", 1),
}
JIT = {"cffi_extra_compile_args": ["-O1", "-g0"]}


def gathered(values):
    return np.concatenate(COMM.allgather(values))


def whole(A):
    """A PETSc matrix, on every rank."""
    starts, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, A.getSize()[1]))
    return sparse.vstack(COMM.allgather(rows), format="csr")


@cache
def space(name):
    """A mesh of the unit square or cube, with one form that holds every term."""
    cell, side, family, degree = SPACES[name]
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(COMM, *[side] * dimension, cell_type=mesh.CellType[cell])
    cells = fem.functionspace(domain, ("DG", 0))
    shape = {"vector": (dimension,)}.get(family)
    element = basix.ufl.element(
        "DG" if family in ("DG", "volumes") else "Lagrange", cell, degree, shape=shape
    )
    V = fem.functionspace(
        domain, basix.ufl.mixed_element([element] * 2) if family == "species" else element
    )
    s = SimpleNamespace(name=name, family=family, dimension=dimension, side=side, V=V, mesh=domain)
    s.owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    s.vertices, s.centres = domain.geometry.x.copy(), cells.tabulate_dof_coordinates()
    s.f, s.g = fem.Function(V), fem.Function(V)
    s.points, s.fields = np.empty((len(s.f.x.array), 3)), np.zeros(len(s.f.x.array), int)
    for field in range(max(V.num_sub_spaces, 1)):
        part, dofs = V.sub(field).collapse() if V.num_sub_spaces else (V, slice(None))
        dofs = np.ravel(dofs) if V.num_sub_spaces else dofs
        s.points[dofs], s.fields[dofs] = part.tabulate_dof_coordinates(), field
    s.k, s.c, s.h = k, c, h = [fem.Function(cells) for _ in range(3)]
    s.wind, s.extra = fem.Constant(domain, np.zeros(dimension)), fem.Constant(domain, np.zeros(3))
    if family == "volumes":
        return s

    u, v, inner, grad, extra = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.inner,
        ufl.grad,
        s.extra,
    )
    stiffness = k * inner(grad(u), grad(v))
    if family == "vector":
        stiffness += k * (extra[0] * inner(grad(u).T, grad(v)) + extra[1] * ufl.div(u) * ufl.div(v))
    if family == "species":
        stiffness += extra[0] * (u[0] - u[1]) * (v[0] - v[1])
        stiffness -= extra[1] * k * inner(grad(u[1]), grad(v[1]))
    s.a = (stiffness + inner(ufl.dot(grad(u), s.wind) + c * u, v)) * ufl.dx
    s.a += h * inner(u, v) * ufl.ds
    if family == "DG":
        n, width = ufl.FacetNormal(domain), ufl.CellVolume(domain) / ufl.FacetArea(domain)
        (ju, jv), (fu, fv) = ([ufl.jump(w, n) for w in (u, v)], [k * grad(w) for w in (u, v)])
        s.a += extra[0] * ufl.avg(k / width) * inner(ju, jv) * ufl.dS
        s.a -= extra[1] * (inner(ufl.avg(fu), jv) + inner(ju, ufl.avg(fv))) * ufl.dS
    s.L = inner(s.f + c * s.g, v) * ufl.dx + h * inner(s.g, v) * ufl.ds
    s.forms = fem.form([s.a, s.L], jit_options=JIT)
    return s


class Problem:
    """One draw. It fills its space's Functions, so only the last one on a space is valid.

    Attributes:
        traits: What has been drawn, for a person to read.
        mass, gradient: Matrices, on every rank, whose forms are the squares of those norms.
    """

    def __init__(self, name, rng, fixed):
        """The `fixed` traits are not drawn."""
        self.space, self.rng, self.traits, self._fixed = space(name), rng, {}, fixed
        s, self.is_volumes = self.space, name.startswith("volumes")
        self._draw_mesh()
        self.k_unit, self.u_unit = self._power("k unit", -15, 15), self._power("u unit", -8, 8)
        self.offset = self._power("offset", 0, 6) if rng.random() < 0.4 else 0.0
        self.walls = self._choice("held walls", ["none", "one", "two", "all"], [3, 3, 1, 2])
        self.walls = "none" if s.family == "DG" else self.walls
        self.mass, self.gradient = self._norms()
        for draw in (self.draw_k, self._draw_reaction, self._draw_walls, self._draw_rest):
            draw()
        self.draw_data()
        if self.is_volumes:
            s.mesh.topology.create_connectivity(s.dimension - 1, s.dimension)
            return
        dofs = np.flatnonzero(self.constrained()).astype(np.int32)
        block = s.V.dofmap.index_map_bs
        self.bcs = [fem.dirichletbc(s.g, dofs[::block] // block)] * (self.walls != "none")

    def change(self):
        """Draw a part of the problem anew."""
        s, kinds = self.space, ["data", "nudge", "k", "drift", "reaction", "walls"]
        kind = self._choice("change", kinds)
        self.traits["changes"] = [*self.traits.get("changes", []), self.traits.pop("change")]
        if kind == "nudge":
            s.f.x.array[:] *= 1 + 10 ** self.rng.uniform(-4, -1) * self.smooth(s.points)
        elif kind == "drift":
            s.k.x.array[:] *= np.exp(self.rng.uniform(0, 2) * self.smooth(s.centres))
        else:
            draw = {"k": self.draw_k, "reaction": self._draw_reaction, "walls": self._draw_walls}
            draw.get(kind, self.draw_data)()
        self._balance()

    def draw_data(self):
        """A new source and new values for the walls and the reaction to pull towards."""
        s, rng = self.space, self.rng
        kind = self._choice("source", ["smooth", "rough", "spot", "none"], [4, 1, 2, 1])
        shapes = {
            "smooth": self.smooth(s.points + s.fields[:, None]) + rng.integers(2),
            "rough": self._rough(s.points),
            "spot": 10.0 * self._blob(s.points),
            "none": 0.0,
        }
        s.f.x.array[:] = 10 * self.u_unit * self.k_unit / self.length**2 * shapes[kind]
        varies = self._choice("values vary", [True, kind == "none"])
        s.g.x.array[:] = self.u_unit * (self.offset + varies * self.smooth(s.points))
        self._balance()

    def null(self):
        """(n, k) the null vectors, on every rank."""
        s = self.space
        x, fields = gathered(self.points[: s.owned]), gathered(s.fields[: s.owned])
        if self.walls != "none" or COMM.allreduce(s.c.x.array.any() or s.h.x.array.any()):
            return np.empty((len(x), 0))
        if s.family != "vector":
            return np.ones((len(x), 1))
        modes = [1.0 * (fields == i) for i in range(s.dimension)]
        pairs = [(i, j) for i in range(s.dimension) for j in range(i) if s.extra.value[0]]
        turns = [(modes[i] * x[:, j] - modes[j] * x[:, i]) / self.length for i, j in pairs]
        return np.stack(modes + turns, axis=1)

    def constrained(self):
        """Whether each of this rank's unknowns has a Dirichlet value."""
        return self._held(self.space.points)

    def level(self, u):
        """The ū of `Surrogate`: the mean of the Dirichlet values, or else of u."""
        if self.walls == "none":
            return np.sum(self.mass @ u) / self.mass.sum()
        if self.is_volumes:
            boundary = self.volumes.system.boundary
            held = self._held(boundary.centroids / self._extent)
            values, areas = (gathered(each[held]) for each in (boundary.values, boundary.areas))
            return np.average(values, weights=areas)
        return u[gathered(self.constrained()[: self.space.owned])].mean()

    def volumes_problem(self):
        """The `PoissonProblem`, which `assemble` reads from then on."""
        s = self.space
        facets = mesh.exterior_facet_indices(s.mesh.topology)
        centres = mesh.compute_midpoints(s.mesh, s.dimension - 1, facets) / self._extent
        held = self._held(centres)
        bcs = [nps.Dirichlet(facets[held], s.g)] * (self.walls != "none")
        bcs += [nps.Robin(facets[~held], s.h, s.g)] * (self.walls != "all")
        self.volumes = nps.PoissonProblem(
            s.mesh, s.f + s.c * s.g, bcs=bcs, coefficient=s.k, reaction=s.c, scheme="cell-centred"
        )
        return self.volumes

    def assemble(self, A=None):
        """The PETSc matrix, in place of A if given, and the right-hand side."""
        if self.is_volumes:
            self.volumes.system.update()
            return self.volumes.A, self.volumes.b
        a, L = self.space.forms
        A = petsc.create_matrix(a) if A is None else A
        A.zeroEntries()
        petsc.assemble_matrix(A, a, self.bcs).assemble()
        b = petsc.assemble_vector(L)
        petsc.apply_lifting(b, [a], [self.bcs])
        b.ghostUpdate(addv=True, mode=True)
        petsc.set_bc(b, self.bcs)
        return A, b

    def direct(self):
        """The direct solver for the present problem, and its right-hand side."""
        A, b = self.assemble()
        found = Direct(whole(A), self.null()), gathered(b.array_r)
        if not self.is_volumes:
            A.destroy(), b.destroy()
        return found

    def _draw_mesh(self):
        s, rng = self.space, self.rng
        self.length, self._extent = self._power("length", -6, 4), np.ones(3)
        x = s.vertices.copy()
        cells = self._choice("cells", ["regular", "irregular", "stretched"], [2, 2, 1])
        if cells == "irregular":
            inside = np.isclose(x, x.round())[:, : s.dimension].sum(axis=1) == 0
            for axis in range(s.dimension):
                x[:, axis] += 0.1 / s.side * inside * self._rough(s.vertices)
        elif cells == "stretched":
            most = 15_000 if SPACES[s.name][0] in ("quadrilateral", "hexahedron") else 100
            self._extent[rng.integers(s.dimension)] /= self._power("stretch", 0, np.log10(most))
        self._extent *= self.length
        s.mesh.geometry.x[:], self.points = x * self._extent, s.points * self._extent
        if s.family == "vector":
            self.points[:] = s.V.tabulate_dof_coordinates().repeat(s.dimension, axis=0)

    def _norms(self):
        s = self.space
        if self.is_volumes:
            self.volumes = nps.PoissonProblem(s.mesh, 0.0, scheme="cell-centred")
            links = sparse.triu(-whole(self.volumes.A), 1).maximum(0)
            links += links.T
            volumes = sparse.diags_array(gathered(self.volumes.system.volumes), format="csr")
            return volumes, sparse.diags_array(links.sum(axis=1)) - links
        s.h.x.array[:], s.wind.value, s.extra.value, found = 0, 0, 0, []
        for k, c in [(0, 1), (1, 0)]:
            s.k.x.array[:], s.c.x.array[:] = k, c
            found.append(self._matrix())
        return found

    def _matrix(self):
        A = petsc.assemble_matrix(self.space.forms[0])
        A.assemble()
        matrix = whole(A)
        A.destroy()
        return matrix

    def draw_k(self):
        """A new coefficient, of one material or of several."""
        s, x = self.space, self.space.centres
        kinds = ["uniform", "smooth", "bodies", "layers", "grains"]
        kind, shape = self._choice("k", kinds, [4, 1, 3, 1, 1]), 0.0
        if kind == "smooth":
            shape = self.smooth(x) / 2
        elif kind == "bodies":
            shape = self._blob(x) | self._blob(x) | self._blob(x)
        elif kind == "layers":
            shape = np.floor(x[:, self.rng.integers(2)] * self.rng.integers(2, 9) + 1e-6) % 2
        elif kind == "grains":
            shape = self._rough(np.floor(x * self.rng.integers(3, 12) + 1e-6)) / 2
        s.k.x.array[:] = self.k_unit * self._power("contrast", -6, 6) ** shape

    def _draw_reaction(self):
        s, unit = self.space, self.k_unit / self.length**2
        kinds = {"none": None, "weak": (-12, 0), "strong": (0, 9), "negative": (-9, 2.5)}
        kinds |= {"local": (0, 8), "penalty": (8, 30)}
        kind = self._choice("reaction", list(kinds), [6, 2, 2, 1, 2, 2])
        size = (
            self._power("c", *kinds[kind]) * (-1 if kind == "negative" else 1) if kinds[kind] else 0
        )
        if kind in ("local", "penalty"):
            size *= self._blob(s.centres) == self._choice("inside", [True, False], [3, 1])
        s.c.x.array[:] = unit * size

    def _draw_walls(self):
        s, kinds = self.space, {"none": None, "weak": (-10, 0), "stiff": (0, 8), "penalty": (8, 30)}
        kind = self._choice("Robin", list(kinds), [4, 2, 2, 2])
        size = self._power("h", *kinds[kind]) if kinds[kind] else 0
        part = s.centres[:, 0] > self._choice("Robin from", [0, 0.7])
        s.h.x.array[:] = self.k_unit / self.length * size * part

    def _draw_rest(self):
        s, rng = self.space, self.rng
        if s.family == "DG":
            s.extra.value = [self._power("DG penalty", 0.7, 6), 1, 0]
        elif s.family == "vector" and self._choice("elastic", [True, False], [3, 1]):
            s.extra.value = [1, self._power("lambda", -1, 2), 0]
        elif s.family == "species":
            coupling = self.k_unit / self.length**2 * self._power("coupling", -2, 6)
            s.extra.value = [coupling, self._choice("slower by", [0, 0.99, 1]), 0]
        if rng.random() < 0.2 and self.walls != "none" and not self.is_volumes:
            speed = self._power("Péclet", -1, 1.3) * COMM.allreduce(s.k.x.array.min(), MPI.MIN)
            s.wind.value = speed / self.length * rng.uniform(-1, 1, s.dimension)

    def _balance(self):
        """Take out of the source what a singular problem cannot carry away."""
        s, null = self.space, self.null()
        if null.shape[1]:
            f, first = gathered(s.f.x.array[: s.owned]), COMM.exscan(s.owned) or 0
            for _ in range(2):
                f -= null @ np.linalg.solve(null.T @ self.mass @ null, null.T @ self.mass @ f)
            s.f.x.array[: s.owned] = f[first : first + s.owned]
            s.f.x.scatter_forward()

    def _held(self, x):
        on = np.isclose(x, x.round())[:, : self.space.dimension]
        sides = {"one": x[:, 0] < 1e-9, "two": on[:, 1], "all": on.any(axis=1)}
        return sides.get(self.walls, np.zeros(len(x), bool))

    def _power(self, name, low, high):
        value = float(f"{10 ** self.rng.uniform(low, high):.2g}")
        self.traits[name] = self._fixed.get(name, value)
        return self.traits[name]

    def _choice(self, name, options, weights=None):
        chances = weights and np.divide(weights, sum(weights))
        value = options[self.rng.choice(len(options), p=chances)]
        self.traits[name] = self._fixed.get(name, value)
        return self.traits[name]

    def smooth(self, x):
        """A random wave of about one period across the unit cube."""
        return np.sin(x @ self.rng.uniform(-7, 7, 3) + self.rng.uniform(0, 7))

    def _rough(self, x):
        return np.sin(x.round(9) @ self.rng.uniform(1e3, 1e4, 3))

    def _blob(self, x):
        offsets = (x - self.rng.uniform(0.1, 0.9, 3))[:, : self.space.dimension]
        return np.linalg.norm(offsets, axis=1) < self.rng.uniform(0.14, 0.3)
