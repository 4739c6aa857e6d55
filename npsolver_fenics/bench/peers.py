"""Classical solvers behind one interface: each keeps its set-up and computes no norms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import count

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from npsolver_fenics._support.options import options_set
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.settings import Operator, Options

_prefixes = (f"npsolver_bench_{number}_" for number in count())


class Peer(ABC):
    """A classical solver for one matrix, whose values may change in place. Collective.

    Attributes:
        name: What it is, in words.
        options: Its settings.
        set_up: The seconds that its first set-up took.
        direct: Whether it is a factorisation.
        steps: The Krylov steps of each solve; 1 for a factorisation.
    """

    direct, steps = True, 1

    def __init__(self, name: str, options: Options, operator: Operator) -> None:
        self.name, self.options, self.A = name, options, operator.A
        self.comm = operator.A.comm.tompi4py()
        self.set_up = meters.seconds(self.comm, lambda: self._build(operator))

    def __repr__(self) -> str:
        return f"<Peer: {self.name}" + (">" if self.direct else f", {self.steps} steps>")

    @abstractmethod
    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Write A⁻¹ b into x, after setting up again if the values of A have changed."""

    @abstractmethod
    def solve_block(self, loads: np.ndarray) -> np.ndarray:
        """The (batch, n) solutions for (batch, n) loads; a factorisation takes them at once."""

    @abstractmethod
    def update(self) -> None:
        """Set up again now, if the values of A have changed."""

    @abstractmethod
    def destroy(self) -> None:
        """Free its memory."""

    @abstractmethod
    def _build(self, operator: Operator) -> None: ...


class PetscPeer(Peer):
    """A KSP that takes a given number of steps, from zero or from its last answer."""

    def _build(self, operator: Operator) -> None:
        self.direct = self.options["ksp_type"] == "preonly"
        self.ksp = ksp = PETSc.KSP().create(operator.A.comm)
        ksp.setOptionsPrefix(next(_prefixes))
        ksp.setOperators(self.A, operator.factorised if self.direct else operator.preconditioned)
        self._last: PETSc.Vec | None = None
        self._x, self._b = self.A.createVecs()
        self._state: int | None = None
        with options_set(self.ksp.getOptionsPrefix(), self.options):
            ksp.setFromOptions()
        self.take_steps(1)
        self.update()

    def update(self) -> None:
        if self._state != self.A.stateGet():
            # GAMG reads its smoothers' options whenever it builds its levels.
            with options_set(self.ksp.getOptionsPrefix(), self.options):
                self.ksp.setUp()
                # A KSP that is set up already leaves this to the next solve.
                self.ksp.getPC().setUp()
                self.ksp.setUpOnBlocks()
            self._state = self.A.stateGet()

    def take_steps(self, steps: int) -> None:
        """From now on, stop after this many steps."""
        if not self.direct:
            self.steps = steps
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self.ksp.setTolerances(rtol=0, atol=0, max_it=steps)
            # PETSc's own test for this norm, which spares a cycle after the last step.
            self.ksp.setConvergenceTest(None)

    def converge(self, rtol: float) -> None:
        """From now on, stop as `Surrogate.solve` does: at ‖b − A u‖ ≤ rtol ‖b‖."""
        if not self.direct:
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self.ksp.setTolerances(rtol=rtol, max_it=10_000)
            self.ksp.setConvergenceTest(None)

    def start_warm(self, first: PETSc.Vec | None = None) -> None:
        """From now on, start from the best multiple of the last answer, or of `first`."""
        if not self.direct:
            self._last = self._x
            self._last.zeroEntries() if first is None else first.copy(self._last)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.update()
        if (last := self._last) is None:
            return self.ksp.solve(b, x)
        # Solving for the change lets one product give both the multiple and the residual.
        self.A.mult(last, self._b)
        curvature = last.dot(self._b)
        multiple = last.dot(b) / curvature if curvature else 0.0
        self._b.aypx(-multiple, b)
        self.ksp.solve(self._b, x)
        x.axpy(multiple, last)
        x.copy(last)

    def solve_block(self, loads: np.ndarray) -> np.ndarray:
        self.update()
        answers = np.empty(loads.shape)
        if not self.direct:
            x, b = self.A.createVecs()
            for load, answer in zip(loads, answers, strict=True):
                b.array[:] = load
                self.ksp.solve(b, x)
                answer[:] = x.array_r
            return answers
        size = ((loads.shape[1], None), (None, len(loads)))
        B, X = (
            PETSc.Mat().createDense(size, array=rows.T, comm=self.comm)
            for rows in (np.ascontiguousarray(loads, float), answers)
        )
        self.ksp.matSolve(B, X)
        B.destroy()
        X.destroy()
        return answers

    def errors_by_step(
        self, b: PETSc.Vec, error: Callable[[np.ndarray], float], enough: float, most: int
    ) -> list[float]:
        """The true error after 1, 2, … steps from zero, until it is at most `enough`."""
        errors: list[float] = []
        x, iterate, steps = b.duplicate(), b.duplicate(), self.steps

        def record(ksp: PETSc.KSP, step: int, _: float) -> bool:
            if step > len(errors):
                errors.append(error(ksp.buildSolution(iterate).array_r))
            return bool(errors) and errors[-1] <= enough

        self.update()
        self.take_steps(most)
        self.ksp.setConvergenceTest(record)
        self.ksp.solve(b, x)
        self.take_steps(steps)
        return errors or [error(x.array_r)]

    def destroy(self) -> None:
        self.ksp.destroy()


class Cholmod(Peer):
    """SuiteSparse's Cholesky factors. New values reuse the ordering and the symbolic analysis."""

    def _build(self, operator: Operator) -> None:
        from sksparse.cholmod import CholeskyFactor

        self._matrix, self._state = operator.factorised, None
        self._symbolic = CholeskyFactor(self._columns(), lower=True, **self.options)
        self.update()

    def update(self) -> None:
        if self._state != self._matrix.stateGet():
            # scikit-sparse leaves a factor simplicial, and would renew it five times more slowly.
            self._factor = self._symbolic.copy()
            self._factor.factorize(self._columns())
            self._state = self._matrix.stateGet()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.update()
        with x as values:
            # scikit-sparse takes no read-only array.
            values[:] = self._factor.solve(b.array_r.copy())
        if (constants := self.A.getNullSpace()).handle:
            constants.remove(x)

    def solve_block(self, loads: np.ndarray) -> np.ndarray:
        self.update()
        return self._factor.solve(np.asfortranarray(loads.T, float)).reshape(loads.T.shape).T

    def destroy(self) -> None:
        self._symbolic = self._factor = None

    def _columns(self) -> sparse.csc_array:
        # The rows of a symmetric matrix are its columns.
        return sparse.csc_array(self._matrix.getValuesCSR()[::-1], self._matrix.getSize())


def create_peer(name: str, options: Options, operator: Operator) -> Peer:
    """The peer with these settings, set up. Collective."""
    return (PetscPeer if "ksp_type" in options else Cholmod)(name, options, operator)
