"""Find the fastest classical solver for a matrix, at a given true error."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.peers import LAST_ANSWER, Peer, PetscPeer, create_peer
from npsolver_fenics.bench.settings import Operator, Options, settings

MOST_STEPS = 5000


def fastest_peer(
    A: PETSc.Mat,
    b: PETSc.Vec,
    *,
    error: float,
    solves: int | None = None,
    batch: int = 1,
    change: Callable[[], object] | None = None,
    warm_start: bool = False,
    dimension: int = 3,
    only: Collection[str] = (),
) -> Peer:
    """The fastest of tuned multigrid, Jacobi, ICC and direct solvers for A x = b, to `error`.

    The peer comes set up: add its `.set_up` seconds to the time of your calls of `.solve(b, x)` or
    `.solve_block(loads)`. A Krylov method takes, for every load, the `.steps` that the sample
    needed, and computes no norms. The search itself is not charged to it. Collective.

    Args:
        A: Assembled, symmetric and positive definite; or, if it does not change, singular with
            the constants set as its null space.
        b: A typical load.
        error: ‖x̂ − x‖ / ‖x‖ to reach on that load from a zero start, in the Euclidean norm.
        solves: How many solves the job has, so that set-up counts in the choice. By default only
            the time of a solve does.
        batch: How many loads the job passes to `solve_block` at a time.
        change: For a matrix that changes at each solve: a function that assembles another typical
            matrix into A, and may refill b. It is called once, after the peers are set up; they are
            then ranked by their time to set up again and solve. `solve` notices later changes.
        warm_start: For a time loop: each `solve` starts from a projection on earlier answers (if
            A changes, from the best multiple of the last), whose error it cuts by about `error`.
        dimension: The mesh's. In 2D, factorisations that are too slow in 3D are tried too.
        only: Words, of which a peer's name must hold one, such as "hypre", "Jacobi" or "Cholesky".

    Raises:
        ValueError: If an argument is not of this kind, or no peer reaches the error.
    """
    comm = A.comm.tompi4py()
    with raise_together(comm):
        if not 0 < error < 1:
            raise ValueError(f"error must lie between 0 and 1, not {error}")
        if batch < 1 or (solves is not None and solves < 1):
            raise ValueError("solves and batch must be at least 1")
        if not A.assembled or A.getLocalSize() != (b.getLocalSize(),) * 2:
            raise ValueError("A must be an assembled square matrix with as many rows as b")
        if change and A.getNullSpace().handle:
            raise ValueError("a matrix that changes must not be singular")
    operator = operator_of(A, dimension)
    if not operator.symmetric:
        raise ValueError("A must be symmetric")
    peers = [
        create_peer(name, options, operator)
        for name, choices in settings(operator, only, changing=change is not None, jacobi=True)
        for options in choices
    ]
    if change:
        # The first change costs GAMG more than later ones do.
        A.stateIncrease()
        for peer in peers:
            if not peer.direct:
                peer.update()
        change()
    if not 0 < b.norm() < np.inf:
        raise ValueError("the sample load b must be finite and not zero")
    x, exact = b.duplicate(), converged(operator, b)

    def distance(values: np.ndarray) -> float:
        x.array[:] = values - exact.array_r
        return x.norm() / exact.norm()

    def cost(peer: Peer) -> float:
        renewal = meters.seconds(comm, peer.update)
        if isinstance(peer, PetscPeer) and not peer.direct:
            errors = peer.errors_by_step(b, distance, error, MOST_STEPS)
            if not errors[-1] <= error:
                return np.inf
            peer.take_steps(len(errors))
        if batch > 1 and peer.direct:
            loads = np.tile(b.array_r, (batch, 1))
            each = meters.repeated(comm, partial(peer.solve_block, loads), 3, 0.3) / batch
        else:
            each = meters.repeated(comm, partial(peer.solve, b, x), 3, 0.3)
        return each + renewal / batch + (peer.set_up / solves if solves else 0)

    costs = [cost(peer) for peer in peers]
    best = peers[int(np.argmin(costs))] if min(costs, default=np.inf) < np.inf else None
    for peer in peers:
        if peer is not best:
            peer.destroy()
    if best is None:
        among = f" with {' or '.join(only)} in its name" if only else ""
        raise ValueError(f"no peer{among} reaches an error of {error:g}")
    if warm_start and isinstance(best, PetscPeer):
        best.start_warm(start=LAST_ANSWER if change else "pod")
    return best


def operator_of(A: PETSc.Mat, dimension: int) -> Operator:
    """A definite matrix, or one whose null space is set to the constants, as the peers get it."""
    x, y = A.createVecs()
    x.array[:] = np.random.default_rng(A.comm.rank).normal(size=x.getLocalSize())
    A.multTranspose(x, y)
    symmetric = (A * x - y).norm() <= 1e-10 * y.norm()
    if not A.getNullSpace().handle:
        return Operator(A, A, A, dimension, symmetric)
    # Doubling one diagonal entry gives an inverse, which is right for every balanced load.
    pinned, diagonal = A.copy(), A.getDiagonal()
    pinned.setNullSpace(PETSc.NullSpace())
    diagonal.array[1 if A.getOwnershipRange()[0] == 0 else 0 :] = 0
    pinned.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return Operator(A, pinned, pinned, dimension, symmetric)


def reference_settings(operator: Operator) -> tuple[str, Options]:
    """The name and settings of the solver that converges most surely."""
    name, (options, *_) = next(settings(operator, ["GAMG"] * (operator.A.getBlockSize() > 1)))
    # Near a mass matrix hypre makes no coarse level, and its one sweep is not symmetric.
    return name, options | {"ksp_type": "fcg"} if options.get("ksp_type") == "cg" else options


def reference_solver(operator: Operator, rtol: float = 1e-11) -> Peer:
    """A solver whose answers count as exact. Collective."""
    peer = create_peer(*reference_settings(operator), operator)
    if isinstance(peer, PetscPeer):
        peer.converge(rtol)
    return peer


def converged(operator: Operator, b: PETSc.Vec, rtol: float = 1e-11) -> PETSc.Vec:
    """A⁻¹ b. Collective."""
    solver, x = reference_solver(operator, rtol), b.duplicate()
    solver.solve(b, x)
    solver.destroy()
    return x
