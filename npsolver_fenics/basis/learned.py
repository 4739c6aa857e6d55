"""The basis of round bumps, as one pass of the network shapes it."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from npsolver_fenics._support.threads import in_parallel
from npsolver_fenics.basis.aggregates import Aggregates
from npsolver_fenics.basis.extension import Extension
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.basis.inference import TOKEN_SAMPLE, Network
from npsolver_fenics.basis.network_input import gain, network_input
from npsolver_fenics.linalg.rows import LocalRows, summed
from npsolver_fenics.multilevel.basis import Basis
from npsolver_fenics.multilevel.parameters import BUMPS, SIZES
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.nn.galerkin import BasisShape, GalerkinInputs, read_out

# The read-out takes so many points at a time, whose tensors then stay in the cache.
_READ_OUT = 8192


class Bumps(NamedTuple):
    """Φ and what goes with it. It depends on the mesh and its boundary; on k for a contrast model.

    Attributes:
        rows: (n, m) this rank's rows. Their sums are 0 on a Dirichlet facet, and 1 away from it.
        order: (m,) the modes in an order in which neighbours are close.
    """

    rows: sparse.csr_array
    order: np.ndarray
    aggregates: Aggregates
    extension: Extension


def learned_basis(geometry: Geometry, graph: LocalRows, modes: int, model: Network | None) -> Bumps:
    """About `modes` modes that keep to the graph's links. No model is zero output. Collective."""
    described = network_input(geometry, graph, modes, model is not None and model.contrast)
    comm, n = graph.comm, len(geometry.points)
    aggregates = described.partition.aggregates
    shape = BasisShape(torch.zeros(n, device="cpu"), torch.zeros(n, 9, device="cpu"))
    if model is not None:
        _fill_shape(shape, model, described.inputs, comm)
    factor = gain(described.clearance, shape.steepness).numpy().astype(np.float64)
    rows = described.partition.tilted(geometry.points, factor, shape.tilt.numpy())
    order = reverse_cuthill_mckee(aggregates.adjacency, symmetric_mode=True)
    return Bumps(rows, order, aggregates, described.extension)


def _fill_shape(
    shape: BasisShape, model: Network, inputs: GalerkinInputs, comm: MPI.Intracomm
) -> None:
    scalars, n = inputs.scalars.numpy(), len(inputs.scalars)
    sample = scalars[:: max(comm.allreduce(n) // TOKEN_SAMPLE, 1)]
    outputs = model.conditioned(sample, inputs.patches.numpy(), lambda sums: summed(comm, sums))
    piece, size = model.piece, -(-_READ_OUT // model.piece) * model.piece

    def fill(first: int) -> None:
        rows, starts = slice(first, first + size), range(first, min(first + size, n), piece)
        found = np.concatenate([outputs(scalars[start : start + piece]) for start in starts])
        shape.steepness[rows], shape.tilt[rows] = read_out(
            torch.from_numpy(found), inputs.vectors[rows]
        )

    in_parallel(fill, range(0, n, size), model.on_host and n >= SIZES.threaded)


def bump_basis(
    geometry: Geometry, rows: LocalRows, model: Network | None, modes: int | None, use: str
) -> Basis:
    """Round bumps for a `use`, of the usual number unless `modes` is given. Collective."""
    dimension, usual = geometry.dimension, usual_modes(rows.width, geometry.dimension, use)
    with torch.device("cpu"):
        bumps = learned_basis(geometry, rows, min(modes or usual, most_modes(rows.width)), model)
    prolongator = Prolongator(rows.comm, bumps.rows, bumps.order.copy)
    extension, labels = bumps.extension, bumps.aggregates.labels

    @cache
    def lift() -> list[LocalRows]:
        near = sparse.diags_array((1 - prolongator.row_sums()) * geometry.free) @ extension.spread
        # Each rank summarises only the facets that its own unknowns read.
        read = np.flatnonzero(np.bincount(near.indices, minlength=near.shape[1]))
        summary = LocalRows(comm, extension.summary[read], len(geometry.facets.rows))
        return [summary, LocalRows(MPI.COMM_SELF, near[:, read], len(read))]

    comm, links = rows.comm, (rows.width / max(prolongator.modes, usual)) ** (1 / dimension)
    steps = max(round(BUMPS.steps_per_link[dimension - 2] * links), 3)
    name = "untrained" if model is None else "learned"
    return Basis(prolongator, name, labels, 0, steps, BUMPS.pass_steps[dimension - 2], lift)


def usual_modes(unknowns: int, dimension: int, use: str = "one pass") -> int:
    """The default number of bumps. It grows continuously with the number of unknowns."""
    which = dimension - 2
    enough = max(BUMPS.enough_modes[which], unknowns / BUMPS.unknowns_per_mode[which])
    if dimension == 3 and use == "coefficients":
        enough /= 2  # Each coefficient pays for a factorisation, which in 3D is dear.
    elif dimension == 2 and use != "one pass":
        enough = unknowns
    per_root = BUMPS.cycle_modes_per_root[which] if use == "cycles" else BUMPS.modes_per_root
    return min(int(min(per_root * unknowns**0.5, enough)), most_modes(unknowns))


def most_modes(unknowns: int) -> int:
    """A tenth of the unknowns; but a tiny mesh needs more, and can afford them."""
    return max(unknowns // BUMPS.fewest_unknowns, min(BUMPS.fewest_modes, max(unknowns // 3, 1)))
