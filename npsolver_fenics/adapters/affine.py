"""The entries of a form's matrix as a sparse matrix times a coefficient, found by probing."""

import numpy as np
from dolfinx import fem
from dolfinx.la import MatrixCSR
from scipy import sparse

from npsolver_fenics.adapters.cell_slopes import slopes_by_cell
from npsolver_fenics.adapters.discretisation import CoefficientMap
from npsolver_fenics.adapters.elements import Elimination
from npsolver_fenics.adapters.forms import (
    Assembler,
    agree,
    global_numbers,
    incidence,
    typical_size,
    unknowns_of,
)
from npsolver_fenics.kernels.colouring import column_colours
from npsolver_fenics.kernels.lookup import entry_numbers
from npsolver_fenics.linalg.rows import LocalRows, anywhere, to_row_owners
from npsolver_fenics.multilevel.parameters import PROBING


def probe_coefficient(
    a: fem.Form,
    space: fem.FunctionSpace,
    k: fem.Function,
    assembler: Assembler,
    elimination: Elimination,
) -> CoefficientMap:
    """The map from the values of k, in which `a` must be affine. Collective.

    Values of k that share no entry are probed together, so it takes at most a few dozen assemblies.
    """
    pattern, values, comm = assembler.pattern, k.x.array, assembler.pattern.comm
    kept, size = values.copy(), k.function_space.dofmap.index_map.size_local
    usual = typical_size(comm, kept)
    # Values on both sides of the user's own show a form that is affine only piece by piece.
    trial = usual * 4 ** np.random.default_rng(0).uniform(-1, 1, size)
    try:
        values[:size] = trial
        k.x.scatter_forward()
        whole = assembler(a)
        values[:] = 0
        sums = assembler.own_sums(a)
        own_constant, constant = sums.copy(), assembler.summed(sums).matrix.data
        at_trial, ones = whole.matrix.data, np.ones(pattern.size)
        added = whole.with_values(at_trial - constant)
        rounding = PROBING.rounding * added.with_values(np.abs(added.matrix.data)).apply(ones)
        with np.errstate(invalid="ignore"):
            if assembler.serial:
                slopes = slopes_by_cell(
                    assembler.serial, a, space, k, constant, PROBING.large * usual
                )
            else:
                # Pure diffusion adds nothing to a row's sum, which then gives the diagonal.
                conservative = not anywhere(comm, (np.abs(added.apply(ones)) > rounding).any())
                slopes = _slopes(a, space, k, assembler, own_constant, usual, conservative)
    finally:
        values[:] = kept
    linear = LocalRows(comm, slopes, size).apply(trial)
    if not agree(comm, constant + linear, at_trial):
        raise ValueError(
            f"the form a must be affine in the coefficient {k.name!r}: apply exp, a power or "
            "any other function to the batch, in torch"
        )
    mirrored = np.abs(added.matrix.data - added.transposed_values())
    symmetric = not anywhere(comm, (mirrored > rounding[pattern.entry_rows()]).any())
    constant = np.append(constant, elimination.split(constant))
    places = np.flatnonzero(constant)
    factors = _factors(pattern, slopes, size, elimination, symmetric)
    return CoefficientMap(None, factors, (places, constant[places]), symmetric)


