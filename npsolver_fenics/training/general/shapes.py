"""Random domains for the general weights: gmsh shapes and solids, and grids with parts cut away."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from npsolver_fenics.fv import boundary_geometry
from npsolver_fenics.mesh import read_mesh

Random = np.random.Generator

# How often gmsh may ask for a mesh size on the faces and in the body of a solid, for each cell
# wanted. Four hundred sound shapes asked at most five times on their faces.
_QUERIES_PER_CELL = 100


class Shape(NamedTuple):
    """A mesh, and its boundary facets side by side."""

    mesh: dolfinx.mesh.Mesh
    sides: list[np.ndarray]


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def direction(rng: Random, dimension: int) -> np.ndarray:
    """A random unit vector of three components, in the first `dimension` axes."""
    vector = np.pad(rng.normal(size=dimension), (0, 3 - dimension))
    return vector / np.linalg.norm(vector)


def gmsh_shape(rng: Random, dimension: int, cells: int) -> Shape:
    """About `cells` simplices on a shape with holes, notches, slits and arms; some are graded."""
    for _ in range(20):
        with _blank_gmsh() as gmsh:
            try:
                _draw(gmsh.model.occ, rng, dimension)
                _mesh(gmsh, rng, dimension, cells)
            except Exception:  # gmsh raises this bare type when parts touch awkwardly.
                continue
            if 0.4 < sum(map(len, gmsh.model.mesh.getElements(dimension)[1])) / cells < 2:
                data = read_mesh(gmsh.model, MPI.COMM_SELF)
                return Shape(
                    data.mesh, [data.facets(group.tag or 0) for group in data.facet_groups]
                )
    raise RuntimeError("gmsh could not mesh any of twenty random shapes")


def grid_shape(rng: Random, dimension: int, cells: int) -> Shape:
    """About `cells` squares or cubes of a box, less some random boxes, balls and cylinders."""
    extent = _extent(rng, dimension)
    counts = np.maximum(np.round(extent * (1.2 * cells) ** (1 / dimension)), 3).astype(int)
    kind = (
        dolfinx.mesh.CellType.quadrilateral if dimension == 2 else dolfinx.mesh.CellType.hexahedron
    )
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    box = create(MPI.COMM_SELF, [0 * extent, extent], counts, kind)
    everything = np.arange(counts.prod(), dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(box, dimension, everything)[:, :dimension]
    cut_by = np.zeros(len(x), int)
    for number in range(1, rng.integers(0, 6) + 1):
        centre = extent * np.where(
            rng.random(dimension) < 0.35, rng.integers(2, size=dimension), rng.random(dimension)
        )
        widths = np.array([log_uniform(rng, 0.04, 0.4) for _ in range(dimension)]) * extent.min()
        if round_off := rng.random() < (0.25 if dimension == 2 else 0.6):
            widths[:] = min(widths[0], 0.3 * extent.min())
        if dimension == 3 and rng.random() < 0.6:
            widths[rng.integers(3)] = np.inf
        inside = np.linalg.norm((x - centre) / widths, 2 if round_off else np.inf, axis=1) < 1
        if (inside | (cut_by > 0)).mean() < 0.5:
            cut_by[inside] = number
    mesh = dolfinx.mesh.create_submesh(box, dimension, everything[cut_by == 0])[0]

    # A side is a face of the box, the wall of a cut or, half the time, a flat run of such a wall.
    facets = boundary_geometry(mesh)
    index = np.zeros(counts + 2, int)
    index[tuple((x / extent * counts + 1).astype(int).T)] = cut_by
    beyond = (facets.centroids[:, :dimension] / extent * counts) + facets.normals[:, :dimension] / 2
    cut = index[tuple((beyond + 1).astype(int).T)]
    facing = np.round(facets.normals @ [1, 2, 3]).astype(int)
    labels = 7 * cut + facing * ((cut == 0) | (rng.random() < 0.5))
    return Shape(mesh, [facets.facets[labels == label] for label in np.unique(labels)])


def _extent(rng: Random, dimension: int) -> np.ndarray:
    """Sides of unit product; one box in five is long and thin."""
    extent = rng.uniform(0.7, 1.4, dimension)
    if rng.random() < 0.2:
        extent[rng.integers(dimension)] *= log_uniform(rng, 2, 30) ** rng.choice([-1 / 2, 1])
    return extent / extent.prod() ** (1 / dimension)


@contextmanager
def _blank_gmsh() -> Iterator[Any]:
    import gmsh

    if gmsh.isInitialized():
        raise RuntimeError("training needs gmsh to itself: call gmsh.finalize() first")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


def _draw(occ: Any, rng: Random, dimension: int) -> None:
    extent = np.pad(_extent(rng, dimension), (0, 3 - dimension))
    width = extent[:dimension].min()
    if rng.random() < 0.4:
        body = _box(occ, -extent / 2, extent)
    elif dimension == 3 and rng.random() < 0.2:
        body = [(3, occ.addSphere(0, 0, 0, 0.6))]
    else:
        body = _outline(occ, rng, extent)
    for _ in range(rng.integers(0, 7 if dimension == 2 else 4)):
        size = np.zeros(3)
        size[:dimension] = [log_uniform(rng, 0.08, 0.5) * width for _ in range(dimension)]
        kind = rng.choice(["round", "block", "slit", "arm"], p=[0.4, 0.3, 0.12, 0.18])
        if kind == "round" and dimension == 2:
            tool = [(2, occ.addDisk(0, 0, 0, size[0] / 2, size[0] / 2))]
        elif kind == "round" and rng.random() < 0.3:
            tool = [(3, occ.addSphere(0, 0, 0, size[0] / 2 + 0.05 * width))]
        elif kind == "round":
            tool = [(3, occ.addCylinder(-2, 0, 0, 4, 0, 0, size[0] / 2 + 0.03 * width))]
        else:
            if kind != "block":
                size[0] = rng.uniform(0.4, 1.2) * width
                size[1] = log_uniform(rng, 0.01 if kind == "slit" else 0.04, 0.15) * width
            tool = _box(occ, -size / 2, size)
        if rng.random() < 0.6:
            axis = direction(rng, 3) if dimension == 3 else (0, 0, 1)
            occ.rotate(tool, 0, 0, 0, *axis, rng.uniform(0, np.pi))
        place = rng.uniform(-0.5, 0.5, 3)
        if kind == "arm":
            place *= 0.5 / np.abs(place[:dimension]).max()
        occ.translate(tool, *(place * extent))
        body = (occ.fuse if kind == "arm" else occ.cut)(body, tool)[0]
        largest = max(body, key=lambda part: occ.getMass(*part))
        occ.remove([part for part in body if part != largest], recursive=True)
        body = [largest]
    occ.synchronize()


def _box(occ: Any, corner: np.ndarray, size: np.ndarray) -> list[tuple[int, int]]:
    return [
        (3, occ.addBox(*corner, *size)) if size[2] else (2, occ.addRectangle(*corner, *size[:2]))
    ]


def _outline(occ: Any, rng: Random, extent: np.ndarray) -> list[tuple[int, int]]:
    """A star-shaped polygon or blob, extruded if `extent` has a depth."""
    smooth = rng.random() < 0.4
    count = rng.integers(5 if smooth else 3, 9 if extent[2] else 16)
    angles = (np.arange(count) + rng.uniform(-0.3, 0.3, count)) * 2 * np.pi / count
    radii = 0.6 * (1 + rng.uniform(0, 0.6) * rng.uniform(-1, 1, count))
    points = [
        occ.addPoint(r * np.cos(angle) * extent[0], r * np.sin(angle) * extent[1], -extent[2] / 2)
        for r, angle in zip(radii, angles, strict=True)
    ]
    if smooth:
        curves = [occ.addSpline([*points, points[0]])]
    else:
        curves = [occ.addLine(points[i - 1], points[i]) for i in range(count)]
    face = [(2, occ.addPlaneSurface([occ.addCurveLoop(curves)]))]
    if not extent[2]:
        return face
    return [part for part in occ.extrude(face, 0, 0, extent[2]) if part[0] == 3]


def _mesh(gmsh: Any, rng: Random, dimension: int, cells: int) -> None:
    model = gmsh.model
    (body,) = model.getEntities(dimension)
    for _, side in model.getBoundary([body], oriented=False):
        model.addPhysicalGroup(dimension - 1, [side])
    simplex = {2: 0.43, 3: 0.2}[dimension]  # The measure of one of gmsh's cells of unit size.
    size = (model.occ.getMass(*body) / cells / simplex) ** (1 / dimension)
    graded = rng.random() < 0.35
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.5 * size if graded else size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size / 12)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    if graded:
        corners = model.getBoundary([body], combined=False, recursive=True)
        x, y, z = model.getValue(*corners[rng.integers(len(corners))], [])
        field = model.mesh.field.add("MathEval")
        radius = f"Sqrt((x - ({x:f}))^2 + (y - ({y:f}))^2 + (z - ({z:f}))^2)"
        finest = size * log_uniform(rng, 0.1, 0.5)
        model.mesh.field.setString(field, "F", f"{finest:f} + {2 * size:f} * {radius}")
        model.mesh.field.setAsBackgroundMesh(field)
    if dimension == 2:
        model.mesh.generate(2)
    else:
        _mesh_solid(gmsh, _QUERIES_PER_CELL * max(cells, 2000))


def _mesh_solid(gmsh: Any, most_queries: int) -> None:
    """Mesh in 3D, or raise once gmsh has asked for more than `most_queries` mesh sizes.

    Where a closed curved face bends too sharply, gmsh's triangles fold over. It then halves the
    face's edges and tries again, ten times, each far dearer than the last. Counting its queries
    stops that at the same point on any machine, and changes no mesh that stays within the count.
    """
    queries = 0

    def count(dim: int, _tag: int, _x: float, _y: float, _z: float, size: float) -> float:
        nonlocal queries
        queries += dim > 1
        if queries == most_queries:
            # The vast size cuts this attempt short, and the error prevents another.
            gmsh.option.setNumber("Mesh.MeshSizeFactor", 1e6)
            with suppress(Exception):
                gmsh.logger.write("too many attempts", "error")
        return size

    gmsh.model.mesh.setSizeCallback(count)
    gmsh.model.mesh.generate(3)
    if queries >= most_queries:
        raise RuntimeError("gmsh makes no progress on this shape")
