"""Adaptive set-up: measure a basis on probe problems, and improve it while it is poor."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.adapters.discretisation import Discretisation
from npsolver_fenics.basis.aggregates import Aggregates
from npsolver_fenics.basis.jumps import cut_at_jumps
from npsolver_fenics.multilevel.backend import Block
from npsolver_fenics.multilevel.refined import corrections
from npsolver_fenics.nn.galerkin import GalerkinModel
from npsolver_fenics.surrogate.coarse_space import CoarseSpace, most_modes
from npsolver_fenics.surrogate.placement import Placement
from npsolver_fenics.surrogate.solution_map import SolutionMap

# Both by dimension. A basis whose probes come out worse than this is improved.
_GOOD_ENOUGH = {2: 0.007, 3: 0.02}
_IMPROVED_MOST = {2: 6000, 3: 3600}
# What extra cycles bring the probes down to, after the operator has changed.
_REFINED = 0.002


class Checked(NamedTuple):
    """A map and what its probes showed.

    Attributes:
        error: The worst relative error, estimated.
        calibration: The most error that was seen for each unit of the error indicator.
        cycles: Those that `SolutionMap.refine` was given.
    """

    coarse: CoarseSpace
    map: SolutionMap
    error: float
    calibration: float
    cycles: int = 0


class _Probe(NamedTuple):
    b: Block
    u: Block
    error: Block
    scale: float
    relative: float
    calibration: float


def adapt(
    host: Placement, first: CoarseSpace, model: GalerkinModel | None, modes: int | None
) -> Checked:
    """The first basis that passes its check, or else the best. Collective."""
    best = None
    for coarse in _candidates(host.system, first, model, modes):
        checked = check(host, coarse)
        if best is None or checked.error < best.error:
            best = checked
        if best.error <= _GOOD_ENOUGH[first.geometry.dimension]:
            break
    assert best is not None
    return best


def check(host: Placement, coarse: CoarseSpace) -> Checked:
    """Estimate the errors for a smooth source, a wavy one and the problem's data. Collective."""
    system, backend, predict = host.system, host.backend, SolutionMap(host, coarse)
    weights = system.equations.integrals * system.geometry.free
    unresolved = backend.column(weights * _unresolved(coarse.aggregates))
    data: list[tuple[Block, Tensor | None]] = [
        (load, None) for load in (unresolved, *_probe_loads(host))
    ]
    data.append((backend.column(system.load()), host.own_values()))
    host.hierarchy.current()
    missed, *probes = in_parallel(
        lambda each: _probe(host, predict, *each), data, system.comm.size == 1
    )
    # Only the probes that fail tell how failure looks. The first is made to, and its error more so.
    failures = [missed, _probe(host, predict, host.hierarchy.A.apply(missed.error))]
    failures += [probe for probe in probes if probe.relative > 0.02]
    error = max(probe.relative for probe in probes)
    return Checked(coarse, predict, error, max(probe.calibration for probe in failures))


def follow(host: Placement, last: Checked) -> Checked | None:
    """The basis of `last` on a new operator, with the cycles that it needs. Collective.

    None means that cycles do not converge, so that a new basis is needed.
    """
    predict, backend = SolutionMap(host, last.coarse), host.backend
    probes = [_probe(host, predict, _probe_loads(host)[1])]
    if (values := host.own_values()) is not None:
        probes.append(_probe(host, predict, backend.column(host.system.load()), values))
    worst, solver = max(probes, key=lambda probe: probe.relative), host.hierarchy.current()
    if worst.relative <= max(1.05 * last.error, _REFINED) and solver.cycle is not None:
        calibration = last.calibration / min(2 * solver.quality.lowest, 1.0)
        return Checked(last.coarse, predict, worst.relative, calibration)
    # The probe's own error is known to 3% only, and is measured anew when that is not enough.
    error = worst.error
    if worst.relative > 10 * _REFINED:
        rest = solver.error(worst.b, backend.axpy(backend.scaled(worst.u, 1.0), 1.0, error))
        error = backend.axpy(error, 1.0, rest)
    residual = solver.A.residual(worst.b, worst.u)
    for cycles, (x, _) in enumerate(corrections(solver, residual, False), 1):
        left = np.sqrt(backend.squares(host.weights, x, error))[0] / worst.scale
        if left <= _REFINED:
            predict.refine(solver, cycles)
            return Checked(last.coarse, predict, left, 1 / max(solver.quality.lowest, 0.02), cycles)
    return None


