"""Warn of a solution that breaks the maximum principle, or whose level rounding decides."""

from mpi4py import MPI

import numpy as np

from npsolver_fenics.errors import warn_of_accuracy
from npsolver_fenics.fv.conditions import BoundaryKind
from npsolver_fenics.fv.geometry import Floats
from npsolver_fenics.fv.system import FiniteVolumeSystem

_TOLERATED = 0.1  # of the range that u may have
_ROUNDING = 1e-8
_DOUBTFUL_LEVEL = 1e-4  # of the largest |u|


def warn_if_out_of_bounds(system: FiniteVolumeSystem, u: Floats) -> None:
    """Warn if the owned values `u` pass a bound that the true solution keeps. Collective.

    If c ≥ 0 and nothing heats, u lies below its highest Dirichlet or ambient value, or below zero
    where c pulls it there. If nothing cools, it likewise lies above the lowest.
    """
    if not system.dissipative or system.floating.any():
        return
    boundary = system.boundary
    held = boundary.kind != BoundaryKind.NEUMANN
    levels = np.append(boundary.values[held], np.zeros(int(system.reaction.any())))
    inputs = np.append(system.source, boundary.values[~held])
    extremes = np.array(
        [[(sign * x).max(initial=-np.inf) for x in (u, levels, inputs)] for sign in (1, -1)]
    )
    system.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    reached, bounds, pushes = extremes.T
    allowed = np.where(pushes > 0, np.maximum(reached, bounds), bounds).sum()
    slack = _TOLERATED * allowed + _ROUNDING * np.abs(reached).max()
    for side in np.flatnonzero((pushes <= 0) & (reached - bounds > slack)):
        sign, word = ((1, "above"), (-1, "below"))[side]
        warn_of_accuracy(
            f"u reaches {sign * reached[side]:.6g}, but with these data it cannot lie {word} "
            f"{sign * bounds[side] + 0.0:.6g}: the cells are too skewed or too coarse for the "
            "cell-centred scheme. Refine the mesh, or use scheme='mixed' (--scheme mixed)"
        )


def warn_if_level_is_lost(system: FiniteVolumeSystem, loads: Floats, u: Floats) -> None:
    """Warn if the rounding of the `loads`, f V, shifts a weakly held piece visibly. Collective.

    Its level is the net load over Σ (c V + h S), however nearly the loads cancel.
    """
    if not system.weak.any():
        return
    gross = system.piece_sums(np.abs(loads) + np.abs(system.boundary_load))[system.weak]
    shift = np.finfo(float).eps * np.abs(gross / system.piece_sums(system.holds())[system.weak])
    largest = system.comm.allreduce(float(np.abs(u).max(initial=0)), MPI.MAX)
    if shift.max() > _DOUBTFUL_LEVEL * largest:
        warn_of_accuracy(
            f"the level of u may be off by {shift.max():.2g}: the reaction and Robin terms that "
            "set it are so weak that the rounding of the sources counts. Differences of u are "
            "not affected. Leave those terms out to get the solution of zero mean"
        )
