"""A flexible Krylov iteration on blocks, which tells how much error its last step has left.

For a symmetric, definite A it is flexible CG (Notay, 2000). Otherwise it keeps its directions, and
makes the residual orthogonal to them if xᵀAx ≥ 0, or else to their images, which is GCR
(Eisenstat, Elman and Schultz, 1983).
"""

from collections import deque

import numpy as np

from npsolver_fenics.multilevel.backend import Backend, Block, Operator
from npsolver_fenics.multilevel.norms import Norms
from npsolver_fenics.multilevel.parameters import EPSILON, ITERATING, SELECTION
from npsolver_fenics.multilevel.preconditioner import Preconditioner


class Iteration:
    """Steps on A x = b in float64, each column by itself. All calls are collective.

    Attributes:
        x, r: The iterate, which is None while it is zero, and its residual. Both change in place.
        size: rᵀD⁻¹r for each column.
        direction, length: The last step was their product.
        energy, gained: The energy of the last step, and of all steps together.
        tail: The error that is left, as a multiple of the last step. Steps that shrink by the
            factor q add up to q / (1 − q) of it; q is the worse of the measured and the observed
            factor.
        stride, longest: The Euclidean norm of the last step, and the largest so far.
        distance: The error that is left in that norm. A step may be short in it by chance, as when
            the error in a weakly held level changes sign, so it counts as no shorter for its
            energy than the step before it.
    """

    direction: Block

    def __init__(
        self,
        backend: Backend,
        norms: Norms,
        A: Operator,
        preconditioner: Preconditioner,
        x: Block | None,
        r: Block,
        transposed: bool = False,
    ) -> None:
        """Start from x, whose residual is r. If `transposed`, A is already the transpose."""
        self.backend, self.norms, self.A, self.x, self.r = backend, norms, A, x, r
        self._transposed, self.steps = transposed, 0
        self.size = backend.squares(A.scale, r)
        self.energy, self.gained = np.zeros_like(self.size), np.zeros_like(self.size)
        self.stride, self.longest = np.zeros_like(self.size), np.zeros_like(self.size)
        self.length = np.ones_like(self.size)
        self.tail = self.distance = np.full_like(self.size, np.inf)
        self.use(preconditioner)

    def use(self, preconditioner: Preconditioner) -> None:
        """Go on with this preconditioner, and forget the directions."""
        self.preconditioner = preconditioner
        short = preconditioner.definite and self.A.symmetric
        self._directions = deque[tuple[Block, Block, np.ndarray]](
            maxlen=1 if short else ITERATING.directions
        )
        self._first_size = self.size

    def step(self, active: np.ndarray) -> None:
        """Take one step in the `active` columns."""
        backend, M, is_first = self.backend, self.preconditioner, self.x is None
        if (
            self._directions.maxlen != 1
            and (active & (self.size < EPSILON * self._first_size)).any()
        ):
            # Rounding leaves a part of r along each kept direction, which no later step can remove.
            # So they go when r has lost half its digits, which takes one step beside a penalty.
            self.use(M)
        # At unit size the residual is clear of float32's limits.
        scales = np.sqrt(np.abs(np.where(active, self.size, 1.0)))
        z = M.apply(backend.scaled(self.r, 1 / scales, M.bits), self._transposed, is_first)
        p = M.null_space.centred(backend.scaled(z, scales), self._transposed)
        q = self.A.apply(p)
        for old_p, old_q, old_curvature in self._directions:
            share = _quotient(backend.dot(old_p if M.definite else old_q, q), old_curvature)
            p, q = backend.axpy(p, -share, old_p), backend.axpy(q, -share, old_q)
        test = p if M.definite else q
        slope, curvature = backend.dot(test, self.r), backend.dot(test, q)
        self._directions.append((p, q, curvature))
        last_length = np.abs(self.length)
        self.direction, self.length = p, (length := _quotient(slope, curvature) * active)
        self.x = backend.scaled(p, length) if is_first else backend.axpy(self.x, length, p)
        self.r = M.null_space.balanced(backend.axpy(self.r, -length, q), self._transposed)
        self.size, self.steps = backend.squares(self.A.scale, self.r), self.steps + 1

        energy = np.abs(length * slope) if M.definite else length**2 * self.norms.variation(p)
        self._estimate_error(energy, np.abs(length) * self.norms.size(p), last_length, is_first)

    def _estimate_error(
        self, energy: np.ndarray, stride: np.ndarray, last_length: np.ndarray, is_first: bool
    ) -> None:
        """Find `tail` and `distance` from the step just taken, and from the one before it."""
        contraction, length = self.preconditioner.contraction, np.abs(self.length)
        measured = min(ITERATING.margin * contraction, (1 + contraction) / 2)
        # A rate better than the smoother aims at is luck, which a small change in A undoes.
        measured = max(measured, SELECTION.mass_contraction)
        observed = np.minimum(np.sqrt(_quotient(energy, self.energy)), SELECTION.hopeless)
        # The energy may see only the rows of a penalty, which converge faster than the others.
        slowest = np.maximum(observed, _quotient(stride, self.stride))
        rate = np.maximum(measured, np.minimum(slowest, SELECTION.hopeless))
        # A sound step has a length near 1. One that is cut short leaves what it did not take.
        tail = rate / (1 - rate) + np.maximum(_quotient(1, ITERATING.sound_length * length) - 1, 0)
        # One that is suddenly long has met an error that M hardly sees, of a size not yet known.
        is_sound = (length > 0) & (length <= ITERATING.sound_length * np.maximum(last_length, 1))
        self.tail = np.where(is_sound, np.maximum(tail, 1.0 * is_first), np.inf)
        self.distance = self.tail * np.maximum(stride, observed * self.stride)
        self.stride, self.longest = stride, np.maximum(self.longest, stride)
        self.energy, self.gained = energy, self.gained + energy


def _quotient(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    return a / np.where(b == 0, np.inf, b)
