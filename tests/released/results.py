"""What a weight file computes on a small case, as arrays that two releases can compare."""

import hashlib
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import sparse

import npsolver_fenics as nps
from npsolver_fenics.basis.geometry import BoundaryFacets, Geometry
from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.learned import learned_basis
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.nn import DirectModel
from npsolver_fenics.training import paper_cases

MODES = 16


def checksum(model):
    """SHA-256 of the names, types, shapes and values of a model's tensors."""
    digest = hashlib.sha256()
    for name, tensor in sorted(model.state_dict().items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def result(model):
    """A direct model's prediction, or the basis that general weights shape."""
    if isinstance(model, DirectModel):
        return _prediction(model)
    _, geometry, links = stored_mesh(model.config.dimension)
    matrix = _two_materials(geometry, links.matrix)
    return learned_basis(geometry, matrix, MODES, Network.of(model)).rows.toarray()


def stored_mesh(dimension):
    """The arrays that release 0.1.0 kept of a mesh, its geometry, and its graph.

    The mesh is kept as arrays, so DOLFINx's numbering plays no part.
    """
    kept = np.load(Path(__file__).parent / "0.1.0" / f"basis-{dimension}d.npz")
    facets = BoundaryFacets(
        *(kept[key] for key in ("centroids", "normals", "areas", "rows", "fixed"))
    )
    geometry = Geometry(dimension, kept["points"], kept["volumes"], kept["free"], facets)
    links = sparse.csr_array((np.ones(len(kept["columns"])), kept["columns"], kept["starts"]))
    return kept, geometry, LocalRows(MPI.COMM_SELF, links, links.shape[0])


def _two_materials(geometry, links):
    """A network of resistors on the links, in which half of the points conduct 50 times better."""
    slant = geometry.points @ [1.0, 0.618, 0.382]
    k = np.where(slant > np.median(slant), 50.0, 1.0)
    i, j = links.nonzero()
    conductance = 2 / (1 / k[i] + 1 / k[j]) * (i != j)
    diagonal = np.where(geometry.free, np.bincount(i, conductance), 1)
    values = np.where(i == j, diagonal[i], -conductance * (geometry.free[i] & geometry.free[j]))
    matrix = sparse.csr_array((values, links.indices, links.indptr))
    return LocalRows(MPI.COMM_SELF, matrix, len(k))


def _prediction(model):
    """On the first test problem of the model's task, in the order of the cells' positions."""
    problem = next(paper_cases(model.config.task, resolution=12, draws=1)).problem
    with warnings.catch_warnings(action="ignore", category=nps.AccuracyWarning):
        u = nps.Surrogate(problem, model, device="cpu").predict()
    return u.x.array[np.lexsort(problem.system.centroids.round(6).T)]
