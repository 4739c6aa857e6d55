"""Take the mesh out of a gmsh model. Also the script that reads a file in a process of its own.

As a script it imports nothing of this package, so that it does not start MPI.
"""

import json
import re
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

type Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def model_contents(model: Any) -> Contents:
    """The mesh of the current model: a listing that JSON can hold, and the arrays it names."""
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    arrays = {"node tags": tags, "points": x.reshape(-1, 3)}
    groups: dict[tuple[int, int], list[tuple[str, int]]] = {}
    for dim, tag in model.getPhysicalGroups():
        for entity in model.getEntitiesForPhysicalGroup(dim, tag):
            groups.setdefault((dim, entity), []).append((model.getPhysicalName(dim, tag), int(tag)))
    blocks: list[dict[str, Any]] = []
    unmeshed = []
    periodic = [np.zeros((0, 2), dtype=np.uint64)]
    for dim, entity in model.getEntities():
        kinds, elements, nodes = model.mesh.getElements(dim, entity)
        periodic.append(np.column_stack(model.mesh.getPeriodicNodes(dim, entity)[1:3]))
        if len(kinds) == 0:
            unmeshed.append((dim, entity))
        for kind, numbers, connectivity in zip(kinds, elements, nodes, strict=True):
            arrays[f"elements {len(blocks)}"] = numbers
            arrays[f"nodes {len(blocks)}"] = connectivity.reshape(len(numbers), -1)
            name, *_, corners = model.mesh.getElementProperties(kind)
            found = groups.get((dim, entity), [])
            blocks.append(
                {"type": name, "dim": dim, "corners": corners, "entity": entity, "groups": found}
            )
    arrays["periodic"] = np.vstack(periodic).astype(np.int64)
    if model.getNumberOfPartitions():
        unmeshed = []  # their elements have moved to the partitions' own entities
    return {"blocks": blocks, "unmeshed": unmeshed, "fields": [], "warnings": []}, arrays


def views_on_elements(gmsh: Any) -> list[str]:
    """The names of the views that have a value for each element."""
    names, option = [], gmsh.view.option
    for view in gmsh.view.getTags():
        # gmsh reports an error if a view that is empty, or a list of shapes, is asked for its kind.
        if Path(option.getString(view, "FileName")).suffix in ("", ".pos"):
            continue
        with suppress(Exception):  # gmsh raises nothing more specific
            if gmsh.view.getHomogeneousModelData(view, 0)[0] == "ElementData":
                names.append(option.getString(view, "Name"))
    return names


