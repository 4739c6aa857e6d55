"""Unstructured meshes of the benchmark's shapes, cached between runs."""

import contextlib
import math
import os
import zipfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from numpy.polynomial import Polynomial

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import create_cell_partitioner
from npsolver_fenics._support.files import written_whole
from npsolver_fenics.bench.shapes import SHAPES

# gmsh 4.15 gives this many nodes at this mesh size on the notched shape.
NODES, _SIZES = {2: 111_823, 3: 93_861}, {2: 0.00304, 3: 0.0198}
# Beyond this, a coarser mesh is refined: gmsh would take minutes.
_MOST_NODES = 300_000


def mesh_of(shape: str, dimension: int, nodes: int) -> dolfinx.mesh.Mesh:
    """A mesh of simplices with about that many nodes. Collective."""
    comm, (size, refinements) = MPI.COMM_WORLD, _plan(shape, dimension, nodes)
    x, cells = np.empty((0, dimension)), np.empty((0, dimension + 1), np.int64)
    with raise_together(comm):
        if comm.rank == 0:
            x, cells = _cached(shape, dimension, size)
    cell = "triangle" if dimension == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
    partitioner = create_cell_partitioner(
        dolfinx.graph.partitioner(), dolfinx.mesh.GhostMode.shared_facet
    )
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner=partitioner)
    for _ in range(refinements):
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]
    return mesh


def prepare(shape: str, dimension: int, nodes: int) -> None:
    """Put the mesh into the cache, so that `mesh_of` need not wait for gmsh."""
    _cached(shape, dimension, _plan(shape, dimension, nodes)[0])


def _plan(shape: str, dimension: int, nodes: int) -> tuple[float, int]:
    """The size of the cells that gmsh makes, and how often they are then refined."""
    size, refinements = _size(shape, dimension, nodes), 0
    while size < _size(shape, dimension, _MOST_NODES):
        size, refinements = 2 * size, refinements + 1
    return float(f"{size:.4g}"), refinements


def _size(shape: str, dimension: int, nodes: int) -> float:
    # Nodes on the boundary add this many sizes to each side, as a fit to gmsh's counts shows.
    margin = 1.7 if dimension == 2 else 3.4

    def count(name: str) -> Polynomial:
        """What the number of nodes is proportional to, as a polynomial in 1 / size."""
        sides = (Polynomial([margin, side]) for side in SHAPES[name].extents[dimension])
        return math.prod(sides, start=Polynomial(SHAPES[name].fill))

    wanted = count("notched")(1 / _SIZES[dimension]) * nodes / NODES[dimension]
    return float(1 / (count(shape) - wanted).roots().real.max())


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "npsolver-fenics"


def _cached(shape: str, dimension: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    path = _folder() / f"{shape}-{dimension}d-{size:g}.npz"
    damaged = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damaged), path.open("rb") as file, np.load(file) as arrays:
        return arrays["x"], arrays["cells"]
    x, cells = _meshed(shape, dimension, size)
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_whole(path) as temporary:
            np.savez(temporary, x=x, cells=cells)
    return x, cells


def _meshed(shape: str, dimension: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"this case needs gmsh ({error}); square and cube do not") from error
    if gmsh.isInitialized():
        raise ValueError("a built-in case needs gmsh to itself: call gmsh.finalize() first")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        SHAPES[shape].draw(gmsh.model.occ, SHAPES[shape].extents[dimension])
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.Algorithm3D", SHAPES[shape].algorithm)
        for bound in ("Min", "Max"):
            gmsh.option.setNumber(f"Mesh.MeshSize{bound}", size)
        gmsh.model.mesh.generate(dimension)
        tags, x, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElements(dimension)[2][0]
    finally:
        gmsh.finalize()
    numbers = np.zeros(int(tags.max()) + 1, np.int64)
    numbers[tags] = np.arange(len(tags))
    return x.reshape(-1, 3)[:, :dimension].copy(), numbers[corners].reshape(-1, dimension + 1)
