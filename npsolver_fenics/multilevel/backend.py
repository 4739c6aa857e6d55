"""What the method asks of a back end. `compiled` and `tensors` are the two that exist.

A block is a two-dimensional array of the back end with one column for each right-hand side. Its
rows are this rank's unknowns, in an order and with a padding that only the back end knows; a plain
block has them in the caller's order. Every operation is collective.
"""

from collections.abc import Callable
from threading import Lock
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.prolongator import Prolongator
from npsolver_fenics.multilevel.smoother import Steps

type Block = Any
# A batch: one row for each load, as a NumPy array or a torch tensor.
type Rows = Any


class Iterates(NamedTuple):
    """The result x of some smoothing steps, and the iterate before the last step."""

    x: Block
    before: Block | None


class Siblings:
    """Matrices of one pattern that are all about to be used, so that a back end may share work."""

    def __init__(self, values: Callable[[], Block]) -> None:
        """`values` gives a plain float32 block, with a matrix's values atop each column."""
        self._values, self._lock = values, Lock()
        self._made: dict[object, Any] = {}

    def shared[T](self, key: object, make: Callable[[Block], T]) -> T:
        """What `make` gives for those values, made once for each key."""
        with self._lock:
            if key not in self._made:
                self._made[key] = make(self._values())
        return self._made[key]


# Some siblings, and the column of one.
type Sibling = tuple[Siblings, int]


class Map(Protocol):
    """A fixed sparse matrix, which takes plain blocks."""

    def apply(self, x: Block) -> Block: ...

    def apply_transposed(self, y: Block) -> Block: ...


class CoarseCorrection(Protocol):
    """Φ (ΦᵀAΦ)⁻¹ Φᵀ.

    Attributes:
        definite: Whether the factorisation of ΦᵀAΦ has met no negative pivot.
    """

    definite: bool

    def add(self, r: Block, x: Block | None, transposed: bool) -> Block:
        """x, or zero, plus the correction for the residual r. x may be overwritten."""

    def widened(self) -> "CoarseCorrection":
        """The same map, computed in float64 throughout, so that it is linear to that precision."""


class Operator(Protocol):
    """A matrix A, which never changes. Products are in the type of the block.

    Attributes:
        diagonal, scale: Columns that hold D = diag(Σⱼ |aᵢⱼ|) and sign(aᵢᵢ) D⁻¹.
        sibling: Its place among matrices that are about to be projected on one basis, or None.
    """

    symmetric: bool
    diagonal: Block
    scale: Block
    sibling: Sibling | None

    @property
    def transposed(self) -> "Operator": ...

    def apply(self, x: Block) -> Block:
        """A x."""

    def residual(self, b: Block, x: Block) -> Block:
        """b − A x."""

    def smooth(self, b: Block, x: Block | None, steps: Steps) -> Iterates:
        """Take the steps on A x = b from x, which is overwritten, or from zero."""

    def presmooth(self, b: Block, steps: Steps) -> tuple[Block | None, Block]:
        """x after the steps from zero, or None if there are none; and b − A x."""

    def coarse_correction(self, basis: Prolongator, exact: bool) -> CoarseCorrection:
        """Form and factorise ΦᵀAΦ, which must be regular; in float64 if `exact`."""

    def link_squares(self, x: Block, weights: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each column, Σ −weightsᵢ aᵢⱼ (xᵢ − xⱼ)² / 2, and Σ (xᵢ − xⱼ)² where aᵢⱼ ≠ 0."""

    def size_range(self, rows: Block) -> tuple[float, float]:
        """The least and the greatest D that is not zero, among the `rows` that hold 1."""

    def contrast(self, reference: Any) -> float:
        """By what factor aᵢⱼ over the `reference` operator's varies, among nearby strong links."""

    def rows(self) -> LocalRows:
        """The matrix on the host."""


class Backend(Protocol):
    """Blocks and operators on one sparsity pattern.

    Attributes:
        on_host: Whether PETSc can reach the blocks at no great cost.
    """

    comm: MPI.Intracomm
    on_host: bool

    def operator(self, values: Any, symmetric: bool, sibling: Sibling | None = None) -> Operator:
        """The matrix with these float64 values, in the order of the pattern's entries."""

    def map(self, matrix: LocalRows, plain: bool = False) -> Map:
        """The matrix as a map to blocks or, if `plain`, to plain blocks."""

    def widths(self, count: int) -> list[int]:
        """The widths of the blocks that a batch of `count` rows is cut into."""

    def suits_threads(self, width: int = 1) -> bool:
        """Whether blocks of this width are best worked on side by side."""

    def empty_rows(self, count: int, size: int, bits: int) -> Rows:
        """A batch with undefined values, for `to_rows` to fill."""

    def from_rows(self, rows: Rows, width: int, plain: bool = False) -> Block:
        """A batch's rows as columns. Columns beyond the last row repeat it."""

    def to_rows(self, x: Block, rows: Rows, plain: bool = False) -> None:
        """Write the first columns of x into a batch's rows."""

    def column(self, values: np.ndarray) -> Block:
        """(n,) values from the host as a block."""

    def to_host(self, x: Block) -> np.ndarray:
        """(n,) the first column of a block, on the host."""

    def indices(self, mask: np.ndarray) -> Any:
        """The index of the rows of a block at which (n,) `mask` holds."""

    def plain(self, x: Block) -> Block:
        """A block as a plain one."""

    def scaled(self, x: Block, a: np.ndarray | float, bits: int = 64) -> Block:
        """a x as a new block of floats of so many bits, with one a for each column."""

    def axpy(self, y: Block, a: np.ndarray | float, x: Block) -> Block:
        """y + a x, in place of y. x has one column, or as many as y."""

    def dot(self, x: Block, y: Block) -> np.ndarray:
        """Σᵢ xᵢ yᵢ for each column."""

    def squares(
        self, weights: Block, x: Block, y: Block | None = None, level: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Σᵢ weightsᵢ (xᵢ − yᵢ − level)² for each column."""

    def weighted_sums(self, weights: Block, x: Block) -> np.ndarray:
        """Σᵢ weightsᵢ xᵢ for each column."""

    def piece_sums(self, weights: Block, x: Block, pieces: Block, count: int) -> np.ndarray:
        """(count, columns) Σ weightsᵢ xᵢ over the rows of each piece."""

    def add_by_piece(self, x: Block, shape: Block, pieces: Block, amounts: np.ndarray) -> Block:
        """xᵢ + shapeᵢ amounts[piecesᵢ], in place of x."""


def bits_of(x: Block) -> int:
    """32 or 64."""
    return 8 * x.dtype.itemsize


def like(values: np.ndarray, x: Block) -> Block:
    """`values` in the type of x, and on its device."""
    if isinstance(x, np.ndarray):
        return values.astype(x.dtype, copy=False)
    return x.new_tensor(np.ascontiguousarray(values), device="cpu").to(x.device)


def on_host(x: Block) -> np.ndarray:
    """x as a NumPy array. It shares the memory of a tensor on the CPU."""
    return x if isinstance(x, np.ndarray) else x.detach().cpu().numpy()
