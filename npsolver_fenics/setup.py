"""The one set-up that every entry uses: from a matrix, which may change, to its solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from npsolver_fenics._support.threads import within_thread_count
from npsolver_fenics.basis.algebraic import algebraic_basis
from npsolver_fenics.basis.choice import BasisMaker
from npsolver_fenics.linalg.rows import anywhere
from npsolver_fenics.multilevel.backend import Backend, Operator, Sibling
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.compiled import CompiledBackend
from npsolver_fenics.multilevel.norms import Norms, stretch_of
from npsolver_fenics.multilevel.null_space import NullSpace
from npsolver_fenics.multilevel.parameters import AGGREGATION, EPSILON, ROUNDING, SELECTION
from npsolver_fenics.multilevel.preconditioner import FromPETSc, Preconditioner, Smoothing, TwoLevel
from npsolver_fenics.multilevel.selection import Facts, Kind, Trial, choose
from npsolver_fenics.multilevel.solver import Solver, try_out
from npsolver_fenics.multilevel.system import LinearSystem


class _Matrix(NamedTuple):
    """A matrix on the back end, and the system whose structure it has."""

    system: LinearSystem
    A: Operator
    norms: Norms
    null_space: NullSpace


class Setup:
    """Follows a matrix, and redoes only as much as its changes need. All calls are collective.

    The first matrix gets a basis, and the convergence on it is measured. A later one keeps that
    basis while its links have changed evenly. Otherwise it gets a basis of its own.

    Attributes:
        backend: The blocks and operators for the pattern that was last followed.
        basis: The basis that was last made for a followed matrix, or None.
    """

    backend: Backend

    def __init__(
        self,
        maker: BasisMaker | None = None,
        *,
        points: Callable[[], np.ndarray] | np.ndarray | None = None,
        device: Any = None,
        smallest: int = 0,
    ) -> None:
        """Nothing is made before the first `follow`.

        Args:
            maker: Where learned bases come from. Without one, every basis is algebraic.
            points: The rows' (n, 3) positions, or a function that gives them. They order the
                rows, and show stretched cells.
            device: A torch device for the solves on one rank, or None for the compiled kernels.
            smallest: A matrix of up to so many unknowns is factorised.
        """
        self._maker, self._points, self._device, self._smallest = maker, points, device, smallest
        self.basis: Basis | None = None
        # The solver for the last matrix, and for the last one that had a basis made or measured.
        self._current: Solver | None = None
        self._reference: Solver | None = None

    def follow(self, system: LinearSystem) -> Solver:
        """The solver for this system, which later calls are compared with."""
        last, rows = self._current, system.rows
        if last is not None and last.system is system:
            return last
        if last is None or anywhere(rows.comm, not _same_pattern(last.system, system)):
            self._current = self._reference = None
            points = self._points() if callable(self._points) else self._points
            self.backend = self._new_backend(system, points)
            self._stretch = 1.0 if points is None else stretch_of(rows, points)
        solver, is_new = self._solver(self._judged(system))
        self._current = solver
        if is_new:
            self._reference, self.basis = solver, solver.basis or self.basis
        return solver

    def solver_for(
        self, values: Any, sibling: Sibling | None = None, brief: bool = False
    ) -> Solver:
        """The solver for other values on the last system's pattern. It changes nothing here.

        The values must leave the same rows constrained, and be symmetric if the last system was.
        If they need a basis of their own and their use is `brief`, they get a cheaper one.
        """
        last = self._current
        assert last is not None
        A = self.backend.operator(values, last.system.symmetric, sibling)
        matrix = _Matrix(last.system, A, last.norms.with_operator(A), last.null_space)
        if last.system.obstacle or last.null_space.singular or self._needs_judging(matrix):
            matrix = self._judged(last.system.with_values(A.rows().matrix.data))
        return self._solver(matrix, once=True, brief=brief)[0]

    def _new_backend(self, system: LinearSystem, points: np.ndarray | None) -> Backend:
        if self._device is None or self._device.type == "cpu" or system.rows.comm.size > 1:
            return CompiledBackend(system.rows, points, system.fields)
        from npsolver_fenics.multilevel.tensors import TensorBackend

        return TensorBackend(system.rows, self._device)

    def _judged(self, system: LinearSystem) -> _Matrix:
        A = self.backend.operator(system.rows.matrix.data, system.symmetric)
        norms = Norms(self.backend, system, A, self._stretch)
        return _Matrix(system, A, norms, NullSpace(self.backend, system))

    def _needs_judging(self, matrix: _Matrix) -> bool:
        """Whether a piece may have become singular, or a diagonal entry is not positive."""
        _, A, norms, null_space = matrix
        held = abs(norms.row_sums) > ROUNDING.row * EPSILON * A.diagonal
        floats = (null_space.sums(norms.free * held, norms.free) == 0).any()
        return bool(floats or self.backend.dot(norms.free * (A.scale < 0), norms.free)[0])

    def _solver(
        self, matrix: _Matrix, once: bool = False, brief: bool = False
    ) -> tuple[Solver, bool]:
        """The solver, and whether a basis has been made or a contraction measured for it.

        A trial costs about as much as a solve. So where the matrix is like the last one that had a
        trial, it gets the same kind of preconditioner, and its contraction is inferred.

        Args:
            once: Whether the matrix is a row of a batch, and not the problem's own.
            brief: As for `solver_for`.
        """
        known, system = self._reference, matrix.system
        # The network pays only over many solves, and a matrix that has changed may change again.
        for_passes = not once and self._maker is not None and self._maker.for_passes
        learns = for_passes or (not once and self.basis is None)
        if known is None or anywhere(system.rows.comm, not _comparable(known.system, system)):
            return self._by_trial(matrix, learns), True
        M = known.preconditioner
        # What has been measured on a symmetric matrix says too little of one that is not.
        is_measured = system.symmetric or not known.system.symmetric
        is_mass, was_mass = (
            norms.reaction_share >= SELECTION.nearly_mass for norms in (matrix.norms, known.norms)
        )
        if (
            isinstance(M, Smoothing)
            and is_mass
            and is_measured
            and self._is_as_before(matrix, known)
        ):
            smoothing = Smoothing(*matrix[1:])
            return self._inferred(matrix, smoothing, M.contraction, known.reason), False
        if not isinstance(M, TwoLevel) or (is_mass and not was_mass):
            return self._by_trial(matrix, learns), True

        drift, ready, is_like = matrix.A.contrast(known.A), {}, False
        if drift <= (SELECTION.drift_for_passes if for_passes else SELECTION.drift):
            # Passes need the coarse solve in float64, and then share it with the cycle.
            ready["kept"] = made = self._two_level(matrix, M.basis, exact=for_passes)
            is_like = is_measured and made.conditioning <= SELECTION.harder * M.conditioning
            is_like = is_like and not self._has_lost_hold(matrix, known, drift)
            # At the greatest drift that is allowed, a step removes half as much as was measured.
            harm = 2 ** (np.log(drift) / np.log(SELECTION.drift))
            contraction, reason = 1 - (1 - M.contraction) / harm, known.reason
        elif not learns and system.symmetric and M.contraction <= SELECTION.good:
            ready["algebraic"] = made = self._algebraic(matrix, brief)
            least = SELECTION.good if brief else SELECTION.renewed
            is_like, contraction = self._stretch < SELECTION.round_cells, max(M.contraction, least)
            reason = "k has changed too much for the earlier basis"
        # At a greater contrast the coarse solve can lose a conductor's level, which a trial shows.
        low, high = matrix.A.size_range(matrix.norms.free)
        is_moderate = high < ROUNDING.single_conditioning * low
        if is_like and is_moderate and made.definite and M.definite:
            return self._inferred(matrix, made, contraction, reason), made.basis is not M.basis
        if once:
            matrix = self._judged(system.with_values(matrix.A.rows().matrix.data))
        return self._by_trial(matrix, learns and not ready, **ready), True

    def _is_as_before(self, matrix: _Matrix, known: Solver) -> bool:
        """Whether no row's size has changed by more than a third."""
        changed = 3 * abs(matrix.A.diagonal - known.A.diagonal) > known.A.diagonal
        return not self.backend.dot(known.norms.free * changed, known.norms.free)[0]

    def _has_lost_hold(self, matrix: _Matrix, known: Solver, drift: float) -> bool:
        """Whether a wall or a reaction has let go of a row, at which the basis may be nil."""
        was, now = (abs(each.norms.row_sums * each.A.scale) for each in (known, matrix))
        # A weak hold may be a sum of links that cancel, which a change in k alone can undo.
        least = min(AGGREGATION.weak * drift, AGGREGATION.anchored / 4)
        lost = (was > least) & (SELECTION.harder * now < was)
        return bool(self.backend.dot(known.norms.free * lost, known.norms.free)[0])

    def _inferred(
        self, matrix: _Matrix, M: Preconditioner, contraction: float, reason: str
    ) -> Solver:
        M.contraction = contraction
        return Solver(self.backend, *matrix[:3], M, reason)

    def _by_trial(self, matrix: _Matrix, learns: bool, **ready: Preconditioner) -> Solver:
        """Make and measure what `choose` asks for, until it settles. Some kinds are `ready`."""
        system, made, trials = matrix.system, dict[Kind, Preconditioner](), dict[Kind, Trial]()
        has_network = learns and self._maker is not None and self._maker.serves(system)
        facts = Facts(
            system.rows.width <= self._smallest, system.obstacle, matrix.norms.reaction_share,
            has_network, system.fields is not None, "kept" in ready, system.near_null is not None,
        )  # fmt: skip
        while True:
            kind, reason = choose(facts, trials)
            if kind in made:
                return Solver(self.backend, *matrix[:3], made[kind], reason)
            made[kind] = M = ready.get(kind) or self._made(kind, matrix)
            if kind != "direct":
                trials[kind] = try_out(self.backend, *matrix[:3], M)
                M.contraction = trials[kind].worst

    def _made(self, kind: Kind, matrix: _Matrix) -> Preconditioner:
        if kind == "smoothing":
            return Smoothing(*matrix[1:])
        if kind == "algebraic":
            return self._algebraic(matrix)
        if kind == "learned":
            assert self._maker is not None
            with within_thread_count():
                basis = self._maker(matrix.system)
            return self._two_level(matrix, basis, self._maker.for_passes)
        return FromPETSc(self.backend, *matrix, direct=kind == "direct")

    def _algebraic(self, matrix: _Matrix, brief: bool = False) -> TwoLevel:
        system, modes = matrix.system, self._maker.algebraic_modes if self._maker else None
        basis = algebraic_basis(matrix.A.rows(), system.fields, system.near_null, modes, brief)
        # No other matrix will be projected on this basis.
        matrix.A.sibling = None
        return self._two_level(matrix, basis)

    def _two_level(self, matrix: _Matrix, basis: Basis, exact: bool = False) -> TwoLevel:
        system, A, norms, null_space = matrix
        regular = A
        if null_space.singular:
            regular = self.backend.operator(system.null.pinned(A.rows()).matrix.data, A.symmetric)
        return TwoLevel(self.backend, A, regular, norms, null_space, basis, exact)


def _comparable(known: LinearSystem, system: LinearSystem) -> bool:
    """Whether the basis of one system may serve the other."""
    return system.obstacle is None and np.array_equal(known.constrained, system.constrained)


def _same_pattern(first: LinearSystem, second: LinearSystem) -> bool:
    a, b = first.rows, second.rows
    pairs = (a.matrix.indptr, b.matrix.indptr), (a.matrix.indices, b.matrix.indices)
    return np.array_equal(a.ghosts, b.ghosts) and all(
        x is y or np.array_equal(x, y) for x, y in pairs
    )
