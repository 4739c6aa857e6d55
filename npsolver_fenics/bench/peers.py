"""Classical solvers behind one interface: each keeps its set-up and computes no norms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import options_set
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.settings import Operator, Options

prefixes = (f"npsolver_bench_{number}_" for number in count())
LAST_ANSWER = "last answer"
# What a solve in a loop may start from: one of PETSc's projections on earlier answers, or the best
# multiple of the last one.
STARTS: dict[str, Options] = {
    "pod": {"ksp_guess_type": "pod", "ksp_guess_pod_size": 10},
    "fischer": {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,20"},
    LAST_ANSWER: {},
}
_MOST_STEPS = 10_000
# Multigrid's set-up costs about as much as this many of its steps.
_STEPS_FOR_A_SET_UP = 12


class Peer(ABC):
    """A classical solver for one matrix, whose values may change in place. Collective.

    Attributes:
        name: What it is, in words.
        options: Its settings.
        set_up: The seconds that its first set-up took.
        direct: Whether it is a factorisation.
        steps: The Krylov steps of each solve; 1 for a factorisation.
        its: The steps that the last solve took.
    """

    direct, steps, its = True, 1, 1

    def __init__(self, name: str, options: Options, operator: Operator) -> None:
        self.name, self.options, self.A = name, options, operator.A
        self.comm = operator.A.comm.tompi4py()
        self.set_up = meters.seconds(self.comm, lambda: self._build(operator))

    def __repr__(self) -> str:
        return f"<Peer: {self.name}" + (">" if self.direct else f", {self.steps} steps>")

    def renewal(self) -> float:
        """The seconds that it takes to set up again, as for new values of A."""
        self.A.stateIncrease()
        return meters.seconds(self.comm, self.update)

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
    """A KSP that takes a given number of steps, or converges, from zero or from earlier answers."""

    def _build(self, operator: Operator) -> None:
        self.direct = self.options["ksp_type"] == "preonly"
        self.ksp = ksp = PETSc.KSP().create(operator.A.comm)
        ksp.setOptionsPrefix(next(prefixes))
        ksp.setOperators(self.A, operator.factorised if self.direct else operator.preconditioned)
        self._last: PETSc.Vec | None = None
        self._x, self._b = self.A.createVecs()
        self._rtol, self._lagged = 0.0, False
        # A lagged preconditioner's steps when it was new, and how many more it may still cost.
        self._fresh = self._spare = 0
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
            self.steps, self._rtol, self._lagged = steps, 0.0, False
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
            self.ksp.setTolerances(rtol=0, atol=0, max_it=steps)
            # PETSc's own test for this norm, which spares a cycle after the last step.
            self.ksp.setConvergenceTest(None)

    def converge(self, rtol: float, *, lagged: bool = False) -> None:
        """From now on, stop as `Surrogate.solve` does: at ‖b − A u‖ ≤ rtol ‖b‖.

        If `lagged`, the preconditioner of an earlier matrix is kept until the steps that this has
        added cost as much as a new one.
        """
        if not self.direct:
            self._rtol, self._lagged = rtol, lagged
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self.ksp.setTolerances(rtol=rtol, atol=0, max_it=_MOST_STEPS)
            self.ksp.setConvergenceTest(None)

    def start_warm(self, first: PETSc.Vec | None = None, start: str = LAST_ANSWER) -> None:
        """From now on, begin with one of `STARTS`. The answers so far are replaced by `first`."""
        if self.direct:
            return
        # A KSP cannot shed its guess, so a new one takes over the preconditioner.
        old, self.ksp = self.ksp, PETSc.KSP().create(self.A.comm)
        self.ksp.setOptionsPrefix(old.getOptionsPrefix())
        krylov = {key: value for key, value in self.options.items() if key.startswith("ksp_")}
        with options_set(old.getOptionsPrefix(), krylov | STARTS[start]):
            self.ksp.setFromOptions()
        self.ksp.setPC(old.getPC())
        old.destroy()
        self.take_steps(self.steps)
        self._last = self._x if start == LAST_ANSWER else None
        self._x.zeroEntries() if first is None else first.copy(self._x)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if (last := self._last) is None:
            return self._iterate(b, x)
        if self._rtol:
            self.ksp.setTolerances(rtol=0, atol=self._rtol * b.norm())
        # Solving for the change lets one product give both the multiple and the residual.
        self.A.mult(last, self._b)
        curvature = last.dot(self._b)
        multiple = last.dot(b) / curvature if curvature else 0.0
        self._b.aypx(-multiple, b)
        self._iterate(self._b, x)
        x.axpy(multiple, last)
        x.copy(last)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp, self.its = self.ksp, 0
        if self._spare > 0:
            ksp.getPC().setReusePreconditioner(True)
            ksp.setTolerances(max_it=self._fresh + self._spare)
            ksp.solve(b, x)
            ksp.getPC().setReusePreconditioner(False)
            ksp.setTolerances(max_it=_MOST_STEPS)
            self.its = ksp.its
            self._spare -= max(ksp.its - self._fresh, 0)
            if ksp.is_converged:
                # The next solve would lose at least as much as this one has.
                self._spare *= self._spare > ksp.its - self._fresh
                return
        self.update()
        ksp.solve(b, x)
        self.its += ksp.its
        if self._lagged:
            self._fresh, self._spare = ksp.its, _STEPS_FOR_A_SET_UP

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


class _Factors(Peer):
    """A factorisation outside PETSc. New values reuse the ordering and the symbolic analysis."""

    def _build(self, operator: Operator) -> None:
        self._matrix, self._state = operator.factorised, operator.factorised.stateGet()
        rows = self._rows()
        self._analyse(rows)
        self._factorise(rows)

    def update(self) -> None:
        if self._state != self._matrix.stateGet():
            self._factorise(self._rows())
            self._state = self._matrix.stateGet()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.update()
        with x as values:
            # scikit-sparse takes no read-only array.
            values[:] = self._substitute(b.array_r.copy())
        if (constants := self.A.getNullSpace()).handle:
            constants.remove(x)

    def solve_block(self, loads: np.ndarray) -> np.ndarray:
        self.update()
        return self._substitute(np.asfortranarray(loads.T, float)).reshape(loads.T.shape).T

    def _rows(self) -> Any:
        from scipy import sparse

        return sparse.csr_array(self._matrix.getValuesCSR()[::-1], self._matrix.getSize())

    @abstractmethod
    def _analyse(self, rows: Any) -> None: ...

    @abstractmethod
    def _factorise(self, rows: Any) -> None: ...

    @abstractmethod
    def _substitute(self, loads: np.ndarray) -> np.ndarray: ...


class Cholmod(_Factors):
    """SuiteSparse's Cholesky factors. The rows of a symmetric matrix serve as its columns."""

    def _analyse(self, rows: Any) -> None:
        from sksparse.cholmod import CholeskyFactor

        self._symbolic = CholeskyFactor(rows.T, lower=True, **self.options)

    def _factorise(self, rows: Any) -> None:
        # scikit-sparse leaves a factor simplicial, and would renew it five times more slowly.
        self._factor = self._symbolic.copy()
        self._factor.factorize(rows.T)

    def _substitute(self, loads: np.ndarray) -> np.ndarray:
        return self._factor.solve(loads)

    def destroy(self) -> None:
        self._symbolic = self._factor = None


