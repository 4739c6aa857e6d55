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
    starts, columns = (ctypes.POINTER(_PetscInt)() for _ in range(2))
    values, shape = ctypes.POINTER(ctypes.c_double)(), A.getSize()
    addresses = map(ctypes.byref, (starts, columns, values))
    _check(_library.MatSeqAIJGetCSRAndMemType(ctypes.c_void_p(A.handle), *addresses, None))
    if not (starts and (count := starts[shape[0]])):
        return sparse.csr_array(shape)
    parts = (values, count), (columns, count), (starts, shape[0] + 1)
    return sparse.csr_array(tuple(np.ctypeslib.as_array(x, (n,)) for x, n in parts), shape)


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)
