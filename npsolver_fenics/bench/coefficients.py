"""Time the way from a new coefficient field to its solution."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from npsolver_fenics._support.collective import raise_together
from npsolver_fenics.bench import meters
from npsolver_fenics.bench.assembled import Assembled, assign
from npsolver_fenics.bench.cases import Workload
from npsolver_fenics.bench.fields import FAMILIES, random_fields
from npsolver_fenics.bench.meters import Row
from npsolver_fenics.bench.peers import Peer, PetscPeer, create_peer
from npsolver_fenics.bench.settings import Operator, settings
from npsolver_fenics.bench.tuning import converged
from npsolver_fenics.nn.devices import choose_device
from npsolver_fenics.surrogate import Surrogate

FIELDS, ERROR = 16, 0.005
_JUDGED, _MOST_STEPS = 4, 150
# A setting this many times slower than the best on a family's first field gets no other.
_HOPELESS = 1.5


def compare_coefficients(
    workload: Workload,
    only: Collection[str] = (),
    progress: Callable[[str], object] = lambda _: None,
    **surrogate_options: Any,
) -> list[Row]:
    """One row for each family of random fields k, on a built-in unstructured case. Collective.

    The fields multiply the case's own k. `surrogate`, the untrained `control` and `algebraic` hold
    `set_up`, the seconds for each field of a batch of 16 (`solve`), `method`, `steps`, and the mean
    and the largest true error on the first four fields. `peers` holds each peer's fastest setting,
    the best first: `solve` is its time to set up again and reach a true error of 0.5% from a matrix
    that it is handed. `assembly` is DOLFINx's time for that.
    """
    if (k := workload.coefficient) is None or not isinstance(workload.problem, LinearProblem):
        raise ValueError("new coefficients need a LinearProblem and its k, as gmsh-2d has")
    with raise_together(k.function_space.mesh.comm):
        device = choose_device(surrogate_options.get("device"))
    space, own = k.function_space, k.x.array.copy()
    owned, dimension = space.dofmap.index_map.size_local, space.mesh.topology.dim
    x = space.tabulate_dof_coordinates()[:owned, :dimension]
    rows = []
    try:
        with meters.watching(device):
            progress("the set-up for new coefficients")
            run = _Run(workload, only, surrogate_options)
            for family in FAMILIES:
                progress(f"{family} fields")
                fields = own[:owned] * random_fields(family, x, FIELDS)
                rows.append({"family": family, **run.family(fields, device)})
    finally:
        k.x.array[:] = own
    return rows


class _Run:
    def __init__(self, workload: Workload, only: Collection[str], options: dict[str, Any]) -> None:
        assert isinstance(workload.problem, LinearProblem)
        self._problem, self._a = workload.problem, workload.problem.a
        self._k: fem.Function = workload.coefficient
        assign(workload.source, workload.sources[0])
        self._system = Assembled(self._problem, workload.source)
        self._comm, self._warm = self._system.comm, set[str]()
        self._b = self._system.load(workload.sources[0]).copy()
        if self._system.load(0 * workload.sources[0]).norm():
            raise ValueError("this job needs a load that does not depend on k: no boundary data")
        self._ours: dict[str, tuple[Surrogate, float]] = {}
        options = options | {"source": workload.source, "coefficient": self._k}
        # The control goes first, and so bears the loading of the kernels.
        models = {"control": "untrained", "algebraic": "algebraic"}
        for name, model in (models | {"surrogate": options.get("model")}).items():
            options["model"] = model
            build = partial(Surrogate, self._problem, **options)
            self._ours[name] = meters.timed(self._comm, build)
        self._A = A = petsc.create_matrix(self._a)
        self._assemble()
        self._operator = Operator(A, A, A, self._system.operator.dimension)
        self._peers = [
            create_peer(name, each, self._operator)
            for name, choices in settings(self._operator, only, changing=True)
            for each in choices
        ]
        # The first change costs GAMG more than later ones do.
        A.stateIncrease()
        for peer in self._peers:
            if not peer.direct:
                peer.update()

    def family(self, fields: np.ndarray, device: torch.device) -> Row:
        own, references, assembly = self._k.x.array.copy(), [], []
        trials: dict[Peer, list[Row]] = {peer: [] for peer in self._peers}
        racing = self._peers
        for field in fields[:_JUDGED]:
            assign(self._k, field)
            assembly.append(meters.seconds(self._comm, self._assemble))
            references.append(converged(self._operator, self._b, 1e-8).array.copy())
            for peer in racing:
                trials[peer].append(self._trial(peer, references[-1]))
            first = [trials[peer][0] for peer in racing]
            best = min((each["solve"] for each in first if each["error"] <= ERROR), default=0)
            racing = [peer for peer in racing if trials[peer][0]["solve"] <= _HOPELESS * best]
        self._k.x.array[:] = own
        summaries = sorted(
            (_summary(peer, each) for peer, each in trials.items()),
            key=lambda row: (not row["reached"], row["fields"] < _JUDGED, row["solve"]),
        )
        peers: dict[str, Row] = {}
        for summary in summaries:
            peers.setdefault(summary["method"], summary)
        batch = torch.from_numpy(fields).to(device)
        return {
            **{name: self._surrogate(name, batch, references) for name in self._ours},
            "peers": list(peers.values()),
            "assembly": float(np.median(assembly)),
        }

    def _surrogate(self, name: str, batch: torch.Tensor, references: list[np.ndarray]) -> Row:
        fast, set_up = self._ours[name]
        if name not in self._warm:
            # The first batch loads kernels. It has other fields, so that no set-up is shared.
            fast(coefficients=batch.sqrt())
            self._warm.add(name)
        answers, seconds = meters.timed(self._comm, lambda: fast(coefficients=batch))
        errors = list(map(self._system.error, answers.cpu().numpy(), references))
        return {
            "set_up": set_up,
            "solve": seconds / len(batch),
            "method": fast.method,
            "steps": fast.steps,
            "error": float(np.mean(errors)),
            "largest_error": max(errors),
        }

    def _trial(self, peer: Peer, reference: np.ndarray) -> Row:
        renewal, x = meters.seconds(self._comm, peer.update), self._b.duplicate()
        error = partial(self._system.error, reference=reference)
        if isinstance(peer, PetscPeer) and not peer.direct:
            peer.take_steps(len(peer.errors_by_step(self._b, error, ERROR, _MOST_STEPS)))
        seconds = meters.seconds(self._comm, lambda: peer.solve(self._b, x))
        return {"solve": renewal + seconds, "steps": peer.steps, "error": error(x.array_r)}

    def _assemble(self) -> None:
        self._A.zeroEntries()
        petsc.assemble_matrix(self._A, self._a, bcs=self._problem.bcs)
        self._A.assemble(PETSc.Mat.AssemblyType.FINAL)


def _summary(peer: Peer, trials: list[Row]) -> Row:
    return {
        "method": peer.name,
        "options": peer.options,
        **{key: float(np.mean([trial[key] for trial in trials])) for key in trials[0]},
        "reached": all(trial["error"] <= ERROR for trial in trials),
        "fields": len(trials),
    }
