"""Refuse, by name, the finite-element problems that the surrogate cannot serve."""

from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.fv.pieces import sum_by_piece
from npsolver_fenics.linalg.rows import LocalRows, anywhere
from npsolver_fenics.multilevel.equations import Equations

# The skew part of a row over its symmetric part is about the cell's Péclet number.
_LARGEST_SKEW = 0.3
_HIGHEST_DEGREE = 4
_LARGEST_PENALTY = 1e11


def check_space(space: fem.FunctionSpace) -> None:
    """Raise unless the space is one real scalar field of Lagrange elements."""
    element = space.ufl_element()
    if element.is_mixed:
        raise ValueError("the surrogate serves one scalar field, not a mixed space")
    if space.value_shape:
        raise ValueError(
            f"the surrogate serves one scalar field, not a vector space, {space.value_shape}"
        )
    if space.component():
        raise ValueError("the surrogate serves a whole space, not a subspace: collapse it")
    if element.element_family != basix.ElementFamily.P or element.degree > _HIGHEST_DEGREE:
        raise ValueError(
            f"the surrogate serves Lagrange elements up to degree {_HIGHEST_DEGREE}, "
            f"not {element.family_name}{element.degree}"
        )
    if space.mesh.topology.dim not in (2, 3):
        raise ValueError(
            f"the surrogate serves 2D and 3D meshes, not {space.mesh.topology.dim}D ones"
        )


def check_problem(
    problem: LinearProblem, source: fem.Function | None, coefficient: fem.Function | None
) -> None:
    """Raise unless the surrogate can serve the problem, with these Functions of it replaced."""
    if any(kind.__module__.startswith("dolfinx_mpc") for kind in type(problem).__mro__):
        raise ValueError(
            "the surrogate does not serve a dolfinx_mpc problem: it would ignore its multi-point "
            "constraints, such as periodic ones"
        )
    if isinstance(problem.u, Sequence):
        raise ValueError("the surrogate serves one scalar field, not a mixed (block) problem")
    if np.issubdtype(problem.u.dtype, np.complexfloating):
        raise ValueError("the surrogate serves real scalars, not complex ones")
    check_space(space := problem.u.function_space)
    forms = {"a": problem.a, "L": problem.L}
    for role, function, home, other in (
        ("source", source, "L", "a"),
        ("coefficient", coefficient, "a", "L"),
    ):
        if function is None:
            continue
        if not isinstance(function, fem.Function):
            raise TypeError(f"{role} must be a Function in {home}, not a {type(function).__name__}")
        if function.function_space.value_shape or function.function_space.mesh is not space.mesh:
            raise ValueError(f"{role} must be a scalar Function on the problem's own mesh")
        name = f"the Function given as {role}="
        if function._cpp_object not in forms[home]._cpp_object.coefficients:
            raise ValueError(f"{name} does not appear in the problem's form {home}")
        if function._cpp_object in forms[other]._cpp_object.coefficients:
            raise ValueError(
                f"{name} appears in the form {other}, and a batch replaces it only in {home}"
            )


def check_entries(A: LocalRows, free: np.ndarray, name: str) -> None:
    """Raise unless the entries are finite, and the diagonal of `free` rows positive. Collective."""
    with raise_together(A.comm):
        if not np.isfinite(A.matrix.data.sum()):
            raise ValueError(f"{name} is NaN or infinite")
        if (A.matrix.diagonal()[free] <= 0).any():
            raise ValueError(
                f"{name} has a diagonal entry that is not positive: the surrogate needs "
                "a(u, v) = ∫ k ∇u·∇v + ... with k > 0"
            )


def check_diffusion(A: LocalRows, tolerated_share: float = 0.0) -> None:
    """Raise if convection dominates more than the `tolerated_share` of A's rows. Collective."""
    values, mirrored = A.matrix.data, A.transposed_values()
    skew, even = (_absolute_sums(A, part) for part in (values - mirrored, values + mirrored))
    skew /= np.maximum(even, 1e-300)
    if A.comm.allreduce(np.sum(skew > _LARGEST_SKEW)) > tolerated_share * A.width:
        raise ValueError(
            "the operator is convection-dominated (its skew part reaches "
            f"{A.comm.allreduce(skew.max(initial=0), MPI.MAX):.2g} times its symmetric part), and "
            "the surrogate serves diffusion and reaction"
        )


def check_penalty(equations: Equations) -> None:
    """Raise if a boundary term is so large that its rounding hides the error inside. Collective."""
    A, free = equations.rows, ~equations.constrained
    parts = (
        A.apply(np.ones(A.size))[free & equations.boundary],
        A.matrix.diagonal()[free & ~equations.boundary],
    )
    penalty, inside = (A.comm.allreduce(part.max(initial=0), MPI.MAX) for part in parts)
    if 0 < _LARGEST_PENALTY * inside < penalty:
        raise ValueError(
            f"a boundary term is {penalty / inside:.0e} times the matrix's entries inside, so "
            "that rounding hides the error there: use a DirichletBC, or a penalty under "
            f"{_LARGEST_PENALTY:.0e} times them"
        )


def classify(
    A: LocalRows, inner: np.ndarray, pieces: np.ndarray, count: int
) -> tuple[bool, bool, np.ndarray]:
    """Whether A is symmetric and definite, and whether it is singular on each piece. Collective.

    It counts as definite unless a negative reaction shows, in the sum of a piece or of both the
    rows and the columns that are `inner`; or a flow enters where no condition holds u.
    """
    comm, ones = A.comm, np.ones(A.size)
    rounding, sums = 2e-12 * A.matrix.diagonal(), A.apply(ones)
    x = 1 + np.arange(A.first, A.first + A.size) * 0.6180339887498949 % 1
    symmetric = not anywhere(comm, (np.abs(A.apply(x) - A.apply_transposed(x)) > rounding).any())
    negative = anywhere(comm, (inner & (sums < -rounding)).any())
    if not symmetric:
        columns = A.apply_transposed(ones)
        negative = negative and anywhere(comm, (inner & (columns < -rounding)).any())
        # Such a flow takes ∫ |β·n| u² / 2 from the energy, which tells from a Péclet number of 2.
        inflow = comm.allreduce(np.maximum(-columns, 0) @ (np.abs(sums) <= rounding))
        negative = negative or inflow > comm.allreduce(A.matrix.diagonal().sum()) / A.width / 2
    totals = sum_by_piece(comm, pieces, count, np.c_[np.abs(sums) > rounding, sums + rounding])
    return symmetric, not (negative or (totals[:, 1] < 0).any()), totals[:, 0] == 0


def _absolute_sums(A: LocalRows, values: np.ndarray) -> np.ndarray:
    return A.with_values(np.abs(values)).matrix @ np.ones(A.matrix.shape[1])
