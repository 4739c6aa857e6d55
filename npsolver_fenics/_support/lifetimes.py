"""Free dropped PETSc objects under MPI.

Destruction is collective, so in parallel petsc4py only queues a dropped object, on its
communicator. The queue grows until someone empties it.
"""

from mpi4py import MPI

from petsc4py import PETSc

_lasting_comms = [MPI.COMM_SELF, MPI.COMM_WORLD]


def lasting_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator with the ranks of `comm` that is never freed. Collective.

    A mesh frees its own when it goes, so its queue would be lost, and with it one of MPI's two
    thousand communicators.
    """
    for lasting in _lasting_comms:
        if MPI.Comm.Compare(lasting, comm) in (MPI.IDENT, MPI.CONGRUENT):
            break
    else:
        _lasting_comms.append(lasting := comm.Dup())
    free_dropped(lasting)
    return lasting


def free_dropped(comm: MPI.Intracomm) -> None:
    """Destroy the objects on `comm` that every rank has dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
