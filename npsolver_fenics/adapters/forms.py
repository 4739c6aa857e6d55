"""Work with compiled forms, since a `LinearProblem` does not keep its UFL."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from scipy import sparse

from npsolver_fenics.adapters.serial_assembly import SerialAssembler
from npsolver_fenics.kernels.blocks import fingerprint
from npsolver_fenics.kernels.colouring import column_colours
from npsolver_fenics.linalg.rows import LocalRows, anywhere, from_entries, summed
from npsolver_fenics.multilevel.parameters import PROBING


class Watch:
    """Notices changes to contiguous arrays that the user owns."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        # A hash reads half the memory that a comparison with a copy would.
        self._words = [array.reshape(-1).view(f"u{min(array.itemsize, 8)}") for array in arrays]
        self._seen = [fingerprint(words) for words in self._words]

    def changed(self) -> bool:
        """Whether any array differs from what it was at the last call."""
        seen, self._seen = self._seen, [fingerprint(words) for words in self._words]
        return seen != self._seen


class Assembler:
    """Assembles bilinear forms on one space into the pattern of the first. Collective.

    Attributes:
        pattern: The owned rows, with sorted global columns.
        serial: What assembles on one rank, if it serves the form.
        local: Otherwise DOLFINx's matrix, which also has rows for ghosts.
    """

    def __init__(self, form: fem.Form, space: fem.FunctionSpace, comm: MPI.Intracomm) -> None:
        self._space, index_map = space, space.dofmap.index_map
        self.serial = SerialAssembler(form) if SerialAssembler.serves(form, space) else None
        if self.serial:
            starts, columns = self.serial.starts, self.serial.columns
        else:
            self.local = fem.create_matrix(form)
            starts, columns = self.local.indptr, self.local.indices.copy()
        size, width = index_map.size_local, index_map.size_global
        starts = starts[: size + 1].astype(np.int32)
        numbers, count = columns[: starts[-1]], int(starts[-1])
        self._entries: slice | np.ndarray = slice(count)
        if comm.size > 1:
            entries = np.arange(count), self.local.index_map(1).local_to_global(numbers), starts
            rows = sparse.csr_array(entries, (size, width)).sorted_indices()
            self._entries, numbers = rows.data, rows.indices
        rows = sparse.csr_array((np.zeros(count), numbers, starts), (size, width))
        self.pattern = LocalRows(comm, rows, size)

    def __call__(self, form: fem.Form) -> LocalRows:
        """The form's matrix, without Dirichlet conditions."""
        return self.summed(self.own_sums(form))

    def own_sums(self, form: fem.Form) -> np.ndarray:
        """What this rank's cells add to each entry, valid until the next call. Not collective."""
        if self.serial:
            return self.serial(form, self._space)
        self.local.data[:] = 0
        return fem.assemble_matrix(self.local, form).data

    def summed(self, sums: np.ndarray) -> LocalRows:
        """The matrix for the ranks' last `own_sums`, which are used up."""
        if self.serial:
            return self.pattern.with_values(sums)
        self.local.scatter_reverse()
        return self.pattern.with_values(np.array(self.local.data[self._entries], np.float64))


def inputs_of(form: fem.Form, but: fem.Function | None = None) -> list[np.ndarray]:
    """Views of the values of a form's Functions and Constants."""
    compiled, skipped = form._cpp_object, but and but._cpp_object
    functions = [function.x.array for function in compiled.coefficients if function is not skipped]
    return functions + [constant.value for constant in compiled.constants]


def assemble_load(L: fem.Form, space: fem.FunctionSpace) -> np.ndarray:
    """The owned entries of L. Collective."""
    vector = fem.assemble_vector(L)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: space.dofmap.index_map.size_local].copy()


