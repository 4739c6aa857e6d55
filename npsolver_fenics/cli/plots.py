"""Pictures of cell fields, side by side."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.cli.gather import GatheredMesh, gather
from npsolver_fenics.cli.views import Layer, view_of

_TOWARDS_LIGHT = np.array([0.3, -0.5, 0.8])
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


def draw(whole: GatheredMesh, panels: Sequence[Panel], title: str = "", spare: int = 0) -> Figure:
    """The figure behind `plot_fields`. Panel i shows ``whole.values[i]``.

    Its last ``spare`` axes are empty, for the caller to draw in.
    """
    view = view_of(whole)
    corners = np.concatenate(
        [layer.polygons.reshape(-1, len(view.labels)) for layer in view.layers]
    )
    low, high = corners.min(axis=0), corners.max(axis=0)
    in_space = len(view.labels) == 3
    aspect = 0.85 if in_space else (high - low)[1] / (high - low)[0]
    count = len(panels) + spare
    columns = 1 if aspect < 0.3 else count if aspect > 2 else min(count, 2)
    rows = -(-count // columns)
    width = 9.0 if aspect < 0.3 else 2.4 if aspect > 2 else 4.2
    height = float(np.clip(width * aspect, 0.9, 6.0))
    size = (columns * (width + 1.5), rows * (height + 0.8) + 0.4)
    figure = Figure(figsize=size, layout="constrained" if in_space else "compressed")
    figure.suptitle(", ".join(filter(None, [title, view.remark])), parse_math=False)

    axes: Any
    for index, panel in enumerate(panels):
        if in_space:
            axes = figure.add_subplot(rows, columns, index + 1, projection="3d")
            axes.computed_zorder = False
            axes.set_box_aspect(np.maximum(high - low, (high - low).max() / 40), zoom=0.9)
        else:
            axes = figure.add_subplot(rows, columns, index + 1, facecolor="0.85")
            # Beyond these proportions a true-to-scale picture is a line.
            axes.set_aspect("equal" if 1 / 40 < aspect < 40 else "auto")
        scale = ScalarMappable(Normalize(*_limits(whole.values, panels, index)), panel.colours)
        for layer in view.layers:
            colours = scale.to_rgba(whole.values[index][layer.cells])
            axes.add_collection(_painted(layer, np.asarray(colours)), autolim=False)
        for name, label, start, end in zip("xyz", view.labels, low, high, strict=False):
            axes.set(**{f"{name}label": label, f"{name}lim": (start, end)})
            ticks = max(1, round(4 * (end - start) / (high - low).max())) if in_space else 4
            prune: Any = "lower" if in_space and name == "y" else None  # it would meet x's last
            locator = MaxNLocator(ticks, steps=[1, 2, 5, 10], min_n_ticks=1, prune=prune)
            getattr(axes, f"{name}axis").set_major_locator(locator)
        axes.set_title(panel.title, parse_math=False)
        if in_space:
            figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.08)
        else:
            figure.colorbar(scale, ax=axes, aspect=6 * height)
    for index in range(len(panels), count):
        figure.add_subplot(rows, columns, index + 1)
    return figure


def _painted(layer: Layer, colours: np.ndarray) -> PolyCollection:
    polygons = layer.polygons
    if layer.shaded:
        normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
        colours[:, :3] *= 0.6 + 0.3 * np.abs(normals @ _TOWARDS_LIGHT)[:, None]
    kind: Any = PolyCollection if polygons.shape[2] == 2 else Poly3DCollection
    shape = kind(polygons, facecolors=colours, rasterized=True)
    if len(polygons) <= _MOST_POLYGONS_WITH_EDGES:
        shape.set(edgecolor=colours * [0.7, 0.7, 0.7, 1], linewidth=0.25)
    else:
        shape.set(linewidth=0, antialiased=False)
    return shape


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
