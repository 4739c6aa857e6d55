"""The polygons that show a mesh: a flat one in its own plane, a solid one cut in half."""

from dataclasses import dataclass

import basix
import numpy as np

from npsolver_fenics.cli.gather import GatheredMesh

_AROUND_QUADRILATERAL = [0, 1, 3, 2]
_TOWARDS_CAMERA = (1, -1, 1)


@dataclass(frozen=True)
class Layer:
    """``polygons`` (n, corners, 2 or 3), and the cell whose value colours each."""

    polygons: np.ndarray
    cells: np.ndarray
    shaded: bool = False


@dataclass(frozen=True)
class View:
    """Layers from back to front, a label for each axis, and a remark for the title."""

    layers: list[Layer]
    labels: list[str]
    remark: str = ""


def view_of(whole: GatheredMesh) -> View:
    if len(basix.topology(whole.cell_type)) == 4:
        return _cut_in_half(whole)
    points, labels = _in_own_plane(whole.points)
    return View([Layer(points[_in_turn(whole.cells)], np.arange(len(whole.cells)))], labels)


def _in_turn(faces: np.ndarray) -> np.ndarray:
    return faces[:, _AROUND_QUADRILATERAL] if faces.shape[1] == 4 else faces


def _in_own_plane(points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Coordinates that keep lengths: two if the points lie in a plane, else the original three."""
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-9 * extent.max()
    if varies.sum() == 2:
        return points[:, varies], [name for name, kept in zip("xyz", varies, strict=True) if kept]
    _, spread, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if spread[2] > 1e-6 * spread[0]:
        return points, list("xyz")
    # Project the axis that lies closest to the plane, so that the picture is not turned at random.
    normal = directions[2]
    axis = np.argmin(np.abs(normal))
    first = np.eye(3)[axis] - normal[axis] * normal
    frame = np.array([first, np.cross(normal, first)]) / np.linalg.norm(first)
    frame[1] *= np.sign(frame[1, np.argmax(np.abs(frame[1]))])
    labels = [f"along ({', '.join(f'{c:g}' for c in row.round(2) + 0)})" for row in frame]
    return points @ frame.T, labels


def _cut_in_half(whole: GatheredMesh) -> View:
    """The far half's surface behind the section, which is across the thinnest direction."""
    _, edges, sides, _ = basix.topology(whole.cell_type)
    low, high = whole.points.min(axis=0), whole.points.max(axis=0)
    axis = int(np.argmin((high - low) * [1, 0.9, 1]))  # y faces the camera best, so it wins ties
    # A plane through a cell's midpoint cannot miss the mesh.
    midpoints = whole.points[whole.cells, axis].mean(axis=1)
    level = midpoints[np.argmin(np.abs(midpoints - (low + high)[axis] / 2))]
    heights = (whole.points[:, axis] - level) * _TOWARDS_CAMERA[axis]

    faces = whole.cells[:, sides].reshape(-1, len(sides[0]))
    _, first, uses = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    outer = first[uses == 1]
    outer = outer[heights[faces[outer]].min(axis=1) <= 0]
    corners = _in_turn(faces[outer])
    rim = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
    crossings, crosses = _crossings(whole.points, heights, rim)
    clipped = _compact(
        np.stack([whole.points[corners], crossings], axis=2).reshape(len(outer), -1, 3),
        np.stack([heights[corners] <= 0, crosses], axis=2).reshape(len(outer), -1),
    )

    cut = np.flatnonzero(np.ptp((heights > 0).astype(np.int8)[whole.cells], axis=1))
    section = _compact(*_crossings(whole.points, heights, whole.cells[cut][:, edges]))
    spokes = np.delete(section - section.mean(axis=1, keepdims=True), axis, axis=2)
    order = np.argsort(np.arctan2(spokes[..., 1], spokes[..., 0]), axis=1)
    section = np.take_along_axis(section, order[..., None], axis=1)
    layers = [Layer(clipped, outer // len(sides), shaded=True), Layer(section, cut)]
    return View(layers, list("xyz"), f"cut at {'xyz'[axis]} = {level:.4g}")


def _crossings(
    points: np.ndarray, heights: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the edges (..., 2) has height zero, and whether it has."""
    start, end = edges[..., 0], edges[..., 1]
    crosses = (heights[start] > 0) != (heights[end] > 0)
    share = heights[start] / np.where(crosses, heights[start] - heights[end], np.inf)
    return points[start] + share[..., None] * (points[end] - points[start]), crosses


def _compact(polygons: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each polygon's kept corners in order, with the last repeated to give all one length."""
    counts = kept.sum(axis=1, keepdims=True)
    order = np.argsort(~kept, axis=1, kind="stable")
    order = np.take_along_axis(order, np.minimum(np.arange(counts.max()), counts - 1), axis=1)
    return np.take_along_axis(polygons, order[..., None], axis=1)
