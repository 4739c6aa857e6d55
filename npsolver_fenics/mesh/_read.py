"""Choose the reader for a source, and share its result among the ranks."""

import os
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from npsolver_fenics._collective import raise_together
from npsolver_fenics.mesh import _gmsh
from npsolver_fenics.mesh._clean import clean
from npsolver_fenics.mesh._tagged import TaggedMesh


def read_mesh(source: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a mesh file or a live gmsh model. Collective."""
    arrays, notes, alerts = None, [], []
    with raise_together(comm):
        if comm.rank == 0:
            is_path = isinstance(source, str | os.PathLike)
            raw = _gmsh.read_msh(Path(source)) if is_path else _gmsh.read_model(source)
            arrays, notes, alerts = clean(raw), raw.notes, raw.warnings
    tagged = TaggedMesh(comm, arrays, notes)
    for alert in comm.bcast(alerts):
        warnings.warn(alert, stacklevel=2)
    return tagged
