"""The surrogate as users meet it."""

import threading
from os import PathLike

import numpy as np
import torch
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from torch import Tensor, nn

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compiling import announce_compilation
from npsolver_fenics.adapters import Problem, discretise
from npsolver_fenics.fv import PoissonProblem
from npsolver_fenics.nn import DirectModel
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.nn.galerkin import GalerkinModel
from npsolver_fenics.surrogate import arguments
from npsolver_fenics.surrogate.answers import Answers
from npsolver_fenics.surrogate.coarse_space import Use
from npsolver_fenics.surrogate.direct import DirectMap
from npsolver_fenics.surrogate.preconditioner import precondition_with
from npsolver_fenics.surrogate.predictor import HOST, Predictor
from npsolver_fenics.surrogate.screening import warn


class Surrogate:
    """A trained network's fast, approximate solver for one problem.

    The network runs once, to shape a basis for the mesh and its kinds of boundary. A prediction is
    then a Galerkin solve in that basis and a few smoothing steps: linear in the data, so there is
    no range of values to leave. Every call follows changes to the problem's Functions, Constants
    and conditions. Construction and all calls are collective; threads take turns.

    Args:
        problem: A `PoissonProblem`, or a DOLFINx `LinearProblem` with scalar Lagrange elements of
            degree up to 4, continuous or not.
        model: A weight file, the name of shipped weights or a loaded model; by default the shipped
            weights for the mesh's dimension. "untrained" is the control: the basis size and
            smoothing of the default, with zero for the network's output.
        source: For a `LinearProblem`, the Function in L that a call's `sources` replace. Without
            it, ∫ f v dx replaces all of L.
        coefficient: For a `LinearProblem`, the Function in a that a call's `coefficients` replace.
            The form must be affine in it.
        tolerance: The relative error in the energy norm that predictions go on to. `predict` then
            also cuts the error of its last answer by this factor, which makes it safe in a loop.
        modes: The size of the basis, at most a tenth of the unknowns on all but tiny meshes. By
            default it is chosen from the mesh, and grows if the self-check finds the basis poor.
        device: Where the network runs; by default CUDA if it is present. A batch is solved on the
            device that it is on.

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
        self._system = system = discretise(problem, source, coefficient)
        with raise_together(system.comm):
            device = choose_device(device)
            network = arguments.network_of(model, system.geometry.dimension).to(device)
            arguments.check_modes(modes)
            if tolerance is not None:
                arguments.check_tolerance(tolerance)
        direct = None
        if isinstance(network, DirectModel):
            if not isinstance(problem, PoissonProblem):
                raise ValueError("a direct model serves only a PoissonProblem of its own task")
            if tolerance is not None:
                raise ValueError("a direct model makes one pass, and takes no tolerance")
            direct = DirectMap(network, problem.system, device)
        # Beside a direct model, the untrained basis serves to estimate errors and to converge.
        galerkin = network if isinstance(network, GalerkinModel) else None
        control, varies = arguments.is_control(model), coefficient is not None
        use: Use = "coefficients" if varies else "one pass" if tolerance is None else "cycles"
        self._problem, self._lock = problem, threading.RLock()
        self._answers = Answers(
            problem,
            system,
            lambda: Predictor(system, galerkin, modes, control, use),
            direct,
            tolerance,
        )
        self._answers.set_up(for_coefficients=varies)
        self.iterations: int | None = None
        self.residual: float | None = None

    def __repr__(self) -> str:
        unknowns = self._system.mass.width
        return f"<Surrogate for {unknowns} unknowns: {self.modes} modes, {self.sweeps} sweeps>"

    @property
    def modes(self) -> int:
        """The size of the basis; 0 while none is needed, as for nearly a mass matrix."""
        return self._answers.modes

    @property
    def sweeps(self) -> int:
        """The sweeps that the self-check has given the basis; 0 on easy problems."""
        coarse = self._answers.predictor.made()
        return coarse.sweeps if coarse else 0

    @property
    def method(self) -> str:
        """What gave the last answer: the learned basis, or a classical solver that took over."""
        return self._answers.method

    @property
    def steps(self) -> float:
        """The Krylov steps of the last `predict`, or their mean over a batch of coefficients."""
        return self._answers.steps

    @property
    def basis(self) -> PETSc.Mat:
        """Φ, (unknowns, modes), distributed like the problem's matrix. For reading only."""
        with self._lock:
            host, basis = self._answers.update().on(HOST), self._answers.predictor.coarse()
            return host.kept("basis", basis.prolongator.petsc, basis)

    @property
    def dirichlet_points(self) -> np.ndarray:
        """(count, 3) where this rank's Dirichlet values sit: at facet centroids, or at unknowns."""
        return self._system.dirichlet.points.copy()

    def predict(self) -> fem.Function:
        """Write the prediction into `problem.u` and return that. It is not a converged solve.

        Raises:
            ConvergenceError: If a `tolerance` is not reached. `problem.u` is then left as it was.
        """
        with self._lock:
            u = self._written(self._answers.predict())
            self._answers.note_prediction()
            return u

    def estimate_error(self, norm: str = "l2") -> float:
        """The relative error of the prediction for the problem's present data; 0.01 is 1%.

        It costs a few two-level steps, and neither reads nor changes `problem.u`.

        Args:
            norm: "l2" for the error of u, or "energy" for that of its gradient, weighted by k.
        """
        if norm not in ("l2", "energy"):
            raise ValueError(f"norm must be 'l2' or 'energy', not {norm!r}")
        with self._lock:
            return self._answers.estimate_error(norm)

    def solve(self, rtol: float = 1e-10) -> fem.Function:
        """Converge from the prediction until ‖b − A u‖ ≤ rtol ‖b‖, into `problem.u`; return that.

        Raises:
            ConvergenceError: If that is not reached. `problem.u` is then left as it was.
        """
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, not {rtol}")
        with self._lock:
            u, self.iterations, self.residual = self._answers.solve(rtol)
            return self._written(u)

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make the two-level cycle of `solve` the preconditioner of `ksp`.

        The KSP's matrix must be this problem's, as that of `problem.solver` is. The cycle is
        linear, and symmetric if the matrix is; it follows later changes of the problem.
        """
        if self._answers.hands_over and ksp == self._problem.solver:
            return warn("the mixed scheme keeps its own preconditioner", UserWarning)
        precondition_with(ksp, lambda: self._answers.update().on(HOST))

    def __call__(
        self,
        sources: Tensor | None = None,
        dirichlet: Tensor | None = None,
        *,
        coefficients: Tensor | None = None,
    ) -> Tensor:
        """The map of `predict` on a batch, differentiable in all three arguments.

        Each is (batch, ·) or a single row, in float32 or float64. A single row serves the whole
        batch, and the problem's own data serve for an argument that is left out.

        Args:
            sources: Values of f in the order of `problem.u.x.array` (of `source.x.array`, if
                named). Ghosts may be left off.
            dirichlet: Values that replace the Dirichlet data: either in the order of
                `problem.u.x.array`, of which those at the Dirichlet boundary are read, or one for
                each of `dirichlet_points`.
            coefficients: Values of k > 0 in the order of `coefficient.x.array`; for a
                `PoissonProblem`, one for each cell. Each row is solved to the `tolerance`, by
                default to within 0.5%. The problem's own k is left as it was.

        Returns:
            Solutions in the order of `problem.u.x.array`, of the type and on the device of the
            first of `sources`, `coefficients` and `dirichlet`, with ghosts if that has them.
            `problem.u` is not touched.
        """
        with self._lock:
            return self._answers.batch(sources, dirichlet, coefficients)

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
    guess, u = (np.asarray(values)[: system.mass.size] for values in (prediction, reference))
    return system.relative_error(guess - u, u, system.boundary_values)
