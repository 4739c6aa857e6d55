"""A surrogate's preconditioner as a PETSc one."""

from collections.abc import Callable

from petsc4py import PETSc

from npsolver_fenics.multilevel.solver import Solver


def precondition_with(ksp: PETSc.KSP, current: Callable[[], Solver]) -> None:
    """Give `ksp` a PC of type ``python``, which asks for the `current` solver at each solve."""
    if ksp.getType() == PETSc.KSP.Type.PREONLY:
        raise ValueError(
            "a KSP of type 'preonly' would pass one cycle off as the solution: "
            "call ksp.setType('cg') or ksp.setType('gmres') first"
        )
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(_Context(current))


class _Context:
    def __init__(self, current: Callable[[], Solver]) -> None:
        self._current = current

    def setUp(self, pc: PETSc.PC) -> None:
        self._solver = self._current()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.setUp(pc)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec, transposed: bool = False) -> None:
        backend = self._solver.backend
        with z as out:
            out[:] = backend.to_host(
                self._solver.precondition(backend.column(r.array_r), transposed)
            )

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.apply(pc, r, z, transposed=True)
