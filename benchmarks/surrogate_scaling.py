"""How the surrogate's times, memory and error change with the size, the ranks and the threads.

    python benchmarks/surrogate_scaling.py gmsh-2d --sizes 100000 1000000
    python benchmarks/surrogate_scaling.py gmsh-3d --sizes 100000 --ranks 1 2 4 8
    python benchmarks/surrogate_scaling.py gmsh-3d --sizes 100000 --threads 1 2
    python benchmarks/surrogate_scaling.py square --sizes 1000000 --backward
    mpiexec -n 64 python benchmarks/surrogate_scaling.py gmsh-3d --sizes 8000000 --here

Each combination runs in fresh processes, and is shown beside its ratio to the first. Memory is the
peak that a step adds to a rank; the whole process also holds the libraries, mesh and problem.
Steps are those of a converged solve, to a residual of 1e-8.
"""

import argparse
import gc
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
from itertools import product
from pathlib import Path

CASES = ["gmsh-2d", "gmsh-3d", "layered-2d", "layered-3d", "square", "cube"]
THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "MKL", "OPENBLAS", "NUMBA")]
# MPICH's waiting ranks otherwise spin, which is very slow with more ranks than cores.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}


def measure(case: str, size: int) -> dict[str, float | list[float]]:
    """The figures of one case on the ranks that run this; a list has one entry for each rank."""
    # Imported late: a process that has started MPI cannot launch mpiexec.
    from mpi4py import MPI

    import torch

    import npsolver_fenics as nps
    from npsolver_fenics.bench import built_in, meters
    from npsolver_fenics.bench.assembled import Assembled
    from npsolver_fenics.bench.tuning import reference_solver
    from npsolver_fenics.multilevel.compiled.transfer import Distributed

    comm, built = MPI.COMM_WORLD, []

    def build() -> None:
        built.append(nps.Surrogate(workload.problem, source=named))
        built[0](sources[0])

    def set_up() -> float | None:
        built.clear()
        gc.collect()
        return meters.own_peak_memory(lambda: times.append(meters.seconds(comm, build)))

    def megabytes(own: float | None) -> list[float]:
        return comm.allgather(float("nan") if own is None else own / 1e6)

    # The small case loads the kernels.
    for unknowns in (min(size, 3000), size):
        workload, times = built_in(case, unknowns, sources=4), []
        named = None if isinstance(workload.problem, nps.PoissonProblem) else workload.source
        sources = torch.from_numpy(workload.sources)
        topology = workload.problem.u.function_space.mesh.topology
        # The mesh keeps these, so only the first set-up would pay, and only small cases get more.
        topology.create_connectivity(topology.dim - 1, topology.dim)
        memory = set_up()
        whole = _peak_bytes()
        batch = sources.float().repeat(16, 1)
        built[0](batch)
    while len(times) < 3 and sum(times) < 5:
        set_up()
    (fast,) = built
    figures = {
        "unknowns": comm.allreduce(sources.shape[1]),
        "modes": fast.modes,
        "coarse level distributed": isinstance(
            fast._placed().solver.preconditioner._coarse[32], Distributed
        ),
        "set-up, s": statistics.median(times),
        "one solve, ms": 1e3 * meters.repeated(comm, lambda: fast(sources[1]), 24),
        "each of a batch of 64, ms": 1e3 * meters.repeated(comm, lambda: fast(batch), 7, 2) / 64,
        "set-up's memory, MB": megabytes(memory),
        "one solve's memory, MB": megabytes(meters.own_peak_memory(lambda: fast(sources[2]))),
        "whole process, MB": megabytes(whole),
    }
    figures["converged solve, ms"] = 1e3 * meters.seconds(comm, lambda: fast.solve(1e-8))
    figures["its steps"] = fast.iterations
    system = Assembled(workload.problem, named)
    peer, figures["multigrid's set-up, s"] = meters.timed(
        comm, lambda: reference_solver(system.operator, 1e-8)
    )
    exact, seconds = meters.timed(comm, lambda: system.solve(peer, workload.sources[0]))
    figures["multigrid's solve, ms"] = 1e3 * seconds
    return figures | {"error, %": 100 * system.error(fast(sources[0]).numpy(), exact)}


def measure_backward(case: str, size: int) -> dict[str, float | list[float]]:
    """The time and memory of a surrogate for coefficients, one solve and its gradient in k."""
    from mpi4py import MPI

    import torch

    import npsolver_fenics as nps
    from npsolver_fenics.bench import built_in, meters

    comm, workload = MPI.COMM_WORLD, built_in(case, size, sources=1)
    k = workload.coefficient
    count = workload.sources.shape[1] if k is None else len(k.x.array)
    values = torch.linspace(1, 2, count, dtype=torch.float64, requires_grad=True)
    fast = nps.Surrogate(workload.problem, coefficient=k)
    u = fast(torch.from_numpy(workload.sources), coefficients=values)
    return {
        "unknowns": comm.allreduce(workload.sources.shape[1]),
        "backward pass, s": meters.seconds(comm, u.square().sum().backward),
        "whole process, MB": comm.allgather(_peak_bytes() / 1e6),
    }


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def in_fresh_processes(case: str, size: int, ranks: int, threads: int, backward: bool) -> dict:
    command = [sys.executable, __file__, case, "--sizes", str(size), "--here"]
    command += ["--backward"] * backward
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        if not (launcher := shutil.which("mpiexec", path=search)):
            sys.exit("--ranks needs mpiexec on the PATH")
        command = [launcher, "-n", str(ranks), *command]
    if ranks > (os.cpu_count() or 1):
        environment = YIELDING | environment
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"the run with {size:,} unknowns on {ranks} ranks failed")
    return {"ranks": ranks, "threads": threads, **json.loads(done.stdout.splitlines()[-1])}


def show(runs: list[dict]) -> None:
    for key in runs[0]:
        values = [max(run[key]) if isinstance(run[key], list) else run[key] for run in runs]
        cells = [f"{value:,.0f}" if value >= 1000 else f"{value:.3g}" for value in values]
        ratios = [""] + [f"({value / values[0]:.2f}×)" if values[0] else "" for value in values[1:]]
        columns = (f"{cell:>11} {ratio:9}" for cell, ratio in zip(cells, ratios, strict=True))
        print(f"{key:26}{''.join(columns)}".rstrip())
    for run in runs:
        for key in ("set-up's memory, MB", "whole process, MB"):
            if run["ranks"] > 1 and key in run:
                each = ", ".join(f"{value:.0f}" for value in run[key])
                print(f"{key}, on each of {run['ranks']} ranks: {each}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("case", nargs="?", default="gmsh-2d", choices=CASES)
    add("--sizes", nargs="+", type=int, default=[100_000, 1_000_000], help="unknowns")
    add("--ranks", nargs="+", type=int, default=[1])
    add("--threads", nargs="+", type=int, default=[1], help="for each rank")
    add("--backward", action="store_true", help="measure a gradient in k instead")
    add("--here", action="store_true", help="measure in these processes, and print JSON")
    arguments = parser.parse_args()
    if min(arguments.sizes) < 1000 or min(arguments.ranks + arguments.threads) < 1:
        parser.error("sizes must be at least 1,000, and ranks and threads at least 1")
    if not arguments.here:
        combinations = product(
            arguments.sizes, arguments.ranks, arguments.threads, [arguments.backward]
        )
        return show([in_fresh_processes(arguments.case, *each) for each in combinations])
    from mpi4py import MPI

    for size in arguments.sizes:
        figures = (measure_backward if arguments.backward else measure)(arguments.case, size)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(figures))


if __name__ == "__main__":
    main()