def _probe(host: Placement, predict: SolutionMap, b: Block, values: Tensor | None = None) -> _Probe:
    backend, (u, indicator) = host.backend, predict.of_load(b)
    if values is not None:
        lifted = predict.of_boundary(values, 1)
        u, indicator = backend.axpy(u, 1.0, lifted.u), indicator + lifted.indicator
        b = backend.axpy(host.boundary_load(values, 1), 1.0, b)
    error = host.hierarchy.current().error(b, u)
    size = np.nan_to_num(host.norms(error)[0], nan=np.inf)
    scale = host.scales(backend.axpy(backend.scaled(u, 1.0), 1.0, error), values)[0]
    relative = size / scale if 0 < scale < np.inf else (np.inf if size else 0.0)
    return _Probe(b, u, error, scale, relative, size / indicator[0] if indicator[0] else 0.0)


def _probe_loads(host: Placement) -> list[Block]:
    def make() -> list[Block]:
        system, comm = host.system, host.system.comm
        points, volumes = system.geometry.points, system.geometry.volumes
        total = comm.allreduce(volumes.sum())
        x = points - comm.allreduce(volumes @ points) / total
        x /= np.sqrt(comm.allreduce((volumes @ x**2).sum()) / total) or 1.0
        smooth = 1 + np.sin(x @ [0.9, 0.5, 0.7])
        wavy = np.sin(x @ [2.9, -1.3, 1.1] + 1) + np.sin(x @ [-1.1, -2.3, 1.9] + 2)
        weights = system.equations.integrals * system.geometry.free
        return [host.backend.column(weights * source) for source in (smooth, wavy)]

    return host.kept("probes", make)


def _unresolved(aggregates: Aggregates) -> np.ndarray:
    """Noise, and random values on the aggregates less the mean of their neighbours'."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=len(aggregates))
    for _ in range(2):
        values -= aggregates.adjacency @ values / np.maximum(aggregates.adjacency.sum(axis=1), 1)
    return values[aggregates.labels] + rng.normal(size=len(aggregates.labels))


def _candidates(
    system: Discretisation, coarse: CoarseSpace, model: GalerkinModel | None, modes: int | None
) -> Iterator[CoarseSpace]:
    """Ever better and dearer bases: as it is, then cut at jumps and smoothed, then larger."""
    geometry, A = system.geometry, system.equations.rows
    most = min(modes or _IMPROVED_MOST[geometry.dimension], most_modes(A.width))
    yield coarse
    cut = cut_at_jumps(geometry, A, most // 2)
    if cut is not None:
        coarse = CoarseSpace.of(geometry, cut, coarse.requested, model)
    elif coarse.cells_per_spacing > 8 and coarse.requested < 0.8 * most:
        # On so fine a mesh, more modes cost less than sweeps.
        yield (coarse := CoarseSpace.of(geometry, A, min(3 * coarse.requested, most), model))
    while True:
        # A sweep reaches one unknown further; together they should reach the next centre.
        reaches = np.array([0.7, 1.4]) * (coarse.cells_per_spacing + 2)
        for sweeps in np.unique(np.clip(reaches, 3, 16).astype(int)):
            yield coarse.swept(A, int(sweeps))
        if coarse.requested > 0.8 * most:
            return
        coarse = CoarseSpace.of(geometry, cut or A, min(3 * coarse.requested, most), model)
