"""Carry an exception past the part of ``KSPSolve`` that it would leave in disorder.

While a Krylov method runs, PETSc keeps b locked and counts the open solves of the PC. An exception
skips the code that undoes both, so it is held here and raised from the PC's ``postSolve``.
"""

import _thread
import signal
import threading

from petsc4py import PETSc


class HeldException:
    """The first exception of a solve, if there was one."""

    def __init__(self) -> None:
        self._error: BaseException | None = None

    def __bool__(self) -> bool:
        return self._error is not None

    def hold(self, error: BaseException) -> None:
        """Keep it; or its cause, if it has already passed through PETSc from a callback."""
        if isinstance(error, PETSc.Error):
            error = error.__cause__ or error
        self._error = self._error or error

    def release(self) -> object:
        """Raise it, which petsc4py turns into the cause of a ``PETSc.Error``.

        Ctrl-C stays a KeyboardInterrupt, if the callback returns the result of this to PETSc.
        """
        error, self._error = self._error, None
        if error is None:
            return None
        if (
            isinstance(error, KeyboardInterrupt)
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ):
            return _InterruptWhenDropped()
        raise error


class _InterruptWhenDropped:
    """petsc4py drops a callback's result in C, so the next line of Python to run is the user's."""

    __del__ = _thread.interrupt_main
