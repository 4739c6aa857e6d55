"""Where each unknown lies in a block, and each entry of the matrix in its slices."""

from functools import cached_property

import numpy as np

from npsolver_fenics.kernels import galerkin, sliced_ell
from npsolver_fenics.kernels.components import MOST_COMPONENTS, node_pattern
from npsolver_fenics.kernels.ordering import compact_order
from npsolver_fenics.kernels.pool import Pool
from npsolver_fenics.kernels.simd import padded
from npsolver_fenics.kernels.wavefront import Wavefront
from npsolver_fenics.linalg.rows import Halo, LocalRows, anywhere


class Layout:
    """A block has the owned rows in `order`, then zeros up to a whole group of slices. Collective.

    Behind each block that `empty` gives lies room for the ghost rows.

    Attributes:
        order: (n,) the unknown in each row.
        places: (n + ghosts,) the row of each unknown.
        length, height: The rows of a block, without the ghost rows and with them.
        components: So many consecutive rows are one node's, which lets them share a sweep. It is 1
            unless the `fields` of the unknowns take turns, as in a blocked space.
    """

    def __init__(
        self, pattern: LocalRows, points: np.ndarray | None, fields: np.ndarray | None
    ) -> None:
        self.components = count = _components(fields, len(pattern.ghosts))
        graph = pattern.matrix if count == 1 else pattern.matrix[::count, ::count]
        nodes = compact_order(graph, None if points is None else points[::count])
        sliced_ell.sort_windows(graph, nodes)
        self.order = order = (count * nodes[:, None] + np.arange(count, dtype=np.int32)).ravel()
        # Loading a node may read one row beyond it, after the last owned node or the last ghost.
        self.pattern, self.length = pattern, count * padded(len(nodes) + (count > 1))
        self.pool, self._halo, n = Pool(), None, pattern.size
        self.places = np.arange(self.length - n, self.length + len(pattern.ghosts), dtype=np.uint32)
        self.places[order] = np.arange(n)
        if pattern.halo is not None:
            remote = pattern.with_ghosts(self.places[:n].astype(np.int32))[n:]
            self._halo = Halo(pattern.comm, self.length, pattern.owners, remote)
        self.height = self.length + len(pattern.ghosts) + (count > 1)

    def empty(self, width: int, dtype: np.dtype) -> np.ndarray:
        """A block with undefined values."""
        return self.pool.empty(self.height * width, dtype).reshape(-1, width)[: self.length]

    def column(self, values: np.ndarray) -> np.ndarray:
        """(n,) values as a block."""
        block = self.empty(1, values.dtype)
        # Unless it clips, NumPy takes into a buffer first.
        values.take(self.order, out=block[: len(values), 0], mode="clip")
        block[len(values) :] = 0
        return block

    def with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """The block followed by its ghost rows. Collective."""
        if self._halo is None:
            return x
        memory = x.base
        if not (isinstance(memory, np.ndarray) and isinstance(memory.base, memoryview)) or (
            memory.size != self.height * x.shape[1]
        ):
            room = self.empty(x.shape[1], x.dtype)
            room[:], memory = x, room.base
        assert memory is not None
        self._halo.fill(whole := memory.reshape(-1, x.shape[1]))
        return whole


class Slicing:
    """The layout's pattern in slices, less its diagonal and the entries `left_out`.

    Attributes:
        nodes: The same by nodes, if the layout has several components.
    """

    def __init__(self, layout: Layout, left_out: np.ndarray) -> None:
        matrix, self.layout = layout.pattern.matrix, layout
        on_diagonal = matrix.indices == layout.pattern.entry_rows()
        self.diagonal = np.flatnonzero(on_diagonal)[layout.order]
        self.left_out = np.flatnonzero(left_out & ~on_diagonal)
        kept = ~(left_out | on_diagonal)
        self.pattern = sliced_ell.slice_pattern(
            matrix, layout.order, layout.places, kept, layout.length
        )
        self.nodes = None
        if layout.components > 1:
            self.nodes = node_pattern(self.pattern, layout.components, layout.height)
        self.wavefront = Wavefront(*self.pattern[:2], layout.components)

    @cached_property
    def neighbourhoods(self) -> tuple[np.ndarray, ...]:
        """What the Galerkin product needs of the pattern, for any basis."""
        return galerkin.neighbourhoods(self.pattern, self.layout.height)

    def holds(self, values: np.ndarray) -> bool:
        """Whether a matrix is zero at all the entries that are left out. Collective."""
        return not anywhere(self.layout.pattern.comm, values[self.left_out].any())


def _components(fields: np.ndarray | None, ghosts: int) -> int:
    count = 1 if fields is None else int(fields.max(initial=0)) + 1
    if fields is None or count > MOST_COMPONENTS or len(fields) % count or ghosts % count:
        return 1
    return count if (fields.reshape(-1, count) == np.arange(count)).all() else 1
