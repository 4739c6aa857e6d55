"""A problem as a peer gets it: its matrix, and a product that turns a source into a load."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from npsolver_fenics.adapters import Problem, discretise
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.bench.peers import Peer
from npsolver_fenics.bench.settings import Operator
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.fv.pieces import pin, sum_by_piece
from npsolver_fenics.setup import Setup


class Assembled:
    """The system that a problem has now. Arrays hold owned values. All calls are collective."""

    def __init__(self, problem: Problem, source: fem.Function | None = None) -> None:
        if isinstance(problem, PoissonProblem):
            require_cell_centred(problem)
            self._system = system = discretise(problem)
            A, T = problem.system.A, problem.system.T
        else:
            self._system = system = discretise(problem, source)
            A = T = system.equations.rows.petsc()
        self.comm, equations = system.comm, system.equations
        pinned = [pin(each, T, equations.pieces, equations.singular) for each in (T, A)]
        self.operator = Operator(
            A, pinned[0], pinned[1], system.geometry.dimension, equations.symmetric,
            Setup().follow(equations).preconditioner.definite,
        )  # fmt: skip
        mass, rest = system.source_operator()
        self._mass = mass.petsc()
        self._source, self._fixed = self._mass.createVecs()
        self._x, self._b = A.createVecs()
        self._b.array[:] = system.geometry.free
        self._mass.diagonalScale(self._b)
        self._fixed.array[:] = system.boundary_operator().apply(system.boundary_values)
        self._fixed.array[:] += 0 if rest is None else rest
        self._has_fixed = self._fixed.norm() > 0

    def load(self, source: np.ndarray) -> PETSc.Vec:
        """The right-hand side for a source, valid until the next call."""
        self._source.array[:] = source
        self._mass.multAdd(self._source, self._fixed, self._b)
        return self._b

    def solve(self, peer: Peer, source: np.ndarray) -> np.ndarray:
        """The (n,) answer for a source, valid until the next call."""
        peer.solve(self.load(source), self._x)
        return without_means(self._system, self._x.array_r)

    def solve_block(self, peer: Peer, sources: np.ndarray) -> np.ndarray:
        """The (batch, n) answers for as many sources, but for the means of singular pieces."""
        size = ((sources.shape[1], None), (None, len(sources)))
        block = PETSc.Mat().createDense(size, array=sources.T, comm=self.comm)
        product = self._mass.matMult(block)
        loads = product.getDenseArray().T
        if self._has_fixed:
            loads += self._fixed.array_r
        answers = peer.solve_block(loads)
        block.destroy()
        product.destroy()
        return answers

    def error(self, u: np.ndarray, reference: np.ndarray) -> float:
        """‖u − reference‖ / ‖reference − ū‖ in L2."""
        system = self._system
        difference = without_means(system, u[: len(reference)] - reference)
        return float(system.relative_error(difference, reference, system.boundary_values))


def without_means(system: Discretisation, values: np.ndarray) -> np.ndarray:
    """(n,) values less their mean on each singular piece. Collective."""
    equations = system.equations
    if not equations.singular.any():
        return values
    weighted = np.column_stack([values * equations.weights, equations.weights])
    sums = sum_by_piece(system.comm, equations.pieces, len(equations.singular), weighted)
    return values - (equations.singular * sums[:, 0] / sums[:, 1])[equations.pieces]


def assign(function: fem.Function, owned: np.ndarray) -> None:
    """Give a Function these owned values, and its ghosts theirs. Collective."""
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()


def require_cell_centred(problem: PoissonProblem) -> None:
    """Refuse the mixed scheme."""
    if not problem.system.cell_centred:
        raise ValueError(
            "the reference solver answers for the mixed scheme, so there is nothing to compare; "
            'pass scheme="cell-centred" if the mesh allows it'
        )
