"""The converged solve of a scheme's equations."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.options import options_set
from npsolver_fenics.errors import ConvergenceError
from npsolver_fenics.fv.equations import Equations
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.layout import multiply
from npsolver_fenics.fv.system import FiniteVolumeSystem

_Reason = PETSc.KSP.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.startswith("DIVERGED")}
_MARGINS = (0.3, 1e-2, 1e-4, 1e-6, 0.0)  # how far below the target each further round aims
# Shared, since PETSc never frees its notes on a prefix. Options are set only during a call.
_PREFIX = "npsolver_fv_"
_MOST_CELLS_TO_FACTORISE = 30_000  # in a bulky solid; there multigrid catches up
_HIGHEST_CONTRAST = 1e14
# PETSc takes a pivot under 2e-14 for zero, whatever the units. Smaller diagonals are scaled up.
_LEAST_DIAGONAL = 1e-4
_HEADROOM, _MOST_HEADROOM = 100, 1600  # workspace beyond MUMPS's own estimate, in %


class Solver:
    """A KSP for the equations, set up again only when they change. Calls are collective."""

    def __init__(
        self, equations: Equations, options: Mapping[str, Any], prefix: str | None
    ) -> None:
        self._equations, self._system = equations, equations.system
        self._options = {key.lstrip("-"): value for key, value in options.items()}
        self._options.pop("ksp_error_if_not_converged", None)  # a ConvergenceError says more
        self.ksp = PETSc.KSP().create(self._system.comm)
        self.ksp.setOptionsPrefix(prefix or _PREFIX)
        self.ksp.setTolerances(rtol=1e-10, atol=0.0, max_it=1000)
        self._defaults: dict[str, Any] = {}
        self._built_for: tuple[int, bool] | None = None
        self._headroom, self._gain = _HEADROOM, 1.0
        self._factorise = not self._system.cell_centred and _is_cheap_to_factorise(self._system)
        self._prepare()

    def turn_to(self, equations: Equations) -> None:
        """Solve other equations of the same system from now on, with the same KSP."""
        self._equations, self._built_for = equations, None
        self.ksp.reset()

    def solve(self, defect: Floats, guess: Floats | None = None) -> tuple[Floats, float]:
        """The state that makes up `defect`, and the relative residual ‖b − A x‖/‖b‖.

        `guess`, in the rows of A, counts only if the KSP asks for one.

        Raises:
            ConvergenceError: If the KSP fails, or the true residual does not bear it out.
        """
        self._prepare()
        equations = self._equations
        b = equations.condense(defect)
        levels, load = equations.split_levels(b)
        full, scale = self._norm(b), self._norm(load)
        x = np.zeros(len(load))
        if guess is not None and self.ksp.getInitialGuessNonzero():
            x = guess - levels
        try:
            with self._options_in_force():
                residual = self._refine(x, load, min(full, scale) or scale)
        except ConvergenceError:
            if not self._fall_back(self.ksp.getConvergedReason()):
                raise
            return self.solve(defect, guess)
        return equations.expand(equations.levelled(x) + levels, defect), residual / (full or 1.0)

    def correction(self, defect: Floats) -> Floats:
        """The `estimate` for the defect of a solved state, without the levels of weak pieces.

        Those are right already, and the rounding in a defect's sum would throw them far off.
        """
        return self.estimate(defect, keep_weak_levels=True)

    def estimate(self, defect: Floats, keep_weak_levels: bool = False) -> Floats:
        """A change of state that makes up most of `defect`: one run of the KSP, not checked."""
        self._prepare()
        equations, ksp = self._equations, self.ksp
        levels, load = equations.split_levels(equations.condense(defect))
        levels[keep_weak_levels & equations.weak[equations.pieces]] = 0
        step, rhs = equations.A.createVecs()
        rhs.array[:] = self._gain * load
        rtol, atol, _, _ = ksp.getTolerances()
        steps, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        try:
            ksp.setTolerances(rtol=1e-8, atol=0.0)
            with self._options_in_force():
                ksp.solve(rhs, step)
            outcome = ksp.getConvergedReason()
        finally:
            ksp.setTolerances(rtol=rtol, atol=atol)
            ksp.setIterationNumber(steps)
            ksp.setConvergedReason(reason)
        if outcome < 0 and self._fall_back(outcome):
            return self.estimate(defect, keep_weak_levels)
        return equations.expand(levels + equations.levelled(step.array_r), defect)

    def _fall_back(self, reason: int) -> bool:
        """After a failure with the defaults, turn to surer ones if there are any.

        Thin cells or a negative reaction can defeat multigrid, and in parallel MUMPS can misjudge
        its workspace.
        """
        system = self._system
        if self._options.keys() & {"pc_type", "ksp_max_it"}:
            return False
        if system.cell_centred and (system.dissipative or not system.definite or self._factorise):
            return False
        if not self._factorise:
            self._factorise = True
        elif reason == _Reason.DIVERGED_PCSETUP_FAILED and self._headroom < _MOST_HEADROOM:
            self._headroom *= 4
        else:
            return False
        self.ksp.getPC().reset()
        self._built_for = None
        return True

    def _refine(self, x: Floats, load: Floats, scale: float) -> float:
        """Solve into `x`, and return the norm of the true residual.

        The KSP's preconditioned norm follows the error, however much k jumps. Where the true
        residual lags behind it, further rounds close the gap, down to what rounding allows.
        """
        ksp, equations, A = self.ksp, self._equations, self._equations.A
        rtol, atol, _, _ = ksp.getTolerances()
        step, rhs = A.createVecs()
        diagonal, warm = A.getDiagonal().array_r.copy(), ksp.getInitialGuessNonzero()
        rhs.array[:], step.array[:], x[:], steps = load, x, 0.0, 0
        try:
            for margin in _MARGINS:
                rhs.scale(self._gain)
                ksp.solve(rhs, step)
                steps += ksp.getIterationNumber()
                ksp.setIterationNumber(steps)
                reason = ksp.getConvergedReason()
                x += step.array_r
                rhs.array[:] = equations.in_range(load - multiply(A, x))
                residual = rhs.norm()
                if reason < 0:
                    break
                # Near a resonance x is huge and so is its rounding: that is no solution.
                rounding = min(8 * np.finfo(float).eps * self._norm(diagonal * x), 0.01 * scale)
                if residual <= max(rtol * scale, atol, rounding):
                    return residual
                if atol > 0 and reason == _Reason.CONVERGED_ATOL:
                    return residual
                levels, rhs.array[:] = equations.split_levels(rhs.array_r)
                x += levels
                ksp.setInitialGuessNonzero(False)
                ksp.setTolerances(rtol=margin * max(rtol * scale, rounding) / residual)
        finally:
            ksp.setTolerances(rtol=rtol)
            ksp.setInitialGuessNonzero(warm)
        raise ConvergenceError(
            f"the solve did not converge: {ksp.getType()} with {ksp.getPC().getType()} stopped "
            f"after {steps} iterations ({_REASONS.get(reason, 'no further progress')}) at a "
            f"relative residual of {residual / scale:.2g}, against {rtol:g}{self._advice()}"
        )

    def _advice(self) -> str:
        symmetric = self._equations.symmetric
        methods = {self.ksp.getType(), self.ksp.getPC().getType()}
        if not symmetric and methods & {"cg", "cr", "minres", "cholesky"}:
            return "; A is not symmetric on this mesh, so use gmres or lu"
        if not self._system.dissipative:
            return "; the negative reaction may be at a resonance"
        if (contrast := self._system.contrast()) > _HIGHEST_CONTRAST:
            return f"; k varies by a factor of {contrast:.2g}, and rounding allows about 1e14"
        if self._options or symmetric or not self._system.cell_centred:
            return ""
        return (
            "; the mixed scheme (scheme='mixed', or --scheme mixed) is made for badly shaped cells"
        )

    def _prepare(self) -> None:
        system, equations, ksp = self._system, self._equations, self.ksp
        defaults = _default_options(equations, self._options.get("pc_type"), self._factorise)
        if not system.cell_centred and defaults.get("pc_factor_mat_solver_type") == "mumps":
            defaults["mat_mumps_icntl_14"] = self._headroom
        if defaults != self._defaults:
            self._defaults = defaults
            with self._options_in_force():
                ksp.setFromOptions()
        # A factorisation of T alone would solve another problem.
        exact = ksp.getType() == "preonly" or ksp.getPC().getType() in ("lu", "svd", "redundant")
        if self._built_for != (equations.version, exact):
            if self._built_for is not None:
                ksp.getPC().reset()
            A, P = equations.matrices(exact)
            self._gain = _gain(P)
            if self._gain != 1:
                A, P = A * self._gain, P * self._gain
            factorised = ksp.getPC().getType() == "cholesky" and not system.cell_centred
            spd = system.definite and (system.cell_centred or equations.symmetric)
            if spd and not (exact or factorised):
                P.setOption(PETSc.Mat.Option.SPD, True)  # spares multigrid some set-up
            ksp.setOperators(A, P)
            self._built_for = equations.version, exact

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(self._system.comm.allreduce(values @ values)))

    @contextmanager
    def _options_in_force(self) -> Iterator[None]:
        """Hold the user's options, and the defaults that PETSc's command line does not set."""
        prefix = self.ksp.getOptionsPrefix()
        database = PETSc.Options(prefix)
        options = {key: value for key, value in self._defaults.items() if key not in database}
        try:
            with options_set(prefix, options | self._options):
                yield
        except PETSc.Error as error:
            if not self._options:
                raise
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise ValueError(f"PETSc failed with petsc_options={self._options}: {cause}") from error


def _gain(matrix: PETSc.Mat) -> float:
    """A power of two, so that it rounds nothing, which lifts a small diagonal to about one."""
    sizes = np.abs(matrix.getDiagonal().array_r)
    least = matrix.comm.tompi4py().allreduce(float(sizes[sizes > 0].min(initial=1)), MPI.MIN)
    return 1.0 if least >= _LEAST_DIAGONAL else float(2 ** -np.floor(np.log2(least)))


def _is_cheap_to_factorise(system: FiniteVolumeSystem) -> bool:
    """Whether the mesh is flat, small, or a wall only a few cells thick."""
    cells = system.comm.allreduce(len(system.volumes))
    thin = system.comm.allreduce(len(system.boundary.facets)) > cells / 5
    return system.mesh.topology.dim < 3 or cells <= _MOST_CELLS_TO_FACTORISE or thin


def _default_options(
    equations: Equations, chosen_pc: str | None, factorise: bool
) -> dict[str, Any]:
    definite = equations.system.definite
    options: dict[str, Any] = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    if definite and not (factorise and chosen_pc in (None, "lu")):
        options["ksp_type"] = "cg" if equations.symmetric else "gmres"
        # Without a threshold, aggregates straddle jumps in k and the long sides of thin cells.
        return options | {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_use_amat": False}
    if chosen_pc not in (None, "lu"):
        return options
    # Multigrid fails on an indefinite operator, and PETSc's own LU does not pivot.
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            halved = factorise and equations.symmetric and package == "mumps"
            method = "cholesky" if halved else "lu"
            return options | {"pc_type": method, "pc_factor_mat_solver_type": package}
    return options | {"pc_type": "redundant"}
