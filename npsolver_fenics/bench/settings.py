"""Which classical solvers the surrogate is held against, and the settings that each may try."""

from collections.abc import Collection, Iterator
from importlib import import_module
from typing import Any, NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from npsolver_fenics._support.options import HYPRE

Options = dict[str, Any]
# From this size on, peers without a coarse level and unblocked factorisations are far behind.
LARGE = 15_000
AGGRESSIVE = "pc_hypre_boomeramg_agg_nl"
# Direct solvers outside PETSc: the module, a name that it must have, and its package.
_LIBRARIES = {
    "CHOLMOD": ("sksparse.cholmod", "CholeskyFactor", "scikit-sparse 0.5"),
    "PARDISO": ("pypardiso", "PyPardisoSolver", "pypardiso"),
}
# Past this many unknowns in 3D, one factorisation takes a minute and gigabytes.
_TOO_LARGE_TO_FACTORISE = 200_000
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}


class Operator(NamedTuple):
    """A matrix as the peers get it.

    Attributes:
        preconditioned, factorised: The invertible matrices that multigrid and factors are made of.
        dimension: The mesh's, which tells whether factors are cheap.
    """

    A: PETSc.Mat
    preconditioned: PETSc.Mat
    factorised: PETSc.Mat
    dimension: int
    symmetric: bool = True
    definite: bool = True


def missing_peers(comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, str]:
    """The peers that cannot run here, each with the reason."""
    missing = {
        name: "this PETSc was built without it"
        for name in ("hypre", "MUMPS")
        if not PETSc.Sys.hasExternalPackage(name.lower())
    }
    for name, (module, needed, package) in _LIBRARIES.items():
        if comm.size > 1:
            missing[name] = "it runs on one rank only"
            continue
        try:
            getattr(import_module(module), needed)
        except (ImportError, AttributeError):
            missing[name] = f"{package} is not installed"
    return missing


def is_wanted(name: str, only: Collection[str]) -> bool:
    """Whether the name holds a word of `only`, or there is none."""
    return not only or any(word.lower() in name.lower() for word in only)


def is_multigrid(name: str) -> bool:
    """Whether the peer of this name is hypre or GAMG."""
    return name.endswith(("hypre", "GAMG"))


def is_krylov(name: str) -> bool:
    """Whether the peer of this name is a Krylov method with a preconditioner."""
    return " + " in name


def settings(
    operator: Operator, only: Collection[str] = (), *, changing: bool = False, jacobi: bool = False
) -> Iterator[tuple[str, list[Options]]]:
    """Each peer's name, with the settings of which the fastest counts.

    Args:
        only: Words, one of which a name must hold. They also bring back a hopeless peer.
        changing: Whether the matrix changes at each solve.
        jacobi: Whether Jacobi and ICC have a chance at any size, as they have near a mass matrix.
    """
    small = operator.A.getSize()[0] < LARGE
    for name, choices, promising in _every_peer(operator, changing, jacobi):
        if is_wanted(name, only) and (promising or small or only):
            yield name, choices


def _every_peer(
    operator: Operator, changing: bool, jacobi: bool
) -> Iterator[tuple[str, list[Options], bool]]:
    comm = operator.A.comm.tompi4py()
    missing, serial = missing_peers(comm), comm.size == 1
    symmetric = operator.symmetric and operator.definite
    # Only from the right can GMRES stop at the true residual.
    gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_pc_side": "right"}
    krylov, method = ({"ksp_type": "cg"}, "CG") if symmetric else (gmres, "GMRES")
    if operator.definite:
        if "hypre" not in missing:
            # PETSc coarsens each component of a blocked matrix by itself.
            boomer = [krylov | HYPRE | {AGGRESSIVE: levels} for levels in (0, 1)]
            yield f"{method} + hypre", boomer, True
        gamg = _gamg_settings(changing, blocked=operator.A.getBlockSize() > 1)
        yield f"{method} + GAMG", [krylov | {"pc_type": "gamg"} | each for each in gamg], True
        yield f"{method} + Jacobi", [krylov | {"pc_type": "jacobi"}], jacobi
        incomplete = {"pc_type": "icc"} if serial else {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        yield f"{method} + ICC", [krylov | incomplete], jacobi

    name = ("" if changing else "stored ") + ("Cholesky" if symmetric else "LU")
    direct = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    # Factorisations that are not supernodal take many minutes on a large 3D mesh.
    cheap = operator.dimension < 3 or operator.A.getSize()[0] < LARGE
    affordable = cheap or operator.A.getSize()[0] < _TOO_LARGE_TO_FACTORISE
    cholmod = symmetric and "CHOLMOD" not in missing
    if cholmod:
        orders = ("default", "metis") if cheap and not changing else ("metis",)
        factors: list[Options] = [{"order": order, "supernodal_mode": "auto"} for order in orders]
        if cheap and not changing:
            factors.append({"order": "metis", "supernodal_mode": "simplicial"})
        yield f"{name} (CHOLMOD)", factors, affordable
    if "PARDISO" not in missing:
        yield f"{name} (PARDISO)", [{"matrix_type": 2 if symmetric else 11}], affordable
    if "MUMPS" not in missing:
        mumps = direct | {"pc_factor_mat_solver_type": "mumps"}
        yield f"{name} (MUMPS)", [mumps], affordable and not (changing and cholmod)
    if serial and cheap:
        yield name, [direct | {"pc_factor_mat_ordering_type": "nd"}], not cholmod


def _gamg_settings(changing: bool, blocked: bool) -> list[Options]:
    # Without a threshold, aggregates straddle jumps in k.
    strong = _SOR | {"pc_gamg_threshold": 0.02}
    if changing:
        kept, renewed = ({"pc_gamg_reuse_interpolation": reuse} for reuse in (True, False))
        return [kept, _SOR | kept, _SOR | renewed, strong | renewed]
    if blocked:
        return [_SOR | {"pc_gamg_threshold": 0.01}, _SOR | {"pc_gamg_threshold": 0.04}, {}]
    return [_SOR, _SOR | {"pc_gamg_threshold": 0.01, "pc_gamg_aggressive_coarsening": 0}, {}]
