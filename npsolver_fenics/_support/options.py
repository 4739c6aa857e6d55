"""PETSc options: hypre's tuned settings, and a way to hold options in the database for a while."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_BOOMER = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}
HYPRE = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMER.items()}


@contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """The options stand under a prefix, which nothing else uses, until the block ends.

    Multigrid reads some of them only when it is set up.
    """
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
