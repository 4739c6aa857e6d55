"""Unstructured meshes of a unit square or cube with a hole and a notch, cached between runs."""

import contextlib
import os
import zipfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import create_cell_partitioner
from npsolver_fenics._support.files import written_whole

# gmsh 4.15 gives this many nodes at this mesh size.
NODES, _SIZES = {2: 111_823, 3: 93_861}, {2: 0.00304, 3: 0.0198}
# Beyond this, a coarser mesh is refined: gmsh would take minutes.
_MOST_NODES = 300_000
_CENTRE, _RADIUS = (0.35, 0.4), 0.12


def notched_mesh(dimension: int, nodes: int) -> dolfinx.mesh.Mesh:
    """A mesh of simplices with about that many nodes. Collective."""
    comm, refinements = MPI.COMM_WORLD, 0
    size = _size(dimension, nodes)
    while size < _size(dimension, _MOST_NODES):
        size, refinements = 2 * size, refinements + 1
    x, cells = np.empty((0, dimension)), np.empty((0, dimension + 1), np.int64)
    with raise_together(comm):
        if comm.rank == 0:
            x, cells = _cached(dimension, float(f"{size:.4g}"))
    shape = "triangle" if dimension == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dimension,))
    partitioner = create_cell_partitioner(
        dolfinx.graph.partitioner(), dolfinx.mesh.GhostMode.shared_facet
    )
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner=partitioner)
    for _ in range(refinements):
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]
    return mesh


def on_left(x: np.ndarray) -> np.ndarray:
    """Which of (3, points) lie on the side x = 0."""
    return x[0] < 1e-9


def on_hole(x: np.ndarray) -> np.ndarray:
    """Which of (3, points) on the boundary lie on the wall of the hole."""
    return np.hypot(x[0] - _CENTRE[0], x[1] - _CENTRE[1]) < _RADIUS + 1e-6


def _size(dimension: int, nodes: int) -> float:
    # Nodes on the boundary add this many sizes to the width, as a fit to gmsh's counts shows.
    margin = 1.7 if dimension == 2 else 3.4
    across = (1 / _SIZES[dimension] + margin) * (nodes / NODES[dimension]) ** (1 / dimension)
    return 1 / (across - margin)


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "npsolver-fenics"


def _cached(dimension: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    path = _folder() / f"notched-{dimension}d-{size:g}.npz"
    damaged = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damaged), path.open("rb") as file, np.load(file) as arrays:
        return arrays["x"], arrays["cells"]
    x, cells = _meshed(dimension, size)
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_whole(path) as temporary:
            np.savez(temporary, x=x, cells=cells)
    return x, cells


def _meshed(dimension: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"this case needs gmsh ({error}); square and cube do not") from error
    if gmsh.isInitialized():
        raise ValueError("a built-in case needs gmsh to itself: call gmsh.finalize() first")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        if dimension == 2:
            whole = occ.addRectangle(0, 0, 0, 1, 1)
            hole = occ.addDisk(*_CENTRE, 0, _RADIUS, _RADIUS)
            notch = occ.addRectangle(0.7, 0.75, 0, 0.3, 0.25)
        else:
            whole = occ.addBox(0, 0, 0, 1, 1, 1)
            hole = occ.addCylinder(*_CENTRE, 0, 0, 0, 1, _RADIUS)
            notch = occ.addBox(0.7, 0.75, 0, 0.3, 0.25, 1)
        occ.cut([(dimension, whole)], [(dimension, hole), (dimension, notch)])
        occ.synchronize()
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
