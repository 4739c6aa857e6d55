"""Run one whole program with one solver, in this process or in a new one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

import npsolver_fenics as nps
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.parts import Part
from npsolver_fenics.bench.peers import Peer, PetscPeer, create_peer
from npsolver_fenics.bench.programs import PROGRAMS, Program
from npsolver_fenics.bench.settings import Operator
from npsolver_fenics.bench.solves import chosen_by_options, method_of


def run(program: Program, choice: Row, steps: int | None = None, limit: float = np.inf) -> Row:
    """The figures of a run from the choice of solver to the last answer, with its `fields`.

    Args:
        choice: Ours, as its `model` and `device`. Or a peer, as its `method` and `options`, and for
            a Krylov method its `rtol`, its `start` and whether it is `lagged`.
        steps: How many of the program's steps to run; by default all.
        limit: For a direct solver: if its pilot shows that the whole would take more seconds than
            this, it ends there, and its times are `projected`.
    """
    started, solver, fields = time.perf_counter(), _Solver(program, choice), []
    steps, ends = steps or program.steps, [(0.0, 0.0)]
    for step, field in enumerate(program.run(solver.solve), 1):
        ends.append((time.perf_counter() - started, solver.seconds))
        if step in (program.pilot, steps):
            fields.append(field.copy())
        if step == steps:
            break
        if step == max(program.pilot, 2) and _projected(ends, steps)[0] > limit:
            break
    whole, solving = _projected(ends, steps)
    row = {"whole": whole, "solver": solving, "projected": len(ends) <= steps, "fields": fields}
    return choice | row | solver.finish()


def run_in_new_process(
    name: str, case: str, unknowns: int, choice: Row, limit: float = np.inf, *, again: bool = False
) -> Row:
    """`run` where nothing is loaded yet. `memory` is the peak that the run adds, in bytes."""
    # A launcher's variables would make the new process join this one's MPI job.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_"))
    }
    with tempfile.TemporaryDirectory() as folder:
        order = json.dumps([name, case, unknowns, choice, limit], default=str)
        command = [sys.executable, "-m", __name__, folder, order]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"the program {name!r} failed with {choice}:\n{done.stderr}")
        if "compiling kernels" in done.stderr and not again:
            # That happens once after installing, and is no part of the program.
            return run_in_new_process(name, case, unknowns, choice, limit, again=True)
        sys.stderr.write(done.stderr)
        row = json.loads(Path(folder, "row.json").read_text())
        return row | {"fields": list(np.load(Path(folder, "fields.npy")))}


def operator_of(program: Program) -> Operator:
    """The program's matrix, as the peers get it."""
    return Operator(program.A, program.A, program.A, program.part.dimension, program.symmetric)


class _Solver:
    """Sets its choice up at the first solve, and counts the time and the steps of all."""

    def __init__(self, program: Program, choice: Row) -> None:
        self._program, self._choice = program, choice
        self._inner: Any = None
        self._handle: Any = None
        self.seconds, self._solves, self._iterations = 0.0, 0, 0

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        started = time.perf_counter()
        if self._inner is None:
            self._inner = self._peer() if "method" in self._choice else self._ours()
        self._inner.solve(b, x)
        self.seconds += time.perf_counter() - started
        self._solves += 1
        self._iterations += self._inner.its

    def finish(self) -> Row:
        row: Row = {"steps": self._iterations / self._solves}
        if "method" not in self._choice:
            row["method"] = self._handle.method if self._handle else method_of(self._inner)
        self._inner.destroy()
        return row

    def _ours(self) -> PETSc.KSP:
        program, space, model = self._program, self._program.part.space, self._choice["model"]
        if program.rtol is not None:
            return chosen_by_options(program.A, space, rtol=program.rtol, model=model)
        ksp = PETSc.KSP().create(program.A.comm)
        ksp.setOperators(program.A)
        self._handle = nps.attach(ksp, space, model=model, device=self._choice.get("device"))
        return ksp

    def _peer(self) -> Peer:
        choice = self._choice
        peer = create_peer(choice["method"], choice["options"], operator_of(self._program))
        if isinstance(peer, PetscPeer) and not peer.direct:
            if choice["start"]:
                peer.start_warm(start=choice["start"])
            peer.converge(choice["rtol"], lagged=choice["lagged"])
        return peer


def _projected(ends: list[tuple[float, float]], steps: int) -> list[float]:
    """The two times after all `steps`, if the rest cost what those after the first did."""
    first, last, done = np.array(ends[1]), np.array(ends[-1]), len(ends) - 1
    return (last + (last - first) * (steps - done) / max(done - 1, 1)).tolist()


def _main(folder: str, order: str) -> None:
    name, case, unknowns, choice, limit = json.loads(order)
    program, row = PROGRAMS[name](Part(case, unknowns)), Row()
    memory = meters.own_peak_memory(lambda: row.update(run(program, choice, limit=limit)))
    np.save(Path(folder, "fields.npy"), row.pop("fields"))
    row |= {"memory": memory, "loaded_torch": "torch" in sys.modules}
    Path(folder, "row.json").write_text(json.dumps(row))


if __name__ == "__main__":
    _main(*sys.argv[1:])
