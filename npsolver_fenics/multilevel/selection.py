"""Choose a preconditioner from what is known of a matrix, and say why."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from npsolver_fenics.multilevel.parameters import SELECTION

type Kind = Literal["smoothing", "kept", "learned", "algebraic", "multigrid", "direct"]


class Facts(NamedTuple):
    """What is known before any preconditioner is made.

    Attributes:
        small: Whether the matrix is so small that its caller prefers a factorisation.
        obstacle, reaction_share: As in `LinearSystem` and `Norms`.
        has_network: Whether a network can shape the basis.
        has_fields: Whether the unknowns are of several components or species.
        has_basis: Whether the basis of an earlier matrix may still serve.
        has_near_null: Whether vectors of little energy, such as rigid-body modes, are known.
    """

    small: bool
    obstacle: str | None
    reaction_share: float
    has_network: bool
    has_fields: bool
    has_basis: bool = False
    has_near_null: bool = False


class Trial(NamedTuple):
    """What a preconditioner has shown on the matrix.

    Attributes:
        contraction, worst: The share of an error that a step leaves in the end, and at most.
        definite: Whether the matrix has shown no direction of negative energy.
    """

    contraction: float
    worst: float
    definite: bool


class Choice(NamedTuple):
    """A kind of preconditioner, and the reason for it in words."""

    kind: Kind
    reason: str


def choose(facts: Facts, trials: Mapping[Kind, Trial]) -> Choice:
    """The best kind, given the `trials` so far. If it has had none, try it and ask again."""
    if facts.obstacle is not None:
        return Choice("direct", facts.obstacle)
    if facts.small:
        return Choice("direct", "the matrix is small")

    offers = [Choice("algebraic", "no network serves this matrix, or none was asked for")]
    if facts.has_network:
        offers = [
            Choice("learned", "a network serves this matrix"),
            Choice("algebraic", "it converges faster here than the network's basis"),
        ]
    short_cuts = []
    if facts.reaction_share >= SELECTION.nearly_mass:
        short_cuts.append(Choice("smoothing", "the matrix is nearly a mass matrix"))
    if facts.has_basis:
        short_cuts.append(Choice("kept", "the basis of an earlier matrix still serves"))
    # A step that all but stalls shows an error that a short cut misses, like a conductor's level.
    offers[:0] = [
        offer
        for offer in short_cuts
        if offer.kind not in trials or trials[offer.kind].worst <= SELECTION.usable
    ]
    for offer in offers:
        if offer.kind not in trials or trials[offer.kind].contraction <= SELECTION.good:
            return offer
    best = min(offers, key=lambda offer: trials[offer.kind].contraction)
    contraction, _, definite = trials[best.kind]
    # PETSc's multigrid does no better than this cycle on a system of several fields.
    limit = SELECTION.usable
    if facts.has_fields:
        limit = SELECTION.hopeless if facts.has_near_null else SELECTION.stalled
    # On an indefinite matrix slow steps stall, and a step that stalls looks like convergence.
    if contraction <= (limit if definite else SELECTION.good):
        return best

    reason = f"a step of the two-level method leaves {min(contraction, 1):.0%} of the error"
    if not definite:
        return Choice("direct", f"the matrix is indefinite, and {reason}")
    if facts.has_fields:
        cause = "near incompressibility or in a thin shell"
        if not facts.has_near_null:
            # A matrix that comes without its mesh may be a solid's too.
            cause = f"with species that are strongly coupled, {cause}"
        return Choice("direct", f"{reason}, as {cause}")
    if "multigrid" not in trials or trials["multigrid"].contraction <= SELECTION.usable:
        return Choice("multigrid", reason)
    return Choice("direct", f"{reason}, and multigrid is slow too")
