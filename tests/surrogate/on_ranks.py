"""Run by test_parallel.py under mpiexec: an assertion that fails on any rank ends them all."""

import gc
import warnings
from dataclasses import replace
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import torch
from fv.meshes import box
from fv.on_ranks import frees_dropped_vectors, spare_communicators
from scipy import sparse
from small_problems import build, error_of, of_coefficient, square

import npsolver_fenics as nps
from npsolver_fenics.basis.aggregates import find_aggregates
from npsolver_fenics.basis.geometry import Geometry
from npsolver_fenics.linalg.rows import LocalRows
from npsolver_fenics.multilevel.compiled import transfer
from npsolver_fenics.multilevel.parameters import SIZES

comm = MPI.COMM_WORLD


def share(*cases):
    """Three ranks, which are slow on two cores, take the second case, and two ranks the others."""
    return cases[1::2] if comm.size > 2 else cases[::2]


def prepared(degree, comm, ghost_mode):
    case = build(degree, square(24 if degree == 2 else 48, comm, ghost_mode=ghost_mode))
    case.g.interpolate(lambda x: 300 + 0.1 * np.sin(3 * x[1]))
    return case


modes = dolfinx.mesh.GhostMode
for degree, ghost_mode in share((0, modes.none), (1, modes.shared_facet), (2, modes.none)):
    serial, case = prepared(degree, MPI.COMM_SELF, ghost_mode), prepared(degree, comm, ghost_mode)
    fast = nps.Surrogate(case.problem, source=case.f if degree else None)
    error = error_of(fast.predict, case.problem)
    assert error < min(0.005, 2 * error_of(nps.Surrogate(serial.problem).predict, serial.problem))
    assert fast.estimate_error() == pytest.approx(error, rel=0.1)
    assert error_of(fast.solve, case.problem) < 1e-7
    assert fast.basis.getLocalSize()[0] == case.f.function_space.dofmap.index_map.size_local

    inputs = [torch.tensor(data.x.array).repeat(5, 1).requires_grad_() for data in (case.f, case.g)]
    u = fast(*inputs)
    assert np.allclose(u[4].detach(), fast.predict().x.array, atol=1e-8, rtol=0)
    paired = (u * torch.randn(u.shape, dtype=u.dtype)).sum()
    gradients = torch.autograd.grad(paired, inputs)
    by_transpose = sum((gradient * x).sum() for gradient, x in zip(gradients, inputs, strict=True))
    assert comm.allreduce(by_transpose.item()) == pytest.approx(
        comm.allreduce(paired.item()), rel=1e-6
    )

    with pytest.raises(ValueError, match="shape"):
        fast(inputs[0][:, :3] if comm.rank == 1 else inputs[0])

    case.k.interpolate(lambda x: np.where(np.abs(x[0] - 0.5) < 1 / 24, 0.01, 1.0))
    assert error_of(fast.predict, case.problem) < 0.02
    assert nps.Surrogate(case.problem).sweeps > 0
    assert frees_dropped_vectors(fast.predict, fast.basis)

for degree, ghost_mode in share((2, modes.shared_facet), (0, modes.none), (1, modes.none)):
    case = of_coefficient(degree, square(24, comm, ghost_mode=ghost_mode), tolerance=1e-9)
    k = torch.tensor(np.exp(np.sin(4 * case.x[:, 0]) + case.x[:, 1])).repeat(6, 1).requires_grad_()
    u = case.fast(coefficients=k)
    (gradient,) = torch.autograd.grad(u[4].square().sum(), k)
    objectives = []
    for step in (-1e-4, 1e-4, 0):
        case.k.x.array[:] = k[0].detach() + step * torch.tensor(case.x[:, 0])
        objectives.append(comm.allreduce(np.sum(case.problem.solve().x.array ** 2)))
    assert np.allclose(u[4].detach(), case.problem.u.x.array, atol=1e-7)
    slope = comm.allreduce(gradient[4].numpy() @ case.x[:, 0])
    assert slope == pytest.approx((objectives[1] - objectives[0]) / 2e-4, rel=1e-4)
    case.k.x.array[:] = np.where(np.sin(20 * case.x[:, 0]) > 0, 1, 1e-4)
    assert error_of(case.fast.predict, case.problem) < 1e-6

# A large Galerkin matrix is distributed.
with mock.patch.object(transfer, "SIZES", replace(SIZES, envelope=0)):
    case = prepared(1, comm, modes.none)
    fast = nps.Surrogate(case.problem)
    assert (
        error_of(fast.predict, case.problem) < 0.005 and error_of(fast.solve, case.problem) < 1e-7
    )

