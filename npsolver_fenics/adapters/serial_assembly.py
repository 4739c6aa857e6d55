"""Assemble a compiled form on one rank, from the functions that FFCx has generated for it.

DOLFINx searches a row for the place of each entry of each element matrix. On tetrahedra that and
its sparsity pattern take longer than the whole of multigrid's set-up. Here the places are found
once, together with the pattern, and serve every form on the space.
"""

import numpy as np
from dolfinx import fem

from npsolver_fenics._support.compat import TESTED, cell_nodes
from npsolver_fenics.kernels.assembly import add_integral, cell_pattern

# In the order in which a UFCx form lists its integrals.
_KINDS = fem.IntegralType.cell, fem.IntegralType.exterior_facet


class SerialAssembler:
    """The pattern of all the cells of a scalar space, for the forms that it `serves`.

    Attributes:
        starts, columns: The pattern, with sorted columns.
        places: (cells, k, k) the entry that each number of each cell's matrix adds to.
    """

    def __init__(self, form: fem.Form) -> None:
        dofmap = form.function_spaces[0].dofmap
        dofs = dofmap.map().view(np.uint32)
        self.places = np.empty((*dofs.shape, dofs.shape[1]), np.uint32)
        pattern = cell_pattern(dofs, dofmap.index_map.size_local, self.places)
        self.starts, self.columns = (part.view(np.int32) for part in pattern)

    @staticmethod
    def serves(form: fem.Form, space: fem.FunctionSpace) -> bool:
        """Whether the form has only FFCx's integrals over the space's own cells and boundary."""
        mesh = space.mesh
        return (
            TESTED
            and mesh.comm.size == 1
            and form.ufcx_form is not None
            and form.mesh is mesh._cpp_object
            and all(each.dofmap is space._cpp_object.dofmap for each in form.function_spaces)
            and form.dtype == mesh.geometry.x.dtype == np.float64
            and set(form.integral_types) <= set(_KINDS)
            and not (
                form._cpp_object.needs_facet_permutations or space.element.needs_dof_transformations
            )
        )

    def __call__(self, form: fem.Form, space: fem.FunctionSpace) -> np.ndarray:
        """The values of the form's matrix."""
        return self._added(form, space, self.places, len(self.columns))

    def unsummed(self, form: fem.Form, space: fem.FunctionSpace) -> np.ndarray:
        """The numbers of the cells' own matrices, in the order of `places`."""
        own = np.arange(self.places.size, dtype=np.uint32).reshape(self.places.shape)
        return self._added(form, space, own, own.size)

    @staticmethod
    def _added(
        form: fem.Form, space: fem.FunctionSpace, places: np.ndarray, count: int
    ) -> np.ndarray:
        compiled, values = form.ufcx_form, np.zeros(count)
        coefficients, constants = fem.pack_coefficients(form), np.array(fem.pack_constants(form))
        geometry = np.array(cell_nodes(space.mesh)), space.mesh.geometry.x
        for number, kind in enumerate(_KINDS):
            first, last = (compiled.form_integral_offsets[number + end] for end in range(2))
            for index in range(last - first):
                entities = np.array(form._cpp_object.domains(kind, index))
                if size := len(entities):
                    function = compiled.form_integrals[first + index].tabulate_tensor_float64
                    address = int(form.module.ffi.cast("uintptr_t", function))
                    packed = coefficients[kind, index]
                    add_integral(
                        address, entities.reshape(size, -1),
                        packed if packed.size else np.empty((size, 0)), constants, *geometry,
                        places, values,
                    )  # fmt: skip
        return values
