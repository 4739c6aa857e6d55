"""Refuse, by name, the finite-element problems that the surrogate cannot serve."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

# The highest degree that the tests cover.
_HIGHEST_DEGREE = 4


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
