"""A⁻¹ for one matrix: Krylov steps until a criterion holds."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from npsolver_fenics.multilevel.backend import Backend, Block, Operator
from npsolver_fenics.multilevel.krylov import Iteration
from npsolver_fenics.multilevel.norms import Norms
from npsolver_fenics.multilevel.parameters import (
    EPSILON,
    ITERATING,
    PREDICTION,
    ROUNDING,
    SELECTION,
)
from npsolver_fenics.multilevel.preconditioner import FromPETSc, Preconditioner
from npsolver_fenics.multilevel.selection import Trial
from npsolver_fenics.multilevel.stopping import Criterion, EnergyCutBy, promised_error
from npsolver_fenics.multilevel.system import LinearSystem


class Solution(NamedTuple):
    """A block of solutions.

    Attributes:
        steps: The Krylov steps that the slowest column took.
        converged: Whether each column met the criterion.
        method: What preconditioned the last step, in words.
        residual: The residual, which is zero on constrained rows.
        caveat: A sentence to warn the user with, if rounding rules the promised error out.
    """

    x: Block
    steps: int
    converged: np.ndarray
    method: str
    residual: Block
    caveat: str | None = None


class Solver:
    """Solves with one matrix, in float64. No solve changes a later one. All calls are collective.

    Attributes:
        system: The matrix's structure. For a row of a batch, its values are another matrix's.
        reason: Why the preconditioner was chosen, in words.
        patience: The steps after which LU takes over a load.
        method, basis, null_space, contraction, conditioning, bits: The preconditioner's.
    """

    def __init__(
        self, backend: Backend, system: LinearSystem, A: Operator, norms: Norms,
        preconditioner: Preconditioner, reason: str,
    ) -> None:  # fmt: skip
        self.backend, self.system, self.A, self.norms = backend, system, A, norms
        self.preconditioner, self.reason, M = preconditioner, reason, preconditioner
        self.method, self.basis, self.null_space = M.method, M.basis, M.null_space
        self.contraction, self.conditioning, self.bits = M.contraction, M.conditioning, M.bits
        if isinstance(M, FromPETSc):
            self.method = f"{M.method}, which took over because {reason}"
            # The smooth loads that gave M's may have no part along a rotation.
            self.conditioning = max(M.conditioning, self._weakest_rounding / EPSILON)
        # By then the measured contraction would have gone through float64's digits twice.
        rate = np.clip(M.contraction, 0.1, SELECTION.hopeless)
        self.patience = round(2 * np.log(EPSILON) / np.log(rate))
        self._direct: Preconditioner | None = None
        self._lock = threading.Lock()

    def precondition(self, r: Block, transposed: bool = False, bits: int = 64) -> Block:
        """M r, or Mᵀr, for a float64 block. With 32 `bits` it is faster, and less exact."""
        backend, rows = self.backend, self.norms.constrained
        load, scales = self.null_space.balanced(r, transposed), np.ones(1)
        if (bits := max(bits, self.bits)) == 32:
            scales = np.sqrt(np.abs(backend.squares(self.A.scale * self.norms.free, load)))
        load = backend.scaled(load, 1 / np.where(scales > 0, scales, 1), bits)
        load[rows] = 0
        z = self.preconditioner.apply(load, transposed)
        z = self.null_space.centred(backend.scaled(z, scales) if bits == 32 else z, transposed)
        z[rows] = r[rows] * self.A.scale[rows]
        return z

    def solve(
        self,
        b: Block,
        criterion: Criterion,
        start: Block | None = None,
        *,
        transposed: bool = False,
        most_steps: int = ITERATING.most_steps,
    ) -> Solution:
        """Take steps on A x = b, or Aᵀx = b, from zero or from a `start`, which is overwritten."""
        A, rows, method = self.A.transposed if transposed else self.A, self.norms.constrained, None

        def residual(x: Block | None) -> Block:
            r = self.backend.scaled(b, 1.0) if x is None else A.residual(b, x)
            r[rows] = 0
            return self.null_space.balanced(r, transposed)

        # The updated residual keeps the rounding of a start far larger than the answer, and that
        # of steps that all but stall. Then the steps go on once more, from the true residual.
        stalls = self.contraction > SELECTION.usable and promised_error(criterion) is not None
        may_have_drifted = stalls or start is not None
        if start is not None:
            start = self.null_space.centred(start, transposed)
            start[rows] = 0
        r = residual(start)
        iteration = Iteration(
            self.backend, self.norms, A, self.preconditioner, start, r, transposed
        )
        with np.errstate(all="ignore"):
            sound = np.isfinite(iteration.size)
            done = criterion(iteration) & sound
            while (active := sound & ~done & (iteration.size != 0)).any():
                if iteration.steps >= most_steps:
                    break
                if iteration.steps == self.patience:
                    iteration.use(self._factorisation())
                    method = (
                        f"PETSc's LU, which took over after {iteration.steps} steps on this load"
                    )
                iteration.step(active)
                sound &= np.isfinite(iteration.size)
                done = (done | criterion(iteration)) & sound
                if may_have_drifted and done.all():
                    done = iteration.longest <= ITERATING.far * self.norms.size(iteration.x)
                    done &= not stalls
                    if not done.all():
                        iteration.r, may_have_drifted = residual(iteration.x), False
                        iteration.size = self.backend.squares(A.scale, iteration.r)
                        iteration.use(iteration.preconditioner)
                        done |= iteration.size == 0
            x = self.backend.scaled(r, 0.0) if iteration.x is None else iteration.x
            x = self.null_space.centred(x, transposed)
            x[rows] = b[rows] * A.scale[rows]
            caveat = (
                self.caveat(b, x, promised_error(criterion), transposed) if done.all() else None
            )
        return Solution(x, iteration.steps, done, method or self.method, iteration.r, caveat)

    def error(self, b: Block, u: Block) -> Block:
        """A⁻¹ b − u, to within about 3%; infinite where that cannot be found."""
        solution = self.solve(self.A.residual(b, u), EnergyCutBy(ITERATING.estimate))
        return self.backend.scaled(solution.x, np.where(solution.converged, 1.0, np.inf))

    def factorised(self, reason: str) -> "Solver":
        """The solver for the same matrix that uses its LU factors, for this `reason`."""
        return Solver(self.backend, self.system, self.A, self.norms, self._factorisation(), reason)

    @cached_property
    def _weakest_rounding(self) -> float:
        """The share of the most weakly held field that is lost if all rounding acts the same way.

        That happens on a regular mesh, and a true residual need not show it. The response to a
        random load is mostly that field, be it a level or a rotation that nothing tells of.
        """
        noise = np.random.default_rng(self.backend.comm.rank).standard_normal(self.system.rows.size)
        load = self.A.diagonal**0.5 * self.norms.free * self.backend.column(1 + noise)
        field = self.precondition(load)
        # With random signs the terms of a row do not cancel, so this is about their size.
        terms = abs(self.A.apply(field * self.backend.column(np.sign(noise))))
        lost = self.precondition(EPSILON * terms * (2 * (field > 0) - 1))
        return float(self.norms.size(lost)[0] / (self.norms.size(field)[0] or 1.0))

    def _factorisation(self) -> Preconditioner:
        with self._lock:
            if self._direct is None:
                parts = self.backend, self.system, self.A, self.norms, self.null_space
                self._direct = FromPETSc(*parts, direct=True)
        return self._direct

    def caveat(self, b: Block, x: Block, tolerance: float | None, transposed: bool) -> str | None:
        """Words on the error that rounding in A causes, if that is over the `tolerance`.

        The steps see only an updated residual. The true one also holds the rounding of A x, which
        is as large as the rounding in A's own entries, so its solution shows what no solver can
        undo. A shift that is small beside a large level may still be large beside the variation.
        """
        rounding = EPSILON * self.conditioning
        if tolerance is None or rounding < min(tolerance, PREDICTION.uniform_double):
            return None
        A, norms = self.A.transposed if transposed else self.A, self.norms
        size, spread = norms.size(x), norms.spread(x)
        least, most = PREDICTION.uniform_double * size, ROUNDING.level * size
        most = np.clip(PREDICTION.poor * spread, least, most)
        shift = size * (self._weakest_rounding if (rounding * size > most).any() else 0.0)
        in_energy = np.zeros(1)
        if rounding >= min(tolerance, ROUNDING.level):
            noise = self.precondition(A.residual(b, x), transposed)
            floor = (ROUNDING.row * EPSILON / tolerance) ** 2 * norms.representable(x)
            in_energy = np.nan_to_num(norms.variation(noise) / (norms.variation(x) + floor)) ** 0.5
            shift = np.fmax(shift, norms.size(noise))
        if in_energy.max() > ITERATING.margin * tolerance:
            words = f"{in_energy.max():.2g} in energy, against a tolerance of {tolerance:g}"
        elif (shift > most).any():
            worst = np.array([shift, spread])[:, np.argmax(shift > most)] / norms.count**0.5
            words = f"{worst[0]:.2g}, where it varies by {worst[1]:.2g}"
        else:
            return None
        return (
            f"this answer has an estimated error of {words}: the matrix is so nearly singular, by "
            "its contrast in k or its weak hold on the level, that rounding allows no better"
        )


def try_out(
    backend: Backend, system: LinearSystem, A: Operator, norms: Norms, M: Preconditioner
) -> Trial:
    """How fast Krylov steps with M shrink a random error. Collective.

    The steps run on A e = 0, so the error is known. It is measured with every row counting alike,
    since the energy hides the level of a good conductor. An error that M cannot see holds about
    1/√n of the start, so the steps go on until a thirtieth of that is left. Where a reaction holds
    most rows, that takes too few steps to show the rate on the others, so they go twice as deep.
    """
    noise = np.random.default_rng(backend.comm.rank).standard_normal(system.rows.size)
    # The offset is the error that a weak Robin term or reaction hides.
    error = M.null_space.centred(backend.column((0.1 + noise) * ~system.constrained))
    sizes = [norms.size(error)[0]]
    depth = 30 ** (1 + (norms.reaction_share >= SELECTION.nearly_mass)) * norms.count**0.5
    iteration = Iteration(backend, norms, A, M, error, backend.scaled(A.apply(error), -1.0))
    with np.errstate(all="ignore"):
        while depth * sizes[-1] > sizes[0]:
            # Only a slow rate that would pass needs more steps, to show whether it lasts.
            if len(sizes) > SELECTION.trial_steps and not (
                system.fields is None
                and SELECTION.good < (sizes[-1] / sizes[-4]) ** (1 / 3) <= SELECTION.usable
            ):
                break
            iteration.step(np.ones(1, bool))
            sizes.append(norms.size(iteration.x)[0])
        # The first step meets an error that is rougher than any later one.
        ratios = np.nan_to_num(np.divide(sizes[1:], sizes[:-1]), nan=1.0)[len(sizes) > 2 :]
    worst, mean = ratios.max(initial=0), ratios[-3:].prod() ** (1 / max(len(ratios[-3:]), 1))
    # Errors that rise and fall may happen to fall at the end, so the whole way counts too.
    overall = np.nan_to_num(sizes[-1] / (sizes[0] or 1), nan=1.0) ** (1 / max(len(sizes) - 1, 1))
    mean, worst = max(mean, overall), max(worst, overall)
    return Trial(float(min(mean, worst)), float(min(worst, SELECTION.hopeless)), M.definite)