# The last rank owns one unknown in the middle of the first rank's share of a chain.
n, share_of = 200 * comm.size, slice(200 * comm.rank, 200 * comm.rank + 200)
places = np.r_[0:100, 101:n, 100]
chain = sparse.csr_array(np.abs(places[share_of, None] - places) <= 1, dtype=float)
line = Geometry(1, places[share_of, None] * np.eye(3)[0], np.ones(200), np.ones(200, bool), None)
aggregates = find_aggregates(line, LocalRows(comm, chain, 200), n // 20)
assert aggregates.counts.min() == 1 and aggregates.spacings.min() > 12

floating = build(0, square(32, comm), held=None)
floating.f.interpolate(lambda x: np.cos(np.pi * x[0]))
assert error_of(nps.Surrogate(floating.problem).predict, floating.problem) < 0.01


def derivatives(case):
    """Readings, and some derivatives of first and second order, as every rank should find them."""
    owned = [each.function_space.dofmap.index_map.size_local for each in (case.f, case.k)]
    f, x = torch.tensor(case.f.x.array[: owned[0]]), torch.tensor(case.x[: owned[1]])
    k, step, total = 1 + x[:, 0], 1 + x[:, 1], case.f.function_space.mesh.comm.allreduce
    readings = case.fast.observe([[0.1, 0.05], [0.125, 0.125]])

    def loss(f, k):
        many = readings(torch.linspace(1, 2, 32)[:, None] * f, f, coefficients=k).square().mean()
        return readings(f, f, coefficients=k).square().sum() + readings(f, f).square().sum() + many

    gradient = torch.func.grad(loss, (0, 1))
    first, second = torch.func.jvp(gradient, (f, k), (f, step))
    found = [total((a @ f + b @ step).item()) for a, b in (first, second)]
    for given in ({}, {"coefficients": k.requires_grad_()}):
        rows = f.repeat(5, 1).requires_grad_()
        case.fast(rows, rows, **given).square().sum().backward()
        found.append(total((rows.grad[4] @ f).item()))
    return [*readings(f).tolist(), *found, total((k.grad @ step).item())]


def corner(comm):
    """A submesh that leaves a rank without cells."""
    mesh = square(24, comm)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[:2].max(0) < 0.17)
    return dolfinx.mesh.create_submesh(mesh, 2, cells)[0]


for degree in share(0, 1, 1):
    whole = [
        of_coefficient(degree, square(8, each), tolerance=1e-9) for each in (comm, MPI.COMM_SELF)
    ]
    assert derivatives(whole[0]) == pytest.approx(derivatives(whole[1]), rel=1e-6)
    with pytest.raises(ValueError, match="same dtype"):
        whole[0].fast(
            torch.tensor(whole[0].f.x.array).to(torch.float32 if comm.rank else torch.float64)
        )
    with pytest.raises(ValueError, match="outside the mesh"):
        whole[0].fast.observe([[2.0, 0.0]])

    parts = [corner(each) for each in (comm, MPI.COMM_SELF)]
    assert comm.allreduce(parts[0].topology.index_map(2).size_local == 0)
    for tolerance in (None, 1e-9):
        found, serial = (
            derivatives(of_coefficient(degree, each, tolerance=tolerance)) for each in parts
        )
        assert found == pytest.approx(serial, rel=1e-6 if tolerance else 0.03)

# On three ranks, two cells leave one rank with nothing.
warnings.simplefilter("ignore", nps.AccuracyWarning)
for degree in (0, 1):
    tiny = build(degree, square(1, comm))
    tiny.g.x.array[:] = 1
    fast = nps.Surrogate(tiny.problem, source=tiny.f if degree else None)
    fast(torch.tensor(tiny.f.x.array))
    assert error_of(fast.solve, tiny.problem) < 1e-8

spare = []
for _ in range(3):
    for degree in (0, 1):
        case = build(degree, box(comm=comm, ghosts=True))
        fast = nps.Surrogate(case.problem, source=case.f if degree else None)
        fast(torch.tensor(case.f.x.array))
    gc.collect()
    fast.solve()
    spare.append(spare_communicators())
assert spare[2] >= spare[1], f"dropped surrogates leak communicators: {spare}"

if comm.allreduce(1) == comm.size and comm.rank == 0:
    print("all ranks agree")