class Pardiso(_Factors):
    """MKL's PARDISO, phase by phase: pypardiso's `solve` would compare the matrix at each call."""

    def _rows(self) -> Any:
        from scipy import sparse

        rows = super()._rows()
        return sparse.triu(rows, format="csr") if self.options["matrix_type"] == 2 else rows

    def _analyse(self, rows: Any) -> None:
        from pypardiso import PyPardisoSolver

        self._solver, self._entries = PyPardisoSolver(self.options["matrix_type"]), rows
        # Its own settings, METIS's ordering, and so no refinement of each answer.
        self._solver.set_iparm(1, 1)
        self._solver.set_iparm(2, 2)
        self._solver.set_iparm(10, 13)
        self._phase(11, np.zeros(rows.shape[0]))

    def _factorise(self, rows: Any) -> None:
        self._entries = rows
        self._phase(22, np.zeros(rows.shape[0]))

    def _substitute(self, loads: np.ndarray) -> np.ndarray:
        return self._phase(33, loads)

    def destroy(self) -> None:
        self._solver.free_memory(everything=True)

    def _phase(self, phase: int, loads: np.ndarray) -> np.ndarray:
        self._solver.set_phase(phase)
        return self._solver._call_pardiso(self._entries, loads)


def create_peer(name: str, options: Options, operator: Operator) -> Peer:
    """The peer with these settings, set up. Collective."""
    if "ksp_type" in options:
        return PetscPeer(name, options, operator)
    return (Pardiso if "matrix_type" in options else Cholmod)(name, options, operator)
