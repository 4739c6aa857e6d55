"""The entry points. Each takes a `Problem`, and gives a function that makes one call on it."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from differential.problems import COMM, JIT, gathered
from differential.reference import Truth
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from petsc_entries import set_options
from scipy import sparse

import npsolver_fenics as nps

# A KSP tests M r, which is the error times M A. At the contraction q the least eigenvalue of M A is
# about ((1 − q) / (1 + q))². That is 1/49 at the slowest that is accepted, 0.75. Under `options` a
# stricter test makes up for any q over 0.4.
PRECONDITIONED = {"PC": 49, "options": 49 / 9}
_prefixes = (f"differential_{number}_" for number in count())


class Answer(NamedTuple):
    """What an entry gave and what it should have, with the relative error that it promises.

    Attributes:
        norms: Names among those of `draws.NORMS`.
    """

    found: np.ndarray
    truth: Truth
    tolerance: float
    norms: tuple[str, ...]
    method: str
    steps: float = 0


def solution(problem, found, *rest):
    """The `Answer` for this rank's values of u, given the problem's present data."""
    direct, b = problem.direct()
    found = direct.without_null(gathered(np.asarray(found)[: problem.space.owned]))
    return Answer(found, direct.solve(b), *rest)


def drawn_tolerance(problem, least=-8, most=-2):
    problem.traits["tolerance"] = tolerance = 10.0 ** int(problem.rng.integers(least, most + 1))
    return tolerance


def through_ksp(problem, kind):
    """`attach`, `options`, or `PC` under CG or GMRES, on one matrix that is assembled anew."""
    tolerance, V = drawn_tolerance(problem, most=-2 if kind == "attach" else -4), problem.space.V
    if problem.is_volumes:
        problem.volumes_problem()
    A, ksp = problem.assemble()[0], PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    if kind == "attach":
        nps.attach(ksp, V, tolerance=tolerance)
        promise = tolerance, ("spread", "gradient")
    else:
        options = nps.options(V, rtol=tolerance)
        if kind == "PC":
            is_for_cg = problem.traits["reaction"] != "negative" and "Péclet" not in problem.traits
            method = "cg" if is_for_cg and problem.rng.random() < 0.6 else "gmres"
            options = {key: options[key] for key in ("pc_type", "pc_python_type", "ksp_rtol")}
            options["ksp_type"] = problem.traits["KSP"] = method
        set_options(ksp, options)
        promise = PRECONDITIONED[kind] * tolerance, ("size",)
    x = A.createVecRight()

    def call():
        ksp.solve(problem.assemble(A)[1], x)
        context = ksp.getPC().getPythonContext()
        method = context.method if kind == "attach" else context._matrix.method
        return [solution(problem, x.array_r, *promise, method, ksp.getIterationNumber())]

    return call


def finite_volumes(problem):
    """`PoissonProblem.solve`. Its tolerance of 1e-10 is on the residual; the error gets 1e-6."""
    volumes = problem.volumes_problem()
    return lambda: [solution(problem, volumes.solve().x.array, 1e-6, ("spread",), "its own")]


def surrogate(problem, tolerance, **options):
    s = problem.space
    if problem.is_volumes:
        return nps.Surrogate(problem.volumes_problem(), tolerance=tolerance)
    linear = LinearProblem(
        s.a, s.L, bcs=problem.bcs, petsc_options_prefix=next(_prefixes), jit_options=JIT
    )
    return nps.Surrogate(linear, tolerance=tolerance, **options)


def promise_of(tolerance, default=0.05):
    """Without a tolerance, a prediction warns if it is estimated to be over 5% off."""
    return (default, ("rise",)) if tolerance is None else (tolerance, ("rise", "gradient"))


def predict(problem, has_tolerance):
    tolerance = drawn_tolerance(problem) if has_tolerance else None
    fast, promise = surrogate(problem, tolerance), promise_of(tolerance)
    return lambda: [solution(problem, fast.predict().x.array, *promise, fast.method, fast.steps)]


def solve(problem):
    fast, rtol = surrogate(problem, None), drawn_tolerance(problem, -10)

    def call():
        found = fast.solve(rtol).x.array
        return [solution(problem, found, rtol, ("rise",), fast.method, fast.iterations)]

    return call


def batch(problem, kind):
    """Rows of sources or of coefficients; the gradient of a sum over u; or readings of u."""
    import torch

    s, rng = problem.space, problem.rng
    tolerance = drawn_tolerance(problem, -6) if rng.random() < 0.6 else None
    varied = s.k if kind == "coefficients" else s.f
    named = {"source": s.f} | ({"coefficient": s.k} if kind == "coefficients" else {})
    fast = surrogate(problem, tolerance, **named)

    def sources():
        # For finite volumes a call replaces the whole source.
        return s.f.x.array + (s.c.x.array * s.g.x.array if problem.is_volumes else 0)

    def rows():
        own, g, drawn, given = varied.x.array.copy(), s.g.x.array.copy(), [], []
        for _ in range(3):
            problem.draw_k() if kind == "coefficients" else problem.draw_data()
            s.g.x.array[:] = g
            drawn.append(varied.x.array.copy())
            given.append(drawn[-1] if kind == "coefficients" else sources())
        varied.x.array[:] = own
        name = "coefficients" if kind == "coefficients" else "sources"
        found, answers = fast(**{name: torch.tensor(np.array(given))}).numpy(), []
        promise = promise_of(tolerance, 0.005 if kind == "coefficients" else 0.05)
        for u, values in zip(found, drawn, strict=True):
            varied.x.array[:] = values
            answers.append(solution(problem, u, *promise, fast.method, fast.steps))
        varied.x.array[:] = own
        return answers

    def gradient():
        f = torch.tensor(sources()[: s.owned], requires_grad=True)
        direct, free = problem.direct()[0], ~gathered(problem.constrained()[: s.owned])
        weights = problem.mass @ gathered(problem.smooth(s.points[: s.owned]))
        weights, first = direct.without_null(weights), COMM.exscan(s.owned) or 0
        (fast(f) @ torch.tensor(weights[first : first + s.owned])).backward()
        adjoint = direct.solve(free * weights, transposed=True)
        u, *excusable = (problem.mass @ each for each in (adjoint.u, *adjoint.excusable))
        found = gathered(f.grad.numpy())
        if problem.null().size:
            # A constant source changes nothing, so the gradient's part along it is a convention.
            volumes = problem.mass @ np.ones(len(u))
            found, u = (each - volumes * each.sum() / volumes.sum() for each in (found, u))
        return [Answer(found, Truth(u, excusable), tolerance or 0.05, ("size",), fast.method)]

    if kind == "readings":
        chosen = rng.random(len(problem.mass.diagonal())).argsort()[:4]
        first = COMM.exscan(s.owned) or 0
        picks = 1.0 * (chosen[:, None] == first + np.arange(s.owned))
        observe = fast.observe(
            sparse.csr_array(np.pad(picks, ((0, 0), (0, len(s.points) - s.owned))))
        )

    def readings():
        found, (direct, b) = observe(torch.tensor(sources())).numpy(), problem.direct()
        u, excusable = direct.solve(b)
        volumes = problem.mass @ np.ones(len(u))
        u = u - (volumes @ u / volumes.sum() if problem.null().size else 0)
        level = problem.level(u)
        return [
            Answer(
                found[[i]] - level, Truth(u[[j]] - level, [each[[j]] for each in excusable]),
                tolerance or 0.005, ("size",), fast.method,
            )
            for i, j in enumerate(chosen)
        ]  # fmt: skip

    return {"gradient": gradient, "readings": readings}.get(kind, rows)


class Entry(NamedTuple):
    """A way in, and the families of elements that it serves."""

    start: Callable
    families: tuple[str, ...]


_SCALAR = ("P", "DG", "volumes")
_ALL = (*_SCALAR, "vector", "species")
ENTRIES = {
    "attach": Entry(partial(through_ksp, kind="attach"), _ALL),
    "options": Entry(partial(through_ksp, kind="options"), _ALL),
    "PC": Entry(partial(through_ksp, kind="PC"), _ALL),
    "PoissonProblem": Entry(finite_volumes, ("volumes",)),
    "predict": Entry(partial(predict, has_tolerance=False), _SCALAR),
    "tolerance": Entry(partial(predict, has_tolerance=True), _SCALAR),
    "solve": Entry(solve, _SCALAR),
    "sources": Entry(partial(batch, kind="sources"), _SCALAR),
    "coefficients": Entry(partial(batch, kind="coefficients"), _SCALAR),
    "gradient": Entry(partial(batch, kind="gradient"), _SCALAR),
    "observe": Entry(partial(batch, kind="readings"), _SCALAR),
}
