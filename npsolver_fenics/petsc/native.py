"""Functions of PETSc's C interface that petsc4py does not wrap."""

import ctypes

import numpy as np
from petsc4py import PETSc
from scipy import sparse

# A symbol is also looked for in the libraries that petsc4py's own is linked with.
_library = ctypes.CDLL(PETSc.__file__)
_PetscInt = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def support_norm(ksp: PETSc.KSP, norm: int, side: int, priority: int) -> None:
    """Let the KSP's type take this norm and side. The pair of highest priority is the default."""
    handle = ctypes.c_void_p(ksp.handle)
    _check(_library.KSPSetSupportedNorm(handle, int(norm), int(side), _PetscInt(priority)))


def has_monitor(ksp: PETSc.KSP) -> bool:
    """Whether Python or an option such as ``ksp_monitor`` has given the KSP a monitor."""
    context = ctypes.c_void_p()
    _check(_library.KSPGetMonitorContext(ctypes.c_void_p(ksp.handle), ctypes.byref(context)))
    return bool(context.value or ksp.getMonitor())


def sequential_rows(A: PETSc.Mat) -> sparse.csr_array:
    """A matrix of type ``seqaij`` without a copy: for reading only, and only until A changes."""
    addresses, shape = [ctypes.c_void_p() for _ in range(3)], A.getSize()
    handle = ctypes.c_void_p(A.handle)
    _check(_library.MatSeqAIJGetCSRAndMemType(handle, *map(ctypes.byref, addresses), None))
    starts = _array_at(addresses[0], shape[0] + 1, PETSc.IntType)
    columns = _array_at(addresses[1], starts[-1], PETSc.IntType)
    values = _array_at(addresses[2], starts[-1], np.float64)
    return sparse.csr_array((values, columns, starts), shape)


def _array_at(address: ctypes.c_void_p, count: int, dtype: type) -> np.ndarray:
    """A view of memory that PETSc owns. A matrix without entries may have none."""
    if not (address.value and count):
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (int(count) * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memory, dtype)


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)
