"""Read gmsh models and .msh files through gmsh's own API."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Label, RawMesh

_SHAPES = {(shape.dim, shape.corners): name for name, shape in SHAPES.items()}


def read_model(model: Any) -> RawMesh:
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    tags = tags[order]
    raw = RawMesh(x.reshape(-1, 3)[order])
    for dim, entity in model.getEntities():
        labels = [
            Label(model.getPhysicalName(dim, tag) or None, int(tag))
            for tag in model.getPhysicalGroupsForEntity(dim, entity)
        ]
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            corners = model.mesh.getElementProperties(kind)[5]
            rows = np.arange(len(elements))
            nodes = np.searchsorted(tags, nodes).reshape(len(elements), -1)
            raw.add(_SHAPES[dim, corners], nodes, dict.fromkeys(labels, rows))
    return raw


def read_msh(path: Path) -> RawMesh:
    import gmsh

    with path.open("rb") as file:
        if not file.read(64).startswith(b"$MeshFormat"):
            raise ValueError("it is not a gmsh mesh")
    own = not gmsh.isInitialized()
    if own:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("npsolver")
    try:
        with tempfile.TemporaryDirectory() as folder:
            gmsh.merge(str(shutil.copyfile(path, Path(folder, "mesh.msh"))))
        return read_model(gmsh.model)
    finally:
        gmsh.model.remove()
        gmsh.model.setCurrent(current)
        gmsh.option.setNumber("General.Terminal", terminal)
        if own:
            gmsh.finalize()
