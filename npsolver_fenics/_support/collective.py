"""Make an error on one rank an error on all, so that no rank is left waiting."""

import builtins
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


@contextmanager
def raise_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must make no collective call. Ranks that did not fail raise the message of
    the first rank that did, as the nearest built-in type.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather((_builtin_kind(error), str(error)))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            kind, message = failure
            raise getattr(builtins, kind)(message)


def _builtin_kind(error: Exception) -> str:
    # The Unicode errors cannot be built from a message alone.
    return next(
        kind.__name__
        for kind in type(error).__mro__
        if kind.__module__ == "builtins" and not issubclass(kind, UnicodeError)
    )
