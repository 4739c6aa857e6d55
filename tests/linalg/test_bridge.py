import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import torch
from dolfinx import fem, mesh
from petsc4py import PETSc

from npsolver_fenics.linalg import to_petsc, to_torch


def test_both_directions_share_memory():
    tensor = torch.arange(4.0, dtype=torch.float64, requires_grad=True)
    vec = to_petsc(tensor)
    vec.scale(2)
    assert tensor.tolist() == [0, 2, 4, 6]
    assert to_torch(vec).data_ptr() == tensor.data_ptr()


def test_norms_follow_a_write_through_a_view():
    vec = PETSc.Vec().createSeq(4)
    vec.set(1)
    assert vec.norm() == 2
    to_torch(vec).fill_(3)
    assert vec.norm() == 6


def test_a_vector_keeps_its_tensor_alive_until_it_is_destroyed():
    array = np.ones(5)
    alive, vec = weakref.ref(array), to_petsc(torch.from_numpy(array))
    del array
    gc.collect()
    assert alive() is not None and vec.sum() == 5
    vec.destroy()
    gc.collect()
    assert alive() is None
    with pytest.raises(ValueError, match="destroyed"):
        to_torch(vec)


def test_a_view_outlives_its_function():
    def view(scale):
        square = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
        u = fem.Function(fem.functionspace(square, ("DG", 0)))
        u.interpolate(lambda x: scale * x[0])
        return to_torch(u.x.petsc_vec), u.x.array.copy()

    tensor, expected = view(1)
    gc.collect()
    others = [view(-7) for _ in range(3)]
    np.testing.assert_array_equal(tensor, expected)
    np.testing.assert_allclose(others[0][0], -7 * expected)


def test_empty_vectors_cross_the_bridge():
    assert to_torch(to_petsc(torch.empty(0, dtype=torch.float64))).shape == (0,)


@pytest.mark.parametrize(
    ("tensor", "error", "message"),
    [
        (torch.ones(4), TypeError, "float32"),
        (torch.ones(4, dtype=torch.int64), TypeError, "int64"),
        (torch.ones(4).double()[::2], ValueError, r"strides \(2,\)"),
        (torch.ones(1).double().expand(4), ValueError, r"strides \(0,\)"),
        (torch.ones(2, 2).double(), ValueError, r"shape \(2, 2\)"),
    ],
)
def test_what_petsc_would_misread_is_refused(tensor, error, message):
    with pytest.raises(error, match=message):
        to_petsc(tensor)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_cuda_tensor_is_viewed_by_a_cuda_petsc_and_copied_for_another():
    tensor = torch.arange(4.0, dtype=torch.float64, device="cuda")
    back = to_torch(to_petsc(tensor), "cuda")
    assert torch.equal(back, tensor)
    assert (back.data_ptr() == tensor.data_ptr()) == PETSc.Sys.hasExternalPackage("cuda")
