"""The two-level cycle. Predictions, Krylov steps and training all run this one statement."""

from typing import NamedTuple

from npsolver_fenics.multilevel.backend import Block, CoarseCorrection, Iterates, Operator
from npsolver_fenics.multilevel.smoother import Steps


class Cycle(NamedTuple):
    """Smooth from zero, add Φ (ΦᵀAΦ)⁻¹ Φᵀ times the residual, and smooth again.

    It is linear in b, and symmetric if A is and `pre` equals `post`. With no `coarse` level it
    only smooths.
    """

    A: Operator
    coarse: CoarseCorrection | None
    pre: Steps
    post: Steps

    def __call__(self, b: Block, transposed: bool = False) -> Iterates:
        """About A⁻¹ b; or the exact transpose of that map, applied to b. Collective."""
        A, pre, post = self.A, self.pre, self.post
        if transposed:
            A, pre, post = A.transposed, post, pre
        if self.coarse is None:
            return A.smooth(b, A.smooth(b, None, pre).x, post)
        x, r = A.presmooth(b, pre)
        return A.smooth(b, self.coarse.add(r, x, transposed), post)
