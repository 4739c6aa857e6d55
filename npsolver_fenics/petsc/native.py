"""Two functions of PETSc's C interface that petsc4py does not wrap."""

import ctypes

import numpy as np
from petsc4py import PETSc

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


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)