def _factors(
    pattern: LocalRows,
    slopes: sparse.csr_array,
    size: int,
    elimination: Elimination,
    symmetric: bool,
) -> list[LocalRows]:
    """From k to the distinct entries of the form's matrix, and from those to A and B.

    Each entry of A and B is a signed copy of a distinct one, and mirror images are the same.
    """
    comm, count = pattern.comm, pattern.matrix.nnz
    origins = np.arange(count, dtype=np.int32)
    if symmetric:
        rows, columns = pattern.entry_rows(), pattern.matrix.indices
        below = np.flatnonzero(columns < rows)
        origins[below] = entry_numbers(pattern.matrix, columns[below], rows[below])
    copied = np.append(np.ones(count, bool), ~elimination.is_own)
    copied[elimination.removed] = False
    origins = np.append(origins, origins[elimination.boundary_entries])[copied]
    signs = np.ones(len(origins))
    signs[copied[:count].sum() :] = -1
    used = np.zeros(count, bool)
    used[origins] = True
    distinct = np.flatnonzero(used)
    # Rows of like length go together, so that they vectorise, but stay near for the cache's sake.
    lengths = np.diff(slopes.indptr)[distinct]
    distinct = distinct[np.lexsort((lengths, distinct // PROBING.window))]
    first, total = comm.exscan(len(distinct)) or 0, comm.allreduce(len(distinct))
    index = sparse.get_index_dtype(maxval=max(total, len(copied)))
    places, starts = np.zeros(count, index), np.zeros(len(copied) + 1, index)
    places[distinct] = first + np.arange(len(distinct))
    np.cumsum(copied, out=starts[1:])
    copies = sparse.csr_array((signs, places[origins], starts), (len(copied), total))
    return [LocalRows(comm, slopes[distinct], size), LocalRows(comm, copies, len(distinct))]


def _slopes(
    a: fem.Form,
    space: fem.FunctionSpace,
    k: fem.Function,
    assembler: Assembler,
    constant: np.ndarray,
    usual: float,
    conservative: bool,
) -> sparse.csr_array:
    """The derivative of each owned entry in each value of k, with global columns.

    `constant` has the local entries for k = 0, and `usual` is the size of the user's own k.
    """
    local, pattern, values = assembler.local, assembler.pattern, k.x.array
    # The diagonal depends on the most cells, so that it would triple the colours.
    depends = _dependence(a, space, k, local, with_diagonal=not conservative)
    colours, probe = column_colours(depends), PROBING.large * usual
    numbers = np.repeat(np.arange(depends.shape[0], dtype=np.int32), np.diff(depends.indptr))
    columns, slope = depends.indices, np.zeros(depends.nnz)
    of_entries = colours.astype(np.min_scalar_type(colours.max(initial=0)))[columns]
    # Ranks differ in their numbers of colours, so nothing here is collective.
    for colour in range(colours.max(initial=-1) + 1):
        values[:], local.data[:] = probe * (colours == colour), 0
        chosen = np.flatnonzero(of_entries == colour)
        where = numbers[chosen]
        slope[chosen] = (fem.assemble_matrix(local, a).data[where] - constant[where]) / probe

    shape = pattern.matrix.nnz, k.function_space.dofmap.index_map.size_global
    if pattern.comm.size == 1:
        slopes = sparse.csr_array((slope, columns, depends.indptr), shape)
    else:
        rows = np.repeat(np.arange(len(local.indptr) - 1), np.diff(local.indptr))[numbers]
        i, j = (
            local.index_map(axis).local_to_global(index.astype(np.int32))
            for axis, index in enumerate((rows, local.indices[numbers]))
        )
        columns = global_numbers(k.function_space, columns)
        i, j, columns, slope = to_row_owners(pattern.comm, pattern.size, i, j, columns, slope)
        numbers = entry_numbers(pattern.global_rows(), i, j)
        slopes = sparse.csr_array((slope, (numbers, columns)), shape)
    slopes.eliminate_zeros()
    if not conservative:
        return slopes
    # Row i of this sums the slopes of the matrix's row i, and then moves to its diagonal entry.
    sums = pattern.summing_rows().matrix @ slopes
    starts = np.zeros(shape[0] + 1, sums.indptr.dtype)
    starts[1:][pattern.matrix.indices == pattern.entry_rows()] = np.diff(sums.indptr)
    return slopes - sparse.csr_array((sums.data, sums.indices, starts.cumsum(out=starts)), shape)


def _dependence(
    a: fem.Form, space: fem.FunctionSpace, k: fem.Function, local: MatrixCSR, with_diagonal: bool
) -> sparse.csr_array:
    """(local entries, local values of k) whether the entry may depend on the value.

    It may on those in each cell, or pair of cells, that adds to it.
    """
    groups = _cell_groups(a, space)
    tests = unknowns_of(space, groups)
    width, shape = tests.shape[1], (len(local.indptr) - 1, local.indices.max(initial=0) + 1)
    matrix = sparse.csr_array((local.data, local.indices, local.indptr), shape)
    places = np.empty((len(groups), width, width), np.int32)
    for row in range(width):
        i, j = np.repeat(tests[:, row], width), tests.ravel()
        found = entry_numbers(matrix, i, j)
        places[:, row] = np.where(with_diagonal | (i != j), found, -1).reshape(-1, width)
    numbers = places.ravel()
    starts = np.arange(0, len(numbers) + 1, width**2).astype(
        sparse.get_index_dtype(maxval=len(numbers))
    )
    touched = sparse.csr_array(
        (numbers >= 0, np.maximum(numbers, 0), starts), (len(groups), len(local.data))
    )
    touched.eliminate_zeros()
    return touched.T.tocsr() @ incidence(k.function_space, groups).astype(bool)


def _cell_groups(a: fem.Form, space: fem.FunctionSpace) -> np.ndarray:
    """(groups, 1) the owned cells; or (groups, 2), with the pairs that `a` joins across facets."""
    topology = space.mesh.topology
    cells = np.arange(topology.index_map(topology.dim).size_local)[:, None]
    if not anywhere(space.mesh.comm, fem.IntegralType.interior_facet in a.integral_types):
        return cells
    links = topology.connectivity(topology.dim - 1, topology.dim)
    firsts = links.offsets[:-1][np.diff(links.offsets) == 2]
    return np.vstack([cells.repeat(2, axis=1), links.array[firsts[:, None] + [0, 1]]])
