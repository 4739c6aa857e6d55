"""The derivative of a form's matrix in a coefficient, from its cells' own matrices on one rank.

Before they are summed, only values of k in the same cell can be confused. So one assembly probes a
k that is constant in each cell, where the summed matrix of tetrahedra needs over a dozen.
"""

import numpy as np
from dolfinx import fem
from scipy import sparse

from npsolver_fenics.adapters.forms import incidence
from npsolver_fenics.adapters.serial_assembly import SerialAssembler
from npsolver_fenics.kernels.colouring import column_colours


def slopes_by_cell(
    assembler: SerialAssembler,
    a: fem.Form,
    space: fem.FunctionSpace,
    k: fem.Function,
    constant: np.ndarray,
    probe: float,
) -> sparse.csr_array:
    """(entries, values of k) the derivative, for a form that the `assembler` serves.

    `constant` has the entries for k = 0, which it is on entry. Its values are overwritten.
    """
    dofs, values = k.function_space.dofmap.list, k.x.array
    places = assembler.places.reshape(-1).view(np.int32)
    without = assembler.unsummed(a, space) if constant.any() else None
    colours, parts = column_colours(incidence(k.function_space)), []
    starts = np.arange(len(dofs) + 1, dtype=np.int32) * (len(places) // len(dofs))
    for colour in range(colours.max() + 1):
        values[:] = probe * (colours == colour)
        found = assembler.unsummed(a, space)
        if without is not None:
            found -= without
        by_cell = sparse.csc_array((found, places, starts), (len(constant), len(dofs)))
        part = by_cell.tocsr()
        part.eliminate_zeros()
        probed = np.where(colours[dofs] == colour, dofs, 0).max(axis=1)
        entries = part.data / probe, probed[part.indices], part.indptr
        parts.append(sparse.csr_array(entries, (len(constant), len(values))))
        parts[-1].sum_duplicates()
    return sum(parts[1:], parts[0])
