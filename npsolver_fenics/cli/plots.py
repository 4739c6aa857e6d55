"""Pictures of cell fields: flat meshes in their own plane, solids with a corner cut away."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from npsolver_fenics._collective import raise_together
from npsolver_fenics.cli.gather import GatheredMesh, gather

_AROUND_QUADRILATERAL = [0, 1, 3, 2]
_MOST_POLYGONS_WITH_EDGES = 3000


@dataclass(frozen=True)
class Panel:
    """One field, in DG0 order. Panels that name the same ``scale`` share their colour limits.

    A ``signed`` field, such as an error, has limits that are symmetric about zero.
    """

    title: str
    values: np.ndarray
    colours: str = "viridis"
    scale: str | None = None
    signed: bool = False


def plot_fields(
    path: str | os.PathLike[str], mesh: Mesh, panels: Sequence[Panel], title: str = ""
) -> None:
    """Save a picture with one panel per field. Collective; rank 0 draws."""
    whole = gather(mesh, [panel.values for panel in panels])
    with raise_together(mesh.comm):
        if whole is not None:
            draw(whole, panels, title).savefig(path, dpi=150, bbox_inches="tight")


def draw(whole: GatheredMesh, panels: Sequence[Panel], title: str = "") -> Figure:
    """The figure behind `plot_fields`. Panel i shows ``whole.values[i]``."""
    polygons, owners, labels = _visible_polygons(whole)
    low, high = polygons.min(axis=(0, 1)), polygons.max(axis=(0, 1))
    in_space = len(labels) == 3
    aspect = 0.85 if in_space else (high - low)[1] / (high - low)[0]
    columns = 1 if aspect < 0.3 else len(panels) if aspect > 2 else min(len(panels), 2)
    rows = -(-len(panels) // columns)
    width = 9.0 if aspect < 0.3 else 1.8 if aspect > 2 else 4.2
    height = float(np.clip(width * aspect, 0.9, 6.0))
    size = (columns * (width + 1.5), rows * (height + 0.8) + 0.4)
    figure = Figure(figsize=size, layout="constrained" if in_space else "compressed")
    figure.suptitle(title, parse_math=False)

    for index, panel in enumerate(panels):
        axes: Any = figure.add_subplot(
            rows, columns, index + 1, projection="3d" if in_space else None
        )
        shape = (Poly3DCollection if in_space else PolyCollection)(polygons, rasterized=True)
        shape.set(array=whole.values[index][owners], cmap=panel.colours)
        shape.set_clim(*_limits(whole.values, panels, index))
        if len(polygons) <= _MOST_POLYGONS_WITH_EDGES:
            shape.set(edgecolor=(0, 0, 0, 0.25), linewidth=0.2)
        else:
            shape.set(linewidth=0, antialiased=False)
        axes.add_collection(shape, autolim=False)
        for name, label, *limits in zip("xyz", labels, low, high, strict=False):
            axes.set(**{f"{name}label": label, f"{name}lim": limits})
            getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        if in_space:
            axes.set_box_aspect(np.maximum(high - low, (high - low).max() / 20), zoom=0.9)
        else:
            # Beyond these proportions a true-to-scale picture is a line.
            axes.set(aspect="equal" if 1 / 40 < aspect < 40 else "auto", facecolor="0.85")
        axes.set_title(panel.title, parse_math=False)
        bar = {"shrink": 0.7, "pad": 0.08} if in_space else {"aspect": 6 * height}
        figure.colorbar(shape, ax=axes, **bar)  # type: ignore[arg-type]
    return figure


def _limits(values: np.ndarray, panels: Sequence[Panel], index: int) -> tuple[float, float]:
    panel = panels[index]
    shared = [i for i, other in enumerate(panels) if panel.scale and other.scale == panel.scale]
    low, high = values[shared or index].min(), values[shared or index].max()
    if panel.signed:
        low, high = -max(-low, high), max(-low, high)
    # A field that is constant up to rounding would show its rounding errors.
    if high - low <= 1e-12 * abs(high):
        margin = 0.1 * abs(high) or 1.0
        return low - margin, high + margin
    return low, high


def _visible_polygons(whole: GatheredMesh) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Polygons (n, corners, 2 or 3), the cell that colours each, and the axes' labels."""
    topology = basix.topology(whole.cell_type)
    is_solid = len(topology) == 4
    faces, owners = whole.cells, np.arange(len(whole.cells))
    if is_solid:
        owners = np.flatnonzero(~_cut_away(whole.points[whole.cells].mean(axis=1)))
        faces = np.concatenate(whole.cells[owners][:, topology[2]])
        _, first, uses = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
        exposed = first[uses == 1]
        faces, owners = faces[exposed], owners[exposed // len(topology[2])]
    if faces.shape[1] == 4:
        faces = faces[:, _AROUND_QUADRILATERAL]
    points, labels = (whole.points, list("xyz")) if is_solid else _in_own_plane(whole.points)
    return points[faces], owners, labels


def _cut_away(midpoints: np.ndarray) -> np.ndarray:
    """The cells of the octant that faces Matplotlib's camera."""
    middle = (midpoints.min(axis=0) + midpoints.max(axis=0)) / 2
    return ((midpoints - middle) * [1, -1, 1] > 0).all(axis=1)


def _in_own_plane(points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Coordinates that keep lengths: two if the points lie in a plane, else the original three."""
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-9 * extent.max()
    if varies.sum() == 2:
        return points[:, varies], [name for name, kept in zip("xyz", varies, strict=True) if kept]
    centred = points - points.mean(axis=0)
    _, spread, directions = np.linalg.svd(centred, full_matrices=False)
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
