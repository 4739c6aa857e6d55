"""Arrays on the elements. All are kept as data, and those of whole numbers also make groups."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from npsolver_fenics.mesh._arrays import Indices, Label, RawMesh

# Names of arrays that hold tags, the surest first.
_TAG_NAMES = (
    r"physical|name_to_read|:ref$|cellentityids",
    r"tag|marker|material|mat_?id|region|domain|boundar|attribute|zone|group|label|:index$",
)
# What writers add for their own use; scikit-fem's boundaries are bit masks of its own facet order.
_NOT_GROUPS = re.compile(r"gmsh:(geometrical|bounding)|vtk(Ghost|Original)|skfem:b:")
_MOST_VALUES = 100  # an array with more, and no telling name, is data or a numbering


# For each entry of a 3 × 3 matrix, its place among the six components of a symmetric tensor.
SYMMETRIC_IN_VTK = [0, 3, 5, 3, 1, 4, 5, 4, 2]  # xx, yy, zz, xy, yz, xz
SYMMETRIC_IN_XDMF = [0, 1, 2, 1, 3, 4, 2, 4, 5]  # xx, xy, xz, yy, yz, zz


def add_cell_data(
    raw: RawMesh,
    fields: Mapping[str, list[np.ndarray]],
    names: Mapping[tuple[int, int], str] | None = None,
) -> None:
    """Add `fields` to `raw` as data and as groups. Each has an array, perhaps empty, a block."""
    add_arrays(raw, fields)
    add_groups(raw, fields, names)


def add_arrays(raw: RawMesh, fields: Mapping[str, list[np.ndarray]]) -> None:
    """Keep `fields` as the blocks' data, but for those that writers add for their own use."""
    unused = []
    for name, arrays in fields.items():
        given = [(b, a) for b, a in zip(raw.blocks, arrays, strict=True) if a.size]
        if _NOT_GROUPS.match(name) or any(array.dtype.kind not in "biuf" for _, array in given):
            unused.append(repr(name))
            continue
        for block, array in given:
            block.data[name] = array.astype(np.float64).reshape(len(block.corners), -1)
    if unused:
        raw.notes.append(f"These arrays on the cells were left aside: {', '.join(unused)}.")


def warn_of_unread(raw: RawMesh, kind: str, names: Iterable[str]) -> None:
    """Warn, if there are any `names`, that the file's per-cell arrays of this `kind` are lost."""
    if listed := ", ".join(map(repr, dict.fromkeys(names))):
        raw.warn(
            f"These {kind} were left aside: {listed}. Arrays on the cells are read from formats "
            "such as .msh, VTU and XDMF."
        )


def add_groups(
    raw: RawMesh,
    fields: Mapping[str, list[np.ndarray]],
    names: Mapping[tuple[int, int], str] | None = None,
) -> None:
    """Add groups to `raw` from `fields`, each of which has an array, perhaps empty, a block.

    If the mesh has no tags yet, one field gives them, named by `names[dim, tag]`. Any other field
    gives the groups "field:value", or the one group "field" if it holds only 0 and 1.
    """
    values = {name: _whole_numbers(name, arrays) for name, arrays in fields.items()}
    usable = {name: found for name, found in values.items() if found is not None}
    tagged = any(label.tag is not None for block in raw.blocks for label in block.groups)
    candidates = [
        name
        for name in usable
        if holds_tags(name) or len(usable) == 1 or not usable[name] <= {0, 1}
    ]
    tags = None if tagged else min(candidates, key=_rank, default=None)
    for name, found in usable.items():
        for block, array in zip(raw.blocks, fields[name], strict=True):
            for value, rows in rows_by_value(array):
                flag = name.removeprefix("skfem:s:") if found <= {0, 1} and value else None
                if name == tags and not (name == "gmsh:physical" and value == 0):
                    given = (names or {}).get(
                        (block.dim, value), None if holds_tags(name) else flag
                    )
                    block.groups[Label(given, value)] = rows
                elif name != tags and (value or not found <= {0, 1}):
                    block.groups[Label(flag or f"{name}:{value}", None)] = rows


def holds_tags(name: str) -> bool:
    """Whether the name of an array says that it holds tags."""
    return _rank(name) < len(_TAG_NAMES)


def _rank(name: str) -> int:
    matches = (re.search(pattern, name, re.IGNORECASE) for pattern in _TAG_NAMES)
    return next((rank for rank, match in enumerate(matches) if match), len(_TAG_NAMES))


def _whole_numbers(name: str, arrays: list[np.ndarray]) -> set[int] | None:
    """The values of a field, if it can make groups."""
    if _NOT_GROUPS.match(name) or not arrays or any(array.size != len(array) for array in arrays):
        return None
    found = np.unique(np.concatenate([array.ravel() for array in arrays]))
    if found.dtype.kind not in "biuf" or not np.isfinite(found).all() or (found % 1).any():
        return None
    return set(map(int, found)) if len(found) <= _MOST_VALUES or holds_tags(name) else None


def rows_by_value(array: np.ndarray) -> Iterator[tuple[int, Indices]]:
    """Each whole number in an array, and the rows that hold it."""
    order = np.argsort(array.ravel(), kind="stable")
    values, starts = np.unique(array.ravel()[order], return_index=True)
    return zip(map(int, values), np.split(order, starts)[1:], strict=True)
