"""Sources of given power at points, and the cells that they fall in."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.geometry import compute_distance_gjk
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics._support.compat import cell_nodes
from npsolver_fenics.fv.geometry import CellGeometry, Floats, Indices, describe_point

# Distances relative to a cell's radius. A curved surface passes its flat cells at a distance.
_TOUCHING, _OFF_A_SURFACE = 1e-6, 0.25


@dataclass(frozen=True, eq=False)
class PointSource:
    """f = `power` δ(x − `point`): a number or a `Constant`, per unit depth in 2D.

    The cell that holds the point gets the power; cells that meet there share it equally. Every
    rank names the same point. `name` is what messages call the source.
    """

    point: ArrayLike
    power: float | fem.Constant
    _: KW_ONLY
    name: str | None = None


class PointSources:
    """Point sources as a density on the owned cells, watched for changes. Collective to build."""

    def __init__(self, mesh: Mesh, cells: CellGeometry, sources: Iterable[PointSource]) -> None:
        self._sources, comm = tuple(sources), mesh.comm
        self._names = [
            getattr(source, "name", None) or f"point_sources[{number}]"
            for number, source in enumerate(self._sources)
        ]
        with raise_together(comm):
            points = np.array([*map(_checked_point, self._sources, self._names)]).reshape(-1, 3)
        if len(set(comm.allgather(points.tobytes()))) > 1:
            raise ValueError("every rank must be given the same point sources")
        rows, owners = _locate(mesh, cells, points, self._names)
        counts = comm.allreduce(np.bincount(owners, minlength=len(points)))
        shares = 1 / (counts[owners] * cells.volumes[rows])
        self._spread = coo_array(
            (shares, (rows, owners)), (len(cells.volumes), len(points))
        ).tocsr()
        self._powers = self._read()

    def refresh(self) -> bool:
        """Read the powers again, and say whether any had changed."""
        before, self._powers = self._powers, self._read()
        return not np.array_equal(before, self._powers)

    def density(self) -> Floats:
        """Power over volume, (n,)."""
        for number in np.flatnonzero(~np.isfinite(self._powers)):
            raise ValueError(
                f"the power of {self._names[number]} must be finite, not {self._powers[number]}"
            )
        return self._spread @ self._powers

    def _read(self) -> Floats:
        powers = [getattr(source.power, "value", source.power) for source in self._sources]
        return np.array(powers, dtype=np.float64)


def _checked_point(source: PointSource, name: str) -> Floats:
    if not isinstance(source, PointSource):
        raise TypeError(f"{name} must be a PointSource, not a {type(source).__name__}")
    power = source.power
    if not (isinstance(power, Real) or (isinstance(power, fem.Constant) and not power.ufl_shape)):
        raise TypeError(
            f"the power of {name} must be a real number or a scalar Constant, "
            f"not a {type(power).__name__}"
        )
    point = np.atleast_1d(source.point)
    shaped = point.dtype.kind in "iuf" and point.shape in ((1,), (2,), (3,))
    if not (shaped and np.isfinite(point).all()):
        raise ValueError(
            f"the point of {name} must be one to three finite coordinates, not {source.point!r}"
        )
    return np.append(point, np.full(3 - len(point), np.nan))


def _locate(
    mesh: Mesh, cells: CellGeometry, points: Floats, names: list[str]
) -> tuple[Indices, Indices]:
    """Each pair of an owned cell and a point that lies in it. Missing coordinates are NaN."""
    gdim = mesh.geometry.dim
    for number in np.flatnonzero(np.isnan(points[:, :gdim]).any(axis=1)):
        raise ValueError(f"the point of {names[number]} needs {gdim} coordinates on this mesh")
    points = np.nan_to_num(points)
    nodes = mesh.geometry.x[cell_nodes(mesh)[: len(cells.volumes)]]
    radii = np.linalg.norm(nodes - cells.centroids[:, None], axis=2).max(axis=1)
    tree, reach = KDTree(points), (1 + _OFF_A_SURFACE) * radii
    near = np.flatnonzero(tree.query(cells.centroids)[0] <= reach)
    found = tree.query_ball_point(cells.centroids[near], reach[near])
    pairs = [(row, number) for row, numbers in zip(near, found, strict=True) for number in numbers]
    rows, owners = np.array(pairs, dtype=np.int64).reshape(-1, 2).T

    # Scaled to the cell, since the library's tolerances are absolute.
    hulls = (nodes[rows] - points[owners, None]) / radii[rows, None, None]
    gaps = np.array([np.linalg.norm(compute_distance_gjk(x, np.zeros((1, 3)))) for x in hulls])
    least = np.full(len(points), np.inf)
    np.minimum.at(least, owners, gaps)
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    allowed = _TOUCHING if mesh.topology.dim == gdim else _OFF_A_SURFACE
    for number in np.flatnonzero(least > allowed):
        raise ValueError(
            f"{names[number]} lies at {describe_point(points[number])}, which is in no cell of the "
            "mesh; a point on a curved boundary must be moved a little inward"
        )
    inside = gaps <= least[owners] + _TOUCHING
    return rows[inside], owners[inside]
