"""`options`: the solver as a dict of PETSc options."""

import weakref
from itertools import count
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from npsolver_fenics.petsc.matrix import Choices
from npsolver_fenics.petsc.unknowns import mesh_of

if TYPE_CHECKING:
    from torch import nn

# PETSc's options hold only text, so one of them holds a key to the space, its mesh and the model.
# An entry keeps neither space nor mesh alive, and goes with the mesh.
_entries: dict[str, tuple[weakref.ref, weakref.ref, Any]] = {}
_keys = (f"mesh{number}" for number in count())


def options(
    where: fem.FunctionSpace | Mesh | None = None,
    *,
    rtol: float = 1e-8,
    model: "str | PathLike[str] | nn.Module | None" = None,
    prefix: str = "",
) -> dict[str, str | float]:
    """PETSc options that choose the solver, for any package that takes a dict of them. Collective.

    They name flexible CG with `PC` as its preconditioner. For a matrix that does not suit CG, the
    KSP turns to GMRES by itself. Options merged in after these take their place.

    Args:
        where: The matrix's function space, or a mesh on which that space is then found. The network
            needs it to shape the basis, and elasticity for the rigid-body motions. With none, or
            for a matrix that fits no space on the mesh, the basis is algebraic.
        rtol: The KSP's relative tolerance. It applies to the preconditioned residual, which is
            about the error of the solution. Where the steps converge slowly that residual
            understates the error, so a solve goes on to as little as a ninth of `rtol`.
        model: As for `Surrogate`.
        prefix: Goes before each key, such as ``"fieldsplit_p_"``.
    """
    if where is not None and not isinstance(where, fem.FunctionSpace | Mesh):
        hints = [name for name in ("function_space", "mesh") if hasattr(where, name)]
        raise TypeError(
            f"where must be a FunctionSpace or a Mesh, not a {type(where).__name__}"
            + (f"; pass its .{hints[0]}" if hints else "")
        )
    check_fraction("rtol", rtol)
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be a string, not {prefix!r}")
    Choices(where, model).check()
    chosen: dict[str, str | float] = {
        "ksp_type": "fcg",
        "ksp_rtol": float(rtol),
        # The cycle varies only by rounding, so one earlier direction does as well as PETSc's 30.
        "ksp_fcg_mmax": 1,
        "pc_type": "python",
        "pc_python_type": "npsolver_fenics.PC",
        "pc_npsolver_single_precision": "true",
        "pc_npsolver_replace_fcg": "true",
    }
    if where is not None:
        chosen["pc_npsolver_where"] = _key_for(where, model)
    return {prefix + key: value for key, value in chosen.items()}


def choices_under(key: str) -> Choices:
    """What `options` was given. A space that has been freed is looked for on its mesh."""
    if key not in _entries:
        return Choices()
    where, mesh, model = _entries[key]
    return Choices(mesh() if where() is None else where(), model)


def check_fraction(name: str, value: float) -> None:
    """Raise unless the value is a number between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")


def _key_for(where: fem.FunctionSpace | Mesh, model: Any) -> str:
    for key, (known, _, known_model) in list(_entries.items()):
        if known() is where and known_model == model:
            return key
    key, mesh = next(_keys), mesh_of(where)
    _entries[key] = weakref.ref(where), weakref.ref(mesh), model
    weakref.finalize(mesh, _entries.pop, key)
    return key
