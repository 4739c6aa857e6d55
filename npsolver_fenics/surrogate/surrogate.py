"""The surrogate as users meet it."""

import threading
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
import torch
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse
from torch import Tensor, nn

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compiling import announce_compilation
from npsolver_fenics.adapters import Problem, discretise
from npsolver_fenics.adapters.sensors import checked_sensors
from npsolver_fenics.basis.choice import Use
from npsolver_fenics.errors import warn, warn_of_accuracy
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import arguments
from npsolver_fenics.surrogate.batches import Observation, solve_batch
from npsolver_fenics.surrogate.choice import Operators
from npsolver_fenics.surrogate.converging import converge
from npsolver_fenics.surrogate.derivatives import plainly, uncompiled
from npsolver_fenics.surrogate.feedback import FeedbackWatch
from npsolver_fenics.surrogate.operators import KrylovOperator, ReferenceOperator, SolutionOperator
from npsolver_fenics.surrogate.placement import Loads, PlacedProblem
from npsolver_fenics.surrogate.preconditioner import precondition_with


class Surrogate:
    """A trained network's fast, approximate solver for one problem.

    The network runs once, to shape a basis for the mesh and its materials. A prediction is then a
    Galerkin solve in that basis and a few smoothing steps: linear in the data, so there is no range
    of values to leave. Every call follows changes to the problem's Functions, Constants and
    conditions. Construction and all calls are collective; threads take turns.

    Args:
        problem: A `PoissonProblem`, or a DOLFINx `LinearProblem` with scalar Lagrange elements of
            degree up to 4, continuous or not.
        model: A weight file, the name of shipped weights or a loaded model; by default the shipped
            weights that suit the problem. There are two controls: "untrained" is the default with
            zero for the network's output, and "algebraic" is a basis made from the matrix alone.
        source: For a `LinearProblem`, the Function in L that a call's `sources` replace. Without
            it, ∫ f v dx replaces all of L.
        coefficient: For a `LinearProblem`, the Function in a that a call's `coefficients` replace.
            The form must be affine in it.
        tolerance: The relative error, of u and of its gradient, that predictions go on to.
            `predict` then also cuts the error of its last answer by this factor, which makes it
            safe in a loop.
        modes: The size of the basis, at most a tenth of the unknowns on all but tiny meshes. By
            default it is chosen from the mesh.
        device: Where the network runs, and where the problem's own data are solved for. By default
            the network takes CUDA if it is present, and those solves the CPU. A batch is solved on
            the device that it is on.

    Attributes:
        iterations: The steps of the last `solve`, or None.
        residual: Its relative residual, or None.

    Raises:
        ValueError: If the problem is of a kind that the surrogate cannot serve.

    Warns:
        AccuracyWarning: If the self-check or a prediction is estimated to be over 5% off, or
            predictions without a `tolerance` are being fed back.
    """

    def __init__(
        self,
        problem: PoissonProblem | LinearProblem,
        model: str | PathLike[str] | nn.Module | None = None,
        *,
        source: fem.Function | None = None,
        coefficient: fem.Function | None = None,
        tolerance: float | None = None,
        modes: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        announce_compilation()
        self._problem, self._lock = problem, threading.RLock()
        self._method, self._steps = "nothing yet", 0.0
        self.iterations: int | None = None
        self.residual: float | None = None
        self._run(partial(self._set_up, model, source, coefficient, tolerance, modes, device))

    def __repr__(self) -> str:
        unknowns = self._system.equations.rows.width
        return f"<Surrogate for {unknowns} unknowns: {self.modes} modes, {self.sweeps} sweeps>"

    def __deepcopy__(self, _: Any = None) -> Self:
        """A copy of a model shares its surrogate, which has no parameters of its own."""
        return self

    __copy__ = __deepcopy__

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Surrogate cannot be pickled, since its problem holds MPI and PETSc objects: save "
            "your model's state_dict(), and make the surrogate anew"
        )

    @property
    def modes(self) -> int:
        """The size of the basis; 0 if none is in use, as for nearly a mass matrix."""
        basis = self._operators.last_basis()
        return basis.prolongator.modes if basis else 0

    @property
    def sweeps(self) -> int:
        """The smoothing steps that have fitted the basis to the materials; 0 for round bumps."""
        basis = self._operators.last_basis()
        return basis.sweeps if basis else 0

    @property
    def method(self) -> str:
        """What made the last answer: a learned, untrained or algebraic basis, or PETSc."""
        return self._method

    @property
    def steps(self) -> float:
        """The Krylov steps of the last `predict`, or their mean over the rows of the last batch."""
        return self._steps

    @property
    def basis(self) -> PETSc.Mat:
        """Φ, (unknowns, modes), distributed like the problem's matrix. For reading only."""

        def made() -> PETSc.Mat:
            placed = self._placed()
            basis = self._operators.last_basis() or placed.requested_basis()
            return placed.kept("basis", basis.prolongator.petsc, basis)

        return self._run(made)

    @property
    def dirichlet_points(self) -> np.ndarray:
        """(count, 3) where this rank's Dirichlet values sit: at facet centroids, or at unknowns."""
        return self._system.dirichlet.points.copy()

    def predict(self) -> fem.Function:
        """Write the prediction into `problem.u` and return that. It is not a converged solve.

        Raises:
            ConvergenceError: If a `tolerance` is not reached. `problem.u` is then left as it was.
        """
        return self._run(self._predict)

    def estimate_error(self, norm: str = "l2") -> float:
        """The relative error of the prediction for the problem's present data; 0.01 is 1%.

        It costs a few two-level steps, and neither reads nor changes `problem.u`.

        Args:
            norm: "l2" for the error of u, or "energy" for that of its gradient, weighted by k.
        """
        if norm not in ("l2", "energy"):
            raise ValueError(f"norm must be 'l2' or 'energy', not {norm!r}")

        def estimate() -> float:
            operator, loads = self._own()
            return operator.estimate(loads, norm)

        return self._run(estimate)

    def solve(self, rtol: float = 1e-10) -> fem.Function:
        """Converge from the prediction until ‖b − A u‖ ≤ rtol ‖b‖, into `problem.u`; return that.

        If rounding in A u is larger than that, the solve ends there, and `residual` shows it.

        Raises:
            ConvergenceError: If that is not reached. `problem.u` is then left as it was.
        """
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, not {rtol}")
        return self._run(partial(self._solve, rtol))

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make the two-level cycle of `solve` the preconditioner of `ksp`.

        The KSP's matrix must be this problem's, as that of `problem.solver` is. The cycle is
        linear, and symmetric if the matrix is; it has a transpose, and follows later changes of
        the problem.
        """
        if self._operators.kind is ReferenceOperator and ksp == self._problem.solver:
            return warn("the mixed scheme keeps its own preconditioner", UserWarning)
        precondition_with(ksp, lambda: self._run(self._placed).solver)

    def __call__(
        self,
        sources: Tensor | None = None,
        dirichlet: Tensor | None = None,
        *,
        coefficients: Tensor | None = None,
    ) -> Tensor:
        """The map of `predict` on a batch, with derivatives of any order in all three arguments.

        Each is a tensor of float32 or float64 whose leading dimensions broadcast, as in torch. The
        problem's own data serve for an argument that is left out.

        Args:
            sources: Values of f in the order of `problem.u.x.array` (of `source.x.array`, if
                named). Ghosts may be left off.
            dirichlet: Values that replace the Dirichlet data: either in the order of
                `problem.u.x.array`, of which those at the Dirichlet boundary are read, or one for
                each of `dirichlet_points`.
            coefficients: Values of k > 0 in the order of `coefficient.x.array`; for a
                `PoissonProblem`, one for each cell. Each row is solved to the `tolerance`, by
                default to within 0.5%. Equal rows share one matrix, as do later calls with them.
                The problem's own k is left as it was.

        Returns:
            Solutions in the order of `problem.u.x.array`, of the type and on the device of the
            first of `sources`, `coefficients` and `dirichlet`, with ghosts if that has them.
            `problem.u` is not touched.
        """
        return uncompiled(self._batch)(None, sources, dirichlet, coefficients)

    def observe(self, where: ArrayLike | sparse.sparray | sparse.spmatrix) -> Callable[..., Tensor]:
        """A function with the arguments of a call that returns only (..., sensors) readings.

        Each reading is within 0.5%, or the `tolerance`, of its own rise above the level ū, and its
        gradient within 5%. Where rounding forbids that, the call warns. Every rank gets all
        readings, and is expected to compute the same loss from them.

        Args:
            where: (sensors, gdim) points, the same on every rank; or a SciPy sparse matrix whose
                product with `problem.u.x.array`, summed over the ranks, gives the readings.

        Raises:
            ValueError: If a point lies outside the mesh, or the matrix has the wrong shape.
        """
        system = self._system
        observation = Observation(checked_sensors(system.u.function_space, system.comm, where))
        self._run(lambda: observation.sensors(self._placed()))

        def readings(
            sources: Tensor | None = None,
            dirichlet: Tensor | None = None,
            *,
            coefficients: Tensor | None = None,
        ) -> Tensor:
            return uncompiled(self._batch)(observation, sources, dirichlet, coefficients)

        return readings

    def _run[T](self, function: Callable[[], T]) -> T:
        with self._lock:
            return uncompiled(plainly)(function)

    def _set_up(
        self,
        model: str | PathLike[str] | nn.Module | None,
        source: fem.Function | None,
        coefficient: fem.Function | None,
        tolerance: float | None,
        modes: int | None,
        device: str | torch.device | None,
    ) -> None:
        self._system = system = discretise(self._problem, source, coefficient)
        with raise_together(system.comm):
            if (dimension := system.u.function_space.mesh.topology.dim) not in (2, 3):
                raise ValueError(f"the surrogate serves 2D and 3D meshes, not {dimension}D ones")
            device = None if device is None else choose_device(device)
            arguments.check_modes(modes)
            arguments.check_tolerance(tolerance)
        varies, self._tolerance = coefficient is not None, tolerance
        use: Use = "coefficients" if varies else "one pass" if tolerance is None else "cycles"
        self._operators = Operators(self._problem, system, model, tolerance, modes, device, use)
        self._feedback = FeedbackWatch(self._problem, system)
        placed = self._operators.placed(self._operators.home)
        if self._operators.kind is ReferenceOperator:
            warn(
                "this problem uses the mixed scheme, for its thin cells or its tensor k. The "
                "learned basis does not serve that, so the reference solver answers: rightly, but "
                "no faster",
                UserWarning,
            )
        elif varies:
            system.coefficient_map()
        else:
            self._operators.operator(placed)

    def _placed(self) -> PlacedProblem:
        self._system.update()
        return self._operators.placed(self._operators.home)

    def _own(self) -> tuple[SolutionOperator, Loads]:
        placed = self._placed()
        return self._operators.operator(placed), Loads(placed, False)

    def _predict(self) -> fem.Function:
        operator, loads = self._own()
        if is_watched := not isinstance(operator, KrylovOperator | ReferenceOperator):
            self._feedback.before()
        u = self._written(operator.predict(loads)[0].cpu().numpy())
        self._method, self._steps = operator.method, operator.steps
        if is_watched:
            self._feedback.after(u.x.array)
        return u

    def _solve(self, rtol: float) -> fem.Function:
        operator, loads = self._own()
        if isinstance(operator, ReferenceOperator):
            u, self._method = self._problem.solve(), operator.method
            self.iterations = self._problem.solver.getIterationNumber()
            self.residual = self._problem.residual or 0.0
            return u
        solution, self.residual = converge(loads, operator.guess(loads), rtol)
        self._method, self.iterations = solution.method, solution.steps
        if solution.caveat:
            warn_of_accuracy(solution.caveat)
        return self._written(loads.backend.to_host(solution.x))

    def _batch(
        self,
        observation: Observation | None,
        sources: Tensor | None,
        dirichlet: Tensor | None,
        coefficients: Tensor | None,
    ) -> Tensor:
        with self._lock:
            self._system.update()
            batch = arguments.checked_batch(self._system, sources, dirichlet, coefficients)
            found = solve_batch(self._operators, batch, self._tolerance, observation)
            result, self._method, self._steps = found
            return result

    def _written(self, values: np.ndarray) -> fem.Function:
        u = self._system.u
        # Leaving this block tells PETSc that the norms it has cached are out of date.
        with u.x.petsc_vec as owned:
            owned[:] = values
        u.x.scatter_forward()
        return u


def relative_error(problem: Problem, prediction: np.ndarray, reference: np.ndarray) -> float:
    """‖û − u‖ / ‖u − ū‖ in L2, for two arrays in the order of `problem.u.x.array`. Collective.

    ū is the mean of u on the Dirichlet boundary or, if there is none, over the domain.
    """
    system = discretise(problem)
    guess, u = (np.asarray(values)[: len(system.points)] for values in (prediction, reference))
    return system.relative_error(guess - u, u, system.boundary_values)