def agree(comm: MPI.Intracomm, found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether two ways to assemble the same array differ only by rounding. Collective."""
    wrong, size = summed(comm, np.array([np.abs(found - expected).sum(), np.abs(expected).sum()]))
    return bool(wrong <= PROBING.agreement * size)


def typical_size(comm: MPI.Intracomm, values: np.ndarray) -> float:
    """The power of two that is nearest above the largest value's size, or 1. Collective."""
    largest = comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
    return float(np.ldexp(1.0, np.frexp(largest)[1])) if np.isfinite(largest) else 1.0


def is_plain_source(
    L: fem.Form, space: fem.FunctionSpace, function: Any, integrals: np.ndarray, free: np.ndarray
) -> bool:
    """Whether L is ∫ f v dx on the `free` rows, for f the C++ `function`. Collective.

    It is tried with one constant value, which shows any weight and any further term.
    """
    values, comm = function.x.array, space.mesh.comm
    kept, value = values.copy(), PROBING.trial * typical_size(comm, values)
    try:
        values[:] = value
        return agree(comm, assemble_load(L, space)[free], value * integrals[free])
    finally:
        values[:] = kept


def probe_source(
    L: fem.Form, space: fem.FunctionSpace, source: fem.Function, mass: LocalRows
) -> tuple[LocalRows, np.ndarray]:
    """M and r such that L assembles to M f + r, for the values f of `source`. Collective.

    If M is not the `mass` matrix, values of f that share no test function are probed together, so
    it takes a few dozen assemblies.
    """
    values, comm = source.x.array, mass.comm
    kept, size = values.copy(), source.function_space.dofmap.index_map.size_local
    usual = typical_size(comm, kept)
    large = PROBING.large * usual

    def fits(matrix: LocalRows, probe: float) -> bool:
        values[:size] = probe * np.random.default_rng(0).normal(size=size)
        source.x.scatter_forward()
        return agree(comm, rest + matrix.apply(values[:size]), assemble_load(L, space))

    try:
        values[:] = 0
        rest = assemble_load(L, space)
        # Only beside other terms in L does it take large values to show the source's own.
        probes = [large, usual] if anywhere(comm, rest.any()) else [usual]
        if not anywhere(comm, size != mass.size) and all(fits(mass, each) for each in probes):
            return mass, rest
        values[:] = 0
        local_rest = fem.assemble_vector(L).array
        entries = (incidence(space).T @ incidence(source.function_space)).tocoo()
        colours = column_colours(entries.tocsr())
        for colour in range(colours.max(initial=-1) + 1):
            values[:] = large * (colours == colour)
            # Ranks differ in their numbers of colours, and making a Vector is collective.
            response = (fem.assemble_vector(np.zeros_like(local_rest), L) - local_rest) / large
            chosen = colours[entries.col] == colour
            entries.data[chosen] = response[entries.row[chosen]]
        i, j = (
            global_numbers(space, entries.row),
            global_numbers(source.function_space, entries.col),
        )
        matrix = from_entries(comm, (mass.size, size), i, j, entries.data)
        if fits(matrix, usual):
            return matrix, rest
    finally:
        values[:] = kept
    raise ValueError(
        f"L must be linear in the source {source.name!r}, and not use it on interior facets"
    )


def unknowns_of(space: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """The local unknowns of each row of cells."""
    dofs = space.dofmap.list
    return dofs[cells].reshape(len(cells), cells.shape[1] * dofs.shape[1])


def incidence(space: fem.FunctionSpace, cells: np.ndarray | None = None) -> sparse.csr_array:
    """The owned cells, or the given rows of cells, by the local unknowns that they hold."""
    topology, index_map = space.mesh.topology, space.dofmap.index_map
    if cells is None:
        cells = np.arange(topology.index_map(topology.dim).size_local)[:, None]
    dofs = unknowns_of(space, cells)
    starts = np.arange(0, dofs.size + 1, dofs.shape[1]).astype(
        sparse.get_index_dtype(maxval=dofs.size)
    )
    shape = (len(dofs), index_map.size_local + index_map.num_ghosts)
    return sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape)


def global_numbers(space: fem.FunctionSpace, local: np.ndarray) -> np.ndarray:
    """The global numbers of local unknowns."""
    index_map = space.dofmap.index_map
    return np.append(np.arange(*index_map.local_range), index_map.ghosts)[local]