def _file_contents(gmsh: Any, path: Path, tags_per_element: bool, most_cells: int) -> Contents:
    """Read a mesh or run a script."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # gmsh keeps groups by entity: where a file has them by element, make them the entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", tags_per_element)
    gmsh.logger.start()
    if path.suffix != ".geo":
        _limit_resources(path.stat().st_size)
    gmsh.merge(str(path))
    if path.suffix == ".geo" and (foreseen := _finish_meshing(gmsh, path, most_cells)):
        return {"foreseen": foreseen}, {}
    log = gmsh.logger.get()
    if errors := [line for line in log if line.startswith("Error")]:
        raise ValueError(errors[0].removeprefix("Error: "))
    listing, arrays = model_contents(gmsh.model)
    arrays["points"] *= gmsh.option.getNumber("Mesh.ScalingFactor")  # as if gmsh had saved it
    listing["warnings"] = [line[9:] for line in log if line.startswith("Warning: ")]
    for block in listing["blocks"] if tags_per_element else []:
        dim, tag = block["dim"], block["entity"]
        parent_dim, parent = gmsh.model.getParent(dim, tag)
        if parent_dim >= 0:  # the entity belongs to a partition
            tag = int(parent) if parent_dim == dim else 0
        block["groups"] = [(gmsh.model.getPhysicalName(dim, tag), tag)] if tag else []
    for view in gmsh.view.getTags() if path.suffix == ".msh" else []:
        kind, elements, values, _, components = gmsh.view.getHomogeneousModelData(view, 0)
        if kind == "ElementData":
            rows = np.reshape(values, (-1, components)).T
            arrays[f"field {len(listing['fields'])}"] = np.vstack([elements, rows]).astype(float)
            listing["fields"].append(gmsh.view.option.getString(view, "Name"))
    return listing, arrays


def _limit_resources(size: int) -> None:
    """End this process if a damaged file of `size` bytes makes gmsh loop, or take all memory."""
    signal.setitimer(signal.ITIMER_PROF, 5 + size / 1e5)
    if (usage := Path("/proc/self/statm")).exists():
        taken = int(usage.read_text().split()[0]) * resource.getpagesize()
        limits = resource.getrlimit(resource.RLIMIT_AS)
        if limits[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (taken + 2**30 + 500 * size, limits[1]))


def _finish_meshing(gmsh: Any, script: Path, most_cells: int) -> int:
    """Mesh a script's model, unless it has done so itself; or return a count beyond the limit."""
    gmsh.model.geo.synchronize()
    dim = gmsh.model.getDimension()
    if dim > 0 and len(gmsh.model.mesh.getElementTypes(dim)) == 0:
        # A structured mesh does not follow the mesh sizes, and another file may ask for one.
        by_sizes = not re.search(rb"Layers|Transfinite|Include|Merge", script.read_bytes())
        if dim > 1 and by_sizes and (foreseen := _foreseen_cells(gmsh, dim)) > most_cells:
            return foreseen
        gmsh.model.mesh.generate(dim)
    return 0


def _foreseen_cells(gmsh: Any, dim: int) -> int:
    """A low estimate: the model's measure over that of a square or cube of the largest size."""
    model, number = gmsh.model, gmsh.option.getNumber
    size = number("Mesh.MeshSizeMax")
    at_points = model.mesh.getSizes(model.getEntities(0))
    spreads = number("Mesh.MeshSizeFromPoints") and number("Mesh.MeshSizeExtendFromBoundary")
    if spreads and len(at_points) and at_points.min() > 0:
        size = min(size, at_points.max())
    size = max(size, number("Mesh.MeshSizeMin")) * number("Mesh.MeshSizeFactor")
    if not 0 < size < 1e20:
        return 0
    solids = set(model.occ.getEntities(dim))
    measure = sum(
        abs(model.occ.getMass(*entity)) if entity in solids else _measure_within(model, *entity)
        for entity in model.getEntities(dim)
    )
    return int(float(f"{min(measure / max(size, 1e-100) ** dim, 1e40):.1e}"))


def _measure_within(model: Any, dim: int, tag: int) -> float:
    """The measure of a plain convex entity, by its few corners; otherwise zero."""
    from scipy.spatial import ConvexHull, QhullError

    corners = model.getBoundary([(dim, tag)], combined=False, oriented=False, recursive=True)
    x = np.array([model.getValue(0, point, []) for _, point in set(corners)]).reshape(-1, 3)
    if len(x) <= dim:
        return 0.0
    x -= x.mean(axis=0)
    try:
        hull = ConvexHull(x @ np.linalg.svd(x, full_matrices=False).Vh[:dim].T)
    except QhullError:
        return 0.0
    return float(hull.volume) if len(hull.vertices) == len(x) <= 2**dim else 0.0


def _main(source: str, result: str, tags_per_element: str, most_cells: str) -> None:
    import gmsh

    try:
        listing, arrays = _file_contents(
            gmsh, Path(source), tags_per_element == "True", int(most_cells)
        )
    except Exception as error:  # gmsh raises nothing more specific
        listing, arrays = {"error": str(error)}, {}
    named: dict[str, Any] = {"listing": json.dumps(listing), **arrays}
    np.savez(result, **named)


if __name__ == "__main__":
    _main(*sys.argv[1:])
