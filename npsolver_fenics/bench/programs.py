"""Small whole programs, of the kinds in which people choose a linear solver. They use one rank."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from npsolver_fenics.bench.parts import Part, heater

type Solve = Callable[[PETSc.Vec, PETSc.Vec], object]


class Program(ABC):
    """A program up to its choice of solver: its mesh is made and its forms are compiled.

    Attributes:
        A: Its matrix, which `run` assembles.
        steps: Its time steps or designs.
        pilot: How many of the first steps a peer is tuned on.
        changing, symmetric: What its matrix is.
        rtol: What it passes to `options`; None if it uses `attach`.
    """

    steps, pilot = 300, 30
    changing, symmetric = False, True
    rtol: float | None = None

    def __init__(self, part: Part) -> None:
        self.part, self._bcs = part, part.bcs
        self._u, self._v = ufl.TrialFunction(part.space), ufl.TestFunction(part.space)
        self._a = fem.form(self._forms())
        self.A = petsc.create_matrix(self._a)
        self._x, self._b = self.A.createVecs()

    @abstractmethod
    def run(self, solve: Solve) -> Iterator[np.ndarray]:
        """The field after each step, from the start, with `solve(b, x)` for A x = b."""

    @abstractmethod
    def _forms(self) -> ufl.Form:
        """Compile what else the program needs, and return the form of A."""

    def _assemble(self) -> None:
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self._a, bcs=self._bcs)
        self.A.assemble()

    def _assemble_load(self, form: fem.Form) -> None:
        self._b.array[:] = fem.assemble_vector(form).array
        petsc.set_bc(self._b, self._bcs)


class Single(Program):
    """One steady solve of −∇·(k∇u) = 1."""

    steps = pilot = 1
    rtol = 1e-8

    def _forms(self) -> ufl.Form:
        self._L = fem.form(self._v * ufl.dx)
        return self.part.diffusion()

    def run(self, solve: Solve) -> Iterator[np.ndarray]:
        if not self.A.assembled:
            self._assemble()
            self._assemble_load(self._L)
        solve(self._b, self._x)
        yield self._x.array_r


class Heat(Program):
    """Backward Euler with dt = 0.01, under a source that moves on a path that does not close."""

    def _forms(self) -> ufl.Form:
        self._m = fem.form(self._u * self._v * ufl.dx)
        return self._u * self._v * ufl.dx + 0.01 * self.part.diffusion()

    @cached_property
    def _mass(self) -> PETSc.Mat:
        self._assemble()
        mass = petsc.assemble_matrix(self._m, bcs=self._bcs, diag=0.0)
        mass.assemble()
        return mass

    def run(self, solve: Solve) -> Iterator[np.ndarray]:
        u = self._x.duplicate()
        u.array[:] = self._start()
        for step in range(self.steps):
            self._x.array[:] = u.array_r + self._gain(step, u.array_r)
            self._mass.mult(self._x, self._b)
            solve(self._b, u)
            yield u.array_r

    def _start(self) -> np.ndarray | float:
        return 0.0

    def _gain(self, step: int, u: np.ndarray) -> np.ndarray:
        return heater(self.part.points, 0.5 + 0.3 * np.sin(step * np.array([0.1, 0.073, 0.031])))


class Wave(Heat):
    """A front of Nagumo's equation, as in the heart. With dt = 0.1 h², A is nearly all mass."""

    def _forms(self) -> ufl.Form:
        u, v, part = self._u, self._v, self.part
        self._m, self._bcs = fem.form(u * v * ufl.dx), []
        volume = fem.assemble_scalar(fem.form(1 * ufl.dx(part.mesh)))
        dt = fem.Constant(part.mesh, 0.1 * (volume / part.unknowns) ** (2 / part.dimension))
        return (u * v + dt * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    def _start(self) -> np.ndarray:
        return 1.0 * (np.linalg.norm(self.part.points, axis=1) < 0.3)

    def _gain(self, step: int, u: np.ndarray) -> np.ndarray:
        return 0.3 * u * (1 - u) * (u - 0.1)


class Nonlinear(Program):
    """Heating with the conductivity k (1 + u): steps of dt = 0.1, each with two of Newton's."""

    steps, pilot = 6, 1
    changing, symmetric, rtol = True, False, 1e-5

    def _forms(self) -> ufl.Form:
        self._now, self._old = u, old = [fem.Function(self.part.space) for _ in range(2)]
        flow = self.part.k * (1 + u) * ufl.inner(ufl.grad(u), ufl.grad(self._v))
        F = ((u - old) * self._v + 0.1 * (flow - 5 * self._v)) * ufl.dx
        self._F = fem.form(F)
        return ufl.derivative(F, u, self._u)

    def run(self, solve: Solve) -> Iterator[np.ndarray]:
        u = self._now.x.array
        u[:] = 0
        for _ in range(self.steps):
            self._old.x.array[:] = u
            for _ in range(2):
                self._assemble()
                self._assemble_load(self._F)
                solve(self._b, self._x)
                u -= self._x.array_r
            yield u


class Topology(Program):
    """The layout of 40% of conductor that best cools a heated part, with k from 1e-6 to 1.

    It is the usual method: k = ρ³ for a filtered density ρ, updated by optimality criteria. The
    part is cooled on the middle tenth of its side x = 0.
    """

    steps, pilot = 40, 8
    changing = True
    _SHARE, _MOVE, _VOID = 0.4, 0.2, 1e-6

    def _forms(self) -> ufl.Form:
        part, cells = self.part, self.part.k.function_space
        x = part.points.T
        sink = np.flatnonzero((x[0] < 1e-9) & (np.abs(x[1] - 0.5) < 0.05)).astype(np.int32)
        self._bcs, self._T = [fem.dirichletbc(0.0, sink, part.space)], fem.Function(part.space)
        self._L, each = fem.form(self._v * ufl.dx), ufl.TestFunction(cells)
        self._energies = fem.form(ufl.inner(ufl.grad(self._T), ufl.grad(self._T)) * each * ufl.dx)
        # The density has a value at each node, and is averaged over cells twice.
        self._overlaps = fem.assemble_matrix(fem.form(self._u * each * ufl.dx)).to_scipy()
        return part.diffusion()

    def run(self, solve: Solve) -> Iterator[np.ndarray]:
        overlaps = self._overlaps
        of_cells, of_nodes = (np.ravel(overlaps.sum(axis=axis)) for axis in (1, 0))

        def to_cells(values: np.ndarray) -> np.ndarray:
            return overlaps @ values / of_cells

        def to_nodes(values: np.ndarray) -> np.ndarray:
            return values @ overlaps / of_nodes

        design = np.full(len(of_nodes), self._SHARE)
        self._assemble_load(self._L)
        for _ in range(self.steps):
            density = to_cells(to_nodes(to_cells(design)))
            self.part.k.x.array[:] = self._VOID + (1 - self._VOID) * density**3
            self._assemble()
            solve(self._b, self._x)
            self._T.x.array[:] = self._x.array_r
            gains = density**2 * fem.assemble_vector(self._energies).array / of_cells
            design = self._improved(design, to_nodes(to_cells(to_nodes(gains))), of_nodes)
            yield self._x.array_r

    def _improved(self, design: np.ndarray, gains: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        wanted = design * np.sqrt(gains / gains.mean())
        least, most = np.maximum(design - self._MOVE, 1e-3), np.minimum(design + self._MOVE, 1)
        low, high = -30.0, 30.0
        # Bisection finds the multiplier that keeps the share of conductor.
        while high - low > 1e-10:
            middle = (low + high) / 2
            design = np.clip(np.exp(middle) * wanted, least, most)
            low, high = (low, middle) if (design - self._SHARE) @ volumes > 0 else (middle, high)
        return design


PROGRAMS: dict[str, type[Program]] = {
    "heat": Heat,
    "wave": Wave,
    "nonlinear": Nonlinear,
    "single": Single,
    "topology": Topology,
}
