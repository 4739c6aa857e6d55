"""Per-cell arrays on their way from a reader's blocks to DG0 Functions, and back."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from npsolver_fenics.mesh._arrays import Block, CellData, Indices, RawMesh, data_of_rows


def joined_data(blocks: Sequence[Block]) -> CellData:
    """The arrays of all `blocks` end to end, with NaN for a block that lacks one."""
    widths = {name: values.shape[1] for block in blocks for name, values in block.data.items()}
    return {
        name: np.vstack(
            [
                b.data[name] if name in b.data else np.full((len(b.corners), n), np.nan)
                for b in blocks
            ]
        )
        for name, n in widths.items()
    }


def merged_data(data: CellData, new_rows: Indices, raw: RawMesh) -> CellData:
    """The arrays once repeated cells are one. Each keeps the first value that is given for it."""
    merged = {}
    for name, values in data.items():
        given = np.flatnonzero(~np.isnan(values).all(axis=1))
        rows, first = np.unique(new_rows[given], return_index=True)
        merged[name] = kept = np.full((new_rows.max() + 1, values.shape[1]), np.nan)
        kept[rows] = values[given[first]]
        if not np.array_equal(kept[new_rows[given]], values[given], equal_nan=True):
            raw.notes.append(f"Repeats of a cell differ in {name!r}: its first value is kept.")
    return merged


def shaped_data(data: CellData, gdim: int, notes: list[str]) -> CellData:
    """Rows of components as scalars, vectors and tensors for points of `gdim` coordinates.

    Files give a plane mesh's vectors and tensors three dimensions. A tensor loses the third, so
    that it can serve as k, and a vector does if it is zero there.
    """
    shaped = {}
    for name, values in data.items():
        width = values.shape[1]
        if width == 1:
            values = values[:, 0]
        elif width == gdim**2:
            values = values.reshape(-1, gdim, gdim)
        elif width == 9 and not np.nan_to_num(values[:, 4:]).any():
            values = values[:, :4].reshape(-1, 2, 2)  # DOLFINx puts all the padding at the end
        elif width == 9:
            values = values.reshape(-1, 3, 3)
            if np.nan_to_num(values[:, 2]).any() or np.nan_to_num(values[:, :, 2]).any():
                notes.append(f"The tensor {name!r} was cut to its part in the plane of the mesh.")
            values = values[:, :2, :2]
        elif width == 3 and not np.nan_to_num(values[:, gdim:]).any():
            values = values[:, :gdim]
        shaped[name] = values
    return shaped


def distributed_data(mesh: Mesh, data: CellData) -> dict[str, fem.Function]:
    """Rank 0's arrays as DG0 Functions on a mesh made of its cells, ghosts too. Collective."""
    comm = mesh.comm
    if not comm.bcast(bool(data)):
        return {}
    wanted = comm.gather(mesh.topology.original_cell_index)
    own: CellData = comm.scatter(wanted and [data_of_rows(data, cells) for cells in wanted])
    shapes = dict.fromkeys(values.shape[1:] for values in own.values())
    spaces = {shape: fem.functionspace(mesh, ("DG", 0, shape)) for shape in shapes}
    functions = {}
    for name, values in own.items():
        space = spaces[values.shape[1:]]
        functions[name] = function = fem.Function(space, name=name)
        function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[:, 0]] = values
    return functions


def gathered_data(mesh: Mesh, functions: Mapping[str, fem.Function]) -> CellData:
    """What DG0 `functions` hold, in the file's order of cells, on rank 0 alone. Collective."""
    if not functions:
        return {}
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    own = {name: owned_values(function) for name, function in functions.items()}
    if (parts := mesh.comm.gather((mesh.topology.original_cell_index[:count], own))) is None:
        return {}
    order = np.argsort(np.concatenate([cells for cells, _ in parts]))
    return {name: np.concatenate([data[name] for _, data in parts])[order] for name in own}


def owned_values(function: fem.Function) -> NDArray[np.float64]:
    """A DG0 function's values on the owned cells: (cells, *the shape of a value)."""
    space = function.function_space
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return function.x.array.reshape(-1, *function.ufl_shape)[space.dofmap.list[:count, 0]]
